import numpy as np
import pytest
from scipy import stats

import mixqr
import strangers
from mixqr import DataError, testing
from mixqr.model import Estimate, Parameter, PiecewiseForm, Predictor
from mixqr.numerics import VarianceMixture
from mixqr.registry._discovery import installed
from mixqr_plugins.engines.mode import Mode
from mixqr_plugins.families.ald import ALD
from mixqr_plugins.families.binary import Binary
from mixqr_plugins.families.flexible import Flexible
from mixqr_plugins.families.poisson import Poisson
from mixqr_plugins.laws.laplace import LaplaceLaw
from mixqr_plugins.penalties.convex import Lasso

WORKING = Flexible().working_model


@pytest.mark.parametrize("entry", installed().entries, ids=lambda entry: f"{entry.kind}-{entry.name}")
def test_every_installed_component_passes(entry):
    assert getattr(testing, f"check_{entry.kind}")(entry.name) is None


def broken(base, **members):
    return type("Broken", (base,), members)()


def broken_lasso(**members):
    def bind(self, design):
        bound = Lasso().bind(design)
        return type("Broken", (type(bound),), members)(bound.l1)

    return broken(Lasso, bind=bind)


def doubled(method):
    return lambda *args: 2 * np.asarray(method(*args))


def broken_working_model(**members):
    return broken(Flexible, working_model=broken(type(WORKING), **members))


class TextbookMCP:
    """Right for a mean loss, whose curvature is 1."""

    def bind(self, design):
        return self

    def value(self, beta, lam):
        size = np.minimum(np.abs(beta), 3 * lam)
        return np.sum(lam * size - size**2 / 6)

    def proximal(self, beta, lam, step):
        shrunk = np.sign(beta) * np.maximum(np.abs(beta) - step * lam, 0) / (1 - step / 3)
        return np.where(np.abs(beta) > 3 * lam, beta, shrunk)


