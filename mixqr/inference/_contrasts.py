"""Contrasts and joint Wald tests, within one fit or across quantiles."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import fdtrc

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.inference._hypotheses import Reader
from mixqr.inference._pooling import between_cov, imputations, pooled_f, rubins_rules
from mixqr.inference._smooths import smooth_estimate, tested_rank
from mixqr.inference._wald import NORMAL_DF, require_uncertainty, wald_table
from mixqr.model._contributions import two_way
from mixqr.model._record import Record, Uncertainty
from mixqr.model._traits import has_two_levels
from mixqr.numerics._arrays import FloatArray, IntArray


def joint_cov(records: Sequence[Record]) -> FloatArray:
    """The covariance of the coefficients of all the fits, one fit after another."""
    known = [require_uncertainty(record, "a joint covariance or a test") for record in records]
    if len(known) == 1:
        return known[0].cov
    if imputed := imputations(records):
        return np.mean(list(map(joint_cov, imputed)), axis=0) + between_cov(_betas(imputed))
    influences = [each.influence for each in known if each.influence is not None]
    if len(influences) < len(known) or len({each.shape for each in influences}) > 1:
        method = next((each for each in known if each.influence is None), known[0]).method
        raise MixqrError(
            f"these standard errors ({method}) say nothing of how fits at different tau vary together; "
            "use se='bootstrap', or for crossed groups se=\"bootstrap(kind='residual')\""
        )
    cov = (stacked := np.hstack(influences)).T @ stacked
    if overlaps := [each.overlap for each in known if each.overlap is not None]:
        cov = two_way(np.nan_to_num(stacked), np.nan_to_num(np.hstack(overlaps)))[0]
    if known[0].bridged:
        taus = np.repeat([record.tau or 0.5 for record in records], records[0].beta.size)
        sd = np.sqrt(taus * (1 - taus))
        cov *= (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(sd, sd)
    return _with_own_blocks(cov, [each.cov for each in known])


def _with_own_blocks(cov: FloatArray, blocks: Sequence[FloatArray]) -> FloatArray:
    """The products of influences, transformed fit by fit so that each has its own covariance on the diagonal.

    A fit's own may have been raised above those products. Every contrast within a fit then has one variance,
    whether or not other fits stand beside it.
    """
    p, cov = len(blocks[0]), np.nan_to_num(cov)
    maps, unseen = [], []
    for at, own in enumerate(np.nan_to_num(blocks)):
        sd = np.sqrt(np.where(np.diag(own) > 0, np.diag(own), 1))
        sizes, products = np.outer(sd, sd), cov[at * p : (at + 1) * p, at * p : (at + 1) * p]
        move = _power(own / sizes, 0.5) @ _power(products / sizes, -0.5) * np.outer(sd, 1 / sd)
        maps.append(move)
        unseen.append(own - move @ products @ move.T)
    whole = block_diag(*maps)
    is_lost = np.isnan(np.concatenate([np.diag(own) for own in blocks]))
    return np.where(is_lost | is_lost[:, None], np.nan, whole @ cov @ whole.T + block_diag(*unseen))


def _power(matrix: FloatArray, exponent: float) -> FloatArray:
    """Of a correlation matrix, on the directions in which it varies."""
    values, vectors = np.linalg.eigh(matrix)
    varies = values > 1e-12
    return vectors[:, varies] * values[varies] ** exponent @ vectors[:, varies].T


def _betas(imputed: Sequence[Sequence[Record]]) -> FloatArray:
    return np.array([np.concatenate([record.beta for record in records]) for records in imputed])


def _blocks(records: Sequence[Record], weights: FloatArray) -> list[tuple[Uncertainty, FloatArray]]:
    """Each fit's uncertainty, with the weights of its own coefficients."""
    known = [require_uncertainty(record, "a test") for record in records]
    return list(zip(known, np.hsplit(weights, len(records)), strict=True))


def _contrast_df(records: Sequence[Record], weights: FloatArray) -> FloatArray:
    """A row that spans several fits has the least of their degrees of freedom."""
    if imputed := imputations(records):
        return rubins_rules(
            np.nan_to_num(_betas(imputed)) @ weights.T,
            np.array([_variances(each, weights) for each in imputed]),
            np.array([_contrast_df(each, weights) for each in imputed]),
        ).df
    each = [np.where(own.any(axis=1), known.df_of(own), np.inf) for known, own in _blocks(records, weights)]
    return np.min(each, axis=0)


def _variances(records: Sequence[Record], weights: FloatArray) -> FloatArray:
    return np.einsum("ip,ip->i", weights @ np.nan_to_num(joint_cov(records)), weights)


def names_tau(hypotheses: Sequence[object]) -> bool:
    return any(
        names_tau(text) if isinstance(text, list | tuple) else re.search(r"@\s*0?\.\d", str(text))
        for text in hypotheses
    )


