"""A plane and a unit for the response that a few outliers cannot move. A row counts as often as its weight."""

import numpy as np

from mixqr.model._design import Design
from mixqr.numerics._arrays import FloatArray

_FAR = 4.0  # typical residuals, beyond which a row loses weight


def resistant_units(design: Design, X: FloatArray, y: FloatArray) -> tuple[FloatArray, float]:
    """Huber's coefficients for the columns X, and the size of a typical error within groups; zero if there is none."""
    weights = design.total_weights
    beta, residuals = np.zeros(X.shape[1]), y - upper_quantiles(y, weights, 0.5)[0]
    size = typical_size(residuals, weights)
    # What whitening left short of orthonormal is the smooths' faint penalty.
    faint = (
        weights.mean() * (len(X) * np.eye(beta.size) - X.T @ X)
        if design.smooths
        else np.zeros((beta.size,) * 2)
    )
    for _ in range(30):
        trust = weights / np.maximum(np.abs(residuals) / (_FAR * size + 1e-300), 1)
        weighted = X.T * trust
        beta += np.linalg.lstsq(weighted @ X + faint, weighted @ (y - X @ beta) - faint @ beta, rcond=1e-13)[
            0
        ]
        before, residuals = residuals, y - X @ beta
        size = typical_size(residuals, weights)
        if np.average((residuals - before) ** 2, weights=trust) <= (0.1 * size) ** 2:
            break
    inner, rows = within_groups(design, np.clip(residuals, -100 * size, 100 * size))
    blur = 0.0
    if (
        design.bounds is not None
    ):  # rows at a limit would pass for errors of zero, and so would those in one interval
        widths = design.bounds.upper - design.bounds.lower
        if (is_closed := np.isfinite(widths)).any():
            rows, blur = rows & is_closed, upper_quantiles(widths[is_closed], weights[is_closed], 0.5)[0] / 4
    within = max(typical_size(inner[rows], weights[rows]) if rows.any() else 0.0, blur)
    return beta, within if within > 1e-9 * size else size


def typical_size(residuals: FloatArray, weights: FloatArray) -> float:
    """1.48 times the median size, which is a normal law's sd; or more, if most residuals are tied at zero."""
    sizes = np.abs(residuals)
    median, high = upper_quantiles(sizes, weights, 0.5, 0.9)
    return float(
        max(1.4826 * median, high / 4) if high > 1e-9 * sizes.max() else np.average(sizes, weights=weights)
    )


def grain(y: FloatArray, weights: FloatArray) -> float:
    """The step to which y seems rounded: the least gap between the values that make up its middle 90 %."""
    low, high = upper_quantiles(y, weights, 0.05, 0.95)
    values = np.unique(y[(low <= y) & (y <= high)])
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * (high - low)]
    return float(gaps.min()) if gaps.size else 0.0


def upper_quantiles(values: FloatArray, weights: FloatArray, *shares: float) -> FloatArray:
    """For each share, the least value that has more than that share of the weight at or below it."""
    wanted = np.array(shares) + 1e-12
    if weights.min() == weights.max():
        ranks = (wanted * values.size).astype(int)
        return np.partition(values, ranks)[ranks]
    return np.quantile(values, wanted, weights=weights, method="inverted_cdf")


def within_groups(design: Design, residuals: FloatArray) -> tuple[FloatArray, np.ndarray]:
    """What each group's own least-squares fit leaves, scaled up for its leverage; and the rows that keep any."""
    weights, most = design.weights, np.zeros(residuals.size)
    for terms in design.factors:
        codes, basis, leverages = terms[0].codes, list[FloatArray](), np.zeros(residuals.size)
        for z in (z for term in terms for z in term.Z.T):
            whole = np.bincount(codes, weights * z * z)
            for earlier in basis:
                z = z - earlier * np.bincount(codes, weights * earlier * z)[codes]
            left = np.bincount(codes, weights * z * z) if basis else whole
            basis.append(z := z / np.sqrt(np.where(left > 1e-10 * whole, left, np.inf))[codes])
            residuals, leverages = (
                residuals - z * np.bincount(codes, weights * z * residuals)[codes],
                leverages + z * z,
            )
        most = np.maximum(most, leverages * np.minimum(weights, 1))
    return residuals / np.sqrt(np.maximum(1 - most, 0.01)), most < 0.99
