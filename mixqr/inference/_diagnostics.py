"""How well chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).

Each function takes the draws of one quantity as (chains, draws).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import ndtri

from mixqr._wording import listing
from mixqr.errors import ConvergenceWarning
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray

_POOR = 1.05, 100  # an R-hat above, or an effective sample size below
_ROUGH = 1.01, 400
_FIRST_LAGS = 12  # summed directly; if the correlation outlasts them, all come from a Fourier transform


def diagnose(draws: Mapping[str, FloatArray]) -> pd.DataFrame:
    """`ess_bulk`, `ess_tail`, `r_hat` and the mean's `mcse` for each quantity; NaN for one that never moved."""
    size = _halves(next(iter(draws.values()))).size if draws else 0
    scores = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    rows = [_diagnose(values, scores) if np.ptp(values) > 0 else (np.nan,) * 4 for values in draws.values()]
    return pd.DataFrame(
        rows, pd.Index(list(draws), name="parameter"), ["ess_bulk", "ess_tail", "r_hat", "mcse"]
    )


def judge(diagnostics: pd.DataFrame) -> tuple[bool, list[Note]]:
    """Whether the chains can be trusted, and what to say of them. A quantity without diagnostics is stuck."""
    r_hat, ess = diagnostics["r_hat"], diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)
    for limits in (_POOR, _ROUGH):
        if not (failing := ~((r_hat <= limits[0]) & (ess >= limits[1]))).any():
            continue
        found = (
            f"{listing(diagnostics.index[failing])} (R-hat up to {r_hat.max():.3f}, "
            f"effective sample size down to {ess.min():,.0f})"
        )
        if limits is _ROUGH:
            return True, [Note(f"More draws would sharpen the intervals of {found}.")]
        text = f"The chains have not mixed for {found}, so do not rely on these numbers. Raise draws or thin."
        return False, [Note(text, ConvergenceWarning)]
    return True, []


def _diagnose(values: FloatArray, scores: FloatArray) -> tuple[float, float, float, float]:
    halves = _halves(values)
    ranked, folded = (_normal_scores(each, scores) for each in (halves, np.abs(halves - np.median(halves))))
    tail = min(
        _effective_size((halves <= limit).astype(float)) for limit in np.quantile(values, [0.05, 0.95])
    )
    mcse = values.std(ddof=1) / np.sqrt(_effective_size(halves / values.std()))
    return _effective_size(ranked), tail, float(np.fmax(_r_hat(ranked), _r_hat(folded))), float(mcse)


def _halves(values: FloatArray) -> FloatArray:
    half = values.shape[1] // 2
    return np.vstack([values[:, :half], values[:, -half:]])


def _normal_scores(values: FloatArray, scores: FloatArray) -> FloatArray:
    """`scores` has one entry for each whole or half rank; ties share their mean rank."""
    order = np.argsort(values, axis=None)
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(values.ravel()[order])) + 1, [values.size]])
    ranked = np.empty(values.size)
    ranked[order] = np.repeat(scores[bounds[:-1] + bounds[1:] - 1], np.diff(bounds))
    return ranked.reshape(values.shape)


def _r_hat(values: FloatArray) -> float:
    n = values.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(
            np.sqrt(values.mean(axis=1).var(ddof=1) / values.var(axis=1, ddof=1).mean() + (n - 1) / n)
        )


def _effective_size(values: FloatArray) -> float:
    """By Geyer's initial monotone sequence of the sums of two successive correlations."""
    if np.ptp(values) == 0:
        return float(values.size)
    n, means = values.shape[1], values.mean(axis=1, keepdims=True)
    centred, count = values - means, 2 * max((n - 1) // 2, 1)
    first = [
        np.einsum("cn,cn->", centred[:, lag:], centred[:, : n - lag])
        for lag in range(min(count, _FIRST_LAGS))
    ]
    within = first[0] / values.size

    def correlations(products: FloatArray) -> FloatArray:
        rho = 1 - (within * n / (n - 1) - products / values.size) / (within + means.var(ddof=1))
        return np.append(1, rho[1:]).reshape(-1, 2)

    pairs = correlations(np.array(first))
    if count > _FIRST_LAGS and pairs.sum(axis=1).min() > 0:
        spectrum = fft.rfft(centred, length := fft.next_fast_len(2 * n, real=True))
        pairs = correlations(fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), length)[:count])
    sums = pairs.sum(axis=1)
    last = np.argmax(np.append(sums[:-1] <= 0, True))
    tail = pairs[last, 0] if sums[last] >= 0 else max(pairs[last, 0], 0)
    time = 2 * np.minimum.accumulate(sums[:last]).sum() - 1 + tail
    return float(values.size / max(time, 1 / np.log10(values.size)))
