"""Progress on standard error, for work that lasts."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table

from mixqr._interrupts import plain_interrupts
from mixqr.numerics._jit import watch_compiler
from mixqr.report._summary import plain

_PATIENCE = 1.0  # seconds of work before anything is shown
_BAR_WIDTH = 16


class Display:
    """Remembers the latest report, for whoever draws it."""

    def __init__(self) -> None:
        self._stage = ""
        self._report: tuple[str, int | None, int | None] = ("", None, None)
        self._compiling = 0

    def __call__(self, activity: str, done: int | None = None, total: int | None = None) -> None:
        self._report = activity, done, total

    def stage(self, name: str) -> None:
        """Name the part of a larger job that the next reports belong to."""
        self._stage = f"{name}: "

    def compiling(self, change: int) -> None:
        self._compiling += change

    @property
    def bar(self) -> ProgressBar | None:
        _, done, total = self._report
        return None if self._compiling > 0 or not total else ProgressBar(total, done or 0, _BAR_WIDTH)

    def __str__(self) -> str:
        if self._compiling > 0:
            return "compiling, on the first run only"
        activity, done, total = self._report
        steps = "" if done is None else f", step {done:,}" if total is None else f", {done:,} of {total:,}"
        return f"{self._stage}{activity}{steps}"


@contextmanager
def progress_display(wanted: bool | None) -> Iterator[Display]:
    """A display that appears after a second and leaves no trace. By default it needs a terminal."""
    display = Display()
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        with plain_interrupts():
            yield display
        return
    finished = threading.Event()
    painter = threading.Thread(target=_paint, args=(display, finished), daemon=True)
    painter.start()
    try:
        with plain_interrupts(), watch_compiler(display.compiling):
            yield display
    finally:
        finished.set()
        painter.join()


def _paint(display: Display, finished: threading.Event) -> None:
    if finished.wait(_PATIENCE):
        return
    console = Console(stderr=True, force_jupyter=False)
    if not console.is_terminal:  # asked for in a log: a plain line now and then
        while not finished.is_set():
            console.print(plain(f"mixqr: {display}"))
            finished.wait(10 * _PATIENCE)
        return
    spinner = Spinner("line" if console.options.ascii_only else "dots")
    with Live(
        spinner,
        console=console,
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as live:
        while not finished.is_set():
            line = Table.grid(padding=(0, 1))
            line.add_row(display.bar or spinner, plain(str(display)))
            live.update(line, refresh=True)
            finished.wait(0.1)
