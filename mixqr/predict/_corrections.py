"""What a fit's own rows say of its predictions, with no refit. Each correction is found once, and kept in its memo.

A loaded fit has those that it was saved with, and finds no others.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from mixqr.errors import IncompatibleError
from mixqr.formula._new_rows import NewRows
from mixqr.inference._smooths import tested_rank
from mixqr.model._forecast import AS_IT_IS, Correction, Links, Shift
from mixqr.model._record import Record, Uncertainty
from mixqr.model._traits import has_likelihood, has_location_scale, has_two_levels
from mixqr.numerics._arrays import BoolArray, FloatArray, padded, serial_blas
from mixqr.predict._effects import outer_term, spread_of
from mixqr.predict._evidence import Joint
from mixqr.predict._marginal import marginal_quantiles, predicts_quantile
from mixqr.predict._posteriors import fitted_rows
from mixqr.predict._predictive import KINDS, Corrector, Predictive, quadratic_forms, within_steps
from mixqr.predict._responses import Responses, estimable_columns, fixed_part, scaled_columns
from mixqr.predict._sample import Sample, sample_of, shuffled, thinned
from mixqr.predict._scores import InSample, Scores, SmoothedQuantile, informed_axes
from mixqr.predict._variance_error import component_slopes

_MOST_SCORES, _MOST_DRAWN, _MOST_ROWS, _MOST_SLOPES = 10_000, 400, 100_000, 2000
_MOST_LEVERAGE = 0.95
# What a further parameter of a working model adds to 1 / df, in units of 1 / rows. Its priors hold the rest.
# A new group's response owes about half of its variance to the errors, which most of those parameters are for.
_OPTIMISM = {"known": 0.5, "new": 0.25}


def corrector(record: Record) -> Corrector:
    """For ranges and centiles: the corrections from left-out fits if there are any, or else the fit's own."""
    if (calibration := record.calibration) is not None:
        return {"known": calibration.known, "new": calibration.new}.get
    return partial(own_correction, record)


def own_correction(record: Record, kind: str) -> Correction | None:
    maps = record.memo.corrections.maps
    if kind not in maps and record.source is not None:
        with serial_blas():
            maps[kind] = _correction(record, kind)
    return maps.get(kind)


def as_marginal(record: Record) -> Record:
    """The record with the coefficients, and their uncertainty, that its marginal quantiles have."""
    shifts, tau = record.memo.corrections.shifts, record.tau
    if tau is None or not (
        record.terms and predicts_quantile(record) and has_location_scale(record.model.family)
    ):
        return record
    if tau not in shifts and record.source is not None:
        with serial_blas():
            shifts[tau] = _shift(record, tau)
    if (shift := shifts.get(tau)) is None:
        return record
    estimable = ~np.isnan(record.beta)
    known = record.uncertainty and _shifted(record.uncertainty, shift, estimable)
    return replace(record, beta=record.beta + padded(shift.coef, estimable), uncertainty=known)


def find_maps(record: Record) -> None:
    """Before it is saved."""
    for kind in KINDS if record.terms else KINDS[1:]:
        own_correction(record, kind)


def _correction(record: Record, kind: str) -> Correction:
    cov = _coefficient_covs(record)[kind]
    scores = _scores(record, kind)
    return replace(AS_IT_IS if scores is None else scores.correction(), cov=cov)


def _informed_columns(record: Record) -> BoolArray:
    """Of the estimable columns: not one that a penalty has dropped, or a smooth's beyond its degrees of freedom."""
    idle = [
        name for smooth, names in record.smooths.items() for name in names[tested_rank(record.edf[smooth]) :]
    ]
    is_dropped = (record.beta == 0) & ("penalty" in record.components)
    return ~(np.isin(record.labels.columns, idle) | is_dropped)[~np.isnan(record.beta)]


