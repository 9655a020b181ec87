"""Cached machine code follows all of its sources, and survives damage."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    "constants": "import numpy as np\nSHIFT = 1\nTABLE = np.array([10])\nWEIGHTS = (100, 0)\n",
    "deep": "from mixqr.numerics import kernel\n@kernel\ndef innermost():\n    return 1000\n",
    "rows": "from collections import namedtuple\nRow = namedtuple('Row', 'first second')\n",
    "steps": """from mixqr.numerics import loop_step
from cached_deep import innermost
from cached_constants import TABLE
@loop_step
def step(x):
    return x + TABLE[0] + innermost() + 10000
""",
    "unrelated": "VALUE = 1\n",
    "loops": """from mixqr.numerics import compiled_loop, loop_step
import cached_constants
from cached_constants import WEIGHTS
from cached_steps import step
from cached_unrelated import VALUE
@compiled_loop
def loop(row):
    return below(row.first) + cached_constants.SHIFT + sum([weight for weight in WEIGHTS])
@loop_step
def below(x):
    return step(x)
""",
}
ANSWER = 11111


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the sources afresh, and give the kernel's answer and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    for name, source in SOURCES.items():
        (tmp_path / f"cached_{name}.py").write_text(source)

    def answer():
        try:
            loop = importlib.import_module("cached_loops").loop
            return loop(importlib.import_module("cached_rows").Row(0, 5)), bool(loop.stats.cache_hits)
        finally:
            for name in SOURCES:
                sys.modules.pop(f"cached_{name}", None)

    assert answer() == (ANSWER, False)
    return answer


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("steps", "10000", "20000", 10000),
        ("deep", "1000", "2000", 1000),
        ("constants", "(100,", "(200,", 100),
        ("constants", "[10]", "[20]", 10),
        ("constants", "SHIFT = 1", "SHIFT = 2", 1),
        ("rows", "first second", "second first", 5),
    ],
)
def test_a_kernel_follows_an_edit_to_anything_compiled_into_it(run, tmp_path, name, old, new, change):
    edit(tmp_path / f"cached_{name}.py", old, new)
    assert run() == (ANSWER + change, False)


def test_an_edit_to_an_unrelated_file_compiles_nothing(run, tmp_path):
    edit(tmp_path / "cached_unrelated.py", "1", "2")
    assert run() == (ANSWER, True)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damaged",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-200] + bytes(150) + content[-50:],
    ],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(run, tmp_path, files, damaged):
    for path in (tmp_path / "cache").rglob(files):
        path.write_bytes(damaged(path.read_bytes()))
    assert [run(), run()] == [(ANSWER, False), (ANSWER, True)]


def test_a_cache_that_cannot_be_written_is_done_without(run, tmp_path):
    for path in list((tmp_path / "cache").rglob("*.nb?")):
        path.unlink()
        path.mkdir()  # stops even the superuser
    assert run() == (ANSWER, False)


def test_an_upgrade_that_changes_only_a_helper_gives_the_new_answer(tmp_path):
    project = tmp_path / "project"
    for folder in ("mixqr", "plugins/mixqr_plugins"):
        shutil.copytree(ROOT / folder, project / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    head = "from mixqr.numerics._jit import inlined, kernel\n"
    (project / "mixqr/_helper.py").write_text(head + "@inlined\ndef helper():\n    return 1\n")
    (project / "mixqr/_probe.py").write_text(
        head + "from mixqr._helper import helper\n@kernel\ndef probe():\n    return helper()\n"
    )
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "PYTHONPATH": str(tmp_path / "site"),
    }

    def installed_answer():
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--upgrade"]
        install = [sys.executable, "-m", "pip", "install", *options, "--target", tmp_path / "site", project]
        subprocess.run(install, check=True, capture_output=True)
        command = [sys.executable, "-c", "from mixqr._probe import probe; print(probe())"]
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert installed_answer() == 1
    assert list((tmp_path / "cache").rglob("_probe.*.nbc"))
    edit(project / "mixqr/_helper.py", "return 1", "return 2")
    assert installed_answer() == 2
