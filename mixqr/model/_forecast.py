"""What a record holds for ranges and centiles, beyond its estimate."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Links:
    """What ties the effects of several random-effects terms together, given the data.

    The rows added `Z' Z` to the effects' precision. Here they are boiled down to a few for each combination of
    groups. Both tuples follow the random-effects terms, and every group has a row.
    """

    Z: tuple[FloatArray, ...]
    codes: tuple[IntArray, ...]

    def joined(self, other: "Links") -> "Links":
        return Links(
            tuple(map(np.concatenate, zip(self.Z, other.Z, strict=True))),
            tuple(map(np.concatenate, zip(self.codes, other.codes, strict=True))),
        )


TILTED = np.array([-1.9, -1.1, 0.0, 1.1, 1.9])
TREND_SIZES = (2, 3, 3 + TILTED.size)


def trend_features(
    X: FloatArray | None, fixed: FloatArray, random: FloatArray, knots: FloatArray
) -> FloatArray:
    """X; smooth ramps in the fixed part of eta, as many as the knots; and what known groups add to eta."""
    from scipy.interpolate import BSpline

    ramps = np.zeros((fixed.size, 1))
    if knots.size > 1:
        rising = np.tri(knots.size + 1, knots.size, -1)
        ramps = BSpline(np.pad(knots, 2, "edge"), rising, 2)(np.clip(fixed, knots[0], knots[-1]))
    return np.column_stack([ramps, random] if X is None else [X, ramps, random])


@dataclass(frozen=True, eq=False)
class Trend:
    """How z-scores follow the rows, as `table @ [1, features]`: their centre and log width; then any skew; and then
    any tilts, by which their quantiles at the `TILTED` levels are off.

    The features stay within their `ends` and the values within their `limits`, so nothing is extrapolated.
    """

    has_columns: bool
    knots: FloatArray
    ends: FloatArray
    table: FloatArray
    limits: FloatArray

    def at(self, X: FloatArray, fixed: FloatArray, random: FloatArray) -> FloatArray:
        """(values, rows)."""
        features = np.clip(
            trend_features(X if self.has_columns else None, fixed, random, self.knots), *self.ends
        )
        return np.clip(self.table[:, 0] + features @ self.table[:, 1:].T, *self.limits).T


def unskewed(errors: FloatArray, skew: FloatArray) -> FloatArray:
    """Jones and Pewsey's sinh-arcsinh map, moved so that it keeps zero."""
    return np.sinh(np.arcsinh(errors) + skew) - np.sinh(skew)


@dataclass(frozen=True, eq=False)
class Correction:
    """A rising map from the `model`'s z-scores to the `actual` ones: straight between knots, and a shift beyond.

    With a `trend`, a score first loses its row's `centre` and is divided by its `width`; then it loses any `skew`.
    After the map, any `knots` (levels, rows) are taken to the `TILTED` levels.

    The parameters' error has two parts. The coefficients' adds `x' cov x` to the variance of eta, for the estimable
    columns; and the variances' gives the mapped scores a t distribution on `df` degrees of freedom.
    """

    model: FloatArray
    actual: FloatArray
    trend: Trend | None = None
    centre: FloatArray | float = 0.0
    width: FloatArray | float = 1.0
    skew: FloatArray | None = None
    knots: FloatArray | None = None
    cov: FloatArray | None = None
    df: float = np.inf

    def at(self, X: FloatArray, fixed: FloatArray, random: FloatArray) -> "Correction":
        """The map for some rows."""
        if self.trend is None:
            return self
        centre, log_width, *others = self.trend.at(X, fixed, random)
        skew, knots = others[0] if others and others[0].any() else None, None
        if len(others) > 1:  # the gaps keep at least a quarter of their size
            least = TILTED[:, None] / 4
            free = TILTED[:, None] - least + others[1:]
            knots = least + (free if np.all(free[1:] >= free[:-1]) else np.sort(free, axis=0))
        return replace(self, trend=None, centre=centre, width=np.exp(log_width), skew=skew, knots=knots)

    def corrected(self, z: FloatArray) -> FloatArray:
        z = (z - self.centre) / self.width
        z = z if self.skew is None else unskewed(z, self.skew)
        z = z + np.interp(z, self.model, self.actual - self.model)
        z = z if self.knots is None else _through(z, self.knots, TILTED[:, None])
        if np.isinf(self.df):
            return z
        return np.copysign(np.minimum(np.abs(ndtri(stdtr(self.df, -np.abs(z)))), np.abs(z)), z)

    def undone(self, z: FloatArray | float) -> FloatArray:
        """The model's score at which a corrected one is z."""
        if np.isfinite(self.df):
            z = np.copysign(stdtrit(self.df, ndtr(-np.abs(z))), z)
        z = z if self.knots is None else _through(z, TILTED[:, None], self.knots)
        found = np.asarray(z + np.interp(z, self.actual, self.model - self.actual))
        if self.skew is not None:
            found = np.sinh(np.arcsinh(found + np.sinh(self.skew)) - self.skew)
        return np.asarray(self.centre + self.width * found)


