"""Fits in the circumstances that real programs put them in."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import mixqr
import mixqr_plugins

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")

FIT = """
import mixqr
def fit():
    sleep = mixqr.datasets.load("sleepstudy")
    return mixqr.fit("Reaction ~ Days + (1|Subject)", sleep, family="ald", n_jobs=2).loglik
"""


def output(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=120, **options
    ).stdout


def test_a_forked_child_fits_after_its_parent_has_used_threads():
    code = """
import multiprocessing, simulate
def large():
    return mixqr.fit(simulate.INTERCEPT, simulate.intercept(2000), n_jobs=2).loglik
before = large()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(large) == before)
"""
    assert output(FIT + code, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}).split() == ["True"]


def test_two_processes_start_at_once_on_an_empty_cache_and_a_third_reads_it(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = partial(output, env=environment)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(run, [FIT + "print(fit())"] * 2))
    assert list(tmp_path.rglob("*.nbc"))
    assert [*map(float, found), float(run(FIT + "print(fit())"))] == pytest.approx([-891.0775] * 3, abs=1e-3)


def test_a_fit_needs_no_writable_folder(tmp_path):
    for package in (mixqr, mixqr_plugins):
        copy = shutil.copytree(
            Path(package.__file__).parent,
            tmp_path / package.__name__,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
        for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
            (folder / "__pycache__").touch()  # a file in the cache's place stops even the superuser
    nowhere = os.devnull + "/nowhere"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    environment |= {"HOME": nowhere, "XDG_CACHE_HOME": nowhere}
    origin, loglik = output(
        FIT + "print(mixqr.__file__, fit(), sep='\\n')", cwd=tmp_path, env=environment
    ).splitlines()
    assert Path(origin).is_relative_to(tmp_path)
    assert float(loglik) == pytest.approx(-891.0775, abs=1e-3)


@pytest.mark.parametrize("engine", ["mcem(tol=2e-4, max_iter=100000)", "smcmc(draws=100000, thin=1000)"])
def test_an_interrupt_ends_a_long_fit_without_a_traceback_or_a_file(engine, tmp_path):
    code = f"""
import mixqr.cli, sys
arguments = ["fit", "pain ~ R*T + (1|id)", "example:pain", "--save", "fit.mixqr", "--engine", {engine!r}]
mixqr.cli.main([*arguments[:3], "--engine", {engine.partition("(")[0]!r}])
print("compiled", flush=True)
sys.exit(mixqr.cli.main(arguments))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as process:
        try:
            assert "compiled\n" in process.stdout
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert list(tmp_path.iterdir()) == []
