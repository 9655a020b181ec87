"""Survey weights, and the warning on weights that are taken as counts and are none."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mixqr
import simulate
from mixqr.cli import main
from mixqr.formula._build import build_design

ONE, NESTED = "y ~ x1 + (1|school)", "y ~ x1 + (1|school/room)"
LEVELS = {"weights": "w_row", "group_weights": {"school": "w_school", "room": "w_room"}}
DATA = simulate.survey(20, 3, 5)


def sampled(formula, data=DATA, **options):
    return mixqr.fit(formula, data, weight_type="sampling", **{"family": "ald"} | options)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(["y ~ x1", ONE, NESTED, ONE + " + (1|room)"]), st.floats(-250, 250))
def test_the_size_of_the_weights_changes_nothing(formula, power):
    usual, scaled = (
        build_design(formula, DATA, weights=DATA.w * factor, weight_type="sampling")[0]
        for factor in (1, 10**power)
    )
    np.testing.assert_allclose(scaled.total_weights, usual.total_weights)
    for term, same in zip(scaled.terms, usual.terms, strict=True):
        assert term.weights == pytest.approx(same.weights)
    assert np.ptp(usual.total_weights / DATA.w) < 1e-15  # every row still counts as its weight says


def test_equal_weights_are_no_weights():
    result, plain = sampled(NESTED, weights=np.full(len(DATA), 731.5)), mixqr.fit(NESTED, DATA, family="ald")
    pd.testing.assert_frame_equal(result.tidy(), plain.tidy())
    assert result.loglik == pytest.approx(plain.loglik)


@pytest.mark.parametrize("own", [None, "w_school"])
def test_rows_are_scaled_to_their_number_and_their_mean_weighs_the_group_unless_it_has_a_weight(own):
    means = DATA.groupby("school").w.transform("mean")
    expected = mixqr.fit(
        ONE, DATA, family="ald", weights=DATA.w / means, group_weights=own or means, weight_type="frequency"
    )
    result = sampled(ONE, weights="w", group_weights=own)
    pd.testing.assert_series_equal(result.coef, expected.coef, rtol=1e-4)


def test_weights_at_three_levels_maximise_the_gaussian_pseudo_likelihood():
    """Each room's integral is raised to its weight. Both integrals are taken on a grid."""
    data = simulate.survey(12, 3, 4)
    y, x, w_row, w_room, w_school = (
        data[name].to_numpy().reshape(12, 3, 4) for name in ("y", "x1", "w_row", "w_room", "w_school")
    )
    w_row, w_room = (
        w_row / w_row.mean(axis=2, keepdims=True),
        w_room[..., 0] / w_room.mean(axis=(1, 2))[:, None],
    )
    w_school, u = w_school[:, 0, 0] / w_school.mean(), np.linspace(-5, 5, 41)
    masses = stats.norm.pdf(u) * (u[1] - u[0])

    def minus_loglik(theta):
        school_sd, room_sd, sigma = np.exp(theta[2:])
        r, b = y - theta[0] - theta[1] * x, school_sd * u[:, None] + room_sd * u
        squares, sums = ((w_row * r**power).sum(axis=2)[..., None, None] for power in (2, 1))
        rooms = (
            np.exp(-(squares - 2 * sums * b + 4 * b**2) / (2 * sigma**2))
            @ masses
            / (2 * np.pi * sigma**2) ** 2
        )
        return -w_school @ np.log(np.prod(rooms ** w_room[..., None], axis=1) @ masses)

    best = optimize.minimize(minus_loglik, [2, 1, 0, 0, 0])
    result = sampled(NESTED, data, family="gaussian", **LEVELS)
    assert result.coef.to_numpy() == pytest.approx(best.x[:2], abs=1e-3)
    assert result.variance_components.estimate.to_numpy() == pytest.approx(np.exp(best.x[2:]), abs=1e-3)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-3)

    # Given its school's effect, a room's is its shrunken mean residual, whatever its weight.
    school_effects, room_effects = (each.to_numpy() for each in result.random_effects.values())
    means = (w_row * (y - best.x[0] - best.x[1] * x)).mean(axis=2) - school_effects
    assert room_effects.reshape(12, 3) == pytest.approx(
        means / (1 + np.exp(2 * (best.x[4] - best.x[3])) / 4), abs=1e-3
    )


def test_weights_in_the_thousands_invent_no_random_slope():
    data = simulate.intercept(groups=100, errors="normal")
    weights = np.random.default_rng(0).integers(1, 5001, len(data))
    result = sampled("y ~ x1 + x2 + x3 + (x1|id)", data, weights=weights)
    assert result.converged
    assert result.variance_components.estimate.iloc[:2].to_numpy() == pytest.approx([1, 0], abs=0.15)


