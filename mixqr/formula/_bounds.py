"""The bounds that a censored, rounded or counted response gives each row."""

from collections.abc import Callable, Mapping

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import DataError
from mixqr.formula._censoring import Censoring
from mixqr.formula._columns import is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.model._bounds import Bounds, censored_at, of_counts
from mixqr.numerics._arrays import BoolArray, FloatArray

_Arguments = Mapping[str, Expression]
_TRUTH = {"false": 0.0, "true": 1.0}


def build_bounds(censoring: Censoring, evaluator: Evaluator) -> Bounds:
    """For the rows of a fit, or for new ones."""
    return _BUILDERS[censoring.form](censoring.arguments, evaluator)


def check_bounds(bounds: Bounds, response: str) -> None:
    """Raise `DataError` if the likelihood would rise without end as the intercept moved."""
    for ends, side, way in ((bounds.lower, "left", "low"), (bounds.upper, "right", "high")):
        if np.isinf(ends).all():
            how = "is 0" if bounds.form == "counts" else f"is censored on the {side}"
            raise DataError(
                f"the response '{response}' {how} in every row, so nothing says how {way} its values are"
                + ("; an event of 0 or FALSE means censored" if bounds.form == "Surv" else "")
            )


def _refuse(
    bad: BoolArray, what: str, evaluator: Evaluator, advice: str = "correct or remove those rows"
) -> None:
    if bad.any():
        raise DataError(
            f"{what} in {count(int(bad.sum()), 'row')}, the first at index {evaluator.row_label(int(bad.argmax()))}; "
            f"{advice}"
        )


def _defined(expression: Expression, evaluator: Evaluator) -> FloatArray:
    values = evaluator.any_numbers(expression)
    _refuse(np.isnan(values), f"'{expression.label}' is undefined", evaluator)
    return values


def _finite(expression: Expression, evaluator: Evaluator) -> FloatArray:
    values = evaluator.any_numbers(expression)
    _refuse(~np.isfinite(values), f"'{expression.label}' is infinite or undefined", evaluator)
    return values


def _censored(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    """An infinite value is welcome past a limit, as `log(0)` is below a limit of detection."""
    values, limits = _defined(arguments["y"], evaluator), np.tile([-np.inf, np.inf], (evaluator.size, 1))
    for at, name in enumerate(("lower", "upper")):
        if name in arguments:
            limits[:, at] = _defined(arguments[name], evaluator)
    wrong = "the limits of censored() are in the wrong order: lower is not below upper"
    _refuse(limits[:, 0] >= limits[:, 1], wrong, evaluator, "swap or correct them")
    _refuse(np.isinf(np.clip(values, *limits.T)), f"'{arguments['y'].label}' is infinite", evaluator)
    return censored_at(values, limits)


def _survival(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    times = _finite(arguments["time"], evaluator)
    if (event := arguments.get("event")) is None:
        return Bounds(times, times, "Surv")
    labels = evaluator.labels(event) if event.columns else None
    if labels is not None and is_factor(labels):
        codes = labels.astype(str).str.strip().map(_event_code).to_numpy(float)
    else:
        codes = evaluator.any_numbers(event)
    # New rows are read in the fit's coding, since all ones could mean either.
    state = evaluator.states.setdefault(f"events of {event.label}", {"event": 2 if (codes == 2).any() else 1})
    if not np.isin(codes, (state["event"] - 1, state["event"])).all():
        found = [f"{code:g}" for code in np.unique(codes)]
        if labels is not None and is_factor(labels):
            found = sorted(map(str, labels.unique()))
        raise DataError(
            f"the event '{event.label}' must be coded 0/1, FALSE/TRUE or 1/2, the lower meaning censored, and has "
            f"{listing(found, 5)}; say which is the event, as in Surv(time, status == 2)"
        )
    return Bounds(times, np.where(codes == state["event"], times, np.inf), "Surv")


def _event_code(text: str) -> float:
    return float(text) if text in ("0", "1", "2") else _TRUTH.get(text.casefold(), np.nan)


def _interval(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    ends = []
    for expression, open_end in ((arguments["lo"], -np.inf), (arguments["hi"], np.inf)):
        values = evaluator.any_numbers(expression)
        values = np.where(np.isnan(values) & evaluator.blanks(expression), open_end, values)
        _refuse(np.isnan(values), f"'{expression.label}' is undefined", evaluator)
        _refuse(
            values == -open_end, f"'{expression.label}' is {-open_end:g}", evaluator, "a blank is an open end"
        )
        ends.append(values)
    wrong = f"the bounds are in the wrong order: '{arguments['lo'].label}' is above '{arguments['hi'].label}'"
    _refuse(ends[0] > ends[1], wrong, evaluator, "the lower bound comes first")
    return Bounds(ends[0], ends[1], "interval")


def _rounded(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    values = _finite(arguments["y"], evaluator)
    step = _finite(arguments["step"], evaluator) if "step" in arguments else np.ones(evaluator.size)
    _refuse(step <= 0, "the step of rounded() is not positive", evaluator, "give the gap between two scores")
    return Bounds(values - step / 2, values + step / 2, "rounded")


def _counts(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    values = _finite(arguments["y"], evaluator)
    whole = np.rint(values)
    bad = (whole < 0) | (np.abs(values - whole) > 1e-8)
    wrong = f"'{arguments['y'].label}' is not a count, a whole number of 0 or more,"
    _refuse(bad, wrong, evaluator, "for a score with other steps, write rounded(y, step=)")
    return of_counts(np.abs(whole))


_BUILDERS: dict[str, Callable[[_Arguments, Evaluator], Bounds]] = {
    "censored": _censored,
    "Surv": _survival,
    "interval": _interval,
    "rounded": _rounded,
    "counts": _counts,
}
