"""Numbers written with as many digits as they deserve."""

import math
from collections.abc import Sequence


def places(estimate: float, se: float) -> int:
    """The decimals that give a standard error three digits, or an estimate without one four."""
    size = abs(estimate) if math.isfinite(estimate) else 0.0
    if math.isfinite(se) and se > 1e-7 * size and se > 0:
        return 2 - math.floor(math.log10(se))
    if size == 0:
        return 0
    return (6 if math.isfinite(se) else 3) - math.floor(math.log10(size))


def aligned(wanted: Sequence[int]) -> list[int]:
    """The same decimals for all rows whose needs are alike, so that their points line up."""
    usual = [number for number in wanted if -3 < number < 8]
    common = max((number for number in usual if number <= min(usual) + 3), default=0)
    return [max(number, common) if number in usual else number for number in wanted]


def written(value: float, decimals: int) -> str:
    """`value` to that many decimals, with an exponent where that would take many zeros."""
    if math.isnan(value):
        return ""
    if value == 0:
        return "0"
    if math.isfinite(value) and not -6 < decimals < 8:
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) + decimals, 1), 12)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def fixed(value: float, decimals: int) -> str:
    """Exactly that many decimals; after an exponent, for a value with more digits than a float knows."""
    return f"{value:z.{decimals}{'f' if abs(value) < 1e15 else 'e'}}"


def significant(value: float) -> str:
    """Four significant digits."""
    return written(value, places(value, math.nan))


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else written(value, 3)
