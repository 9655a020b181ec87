import gc
import signal

import pytest
from hypothesis import settings

import mixqr
import quiet_arviz  # noqa: F401  (its first import of a day writes a file, which two workers would race for)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
# A shell's background job ignores interrupts, and the tests of interrupting would then run for an hour.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(200_000)  # the compiler makes so many objects that collecting them takes a third of its time


@pytest.fixture
def sleepstudy():
    return mixqr.datasets.load("sleepstudy")


@pytest.fixture
def orthodont():
    return mixqr.datasets.load("Orthodont")


@pytest.fixture
def pain():
    return mixqr.datasets.load("pain")
