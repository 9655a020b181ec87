"""Saved fits read back. The file gives numbers and text: its formula is parsed, and its components are looked up."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mixqr.errors import ConvergenceWarning, DataError, MixqrError, MixqrWarning
from mixqr.formula._new_rows import parsed_again
from mixqr.formula._parse import term_name
from mixqr.io.saved._json_values import SavedObject, content_of, decode, require
from mixqr.model._capabilities import Details, stated
from mixqr.model._coding import Coding
from mixqr.model._components import Family
from mixqr.model._forecast import TREND_SIZES, Calibration, Correction, Corrections, Links, Trend
from mixqr.model._freedom import Freedom
from mixqr.model._group_spread import GroupSpread, SpreadRecord
from mixqr.model._note import Note
from mixqr.model._record import FittedModel, Labels, Memo, Record, TermRecord, Uncertainty
from mixqr.model._response import with_levels
from mixqr.model._traits import stand_in_of, working_model
from mixqr.model._working import FreeComponents, TiedComponents, WorkingFit
from mixqr.registry._resolve import components_by_tau, resolve

_WARNINGS = {"note": None, "warning": MixqrWarning, "convergence": ConvergenceWarning}
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError, MemoryError)


def load_fits(path: str | os.PathLike[str]) -> tuple[list[Record], bool]:
    """The records, and whether they are the quantiles of a list."""
    if not isinstance(path, str | os.PathLike):
        raise MixqrError(f"the path must be a file's name, not {type(path).__name__}")
    failure = f"cannot load '{os.fspath(path)}'"
    try:
        content = content_of(Path(path).expanduser().read_bytes())
        labels = _labels(SavedObject(content["design"]), content["rows"] and SavedObject(content["rows"]))
        records = [_record(SavedObject(fit), labels, SavedObject(content)) for fit in content["fits"]]
        taus, several = {record.setting for record in records}, SavedObject(content).get("several", bool)
        require(
            len(taus) == len(records) > 0 and (("tau", 0) not in taus if several else len(taus) == 1), "fits"
        )
    except OSError as error:
        raise DataError(f"{failure}: {error.strerror or error}") from None
    except MixqrError as error:
        raise type(error)(f"{failure}: {error}") from None
    except _DAMAGE as error:
        raise DataError(f"{failure}: it is damaged ({type(error).__name__}: {error})") from None
    return records, several


def _notes(part: SavedObject) -> tuple[Note, ...]:
    return tuple(Note(str(text), _WARNINGS[kind]) for kind, text in part.raw["notes"])


def _labels(design: SavedObject, rows: SavedObject | None) -> Labels:
    terms, nobs = design.mapping("terms", str), design.get("nobs", int)
    p = len(design.texts("columns"))
    coding = Coding(
        names=design.texts("names"),
        reserved=design.texts("reserved"),
        numeric=design.texts("numeric"),
        states=design.mapping("states", dict),
        levels=design.mapping("levels", pd.Index),
        group_parts={
            name: tuple(map(pd.Index, parts)) for name, parts in design.mapping("group_parts", list).items()
        },
        terms=terms,
        has_groups=design.raw["groups"] is not None,
        group_fits=design.array("group_fits", None, 1 + p, p) if design.has("group_fits") else None,
        aliases=design.array("aliases", len(terms), None),
        weights=design.optional("weights", str),
        group_weights=design.texts("group_weights") if design.has("group_weights") else (),
        has_trials=bool(design.raw.get("has_trials", design.get("response", str).startswith("cbind("))),
        response_levels=design.optional("response_levels", pd.Index),
        response_ends=design.array("response_ends", 2) if design.has("response_ends") else None,
    )
    labels = Labels(
        formula=design.get("formula", str),
        response=design.get("response", str),
        index=rows.get("index", pd.Index) if rows else pd.RangeIndex(0),
        used=rows.array("used", None) != 0 if rows else np.zeros(0, bool),
        columns=design.texts("columns"),
        groups=design.mapping("groups", pd.Index) if coding.has_groups else {},
        notes=_notes(design),
        nobs=nobs,
        coding=coding,
        variables=dict(rows.get("variables", pd.DataFrame).items()) if rows else None,
        weights=rows.array("weights", nobs) if rows else None,
        row_weights=rows.array("row_weights", nobs) if rows and rows.has("row_weights") else None,
    )
    if design.has("form"):
        labels = replace(labels, form=design.get("form", str), row_kinds=design.mapping("row_kinds", int))
    if design.has("scale"):
        labels = replace(labels, scale=design.get("scale", str), scale_columns=design.texts("scale_columns"))
    require(0 < nobs < 2**63 and len(set(labels.columns) & set(terms)) == len(labels.columns), "columns")
    require(len(labels.index) == labels.used.size and labels.used.sum() == (nobs if rows else 0), "rows")
    require(all(len(values) == labels.used.size for values in (labels.variables or {}).values()), "variables")
    require(
        all(levels.is_unique and len(levels) and not levels.hasnans for levels in coding.levels.values()),
        "levels",
    )
    if not coding.has_groups:
        labels = _with_unknown_groups(labels, design.mapping("group_counts", int))
    for bar in parsed_again(labels).bars:
        groups = labels.groups[name := term_name(bar.grouping)]
        sizes = list(map(len, labels.coding.group_parts.get(name, [groups])))
        require(sizes == [len(groups)] * len(bar.grouping), "groups")
    return labels


def _with_unknown_groups(labels: Labels, counts: dict[str, int]) -> Labels:
    """Labels that no row's group has, so that every group is new."""
    require(all(0 < count <= labels.nobs for count in counts.values()), "group_counts")
    groups = {name: pd.Index([f"(not saved) {at}" for at in range(count)]) for name, count in counts.items()}
    widths = {term_name(bar.grouping): len(bar.grouping) for bar in parsed_again(labels).bars}
    parts = {name: (groups[name],) * width for name, width in widths.items() if width > 1}
    return replace(labels, groups=groups, coding=replace(labels.coding, group_parts=parts))


