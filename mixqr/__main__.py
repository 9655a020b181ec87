"""`python -m mixqr`."""

from mixqr.cli import _script

raise SystemExit(_script())
