"""The response as numbers: measured, between bounds, of two levels as 0 and 1, or successes and failures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError
from mixqr.formula._bounds import build_bounds, check_bounds
from mixqr.formula._columns import as_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._parse import ParsedFormula
from mixqr.model._bounds import Bounds
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._response import level_names, level_values
from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._columns import independent_columns

_NO = ("no", "n", "false", "f", "0", "none", "absent", "negative", "failure")
_YES = ("yes", "y", "true", "1", "present", "positive", "success")


@dataclass(frozen=True, eq=False)
class CodedResponse:
    """`levels` are the labels of 0, 1 and so on. If it `is_proportion`, the weights were its trials, and are in `y`."""

    y: FloatArray
    bounds: Bounds | None = None
    levels: pd.Index | None = None
    notes: Sequence[Note] = ()
    is_proportion: bool = False


def build_response(
    parsed: ParsedFormula, evaluator: Evaluator, two_levels: bool, ordered: bool, trials: FloatArray | None
) -> CodedResponse:
    """`trials` are weights that are the numbers of trials, should the response be a proportion."""
    pooled = set(evaluator.pooled)
    if parsed.censoring is not None:
        bounds = build_bounds(parsed.censoring, evaluator)
        check_bounds(bounds, parsed.response.label)
        found = CodedResponse(bounds.stand_ins, bounds)
    elif trials is not None and (proportion := _proportion(parsed.response, evaluator, trials)):
        found = proportion
    elif ordered:
        y, levels, notes = ordered_response(parsed.response, evaluator)
        found = CodedResponse(y, levels=levels, notes=notes)
    elif two_levels:
        found = _two_levels(parsed.response, evaluator)
    else:
        found = CodedResponse(evaluator.numbers(parsed.response))
    evaluator.pooled = pooled  # prediction never computes the response
    return found


def _two_levels(response: Expression, evaluator: Evaluator) -> CodedResponse:
    """The later level counts as 1, unless mere sorting put a word for no there. Several columns stay as they are."""
    if evaluator.is_matrix(response):
        return CodedResponse(evaluator.numbers(response))
    values = evaluator.labels(response)
    if values.dtype.kind == "f":
        evaluator.numbers(response)  # refuses infinities
    factor = as_factor(values)
    levels = [f"{level:g}" if isinstance(level, float) else str(level) for level in factor.cat.categories]
    if len(levels) != 2:
        advice = ""
        if values.dtype.kind in "iuf":
            advice = "; for counts out of a total, write cbind(successes, failures)"
            advice += (
                ", or give proportions their numbers of trials as weights"
                if _are_shares(values.to_numpy())
                else ""
            )
        raise DataError(
            f"the response '{response.label}' must have two levels, and has {len(levels):,}: "
            f"{listing(levels, 5)}{advice if len(levels) > 2 else ''}"
        )
    first, second = (level.strip().casefold() for level in levels)
    is_reversed = (
        values.dtype.kind not in "biuf"
        and first in _YES
        and second in _NO
        and not evaluator.is_arranged(response)
    )
    y = np.asarray(factor.cat.codes == (one := int(not is_reversed)), float)
    text = f"In '{response.label}', '{levels[one]}' counts as 1 and '{levels[1 - one]}' as 0."
    notes = [] if levels == ["0", "1"] else [Note(text)]
    return CodedResponse(y, levels=factor.cat.categories[[1 - one, one]], notes=notes)


def rows_without_trials(response: Expression, evaluator: Evaluator) -> BoolArray:
    if not evaluator.is_matrix(response):
        return np.zeros(evaluator.size, bool)
    return np.asarray(~evaluator.numbers(response).any(axis=1))


def _proportion(response: Expression, evaluator: Evaluator, weights: FloatArray) -> CodedResponse | None:
    """Successes and failures, if the response is a proportion and the weights are its numbers of trials, as in R."""
    if evaluator.is_matrix(response) or (values := evaluator.labels(response)).dtype.kind != "f":
        return None
    if not _are_shares(shares := evaluator.numbers(response)):
        return None
    trials = np.rint(weights)
    successes = np.rint(shares * trials)
    decimals = next(
        (places for places in range(2, 6) if np.abs(shares.round(places) - shares).max() < 1e-9), 6
    )
    misses = np.abs(successes - shares * trials) / weights
    if (bad := (misses > 0.5001 * 10.0**-decimals) | (np.abs(trials - weights) > 1e-6 * weights)).any():
        if values.nunique() == 2:  # two levels that happen to be fractions
            return None
        raise DataError(
            f"the response '{response.label}' holds proportions, so the weights are their numbers of trials; but in "
            f"{count(int(bad.sum()), 'row')} they give no whole counts, as with {shares[bad][0]:g} of "
            f"{weights[bad][0]:g}. Write cbind(successes, failures)"
        )
    rounding = " Successes are rounded to whole numbers." if misses.max() > 1e-6 else ""
    text = f"'{response.label}' is taken as a proportion, and the weights as its numbers of trials.{rounding}"
    return CodedResponse(
        np.column_stack([successes, trials - successes]), notes=[Note(text)], is_proportion=True
    )


def _are_shares(values: FloatArray) -> bool:
    return bool(values.min() >= 0 and values.max() <= 1 and (values % 1).any())


def response_ends(response: Expression, evaluator: Evaluator) -> FloatArray | None:
    """The least and the greatest value of the one numeric column that the response transforms."""
    if response.column is not None or len(response.columns) != 1:
        return None
    values = evaluator.column(response.columns[0]).dropna()  # an interval's open ends
    return (
        np.array([values.min(), values.max()], float) if values.dtype.kind in "iuf" and len(values) else None
    )


_MOST_CATEGORIES = 30
_FAMILIAR_SCALES = [
    scale.split(",")
    for scale in (
        "no,perhaps,maybe,yes",
        "absent,none,minimal,slight,mild,moderate,marked,severe,very severe,extreme",
        "none,very low,low,medium,mid,middle,moderate,high,very high",
        "strongly disagree,disagree,somewhat disagree,neutral,somewhat agree,agree,strongly agree",
        "never,rarely,seldom,sometimes,often,usually,always",
        "very poor,poor,fair,good,very good,excellent",
        "0,i,ii,iii,iv,v,vi",
        ",".join("abcdefghijklmnopqrstuvwxyz"),
    )
]
_LEADING_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def ordered_response(response: Expression, evaluator: Evaluator) -> tuple[FloatArray, pd.Index, list[Note]]:
    """The response as numbers, its categories from the lowest up, and a note on an order that was inferred."""
    if evaluator.is_matrix(response):
        raise DataError(
            f"the response '{response.label}' has several columns, and ordered categories take one"
        )
    values = evaluator.labels(response)
    if values.dtype.kind == "f":
        evaluator.numbers(response)  # refuses infinities
    factor = as_factor(values).cat.remove_unused_categories()
    levels = factor.cat.categories
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        advice = f"; merge some, or for a score write rounded({response.label}) and leave family out"
        raise DataError(
            f"the response '{response.label}' must have from 2 to {_MOST_CATEGORIES} ordered categories, and has "
            f"{len(levels):,}{advice if len(levels) > 2 else ''}"
        )
    if levels.dtype.kind not in "biuf" and not evaluator.is_arranged(response):
        levels = levels[np.argsort(_ranks(level_names(levels), response.label))]
    y = level_values(levels)[factor.cat.reorder_categories(levels).cat.codes]
    if levels.dtype.kind in "iuf" and np.array_equal(level_values(levels), levels):
        return y, levels, []
    order = " < ".join(level_names(levels))
    text = f"The categories of '{response.label}' are {order}, with the scores 0 to {len(levels) - 1}."
    return y, levels, [Note(text)]


def _ranks(names: list[str], response: str) -> list[float]:
    """For labels that were given no order. That of the alphabet would put "high" below "low"."""
    words = [re.sub(r"[\s_.-]+", " ", name.strip().casefold()) for name in names]
    numbers = [_LEADING_NUMBER.match(name.strip()) for name in names]
    readings = [
        [float(scale.index(word)) for word in words] for scale in _FAMILIAR_SCALES if set(words) <= set(scale)
    ]
    if all(numbers):
        readings.append([float(number[0]) for number in numbers if number])
    if readings and len(set(readings[0])) == len(names):
        return readings[0]
    raise DataError(
        f"the labels of the response '{response}' have no order: {listing(names, 5)}. Give them one from the "
        f"lowest up, as in ordered({response}, levels=c('{names[0]}', '{names[1]}', ...)), or make the column an "
        "ordered categorical"
    )


def without_intercept(design: Design) -> Design:
    """The design for a family whose thresholds take the intercept's place."""
    if "Intercept" in design.columns:
        return design.with_columns(np.flatnonzero(np.array(design.columns) != "Intercept"))
    X = design.without_bends().X
    if len(independent_columns(np.column_stack([X, np.ones(len(X))]))) == len(independent_columns(X)):
        raise DataError(
            "the thresholds take the place of an intercept, which the fixed terms also span; "
            "remove the formula's `0 +` or `- 1`"
        )
    return design
