"""What was released keeps working: its names and signatures, and plugins that were written against it.

`plugins/` holds the example plugin and the guide's as they were released. They are never edited.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from released.interface import interface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text(encoding="utf-8"))
NEW_DEFAULTS = {  # each has an upgrade step in the changelog
    "mixqr.fit": {"family": "'auto'"},
    "mixqr fit --family": {"value": "'auto'"},
    "mixqr predict --effects": {"value": "'auto'"},
    "mixqr.Result.predict": {"effects": "'auto'"},
    "mixqr.Result.cross_validate": {"effects": "None"},
    "mixqr.QuantileResults.predict": {"effects": "'auto'"},
    "mixqr.QuantileResults.predict_interval": {"effects": "'auto'"},
}


def takes(old, new):
    """Whether an argument is as it was, or may now also be given by position."""
    return new in (old, [old[0], old[1].replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"), old[2]])


def with_new_defaults(name, arguments):
    changed = NEW_DEFAULTS.get(name, {})
    return arguments and [[each[0], each[1], changed.get(each[0], each[2])] for each in arguments]


def breaks(old, new):
    """Whether some call that fitted the old signature fails, or changes its meaning, under the new one."""
    if old is None:
        return False
    by_name, known = {each[0]: each for each in new or ()}, {each[0] for each in old}
    positional = [[each[0] for each in some or () if each[1].startswith("POSITIONAL")] for some in (old, new)]
    added = [each for each in by_name.values() if each[0] not in known and not each[1].startswith("VAR")]
    return (
        not all(takes(each, by_name.get(each[0])) for each in old)
        or positional[1][: len(positional[0])] != positional[0]
        or any(default is None for _, _, default in added)
    )


def test_every_released_name_still_takes_the_calls_that_it_took():
    now = interface()
    assert [name for name in RELEASED if name not in now] == []
    assert [name for name, old in RELEASED.items() if breaks(with_new_defaults(name, old), now[name])] == []


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "2"]], False),
        ([A, B, ["c", "KEYWORD_ONLY", None]], True),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "2"], B], True),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], True),
        ([A, ["b", "KEYWORD_ONLY", "1"]], True),
        ([A], True),
        (None, True),
    ],
)
def test_only_a_new_option_at_the_end_is_no_break(new, is_break):
    assert breaks([A, B], new) == is_break


PROGRAM = """
import numpy as np
import mixqr, mixqr.testing, mixqr_example, mixqr_logistic, simulate, sys

assert mixqr_example.__file__.startswith(sys.argv[1])
mixqr.testing.check_family("logistic")
mixqr.testing.check_family("negative_binomial")
mixqr.testing.check_law("student")
mixqr.testing.check_penalty("group_lasso")
sleep = mixqr.datasets.load("sleepstudy")
counts = simulate.counts(groups=30, size=8)
fits = [
    mixqr.fit("Reaction ~ Days + (Days|Subject)", sleep, family="logistic"),
    mixqr.fit("Reaction ~ Days + (1|Subject)", sleep, engine="powell"),
    mixqr.fit(simulate.COUNTS, counts, family="negative_binomial", law="student(df=4)"),
    mixqr.fit("Reaction ~ Days + (1|Subject)", sleep, family="gaussian", penalty="group_lasso(lam=500)"),
]
print([[fit.loglik, *fit.coef] for fit in fits])
"""


def test_released_plugins_run_unedited_and_give_their_released_results(tmp_path):
    for package in ("mixqr_example", "mixqr_logistic"):
        (folder := tmp_path / f"{package}-0.1.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {package.replace('_', '-')}\nVersion: 0.1\n")
        (folder / "entry_points.txt").write_text(f"[mixqr]\n{package} = {package}\n")
    path = os.pathsep.join([str(tmp_path), str(HERE / "plugins"), *sys.path])
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(HERE)],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    released = json.loads((HERE / "results.json").read_text(encoding="utf-8"))
    assert json.loads(run.stdout) == [pytest.approx(each, rel=1e-4) for each in released]
