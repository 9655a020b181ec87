"""Clocks and Markdown tables."""

import os
import subprocess
import sys
import time

import mixqr


def best_time(function, runs):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def warm_time(formula, data, runs, family="ald", **options):
    """The whole call: formula, fit and standard errors."""
    assert mixqr.fit(formula, data, family=family, **options).converged
    return best_time(lambda: mixqr.fit(formula, data, family=family, **options), runs)


def row(*cells):
    print("|", " | ".join(cell.replace("|", r"\|") for cell in cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def beside(seconds, ours):
    return f"{seconds:.3g} s ({seconds / ours:.2f}x)"


def in_new_process(code):
    """What the code prints, then the peak memory of its process in GB."""
    peak = "print(next(int(line.split()[1]) for line in open('/proc/self/status') if 'VmHWM' in line) / 1e6)"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", f"{code}\n{peak}"], env=environment, text=True)
    return [float(word) for word in output.split()]
