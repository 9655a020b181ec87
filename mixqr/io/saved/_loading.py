"""Saved fits read back. The file gives numbers and text: its formula is parsed, and its components are looked up."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixqr.errors import ConvergenceWarning, DataError, MixqrError, MixqrWarning
from mixqr.formula._new_rows import parsed_again
from mixqr.formula._parse import term_name
from mixqr.io.saved._anonymous import placeholders
from mixqr.io.saved._json_values import FORMAT, VERSION, checksum, decode
from mixqr.model._capabilities import Details, stated
from mixqr.model._coding import Coding
from mixqr.model._components import Family
from mixqr.model._forecast import Calibration, Correction, Corrections, Links, Trend
from mixqr.model._freedom import Freedom
from mixqr.model._group_spread import GroupSpread, SpreadRecord
from mixqr.model._note import Note
from mixqr.model._record import FittedModel, Labels, Memo, Record, TermRecord, Uncertainty
from mixqr.model._response import with_levels
from mixqr.model._traits import stand_in_of, working_model
from mixqr.model._working import FreeComponents, TiedComponents, WorkingFit
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._quantiles import components_by_tau
from mixqr.registry._resolve import resolve

_WARNINGS = {"note": None, "warning": MixqrWarning, "convergence": ConvergenceWarning}
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError, MemoryError)


def load_fits(path: str | os.PathLike[str]) -> tuple[list[Record], bool]:
    """The records, and whether they are the quantiles of a list."""
    if not isinstance(path, str | os.PathLike):
        raise MixqrError(f"the path must be a file's name, not {type(path).__name__}")
    failure = f"cannot load '{os.fspath(path)}'"
    try:
        content = _content(Path(path).expanduser().read_bytes())
        labels = _labels(_Part(content["design"]), content["rows"] and _Part(content["rows"]))
        records = [_record(_Part(fit), labels, _Part(content)) for fit in content["fits"]]
        taus, several = {record.setting for record in records}, _Part(content).get("several", bool)
        _require(
            len(taus) == len(records) > 0 and (("tau", 0) not in taus if several else len(taus) == 1), "fits"
        )
    except OSError as error:
        raise DataError(f"{failure}: {error.strerror or error}") from None
    except MixqrError as error:
        raise type(error)(f"{failure}: {error}") from None
    except _DAMAGE as error:
        raise DataError(f"{failure}: it is damaged ({type(error).__name__}: {error})") from None
    return records, several


def _content(text: bytes) -> Any:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        if FORMAT.encode() in text[:100]:
            raise DataError("it is damaged or cut short") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("it is damaged, or not a fit that mixqr saved")
    if document["version"] > VERSION:
        raise DataError(
            f"its format is version {document['version']}, from a newer mixqr, and this one reads up to "
            f"version {VERSION}; upgrade mixqr"
        )
    if document["version"] not in range(1, VERSION + 1) or document["sha256"] != checksum(
        document["content"]
    ):
        raise DataError("it is damaged: its content has changed since it was saved")
    return document["content"]


def _require(holds: object, name: str) -> None:
    if not holds:
        raise DataError(f"it is damaged: its '{name}' does not agree with the rest")


class _Part:
    """An object of the file, whose fields are checked as they are read."""

    def __init__(self, fields: Any) -> None:
        self.raw = fields

    def get(self, name: str, kind: Any) -> Any:
        _require(isinstance(value := decode(self.raw[name]), kind), name)
        return value

    def optional(self, name: str, kind: Any) -> Any:
        """A field that older files lack."""
        return self.get(name, kind | None) if name in self.raw else None

    def number(self, name: str) -> float | None:
        return None if (value := self.get(name, int | float | None)) is None else float(value)

    def texts(self, name: str) -> tuple[str, ...]:
        _require(all(isinstance(item, str) for item in self.get(name, list)), name)
        return tuple(self.raw[name])

    def mapping(self, name: str, kind: Any) -> dict[str, Any]:
        items = self.get(name, dict)
        _require(all(isinstance(key, str) and isinstance(item, kind) for key, item in items.items()), name)
        return items

    def array(self, name: str, *shape: int | None) -> FloatArray:
        values = self.get(name, np.ndarray)
        _require(all(wanted in (None, size) for wanted, size in zip(shape, values.shape, strict=True)), name)
        return values.astype(float)

    def rows(self, name: str, *shape: int) -> FloatArray | None:
        """An array with at least one row, or nothing."""
        if self.raw[name] is None:
            return None
        _require(len(values := self.array(name, None, *shape)), name)
        return values

    def notes(self) -> tuple[Note, ...]:
        return tuple(Note(str(text), _WARNINGS[kind]) for kind, text in self.raw["notes"])


def _labels(design: _Part, rows: _Part | None) -> Labels:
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
        group_fits=design.array("group_fits", None, 1 + p, p) if design.raw.get("group_fits") else None,
        aliases=design.array("aliases", len(terms), None),
        weights=design.optional("weights", str),
        group_weights=design.texts("group_weights") if "group_weights" in design.raw else (),
        has_trials=bool(design.raw.get("has_trials", design.get("response", str).startswith("cbind("))),
        response_levels=design.optional("response_levels", pd.Index),
        response_ends=design.array("response_ends", 2) if design.raw.get("response_ends") else None,
    )
    labels = Labels(
        formula=design.get("formula", str),
        response=design.get("response", str),
        index=rows.get("index", pd.Index) if rows else pd.RangeIndex(0),
        used=rows.array("used", None) != 0 if rows else np.zeros(0, bool),
        columns=design.texts("columns"),
        groups=design.mapping("groups", pd.Index) if coding.has_groups else {},
        notes=design.notes(),
        nobs=nobs,
        coding=coding,
        variables=dict(rows.get("variables", pd.DataFrame).items()) if rows else None,
        weights=rows.array("weights", nobs) if rows else None,
        row_weights=rows.array("row_weights", nobs) if rows and rows.raw.get("row_weights") else None,
    )
    if "form" in design.raw:
        labels = replace(labels, form=design.get("form", str), row_kinds=design.mapping("row_kinds", int))
    if "scale" in design.raw:
        labels = replace(labels, scale=design.get("scale", str), scale_columns=design.texts("scale_columns"))
    _require(0 < nobs < 2**63 and len(set(labels.columns) & set(terms)) == len(labels.columns), "columns")
    _require(len(labels.index) == labels.used.size and labels.used.sum() == (nobs if rows else 0), "rows")
    _require(
        all(len(values) == labels.used.size for values in (labels.variables or {}).values()), "variables"
    )
    _require(
        all(levels.is_unique and len(levels) and not levels.hasnans for levels in coding.levels.values()),
        "levels",
    )
    if not coding.has_groups:
        labels = _with_unknown_groups(labels, design.mapping("group_counts", int))
    for bar in parsed_again(labels).bars:
        groups = labels.groups[name := term_name(bar.grouping)]
        sizes = list(map(len, labels.coding.group_parts.get(name, [groups])))
        _require(sizes == [len(groups)] * len(bar.grouping), "groups")
    return labels


def _with_unknown_groups(labels: Labels, counts: dict[str, int]) -> Labels:
    _require(all(0 < count <= labels.nobs for count in counts.values()), "group_counts")
    groups = {name: placeholders(count) for name, count in counts.items()}
    widths = {term_name(bar.grouping): len(bar.grouping) for bar in parsed_again(labels).bars}
    parts = {name: (groups[name],) * width for name, width in widths.items() if width > 1}
    return replace(labels, groups=groups, coding=replace(labels.coding, group_parts=parts))


def _record(fit: _Part, labels: Labels, content: _Part) -> Record:
    p, tau, has_rows = len(labels.columns), fit.number("tau"), labels.variables is not None
    given = {kind: content.get(kind, str) for kind in ("family", "law")}
    pairs = components_by_tau(tau, *(resolve(kind, text) for kind, text in given.items()))
    alpha = fit.raw["details"].get("alpha")
    ((family, law),) = [
        pair for pair in pairs if len(pairs) == 1 or stated(pair[0], Details, {})["alpha"] == alpha
    ]
    family = with_levels(family, labels.coding.response_levels)
    if options := content.raw.get("options"):
        given |= {name: _Part(options).get(name, str) for name in options if name not in given}
    terms = tuple(_term(_Part(term), labels) for term in fit.raw["terms"])
    groups = [term_name(bar.grouping) for bar in parsed_again(labels).bars]
    _require([term.group for term in terms] == groups and set(groups) == set(labels.groups), "terms")
    slopes = (
        None if fit.raw["effect_slopes"] is None else fit.array("effect_slopes", *terms[0].means.shape, p)
    )
    if (regression := labels.coding.group_fits) is not None:
        _require([len(regression)] == [len(term.names) for term in terms], "group_fits")
    _require("family" in (components := fit.mapping("components", str)), "components")
    _require(0 <= (n_parameters := fit.get("n_parameters", int | float)) < 2**63, "n_parameters")
    return Record(
        labels=labels,
        components=components,
        engine=fit.get("engine", str),
        tau=tau,
        beta=fit.array("beta", p),
        uncertainty=None
        if fit.raw["uncertainty"] is None
        else _uncertainty(_Part(fit.raw["uncertainty"]), p),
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
        notes=fit.notes(),
        details={name: decode(value) for name, value in fit.raw["details"].items()},
        model=FittedModel(
            family,
            law,
            fit.array("family_params", len(family.parameters)),
            fit.array("law_params", len(law.parameters) if terms else None),
            given,
            _working(fit, labels) if working_model(family) else None,
            fit.array("scale_coef", len(labels.scale_columns))
            if labels.scale and not working_model(family)
            else None,
        ),
        measures=fit.mapping("measures", float),
        effect_slopes=slopes,
        row_digests=fit.texts("row_digests") if fit.raw.get("row_digests") else None,
        calibration=_calibration(_Part(fit.raw["calibration"]), p) if "calibration" in fit.raw else None,
        spread=_spread(_Part(fit.raw["own_spread"]), terms, labels) if fit.raw.get("own_spread") else None,
        memo=Memo(
            _links(_Part(fit.raw["links"]), terms) if "links" in fit.raw else None,
            _stand_in(_Part(fit.raw["stand_in"]), family, labels, content) if "stand_in" in fit.raw else None,
            Corrections.from_plain(fit.get("corrections", dict), fit.array("beta", p))
            if "corrections" in fit.raw
            else Corrections(),
        ),
    )


def _spread(part: _Part, terms: tuple[TermRecord, ...], labels: Labels) -> SpreadRecord:
    links, groups = (
        tuple(link.astype(float) for link in part.get("links", list)),
        len(labels.groups[part.raw["group"]]),
    )
    _require([link.shape for link in links] == [(len(term.names),) for term in terms], "links")
    law = GroupSpread(float(part.get("sd", int | float)), links)
    if not labels.coding.has_groups:
        return SpreadRecord(part.get("group", str), law, np.zeros(groups), np.full(groups, law.sd**2))
    return SpreadRecord(
        part.get("group", str), law, part.array("means", groups), part.array("variances", groups)
    )


def _trend(part: _Part, p: int) -> Trend:
    has_columns, knots = part.get("has_columns", bool), part.array("knots", None)
    _require(knots.size and (np.diff(knots) > 0).all(), "knots")
    size = has_columns * p + knots.size + 1
    return Trend(
        has_columns,
        knots,
        part.array("ends", 2, size),
        part.array("table", 2, 1 + size),
        part.array("limits", 2, 2),
    )


def _calibration(part: _Part, p: int) -> Calibration:
    def correction(knots: _Part) -> Correction:
        model = knots.array("model", None)
        both = np.array([model, knots.array("actual", model.size)])
        _require(model.size and np.isfinite(both).all() and (np.diff(both) > 0).all(), "calibration")
        return Correction(both[0], both[1], knots.raw["trend"] and _trend(_Part(knots.raw["trend"]), p))

    return Calibration(
        correction(_Part(part.raw["known"])), correction(_Part(part.raw["new"])), part.get("folds", int)
    )


def _links(part: _Part, terms: tuple[TermRecord, ...]) -> Links:
    """Compiled code follows the codes, so each is checked."""
    links = Links(tuple(z.astype(float) for z in part.get("Z", list)), tuple(part.get("codes", list)))
    for term, Z, codes in zip(terms, links.Z, links.codes, strict=True):
        _require(
            codes.dtype.kind == "i" and np.array_equal(np.unique(codes), np.arange(len(term.means))), "links"
        )
        _require(
            (*codes.shape, len(term.names)) == Z.shape == (links.codes[0].size, len(term.names)), "links"
        )
    return links


def _stand_in(fit: _Part, family: Family, labels: Labels, content: _Part) -> Record:
    _require(name := stand_in_of(family), "stand_in")
    options = {**(content.raw.get("options") or {}), "engine": "auto"}
    return _record(fit, labels, _Part({**content.raw, "family": name, "options": options}))


def _working(fit: _Part, labels: Labels) -> WorkingFit:
    """Format 2 had free components, each with three parameters."""
    working, p = _Part(fit.raw["working"]), int(np.sum(~np.isnan(fit.array("beta", None))))
    table = working.array("table", None, 1 + (len(labels.scale_columns) or p))
    unit, floor = (float(working.get(name, int | float)) for name in ("unit", "floor"))
    form: TiedComponents | FreeComponents = FreeComponents(len(table) // 3, floor)
    if "shape" in working.raw:
        shape = working.array("shape", None)
        form = TiedComponents(shape, working.array("profiles", len(table), shape.size), floor)
    form.errors(table[:, :1])  # a table of another size fails here
    slopes = (
        None if working.raw.get("effect_slopes") is None else working.array("effect_slopes", table.shape[1])
    )
    return WorkingFit(form, working.array("beta", p), unit, table, effect_slopes=slopes)


def _term(term: _Part, labels: Labels) -> TermRecord:
    group, names = term.get("group", str), term.texts("names")
    groups, q = len(labels.groups[group]), len(names)
    Psi = term.array("Psi", q, q)
    if labels.coding.has_groups:
        arrays = Psi, term.array("means", groups, q), term.array("covs", groups, q, q)
    else:
        arrays = Psi, np.zeros((groups, q)), np.broadcast_to(Psi, (groups, q, q))
    pattern = term.get("pattern", str) if "pattern" in term.raw else ""
    _require(pattern in ("", "ar1", "cs", "us", "flat"), "pattern")
    return TermRecord(group, names, *arrays, term.get("correlated", bool), pattern)


def _uncertainty(known: _Part, p: int) -> Uncertainty:
    _require((df := float(known.get("df", int | float))) > 0, "df")
    k, has_joint = len(known.mapping("spreads", float)), known.raw.get("component_cov") is not None
    return Uncertainty(
        cov=known.array("cov", p, p),
        df=df,
        method=known.get("method", str),
        component_errors=known.mapping("spreads", float),
        samples=known.rows("samples", p),
        influence=known.rows("influence", p),
        overlap=known.rows("overlap", p) if "overlap" in known.raw else None,
        bridged=known.get("bridged", bool),
        testable=known.get("testable", bool),
        component_cov=known.array("component_cov", p + k, k) if has_joint else None,
        freedom=_freedom(_Part(known.raw["freedom"]), p) if known.raw.get("freedom") else None,
    )


def _freedom(part: _Part, p: int) -> Freedom:
    _require(not ((each := part.array("of_coefficients", p)) <= 0).any(), "of_coefficients")
    if part.raw.get("parts") is None:
        return Freedom(each)
    return Freedom(each, part.array("total", p, p), part.array("parts", None, p, p))
