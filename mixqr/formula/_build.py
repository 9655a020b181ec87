"""The formula stage, from end to end."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._absorbed import informative_rows, with_flat_law
from mixqr.formula._bounds import build_bounds, check_bounds
from mixqr.formula._censoring import Censoring
from mixqr.formula._clusters import build_clusterings, cluster_columns
from mixqr.formula._columns import check_lookalikes, is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Vocabulary
from mixqr.formula._functions import with_functions
from mixqr.formula._grouping import Grouping, build_groupings, build_terms
from mixqr.formula._matrices import build_matrix, build_offset, build_scale
from mixqr.formula._parse import ParsedFormula, parse_formula, term_name
from mixqr.formula._response import response_ends, rows_without_trials, trials_response, two_level_response
from mixqr.formula._sampling import SAMPLED, WEIGHT_TYPES, are_sampled, as_sampled, doubts_on_counts
from mixqr.formula._smooths import curves_of, prepare_smooths, smooth_notes
from mixqr.formula._table import Rows, Table
from mixqr.formula._weights import (
    by_factor,
    gather_group_weights,
    is_by_row,
    row_weights,
    spread_group_weights,
    weight_columns,
)
from mixqr.model._bounds import ROW_KINDS
from mixqr.model._coding import Coding
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Labels
from mixqr.model._within import absorbed_columns
from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._columns import independent_columns, informative_columns


def build_design(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    weights: Any = None,
    group_weights: Any = None,
    weight_type: str = "auto",
    cluster: object = None,
    missing: str = "drop",
    functions: Any = None,
    two_levels: bool = False,
    takes_trials: bool = False,
    penalized: bool = False,
    free_correlations: bool = True,
    is_flat: bool = False,
    has_counts: bool = False,
) -> tuple[Design, Labels]:
    """The model's arrays, and the names that lead from them back to the caller's table.

    With `two_levels`, the response may be any two labels; if the family also `takes_trials`, it may be a proportion
    with its trials as weights. A `penalized` design may have dependent columns. With `free_correlations`, each
    pair of a bar term's effects has a parameter, so that fewer effects are allowed. If the law `is_flat`, every
    term is absorbed; and if the response `has_counts`, an absorbed group of zeros says nothing.
    """
    if missing not in ("drop", "raise"):
        raise MixqrError(f"missing must be 'drop' or 'raise', not {missing!r}")
    if weight_type not in WEIGHT_TYPES:
        raise MixqrError(f"weight_type must be 'auto', 'frequency' or 'sampling', not {weight_type!r}")
    if weight_type == "sampling" and weights is None and group_weights is None:
        raise MixqrError("weight_type='sampling' needs weights or group_weights")
    table, functions = Table(data), with_functions(functions)
    clusters = cluster_columns(cluster, table)
    reserved = [*weight_columns(weights, group_weights, table), *clusters, *table.indexed]
    parsed = parse_formula(formula, Vocabulary(dict.fromkeys(table.names), functions), reserved, scale)
    parsed = with_flat_law(parsed) if is_flat else parsed
    blanks = _blanks(parsed, table) | {name: table.column(name).isna().to_numpy() for name in clusters}

    of_rows, of_groups = np.ones(len(table.index)), {}
    if weights is not None:
        of_rows = row_weights(weights, table, "weights")
        blanks[weights if isinstance(weights, str) else "weights"] = np.isnan(of_rows)
    factors = list(dict.fromkeys(term_name(bar.grouping) for bar in parsed.bars))
    for factor, given in by_factor(group_weights, factors, table).items():
        of_groups[factor] = _group_weights_by_row(given, factor, parsed, table, blanks, functions)
        name = given if isinstance(given, str) else "group_weights"
        blanks[name] = blanks.get(name, False) | np.isnan(of_groups[factor])
    used, notes = _rows_in_use(blanks, [of_rows, *of_groups.values()], missing)
    if parsed.censoring is not None:
        used, notes = _rows_with_bounds(
            parsed.censoring, Evaluator(Rows(table, used), functions), used, notes
        )
    elif takes_trials:
        used, notes = _rows_with_trials(parsed, Evaluator(Rows(table, used), functions), used, notes)
    used, idle = informative_rows(parsed, Evaluator(Rows(table, used), functions), used, has_counts)
    notes += idle
    for name in dict.fromkeys([*parsed.columns, *clusters]):
        if is_factor(values := table.column(name)):
            notes += check_lookalikes(values.cat.categories, name)

    evaluator = Evaluator(
        Rows(table, used), functions, without_margin=parsed.without_margin, weights=of_rows[used]
    )
    groupings = build_groupings(parsed.bars, evaluator)
    prepare_smooths(parsed, evaluator, functions)
    fixed = build_matrix(parsed.fixed, evaluator)
    scale_terms, unused = build_scale(parsed.scale, evaluator) if parsed.scale else (None, [])
    pooled, trials = set(evaluator.pooled), {}
    curves = list(curves_of(parsed.fixed, evaluator.states))
    evaluator.notes += smooth_notes([*parsed.fixed, *(bar.grouping for bar in parsed.bars)], curves)
    by_weight, bounds = of_rows[used], build_bounds(parsed.censoring, evaluator) if parsed.censoring else None
    which_is_one: list[Note] = []
    levels, weights_name = None, weights if isinstance(weights, str) else None
    if bounds is not None:
        check_bounds(bounds, parsed.response.label)
        y = bounds.stand_ins
    elif (
        takes_trials
        and weights is not None
        and weight_type != "sampling"
        and (counts := trials_response(parsed.response, evaluator, by_weight))
    ):
        (y, which_is_one), by_weight = counts, np.ones(evaluator.size)
        trials = {(weights_name := weights_name or "weights"): pd.Series(of_rows)}
    elif two_levels:
        y, levels, which_is_one = two_level_response(parsed.response, evaluator)
    else:
        y = evaluator.numbers(parsed.response)
    evaluator.pooled = pooled  # prediction never computes the response
    design = Design(
        y=y,
        X=fixed.values,
        offset=build_offset(parsed.offsets, evaluator),
        weights=by_weight,
        columns=fixed.columns,
        column_terms=fixed.terms,
        terms=build_terms(parsed.bars, groupings, evaluator, free_correlations),
        bounds=None if bounds is None or bounds.is_exact.all() else bounds,
        scale=scale_terms,
        smooths=tuple(curve.smooth for curve in curves),
    )
    design = replace(
        design, clusterings=build_clusterings(clusters, Rows(table, used), design.terms, groupings)
    )
    of_groups = {name: each[used] for name, each in of_groups.items()}
    is_sampled = are_sampled(weight_type, [by_weight, *of_groups.values()])
    gathered = _gathered(of_groups, design, groupings, is_sampled)
    if is_sampled:
        design, notes = as_sampled(design, gathered), [*notes, SAMPLED]
    else:
        design = replace(design, group_weights=next(iter(gathered.values()), None))
        notes += [] if weights is None else doubts_on_counts(design.weights)
    design, aliased = _estimable(design, penalized)
    groups = {name: grouping.labels for name, grouping in groupings.items()}
    text = " ".join(formula.split())
    all_notes = tuple(dict.fromkeys([*notes, *which_is_one, *evaluator.notes, *aliased, *unused]))
    # pandas itself keeps a data frame's later changes from reaching these columns; arrays need a copy.
    variables = {
        name: table.column(name).copy(deep=not isinstance(data, pd.DataFrame))
        for name in (*parsed.columns, *clusters)
    } | trials
    coding = Coding(
        names=tuple(table.names),
        reserved=tuple(reserved),
        numeric=tuple(name for name, values in variables.items() if values.dtype.kind in "biuf"),
        states=evaluator.states,
        levels=evaluator.levels,
        group_parts={name: each.parts for name, each in groupings.items() if len(each.parts) > 1},
        terms=dict(zip(fixed.columns, fixed.terms, strict=True)),
        aliases=_aliases(fixed.values, fixed.columns, design),
        functions=evaluator.own_functions,
        pooled=tuple(sorted(evaluator.pooled)),
        weights=weights_name,
        group_weights=tuple(weight_columns(None, group_weights, table)),
        has_trials=takes_trials and y.ndim > 1,
        response_levels=levels,
        response_ends=response_ends(parsed.measured, evaluator),
    )
    return design, Labels(
        formula=text,
        response=parsed.response.label,
        index=table.index,
        used=used,
        columns=fixed.columns,
        groups=groups,
        notes=all_notes,
        nobs=evaluator.size,
        coding=coding,
        variables=variables,
        weights=design.total_weights,
        row_weights=None if design.group_weights is None else design.weights,
        form=bounds.form if bounds else None,
        row_kinds={}
        if bounds is None
        else dict(zip(ROW_KINDS, np.bincount(bounds.kinds, minlength=4).tolist(), strict=True)),
        scale=scale and " ".join((scale if "~" in scale else f"~ {scale}").split()),
        scale_columns=scale_terms.columns if scale_terms else (),
    )


def _blanks(parsed: ParsedFormula, table: Table) -> dict[str, BoolArray]:
    """The rows that each column lacks. A response with bounds may do without some of its own."""
    blanks = {name: table.column(name).isna().to_numpy() for name in parsed.columns}
    if parsed.censoring is None or parsed.censoring.form != "interval":
        return blanks
    lacking = parsed.censoring.lacking_rows(table)
    return {parsed.response.label: lacking} | {name: blanks[name] for name in parsed.covariates}


def _group_weights_by_row(
    given: Any,
    factor: str | None,
    parsed: ParsedFormula,
    table: Table,
    blanks: dict[str, BoolArray],
    functions: Any,
) -> FloatArray:
    if is_by_row(given, table):
        return row_weights(given, table, "group_weights")
    ids = {column for bar in parsed.bars for factor in bar.grouping for column in factor.columns}
    known, _ = _rows_in_use({name: blanks[name] for name in ids}, [], "drop")
    groupings = build_groupings(parsed.bars, Evaluator(Rows(table, known), functions))
    group = factor or min(groupings, key=lambda name: len(groupings[name].labels))
    weights = np.ones(known.size)
    weights[known] = spread_group_weights(given, group, groupings[group])
    return weights


def _gathered(
    by_row: dict[str | None, FloatArray], design: Design, groupings: dict[str, Grouping], is_sampled: bool
) -> dict[str, FloatArray]:
    """One weight for each group of the factors that have some."""
    if not by_row:
        return {}
    if (outer := design.outermost) is None:
        raise DataError("group_weights needs independent groups, and crossed factors have none; use weights")
    named = {factor or outer.group: values for factor, values in by_row.items()}
    if (inner := [name for name in named if name != outer.group]) and not (is_sampled and design.is_nested):
        raise DataError(
            f"group_weights for {listing(inner)}, inside '{outer.group}', "
            + ("need nested factors; use weights" if is_sampled else "need weight_type='sampling'")
        )
    return {name: gather_group_weights(values, name, groupings[name]) for name, values in named.items()}


def _rows_in_use(
    blanks: dict[str, BoolArray], weights: list[FloatArray], missing: str
) -> tuple[BoolArray, list[Note]]:
    """The one mask for the whole model, with notes on what it leaves out."""
    blank = np.logical_or.reduce(list(blanks.values()))
    where = ", ".join(f"'{name}' ({int(mask.sum()):,})" for name, mask in blanks.items() if mask.any())
    if missing == "raise" and where:
        raise DataError(f"there are missing values in {where}; fill them in, or set missing to 'drop'")
    weightless = np.logical_or.reduce([np.zeros_like(blank), *(values == 0 for values in weights)]) & ~blank
    notes = [
        Note(f"Dropped {count(int(mask.sum()), 'row')} of {mask.size:,} {reason}.")
        for mask, reason in ((blank, f"for missing values in {where}"), (weightless, "with a weight of zero"))
        if mask.any()
    ]
    used = ~(blank | weightless)
    if not used.any():
        raise DataError(" ".join(["no rows are left to fit.", *(note.text for note in notes)]))
    return used, notes


def _rows_with_bounds(
    censoring: Censoring, evaluator: Evaluator, used: BoolArray, notes: list[Note]
) -> tuple[BoolArray, list[Note]]:
    bounds = build_bounds(censoring, evaluator)
    empty, used = np.isinf(bounds.lower) & np.isinf(bounds.upper), used.copy()
    if empty.all() or not empty.any():
        return used, notes
    used[used] = ~empty
    return used, [
        *notes,
        Note(f"Dropped {count(int(empty.sum()), 'row')} of {used.size:,} with no bound at all."),
    ]


def _rows_with_trials(
    parsed: ParsedFormula, evaluator: Evaluator, used: BoolArray, notes: list[Note]
) -> tuple[BoolArray, list[Note]]:
    empty, used = rows_without_trials(parsed.response, evaluator), used.copy()
    if empty.all():
        raise DataError(f"the response '{parsed.response.label}' has no trials in any row")
    used[used] = ~empty
    text = f"Dropped {count(int(empty.sum()), 'row')} of {used.size:,} with no trials."
    return used, [*notes, Note(text)] if empty.any() else notes


def _aliases(X: FloatArray, columns: tuple[str, ...], design: Design) -> FloatArray:
    """For each column left out, its difference from the kept ones that determine it, in units of a tolerance."""
    kept = np.isin(columns, design.columns)
    aliases = (np.arange(kept.size)[:, None] == np.flatnonzero(~kept)).astype(float)
    if kept.all():
        return aliases
    sizes, free = np.abs(X).max(axis=0), np.isin(columns, design.without_bends().columns)
    aliases[free] = -np.linalg.lstsq(X[:, free] / sizes[free], X[:, ~kept])[0] / sizes[free, None]
    return aliases / (10 * np.abs(X @ aliases).max(axis=0) + 1e-7 * sizes[~kept] + 1e-100)


def _estimable(design: Design, penalized: bool) -> tuple[Design, list[Note]]:
    """The design without the columns that earlier ones determine; if `penalized`, without repeated constants."""
    rows, width = design.X.shape
    if rows <= (free := int(np.sum(~design.is_bent))) and not penalized:
        raise DataError(
            f"{count(rows, 'row')} cannot support {count(free, 'coefficient')}; use fewer terms. "
            "If one of them is an id, it belongs in a bar term such as (1|id)"
        )
    try:
        kept = design.determined_columns(informative_columns if penalized else independent_columns)
    except FloatingPointError:
        size = np.abs(design.X).max(axis=0)
        raise DataError(
            f"'{design.columns[size.argmax()]}' reaches {size.max():.3g}; give it smaller units"
        ) from None
    absorbed = absorbed_columns(design, penalized)
    kept = np.setdiff1d(kept, absorbed)
    if len(kept) == width:
        return design, []
    lost = [name for index, name in enumerate(design.columns) if index not in kept]
    notes = []
    for smooth in (smooth for smooth in design.smooths if set(smooth.straight) & set(lost)):
        if smooth.rises is not None:
            raise DataError(f"'{smooth.name}' has a straight part that other terms repeat; remove those")
        lost = [name for name in lost if name not in smooth.straight]
        notes.append(
            Note(f"Other terms hold the straight part of '{smooth.name}', so it stands for the bends alone.")
        )
    text = (
        f"Not estimable, and left out: {listing(lost)}. "
        "Such a column is empty, or a combination of earlier ones"
        + (" and the absorbed effects." if absorbed.size else ".")
    )
    return design.with_columns(kept), notes + [Note(text, MixqrWarning)] * bool(lost)
