"""The exact marginal likelihood of a check loss with one scalar effect."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.integrate.exact._kernel import integrate_groups
from mixqr.integrate.exact._kinked_rows import KinkedRows
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import RowClusters, RowCurvatures, is_wide, row_chunks
from mixqr.model._traits import linear_form, piecewise_form, scale_of
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import MOST_FLOATS, group_chunks, map_threads
from mixqr.numerics._density import bandwidth, hall_sheather
from mixqr.numerics._groups import group_order, group_starts, group_sums, take_rows
from mixqr.numerics._newton import Evaluation


@dataclass(frozen=True, eq=False)
class _Pass:
    """One pass over the rows that have an effect: the sums, and each group's mean and variance of b."""

    theta: FloatArray
    evaluation: Evaluation
    moments: FloatArray
    curved: bool


class ExactIntegrator:
    """The log-likelihood and its derivatives in `theta = (beta, log sigma, log sd)`.

    A row with z = 0 has no effect to smooth its kink. If there are such rows, `has_kinks` is true.
    """

    approximation = None

    @staticmethod
    def obstacles(problem: Problem) -> list[str]:
        """Why the integral has no closed form for this problem; empty if it has."""
        effects = sum(len(term.names) for term in problem.design.terms)
        checks = {
            f"the exact integral takes one scalar random effect, and the formula has {effects}": effects != 1,
            "the family has no piecewise linear form": linear_form(problem.family) is None,
            "the rows have bounds, or scales of their own": not problem.rows.is_plain,
            "the law has no piecewise form": piecewise_form(problem.law) is None,
        }
        return [reason for reason, applies in checks.items() if applies]

    def __init__(self, problem: Problem) -> None:
        form, law = linear_form(problem.family), piecewise_form(problem.law)
        if form is None or law is None or self.obstacles(problem):
            raise IncompatibleError("; ".join(self.obstacles(problem)))
        design, (term,) = problem.design, problem.design.terms
        self._family, self._form, self._law, self._threads = problem.family, form, law, problem.threads
        self._group_weights = np.ones(term.n_groups) if design.group_weights is None else design.group_weights
        self._total_weights = self._group_weights * np.bincount(term.codes, design.weights, term.n_groups)

        starts = group_starts(term.codes, term.n_groups)
        order = group_order(term.codes, starts)
        arrays = (design.X, design.y - design.offset, design.weights, term.Z[:, 0])
        X, y, weights, z = (take_rows(array, order) for array in arrays)
        self._is_wide = is_wide(p := X.shape[1])
        self._chunks = row_chunks(starts, p) if self._is_wide else group_chunks(starts, (p + 2) ** 2)
        self._kinked = None
        if (flat := np.abs(z) <= 1e-9 * np.abs(z).max()).any():
            codes = term.codes[order]
            self._kinked = KinkedRows(
                X[flat], y[flat], weights[flat] * self._group_weights[codes[flat]], form
            )
            self._kinked_starts = group_starts(codes[flat], term.n_groups)
            X, y, weights, z, starts = (
                X[~flat],
                y[~flat],
                weights[~flat],
                z[~flat],
                starts - self._kinked_starts,
            )

        # rho(r - z b) is |z| rho(r / z - b), with tau and 1 - tau exchanged where z < 0.
        self._pull = weights * form.right
        if np.any(z != 1):
            X, y, self._pull = (
                X / z[:, None],
                y / z,
                weights * np.where(z > 0, z * form.right, -z * form.left),
            )
        self._X, self._y, self._z, self._starts = X, y, z, starts
        self._weight = weights * np.abs(z) * form.kink
        self._order = np.arange(y.size)  # kept between passes, so that sorting has little left to do
        self._last: _Pass | None = None

    @property
    def has_kinks(self) -> bool:
        return self._kinked is not None

    def pack(self, parameters: Parameters) -> FloatArray:
        """`theta` for parameters whose variance is positive."""
        sigma = scale_of(self._family, parameters.family)
        return np.append(parameters.beta, [np.log(sigma), np.log(parameters.Psi[0][0, 0]) / 2])

    def unpack(self, theta: FloatArray) -> Parameters:
        return Parameters(theta[:-2], np.exp(theta[-2:-1]), (np.exp(2 * theta[-1:, None]),))

    def resolution(self) -> float:
        """The standard error, over sigma, with which the rows of the best informed group locate its effect."""
        spread = self._form.right * self._form.left / self._form.kink
        return float(group_sums(self._starts, self._weight[:, None], np.abs(self._z)).max() * spread) ** -0.5

    def evaluate(self, theta: FloatArray, rounding: float = 0.0, curved: bool = True) -> Evaluation:
        """The log-likelihood with its derivatives. Kinks are rounded over the width `rounding`."""
        smooth = self._pass(theta, curved).evaluation
        value, score, curvature = smooth.value, smooth.score.copy(), smooth.curvature.copy()
        weight = self._total_weights.sum()
        value += weight * (self._form.constant - theta[-2])
        value += self._group_weights.sum() * (self._law.constant - theta[-1])
        score[-2] -= weight
        if self._kinked is not None:
            kinked = self._kinked.rounded(theta[:-2], np.exp(theta[-2]), max(rounding, 1e-100))
            value += kinked.value
            score[:-1] += kinked.score
            curvature[:-1, :-1] += kinked.curvature
        return Evaluation(float(value), score, curvature)

    def loglik(self, parameters: Parameters) -> float:
        return self._first_order(parameters).value

    def score(self, parameters: Parameters) -> FloatArray:
        return self._first_order(parameters).score[:-2]

    def _first_order(self, parameters: Parameters) -> Evaluation:
        """With many columns the curvature is nearly all of the cost, so it is left out."""
        return self.evaluate(self.pack(parameters), curved=not self._is_wide)

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        moments = self._pass(self.pack(parameters), curved=False).moments
        return (Effects(moments[:, :1], np.maximum(moments[:, 1:, None], 0)),)

    def information(self, parameters: Parameters) -> Information:
        theta, p = self.pack(parameters), parameters.beta.size
        here = self._pass(theta)
        heat = self._heat(here)
        kinked = None
        if self._kinked is not None:
            kinked = self._kinked.derivatives(theta[:p], np.exp(theta[p]), here.evaluation.score[:p])

        def clusters(chunk: slice) -> tuple[FloatArray, FloatArray]:
            scores, curvatures = self._by_group(theta, chunk)
            scores[:, p] -= self._total_weights[chunk]
            if heat > 1:
                curvatures[:, :p, p:] = curvatures[:, p:, :p] = 0
                curvatures[:, :p, :p] = heat * self._by_group(_tempered(theta, heat), chunk)[1][:, :p, :p]
            if kinked is not None:
                kinked.add_by_group(self._kinked_starts[chunk.start : chunk.stop + 1], scores, curvatures)
            return scores, curvatures

        def rows(chunk: slice) -> RowCurvatures:
            found = self._by_row(theta, chunk)[1]
            found.scores[:, p] -= self._total_weights[chunk]
            if heat > 1:
                found.columns[:, :p] = 0
                found.R[:] = heat * self._by_row(_tempered(theta, heat), chunk)[1].R
            if kinked is None:
                return found
            return found.plus(kinked.by_row(self._kinked_starts[chunk.start : chunk.stop + 1], 2))

        curvature = here.evaluation.curvature
        if self._is_wide:
            if heat > 1 or kinked is not None:
                curvature = np.sum(self._map(lambda chunk: rows(chunk).total()), axis=0)
            return Information(curvature, theta, self.unpack, RowClusters.of(rows, self._chunks, theta.size))
        if heat > 1 or kinked is not None:
            curvature = np.sum(self._map(lambda chunk: clusters(chunk)[1].sum(axis=0)), axis=0)
        return Information(
            curvature, theta, self.unpack, [partial(clusters, chunk) for chunk in self._chunks]
        )

    def _heat(self, here: _Pass) -> float:
        """How much to temper the integrand before its curvature in beta can be trusted.

        That curvature is a kernel estimate of the residuals' density, and the kernel is each effect's
        posterior. A narrow one sees next to nothing but the rows that the fit passes through. Tempering
        widens it to Hall and Sheather's bandwidth, and on average only divides the curvature by the heat.
        """
        theta, form, sizes = here.theta, self._form, np.diff(self._starts)
        reach = group_sums(self._starts, self._z[:, None], self._z)[:, 0] / self._y.size

        def width(moments: FloatArray) -> float:
            return float(np.sqrt(max(float(reach @ moments[:, 1]), 1e-300)))

        density = form.right * form.left / form.kink / np.exp(theta[-2])  # at zero, if the family is true
        nominal = hall_sheather(self._y.size, form.tau) / density / np.sqrt(3)
        if width(here.moments) > 10 * nominal:
            return 1.0
        residuals = self._z * (self._y - self._X @ theta[:-2] - np.repeat(here.moments[:, 0], sizes))
        target = max(bandwidth(residuals, self._weight / np.abs(self._z), form.tau), nominal / 4)
        heat, moments = 1.0, here.moments
        for _ in range(30):
            if width(moments) > 0.9 * target:
                break
            heat *= target / width(moments)  # the width grows no faster than the heat
            moments = self._pass(_tempered(theta, heat), curved=False).moments
        return heat

    def _map(self, function: Callable[[slice], FloatArray]) -> list[FloatArray]:
        return map_threads(function, self._chunks, self._threads)

    def _pass(self, theta: FloatArray, curved: bool = True) -> _Pass:
        if (
            (last := self._last) is not None
            and np.abs(theta - last.theta).max() < 2e-15
            and last.curved >= curved
        ):
            return last
        k = theta.size
        moments = np.empty((self._group_weights.size, 2))

        def summed(chunk: slice) -> FloatArray:
            if curved and self._is_wide:
                value, rows = self._by_row(theta, chunk, moments[chunk])
                return np.concatenate([[value], rows.scores.sum(axis=0), rows.total().ravel()])
            out = np.zeros(1 + k + k * k)
            sums = out[None, 1 : k + 1], out[k + 1 :].reshape(1, k, k)
            out[0] = self._integrate(theta, chunk, moments[chunk], *sums, curved)
            return out

        out = np.sum(self._map(summed), axis=0)
        self._last = _Pass(
            theta.copy(), Evaluation(out[0], out[1 : k + 1], out[k + 1 :].reshape(k, k)), moments, curved
        )
        return self._last

    def _by_group(self, theta: FloatArray, chunk: slice) -> tuple[FloatArray, FloatArray]:
        groups, k = chunk.stop - chunk.start, theta.size
        scores, curvatures = np.zeros((groups, k)), np.zeros((groups, k, k))
        self._integrate(theta, chunk, np.empty((groups, 2)), scores, curvatures)
        return scores, curvatures

    def _by_row(
        self, theta: FloatArray, chunk: slice, moments: FloatArray | None = None
    ) -> tuple[float, RowCurvatures]:
        """The chunk's sum of log integrals, with their derivatives. `moments` receives those of each b."""
        starts, values = self._starts[chunk.start : chunk.stop + 1], []
        some, sizes = slice(starts[0], starts[-1]), np.diff(starts)
        knots = self._y[some] - self._X[some] @ theta[:-2]

        def differentiate(
            groups: IntArray, rows: IntArray, moves: FloatArray
        ) -> tuple[FloatArray, FloatArray]:
            k = moves.shape[1] + 2
            out = np.empty((groups.size, 2)), np.zeros((groups.size, k)), np.zeros((groups.size, k, k))
            data = moves, knots[rows], self._weight[some][rows], self._pull[some][rows], np.arange(rows.size)
            bounds, weights = np.append(0, np.cumsum(sizes[groups])), self._group_weights[chunk][groups]
            values.append(
                integrate_groups(bounds, *data, weights, np.zeros(k - 2), *self._scales(theta), *out, True)
            )
            if moments is not None:
                moments[groups] = out[0]
            return out[1:]

        found = by_row(starts - starts[0], self._X[some], differentiate)
        return sum(values), found

    def _scales(self, theta: FloatArray) -> tuple[float, tuple[float, float, float]]:
        """sigma, and the law in the units of b."""
        sigma, sd = np.exp(np.clip(theta[-2:], -300, 300))
        return sigma, (self._law.precision / sd**2, self._law.right / sd, self._law.left / sd)

    def _integrate(
        self,
        theta: FloatArray,
        chunk: slice,
        moments: FloatArray,
        scores: FloatArray,
        curvatures: FloatArray,
        curved: bool = True,
    ) -> float:
        return integrate_groups(
            self._starts[chunk.start : chunk.stop + 1],
            self._X,
            self._y,
            self._weight,
            self._pull,
            self._order,
            self._group_weights[chunk],
            theta[:-2].copy(),
            *self._scales(theta),
            moments,
            scores,
            curvatures,
            curved,
        )


