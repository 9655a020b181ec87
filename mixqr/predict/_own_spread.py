"""Groups with spreads of their own: errors are stretched by `exp(sd c)`, and effects are `link c + u`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mixqr.model._forms import NormalMixtures
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._structures import clipped_power

_HERMITE, _EVEN = hermegauss(5), np.linspace(-5.5, 5.5, 23)
_RULES = {True: _HERMITE, False: (_EVEN, np.exp(-(_EVEN**2) / 2))}
_SMOOTH = 0.3  # the least sd of eta at a node, in links, with which the nodes leave no ripple


def spread_of(record: Record) -> SpreadRecord | None:
    """The groups' spreads, unless they are all the same."""
    return record.spread if record.spread and record.spread.law.sd > 1e-6 else None


def outer_term(record: Record) -> int:
    """A bar term of the groups that have the spreads."""
    assert record.spread is not None
    return [term.group for term in record.terms].index(record.spread.group)


def given_spreads(record: Record) -> Record:
    """The record with the covariances of u."""
    if (spread := spread_of(record)) is None:
        return record
    pairs = zip(record.terms, spread.law.links, strict=True)
    return replace(
        record, terms=tuple(replace(t, Psi=_not_negative(t.Psi - np.outer(link, link))) for t, link in pairs)
    )


def _not_negative(Psi: FloatArray) -> FloatArray:
    """Effects that follow c wholly leave rounding errors, of either sign."""
    return Psi if np.linalg.eigvalsh(Psi)[0] >= 0 else clipped_power(Psi, 1)


def node_count(record: Record, is_known: bool) -> int:
    return _RULES[is_known][0].size if spread_of(record) else 1


def over_spreads(
    record: Record, Z: Sequence[FloatArray], groups: Sequence[IntArray], etas: NormalMixtures, is_known: bool
) -> tuple[NormalMixtures, FloatArray]:
    """The laws of eta given u's, with components for the nodes of c; and each component's stretch of the errors.

    `groups` has the rows' codes in each term, or nothing if all are new.
    """
    spread, (nodes, weights), size = record.spread, _RULES[is_known], len(Z[0])
    assert spread is not None
    codes = groups[outer_term(record)] if groups else np.full(size, -1)
    is_new = codes < 0
    sds = np.where(is_new, spread.law.sd, np.sqrt(spread.variances[codes]))
    stretches = np.exp(np.where(is_new, 0, spread.means[codes]) + nodes[:, None] * sds)
    links = is_new * sum(z @ link for z, link in zip(Z, spread.law.links, strict=True))
    added = np.maximum((_SMOOTH * links) ** 2 - etas.variance, 0)
    moves = nodes[:, None] * np.sign(links) * np.sqrt(links**2 - added)
    shape = (nodes.size, *etas.means.shape)
    shares, means, sds, stretches = (
        np.broadcast_to(each, shape).reshape(-1, size)
        for each in (
            (weights / weights.sum())[:, None, None] * etas.shares,
            etas.means + moves[:, None],
            np.sqrt(etas.sds**2 + added),
            stretches[:, None],
        )
    )
    return NormalMixtures(shares, means, sds), stretches
