"""What the five studies share: their options, their simulated data, and where their results go."""

import argparse
import re
import sys
import warnings
from importlib import import_module
from pathlib import Path
from statistics import fmean

import matplotlib
import pandas as pd
from joblib import Parallel, delayed

import mixqr

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))
simulate = import_module("simulate")  # the generators that the tests use
matplotlib.use("agg")


def options(script, runs=None):
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="a few small runs, to see that it works")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="where the picture goes")
    if runs is not None:
        parser.add_argument("--runs", type=int, default=runs, help="simulated data sets for each design")
    chosen = parser.parse_args()
    chosen.out.mkdir(parents=True, exist_ok=True)
    chosen.page = Path(script).with_suffix(".md")
    return chosen


def fit(formula, data, **model):
    """A simulation counts the fits that did not converge, and does not warn of each."""
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        return mixqr.fit(formula, data, n_jobs=1, progress=False, **{"family": "ald"} | model)


def replicate(function, cases, quick):
    """The rows that `function` gives for all cases, as one table."""
    found = Parallel(n_jobs=1 if quick else -1)(delayed(function)(*case) for case in cases)
    return pd.DataFrame([row for rows in found for row in rows])


def converged(results):
    """The share of these fits that converged."""
    return fmean(result.converged for result in results)


def with_converged(table, shares):
    """The table with that column, however many levels its header has."""
    table, depth = table.copy(), table.columns.nlevels
    table[("converged", *[""] * (depth - 1)) if depth > 1 else "converged"] = shares
    return table


def report(chosen, name, table, digits=3):
    """Print a table. A full run also puts it under the comment `<!-- name -->` on the study's page.

    Its column `converged` must give, for each row, the share of the fits behind that row that converged.
    """
    if "converged" not in table or not table["converged"].astype(float).between(0, 1).all():
        raise ValueError(f"the table '{name}' needs a column 'converged', with a share in every row")
    table = with_converged(table, table["converged"].astype(float))
    print(f"<!-- {name} -->\n{table.round(digits).to_string()}\n")
    if chosen.quick:
        return
    flat = table.reset_index()
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in flat]
    rows = [
        [f"{round(cell, digits):g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in flat.to_numpy(object)
    ]
    lines = [
        " | ".join(cell.replace("nan", "").replace("|", r"\|") for cell in row)
        for row in (header, ["---"] * len(header), *rows)
    ]
    text = f"<!-- {name} -->\n\n" + "".join(f"| {line} |\n" for line in lines)
    old = chosen.page.read_text(encoding="utf-8")
    chosen.page.write_text(re.sub(rf"<!-- {name} -->\n(\n(\|.*\n)+)?", lambda _: text, old), encoding="utf-8")
