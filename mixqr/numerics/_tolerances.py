"""When a search has converged. A gain is what one more Newton step promises, in log-likelihood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """The stopping rules of the searches, in standardised units. An engine's `tol` replaces its own."""

    without_effects: float = 1e-12
    """The gain where nothing is integrated, the linear program's relative gap, and the joint mode's gain per row."""
    exact_per_row: float = 1e-14
    """The gain per row under the exact integral."""
    restricted: float = 1e-9
    """The gain in the restricted likelihood."""
    quadrature: float = 1e-8
    """The gain under adaptive quadrature."""
    propagation: float = 1e-7
    """The gain under expectation propagation."""
    fixed_rule: float = 1e-3
    """The gain under a fixed rule, whose value has kinks."""
    monte_carlo: float = 0.03
    """The Monte Carlo error of an EM fit, over its standard errors."""

    first_search: float = 1e-3
    """The gain at which a search with a coarse integral hands over to the refined one."""
    stalled: float = 1e-5
    """The gain that counts as converged once rounding or kinks hide it."""
    stalled_rough: float = 1e-2
    """The same for an integral that has an iteration of its own."""
    nodes: float = 5e-4
    """The change in the log-likelihood below which no nodes are added."""
    nodes_per_group: float = 2e-6
    """The same for each group, where that is more."""
    working_weights: float = 1e-4
    """The relative change at which a robust fit's working weights have converged."""
    working_weights_rough: float = 1e-2
    """The same after many rounds, when what is left is the noise of an approximate integral."""
    singular: float = 1e-4
    """The entry of a covariance's root below which it is zero."""


TOLERANCES = Tolerances()