def contrast(
    records: Sequence[Record], hypotheses: Sequence[object], level: float, by_tau: bool = False
) -> pd.DataFrame:
    """A row for each statement, which estimates its left side minus its right."""
    names, rows = _read(records, hypotheses, by_tau)
    _check_one_scale(records, rows)
    beta, weights = _beta(records, rows), rows[:, :-1]
    estimates, known = weights @ beta + rows[:, -1], records[0].uncertainty
    variances, samples, df = np.full(len(rows), np.nan), None, None
    if known is not None:
        variances, df = _variances(records, weights), _contrast_df(records, weights)
        if len(records) == 1 and known.samples is not None:
            samples = np.nan_to_num(known.samples) @ weights.T + rows[:, -1]
    return wald_table(names, estimates, variances, samples, known, level, df).rename_axis("contrast")


def contrast_cov(records: Sequence[Record], hypotheses: Sequence[object], by_tau: bool) -> FloatArray:
    """The joint covariance of the statements: as they name their tau, or else in each fit in turn."""
    weights = _read(records, hypotheses, by_tau)[1][:, :-1]
    return gradient_cov(records, weights if by_tau else block_diag(*[weights] * len(records)))


def gradient_cov(records: Sequence[Record], gradients: FloatArray) -> FloatArray:
    """The delta method's covariance. A row of `gradients` runs over the coefficients of one fit after another."""
    return gradients @ np.nan_to_num(joint_cov(records)) @ gradients.T


def wald(
    records: Sequence[Record], hypotheses: Sequence[object], by_tau: bool = False, equal: bool = False
) -> pd.Series:
    """The F test that all the statements hold: at every tau, or if `equal`, that their values are the same at all."""
    first = records[0]
    if equal and (by_tau or len(records) < 2):
        raise MixqrError(
            "equal=True compares all the quantiles, so it needs two or more, and no '@' in the text"
        )
    if len(hypotheses) == 1 and isinstance(name := hypotheses[0], str) and name in first.scale_smooths:
        if equal or (len(records) > 1 and first.model.working is None):
            raise MixqrError(
                f"'{name}' is tested in one fit at a time; choose it, as in results[0.5].wald(...)"
            )
        return _of_scale_smooth(first, name)
    if not hypotheses:
        idle = _idle_columns(records)
        if not (hypotheses := [name for name in first.labels.columns if name not in {"Intercept", *idle}]):
            raise MixqrError("the model has no coefficient but the intercept; say what to test")
    rows = _read(records, hypotheses, by_tau, whole_terms=True)[1]
    if not by_tau:
        across = np.diff(np.eye(len(records)), axis=0) if equal else np.eye(len(records))
        rows = np.column_stack([np.kron(across, rows[:, :-1]), np.kron(across.sum(axis=1), rows[:, -1])])
    return _f_test(records, rows)


def wald_of_columns(records: Sequence[Record], columns: IntArray) -> pd.Series:
    """The F test that these coefficients are zero in all the fits."""
    rows = np.kron(np.eye(len(records)), np.eye(records[0].beta.size)[columns])
    return _f_test(records, np.column_stack([rows, np.zeros(len(rows))]))


def _f_test(records: Sequence[Record], rows: FloatArray) -> pd.Series:
    """Each row holds the weights of all the fits' coefficients, and then a constant."""
    _check_one_scale(records, rows)
    known = require_uncertainty(records[0], "a test")
    if not known.testable:
        raise MixqrError("a penalised fit has no tests, since they would ignore the selection; see refit()")
    beta, rows = _beta(records, rows), _independent(rows)
    weights, imputed = rows[:, :-1], imputations(records)
    complete = imputed or [records]
    cov = np.mean([gradient_cov(each, weights) for each in complete], axis=0)
    factor, df = np.mean([_reference(each, weights) for each in complete], axis=0)
    statistic = factor * _mean_square(weights @ beta + rows[:, -1], cov, df)
    if imputed:
        increase, df = pooled_f(np.nan_to_num(_betas(imputed)) @ weights.T, cov, df)
        statistic /= increase
    return _f_result(statistic, len(rows), df)


def _of_scale_smooth(record: Record, name: str) -> pd.Series:
    known = require_uncertainty(record, "a test")
    found = smooth_estimate(record, record.scale_smooths[name][: tested_rank(record.edf[name])])
    if found.cov is None or not known.testable:
        raise MixqrError(f"these standard errors ({known.method}) give no test of '{name}'")
    factor, df = _hotelling(known, known.df, found.coef.size)
    return _f_result(factor * _mean_square(found.coef, found.cov, df), found.coef.size, df)