BREAKS = [
    ("family", object(), "lacks"),
    (
        "family",
        broken(strangers.PlainPoisson, parameters=("scale",)),
        "list or tuple of mixqr.model.Parameter",
    ),
    ("family", broken(strangers.PlainPoisson, check_response=lambda _, y: ["odd"]), "list of Note"),
    (
        "family",
        broken(strangers.PlainGaussian, log_density=lambda _, y, eta, p: -((y - eta) ** 2)),
        "integrate to 1",
    ),
    (
        "family",
        broken(strangers.PlainPoisson, sample=lambda _, eta, p, rng: 1.0 * rng.poisson(1.1 * np.exp(eta))),
        "sample does not follow",
    ),
    ("family", broken(Poisson, derivatives=doubled(Poisson.derivatives)), "first derivative"),
    (
        "family",
        broken(Poisson, support=lambda _, y, eta, p: (np.arange(3.0)[:, None], 1)),
        "support must sum",
    ),
    (
        "family",
        broken(Binary, tau=0.3, __init__=lambda _: None, tilted=doubled(Binary.tilted)),
        "tilted must",
    ),
    ("family", broken(strangers.PlainLaplace, piecewise=ALD(0.4).piecewise), "piecewise must describe"),
    (
        "law",
        broken(strangers.PlainNormalLaw, sample=doubled(strangers.PlainNormalLaw.sample)),
        "sample does not follow",
    ),
    ("law", broken(strangers.PlainNormalLaw, log_density=lambda _, u, p: -np.sum(u * u)), "last axis"),
    (
        "law",
        broken(strangers.PlainNormalLaw, piecewise=PiecewiseForm(0, precision=1)),
        "piecewise must describe",
    ),
    ("law", broken(LaplaceLaw, mixture=lambda _, p: (np.zeros(1), np.ones(1))), "mixture must describe"),
    ("law", broken(LaplaceLaw, variance_mixture=VarianceMixture(3.0)), "variance_mixture must describe"),
    (
        "family",
        broken(Binary, tau=0.3, __init__=lambda _: None, latent_error=ALD(0.4).piecewise),
        "latent_error must",
    ),
    ("penalty", broken_lasso(proximal=lambda _, beta, lam, step: beta / (1 + lam)), "proximal must minimise"),
    ("penalty", broken_lasso(tangent=lambda _, beta, lam: (lam / 2, 0)), "tangent must"),
    ("family", broken(strangers.PlainPoisson, derivative=Poisson.derivatives), "spell it 'derivatives'"),
    ("family", broken(strangers.PlainGaussian, locationScale=True), "spell it 'location_scale'"),
    ("law", broken(strangers.PlainNormalLaw, corelated=False), "spell it 'correlated'"),
    ("penalty", broken(TextbookMCP, standardise=False), "spell it 'standardize'"),
    ("penalty", broken_lasso(with_pilots=print), "spell it 'with_pilot'"),
    ("engine", broken(Mode, maximises_likelihood=True), "spell it 'maximizes_likelihood'"),
    ("family", broken(strangers.Welsch, likelihood=None), "must name the `likelihood`"),
    (
        "family",
        broken(strangers.Shares, wide=broken(strangers.WideShares, observed=None)),
        "must offer observed",
    ),
    (
        "family",
        broken(strangers.Shares, wide=broken(strangers.WideShares, sample_like=lambda _, y, *rest: y)),
        "sample_like does not follow",
    ),
    ("family", broken_working_model(predictors=(Predictor("sigma"),)), "the predictor 'sigma' is none of"),
    ("family", broken_working_model(profiles=lambda _, z: np.ones((3, 7))), "a finite value at each z"),
    ("penalty", TextbookMCP(), "would act as a lasso"),
    ("engine", broken(Mode, fit=lambda _, problem, start, *rest: start), "must return an Estimate"),
    (
        "engine",
        broken(Mode, fit=lambda _, problem, start, *rest: Estimate(start)),
        "standard errors from|ignores",
    ),
    ("engine", broken(Mode, check=lambda _, problem: "no"), "list of reasons"),
    ("engine", broken(Mode, check=lambda _, problem: ["never"]), "refuses every model"),
]


@pytest.mark.parametrize(("kind", "component", "message"), BREAKS)
def test_a_component_broken_on_purpose_is_told_what_is_wrong(kind, component, message):
    with pytest.raises(AssertionError, match=message):
        getattr(testing, f"check_{kind}")(component)


class Gamma:
    parameters = (Parameter("shape", start=0.7),)

    def check_response(self, y):
        if np.any(y <= 0):
            raise DataError("it must be positive")
        return []

    def log_density(self, y, eta, params):
        return stats.gamma.logpdf(y, params[0], scale=np.exp(eta) / params[0])

    def sample(self, eta, params, rng):
        return rng.gamma(params[0], np.exp(eta) / params[0])

    def predict(self, eta, params):
        return np.exp(eta)

    def dispersion(self, params):
        return 1.0


def test_a_family_of_positive_responses_is_checked_where_it_lives():
    assert testing.check_family(Gamma()) is None
    with pytest.raises(AssertionError, match="integrate to 1"):
        testing.check_family(broken(Gamma, log_density=lambda *args: Gamma.log_density(*args) + 0.01))


def test_a_fit_with_an_undefined_density_points_to_the_kit():
    family = broken(strangers.PlainGaussian, log_density=lambda _, y, eta, p: np.nan * (y - eta))
    with pytest.raises(mixqr.MixqrError, match="check_family"):
        mixqr.fit("pain ~ R + (1|id)", mixqr.datasets.load("pain"), family=family)


def test_a_default_tau_that_is_a_number_is_pointed_out(monkeypatch):
    monkeypatch.setattr("mixqr.registry._discovery._registered", {})
    mixqr.register("family", "median", lambda tau=0.5: ALD(tau))
    with pytest.warns(mixqr.MixqrWarning, match="should default to None"):
        testing.check_family("median")
