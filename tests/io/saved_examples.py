"""The fit in `version-1-rows.mixqr` and `version-2.mixqr`, which were saved with their rows.

`python tests/io/saved_examples.py PATH ROWS` saves it in the format of the installed mixqr. A released format's file is
never written again.
"""

import sys

import numpy as np
import pandas as pd

import mixqr


def table(rows):
    """Balanced, so that least squares gives the fit. Row 0 is an extra, with a blank."""
    at = np.arange(-1, rows)
    data = pd.DataFrame(
        {"id": [f"s{each % rows // 12}" for each in at], "t": at % 4, "arm": np.array(list("cab"))[at % 3]}
    )
    data["y"] = np.where(at < 0, np.nan, at // 12 % 5 + at % 4 + at % 3 + at * at % 7 / 4)
    times = pd.date_range("2024-03-01", periods=at.size, freq="D", tz="UTC")
    return data.set_axis(pd.MultiIndex.from_arrays([data.id.str.upper(), times], names=["unit", "day"]))


if __name__ == "__main__":
    fit = mixqr.fit("y ~ scale(t) + arm + (1|id)", table(int(sys.argv[2])), family="gaussian")
    fit.save(sys.argv[1], rows=True)
