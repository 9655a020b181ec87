"""What the framework does for every engine: standardising, starts and running it."""

from mixqr.fitting._starts import default_start

__all__ = ["default_start"]
