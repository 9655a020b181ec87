"""What each row's likelihood does to a normal cavity of its eta."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixqr.integrate._sites import Posterior
from mixqr.integrate.ep._kernels import cavities, check_loss_tilt
from mixqr.model._observations import parameter_slopes
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._rules import hermite, normalize

_NODES, _BATCH = 31, 5000


@dataclass(frozen=True, eq=False)
class RowTilt:
    """The cavity `N(mu, v)`; `log Z = log E f(y | eta)` under it, and its derivative in mu; the site's precision."""

    mu: FloatArray
    v: FloatArray
    log_z: Callable[[], FloatArray]
    score: FloatArray
    precision: FloatArray


def tilt_rows(posterior: Posterior, params: FloatArray, blur: float) -> RowTilt:
    """In closed form where the family has one, and otherwise by a rule.

    A check loss's kink is blurred over a share `blur` of its scale, so that a row without an effect is smooth too.
    """
    rows, old = posterior.part.rows, posterior.sites.precision
    mu, v = cavities(posterior.mean, posterior.variance, posterior.score, old)
    if form := rows.linear:
        mass, exponent, *site = check_loss_tilt(
            rows.numbers,
            mu,
            v,
            rows.weights / rows.factors(params),
            form.kink / posterior.part.scale(params),
            form.tau,
            blur,
        )
        constant = form.constant - np.log(rows.scales(params))
        return RowTilt(mu, v, lambda: np.log(mass) + exponent + constant * rows.weights, *site)
    if form := rows.normal:
        precision = rows.weights * (form.precision / rows.scales(params) ** 2)
        score = (rows.numbers - mu) * precision / (1 + v * precision)
        log_z = (
            rows.weights * (form.constant - np.log(rows.scales(params)))
            - (np.log1p(v * precision) + score * (rows.numbers - mu)) / 2
        )
    elif (moments := rows.tilted(mu, v, params)) is not None:
        log_z, score, curvature = moments
        precision = np.maximum(curvature, 0) / np.maximum(1 - v * curvature, 1e-12)
    else:
        batches = [
            _by_rule(posterior, slice(at, at + _BATCH), mu, v, params) for at in range(0, v.size, _BATCH)
        ]
        log_z, score, precision = (np.concatenate(values) for values in zip(*batches, strict=True))
    return RowTilt(mu, v, lambda: log_z, score, precision)


def row_scores(posterior: Posterior, params: FloatArray, blur: float) -> list[FloatArray]:
    """The derivatives of each row's `log Z` in the family's parameters."""
    rows = posterior.part.rows
    mu, v = cavities(posterior.mean, posterior.variance, posterior.score, posterior.sites.precision)
    if not rows.has_parameter_scores or rows.tilted(mu, v, params) is not None:
        return parameter_slopes(
            lambda moved: tilt_rows(posterior, moved, blur).log_z(), rows.parameters, params
        )
    found = np.empty((params.size, v.size))
    for some in (slice(at, at + _BATCH) for at in range(0, v.size, _BATCH)):
        rule = _Rule(posterior, some, mu, v, params)
        for scores, at_nodes in zip(found, rows[some].parameter_scores(rule.eta, params), strict=True):
            scores[some] = np.einsum("kn,kn->n", rule.shares, at_nodes)
    return list(found)


class _Rule:
    """Gauss-Hermite nodes `eta` over the cavity times the old site, and the tilted distribution's `shares` of them."""

    def __init__(
        self, posterior: Posterior, some: slice, mu: FloatArray, v: FloatArray, params: FloatArray
    ) -> None:
        old, mu = posterior.sites.precision[some], mu[some]
        typical = float(np.mean(posterior.sites.precision)) or 1.0
        self.wide = np.maximum(v[some], 1e-5 / (old + typical))  # moments say nothing about a point
        self.variance = self.wide / (1 + self.wide * old)
        self.x, log_weights = hermite(_NODES)
        self.eta = mu + self.wide * posterior.score[some] + self.x[:, None] * np.sqrt(self.variance)
        log_masses = posterior.part.rows[some].log_density(self.eta, params) - (self.eta - mu) ** 2 / (
            2 * self.wide
        )
        self.log_total, self.shares = normalize(log_masses + log_weights[:, None])


def _by_rule(
    posterior: Posterior, some: slice, mu: FloatArray, v: FloatArray, params: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`log Z`, its slope and the site's precision, from no derivative of the family's."""
    rule = _Rule(posterior, some, mu, v, params)
    old, old_score, v = posterior.sites.precision[some], posterior.score[some], v[some]
    x, shares, wide, variance = rule.x, rule.shares, rule.wide, rule.variance
    shift = x @ shares
    ratio = np.maximum(x**2 @ shares - shift**2, 0.1)  # a narrower law is reached in steps
    score, precision = old_score + np.sqrt(variance) * shift / wide, old + (1 / ratio - 1) / variance
    log_z = (
        rule.log_total + np.log(variance / wide / (2 * np.pi)) / 2 - (wide - v) * (score**2 - precision) / 2
    )
    return log_z, score, np.maximum(precision, 0)
