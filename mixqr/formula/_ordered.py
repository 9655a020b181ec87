"""A response of ordered categories."""

import re

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError
from mixqr.formula._columns import as_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._response import level_names, level_values
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import independent_columns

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
