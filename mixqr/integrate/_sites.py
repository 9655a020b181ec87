"""The weighted linear mixed model that results when Gaussian sites stand in for the rows and the law."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mixqr.integrate._parts import Part, Place, Point
from mixqr.linalg._beliefs import Beliefs
from mixqr.linalg._blocks import BlockCholesky, Covariances, regressed
from mixqr.model._integrator import Effects
from mixqr.model._traits import has_bounded_loss, normal_form
from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Sites:
    """Row j's site is `exp(shift_j eta - precision_j eta^2 / 2)`.

    The law's are alike, with a precision (groups, q, q) for each factor; without them it is standard normal.
    """

    precision: FloatArray
    shift: FloatArray
    law_precision: list[FloatArray] | None = None
    law_shift: FloatArray | None = None


def with_normal_law(part: Part, sites: Sites) -> Sites:
    """Standard normal sites for a law that needs some."""
    if normal_form(part.law):
        return sites
    standard = [np.tile(np.eye(f.size), (f.groups, 1, 1)) for f in part.pattern.factors]
    return replace(sites, law_precision=standard, law_shift=np.zeros(part.pattern.size))


def centre(
    part: Part, point: Point, sites: Sites, cholesky: BlockCholesky | Beliefs | None = None
) -> tuple[BlockCholesky | Beliefs, FloatArray]:
    """The factored precision of the effects, unless it is given, and their mean."""
    cholesky = cholesky or part.pattern.cholesky(point.Z, sites.precision, sites.law_precision, point.series)
    right = part.pattern.to_effects(point.Z, sites.shift - sites.precision * point.fixed)
    return cholesky, cholesky.solve(right if sites.law_shift is None else right + sites.law_shift)


class Posterior:
    """The effects given the sites: their mean `u`, and each row's `mean` of eta and `score` of its site there.

    An `earlier` posterior with the same precision lends its factor, as after a step in beta alone.
    """

    cholesky: BlockCholesky | Beliefs
    _covariances: Covariances

    def __init__(self, part: Part, point: Point, sites: Sites, earlier: "Posterior | None" = None) -> None:
        self.part, self.point, self.sites = part, point, sites
        lender = earlier if earlier is not None and self._has_precision_of(earlier) else None
        self.cholesky, self.u = centre(part, point, sites, lender.cholesky if lender else None)
        found = self._covariances = lender._covariances if lender else self.cholesky.covariances()
        self.blocks, self.cross, self.variance = found.blocks, found.cross, found.variances
        self.mean = point.fixed + part.pattern.to_rows(point.Z, self.u)
        self.score = sites.shift - sites.precision * self.mean

    def _has_precision_of(self, other: "Posterior") -> bool:
        ours, theirs = (each.series.steps if each.series else () for each in (self.point, other.point))
        return (
            self.sites.law_precision is other.sites.law_precision
            and np.array_equal(self.point.Z, other.point.Z)
            and np.array_equal(ours, theirs)
            and np.array_equal(self.sites.precision, other.sites.precision)
        )

    def effects(self) -> list[Effects]:
        """The moments of u, by factor. Those of a series are by group, with a column for each time."""
        moments = zip(self.part.pattern.by_factor(self.u), self.blocks, strict=True)
        found = [Effects(mean, cov) for mean, cov in moments]
        if self.point.series is not None:
            found[0] = Effects(self.part.by_time(self.u), cast(FloatArray, self._covariances.of_series))
        flat = self.part.layout.flat
        for place in flat if len(flat) > 1 else ():
            found[place.factor] = self._given_the_rest(found[place.factor], place)
        return found

    def _given_the_rest(self, found: Effects, place: Place) -> Effects:
        """Absorbed factors can trade a constant, so one's effects have a variance only given the others'."""
        factor, Z = self.part.pattern.factors[place.factor], self.point.Z[place.columns]
        sums = [[np.bincount(factor.codes, self.sites.precision * a * b) for a in Z] for b in Z]
        cov = found.cov.copy()
        cov[:, place.within, place.within] = np.linalg.inv(np.transpose(sums) + np.eye(len(Z)))
        return Effects(found.mean, cov)

    def series_scores(self) -> FloatArray | float:
        """What the correlation of a series adds to the clusters' scores. It enters through the law alone."""
        if (series := self.point.series) is None:
            return 0.0
        assert self._covariances.neighbours is not None
        u = self.part.by_time(self.u)
        squares = u**2 + self.blocks[0].reshape(u.shape)
        products = u[:, 1:] * u[:, :-1] + self._covariances.neighbours
        return self.part.angle_scores(series.determinant_slope + series.quadratic_slopes(squares, products))

    def explained(self) -> tuple[FloatArray, FloatArray]:
        """B, the effects' response (N, p) to each column of X, and R, what they leave of it (n, p)."""
        return explained(self.part, self.point, self.sites.precision, self.cholesky)