def _record(fit: SavedObject, labels: Labels, content: SavedObject) -> Record:
    p = len(labels.columns)
    has_rows = labels.variables is not None
    model = _model(fit, labels, content)
    terms = tuple(_term(SavedObject(term), labels) for term in fit.raw["terms"])
    groups = [term_name(bar.grouping) for bar in parsed_again(labels).bars]
    require([term.group for term in terms] == groups and set(groups) == set(labels.groups), "terms")
    slopes = (
        None if fit.raw["effect_slopes"] is None else fit.array("effect_slopes", *terms[0].means.shape, p)
    )
    if (regression := labels.coding.group_fits) is not None:
        require([len(regression)] == [len(term.names) for term in terms], "group_fits")
    require("family" in (components := fit.mapping("components", str)), "components")
    require(0 <= (n_parameters := fit.get("n_parameters", int | float)) < 2**63, "n_parameters")
    return Record(
        labels=labels,
        components=components,
        engine=fit.get("engine", str),
        tau=fit.number("tau"),
        beta=fit.array("beta", p),
        uncertainty=None if fit.raw["uncertainty"] is None else _uncertainty(fit.part("uncertainty"), p),
        variance_components=fit.mapping("spreads", float),
        terms=terms,
        loglik=fit.number("loglik"),
        approximation=fit.get("approximation", str | None),
        objective=float(fit.get("objective", int | float)),
        n_parameters=n_parameters,
        converged=fit.get("converged", bool),
        seed=fit.get("seed", int),
        fitted=fit.array("fitted", labels.nobs) if has_rows else np.zeros(0),
        residuals=fit.array("residuals", labels.nobs) if has_rows else np.zeros(0),
        notes=_notes(fit),
        details={name: decode(value) for name, value in fit.raw["details"].items()},
        model=model,
        measures=fit.mapping("measures", float),
        effect_slopes=slopes,
        row_digests=fit.texts("row_digests") if fit.has("row_digests") else None,
        calibration=_calibration(fit.part("calibration"), p) if fit.has("calibration") else None,
        spread=_spread(fit.part("own_spread"), terms, labels) if fit.has("own_spread") else None,
        memo=Memo(
            _links(fit.part("links"), terms) if fit.has("links") else None,
            _stand_in(fit.part("stand_in"), model.family, labels, content) if fit.has("stand_in") else None,
            Corrections.from_plain(fit.get("corrections", dict), fit.array("beta", p))
            if fit.has("corrections")
            else Corrections(),
        ),
    )


def _model(fit: SavedObject, labels: Labels, content: SavedObject) -> FittedModel:
    """The file names one family for all its fits, and each has its own tau or alpha."""
    given = {kind: content.get(kind, str) for kind in ("family", "law")}
    pairs = components_by_tau(fit.number("tau"), *(resolve(kind, text) for kind, text in given.items()))
    if len(pairs) > 1:
        pairs = [
            pair for pair in pairs if stated(pair[0], Details, {})["alpha"] == fit.raw["details"]["alpha"]
        ]
    ((family, law),) = pairs
    family = with_levels(family, labels.coding.response_levels)
    if options := content.raw.get("options"):
        given |= {name: SavedObject(options).get(name, str) for name in options if name not in given}
    has_scale_coef = labels.scale and not working_model(family)
    return FittedModel(
        family,
        law,
        fit.array("family_params", len(family.parameters)),
        fit.array("law_params", len(law.parameters) if labels.groups else None),
        given,
        _working(fit, labels) if working_model(family) else None,
        fit.array("scale_coef", len(labels.scale_columns)) if has_scale_coef else None,
    )


