"""Densities as data, which compiled code can read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PiecewiseForm:
    """The log density `constant - precision u^2 / 2 - right max(u, 0) - left max(-u, 0)`.

    For a law, `u` is one standardised effect. For a family it is `(y - eta) / scale`, and `scale` is
    the family's only parameter.
    """

    constant: float
    precision: float = 0.0
    right: float = 0.0
    left: float = 0.0

    @property
    def kink(self) -> float:
        """The fall in slope at zero."""
        return self.right + self.left

    @property
    def tau(self) -> float:
        """The quantile whose check loss, times `kink`, is the linear part."""
        return self.right / self.kink
