"""The dates, times and durations of SAS, Stata and SPSS, which store them as numbers with a display format."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.formula._columns import spelt
from mixqr.io.tables._reading import Reading

_DAY = 86_400
_FIRST, _LAST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")


@dataclass(frozen=True)
class Calendar:
    """A program's formats of each kind, as patterns, and the seconds in the unit of a date and of a time."""

    origin: str
    durations: str
    times: str
    dates: str
    date_unit: float
    time_unit: float = 1.0


SPSS = Calendar("1582-10-14", r"[DM]?TIME[\d.]*", r"(DATETIME|YMDHMS)[\d.]*", r"[AEJS]?DATE[\d.]*", 1)
STATA = Calendar("1960-01-01", r"%-?t[cC][HhMmSs:._+Aa]+", r"%-?t[cC].*", r"%-?t?d.*", _DAY, 0.001)
SAS = Calendar(
    "1960-01-01",
    r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*",
    r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[TN])[\d.]*",
    r"(DATE|WEEKDAT[EX]|WORDDAT[EX]|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA)[\d.]*",
    _DAY,
)


def convert_times(
    frame: pd.DataFrame, formats: dict[str, str | None], calendar: Calendar, reading: Reading
) -> None:
    """A duration becomes seconds, which may pass a day. A column with a value that is no date becomes text."""
    durations, broken = [], []
    for name, form in formats.items():
        if not form or frame[name].dtype.kind not in "iuf":
            continue
        is_time = re.fullmatch(calendar.times, form)
        if re.fullmatch(calendar.durations, form):
            frame[name] = frame[name] / (1 / calendar.time_unit)
            durations.append(name)
        elif is_time or re.fullmatch(calendar.dates, form):
            unit = calendar.time_unit if is_time else calendar.date_unit
            frame[name], is_whole = _moments(frame[name], unit, calendar.origin, "us" if is_time else "D")
            broken += [] if is_whole else [name]
    if durations:
        reading.chose(f"{listing(durations, 5)} in seconds")
    if broken:
        reading.chose(f"{listing(broken, 5)} as text, for values that are not dates")


def _moments(stored: pd.Series, unit: float, origin: str, precision: str) -> tuple[np.ndarray, bool]:
    start = np.datetime64(origin, "s")
    low, high = ((limit - start).astype(float) / unit for limit in (_FIRST, _LAST))
    is_date = stored.between(low, high).to_numpy()
    seconds, fraction = np.divmod(stored.where(is_date, 0).to_numpy(float) * unit, 1)
    ticks = seconds.astype(np.int64) * 1_000_000 + np.rint(fraction * 1e6).astype(np.int64)
    moments = (start + ticks.astype("timedelta64[us]")).astype(f"datetime64[{precision}]")
    moments[~is_date] = np.datetime64("NaT")
    if (is_date | stored.isna()).all():
        return moments.astype(object) if precision == "D" else moments, True
    return np.where(
        is_date, moments.astype(str), stored.map(spelt, na_action="ignore").to_numpy(object)
    ), False
