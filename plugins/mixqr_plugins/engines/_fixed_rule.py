"""The classical rule, whose nodes are the same for every group."""

from dataclasses import replace
from itertools import product

import numpy as np

from mixqr import MixqrWarning
from mixqr.effects import FixedRuleIntegrator, PropagationIntegrator, best_integrator
from mixqr.fitting import climb
from mixqr.model import Estimate, Note, Parameters, Problem, Progress, piecewise_form
from mixqr.numerics import Evaluation, FloatArray

_FAR = 1.0  # in log-likelihood


def fit_fixed_rule(
    problem: Problem, start: Parameters, nodes: int, max_iter: int, tol: float, progress: Progress
) -> Estimate:
    """Maximise the rule's log-likelihood, and set it against the accurate one."""
    integrator = FixedRuleIntegrator(problem, start, _product_rule(problem, nodes))
    is_plain = problem.shrinkage is None and not problem.design.scale_smooths
    search = _by_nonsmooth_search if is_plain else _by_proximal_steps
    theta, converged = search(integrator, start, max_iter, tol, progress)
    value = integrator.value(theta)
    parameters = integrator.coordinates.unpack(theta)
    accurate = best_integrator(problem, parameters)
    estimate = Estimate(parameters, converged, maximised=value, details={"nodes": nodes}, integrator=accurate)
    if abs(error := value - accurate.loglik(parameters)) < _FAR:
        return estimate
    text = (
        f"The fixed rule's log-likelihood is {abs(error):.1f} {'above' if error > 0 else 'below'} the accurate one, "
        f"so with {nodes} nodes it has maximised a poor stand-in. Use more nodes, or leave the rule out."
    )
    return replace(estimate, notes=(Note(text, MixqrWarning),))


def _by_nonsmooth_search(
    integrator: FixedRuleIntegrator, start: Parameters, max_iter: int, tol: float, progress: Progress
) -> tuple[FloatArray, bool]:
    """With a check loss the rule's likelihood has kinks and many local maxima.

    BFGS gets near one, and Nelder and Mead's simplex finishes, until a round of both gains less than `tol`.
    """
    from scipy.optimize import minimize

    theta, lowest, converged = integrator.coordinates.pack(start), np.inf, False

    def loss(theta: FloatArray) -> tuple[float, FloatArray]:
        value, score = integrator.value_and_score(theta)
        return (-value, -score) if np.isfinite(value + score.sum()) else (np.inf, np.zeros(theta.size))

    for done in range(10):
        progress("maximising the fixed rule's likelihood", done + 1)
        first = np.eye(theta.size) / integrator.problem.design.weights.sum()
        with np.errstate(all="ignore"):
            theta = minimize(loss, theta, jac=True, options={"maxiter": max_iter, "hess_inv0": first}).x
            simplex = theta + 0.02 * np.vstack([np.zeros(theta.size), np.eye(theta.size)])
            options = {
                "maxiter": 2 * max_iter,
                "initial_simplex": simplex,
                "fatol": tol,
                "xatol": 1e-3,
                "adaptive": True,
            }
            found = minimize(
                lambda theta: -integrator.value(theta), theta, method="Nelder-Mead", options=options
            )
        theta, lowest, converged = found.x, found.fun, lowest - found.fun < tol
        if converged:
            break
    return theta, bool(converged)


def _by_proximal_steps(
    integrator: FixedRuleIntegrator, start: Parameters, max_iter: int, tol: float, progress: Progress
) -> tuple[FloatArray, bool]:
    """A simplex finds no exact zeros. These steps borrow a smooth curvature, and end on the kink that stops them."""
    smooth = PropagationIntegrator(integrator.problem, start)

    def evaluate(theta: FloatArray) -> Evaluation:
        progress("maximising the fixed rule's likelihood")
        return Evaluation(*integrator.value_and_score(theta), smooth.evaluate(theta).curvature)

    theta = integrator.coordinates.pack(start)
    found = climb(
        integrator.problem, evaluate, theta, max_iter=max_iter, tol=tol, lower=np.full(theta.size, -np.inf)
    )
    return found.theta, found.iterations < max_iter and bool(np.isfinite(found.evaluation.value))


def _product_rule(problem: Problem, nodes: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Laguerre nodes on both sides of zero for a law with exponential tails, and else Gauss-Hermite nodes."""
    from scipy.special import roots_hermitenorm, roots_laguerre

    form = piecewise_form(problem.law)
    if form is not None and form.precision == 0:
        x, weights = roots_laguerre((nodes + 1) // 2)
        rates = np.array([[-form.left], [form.right]])
        x, logs = (
            (x / rates).ravel(),
            (np.log(np.maximum(weights, 1e-300)) + x - np.log(np.abs(rates))).ravel(),
        )
    else:
        x, weights = roots_hermitenorm(nodes)
        logs = np.log(np.maximum(weights, 1e-300)) + np.minimum(x * x / 2, 690)
    axes = sum(len(term.names) for term in problem.design.terms)
    index = np.array(list(product(range(x.size), repeat=axes)))
    return x[index], logs[index].sum(axis=1)
