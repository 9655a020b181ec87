"""The command line. Results go to standard output; progress and warnings go to standard error."""

import gc
import os
import sys
from collections.abc import Sequence

import mixqr
from mixqr._interrupts import plain_interrupts
from mixqr.cli._commands import say, set_output
from mixqr.cli._parser import parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run `mixqr` with these arguments, and return its exit status."""
    arguments = parser().parse_args(argv)
    set_output()
    try:
        with plain_interrupts():
            status = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except mixqr.MixqrError as error:
        say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 141


def _script() -> int:
    """`main` for a process of its own.

    Collecting garbage during imports and at exit would take a third of a small fit's time.
    """
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()
