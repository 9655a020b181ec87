"""Whether the sampler keeps the joint law of parameters and data, and how often its intervals hold the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mixqr
import simulate
from mixqr.model import Design, Parameters, Problem, RandomTerm
from mixqr_plugins.engines.smcmc import StructuredMCMC
from mixqr_plugins.engines.smcmc._arrays import lay_out
from mixqr_plugins.engines.smcmc._chains import ChainModel
from mixqr_plugins.engines.smcmc._gibbs import GibbsChain, compiled_rows
from mixqr_plugins.engines.smcmc._priors import make_priors
from mixqr_plugins.families.ald import ALD
from mixqr_plugins.families.binary import Binary
from mixqr_plugins.laws.adaptive_laplace import AdaptiveLaplaceLaw
from mixqr_plugins.laws.ald import ALDLaw
from mixqr_plugins.laws.laplace import LaplaceLaw
from mixqr_plugins.laws.normal import NormalLaw
from small_posteriors import DATA, TAU, standard_effects

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

BETA, SD, SCALE = stats.norm(0.5, 1), stats.halfnorm(scale=1.5), stats.invgamma(8, scale=7)
REPLICATES, STEPS = 2500, 10


def small_model(family, law):
    X, codes = np.column_stack([np.ones(10), DATA.x]), DATA.g.to_numpy(np.intp)
    term, names = RandomTerm("g", ("Intercept",), X[:, :1], codes, 4), ("Intercept", "x")
    problem = Problem(
        Design(np.zeros(10), X, DATA.o.to_numpy(), np.ones(10), names, names, (term,)), family, law
    )
    priors = {"coef": "normal(0.5, 1)", "sd": "half_normal(1.5)"}
    priors |= {"scale": "inverse_gamma(8, 7)"} if family.parameters else {}
    layout = lay_out(problem)
    return ChainModel(problem, layout, make_priors(problem, layout, priors), update=0, keep_effects=False)


def largest_z(model):
    """Geweke's test. From a draw of the prior, draw data and take an iteration in turn; the prior must remain.

    The replicates are independent, and each quantity's rank under the prior is uniform, so the z-scores are exact.
    """
    rng, design, family, law = (
        np.random.default_rng(0),
        model.problem.design,
        model.problem.family,
        model.problem.law,
    )
    chain = GibbsChain(model, compiled_rows(model), Parameters(np.zeros(2), np.ones(1), (np.eye(1),)), rng)
    ends, keep = [], np.zeros(1, bool)
    for _ in range(REPLICATES):
        state = chain.state
        state.beta[:], state.L[:] = BETA.rvs(2, rng), SD.rvs(random_state=rng)
        state.scalars[0] = SCALE.rvs(random_state=rng) if family.parameters else 1
        if law.name == "adaptive_laplace":  # its mixing variables are part of the state
            state.mixing[:] = 1 / rng.exponential(2 / rng.exponential(size=4))
            state.u[:] = rng.normal(size=4) / np.sqrt(state.mixing)
        else:
            state.u[:] = standard_effects(law.name, (1, 4, 1), False, rng).ravel()
        state.eta[:] = design.X @ state.beta + state.L[0, 0] * state.u[design.terms[0].codes]
        for _ in range(STEPS):
            chain.rows = chain.rows._replace(y=family.sample(state.eta + design.offset, state.scalars, rng))
            chain.advance(keep)
        ends.append([*state.beta, state.L[0, 0], state.u[0], state.scalars[0]])
    first, second, sd, u, scale = np.array(ends).T
    effects = np.sort(standard_effects(law.name, (1, 10**6, 1), False, rng).ravel())
    ranks = [BETA.cdf(first), BETA.cdf(second), SD.cdf(sd), np.searchsorted(effects, u) / effects.size]
    centred = np.array(ranks + [SCALE.cdf(scale)] * len(family.parameters)) - 0.5
    scores = [centred.mean(axis=1) * np.sqrt(12), ((centred**2).mean(axis=1) - 1 / 12) * np.sqrt(180)]
    return np.abs(scores).max() * np.sqrt(REPLICATES)


@pytest.mark.parametrize(
    "law", [NormalLaw(), LaplaceLaw(), ALDLaw(TAU), AdaptiveLaplaceLaw()], ids=lambda law: law.name
)
@pytest.mark.parametrize("family", [ALD(TAU), Binary(TAU)], ids=lambda family: family.name)
def test_the_joint_law_is_kept_unless_a_conditional_is_broken(family, law):
    model = small_model(family, law)
    covariance_prior = model.priors.covariance_prior
    # Only the centred draw of L reads `scaled`, which is the power in its Jacobian.
    without_jacobian = replace(
        model.priors, covariance_prior=covariance_prior._replace(scaled=0 * covariance_prior.scaled)
    )
    right, broken = largest_z(model), largest_z(replace(model, priors=without_jacobian))
    print(
        f"\n{family.name} with the {law.name} law: largest |z| {right:.1f}; broken on purpose, {broken:.1f}"
    )
    assert right < 4 < broken


def test_corrected_intervals_hold_each_slope_when_errors_are_normal():
    engine, held = StructuredMCMC(draws=1000, warmup=100, chains=2), []
    for seed in range(400):
        data = simulate.intercept(100, tau=0.25, errors="normal", seed=seed)
        result = mixqr.fit(
            simulate.INTERCEPT, data, family="ald", tau=0.25, engine=engine, seed=seed, n_jobs=1
        )
        raw = result.details["draws"][result.coef.index].quantile([0.025, 0.975]).to_numpy()
        bounds = np.array([result.conf_int().to_numpy().T, raw])
        held.append((bounds[:, 0] <= simulate.INTERCEPT_BETA) & (bounds[:, 1] >= simulate.INTERCEPT_BETA))
    corrected, raw = np.mean(held, axis=0)[:, 1:]
    print(f"\ncoverage of x1 to x4: corrected {corrected.round(3)}, raw posterior {raw.round(3)}")
    assert corrected.min() >= 0.9


@pytest.mark.parametrize("law", ["laplace", "adaptive_laplace"])
@pytest.mark.parametrize("scale", [1, "'sampled'"])
def test_the_truth_has_a_uniform_rank_among_a_binary_fits_draws(scale, law):
    """Simulation-based calibration, on 50 groups of 5 that are often nearly separated, and often without effects."""
    rng, data, ranks = np.random.default_rng(0), simulate.binary(), []
    X, codes = data.filter(like="x").to_numpy(), data.id.to_numpy()
    priors = {"coef": "normal(0, 5)", "sd": "square_gamma(0.1, 0.005)"}
    priors |= {} if scale == 1 else {"scale": "inverse_gamma(8, 7)"}
    engine = StructuredMCMC(draws=49, warmup=100, thin=15, chains=1, priors=priors)
    for seed in range(250):
        beta, sd = rng.normal(0, 5, 6), np.sqrt(rng.gamma(0.1, 1 / 0.005))
        sigma = 1 if scale == 1 else SCALE.rvs(random_state=rng)
        effects = sd * standard_effects(law, (1, 50, 1), False, rng).ravel()
        errors = sigma * (rng.exponential(size=250) / TAU - rng.exponential(size=250) / (1 - TAU))
        answers = data.assign(y=X @ beta + effects[codes] + errors > 0)
        options = {"family": f"binary(tau={TAU}, scale={scale})", "law": law, "engine": engine, "seed": seed}
        draws = mixqr.fit(simulate.BINARY, answers, n_jobs=1, **options).draws.to_numpy()
        lengths = np.linalg.norm(draws[:, :6], axis=1) / (1 if scale == 1 else draws[:, 7])
        truth = [np.linalg.norm(beta) / sigma, *beta, sd, sigma][: 1 + draws.shape[1]]
        ranks.append(np.sum(np.c_[lengths, draws] < truth, axis=0))
    p = np.array(
        [stats.chisquare(np.bincount(each // 5, minlength=10)).pvalue for each in np.transpose(ranks)]
    )
    print(f"\n{law}, scale {scale}: p of uniform ranks for the length, beta, sd and any scale {p.round(3)}")
    assert p.min() > 0.001


@pytest.mark.parametrize("law", ["laplace", "adaptive_laplace"])
@pytest.mark.parametrize("errors", ["ald", "normal", "t3", "laplace"])
def test_nine_binary_fits_in_ten_have_400_effective_draws_near_separation(errors, law):
    engine, least = StructuredMCMC(draws=6000, warmup=2000, chains=1, priors="vague"), []
    for seed in range(20):
        data = simulate.binary(beta=(5, 0, 0, 0, 0, 1), errors=errors, seed=seed)
        result = mixqr.fit(simulate.BINARY, data, family="binary", law=law, engine=engine, seed=seed)
        least.append(result.diagnostics.ess_bulk[result.coef.index].min())
    print(f"\n{law} law, {errors} errors: least effective draws {np.sort(least).round()}")
    assert np.mean(np.array(least) >= 400) >= 0.9
