"""Fits written as one JSON document, with or without their rows and their groups. docs/saved-fits.md describes it."""

import inspect
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import ConvergenceWarning, MixqrError
from mixqr.io._writing import check_writable, write_whole
from mixqr.io.saved._json_values import FORMAT, document, encode
from mixqr.model._indicators import indicated_factors
from mixqr.model._note import Note
from mixqr.model._record import CLUSTER_OPTIONS, Labels, Record
from mixqr.model._row_digests import row_digests
from mixqr.model._traits import stand_in_of
from mixqr.model._working import TiedComponents, WorkingFit
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._details import RecordDetails
from mixqr.predict._measures import measures
from mixqr.predict._posteriors import links_in
from mixqr.predict._variance_error import group_fit_regression
from mixqr.registry._discovery import installed
from mixqr.registry._resolve import resolve

_NOT_SAVED = "(not saved)"


def check_replaceable(path: str | os.PathLike[str], flag: str) -> None:
    """A fit may take the place of an earlier one or of an empty file, but of nothing else without the `flag`."""
    target = check_writable(path)
    if target.exists() and target.suffix != ".mixqr":
        with suppress(OSError), target.open("rb") as file:
            if not (opening := file.read(100)) or FORMAT.encode() in opening:
                return
        raise MixqrError(
            f"'{os.fspath(path)}' exists and is not a saved fit; choose another name, or replace it with {flag}"
        )


def save_fits(
    records: Sequence[Record],
    several: bool,
    path: str | os.PathLike[str],
    rows: bool,
    groups: bool = True,
    overwrite: bool = False,
) -> None:
    if overwrite:
        check_writable(path)
    else:
        check_replaceable(path, "overwrite=True")
    first, labels = records[0], records[0].labels
    if rows and not groups:
        raise MixqrError(
            "the rows name their groups, so a fit cannot be saved with its rows and without its groups"
        )
    groups = groups and labels.coding.has_groups
    if labels.coding.functions:
        raise MixqrError(
            f"the formula calls your own {listing(labels.coding.functions)}, and a saved fit holds no code; "
            "compute that as a column of the data and fit again, or pickle the result"
        )
    if rows and labels.variables is None:
        raise MixqrError("this fit was saved without its rows, so it has none to save")
    known = [record.uncertainty for record in records]
    influences = _turned([None if each is None else each.influence for each in known])
    overlaps = _turned([None if each is None else each.overlap for each in known])
    try:
        content = {
            "several": several,
            "family": _spelling("family", first.model.given["family"]),
            "law": _spelling("law", first.model.given["law"]) if first.terms else "normal",
            "design": _design(labels if groups else _anonymous_labels(labels))
            | {"group_fits": encode(group_fit_regression(first)) if groups else None},
            "rows": _rows(labels) if rows else None,
            "options": _options(first) if rows else None,
            "fits": [
                _fit(record, influence, overlap, rows, groups)
                | _ranges(record, rows, groups, record is first or record.memo is not first.memo)
                for record, influence, overlap in zip(records, influences, overlaps, strict=True)
            ],
        }
    except TypeError as error:
        raise MixqrError(f"cannot save this fit: {error}") from None
    write_whole(path, document(content, version("mixqr")))


def _spelling(kind: str, given: object) -> str:
    """The string that makes this component again. An object is spelt from its attributes, and then checked."""
    if isinstance(given, str):
        return given
    name = resolve(kind, given).name
    for entry in installed().of_kind(kind):
        if entry.name == name or entry.factory is type(given):
            options = [
                option for option in inspect.signature(entry.factory).parameters if hasattr(given, option)
            ]
            text = f"{entry.name}({', '.join(f'{option}={getattr(given, option)!r}' for option in options)})"
            try:
                again = resolve(kind, text).component
                if again == given or (type(again) is type(given) and vars(again) == vars(given)):
                    return text
            except (ValueError, TypeError):
                continue
    raise MixqrError(
        f"cannot save this fit: its {kind} '{name}' was passed as an object that no registered name makes again, and a "
        f"saved fit holds no code; register it in a plugin and fit with {kind}='name(...)', or pickle the result"
    )


def _fields(source: object, names: str) -> dict[str, Any]:
    return {name: encode(getattr(source, name)) for name in names.split()}


