"""From a design to a standardised problem, and the checks before and after a fit."""
