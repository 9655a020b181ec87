"""Time mixqr beside its peers, and print the tables. Name some parts to measure only those."""

import os
import platform
import sys
import warnings
from importlib.metadata import version

import fits
import flexible_fits
import mean_models
import panels
from after_fit import after_fit
from em import em
from ordinal_fits import ordinal
from sampler import sampler
from smooth_fits import smooths
from spread import scale

import mixqr
from ranges import ranges

PARTS = [
    *(flexible_fits.flexible, flexible_fits.large_public, flexible_fits.small_public, smooths, scale),
    *(fits.intercept, fits.multilevel, fits.real, fits.wide, fits.accuracy, fits.growth, fits.crossed),
    *(fits.startup, fits.plain, fits.penalty, fits.counts, mean_models.reml, mean_models.negative_binomial),
    *(panels.autoregression, panels.repeated_measures, panels.absorbed, panels.movers),
    *(ordinal, after_fit, ranges, em, sampler),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", mixqr.MixqrWarning)
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {', '.join(unknown)}; the parts are {', '.join(parts)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("mixqr", "numba", "numpy"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in sys.argv[1:] or parts:
        parts[name]()
