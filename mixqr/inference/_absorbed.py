"""The errors of the coefficients that are means of absorbed effects, such as the intercept."""

from dataclasses import replace

import numpy as np

from mixqr.model._record import Record
from mixqr.model._units import Units
from mixqr.numerics._structures import Flat, clipped_power


def with_errors_of_means(record: Record, units: Units) -> Record:
    """The likelihood cannot tell such a mean from the effects, so it shows only what the slopes pass on to it.

    An intercept is that of the groups at hand, and gains their errors. A mean slope is the population's, and gains
    the groups' spread too, as Pesaran and Smith's mean group estimator does. A bootstrap has both already.
    """
    known, columns = record.uncertainty, np.array(record.labels.columns)
    flat = [(term, A) for term, A in zip(record.terms, units.Z_maps, strict=True) if term.pattern == "flat"]
    if known is None or known.samples is not None or not flat:
        return record
    added, prior = np.zeros((2, columns.size, columns.size))
    for term, A in flat:
        places = np.equal.outer(columns, term.names)
        has_slopes = term.names != ("Intercept",)
        if has_slopes or term is flat[0][0]:
            spread = np.median(term.covs, axis=0) + has_slopes * term.Psi
            added += places @ spread @ places.T / len(term.means)
        prior += places @ A @ A.T @ places.T * (Flat.sd * units.spread) ** 2 / len(term.means)
    cov, is_mean = known.cov.copy(), np.diag(prior) > 0
    means, slopes = np.flatnonzero(is_mean), np.flatnonzero(~is_mean & np.isfinite(np.diag(cov)))
    if (
        np.diag(cov)[means] > np.diag(prior)[means] / 2
    ).any():  # the model's own variance is the wide prior's
        sds = np.sqrt(np.diag(cov)[slopes]) + 1e-300
        links = cov[np.ix_(means, slopes)] / sds
        correlations = cov[np.ix_(slopes, slopes)] / np.outer(sds, sds)
        cov[np.ix_(means, means)] = links @ np.linalg.pinv(correlations, hermitian=True) @ links.T
    influence = known.influence
    if influence is not None:
        influence = np.vstack([influence, clipped_power(added, 0.5)[means]])
    return replace(record, uncertainty=replace(known, cov=cov + added, influence=influence))
