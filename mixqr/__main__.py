"""`python -m mixqr`."""

from mixqr.cli import main

raise SystemExit(main())
