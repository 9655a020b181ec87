"""Time mixqr beside its peers and write docs/benchmarks.md. Name some parts to measure only those again."""

import io
import os
import platform
import re
import sys
import warnings
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path

import fits
import mean_models
import peers
from after_fit import after_fit
from em import em
from flexible_fits import flexible
from sampler import sampler
from smooth_fits import smooths
from spread import scale

import mixqr
from ranges import ranges

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
INTRODUCTION = """\
# Benchmarks

`tox -e benchmark` writes this page. Each time is the best of a few warm runs, and every program may use all the cores.
mixqr's time is the whole call: formula, fit and standard errors. lmer fits the mean by maximum likelihood, and GPBoost
a quantile without standard errors. In brackets is a cell over the first figure in its row. The data are simulated by
`tests/simulate.py` unless they are named. On a shared machine a time can differ twofold between runs.

mixqr is slower than lmer on its first run, which compiles, with `flexible` in small tables, and with its
Monte Carlo engines.
"""
SECTIONS = {
    "Quantile mixed models": [fits.intercept, fits.multilevel, fits.real, fits.wide],
    "Three quantiles by `flexible`": [flexible],
    "Smooths": [smooths],
    "Accuracy beside speed": [fits.accuracy],
    "Growth, memory and start-up": [fits.growth, fits.crossed, fits.startup],
    "A plugin's family with a kink": [fits.plain],
    "REML": [mean_models.reml],
    "A formula for the scale": [scale],
    "Counts": [fits.counts, mean_models.negative_binomial],
    "Penalties, and no groups": [fits.penalty],
    "Many fits": [after_fit],
    "Ranges and centiles": [ranges],
    "Monte Carlo EM": [em],
    "The sampler, on one core": [sampler],
}


def setting():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = [f"{name} {version(name)}" for name in ("mixqr", "numba", "numpy", "gpboost")]
    packages += [
        f"{name} {peers.r_output('-e', f'cat(format(packageVersion({name!r})))')}"
        for name in ("lme4", "glmmTMB", "mgcv", "quantreg", "rjags")
    ]
    machine = f"{os.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
    return f"Measured on {machine}, with Python {platform.python_version()}, {', '.join(packages)}."


def output(part):
    with redirect_stdout(io.StringIO()) as text:
        part()
    print(text.getvalue(), end="", flush=True)
    return text.getvalue()


if __name__ == "__main__":
    warnings.simplefilter("ignore", mixqr.MixqrWarning)
    names = [part.__name__ for parts in SECTIONS.values() for part in parts]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"there is no part {', '.join(unknown)}; the parts are {', '.join(names)}")
    kept = dict(re.findall(r"<!-- (\w+) -->\n((?:\n|\|.*\n)*\|.*\n)", PAGE.read_text(encoding="utf-8")))
    page = f"{INTRODUCTION}\n{setting()}\n"
    for title, parts in SECTIONS.items():
        page += f"\n## {title}\n"
        for part in parts:
            name = part.__name__
            page += f"\n<!-- {name} -->\n{output(part) if name in (sys.argv[1:] or names) else kept[name]}"
    PAGE.write_text(page, encoding="utf-8")
