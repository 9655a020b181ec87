"""The lasso and its convex relatives."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.model import Design
from mixqr.numerics import FloatArray
from mixqr_plugins.penalties._options import PenaltyOptions, check_range


@dataclass(frozen=True, eq=False)
class _Net:
    """`lam sum(l1 |beta| + l2 beta^2 / 2)`."""

    l1: FloatArray
    l2: float = 0.0

    def value(self, beta: FloatArray, lam: float) -> float:
        return float(lam * (self.l1 @ np.abs(beta) + self.l2 * beta @ beta / 2))

    def proximal(self, beta: FloatArray, lam: float, step: float) -> FloatArray:
        return np.sign(beta) * np.maximum(np.abs(beta) - step * lam * self.l1, 0) / (1 + step * lam * self.l2)

    def tangent(self, beta: FloatArray, lam: float) -> tuple[FloatArray, FloatArray]:
        return lam * self.l1, np.full(beta.size, lam * self.l2)


@dataclass(frozen=True, eq=False)
class _AdaptiveNet(_Net):
    gamma: float = 1.0

    def with_pilot(self, beta: FloatArray, curvature: FloatArray) -> _Net:
        """A coefficient that the pilot left out counts as a thousandth of its largest, on a common scale."""
        least = 1e-3 * (np.max(np.abs(beta) * np.sqrt(curvature)) or 1) / np.sqrt(curvature)
        return _Net(np.where(beta == 0, least, np.abs(beta)) ** -self.gamma)


@dataclass(frozen=True)
class Lasso(PenaltyOptions):
    """`lam sum |beta|`: shrinks every coefficient, and sets some to zero."""

    name: ClassVar = "lasso"
    is_prior: ClassVar = True

    def bind(self, design: Design) -> _Net:
        return _Net(np.ones(len(design.columns)))


@dataclass(frozen=True)
class AdaptiveLasso(PenaltyOptions):
    """`lam sum |beta| / |pilot|^gamma`: a lasso that spares what a pilot fit finds large."""

    gamma: float = 1.0
    name: ClassVar = "adaptive_lasso"
    is_prior: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("gamma", self.gamma, 0, 4)

    @property
    def pilot(self) -> Lasso:
        return Lasso(exclude=self.exclude)

    def bind(self, design: Design) -> _Net:
        return _AdaptiveNet(np.ones(len(design.columns)), gamma=self.gamma)


@dataclass(frozen=True)
class ElasticNet(PenaltyOptions):
    """`lam sum(l1_ratio |beta| + (1 - l1_ratio) beta^2 / 2)`: keeps correlated columns together."""

    l1_ratio: float = 0.5
    name: ClassVar = "elastic_net"
    is_prior: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("l1_ratio", self.l1_ratio, 0, 1)

    def bind(self, design: Design) -> _Net:
        return _Net(np.full(len(design.columns), float(self.l1_ratio)), 1 - self.l1_ratio)
