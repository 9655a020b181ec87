"""The formula stage, from end to end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._absorbed import with_flat_law
from mixqr.formula._clusters import build_clusterings, cluster_columns
from mixqr.formula._columns import check_lookalikes, is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Vocabulary
from mixqr.formula._functions import with_functions
from mixqr.formula._grouping import Grouping, build_groupings, build_terms
from mixqr.formula._matrices import build_matrix, build_offset, build_scale
from mixqr.formula._parse import parse_formula
from mixqr.formula._response import build_response, response_ends, without_intercept
from mixqr.formula._selection import Selection
from mixqr.formula._smooths import curves_of, prepare_smooths, smooth_notes
from mixqr.formula._table import Table
from mixqr.formula._weights import (
    SAMPLED,
    WEIGHT_TYPES,
    are_sampled,
    as_sampled,
    doubts_on_counts,
    gather_group_weights,
    weight_columns,
)
from mixqr.model._coding import Coding
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Labels
from mixqr.model._within import absorbed_columns
from mixqr.numerics._arrays import FloatArray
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
    ordered: bool = False,
    takes_trials: bool = False,
    penalized: bool = False,
    free_correlations: bool = True,
    is_flat: bool = False,
    has_counts: bool = False,
) -> tuple[Design, Labels]:
    """The model's arrays, and the names that lead from them back to the caller's table.

    An `ordered` response has categories, and the design then no intercept.
    With `two_levels`, the response may be any two labels; if the family also `takes_trials`, it may be a proportion
    with its trials as weights. A `penalized` design may have dependent columns. With `free_correlations`, each
    pair of a term's random effects has a parameter, so that fewer effects are allowed. If the law `is_flat`, every
    term is absorbed; and if the response `has_counts`, an absorbed group of zeros says nothing.
    """
    if weight_type not in WEIGHT_TYPES:
        raise MixqrError(f"weight_type must be 'auto', 'frequency' or 'sampling', not {weight_type!r}")
    if weight_type == "sampling" and weights is None and group_weights is None:
        raise MixqrError("weight_type='sampling' needs weights or group_weights")
    table = Table(data)
    functions = with_functions(functions)
    clusters = cluster_columns(cluster, table)
    reserved = [*weight_columns(weights, group_weights, table), *clusters, *table.indexed]
    parsed = parse_formula(formula, Vocabulary(dict.fromkeys(table.names), functions), reserved, scale)
    parsed = with_flat_law(parsed) if is_flat else parsed
    table.collect([*parsed.columns, *reserved])
    names = list(dict.fromkeys([*parsed.columns, *clusters]))

    selection = Selection(parsed, table, functions, clusters, weights, group_weights)
    selection.drop_incomplete(missing)
    selection.drop_uninformative(takes_trials, has_counts)
    notes = [*selection.notes, *_lookalikes(table, names)]
    of_rows = selection.weights[selection.used]

    evaluator = Evaluator(selection.rows, functions, without_margin=parsed.without_margin, weights=of_rows)
    groupings = build_groupings(parsed.bars, evaluator)
    prepare_smooths(parsed, evaluator, functions)
    fixed = build_matrix(parsed.fixed, evaluator)
    scale_terms, unused = build_scale(parsed.scale, evaluator) if parsed.scale else (None, [])
    curves = list(curves_of(parsed.fixed, evaluator.states))
    evaluator.notes += smooth_notes([*parsed.fixed, *(bar.grouping for bar in parsed.bars)], curves)
    may_be_trials = takes_trials and weights is not None and weight_type != "sampling"
    response = build_response(parsed, evaluator, two_levels, ordered, of_rows if may_be_trials else None)
    bounds = response.bounds
    design = Design(
        y=response.y,
        X=fixed.values,
        offset=build_offset(parsed.offsets, evaluator),
        weights=np.ones(evaluator.size) if response.is_proportion else of_rows,
        columns=fixed.columns,
        column_terms=fixed.terms,
        terms=build_terms(parsed.bars, groupings, evaluator, free_correlations),
        bounds=None if bounds is None or bounds.is_exact.all() else bounds,
        scale=scale_terms,
        smooths=tuple(curve.smooth for curve in curves),
    )
    design = replace(design, clusterings=build_clusterings(clusters, selection.rows, design.terms, groupings))
    design, on_weights = _weighted(design, selection, groupings, weight_type)
    design, aliased = _estimable(design, penalized)
    notes += [*on_weights, *response.notes, *evaluator.notes, *aliased, *unused]

    # pandas itself keeps a data frame's later changes from reaching these columns; arrays need a copy.
    variables = {name: table.column(name).copy(deep=not isinstance(data, pd.DataFrame)) for name in names}
    weights_name = weights if isinstance(weights, str) else None
    if response.is_proportion:
        weights_name = weights_name or "weights"
        variables[weights_name] = pd.Series(selection.weights)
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
        has_trials=takes_trials and response.y.ndim > 1,
        response_levels=response.levels,
        response_ends=response_ends(parsed.measured, evaluator),
    )
    columns = fixed.columns
    if ordered:
        design, columns = without_intercept(design), tuple(name for name in columns if name != "Intercept")
    return design, Labels(
        formula=" ".join(formula.split()),
        response=parsed.response.label,
        index=table.index,
        used=selection.used,
        columns=columns,
        groups={name: grouping.labels for name, grouping in groupings.items()},
        notes=tuple(dict.fromkeys(notes)),
        nobs=evaluator.size,
        coding=coding,
        variables=variables,
        weights=design.total_weights,
        row_weights=None if design.group_weights is None else design.weights,
        form=bounds.form if bounds else None,
        row_kinds=bounds.row_counts if bounds else {},
        scale=scale and " ".join((scale if "~" in scale else f"~ {scale}").split()),
        scale_columns=scale_terms.columns if scale_terms else (),
    )


def _lookalikes(table: Table, names: Sequence[str]) -> Iterator[Note]:
    for name in names:
        if is_factor(values := table.column(name)):
            yield from check_lookalikes(values.cat.categories, name)


def _weighted(
    design: Design, selection: Selection, groupings: dict[str, Grouping], weight_type: str
) -> tuple[Design, list[Note]]:
    """The design with its groups' weights, and with any sampling weights scaled."""
    of_groups = {name: each[selection.used] for name, each in selection.group_weights.items()}
    is_sampled = are_sampled(weight_type, [design.weights, *of_groups.values()])
    gathered = _gathered(of_groups, design, groupings, is_sampled)
    if is_sampled:
        return as_sampled(design, gathered), [SAMPLED]
    return replace(design, group_weights=next(iter(gathered.values()), None)), doubts_on_counts(
        design.weights
    )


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
            "If one of them is an id, it belongs in a random-effects term such as (1|id)"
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
            Note(
                f"Other terms hold the straight part of '{smooth.name}', so it stands for the curvature alone."
            )
        )
    text = (
        f"Not estimable, and left out: {listing(lost)}. "
        "Such a column is empty, or a combination of earlier ones"
        + (" and the absorbed effects." if absorbed.size else ".")
    )
    return design.with_columns(kept), notes + [Note(text, MixqrWarning)] * bool(lost)
