"""What the framework does for every engine: standardising, starts, searches and paths."""

from mixqr.fitting.search._maximum import (
    fit_at_zero,
    is_far_above_zero,
    maximize_likelihood,
    penalized_loglik,
)
from mixqr.fitting.search._proximal import climb
from mixqr.fitting.search._starts import default_start

__all__ = [
    "climb",
    "default_start",
    "fit_at_zero",
    "is_far_above_zero",
    "maximize_likelihood",
    "penalized_loglik",
]