def _coefficient_covs(record: Record) -> dict[str, FloatArray]:
    """The covariance of beta in the normal approximation of the model, so that no choice of `se` moves a range.

    A known group's effects take up part of beta's error. What they leave is that of the regression, on a row's
    columns, of what they leave of those columns.
    """
    kept = record.memo.corrections.kept
    if "covs" in kept:
        return dict(kept["covs"])
    assert record.source is not None
    design, rows, is_informed = record.source.problem.design, fitted_rows(record), _informed_columns(record)
    precisions = Responses(record).precisions(
        rows, fixed_part(record, rows) + Predictive(record, rows).random
    )
    if (spread := spread_of(record)) is not None:
        precisions = precisions * np.exp(-2 * spread.means[rows.codes[outer_term(record)]])
    roots = np.sqrt(design.weights * precisions)[:, None]
    counts = np.sqrt(design.total_weights / design.weights)[:, None]
    X = estimable_columns(record, rows)[:, is_informed] * roots
    axes = informed_axes(X)
    left = X = X @ axes
    if record.terms:
        left = X - Joint(
            record.terms, Links(tuple(Z * roots for Z in scaled_columns(record, rows)), rows.codes)
        ).mimicked(X)
    information = (counts * X).T @ (counts * left)
    cov = np.linalg.pinv(information + information.T, 1e-12, hermitian=True) * 2
    axes = np.eye(is_informed.size)[:, is_informed] @ axes
    unabsorbed = axes @ (X.T @ left)
    kept["covs"] = {"known": unabsorbed @ cov @ unabsorbed.T, "new": axes @ cov @ axes.T}
    kept["precisions"] = precisions
    return dict(kept["covs"])


def _scores(record: Record, kind: str) -> Scores | None:
    """None if the rows cannot correct the model: a robust one is of its clean rows, and a yes or a no has no shape."""
    family = record.model.family
    if has_likelihood(family) and (record.labels.coding.has_trials or not has_two_levels(family)):
        with suppress(IncompatibleError):  # no approximation gives a row's effects without it
            return _fitted_scores(record, kind)
    return None


def _fitted_scores(record: Record, kind: str) -> Scores | None:
    """Each row is left out of its group, or its group is taken as new.

    The coefficients have followed the rows, so a score with the leverage h is too small by `sqrt(1 - h)`.
    """
    assert record.source is not None
    design, rows, responses = record.source.problem.design, fitted_rows(record), Responses(record)
    cov, every = _coefficient_covs(record)[kind], np.arange(len(rows.X))
    keys = record.source.problem.response.numbers + responses.centres(rows) / np.pi
    inner = max(rows.codes, key=np.max, default=every)
    some = thinned(inner, keys, _MOST_DRAWN if responses.way == "draws" else _MOST_SCORES)
    rows, keys, counts = replace(rows, group_labels=()).take(some), keys[some], design.total_weights[some]
    is_known = kind == "known"
    predictive = Predictive(record, rows if is_known else replace(rows, codes=()), is_left_out=is_known)
    steps = predictive.steps()
    # A place in its step that is drawn at random makes a count's or a censored row's centile uniform.
    z = within_steps(steps, (shuffled(np.arange(some.size), keys) + 0.5) / some.size)
    variances = 1 / record.memo.corrections.kept["precisions"][some] + predictive.variance
    if not is_known:
        variances += sum(
            quadratic_forms(Z, term.Psi)
            for Z, term in zip(scaled_columns(record, rows), record.terms, strict=True)
        )
    leverages = quadratic_forms(estimable_columns(record, rows), cov) / variances
    is_usable = np.isfinite(z) & (leverages < _MOST_LEVERAGE)
    if is_known:  # a group's only row says nothing of known groups
        is_usable &= np.bincount(inner[some], design.weights[some])[inner[some]] > 1
    if (usable := np.flatnonzero(is_usable)).size < 3:
        return None
    units = np.unique(
        (design.clustering.codes if design.clustering else inner)[some][usable], return_inverse=True
    )[1]
    copies = np.ones(usable.size) if design.is_sampled else counts[usable]
    weights = counts[usable]
    if design.terms and not is_known:
        weights = weights / np.bincount(units, design.weights[some][usable])[units]
    is_plain = np.isin(record.labels.columns, design.without_bends().columns)  # a trend is not to wiggle
    columns = np.count_nonzero(_informed_columns(record))
    further = max(record.n_parameters - columns - 1, 0) * (record.model.working is not None)
    return Scores(
        z[usable] / np.sqrt(1 - leverages[usable]),
        weights / weights.sum(),
        shuffled(units, keys[usable]),
        rows.X[usable] * is_plain,
        responses.centres(rows)[usable],
        predictive.random[usable],
        float(copies.sum()),
        InSample(
            are_independent=not design.terms and not design.is_sampled,
            lost=float(copies @ leverages[usable]),
            optimism=_OPTIMISM[kind if record.terms else "known"] * further / record.nobs,
            has_scale=responses.way in ("mixture", "errors"),
            has_own_width=np.array_equal(*steps) and some.size == every.size,
            is_trusted=record.model.working is None,
        ),
    )