def explained(
    part: Part, point: Point, W: FloatArray, cholesky: BlockCholesky | Beliefs | None = None
) -> tuple[FloatArray, FloatArray]:
    """The same for rows of precisions W; under a normal law, unless the precision's factor is given."""
    cholesky = cholesky or part.pattern.cholesky(point.Z, W, None, point.series)
    return regressed(part.pattern, cholesky, point.Z, W, part.X)


def sites_at_mode(part: Part, point: Point, near: Sites | None = None) -> Sites:
    """The rows' tangent parabolas near the mode of the effects, under a normal law.

    Newton's method starts from the mean that the sites `near` give, and halves each cluster's step on its own.
    """

    def climb(u: FloatArray) -> tuple[FloatArray, FloatArray]:
        eta = point.fixed + part.pattern.to_rows(point.Z, u)
        height = (
            part.over_rows(part.rows.log_density(eta, point.family))
            - part.over_effects(u * part.pull(point, u)) / 2
        )
        return eta, np.where(np.isnan(height), -np.inf, height)

    u = _first_guess(part, point) if near is None else centre(part, point, near)[1]
    eta, height = climb(u)
    if near is not None and not np.isfinite(height).all():
        return sites_at_mode(part, point)
    for _ in range(100):
        part.rows.calibrate(eta, point.family)
        score, precision = part.rows.derivatives(eta, point.family)
        precision = np.maximum(precision, 0)
        sites = Sites(precision, score + precision * eta)
        step = centre(part, point, sites)[1] - u
        promised = part.over_effects(step * (part.pattern.to_effects(point.Z, score) - part.pull(point, u)))
        waiting, before = promised > 0.01, height
        for _ in range(40):
            if not waiting.any():
                break
            trial = u + step * waiting[part.owners]
            trial_eta, trial_height = climb(trial)
            gained = waiting & (trial_height > height)
            u, eta = np.where(gained[part.owners], trial, u), np.where(gained[part.clusters], trial_eta, eta)
            height, step, promised = np.where(gained, trial_height, height), step / 2, promised / 2
            waiting &= ~gained & (promised > 0.01)
        if not (height > before + 0.005).any():
            break
    return sites


def _first_guess(part: Part, point: Point) -> FloatArray:
    """Zero; but a bounded loss is flat far from its rows, so there it is Huber's fit to their rough etas."""
    rows, u = part.rows, np.zeros(part.pattern.size)
    if not has_bounded_loss(rows.family):
        return u
    target, eta = rows.rough_eta(point.family), point.fixed
    full = np.maximum(rows.derivatives(target, point.family)[1], 1e-12)
    full = np.minimum(full, np.quantile(full, 0.75))  # or a wildly high count would outweigh its group
    for _ in range(15):
        precision = full / np.maximum(np.abs(target - eta) * np.sqrt(full), 1)
        u = centre(part, point, Sites(precision, precision * target))[1]
        eta = point.fixed + part.pattern.to_rows(point.Z, u)
    return u
