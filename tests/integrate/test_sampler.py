"""The sampler's draws and the expanded score, against closed forms and dense grids."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

import oracles
import strangers
from mixqr.effects import EffectSampler, ExpandedLikelihood
from mixqr.model import Design, Parameters, Problem, RandomTerm
from mixqr_plugins.families.ald import ALD
from mixqr_plugins.families.gaussian import Gaussian
from mixqr_plugins.laws.ald import ALDLaw
from mixqr_plugins.laws.laplace import LaplaceLaw
from mixqr_plugins.laws.normal import NormalLaw

ROWS = np.arange(48)
X = np.column_stack([np.ones(48), np.random.default_rng(0).normal(size=48)])
Y = np.random.default_rng(1).normal(size=48) + np.repeat([-1, 0.3, 1.5, 0], 12)
WEIGHTS = 0.5 + ROWS % 3 / 2
BETA, SIGMA = np.array([0.2, -0.3]), 0.6


def term(name, codes, q=1):
    return RandomTerm(name, ("a", "b")[:q], X[:, :q], codes, codes.max() + 1)


def chain(terms, Psi, family, law, group_weights=None):
    design = Design(Y, X, np.zeros(48), WEIGHTS, ("a", "b"), ("a", "b"), tuple(terms), group_weights)
    shape = np.array([parameter.start for parameter in law.parameters], float)
    parameters = Parameters(BETA, np.array([SIGMA]), tuple(map(np.atleast_2d, Psi)), shape)
    return EffectSampler(Problem(design, family, law), parameters, np.random.default_rng(0))


def draw_effects(sampler, count=3000):
    return np.hstack([b.reshape(count, -1) for b in sampler.effects(sampler.draw(count)[0])])


def assert_mean_is(values, expected):
    """Within 4.5 standard errors, which come from the means of 50 batches."""
    batches = values.reshape(50, -1, values.shape[1]).mean(axis=1)
    assert np.all(np.abs(batches.mean(axis=0) - expected) < 4.5 * stats.sem(batches) + 1e-6)


LAYOUTS = {
    "slope": ([term("g", ROWS // 12, 2)], [[[1, 0.4], [0.4, 0.5]]]),
    "nested": ([term("g", ROWS // 12), term("h", ROWS // 4)], [4.0, 1.0]),
    "crossed": ([term("g", ROWS // 12), term("h", ROWS % 6)], [4.0, 2.0]),
    "crossed within": (
        [term("g", ROWS // 24), term("h", ROWS // 12), term("k", ROWS // 24 * 3 + ROWS % 3)],
        [4.0, 2.0, 1.0],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("family", "law"), [(Gaussian(), NormalLaw()), (strangers.PlainGaussian(), strangers.PlainNormalLaw())]
)
def test_gaussian_draws_have_the_mixed_model_equations_moments_and_mix_quickly(layout, family, law):
    terms, Psi = LAYOUTS[layout]
    Z = np.hstack([(np.eye(t.n_groups)[t.codes][:, :, None] * t.Z[:, None]).reshape(48, -1) for t in terms])
    prior = linalg.block_diag(*(np.kron(np.eye(t.n_groups), P) for t, P in zip(terms, Psi, strict=True)))
    cov = np.linalg.inv((Z.T * WEIGHTS) @ Z / SIGMA**2 + np.linalg.inv(prior))
    deviations = (
        draw_effects(chain(terms, Psi, family, law)) - cov @ Z.T @ (WEIGHTS * (Y - X @ BETA)) / SIGMA**2
    )
    assert_mean_is(deviations, 0)
    assert_mean_is(deviations**2, np.diag(cov))
    assert np.all(np.mean(deviations[1:] * deviations[:-1], axis=0) < 0.6 * np.diag(cov))


@pytest.mark.parametrize(
    ("name", "law"), [("normal", NormalLaw()), ("laplace", LaplaceLaw()), ("ald", ALDLaw(0.2))]
)
def test_draws_under_a_check_loss_have_the_integrals_mean(name, law):
    prior, groups = oracles.law_density(name, 0.7, 0.2), ROWS // 4
    _, means = oracles.split_integrals(
        Y - X @ BETA, groups, oracles.ald(SIGMA, 0.2), prior, 0.7, weights=WEIGHTS
    )
    assert_mean_is(draw_effects(chain([term("g", groups)], [0.49], ALD(0.2), law)), means)


@pytest.mark.parametrize("sd", [1e-3, 0.8, 1e5])
@pytest.mark.parametrize(
    ("name", "law"), [("normal", NormalLaw()), ("laplace", LaplaceLaw()), ("ald", ALDLaw(0.3))]
)
def test_exact_draws_fall_one_into_each_stratum_of_the_posterior(name, law, sd):
    z = np.where(ROWS % 5, X[:, 1], 0.0)
    draws = draw_effects(
        chain([RandomTerm("g", ("z",), z[:, None], ROWS // 12, 4)], [sd**2], ALD(0.3), law), 200
    )
    b = np.linspace(-20, 20, 40_001) * min(sd, 0.4)
    rows = WEIGHTS[:, None] * oracles.ald(SIGMA, 0.3)((Y - X @ BETA)[:, None], np.outer(z, b))
    heights = rows.reshape(4, 12, -1).sum(axis=1) + oracles.law_density(name, sd, 0.3)(b)
    for values, shares in zip(draws.T, special.softmax(heights, axis=1), strict=True):
        chances = np.interp(np.sort(values), b, np.cumsum(shares) - shares / 2)
        assert np.abs(200 * chances - np.arange(200) - 0.5).max() < 0.52


def test_rows_that_say_nothing_leave_correlated_effects_with_their_spherical_law():
    sampler = chain([term("g", ROWS // 12, 2)], [np.eye(2)], Gaussian(), LaplaceLaw())
    sampler.warm_up(sampler.coordinates.pack(replace(sampler.parameters, family=np.array([1e6]))))
    b = draw_effects(sampler, 10_000)
    assert_mean_is(b**2, 1)
    # The two share one exponential variance w, so E|b1 b2| = E[w] 2 / pi; apart it would be 1 / 2.
    assert_mean_is(np.abs(b[:, ::2] * b[:, 1::2]).mean(axis=1, keepdims=True), 2 / np.pi)


@pytest.mark.parametrize(("name", "law"), [("normal", NormalLaw()), ("ald", ALDLaw(0.2))])
def test_the_expanded_score_is_the_gradient_of_the_marginal_likelihood(name, law):
    groups, group_weights = ROWS // 12, np.array([1, 2, 0.5, 3])
    sampler = chain([term("g", groups)], [0.49], ALD(0.2), law, group_weights)

    def loglik(theta):
        at = sampler.coordinates.unpack(theta)
        family, sd = oracles.ald(at.family[0], 0.2), np.sqrt(at.Psi[0].item())
        prior = oracles.law_density(name, sd, 0.2)
        return (
            group_weights
            @ oracles.split_integrals(Y - X @ at.beta, groups, family, prior, sd, weights=WEIGHTS)[0]
        )

    likelihood = ExpandedLikelihood(sampler)
    scores = np.array([likelihood.expect(100)[0] for _ in range(50)])
    assert_mean_is(scores, oracles.gradient(loglik, sampler.theta))


class UniformLaw:
    parameters = ()

    def log_density(self, u, params):
        return np.where(np.abs(u) < 1.5, -np.log(3), -np.inf).sum(axis=-1)

    def sample(self, shape, params, rng):
        return rng.uniform(-1.5, 1.5, shape)


def test_the_score_is_right_under_a_law_whose_density_ends_abruptly():
    groups, u = ROWS // 12, np.linspace(-1.5, 1.5, 4001)
    sampler = chain([term("g", groups)], [0.49], Gaussian(), UniformLaw())

    def loglik(theta):
        at = sampler.coordinates.unpack(theta)
        rows = stats.norm.logpdf((Y - X @ at.beta)[:, None], np.sqrt(at.Psi[0].item()) * u, at.family[0])
        return np.log(np.exp((np.eye(4)[groups].T * WEIGHTS) @ rows).sum(axis=1)).sum()

    likelihood = ExpandedLikelihood(sampler)
    scores = np.array([likelihood.expect(100)[0] for _ in range(50)])
    assert_mean_is(scores, oracles.gradient(loglik, sampler.theta))
