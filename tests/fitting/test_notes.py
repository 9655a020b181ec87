"""Each note appears on the data that call for it, and none on ordinary data."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from mixqr_example.negative_binomial import NegativeBinomial
from scipy import stats

import mixqr
import simulate
from mixqr.model import Parameter

PANEL, FORMULA = simulate.panel(), "y ~ t + x + (1|id)"


def fit(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        return mixqr.fit(formula, data, **{"family": "ald"} | options)


def notes(*args, **options):
    return " ".join(fit(*args, **options).notes)


def with_value(where, value=9999):
    return PANEL.assign(y=PANEL.y.mask(where, value))


class Cauchy:
    parameters, location_scale = (Parameter("scale"),), True

    def check_response(self, y):
        return []

    def log_density(self, y, eta, params):
        return -np.log(np.pi * params[0]) - np.log1p(((y - eta) / params[0]) ** 2)

    def sample(self, eta, params, rng):
        return eta + params[0] * rng.standard_cauchy(eta.shape)

    def predict(self, eta, params):
        return eta

    def dispersion(self, params):
        return 1.0


@pytest.mark.parametrize("options", [{"tau": [0.1, 0.5, 0.9]}, {"family": "gaussian"}], ids=str)
def test_ordinary_data_get_no_note(options, sleepstudy, orthodont):
    studies = [
        ("Reaction ~ Days + (1|Subject)", sleepstudy),
        ("distance ~ age + (1|Subject)", orthodont),
        ("y ~ t + (t||id)", simulate.panel(100, 2)),
        ("y ~ t + (t|id)", simulate.panel(60, 3)),
        (simulate.NESTED, simulate.nested(20, 2, 3)),
        (simulate.CROSSED, simulate.crossed(300, 20, 15)),
        *((simulate.INTERCEPT, simulate.intercept(40, errors=law, tau=0.9)) for law in ("ald", "t3")),
    ]
    said = [
        note for study in studies for note in mixqr.fit(*study, se=None, **{"family": "ald"} | options).notes
    ]
    assert [note for note in said if "Singular fit" not in note] == []


@pytest.mark.parametrize("options", [{"tau": [0.05, 0.5, 0.95]}, {"family": "gaussian"}], ids=str)
@pytest.mark.parametrize("value", [9999, -999, 1e12])
def test_a_wild_value_is_named_once_and_the_groups_are_not_called_alike(options, value):
    data = with_value(PANEL.index == 137, value).set_axis(PANEL.index + 1000)
    with pytest.warns(mixqr.MixqrWarning, match="^Outliers.* 1 row .*index: 1137 .*flexible") as caught:
        result = mixqr.fit(FORMULA, data, se=None, **{"family": "ald"} | options)
    assert len(caught) == 1 and "by chance" not in " ".join(result.notes)


def test_many_codes_cauchy_tails_a_wild_group_and_a_majority_of_ties_are_found():
    assert "50 rows" in notes(FORMULA, with_value(PANEL.t == PANEL.id % 10), tau=0.95)
    tails = PANEL.assign(y=PANEL.y + 2 * np.random.default_rng(0).standard_cauchy(500))
    assert "Outliers" in (said := notes(FORMULA, tails)) and "by chance" not in said
    assert "1 group far from the rest: '7'" in notes(FORMULA, with_value(PANEL.id == 7))
    with pytest.warns(mixqr.MixqrWarning, match="70% of the rows have the value 3.*flexible"):
        mixqr.fit(FORMULA, with_value(PANEL.index % 10 < 7, 3), family="ald")


@pytest.mark.parametrize("family", ["gaussian_mdpde", Cauchy()])
def test_a_family_that_resists_a_wild_value_is_not_warned(family):
    assert "Outl" not in notes("y ~ t + x", with_value(PANEL.index == 137), family=family)


def test_groups_are_called_alike_only_where_they_are():
    alike = PANEL.assign(y=PANEL.y - PANEL.groupby("id").y.transform("mean"))
    assert "by chance" in notes("y ~ t + (1|id)", alike, family="gaussian")
    result = fit(FORMULA, with_value(PANEL.index == 137))
    assert stats.kruskal(*(rows for _, rows in result.residuals.groupby(PANEL.id))).pvalue < 1e-6
    assert "do differ" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("y", "text"),
    [
        (PANEL.y.clip(lower=1), f"a floor at 1 ({np.mean(PANEL.y <= 1):.0%} of the rows)"),
        (PANEL.y.clip(upper=6), "a ceiling at 6"),
        (PANEL.y.clip(0, 7), ") and a ceiling at 7"),
        (PANEL.y.round(), "heavy ties"),
        (PANEL.y.mask(PANEL.t % 4 == 0, 3), "30% of the rows at 3"),
    ],
)
def test_a_floor_a_ceiling_or_ties_get_a_note_and_no_warning(y, text):
    (note,) = mixqr.fit("y ~ t + x", PANEL.assign(y=y)).notes
    advice = (
        "code for missing" if "30%" in text else "rounded(y, step=1)" if "ties" in text else "censored(y, "
    )
    assert text in note and advice in note


@pytest.mark.parametrize(
    ("bars", "visits", "names"),
    [
        ("(t|id)", 2, {"sd(id:Intercept)", "sd(id:t)", "cor(id:Intercept,t)", "scale"}),
        ("(I(1e6 * t + 2e9)|id)", 2, None),
        ("(0 + C(t)||id)", 3, {"sd(id:C(t)[0])", "sd(id:C(t)[1])", "sd(id:C(t)[2])", "scale"}),
        ("(1|id) + (1|twin)", 4, {"sd(id:Intercept)", "sd(twin:Intercept)"}),
        ("(1|id/twin)", 4, None),
        ("(arm|id)", 4, {"sd(id:arm)", "cor(id:Intercept,arm)"}),
        ("C(id) + (1|id)", 4, {"sd(id:Intercept)"}),
    ],
)
def test_variances_that_cannot_be_told_apart_are_named_and_have_no_error(bars, visits, names):
    data = simulate.panel(40, visits).assign(twin=lambda d: 99 - d.id, arm=lambda d: d.id % 2)
    result = fit(f"y ~ t + {bars}", data, family="gaussian")
    (note,) = (note for note in result.notes if note.startswith("Not identified"))
    errors = result.variance_components.std_error
    named = {name for name in errors.index if f"'{name}'" in note}
    assert named == names if names else len(named) > 1
    assert errors[list(named)].isna().all() and "by chance" not in " ".join(result.notes)


def test_an_effect_for_each_row_is_identified_for_counts_but_not_for_a_yes_or_no():
    data = simulate.counts(100, 1)
    assert "identified" not in notes(simulate.COUNTS, data, family="poisson")
    assert "identified" in notes("I(y > 4) ~ x1 + (1|id)", data, family="binomial")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_dispersion_is_pearsons(link):
    data = simulate.counts(40, sd=0.8).assign(m=lambda d: 5 + d.index % 7)
    counts = smf.glm("y ~ x1", data, family=sm.families.Poisson()).fit()
    said = notes("y ~ x1", data, family="poisson", se="model")
    assert f"{counts.pearson_chi2 / counts.df_resid:.1f} times" in said and "se='sandwich'" in said
    assert "se='sandwich'" not in notes("y ~ x1", data, family="poisson", se="sandwich")
    shares = smf.glm(
        "y + m ~ x1",
        data,
        family=sm.families.Binomial(
            {"logit": sm.families.links.Logit, "probit": sm.families.links.Probit}[link]()
        ),
    ).fit()
    said = notes("cbind(y, m) ~ x1", data, family=f"binomial(link='{link}')")
    assert f"{shares.pearson_chi2 / shares.df_resid:.1f} times" in said


def test_counts_that_fit_their_family_are_not_called_overdispersed():
    for seed in range(10):
        for level in (-2, 2):
            assert not fit(
                "y ~ x1 + x2", simulate.counts(20, sd=0, level=level, seed=seed), family="poisson"
            ).notes
    assert not fit(simulate.COUNTS, simulate.counts(40), family="poisson").notes
    assert "dispers" not in notes(
        "y ~ x1 + x2", simulate.counts(40, sd=0, outliers=0.2), family="poisson_mdpde"
    )
    assert "dispers" in notes("y ~ x1 + x2", simulate.counts(40, sd=1.0, level=3), family="poisson_mdpde")


def test_a_parameter_at_its_bound_has_no_standard_error():
    even = PANEL.assign(y=4 + PANEL.t % 3)
    result = fit("y ~ x", even, family=NegativeBinomial())
    assert np.isnan(result.variance_components.std_error["size"]) and "upper bound" in result.notes[0]
    result = fit("y ~ x1", simulate.counts(40), family=NegativeBinomial())
    assert result.variance_components.std_error["size"] > 0 and not result.notes


@pytest.mark.parametrize("seed", range(6))
def test_a_robust_fit_is_finite_or_names_what_runs_away(seed):
    rng = np.random.default_rng(seed)
    data = {name: rng.choice(list("abcd")[:levels], 140) for name, levels in (("f", 2), ("g", 2), ("h", 4))}
    result = fit(
        "y ~ f + g + h", {**data, "y": rng.negative_binomial(1.2, 0.07, 140)}, family="poisson_mdpde(0.9)"
    )
    assert all(f"'{name}'" in " ".join(result.notes) for name in result.coef.index[result.coef.abs() > 15])


def test_counts_too_scattered_for_any_mean_run_to_infinity_with_one_warning():
    """No mean gives more than one of these a weight, so the loss is positive and falls toward 0 as the mean grows."""
    data = {"rare": np.arange(60) < 20, "y": np.append(100 * 2.0 ** np.arange(20), np.arange(40) % 3 + 4)}
    with pytest.warns(mixqr.MixqrWarning, match="'rare' runs to infinity.* 20 of the 20 rows"):
        result = mixqr.fit("y ~ rare", data, family="poisson_mdpde(1)", start={"rare": 25})
    assert result.se.isna().tolist() == [False, True] and "infinity" in str(result)
