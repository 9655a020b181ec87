"""The values that pass between stages, and what a family, law, penalty or engine must offer."""

from mixqr.model._capabilities import PiecewiseForm, check_tau, linear_form, piecewise_form
from mixqr.model._components import Engine, Family, Law, Parameter, Penalty, Progress, check_search_options
from mixqr.model._counts import check_counts, count_support
from mixqr.model._design import Design, RandomTerm
from mixqr.model._divergence import Divergence
from mixqr.model._note import Note
from mixqr.model._parameters import SMALLEST_SCALE, Parameters
from mixqr.model._problem import Estimate, Problem

__all__ = [
    "SMALLEST_SCALE",
    "Design",
    "Divergence",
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
    "check_counts",
    "check_search_options",
    "check_tau",
    "count_support",
    "linear_form",
    "piecewise_form",
]
