"""Linear dependence among the columns of a tall matrix, and coordinates in which there is none."""

import numpy as np

from mixqr.numerics._arrays import FloatArray

_BLOCK_ROWS, _BLOCK_COLUMNS = 4096, 128


def symmetric_product(X: FloatArray, R: FloatArray) -> FloatArray:
    """X'R where that is known to be symmetric, so that little more than half of it is computed."""
    product = np.empty((X.shape[1],) * 2)
    for first in range(0, len(product), _BLOCK_COLUMNS):
        some = slice(first, first + _BLOCK_COLUMNS)
        product[some, first:] = X[:, some].T @ R[:, first:]
        product[some.stop :, some] = product[some, some.stop :].T
    return product


def triangular_factor(X: FloatArray) -> FloatArray:
    """The square upper triangular R with R'R = X'X.

    Cholesky is ten times as fast as QR but squares the condition number, so it serves easy cases only.
    Raises FloatingPointError if X'X overflows.
    """
    with np.errstate(all="ignore"):
        gram = X.T @ X
    if not np.isfinite(gram).all():
        raise FloatingPointError("the columns' squares overflow")
    try:
        R: FloatArray = np.linalg.cholesky(gram).T.astype(float)
        if np.all(np.diag(R) ** 2 > 1e-7 * np.diag(gram)):
            return R
    except np.linalg.LinAlgError:
        pass
    R = np.zeros_like(gram)
    step = max(_BLOCK_ROWS, 4 * X.shape[1])
    for first in range(0, len(X), step):
        R = np.asarray(np.linalg.qr(np.vstack([R, X[first : first + step]]), mode="r"))
    return R * np.where(np.diag(R) < 0, -1.0, 1.0)[:, None]


def independent_columns(X: FloatArray) -> list[int]:
    """The columns that are not combinations of earlier ones.

    A column must keep 1e-7 of its length once the first (as a rule, the intercept) is taken out of it,
    so that a timestamp is not mistaken for a constant.
    """
    R = triangular_factor(X)
    least = np.maximum(1e-7 * np.linalg.norm(R[1:], axis=0), 1e-13 * np.linalg.norm(R, axis=0))
    # Up to the first dependent column, what is left of each is its entry on the diagonal.
    kept = list(range(first := int(np.append(np.diag(R) > least, False).argmin())))
    basis, R = np.zeros_like(R[first:, first:]), R[first:]
    for index in range(first, R.shape[1]):
        height = index - first + 1
        earlier, column = basis[:height, : len(kept) - first], R[:height, index]
        rest = column - earlier @ (earlier.T @ column)
        rest -= earlier @ (earlier.T @ rest)
        if (length := np.linalg.norm(rest)) > least[index]:
            basis[:height, len(kept) - first] = rest / length
            kept.append(index)
    return kept


def informative_columns(X: FloatArray) -> list[int]:
    """The columns that vary, and the first constant one that is not zero."""
    low, high = X.min(axis=0), X.max(axis=0)
    if (np.maximum(-low, high) > 1e150).any():
        raise FloatingPointError("the columns' squares overflow")
    varies = high - low > 1e-13 * np.abs(high)
    varies[np.flatnonzero(~varies & (high != 0))[:1]] = True
    return np.flatnonzero(varies).tolist()


def whitening(X: FloatArray) -> FloatArray:
    """The upper triangular A for which the columns of X A are orthogonal, with mean square 1."""
    return np.linalg.inv(triangular_factor(X)) * np.sqrt(len(X))
