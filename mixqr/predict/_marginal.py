"""Predictions with the effects integrated out, as the model has them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from mixqr.errors import MixqrError
from mixqr.formula._new_rows import NewRows
from mixqr.model._group_spread import GroupSpread, SpreadRecord
from mixqr.model._record import Record
from mixqr.model._rows import prediction_follows_scale
from mixqr.model._traits import has_location_scale, has_two_levels, normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._effects import given_spreads, law_line, loadings_of, spread_of
from mixqr.predict._predictive import Predictive
from mixqr.predict._responses import fixed_part

_SPREADS = np.linspace(-6, 6, 25)
_POINTS, _CELLS = 2**14, 2_000_000


def predicts_quantile(record: Record) -> bool:
    """Whether the prediction is a quantile of the response itself, and not a mean or a probability."""
    return record.tau is not None and not has_two_levels(record.model.family)


def reads_scale(record: Record, effects: str) -> bool:
    """Whether such a prediction needs the columns of the scale's formula."""
    model = record.model
    if record.labels.scale is None:
        return False
    if effects in ("marginal", "predictive") and record.terms and predicts_quantile(record):
        return True
    return model.working is None and prediction_follows_scale(model.family, model.family_params)


def marginal_predictions(record: Record, rows: NewRows) -> Callable[[FloatArray], FloatArray]:
    """As a function of the rows' fixed predictor."""
    return marginal_quantiles(record, rows) if predicts_quantile(record) else MarginalMeans(record, rows)


def marginal_quantiles(record: Record, rows: NewRows) -> Callable[[FloatArray], FloatArray]:
    """The rows' marginal quantiles as a function of their fixed predictor. Their `codes` are not read.

    After a working model, that predictor is the errors' quantile, and moves as the working model's does.
    """
    rows, z = replace(rows, codes=(), group_labels=()), [ndtri(record.tau or 0.5)]
    if not has_location_scale(record.model.family):
        fixed = fixed_part(record, rows)
        return lambda eta: Predictive(record, replace(rows, offset=rows.offset + eta - fixed)).quantiles(z)[0]
    if (
        record.model.working
        and record.spread
        and record.source is None
        and not record.memo.corrections.shifts
    ):
        record = _as_in_format_2(record, record.spread)
    centred = replace(rows, offset=-fixed_part(record, replace(rows, offset=0 * rows.offset)))
    shifts = Predictive(record, centred).quantiles(z)[0]
    if record.model.working is not None:
        shifts -= Predictive(record, replace(centred, Z=tuple(0 * Z for Z in rows.Z))).quantiles(z)[0]
    return lambda eta: eta + shifts


def _as_in_format_2(record: Record, spread: SpreadRecord) -> Record:
    """Files without corrections keep their marginal quantiles, whose rule freed 9% of the linked variance from c."""
    links = tuple(np.sqrt(0.91) * link for link in spread.law.links)
    return replace(record, spread=replace(spread, law=replace(spread.law, links=links)))


class MarginalMeans:
    """The rows' marginal means or probabilities, as a function of their fixed predictor."""

    def __init__(self, record: Record, rows: NewRows) -> None:
        self._record, model = record, record.model
        self._loadings, sizes = loadings_of(given_spreads(record).terms, rows.Z, model.law)
        self._scales = model.row_scales(rows.W)
        self._factors = self._scales.factors if self._scales else np.ones(len(rows.X))
        if normal_form(model.law):
            self._loadings, sizes = np.linalg.norm(self._loadings, axis=1, keepdims=True), [1]
        self._lines = [law_line(model, size) for size in sizes]
        self._nodes, self._weights = _rule(self._lines)
        self._stretches = np.ones(self._weights.size)
        if spread := spread_of(record):
            self._add_spreads(spread.law, rows.Z)

    def _add_spreads(self, law: GroupSpread, Z: Sequence[FloatArray]) -> None:
        """The groups' c is one more effect, which also stretches the errors. The other nodes are thinned for it."""
        kept = np.flatnonzero(self._weights > 1e-12)[:: 3 if len(self._lines) == 1 else 16]
        line = _SPREADS, np.exp(-(_SPREADS**2) / 2) / np.exp(-(_SPREADS**2) / 2).sum()
        c = np.repeat(_SPREADS, kept.size)
        self._nodes = np.column_stack([np.tile(self._nodes[kept], (_SPREADS.size, 1)), c])
        self._weights = np.outer(line[1], self._weights[kept] / self._weights[kept].sum()).ravel()
        links = sum(z @ link for z, link in zip(Z, law.links, strict=True))
        self._loadings, self._lines = np.column_stack([self._loadings, links]), [*self._lines, line]
        self._stretches = np.exp(law.sd * c)

    def __call__(self, eta: FloatArray) -> FloatArray:
        values, known = np.full(eta.size, np.nan), np.flatnonzero(np.isfinite(eta))
        self._check_tails(eta[known], self._loadings[known])
        for some in _batches(known.size, self._weights.size):
            rows = known[some]
            etas = eta[rows, None] + self._loadings[rows] @ self._nodes.T
            if self._scales is not None:
                scales = replace(self._scales, factors=np.outer(self._factors[rows], self._stretches).ravel())
                values[rows] = scales.predict(etas.ravel()).reshape(etas.shape) @ self._weights
            else:
                values[rows] = self._predict(etas) @ self._weights
        return values

    def _predict(self, eta: FloatArray) -> FloatArray:
        model = self._record.model
        with np.errstate(over="ignore"):
            return model.family.predict(eta, model.family_params)

    def _check_tails(self, eta: FloatArray, loadings: FloatArray) -> None:
        for (nodes, weights), column in zip(self._lines, loadings.T, strict=True):
            for at in {column.argmin(), column.argmax()} if eta.size else ():
                parts = np.abs(self._predict(eta[at] + column[at] * nodes)) * weights
                if not np.isfinite(parts).all() or parts[0] + parts[-1] > 1e-4 * parts.sum():
                    raise MixqrError(
                        "the marginal mean is infinite: the law of the effects has tails too heavy for this family; "
                        "use effects='population', or law='normal'"
                    )


def _batches(rows: int, width: int) -> Iterator[slice]:
    size = max(_CELLS // width, 1)
    return (slice(at, at + size) for at in range(0, rows, size))


def _rule(lines: Sequence[tuple[FloatArray, FloatArray]]) -> tuple[FloatArray, FloatArray]:
    """Nodes (m, k) and weights for all the coordinates: the line itself for one, and a Sobol net for more."""
    if len(lines) == 1:
        return lines[0][0][:, None], lines[0][1]
    from scipy.stats import qmc

    net = qmc.Sobol(len(lines), scramble=False).random(_POINTS) + 0.5 / _POINTS
    columns = [
        np.interp(shares, np.cumsum(weights) - weights / 2, nodes)
        for shares, (nodes, weights) in zip(net.T, lines, strict=True)
    ]
    return np.column_stack(columns), np.full(_POINTS, 1 / _POINTS)
