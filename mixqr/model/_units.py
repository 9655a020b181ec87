"""The way from a standardised problem back to the caller's units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._structures import congruent


@dataclass(frozen=True, eq=False)
class EffectWeights:
    """A law's density to the power w is the same law with a smaller scale, so `b = scales * b'` weights it.

    The groups' rows must carry their weights too, and the weights must average 1. In a Gaussian model that gives the
    weighted likelihood, except that each group's log determinant counts once rather than w times.
    """

    weights: FloatArray
    scales: FloatArray

    def columns(self, Z: FloatArray, codes: IntArray) -> FloatArray:
        """The Z of b'."""
        return Z * self.scales[codes, None]

    def values(self, weighted: FloatArray) -> FloatArray:
        """b from b', whose last axes are (groups, q)."""
        return weighted * self.scales[:, None]

    def moments(self, weighted: Effects) -> Effects:
        """The moments of b. A weight says nothing of a group's own effects, so their variance gets it back."""
        return Effects(
            self.values(weighted.mean), weighted.cov * (self.scales**2 * self.weights)[:, None, None]
        )


@dataclass(frozen=True, eq=False)
class Units:
    """The way back: `beta = origin + spread * X_map @ beta'` and `b = spread * Z_maps[term] @ b'`.

    The family's scale, which is its parameter number `scale_index`, is `spread` times its standardised value.
    `effect_weights` has, by their number, the terms whose groups' weights were taken into Z.
    `effect_origins` has the part of the absorbed terms' b that was taken into the offset.
    With thresholds, X was first rid of its `centres`, so the way back adds `centres @ beta` to each of them.
    """

    origin: FloatArray
    spread: float
    X_map: FloatArray
    Z_maps: tuple[FloatArray, ...]
    scale_index: int = 0
    effect_weights: Mapping[int, EffectWeights] = field(default_factory=dict)
    effect_origins: Mapping[int, FloatArray] = field(default_factory=dict)
    centres: FloatArray | None = None

    def with_columns(self, columns: IntArray) -> "Units":
        centres = None if self.centres is None else self.centres[columns]
        return replace(
            self, origin=self.origin[columns], X_map=self.X_map[np.ix_(columns, columns)], centres=centres
        )

    def restore(self, standard: Parameters) -> Parameters:
        return Parameters(
            self.origin + self.spread * self.X_map @ standard.beta,
            self.restore_family(standard.family, standard.beta),
            tuple(congruent(self.spread * A, Psi) for A, Psi in zip(self.Z_maps, standard.Psi, strict=True)),
            standard.law,
            standard.working,
            spread=standard.spread and standard.spread.mapped(self.Z_maps, self.spread),
        )

    def standardize(self, parameters: Parameters) -> Parameters:
        shift = 0.0 if self.centres is None else self.centres @ parameters.beta
        inverses = [np.asarray(np.linalg.inv(self.spread * A), float) for A in self.Z_maps]
        return Parameters(
            np.linalg.solve(self.X_map, parameters.beta - self.origin) / self.spread,
            self._rescaled(parameters.family, 1 / self.spread) - shift,
            tuple(A @ Psi @ A.T for A, Psi in zip(inverses, parameters.Psi, strict=True)),
            parameters.law,
            spread=parameters.spread and parameters.spread.mapped(inverses),
        )

    @property
    def threshold_slopes(self) -> FloatArray:
        """How far the caller's thresholds move with each standardised coefficient."""
        return np.zeros(len(self.X_map)) if self.centres is None else self.centres @ self.X_map

    def restore_family(self, standard: FloatArray, beta: FloatArray | None = None) -> FloatArray:
        """A family's parameters, along the last axis, in the caller's units. Thresholds need the standardised beta."""
        if self.centres is not None and beta is not None:
            return standard + (beta @ self.threshold_slopes)[..., None]
        return self._rescaled(standard, self.spread)

    def restore_effects(self, term: int, standard: Effects) -> Effects:
        weights, effects = self.effect_weights.get(term), standard.mapped(self.spread * self.Z_maps[term])
        effects = effects if weights is None else weights.moments(effects)
        return Effects(effects.mean + self.effect_origins.get(term, 0.0), effects.cov)

    def restore_effect_draws(self, term: int, standard: FloatArray) -> FloatArray:
        """The last axes are (groups, q)."""
        weights, values = self.effect_weights.get(term), standard @ (self.spread * self.Z_maps[term].T)
        return values if weights is None else weights.values(values)

    def _rescaled(self, family: FloatArray, factor: float) -> FloatArray:
        return family * np.where(np.arange(family.shape[-1]) == self.scale_index, factor, 1.0)
