"""Predictions with the effects integrated out.

A row's random part is `sum_k c_k u_k` with independent standardised `u_k`: one for each uncorrelated effect, and one
for each correlated term, whose law depends on length alone. `c` is called the row's loadings. A correlated term
whose law drifts gives an asymmetric Laplace variable, and so the difference of two exponential ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model._forms import NormalMixtures, PiecewiseForm
from mixqr.model._group_spread import GroupSpread
from mixqr.model._record import Record
from mixqr.model._row_scales import prediction_follows_scale
from mixqr.model._traits import has_two_levels, linear_form, normal_form
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._effects import given_spreads, law_line, loadings_of, over_spreads, spread_of

_SPREADS = np.linspace(-6, 6, 25)
_POINTS, _CELLS, _KNOTS = 2**14, 2_000_000, 200


def predicts_quantile(record: Record) -> bool:
    """Whether the prediction is a quantile of the response itself, and not a mean or a probability."""
    return record.tau is not None and not has_two_levels(record.model.family)


def reads_scale(record: Record, effects: str) -> bool:
    """Whether such a prediction needs the columns of the scale's formula."""
    model = record.model
    if record.labels.scale is None:
        return False
    if effects == "marginal" and record.terms and predicts_quantile(record):
        return True
    return model.working is None and prediction_follows_scale(model.family, model.family_params)


class Marginal:
    """The marginal prediction for some rows, as a function of their fixed predictor. X has the estimable columns.

    W has those of the scale's formula, if there is one and it counts.
    """

    def __init__(
        self, record: Record, X: FloatArray, Z: Sequence[FloatArray], W: FloatArray | None = None
    ) -> None:
        self._record, model = record, record.model
        self._loadings, sizes = loadings_of(given_spreads(record).terms, Z, model.law)
        self._scales = model.row_scales(W)
        self._factors = self._scales.factors if self._scales else np.ones(len(X))
        if normal_form(model.law):
            self._loadings, sizes = np.linalg.norm(self._loadings, axis=1, keepdims=True), [1]
        self._lines = [law_line(model, size) for size in sizes]
        self._nodes, self._weights = _rule(self._lines)
        self._shift, self._stretches = None, np.ones(self._weights.size)
        if model.working is None and (spread := spread_of(record)):
            self._add_spreads(spread.law, Z)
        if model.working is not None:
            self._shift = self._working_shift(model.working, X if W is None else W, Z)
        elif (form := linear_form(model.family)) and predicts_quantile(record):
            self._shift = self._factors * self._shifts(self._loadings / self._factors[:, None], form)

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
        if self._shift is not None:
            return eta + self._shift
        values, known = np.full(eta.size, np.nan), np.flatnonzero(np.isfinite(eta))
        if predicts_quantile(self._record):
            values[known] = [self._simulated_quantile(eta[at], int(at)) for at in known]
            return values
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

    def _simulated_quantile(self, eta: float, row: int) -> float:
        model, rng = self._record.model, np.random.default_rng(0)
        chosen = rng.choice(self._weights.size, 100_000, p=self._weights)
        etas = eta + (self._nodes @ self._loadings[row])[chosen]
        if self._scales is None:
            drawn = model.family.sample(etas, model.family_params, rng)
        else:
            drawn = replace(self._scales, factors=self._factors[row] * self._stretches[chosen]).sample(
                etas, rng
            )
        return float(np.quantile(drawn, self._record.tau or 0.5))

    def _working_shift(self, working: WorkingFit, W: FloatArray, Z: Sequence[FloatArray]) -> FloatArray:
        """With spreads of their own, the groups' errors are pooled, and part of their effects goes with the spread."""
        if spread_of(self._record) is None:
            return self._widening(working.errors(W), self._loadings)
        tau, found = self._record.tau or 0.5, np.empty(len(W))
        for some in _batches(len(W), 100):
            errors, zero = working.errors(W[some]), np.zeros((1, len(W[some])))
            pooled, linked = (
                errors.plus(
                    *over_spreads(
                        self._record,
                        [share * z[some] for z in Z],
                        (),
                        NormalMixtures(zero + 1, zero, zero),
                        False,
                    ),
                    working.floor,
                )
                for share in (0, 1)
            )
            found[some] = (
                self._widening(linked, self._loadings[some]) + linked.quantile(tau) - pooled.quantile(tau)
            )
        return found

    def _widening(self, errors: NormalMixtures, loadings: FloatArray) -> FloatArray:
        """How far the random part moves each row's quantile, under the working model."""
        tau, (size, rows) = self._record.tau or 0.5, errors.means.shape
        if normal_form(self._record.model.law):
            wider = NormalMixtures(errors.shares, errors.means, np.hypot(errors.sds, loadings[:, 0]))
            return wider.quantile(tau) - errors.quantile(tau)
        found, kept = np.empty(rows), self._weights > 1e-12
        nodes, weights = self._nodes[kept], self._weights[kept, None, None] / self._weights[kept].sum()
        for some in _batches(rows, size * len(nodes)):
            means = errors.means[:, some] + (nodes @ loadings[some].T)[:, None]
            parts = np.broadcast_arrays(weights * errors.shares[:, some], means, errors.sds[:, some])
            found[some] = NormalMixtures(*(part.reshape(size * len(nodes), -1) for part in parts)).quantile(
                tau
            )
        return found - errors.quantile(tau)

    def _shifts(self, loadings: FloatArray, form: PiecewiseForm) -> FloatArray:
        """The quantile of each row's random part plus its error."""
        distinct, where = np.unique(loadings, axis=0, return_inverse=True)
        if distinct.shape[1] > 1 or len(distinct) <= _KNOTS:
            return self._quantiles(distinct, form)[where.ravel()]
        from scipy.interpolate import CubicSpline

        scale = self._record.model.scale
        ends = np.arcsinh(distinct[[0, -1], 0] / scale)
        knots = np.unique(scale * np.sinh(np.linspace(ends[0], ends[1] + 1e-6, _KNOTS)))
        return CubicSpline(knots, self._quantiles(knots[:, None], form))(loadings[:, 0])

    def _quantiles(self, loadings: FloatArray, form: PiecewiseForm) -> FloatArray:
        """Newton's method on the distribution function, kept within a bracket."""
        scale, tau, found = self._record.model.scale, form.tau, np.empty(len(loadings))
        for some in _batches(len(loadings), self._weights.size):
            random = loadings[some] @ self._nodes.T / scale
            low, high, point = random.min(axis=1), random.max(axis=1), random @ self._weights
            for _ in range(200):
                gap = (point[:, None] - random) / self._stretches
                tail = np.exp(np.where(gap > 0, -form.right, form.left) * gap)
                excess = np.where(gap > 0, 1 - (1 - tau) * tail, tau * tail) @ self._weights - tau
                if np.abs(excess).max() < 1e-11:
                    break
                low, high = np.where(excess < 0, point, low), np.where(excess > 0, point, high)
                step = point - excess / (
                    tau * form.left * (tail @ (self._weights / self._stretches)) + 1e-200
                )
                point = np.where((low <= step) & (step <= high), step, (low + high) / 2)
            found[some] = scale * point
        return found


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
