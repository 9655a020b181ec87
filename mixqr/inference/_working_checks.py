"""What to say of a fitted working model."""

import numpy as np

from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.model._note import Note


def judge_working_model(first: FirstStage, has_sandwich: bool) -> tuple[dict[str, object], list[Note]]:
    return {"errors": _shape(first)}, []


def _shape(first: FirstStage) -> str:
    """The errors' spread over the rows, and their skew and tails in a typical row."""
    fit, X = first.standard_fit(first.estimate.parameters), first.design.X
    widths = np.concatenate([block.widths for block in first.blocks])
    order = np.argpartition(widths, ranks := (np.array([0.05, 0.5, 0.95]) * widths.size).astype(int))
    errors = fit.errors(X[order[ranks]])
    low, _, high = np.sqrt(errors.variance) * first.problem.units.spread
    far_left, left, middle, right, far_right = (
        errors.quantile(tau)[1] for tau in (0.025, 0.25, 0.5, 0.75, 0.975)
    )
    skew, tails = (far_right - middle) / (middle - far_left), (far_right - far_left) / (right - left) / 2.906
    spread = (
        f"about {(low + high) / 2:.3g} in all rows"
        if high < 1.15 * low
        else f"from {low:.3g} to {high:.3g} in 90% of the rows"
    )
    lean = (
        "skewed to the right"
        if skew > 1.5
        else "skewed to the left"
        if skew < 1 / 1.5
        else "nearly symmetric"
    )
    weight = "heavier than" if tails > 1.2 else "lighter than" if tails < 0.8 else "like"
    return f"their sd is {spread}; they are {lean}, with tails {weight} a normal law's."