def _shift(record: Record, tau: float) -> Shift:
    """The regression of the responses' quantile on X, with the model's marginal quantile as an offset.

    The indicator is smoothed, and each row's target is the model's chance under the same smoothing. So it has no bias
    if the model is right, and none in the end if it is not.
    """
    sample, is_informed = sample_of(record), _informed_columns(record)
    sample = sample.take(np.flatnonzero(sample.is_informative))
    sample = sample.take(thinned(sample.ways[0], fixed_part(record, sample.rows), _MOST_ROWS))
    rows, values, z = replace(sample.rows, codes=()), sample.values(record), ndtri(tau)
    X = estimable_columns(record, rows)
    below, own, above = Predictive(record, rows).quantiles([z - 0.5, z, z + 0.5])
    widths = above - below
    bandwidths = widths * min(max(is_informed.sum(), 1) / sample.size, 0.3) ** 0.3
    targets = ndtr(Predictive(record, rows, blur=bandwidths).scores(own[None])[0])
    offsets = _model_quantiles(record, rows) if record.model.working else own
    weights = sample.weights / widths
    axes = np.eye(is_informed.size)[:, is_informed] @ informed_axes(
        X[:, is_informed] * np.sqrt(weights / widths)[:, None]
    )
    owners = values.owners
    fit = SmoothedQuantile(
        (X @ axes)[owners],
        values.values - offsets[owners],
        weights[owners] * values.shares,
        targets[owners],
        bandwidths[owners],
        1e-2 * is_informed.sum() / sample.size,
    )
    coef = fit.solved()
    slopes, densities = (values.means(each) for each in fit.parts(coef))
    # Rows that are not seen exactly follow the model, so in part they keep its error, which goes with the others'.
    unsure = values.means((values.values - values.means(values.values)[owners]) ** 2)
    seen = weights * densities * bandwidths**2 / (bandwidths**2 + unsure)
    share = max(seen.sum() / (weights @ densities + 1e-300), 1e-6)
    moves = X @ axes @ np.linalg.inv(fit.curvature(coef))
    influence = _jackknifed(sample, moves * (weights * slopes)[:, None], moves, X @ axes * seen[:, None])
    absorbed = (moves * seen[:, None]).T @ X @ np.hstack([np.eye(X.shape[1]), _component_lines(record, rows)])
    influence = influence @ axes.T * np.sqrt(2 / share - 1)
    return Shift(axes @ coef, influence, influence.T @ influence, axes @ absorbed, max(sample.size - 1, 1))


def _model_quantiles(record: Record, rows: NewRows) -> FloatArray:
    return marginal_quantiles(record, rows)(rows.X @ np.nan_to_num(record.beta) + rows.offset)


def _jackknifed(sample: Sample, scores: FloatArray, moves: FloatArray, pulls: FloatArray) -> FloatArray:
    """The units' influences, each enlarged for the part of its residuals that the regression has followed."""
    leverages = np.max(
        [
            np.bincount(codes, np.einsum("jk,jk->j", moves, pulls) / sample.copies)[codes]
            for codes in sample.ways
        ],
        axis=0,
    )
    return sample.influence(scores / np.sqrt(1 - np.clip(leverages, 0, 0.75))[:, None])


def _component_lines(record: Record, rows: NewRows) -> FloatArray:
    """The regressions on X of the model's quantile's slopes in the variance components, over some of the rows."""
    few = rows.take(thinned(np.arange(len(rows.X)), fixed_part(record, rows), _MOST_SLOPES))
    X = estimable_columns(record, few)
    axes = informed_axes(X)
    return axes @ (X @ axes).T @ component_slopes(record, partial(_model_quantiles, rows=few), len(X))


def _shifted(known: Uncertainty, shift: Shift, estimable: BoolArray) -> Uncertainty:
    """The regression's covariance, and what it leaves of that of beta and the variance components."""
    p, k = shift.coef.size, shift.absorbed.shape[1] - shift.coef.size
    joint = block_diag(np.nan_to_num(known.cov[np.ix_(estimable, estimable)]), np.zeros((k, k)))
    if known.component_cov is not None:
        joint[:, p:] = np.nan_to_num(known.component_cov[np.append(estimable, np.ones(k, bool))])
        joint[p:] = joint[:, p:].T
    left = np.eye(p + k)
    left[:p] -= shift.absorbed
    joint = left @ joint @ left.T
    shifted = Uncertainty(
        joint[:p, :p] + shift.cov,
        min(shift.df, known.df),
        known.method,
        known.component_errors,
        influence=shift.influence,
        testable=known.testable,
        component_cov=None if known.component_cov is None else joint[:, p:],
    )
    return shifted.padded(estimable)
