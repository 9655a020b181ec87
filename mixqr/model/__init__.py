"""The values that pass between stages, and what a family, law, penalty or engine must offer."""

from mixqr.model._capabilities import (
    PiecewiseForm,
    check_tau,
    has_location_scale,
    is_robust,
    linear_form,
    normal_form,
    piecewise_form,
)
from mixqr.model._components import (
    Engine,
    Family,
    Law,
    Parameter,
    Penalty,
    Progress,
    check_lam,
    check_search_options,
)
from mixqr.model._coordinates import Coordinates
from mixqr.model._counts import check_counts, count_support
from mixqr.model._derivatives import RowLikelihood
from mixqr.model._design import Design, RandomTerm
from mixqr.model._divergence import Divergence
from mixqr.model._draws import Draws
from mixqr.model._integrator import Effects
from mixqr.model._note import Note
from mixqr.model._parameters import SMALLEST_SCALE, Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._shrinkage import Shrinkage
from mixqr.model._trace import Trace
from mixqr.model._units import Units

__all__ = [
    "SMALLEST_SCALE",
    "Coordinates",
    "Design",
    "Divergence",
    "Draws",
    "Effects",
    "Engine",
    "Estimate",
    "Family",
    "Law",
    "Note",
    "Parameter",
    "Parameters",
    "Penalty",
    "PiecewiseForm",
    "Problem",
    "Progress",
    "RandomTerm",
    "RowLikelihood",
    "Shrinkage",
    "Trace",
    "Units",
    "check_counts",
    "check_lam",
    "check_search_options",
    "check_tau",
    "count_support",
    "has_location_scale",
    "is_robust",
    "linear_form",
    "normal_form",
    "piecewise_form",
]
