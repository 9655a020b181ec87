"""The search for the maximum of the exact likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixqr.effects import ExactIntegrator
from mixqr.fitting import climb, default_start, fit_at_zero, is_far_above_zero, penalized_loglik
from mixqr.model import SMALLEST_SCALE, Estimate, Parameters, Problem, Progress, scale_of
from mixqr.numerics import Evaluation, FloatArray, Maximum

# Values of the sd, as multiples of the standard error with which a group's rows locate its effect.
_AS_GOOD_AS_ZERO = 1e-3
_SMALL = 0.15


class ExactSearch:
    """Newton's method in the interior, set against the linear program at variance zero.

    The likelihood is concave in beta but can have several maxima in the sd. Zero is always one, since
    any spread lifts the rows that the linear program passes through off their kinks; and outliers can
    be explained either by the errors or by the effects. So unless the first climb ends at a clear
    maximum with no outliers, the search climbs again from starts that depend on the data alone.
    """

    def __init__(self, problem: Problem, max_iter: int, tol: float, progress: Progress) -> None:
        self._problem, self._max_iter, self._tol, self._progress = problem, max_iter, tol, progress
        self._integrator = ExactIntegrator(problem)
        self._log_resolution = np.log(self._integrator.resolution())
        self._stages = _stages(problem, self._integrator)
        self._passes = 0

    def run(self, start: Parameters) -> Estimate:
        problem, best = self._problem, self._climb(self._inside(start))
        is_plain = problem.shrinkage is None  # along a path, each fit starts from a maximum already
        is_clear = _is_sharp(best) and not self._has_outliers(best.theta) if is_plain else best.converged
        if is_clear and is_far_above_zero(problem, best):
            return self._estimate(best)

        self._progress("solving the linear program at variance zero")
        reference = self._integrator.unpack(best.theta)
        edge, edge_value = fit_at_zero(problem, reference)

        def value(found: Maximum) -> float:
            return penalized_loglik(problem, found.theta[:-2], found.evaluation.value, reference)

        alone = best.converged and value(best) > edge_value + 8
        restarts = None if is_plain else 0 if best.converged and value(best) > edge_value else 2
        for at, theta in enumerate(self._restarts(edge.parameters)[:restarts]):
            if at == 3 and alone:  # the default start and both ends led to the same maximum
                break
            other = self._climb(theta, known=best)
            alone = alone and _is_near(other.theta, best)
            if (is_plain or other.converged) and value(other) > value(best) + (1e-7 if best.converged else 0):
                best = other
        if self._has_vanished(best.theta) or edge_value >= value(best):
            cut_short = best.iterations >= self._max_iter and not best.converged
            return replace(
                edge, loss=None, iterations=self._passes, converged=edge.converged and not cut_short
            )
        return self._estimate(best)

    def _inside(self, start: Parameters) -> FloatArray:
        """The start as `theta`, moved away from variance zero."""
        sigma = scale_of(self._problem.family, start.family)
        variance = max(start.Psi[0][0, 0], (_SMALL * sigma * np.exp(self._log_resolution)) ** 2)
        return self._integrator.pack(replace(start, Psi=(np.array([[variance]]),)))

    def _restarts(self, edge: Parameters) -> list[FloatArray]:
        """The default start; a small sd and one that explains all the spread; then those between."""
        design = self._problem.design
        residuals, z = design.y - design.offset - design.X @ edge.beta, design.terms[0].Z[:, 0]
        log_sigma = np.log(scale_of(self._problem.family, edge.family))
        low = log_sigma + self._log_resolution + np.log(_SMALL)
        high = max(np.log(max(float(residuals @ residuals / (z @ z)), 1e-100)) / 2 + 0.5, low + 3)
        steps = np.linspace(0, 1, min(int((high - low) / 1.3) + 2, 8))
        default = [] if self._problem.shrinkage else [self._inside(default_start(self._problem))]
        return default + [
            np.append(edge.beta, [log_sigma - 2 * step**2, low + step * (high - low)])
            for step in [0, 1, *steps[1:-1]]
        ]

    def _climb(self, theta: FloatArray, known: Maximum | None = None) -> Maximum:
        """Maximise, giving up on the way to zero or to a `known` maximum."""

        def stop(theta: FloatArray) -> bool:
            return self._has_vanished(theta) or (known is not None and _is_near(theta, known))

        lower = np.full(theta.size, -np.inf)
        lower[-2] = np.log(SMALLEST_SCALE)
        for stage, (integrator, rounding) in enumerate(self._stages, 1):
            evaluate = partial(self._evaluate, integrator, rounding * np.exp(max(theta[-2], lower[-2])))
            tol = self._tol if stage == len(self._stages) else max(self._tol, 1e-2 * (rounding or 1))
            found = climb(
                self._problem, evaluate, theta, max_iter=self._max_iter, tol=tol, lower=lower, stop=stop
            )
            if integrator is self._integrator and not found.converged:
                break
            theta = theta if self._has_vanished(found.theta) else found.theta
        value = self._integrator.evaluate(found.theta).value
        return replace(found, evaluation=replace(found.evaluation, value=value))

    def _evaluate(self, integrator: ExactIntegrator, rounding: float, theta: FloatArray) -> Evaluation:
        self._passes += 1
        self._progress("maximising the likelihood", self._passes)
        return integrator.evaluate(theta, rounding)

    def _has_vanished(self, theta: FloatArray) -> bool:
        return bool(theta[-1] - theta[-2] < self._log_resolution + np.log(_AS_GOOD_AS_ZERO))

    def _has_outliers(self, theta: FloatArray) -> bool:
        """Whether a few groups make up the variance, or a few rows the spread of the residuals."""
        design, parameters = self._problem.design, self._integrator.unpack(theta)
        term, b = design.terms[0], self._integrator.effects(parameters)[0].mean[:, 0]
        sizes = np.abs(design.y - design.offset - design.X @ parameters.beta - term.Z[:, 0] * b[term.codes])
        return _unevenness(b * b) > 7 or _unevenness(sizes) > 4

    def _estimate(self, found: Maximum) -> Estimate:
        parameters = self._integrator.unpack(found.theta)
        return Estimate(parameters, found.converged, self._passes, integrator=self._integrator)


def _stages(problem: Problem, exact: ExactIntegrator) -> list[tuple[ExactIntegrator, float]]:
    """Ever sharper stand-ins that end with the likelihood itself, each with the rounding of its kinks.

    Newton's method crawls along a kink. Rows without an effect have true ones, and large weights make
    every row's bend as good as one.
    """
    design = problem.design
    divisors = 8.0 ** np.arange(int(np.log(design.weights.mean()) / np.log(8)), 0, -1)
    lighter = [replace(problem, design=replace(design, weights=design.weights / by)) for by in divisors]
    roundings = 10.0 ** -np.arange(11) if exact.has_kinks else [0.0]
    return [(ExactIntegrator(each), roundings[0]) for each in lighter] + [
        (exact, width) for width in roundings
    ]


def _unevenness(values: FloatArray) -> float:
    """The mean square over the squared mean: 3 for squared normal values, and 2 for exponential ones."""
    return float(values @ values * values.size / max(values.sum() ** 2, 1e-300))


def _is_sharp(found: Maximum) -> bool:
    """Whether the likelihood pins the sd to within a fifth of itself."""
    curvature = found.evaluation.curvature
    return found.converged and bool(0 < np.linalg.pinv(curvature, 1e-15, hermitian=True)[-1, -1] < 0.2**2)


def _is_near(theta: FloatArray, known: Maximum) -> bool:
    """Whether sigma and the sd are within a tenth of those at a maximum."""
    return known.converged and bool(np.abs(theta - known.theta)[-2:].max() < 0.1)
