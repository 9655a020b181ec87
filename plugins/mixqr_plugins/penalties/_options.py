"""The options that every built-in penalty has."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from mixqr import MixqrError
from mixqr.model import check_lam


@dataclass(frozen=True)
class PenaltyOptions:
    lam: float | str | Sequence[float] = "bic"
    standardize: bool = True
    exclude: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_lam(self.lam)
        if not isinstance(self.standardize, bool):
            raise MixqrError(f"standardize must be True or False, not {self.standardize!r}")
        names = [self.exclude] if isinstance(self.exclude, str) else self.exclude
        if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
            raise MixqrError(f"exclude must be a list of names, such as ['age'], not {self.exclude!r}")
        object.__setattr__(self, "exclude", tuple(names))


def check_range(name: str, value: object, lower: float, upper: float = float("inf")) -> None:
    if not isinstance(value, Real) or not lower < float(value) <= min(upper, 1e300):
        limit = "" if upper == float("inf") else f" and at most {upper:g}"
        raise MixqrError(f"{name} must be a number above {lower:g}{limit}, not {value!r}")
