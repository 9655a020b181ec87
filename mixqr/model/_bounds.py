"""A response that is known only to lie between bounds."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray

ROW_KINDS = ("exact", "left-censored", "right-censored", "interval-censored")


@dataclass(frozen=True, eq=False)
class Bounds:
    """Row j's value lies from `lower[j]` to `upper[j]`. They are equal in an exact row, and an open end is infinite.

    `form` is the formula's word for the response, such as "Surv". For "counts" the bounds are `log(y)` and
    `log(y + 1)`. For "censored", `limits` (rows, 2) has each row's floor and ceiling, whether or not it reached them.
    """

    lower: FloatArray
    upper: FloatArray
    form: str
    limits: FloatArray | None = None

    @property
    def is_exact(self) -> BoolArray:
        return self.lower == self.upper

    @property
    def kinds(self) -> IntArray:
        """Each row's place in `ROW_KINDS`."""
        return np.select([self.is_exact, np.isinf(self.lower), np.isinf(self.upper)], [0, 1, 2], 3)

    @property
    def row_counts(self) -> dict[str, int]:
        return dict(zip(ROW_KINDS, np.bincount(self.kinds, minlength=len(ROW_KINDS)).tolist(), strict=True))

    @property
    def stand_ins(self) -> FloatArray:
        """A finite number for each row, to start from and to plot: the middle of its bounds, or the only one."""
        if self.form == "counts":
            return np.logaddexp(self.lower, self.upper) - np.log(2)
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        return lower + (np.where(np.isinf(self.upper), lower, self.upper) - lower) / 2

    def with_rows(self, rows: IntArray | slice) -> "Bounds":
        limits = None if self.limits is None else self.limits[rows]
        return replace(self, lower=self.lower[rows], upper=self.upper[rows], limits=limits)

    def moved(self, shift: FloatArray | float, size: float) -> "Bounds":
        """The bounds less `shift`, over `size`."""
        return Bounds((self.lower - shift) / size, (self.upper - shift) / size, "interval")

    @property
    def can_record(self) -> bool:
        """Whether it is known how another value would have been recorded. An exact time hides its censoring time."""
        return self.form in ("censored", "rounded", "counts")

    def recording(self, values: FloatArray) -> "Bounds":
        """The bounds that these rows would have had with other true values."""
        if self.limits is not None:
            return censored_at(values, self.limits)
        if self.form == "counts":
            return of_counts(whole_counts(np.minimum(values, 30)))
        step = self.upper - self.lower
        lower = self.lower + step * np.floor((values - self.lower) / step)
        return replace(self, lower=lower, upper=lower + step)


def censored_at(values: FloatArray, limits: FloatArray) -> Bounds:
    floor, ceiling = limits.T
    kept = np.clip(values, floor, ceiling)
    lower, upper = np.where(values <= floor, -np.inf, kept), np.where(values >= ceiling, np.inf, kept)
    return Bounds(lower, upper, "censored", limits)


def of_counts(counts: FloatArray) -> Bounds:
    with np.errstate(divide="ignore"):
        return Bounds(np.log(counts), np.log1p(counts), "counts")


def whole_counts(latent: FloatArray) -> FloatArray:
    """The counts that values on the log scale stand for."""
    with np.errstate(over="ignore"):
        return np.floor(np.exp(latent) * (1 + 1e-14))  # exp(log(5)) falls just short of 5


def grid_step(values: FloatArray) -> float | None:
    """The step of the coarsest even grid that the values lie on, if there is one.

    The rarest values, up to a fiftieth of the rows, may lie off it, as imputed ones do. Thirds may be typed as 0.33.
    """
    distinct, counts = np.unique(values, return_counts=True)
    rarest = np.argsort(counts, kind="stable")
    is_rare = (np.cumsum(counts[rarest]) <= values.size / 50) & (counts[rarest] < counts.max() / 4)
    usual = np.delete(distinct, rarest[is_rare]) if np.count_nonzero(~is_rare) > 1 else distinct
    gaps = np.diff(usual)
    if not (gaps := gaps[gaps > 1e-9 * np.ptp(usual)]).size:
        return None
    for rough in gaps.min() / np.arange(1, 13):
        fraction = float(Fraction(rough).limit_denominator(12))
        mean = float(f"{gaps.sum() / np.rint(gaps / rough).sum():.10g}")
        for step in (mean, fraction) if _misfit(gaps, mean) < 1e-6 else (fraction, mean):
            if abs(step - rough) < 0.025 * step and _misfit(gaps, step) < 0.025:
                return step
    for decimals in range(7):  # sparse values, whose smallest gap is many steps
        scaled = gaps * 10**decimals
        if scaled.max() < 1e12 and np.abs(scaled - np.rint(scaled)).max() < 1e-4:
            return float(np.gcd.reduce(np.rint(scaled).astype(np.int64)) / 10**decimals) or None
    return None


def _misfit(gaps: FloatArray, step: float) -> float:
    """The furthest that a gap lies from a whole number of steps, in steps."""
    return float(np.abs(gaps / step - np.rint(gaps / step)).max())