def _tempered(theta: FloatArray, heat: float) -> FloatArray:
    """`theta` with sigma and the variance both multiplied by `heat`."""
    return np.append(theta[:-2], theta[-2:] + np.log(heat) * np.array([1.0, 0.5]))


# The exact integral's derivatives for a wide X, at a cost that does not grow with `groups * p^2`.
#
# A group's likelihood depends on beta only through its rows' knots. So where it has fewer rows than X has columns, the
# kernel differentiates in those knots, and X carries the result to beta.


Differentiate = Callable[[IntArray, IntArray, FloatArray], tuple[FloatArray, FloatArray]]
"""Some groups' scores and curvatures, given those groups, their rows, and the columns by which the knots move."""


def by_row(starts: IntArray, X: FloatArray, differentiate: Differentiate) -> RowCurvatures:
    """Group i has the rows `starts[i]:starts[i + 1]` of X. Two parameters follow beta."""
    p, sizes = X.shape[1], np.diff(starts)
    kept = np.append(0, np.cumsum(np.minimum(sizes, p)))
    left, right = np.empty((2, kept[-1], p))
    scores, columns = np.empty((sizes.size, p + 2)), np.empty((sizes.size, p + 2, 2))
    for groups in _alike(sizes, p):
        width = int(min(sizes[groups].max(), p))
        is_there = np.arange(sizes[groups].max()) < sizes[groups, None]
        rows = (starts[groups, None] + np.arange(is_there.shape[1]))[is_there]
        if width == p:
            basis, moves = np.broadcast_to(np.eye(p), (groups.size, p, p)), X[rows]
        else:
            basis, moves = np.zeros((groups.size, width, p)), np.eye(width)[np.nonzero(is_there)[1]]
            basis[is_there] = X[rows]
        score, curvature = differentiate(groups, rows, moves)
        used = is_there[:, :width]
        places = (kept[groups, None] + np.arange(width))[used]
        left[places], right[places] = basis[used], (curvature[:, :width, :width] @ basis)[used]
        scores[groups] = np.hstack([(score[:, None, :width] @ basis)[:, 0], score[:, width:]])
        columns[groups, :p] = (curvature[:, width:, :width] @ basis).swapaxes(1, 2)
        columns[groups, p:] = curvature[:, width:, width:]
    return RowCurvatures(kept, left, right, scores, columns)


def _alike(sizes: IntArray, p: int) -> Iterator[IntArray]:
    """Batches of groups whose sizes are within a factor of two, and all on one side of p."""
    classes = 2 * np.ceil(np.log2(np.maximum(sizes, 1))) + (sizes >= p)
    for each in np.unique(classes):
        groups = np.flatnonzero(classes == each)
        most = max(1, MOST_FLOATS // 8 // (p * max(sizes[groups].max(), 1)))
        yield from np.split(groups, range(most, groups.size, most))