def _spread(part: SavedObject, terms: tuple[TermRecord, ...], labels: Labels) -> SpreadRecord:
    links, groups = (
        tuple(link.astype(float) for link in part.get("links", list)),
        len(labels.groups[part.raw["group"]]),
    )
    require([link.shape for link in links] == [(len(term.names),) for term in terms], "links")
    law = GroupSpread(float(part.get("sd", int | float)), links)
    if not labels.coding.has_groups:
        return SpreadRecord(part.get("group", str), law, np.zeros(groups), np.full(groups, law.sd**2))
    return SpreadRecord(
        part.get("group", str), law, part.array("means", groups), part.array("variances", groups)
    )


def _trend(part: SavedObject, p: int) -> Trend:
    has_columns, knots = part.get("has_columns", bool), part.array("knots", None)
    require(knots.size and (np.diff(knots) > 0).all(), "knots")
    size = has_columns * p + knots.size + 1
    return Trend(
        has_columns,
        knots,
        part.array("ends", 2, size),
        table := part.array("table", None, 1 + size),
        part.array("limits", 2, TREND_SIZES[TREND_SIZES.index(len(table))]),
    )


def _calibration(part: SavedObject, p: int) -> Calibration:
    def correction(knots: SavedObject) -> Correction:
        model = knots.array("model", None)
        both = np.array([model, knots.array("actual", model.size)])
        require(model.size and np.isfinite(both).all() and (np.diff(both) > 0).all(), "calibration")
        return Correction(both[0], both[1], knots.raw["trend"] and _trend(knots.part("trend"), p))

    return Calibration(correction(part.part("known")), correction(part.part("new")), part.get("folds", int))


def _links(part: SavedObject, terms: tuple[TermRecord, ...]) -> Links:
    """Compiled code follows the codes, so each is checked."""
    links = Links(tuple(z.astype(float) for z in part.get("Z", list)), tuple(part.get("codes", list)))
    for term, Z, codes in zip(terms, links.Z, links.codes, strict=True):
        require(
            codes.dtype.kind == "i" and np.array_equal(np.unique(codes), np.arange(len(term.means))), "links"
        )
        require((*codes.shape, len(term.names)) == Z.shape == (links.codes[0].size, len(term.names)), "links")
    return links


def _stand_in(fit: SavedObject, family: Family, labels: Labels, content: SavedObject) -> Record:
    require(name := stand_in_of(family), "stand_in")
    options = {**(content.raw.get("options") or {}), "engine": "auto"}
    return _record(fit, labels, SavedObject({**content.raw, "family": name, "options": options}))


def _working(fit: SavedObject, labels: Labels) -> WorkingFit:
    """Format 2 had free components, each with three parameters."""
    working, p = fit.part("working"), int(np.sum(~np.isnan(fit.array("beta", None))))
    table = working.array("table", None, 1 + (len(labels.scale_columns) or p))
    unit, floor = (float(working.get(name, int | float)) for name in ("unit", "floor"))
    form: TiedComponents | FreeComponents = FreeComponents(len(table) // 3, floor)
    if working.has("shape"):
        shape = working.array("shape", None)
        form = TiedComponents(shape, working.array("profiles", len(table), shape.size), floor)
    form.errors(table[:, :1])  # a table of another size fails here
    slopes = None if not working.has("effect_slopes") else working.array("effect_slopes", table.shape[1])
    return WorkingFit(form, working.array("beta", p), unit, table, effect_slopes=slopes)


def _term(term: SavedObject, labels: Labels) -> TermRecord:
    group, names = term.get("group", str), term.texts("names")
    groups, q = len(labels.groups[group]), len(names)
    Psi = term.array("Psi", q, q)
    if labels.coding.has_groups:
        arrays = Psi, term.array("means", groups, q), term.array("covs", groups, q, q)
    else:
        arrays = Psi, np.zeros((groups, q)), np.broadcast_to(Psi, (groups, q, q))
    pattern = term.get("pattern", str) if term.has("pattern") else ""
    require(pattern in ("", "ar1", "cs", "us", "flat"), "pattern")
    return TermRecord(group, names, *arrays, term.get("correlated", bool), pattern)


def _uncertainty(known: SavedObject, p: int) -> Uncertainty:
    require((df := float(known.get("df", int | float))) > 0, "df")
    k, has_joint = len(known.mapping("spreads", float)), known.has("component_cov")
    return Uncertainty(
        cov=known.array("cov", p, p),
        df=df,
        method=known.get("method", str),
        component_errors=known.mapping("spreads", float),
        samples=known.rows("samples", p),
        influence=known.rows("influence", p),
        overlap=known.rows("overlap", p),
        bridged=known.get("bridged", bool),
        testable=known.get("testable", bool),
        component_cov=known.array("component_cov", p + k, k) if has_joint else None,
        freedom=_freedom(known.part("freedom"), p) if known.has("freedom") else None,
    )


def _freedom(part: SavedObject, p: int) -> Freedom:
    require(not ((each := part.array("of_coefficients", p)) <= 0).any(), "of_coefficients")
    if not part.has("parts"):
        return Freedom(each)
    return Freedom(each, part.array("total", p, p), part.array("parts", None, p, p))