def _through(z: FloatArray | float, before: FloatArray, after: FloatArray) -> FloatArray:
    """Each row's own rising map between some knots, and a shift beyond them."""
    shares = np.clip((z - before[:-1]) / np.diff(before, axis=0), 0, 1)
    moves = after - before
    return z + moves[0] + np.sum(shares * np.diff(moves, axis=0), axis=0)


AS_IT_IS = Correction(np.zeros(1), np.zeros(1))


@dataclass(frozen=True, eq=False)
class Calibration:
    """The corrections for a row whose groups are all `known`, and for any other."""

    known: Correction
    new: Correction
    folds: int


@dataclass(frozen=True, eq=False)
class Shift:
    """What the data add to the model's marginal quantile: `x' coef`, for the estimable columns.

    The corrected quantile errs by `influence x`, whose rows are independent units with the products `cov`; and by as
    much of the model's slopes in beta and in the variance components as `x' absorbed`, (p, p + components), leaves.
    """

    coef: FloatArray
    influence: FloatArray
    cov: FloatArray
    absorbed: FloatArray
    df: float


@dataclass(eq=False)
class Corrections:
    """What the fitted rows say of a fit's predictions. Each part is found when it is first needed, and is then saved.

    `maps` correct the z-scores of rows of "known" groups and of "new" ones. `shifts` correct the marginal
    quantiles. What is `kept` only spares computing it again.
    """

    maps: dict[str, Correction] = field(default_factory=dict)
    shifts: dict[float, Shift] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)

    def as_plain(self) -> dict[str, Any]:
        """As dicts of arrays. The influences are turned so that they keep their products and lose their units."""
        shifts = dict(self.shifts)
        if shifts:
            turned = np.linalg.qr(np.hstack([each.influence for each in shifts.values()]), mode="r")
            for tau, influence in zip(self.shifts, np.hsplit(turned, len(shifts)), strict=True):
                shifts[tau] = replace(shifts[tau], influence=influence)
        return asdict(replace(self, shifts=shifts, kept={}))

    @classmethod
    def from_plain(cls, plain: dict[str, Any], beta: FloatArray) -> "Corrections":
        """Raises ValueError or TypeError for parts that do not suit a fit with these coefficients."""
        p = int(np.sum(~np.isnan(beta)))

        def trend(parts: dict[str, Any]) -> Trend:
            knots = _shaped(parts["knots"], -1)
            size = parts["has_columns"] * beta.size + knots.size + 1
            values = TREND_SIZES[TREND_SIZES.index(len(parts["table"]))]
            shapes = {"ends": (2, size), "table": (values, 1 + size), "limits": (2, values)}
            arrays = (_shaped(parts[name], *shape) for name, shape in shapes.items())
            return Trend(bool(parts["has_columns"]), knots, *arrays)

        def correction(parts: dict[str, Any]) -> Correction:
            model, actual = _shaped([parts["model"], parts["actual"]], 2, -1)
            cov, df = _shaped(parts["cov"], p, p), float(parts["df"])
            return Correction(model, actual, parts["trend"] and trend(parts["trend"]), cov=cov, df=df)

        def shift(parts: dict[str, Any]) -> Shift:
            arrays = (
                _shaped(parts["coef"], p),
                _shaped(parts["influence"], -1, p),
                _shaped(parts["cov"], p, p),
                _shaped(parts["absorbed"], p, -1),
            )
            return Shift(*arrays, float(parts["df"]))

        return cls(
            {kind: correction(parts) for kind, parts in plain["maps"].items()},
            {tau: shift(parts) for tau, parts in plain["shifts"].items()},
        )


def _shaped(values: Any, *shape: int) -> FloatArray:
    """The finite array, if it has this shape, in which -1 is any length."""
    found = np.asarray(values, float)
    is_shaped = all(wanted in (-1, size) for wanted, size in zip(shape, found.shape, strict=True))
    if not is_shaped or not np.isfinite(found).all():
        raise ValueError("a correction of the predictions does not agree with the rest")
    return found
