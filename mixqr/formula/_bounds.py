"""The bounds that a censored, rounded or counted response gives each row."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrWarning
from mixqr.formula._censoring import Censoring
from mixqr.formula._columns import is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.model._bounds import Bounds, censored_at, grid_step, of_counts
from mixqr.model._note import Note
from mixqr.numerics._arrays import BoolArray, FloatArray

_Arguments = Mapping[str, Expression]
_TRUTH = {"false": 0.0, "true": 1.0}


def build_bounds(censoring: Censoring, evaluator: Evaluator) -> Bounds:
    """For the rows of a fit, or for new ones."""
    bounds = _BUILDERS[censoring.surv_type or censoring.form](censoring.arguments, evaluator)
    return replace(bounds, form="Surv") if censoring.surv_type else bounds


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
    for name, limit, side in (("lower", limits[:, 0], -1), ("upper", limits[:, 1], 1)):
        if name in arguments:
            values = _reaching(values, limit, side, arguments[name], evaluator)
    return censored_at(values, limits)


def _reaching(
    values: FloatArray, limits: FloatArray, side: int, written: Expression, evaluator: Evaluator
) -> FloatArray:
    """The values, with those that pile up within six digits of their limit put on it."""
    with np.errstate(invalid="ignore"):
        short = side * (limits - values)
    key = f"slack of {written.label} toward {side}"
    if not evaluator.is_fitted:
        evaluator.states[key] = {"slack": _slack(short, limits, values)}
    is_near = (short > 0) & (short <= evaluator.states.get(key, {}).get("slack", 0))
    if not (evaluator.is_fitted or is_near.any() or (short <= 0).any()) and np.isfinite(limits).all():
        nearest = values[short.argmin()]
        if (piled := int(np.count_nonzero(values == nearest))) >= max(5, values.size / 50):
            text = (
                f"The limit {written.label} censors no row, and {count(piled, 'row')} lie at {nearest:.6g}. "
                "If they are censored, give that value as the limit."
            )
            evaluator.notes.append(Note(text, MixqrWarning))
    return np.where(is_near, limits, values)


def _slack(short: FloatArray, limits: FloatArray, values: FloatArray) -> float:
    """How far short of their limits the rows are that match them to six digits, if that is no chance.

    Far from zero six digits may span much of the data, so the reach is at most a hundredth of their sd.
    """
    finite = values[np.isfinite(values)]
    reach = np.minimum(5e-6 * np.abs(limits), 0.01 * finite.std() if finite.size else 0)
    near, beside = short[(short > 0) & (short <= reach)], (short > reach) & (short <= 5 * reach)
    return float(near.max()) if near.size > np.count_nonzero(beside) else 0.0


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
            f"{listing(found, 5)}; say which is the event, as in Surv(time, status == 2). "
            "For two times, add type='interval2'"
        )
    return Bounds(times, np.where(codes == state["event"], times, np.inf), "Surv")


def _left_censored(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    bounds = _survival(arguments, evaluator)
    return Bounds(np.where(bounds.is_exact, bounds.lower, -np.inf), bounds.lower, "Surv")


def _coded_interval(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    """R's events: 0 is censored on the right, 1 is exact, 2 is censored on the left, and 3 is between the times."""
    codes, time = evaluator.any_numbers(arguments["event"]), _defined(arguments["lo"], evaluator)
    wrong = f"the event '{arguments['event'].label}' is not 0, 1, 2 or 3"
    _refuse(
        ~np.isin(codes, range(4)),
        wrong,
        evaluator,
        "those mean right-censored, exact, left-censored and an interval",
    )
    upper = np.select([codes == 0, codes == 3], [np.inf, evaluator.any_numbers(arguments["hi"])], time)
    _refuse(np.isnan(upper), f"an interval lacks its end '{arguments['hi'].label}'", evaluator)
    _refuse(np.isinf(time) & (time == upper), f"'{arguments['lo'].label}' is infinite", evaluator)
    return _in_order(np.where(codes == 2, -np.inf, time), upper, arguments, evaluator)


def _event_code(text: str) -> float:
    return float(text) if text in ("0", "1", "2") else _TRUTH.get(text.casefold(), np.nan)


def _interval(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    if "event" in arguments:
        return _coded_interval(arguments, evaluator)
    ends = []
    for expression, open_end in ((arguments["lo"], -np.inf), (arguments["hi"], np.inf)):
        values = evaluator.any_numbers(expression)
        values = np.where(np.isnan(values) & evaluator.missing(expression), open_end, values)
        _refuse(np.isnan(values), f"'{expression.label}' is undefined", evaluator)
        _refuse(
            values == -open_end,
            f"'{expression.label}' is {-open_end:g}",
            evaluator,
            "a missing value is an open end",
        )
        ends.append(values)
    return _in_order(ends[0], ends[1], arguments, evaluator)


def _in_order(lower: FloatArray, upper: FloatArray, arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    wrong = f"the bounds are in the wrong order: '{arguments['lo'].label}' is above '{arguments['hi'].label}'"
    _refuse(lower > upper, wrong, evaluator, "the lower bound comes first")
    return Bounds(lower, upper, "interval")


def _rounded(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    values = _finite(arguments["y"], evaluator)
    label = arguments["y"].label
    if "step" not in arguments:
        half = _step_of(values, label, evaluator) / 2
        return Bounds(values - half, values + half, "rounded")
    step = _finite(arguments["step"], evaluator)
    _refuse(step <= 0, "the step of rounded() is not positive", evaluator, "give the gap between two scores")
    if not evaluator.is_fitted and np.ptp(step) == 0:
        evaluator.notes += _doubts_on_step(values, float(step[0]), label)
    return Bounds(values - step / 2, values + step / 2, "rounded")


def _step_of(values: FloatArray, label: str, evaluator: Evaluator) -> float:
    """New rows have the fit's. A fit saved in format 2 or earlier took it to be 1."""
    key = f"step of {label}"
    if not evaluator.is_fitted:
        if (step := grid_step(values)) is None:
            raise DataError(
                f"the values of '{label}' are not evenly spaced, so they do not show their step; "
                "give it with step=, or give each row's bounds with interval(lo, hi)"
            )
        evaluator.states[key] = {"step": step}
        evaluator.notes += [] if step == 1 else [Note(f"'{label}' is taken as rounded to steps of {step:g}.")]
    return float(evaluator.states.get(key, {}).get("step", 1.0))


def _doubts_on_step(values: FloatArray, step: float, label: str) -> list[Note]:
    """A few distinct values may lie on a coarser grid by chance."""
    found = grid_step(values)
    if found is None or abs(found / step - 1) < 0.03 or (found > step and values.size < 20):
        return []
    text = (
        f"'{label}' is said to be rounded to steps of {step:g}, but its values lie {found:g} apart. "
        "Leave out step= to use that."
    )
    return [Note(text, MixqrWarning)]


def _counts(arguments: _Arguments, evaluator: Evaluator) -> Bounds:
    values = _finite(arguments["y"], evaluator)
    whole = np.rint(values)
    bad = (whole < 0) | (np.abs(values - whole) > 1e-8)
    wrong = f"'{arguments['y'].label}' is not a count, a whole number of 0 or more,"
    _refuse(bad, wrong, evaluator, "for a score with other steps, write rounded(y, step=)")
    return of_counts(np.abs(whole))


_BUILDERS: dict[str, Callable[[_Arguments, Evaluator], Bounds]] = {
    "censored": _censored,
    "right": _survival,
    "left": _left_censored,
    "interval2": _interval,
    "interval": _interval,
    "rounded": _rounded,
    "counts": _counts,
}