def _reference(records: Sequence[Record], weights: FloatArray) -> tuple[float, float]:
    """`_hotelling` for these restrictions, with the least degrees of freedom of the fits that they involve."""
    blocks = [(known, own[own.any(axis=1)]) for known, own in _blocks(records, weights) if own.any()]
    least = min(known.joint_df(own[_first_independent(own)]) for known, own in blocks)
    known, q = blocks[0][0], len(weights)
    return _hotelling(known, max(least, min(q, known.df)) if known.is_empirical else least, q)


def _hotelling(known: Uncertainty, df: float, q: int) -> tuple[float, float]:
    """The factor that makes an F statistic of the mean square of q restrictions, and its denominator's df.

    A covariance that is itself a sum over groups or replicates calls for Hotelling's distribution.
    """
    return (1 - (q - 1) / df, df - q + 1) if known.is_empirical else (1.0, df)


def _mean_square(gaps: FloatArray, cov: FloatArray, df: float) -> float:
    q, sd = len(gaps), np.sqrt(np.maximum(np.diag(cov), 0))
    if df < 1 or not sd.all() or np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] < 1e-13:
        raise MixqrError(
            f"the covariance of these {q} restrictions is singular, as with too few groups or replicates; test fewer"
        )
    return float((gaps / sd) @ np.linalg.solve(cov / np.outer(sd, sd), gaps / sd) / q)


def _f_result(statistic: float, q: int, df: float) -> pd.Series:
    p_value = fdtrc(q, min(df, NORMAL_DF), statistic)
    return pd.Series({"statistic": statistic, "df": q, "df_denominator": df, "p_value": p_value}, name="wald")


def _read(
    records: Sequence[Record], hypotheses: Sequence[object], by_tau: bool, whole_terms: bool = False
) -> tuple[list[str], FloatArray]:
    """With `whole_terms`, a term stands for those of its columns that are not idle."""
    labels, taus = records[0].labels, [record.tau or 0.5 for record in records] if by_tau else []
    terms = dict(labels.coding.terms)
    if whole_terms:
        idle, smooths = _idle_columns(records), records[0].smooths
        terms |= {name: name for name in idle}
        hypotheses = [  # the curve of one level is no term of the formula
            [name for name in smooths[text] if name not in idle]
            if isinstance(text, str) and text in smooths
            else text
            for text in hypotheses
        ]
    if not (found := Reader(labels.columns, terms, taus).read(hypotheses)):
        raise MixqrError("give at least one hypothesis, such as 'a + 2*b = 0' or the name of a term")
    return [name for name, _ in found], np.array([row for _, row in found])


def _idle_columns(records: Sequence[Record]) -> set[str]:
    """Those that are not estimable, and a smooth's beyond its degrees of freedom."""
    first = records[0]
    idle = {name for name, value in zip(first.labels.columns, first.beta, strict=True) if np.isnan(value)}
    for name, columns in first.smooths.items():
        rank = tested_rank(max(record.edf[name] for record in records))
        idle.update([each for each in columns if each not in idle][rank:])
    return idle


def _check_one_scale(records: Sequence[Record], rows: FloatArray) -> None:
    """A yes or a no does not tell the scale of its latent response, so each tau has a unit of its own."""
    taus_involved = rows[:, :-1].reshape(len(rows), len(records), -1).any(axis=2).sum(axis=1)
    if has_two_levels(records[0].model.family) and taus_involved.max() > 1:
        raise MixqrError(
            "the latent scale of a response with two levels changes with tau, so coefficients at different tau "
            "differ even where the effects are equal, and cannot be compared; test at each tau, or compare "
            "probabilities with average_effects()"
        )


def _beta(records: Sequence[Record], rows: FloatArray) -> FloatArray:
    beta = np.concatenate([record.beta for record in records])
    if (lost := np.isnan(beta) & rows[:, :-1].any(axis=0)).any():
        names = np.tile(records[0].labels.columns, len(records))[lost]
        raise MixqrError(f"{listing(dict.fromkeys(names))} is not estimable, so nothing can be said of it")
    return np.nan_to_num(beta)


def _independent(rows: FloatArray) -> FloatArray:
    """The restrictions without those that earlier ones imply."""
    kept = _first_independent(rows[:, :-1])
    if len(_first_independent(rows)) > len(kept):
        raise MixqrError("these hypotheses contradict each other")
    return rows[kept]


def _first_independent(rows: FloatArray) -> list[int]:
    """The places of the rows that are not combinations of earlier ones."""
    sizes = np.abs(rows).max(axis=0)
    scaled = rows / np.where(sizes > 0, sizes, 1)
    if np.linalg.matrix_rank(scaled) == len(rows):
        return list(range(len(rows)))
    kept: list[int] = []
    for at in range(len(rows)):
        if np.linalg.matrix_rank(scaled[[*kept, at]]) > len(kept):
            kept.append(at)
    return kept
