"""Expectation propagation on one part.

A sweep takes each site out of the posterior, puts the true factor in its place, and moves the site toward
the one that would give the same mean and variance. All sites move at once.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mixqr.integrate._parts import Part, Place, Point
from mixqr.integrate._sites import Posterior, Sites, sites_at_mode, with_normal_law
from mixqr.integrate.ep._guard import Guard, near_the_mode
from mixqr.integrate.ep._law_tilts import LawTilt, tilt_law
from mixqr.integrate.ep._row_tilts import RowTilt, moved_sites, relax, row_scores, site_changes, tilt_rows
from mixqr.linalg._beliefs import BeliefPattern
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import group_products

PROPAGATION = "expectation propagation"
_MOST_SWEEPS = 150
_SETTLED = 1e-8  # the squared size of the changes that are left, roughly in standard errors


class Propagation:
    """Keeps its sites from one theta to the next. It `is_lost` if the last sweeps did not get as far as was asked."""

    def __init__(self, part: Part) -> None:
        self.part, self.is_settled, self.blur = part, False, 0.003
        self._law_blocks = [] if normal_form(part.law) else part.layout.blocks
        self._has_normal_rows = part.rows.normal is not None
        self.is_exact = self._has_normal_rows and not self._law_blocks
        self._damping = np.ones(part.starts.size - 1)
        self._sites: Sites | None = None
        self._is_guarded = self.is_lost = False

    @property
    def approximation(self) -> str | None:
        """What makes the log-likelihood inexact, if anything."""
        names = [PROPAGATION] * (not self.is_exact) + ["belief propagation"] * isinstance(
            self.part.pattern, BeliefPattern
        )
        return " and ".join(names) or None

    def soften(self) -> None:
        """Become smoother in theta, for a search that has failed."""
        self.blur = 0.05

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        """Sweep until the changes have shrunk thirtyfold, or `fully`; return each cluster's value and score.

        Sweeps can overshoot where the factors are nearly straight. If they do, they are guarded from then on.
        """
        point = self.part.at(theta)
        laws = self._sweep(point, fully)
        if not (self._is_guarded or self.is_exact) and self.is_lost:
            self._is_guarded, self._damping[:] = True, 1.0
            laws = self._sweep(point, fully)
        if laws is None:
            return np.full(self._damping.size, np.nan), np.full((self._damping.size, theta.size), np.nan)
        return self._values(self.posterior, self._rows, laws), self._scores(self.posterior)

    def _sweep(self, point: Point, fully: bool) -> list[LawTilt] | None:
        """None if the posterior is no longer finite."""
        part = self.part
        sites = (
            self._first_sites(point) if self._sites is None else self._with_normal_rows(self._sites, point)
        )
        posterior = Posterior(part, point, sites)
        guard = None
        if self._is_guarded:
            guard = Guard(posterior := near_the_mode(posterior))
        last, before, enough = np.zeros((2, point.fixed.size)), np.zeros((2, point.fixed.size)), 0.0
        last[0] = posterior.mean
        for sweep in range(1, (most := self._most_sweeps(fully)) + 1):
            self.posterior, self.is_settled, self.is_lost = posterior, False, True
            if not np.isfinite(posterior.u.sum() + posterior.variance.sum()):
                return None
            rows, laws = self._tilts(posterior)
            changes = self._changes(posterior, rows, last)
            unit = float(rows.precision.sum() + rows.score @ rows.score) / (2 * rows.v.size) + 1e-300
            size = relax(part.starts, changes, before, posterior.variance, unit, self._damping)
            size += self._law_change(posterior, laws)
            enough = enough or max(0 if fully else 1e-3 * min(size, 1e3), _SETTLED)
            if self.is_exact or not size > enough or sweep == most:
                break
            step = partial(self._moved, posterior, changes, laws)
            posterior, before = step(self._damping) if guard is None else guard(step, self._damping), changes
        self.is_settled, self._rows = self.is_exact or size < 1e-3, rows
        self.is_lost = not (self.is_settled or size <= enough)
        self._sites = posterior.sites if size < 1 or self.is_exact else self._sites
        return laws

    def _most_sweeps(self, fully: bool) -> int:
        return _MOST_SWEEPS

    def scores_near(self, theta: FloatArray, fully: bool) -> FloatArray:
        """The scores after a set number of sweeps from the settled sites: smooth in theta, for differences."""
        sweeps = 0 if self.is_exact else min(math.ceil(1.5 / self._damping.mean()), 8) if fully else 1
        return self._scores(self.posterior_near(theta, sweeps))

    def posterior_near(self, theta: FloatArray, sweeps: int) -> Posterior:
        point, damping = self.part.at(theta), self._damping
        posterior = Posterior(
            self.part, point, self._with_normal_rows(self.posterior.sites, point), self.posterior
        )
        for _ in range(sweeps):
            rows, laws = self._tilts(posterior)
            changes = self._changes(posterior, rows, np.array([posterior.mean, rows.score]))
            posterior = self._moved(posterior, changes, laws, damping)
        return posterior

    def beta_curvature(self, by_cluster: bool, sites: Sites | None = None) -> FloatArray:
        """X' W R, with the sites' precisions W or others: for each cluster, or summed with the clusters' weights."""
        part, posterior = self.part, self.with_sites(sites)
        R, W = posterior.explained()[1], posterior.sites.precision
        if by_cluster:
            return group_products(part.starts, part.X, R, W)
        return (part.X.T * (W * part.cluster_weights[part.clusters])) @ R

    def with_sites(self, sites: Sites | None) -> Posterior:
        return self.posterior if sites is None else Posterior(self.part, self.posterior.point, sites)

    @property
    def cavities(self) -> tuple[FloatArray, FloatArray]:
        """Each row's mean and variance of eta, given the other rows."""
        return self._rows.mu, self._rows.v

    def row_log_densities(self) -> FloatArray:
        """Each row's weighted log density, given the other rows."""
        return self._rows.log_z()

    def effects(self) -> list[Effects]:
        """The moments of u, by factor."""
        return self.posterior.effects()

    def _first_sites(self, point: Point) -> Sites:
        rows = self.part.rows
        if form := rows.linear:
            precision = rows.weights * (form.right * form.left / self.part.rows.scales(point.family) ** 2)
            sites = Sites(precision, precision * (rows.numbers - np.mean(rows.numbers - point.fixed)))
        else:
            sites = sites_at_mode(self.part, point)
        return with_normal_law(self.part, sites)

    def _with_normal_rows(self, sites: Sites, point: Point) -> Sites:
        """Normal rows are their own sites."""
        if (form := self.part.rows.normal) is None:
            return sites
        precision = self.part.rows.weights * (form.precision / self.part.rows.scales(point.family) ** 2)
        return replace(sites, precision=precision, shift=precision * self.part.rows.numbers)

    def _tilts(self, posterior: Posterior) -> tuple[RowTilt, list[LawTilt]]:
        return self._row_tilt(posterior), self._law_tilts(posterior)

    def _law_tilts(self, posterior: Posterior) -> list[LawTilt]:
        return [tilt_law(posterior, block, posterior.point.law) for block in self._law_blocks]

    def _row_tilt(self, posterior: Posterior) -> RowTilt:
        return tilt_rows(posterior, posterior.point.family, self.blur)

    def _changes(self, posterior: Posterior, rows: RowTilt, last: FloatArray) -> FloatArray:
        if self._has_normal_rows:
            return np.zeros_like(last)
        now = posterior.mean, posterior.variance, posterior.score, posterior.sites.precision
        return site_changes(*now, rows.v, rows.score, rows.precision, last)

    def _law_change(self, posterior: Posterior, laws: list[LawTilt]) -> float:
        """The squared distance, in posterior sds, between the law's sites and those that are wanted."""
        size, sites, by_factor = 0.0, posterior.sites, self.part.pattern.by_factor
        for block, law in zip(self._law_blocks, laws, strict=True):
            assert sites.law_precision is not None and sites.law_shift is not None
            f, within = block.factor, block.within
            cov, change = (
                posterior.blocks[f][:, within, within],
                law.precision - sites.law_precision[f][:, within, within],
            )
            pull = law.shift - by_factor(sites.law_shift)[f][:, within]
            pull -= np.einsum("gab,gb->ga", change, by_factor(posterior.u)[f][:, within])
            size += np.einsum("ga,gab,gb->", pull, cov, pull) + np.sum((cov @ change) ** 2) / 2
        return float(size)

    def _moved(
        self, posterior: Posterior, changes: FloatArray, laws: list[LawTilt], damping: FloatArray
    ) -> Posterior:
        part, old = self.part, posterior.sites
        sites = Sites(*moved_sites(old.precision, old.shift, posterior.mean, changes, damping, part.clusters))
        if old.law_precision is None or old.law_shift is None:
            return Posterior(part, posterior.point, sites)
        precisions, shift = [blocks.copy() for blocks in old.law_precision], old.law_shift.copy()
        for block, law in zip(self._law_blocks, laws, strict=bool(laws)):
            step = np.minimum(damping, 0.8)[self._owners(block)][:, None]
            precision = precisions[block.factor][:, block.within, block.within]
            precision += step[:, None] * (law.precision - precision)
            law_shift = part.pattern.by_factor(shift)[block.factor][:, block.within]
            law_shift += step * (law.shift - law_shift)
        return Posterior(part, posterior.point, replace(sites, law_precision=precisions, law_shift=shift))

    def _owners(self, block: Place) -> np.ndarray:
        return self.part.pattern.by_factor(self.part.owners)[block.factor][:, 0]

    def _over_groups(self, block: Place, values: FloatArray) -> FloatArray:
        return np.bincount(self._owners(block), values, self._damping.size).astype(float, copy=False)

    def _values(self, posterior: Posterior, rows: RowTilt, laws: list[LawTilt]) -> FloatArray:
        """The integral of the sites, each scaled to have its row's or its group's true integral in the cavity."""
        part = self.part
        by_row = (
            rows.log_z() + (np.log1p(posterior.sites.precision * rows.v) + rows.v * posterior.score**2) / 2
        )
        squares = 0 if self._law_blocks else posterior.u * part.pull(posterior.point, posterior.u)
        by_effect = posterior.cholesky.log_determinants + squares
        values = part.over_rows(by_row) - part.over_effects(by_effect) / 2
        return values + sum(
            self._over_groups(b, law.value) for b, law in zip(self._law_blocks, laws, strict=True)
        )

    def _scores(self, posterior: Posterior) -> FloatArray:
        """The expected complete-data scores."""
        G = (
            posterior.score * posterior.u[self.part.pattern.index]
            - posterior.sites.precision * posterior.cross
        )
        return posterior.series_scores() + self.part.scores(
            posterior.point, posterior.score, G, self._family_scores(posterior), self._law_scores(posterior)
        )

    def _family_scores(self, posterior: Posterior) -> list[FloatArray]:
        part, point, W = self.part, posterior.point, posterior.sites.precision
        rows, g = part.rows, posterior.score
        if rows.form:  # eta and the scale enter only as (y - eta) / scale
            scores = g * (rows.numbers - posterior.mean) + W * posterior.variance - rows.weights
            return list(map(part.over_rows, rows.scale_scores(scores)))
        return (
            list(map(part.over_rows, row_scores(posterior, point.family, self.blur)))
            if point.family.size
            else []
        )

    def _law_scores(self, posterior: Posterior) -> list[FloatArray]:
        def of_law(params: FloatArray) -> FloatArray:
            values = [self._over_groups(b, tilt_law(posterior, b, params).value) for b in self._law_blocks]
            return np.sum(values, axis=0)

        params = posterior.point.law
        return parameter_slopes(of_law, self.part.laws.parameters, params) if params.size else []