def _notes(notes: Sequence[Note]) -> list[list[str]]:
    kinds = {None: "note", ConvergenceWarning: "convergence"}
    return [[kinds.get(note.warning, "warning"), note.text] for note in notes]  # type: ignore[arg-type]


def _design(labels: Labels) -> dict[str, Any]:
    return {
        **_fields(labels, "formula response nobs columns"),
        "groups": encode(labels.groups) if labels.coding.has_groups else None,
        "group_counts": encode({name: len(each) for name, each in labels.groups.items()}),
        **_fields(labels.coding, "names reserved numeric states levels group_parts terms aliases"),
        **_fields(labels.coding, "weights group_weights has_trials response_levels response_ends"),
        **_fields(labels, "form row_kinds" if labels.form else ""),
        **_fields(labels, "scale scale_columns" if labels.scale else ""),
        "notes": _notes(labels.notes),
    }


def _rows(labels: Labels) -> dict[str, Any]:
    return {
        **_fields(labels, "index used weights row_weights"),
        "variables": encode(pd.DataFrame(labels.variables)),
    }


def _options(record: Record) -> dict[str, str]:
    """What a fit of the saved rows would need, as far as it can be spelt."""
    if record.source is None:
        return {name: str(text) for name, text in record.model.given.items() if name not in ("family", "law")}
    problem, options = record.source.problem, {"covariance": record.source.problem.covariance}
    options |= {} if record.source.se is None else {"se": record.source.se}
    options |= zip(CLUSTER_OPTIONS, (each.name for each in problem.design.clusterings), strict=False)
    for kind, given in (("engine", record.source.asked), ("penalty", problem.penalty)):
        with suppress(MixqrError):
            options |= {} if given is None else {kind: _spelling(kind, given)}
    return options


def _ranges(record: Record, rows: bool, groups: bool, has_own_memo: bool) -> dict[str, Any]:
    """Quantiles that share a memo have it once, with the first."""
    found: dict[str, Any] = {}
    if calibration := record.calibration:
        corrections = {"known": calibration.known, "new": calibration.new}
        found["calibration"] = {
            name: _fields(each, "model actual")
            | {"trend": each.trend and _fields(each.trend, "has_columns knots ends table limits")}
            for name, each in corrections.items()
        }
        found["calibration"]["folds"] = calibration.folds
    if has_own_memo:
        found["corrections"] = encode(record.memo.corrections.as_plain())
    if has_own_memo and (other := record.memo.stand_in):
        bare = replace(other, details={}, notes=())
        found["stand_in"] = _fit(bare, None, None, rows, groups) | _ranges(other, rows, groups, True)
    elif groups and has_own_memo and not stand_in_of(record.model.family) and (links := links_in(record)):
        found["links"] = _fields(links, "Z codes")
    return found


def _turned(found: Sequence[FloatArray | None]) -> list[FloatArray | None]:
    """The fits' influences, turned so that they keep their products and no longer have a row for each group."""
    known = [each for each in found if each is not None]
    if len(known) < len(found) or len({each.shape for each in known}) > 1 or not known[0].size:
        return [None] * len(found)
    stacked = np.hstack(known)
    turned = np.linalg.qr(np.nan_to_num(stacked), mode="r") + 0 * stacked[0]
    return list(np.hsplit(turned, len(found)))


