"""A spread of its own for each group of one factor."""

from collections.abc import Sequence
from dataclasses import dataclass

from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class GroupSpread:
    """A group's errors are multiplied by `exp(sd c)`, where c is standard normal.

    `links` has a vector for each term: the covariances of its effects with c. The terms' Psi include what c adds.
    """

    sd: float
    links: tuple[FloatArray, ...]

    def mapped(self, maps: Sequence[FloatArray], unit: float = 1.0) -> "GroupSpread":
        """For effects that are `unit` times each term's map times these."""
        return GroupSpread(self.sd, tuple(unit * A @ link for A, link in zip(maps, self.links, strict=True)))

    @property
    def positive(self) -> "GroupSpread":
        """The same model with an sd that is not negative: a search may end with c turned over."""
        return self if self.sd >= 0 else GroupSpread(-self.sd, tuple(-link for link in self.links))


@dataclass(frozen=True, eq=False)
class SpreadRecord:
    """The `law` of the spreads of a factor's groups; and each one's log spread, `sd c`, given the data."""

    group: str
    law: GroupSpread
    means: FloatArray
    variances: FloatArray

    @property
    def name(self) -> str:
        """What a result lists it as."""
        return f"{self.group}:scale"