def test_without_groups_the_errors_are_the_sandwich():
    expected = smf.wls("y ~ x1", DATA, weights=DATA.w).fit(cov_type="HC0")
    result = sampled("y ~ x1", family="gaussian", weights="w", se="sandwich")
    assert result.se.to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-4)


def test_a_quantiles_error_knows_on_which_side_the_heavy_rows_lie():
    """Of the rows below the 0.2 quantile, all have the weight 3; of those above, half the population has 1."""
    rng = np.random.default_rng(0)
    high = rng.random(20_000) < 0.75
    data = {"y": np.abs(rng.normal(size=high.size)) * np.where(high, 1, -1), "w": np.where(high, 1, 3)}
    variance = (3 * (0.2 * 0.8**2 + 0.3 * 0.2**2) + 0.5 * 0.2**2) / 1.5 / high.size
    expected = np.sqrt(variance) / stats.norm.pdf(stats.norm.ppf(0.2))
    assert sampled("y ~ 1", data, tau=0.2, weights="w").se.item() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("engine", ["mcem", "saem", "smcmc(chains=2)"])
def test_random_engines_agree_with_the_default(engine):
    expected, result = (sampled(NESTED, engine=each, seed=1, **LEVELS) for each in ("auto", engine))
    assert (np.abs(result.coef - expected.coef) < 0.3 * expected.se).all()
    assert result.se.to_numpy() == pytest.approx(expected.se.to_numpy(), rel=0.25)
    assert np.abs(result.fitted - expected.fitted).max() < 0.2


def test_the_bootstrap_keeps_each_groups_weights():
    expected = sampled(NESTED, family="gaussian", **LEVELS)
    result = sampled(NESTED, family="gaussian", se="bootstrap(replicates=250)", seed=1, n_jobs=1, **LEVELS)
    assert (np.abs(result.conf_int().mean(axis=1) - expected.coef) < 0.5 * expected.se).all()
    assert result.se.to_numpy() == pytest.approx(expected.se.to_numpy(), rel=0.15)


def test_the_command_line_fits_several_quantiles_and_saves_the_kind_of_weights(tmp_path, capsys):
    DATA.to_csv(table := tmp_path / "survey.csv", index=False)
    options = "--weights w_row --group-weights school=w_school --group-weights school:room=w_room"
    options += " --tau 0.25 0.5 --family ald"
    saved = tmp_path / "fit.json"
    assert (
        main(["fit", NESTED, str(table), "--save", str(saved), "--weight-type", "sampling", *options.split()])
        == 0
    )
    assert "weights sampling" in " ".join(capsys.readouterr().out.split())
    loaded = mixqr.load(saved)
    assert (loaded.weight_type, mixqr.fit(ONE, DATA, family="ald").weight_type) == ("sampling", "frequency")
    np.testing.assert_allclose(loaded[0.25].coef, sampled(NESTED, tau=0.25, **LEVELS).coef, rtol=1e-5)


def test_a_dot_leaves_out_the_weights_of_every_level():
    assert list(sampled("y ~ . + (1|school/room)", DATA.drop(columns="w"), **LEVELS).coef.index) == [
        "Intercept",
        "x1",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_type": "survey"}, "'frequency' or 'sampling', not 'survey'"),
        ({"weights": None}, "needs weights or group_weights"),
        ({"se": "model"}, "wrong for sampling weights"),
        ({"group_weights": {"shool": "w_school"}}, "did you mean 'school'"),
        ({"group_weights": {"school": "w_shool"}}, "did you mean 'w_school'"),
        ({"group_weights": {"room": "w_row"}}, "constant within each 'school:room'"),
        ({"group_weights": {"room": "w_room", "school:room": "w_room"}}, "more than once"),
        ({"group_weights": {"room": "w_room"}, "weight_type": "frequency"}, "need weight_type='sampling'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(NESTED, DATA, **{"family": "ald", "weights": "w", "weight_type": "sampling", **options})


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.full(300, 1 / 300), "are not whole numbers, and average 0.00333"),
        (np.resize([0.5, 7.5], 300), "are not whole numbers, and average 4"),
    ],
)
def test_weights_that_do_not_look_like_counts_get_a_warning(weights, words):
    with pytest.warns(mixqr.MixqrWarning, match=rf"The weights {words}\..*weight_type"):
        mixqr.fit(ONE, DATA, family="ald", weights=weights, weight_type="frequency")


def test_fractions_near_one_get_a_note_and_small_counts_nothing():
    fractions, counts = (
        mixqr.fit(ONE, DATA, family="ald", weights=np.resize(each, 300), weight_type="frequency")
        for each in ([0.5, 1.5], [1, 9])
    )
    assert any("weight_type" in note for note in fractions.notes)
    assert counts.notes == []
