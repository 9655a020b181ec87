"""Small example tables."""

from importlib.resources import files

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import DataError

__all__ = ["describe", "load", "names"]

_DESCRIPTIONS = {
    "pain": (
        "A simulated trial of pain relief in labour, with no real patient in it: scores from 0 to 100 (pain) "
        "of 90 women (id) every half hour (T), on medication (R = 1) or placebo."
    ),
    "Orthodont": (
        "A distance in the skull (mm) of 27 children at four ages. Potthoff and Roy (1964), Biometrika 51, "
        "313-326, as distributed with the R package nlme."
    ),
    "sleepstudy": (
        "Mean reaction times (ms) of 18 subjects over ten days of a sleep restriction study. Belenky and "
        "others (2003), Journal of Sleep Research 12, 1-12, as distributed with the R package lme4."
    ),
    "epilepsy": (
        "Seizure counts of 59 patients on progabide or placebo. Thall and Vail (1990), Biometrics 46, "
        "657-671, as distributed with the R package robustbase."
    ),
    "ohio": (
        "Wheeze of 537 children at four ages (0 is nine years), and their mothers' smoking. Fitzmaurice and "
        "Laird (1993), Biometrika 80, 141-151, as distributed with the R package geepack."
    ),
}


def names() -> list[str]:
    """The names that `load` takes, in any case."""
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """What a table holds, and whom to credit for it."""
    return _DESCRIPTIONS[_known(name)]


def load(name: str) -> pd.DataFrame:
    """A fresh copy of an example table."""
    if (name := _known(name)) == "pain":
        return _simulated_pain()
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def _known(name: str) -> str:
    for known in _DESCRIPTIONS:
        if known.casefold() == str(name).casefold():
            return known
    raise DataError(f"there is no example table '{name}'; {suggestion(name, _DESCRIPTIONS)}")


def _simulated_pain() -> pd.DataFrame:
    """Pain climbs under placebo and hardly under medication, and spreads as it climbs. Some women leave early."""
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    women, readings = 90, 6
    woman, T = np.repeat(np.arange(women), readings), np.tile(np.arange(1, readings + 1), women)
    R = woman % 2
    trend = (8.0 - 6.5 * R) * T
    pain = (
        22 + trend + 11 * rng.standard_normal(women)[woman] + (4 + 0.25 * trend) * rng.standard_normal(T.size)
    )
    last = np.minimum(rng.randint(2, 9, women), readings)
    trial = pd.DataFrame({"id": woman + 1, "R": R, "T": T, "pain": pain.clip(0, 100).round(1)})
    return trial[last[woman] >= T].reset_index(drop=True)
