"""The values that pass between stages, and what a family, law, penalty or engine must offer."""

from mixqr.model._capabilities import offered, stated
from mixqr.model._components import Family, Law, Penalty, check_lam
from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Clustering, Design, RandomTerm
from mixqr.model._divergence import Divergence
from mixqr.model._drift import BlockLaws
from mixqr.model._engine import BAR_TERMS, Engine, Need, Progress, check_search_options, unmet
from mixqr.model._forms import MixtureForm, PiecewiseForm
from mixqr.model._integrator import Effects
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter, Predictor
from mixqr.model._parameters import SMALLEST_SCALE, Parameters
from mixqr.model._predictors import ErrorShape, mixture_form
from mixqr.model._problem import Draws, Estimate, Problem, Trace
from mixqr.model._response import Response, check_counts, count_support
from mixqr.model._ridge import Ridge
from mixqr.model._rows import RowLikelihood
from mixqr.model._shrinkage import Shrinkage
from mixqr.model._smooth import Roughness, Smooth
from mixqr.model._traits import (
    check_tau,
    has_bounded_loss,
    has_likelihood,
    has_location_scale,
    has_two_levels,
    is_robust,
    lam_of,
    linear_form,
    normal_form,
    piecewise_form,
    scale_index,
    scale_of,
    working_model,
)
from mixqr.model._units import EffectWeights, Units

__all__ = [
    "BAR_TERMS",
    "SMALLEST_SCALE",
    "BlockLaws",
    "Clustering",
    "Coordinates",
    "Design",
    "Divergence",
    "Draws",
    "EffectWeights",
    "Effects",
    "Engine",
    "ErrorShape",
    "Estimate",
    "Family",
    "Law",
    "MixtureForm",
    "Need",
    "Note",
    "Parameter",
    "Parameters",
    "Penalty",
    "PiecewiseForm",
    "Predictor",
    "Problem",
    "Progress",
    "RandomTerm",
    "Response",
    "Ridge",
    "Roughness",
    "RowLikelihood",
    "Shrinkage",
    "Smooth",
    "Trace",
    "Units",
    "check_counts",
    "check_lam",
    "check_search_options",
    "check_tau",
    "count_support",
    "has_bounded_loss",
    "has_likelihood",
    "has_location_scale",
    "has_two_levels",
    "is_robust",
    "lam_of",
    "linear_form",
    "mixture_form",
    "normal_form",
    "offered",
    "piecewise_form",
    "scale_index",
    "scale_of",
    "stated",
    "unmet",
    "working_model",
]