def _fit(
    record: Record, influence: FloatArray | None, overlap: FloatArray | None, rows: bool, groups: bool
) -> dict[str, Any]:
    known, working, details = record.uncertainty, record.model.working, {}
    for name, value in RecordDetails(record).items():
        is_private = not groups and (name == "effect_draws" or _is_by_group(value, record.labels))
        if not is_private and (rows or not _is_by_row(value, record.labels)):
            try:
                details[name] = encode(value)
            except TypeError as error:
                raise TypeError(f"{error}, which the detail '{name}' holds") from None
    return {
        **_fields(
            record,
            "components engine tau beta loglik approximation objective n_parameters converged seed",
        ),
        "spreads": encode(record.variance_components),
        **_fields(record.model, "family_params law_params"),
        **_fields(record.model, "" if record.model.scale_coef is None else "scale_coef"),
        "working": working and _working(working),
        **_fields(record, "fitted residuals" if rows else ""),
        "terms": [
            _fields(term, "group names Psi correlated pattern")
            | _fields(term, "means covs" if groups else "")
            for term in record.terms
        ],
        "own_spread": record.spread
        and _fields(record.spread, "group means variances" if groups else "group")
        | _fields(record.spread.law, "sd links"),
        "uncertainty": known
        and {
            **_fields(known, "cov df method samples bridged testable component_cov"),
            "spreads": encode(known.component_errors),
            "influence": encode(influence),
            "overlap": encode(overlap),
            "freedom": known.freedom
            and _fields(known.freedom, "of_coefficients total parts" if groups else "of_coefficients"),
        },
        "effect_slopes": encode(record.effect_slopes) if rows else None,
        "row_digests": encode(row_digests(record)),
        "measures": encode(measures(record)),
        "notes": _notes(record.notes if groups else _anonymous_notes(record.notes, record.labels)),
        "details": details,
    }


def _working(fit: WorkingFit) -> dict[str, Any]:
    tied = _fields(fit.form, "shape profiles") if isinstance(fit.form, TiedComponents) else {}
    return {**_fields(fit, "beta unit table effect_slopes"), "floor": fit.form.floor, **tied}


def _is_by_row(value: object, labels: Labels) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] in ((labels.nobs,), (len(labels.index),))
    if (index := value.index if isinstance(value, pd.Series | pd.DataFrame) else None) is None:
        return False
    is_same = index.equals(labels.index) or index.equals(labels.index[labels.used])
    return bool(is_same and index.names == labels.index.names)


def _anonymous_labels(labels: Labels) -> Labels:
    coding = labels.coding
    if small := [factor.group for factor in indicated_factors(coding)]:
        raise MixqrError(
            f"groups=False would keep the effects of {listing(small)}, which are fitted as coefficients; if they "
            f"may be shared, write factor({small[0]}) among the fixed terms"
        )
    for group in labels.groups:
        if {group, f"factor({group})", f"as.factor({group})", f"C({group})"} & set(coding.levels):
            raise MixqrError(f"groups=False would keep the groups of '{group}', which is a covariate too")
    states = {text: _without_groups(state) for text, state in coding.states.items()}
    coding = replace(coding, states=states, group_parts={}, group_fits=None, has_groups=False)
    return replace(labels, coding=coding, notes=_anonymous_notes(labels.notes, labels))


def _anonymous_notes(notes: Collection[Note], labels: Labels) -> tuple[Note, ...]:
    """Without the groups' labels, and cut short where they begin to name rows."""
    known = [
        *labels.groups.values(),
        *(part for parts in labels.coding.group_parts.values() for part in parts),
    ]
    quoted = [f"'{label}'" for each in known for label in each] if notes else []

    def anonymous(text: str) -> str:
        for label in sorted({label for label in quoted if label in text}, key=len, reverse=True):
            text = text.replace(label, _NOT_SAVED)
        return re.sub(r"\b(by|at) index\b.*", rf"\1 index {_NOT_SAVED}.", text, flags=re.DOTALL)

    return tuple(replace(note, text=anonymous(note.text)) for note in notes)


def _is_by_group(value: object, labels: Labels) -> bool:
    """Whether a detail, or any part of it, has an entry for each group."""
    groups = labels.groups.values()
    if isinstance(value, pd.Series | pd.DataFrame):
        levels = [axis.get_level_values(at).unique() for axis in value.axes for at in range(axis.nlevels)]
        return any(level.equals(names) for level in levels for names in groups)
    if isinstance(value, Mapping):
        return _is_by_group(pd.Series(0, list(value)), labels) or _is_by_group(list(value.values()), labels)
    if isinstance(value, list | tuple):
        return any(_is_by_group(part, labels) for part in value)
    return isinstance(value, np.ndarray) and any(len(names) in value.shape for names in groups)


def _without_groups(state: dict[str, Any]) -> dict[str, Any]:
    """`group_mean` and its like remember each group's value. One value for the whole table stays."""
    if "groups" not in state or len(state["values"]) == 1:
        return state
    return {**state, "groups": [labels[:0] for labels in state["groups"]], "values": state["values"][:0]}
