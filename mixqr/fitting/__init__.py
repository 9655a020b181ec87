"""What the framework does for every engine: standardising, starts and running it."""

from mixqr.fitting._search import is_far_above_zero, maximize_likelihood
from mixqr.fitting._starts import default_start

__all__ = ["default_start", "is_far_above_zero", "maximize_likelihood"]
