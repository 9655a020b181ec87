"""Names that have moved."""

from mixqr.integrate.mode._fixed import FixedIntegrator as SmoothIntegrator

__all__ = ["SmoothIntegrator"]
