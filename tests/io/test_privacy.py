"""What a saved fit gives away, and what it may replace. The data are simulated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr.io.saved._json_values import decode

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
GROUPS = 37


def people(seed=0):
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), 5)
    age, level, effect, slope = rng.normal(size=(4, GROUPS))[:, person]
    data = pd.DataFrame(
        {"age": 50 + 9 * age, "x": level + rng.normal(size=person.size), "t": np.arange(person.size) % 5}
    )
    data["y"] = data.x + 2 * effect + 0.5 * slope * data.t + rng.normal(size=person.size)
    data["id"] = [f"patient's {each}" for each in person]
    return data.assign(site=[f"clinic {each % 6}" for each in person]).rename(index="visit {}".format)


def arrays(value):
    """Every array in a file's content."""
    if isinstance(value, dict) and value.get("type") in ("array", "packed"):
        yield decode(value)
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays(part)


def test_a_file_without_rows_is_the_same_whichever_twin_has_which_covariates(tmp_path):
    """Twins have the same responses, so an exchange of their covariates changes no estimate and no effect."""
    data = people()
    twins, found = pd.concat([data, data.assign(id=data.id + "b")]), []
    for order in (1, -1):
        covariates = pd.concat([data, people(1)][::order])
        fit = mixqr.fit(
            "y ~ age + x + (1|id)",
            twins.assign(age=covariates.age.array, x=covariates.x.array),
            family="gaussian",
        )
        fit.save(tmp_path / "fit")
        content = json.loads((tmp_path / "fit").read_text())["content"]
        for term in content["fits"][0]["terms"]:
            del term["means"]  # an effect is what the covariates leave of the person's mean
        del content["fits"][0]["details"]["blp"], content["fits"][0]["uncertainty"]["influence"]
        found.append(np.concatenate([each.ravel() for each in arrays(content)]))
    np.testing.assert_allclose(*np.abs(found), rtol=1e-4, atol=1e-6)  # a principal component has either sign


@pytest.mark.parametrize("formula", ["y ~ age * t + (t|id)", "y ~ age + I(2 * age) + x + (1|id)"])
def test_a_known_groups_interval_needs_none_of_its_covariates(formula, tmp_path):
    (fit := mixqr.fit(formula, data := people(), family="gaussian")).save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        mixqr.load(tmp_path / "fit").predict_interval(data), fit.predict_interval(data)
    )


def test_a_file_of_format_2_loses_its_groups_covariates_when_it_is_saved_again(tmp_path):
    old = Path(__file__).parent / "version-2" / "poisson-rows.mixqr"
    mixqr.load(old).save(tmp_path / "fit")
    before, after = (json.loads(path.read_text())["content"]["fits"][0] for path in (old, tmp_path / "fit"))
    assert (before["effect_slopes"]["shape"], after["effect_slopes"]) == ([40, 1, 3], None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + group_mean(x, id) + (t|id)", {"family": "gaussian"}),
        ("y ~ x + (1|site/id)", {"family": "gaussian"}),
        ("y ~ x + (1|id)", {"family": "gaussian", "scale": "~ (1|id)"}),
        (
            "y ~ x + (1|id)",
            {"family": "ald", "engine": "smcmc(draws=50, warmup=20, chains=2, keep_effects=True)"},
        ),
        ("y ~ x + (1|id)", {"tau": [0.25, 0.75]}),
    ],
)
def test_without_groups_a_file_holds_none_and_predicts_new_ones_as_before(formula, options, tmp_path):
    fit = mixqr.fit(formula, data := people(), seed=0, n_jobs=1, **options)
    new = data[:10].assign(id=np.repeat(["a", "b"], 5), site="c")
    expected = fit.predict_range(new)
    fit.save(tmp_path / "first", groups=False)
    mixqr.load(tmp_path / "first").save(tmp_path / "again")
    for path in tmp_path.iterdir():
        assert not any(word in path.read_text() for word in ("patient", "clinic", "visit "))
        assert not any(GROUPS in each.shape for each in arrays(json.loads(path.read_text())))
        loaded = mixqr.load(path)
        assert str(loaded.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(loaded.predict_range(new), expected)
        np.testing.assert_allclose(loaded.predict(data[:10]), fit.predict(new))
        np.testing.assert_allclose(loaded.predict(new, history=new), fit.predict(new, history=new), rtol=1e-6)


@pytest.mark.parametrize(("rows", "named"), [(slice(7, 8), "visit 7"), (slice(45, 50), "patient's 9")])
def test_without_groups_the_notes_name_no_group_and_no_row_and_effects_are_refused(rows, named, tmp_path):
    data = people()
    data.loc[data.index[rows], "y"] += 900
    fit = mixqr.fit("y ~ x + (1|id)", data, family="gaussian")
    assert named in fit.summary().to_markdown()
    fit.save(path := tmp_path / "fit", groups=False)
    assert not any(word in path.read_text() for word in ("patient", "visit "))
    with pytest.raises(mixqr.MixqrError, match="groups=False"):
        _ = mixqr.load(path).random_effects
    with pytest.raises(mixqr.MixqrError, match="with its rows and without its groups"):
        fit.save(path, rows=True, groups=False)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x | id + site", "t", "effects of 'site'"),
        ("y ~ site + (0 + x|site)", "gaussian", "groups of 'site'"),
    ],
)
def test_groups_that_have_coefficients_cannot_be_left_out(formula, family, message, tmp_path):
    data = people().assign(site=np.array(list("abcde"))[np.arange(5 * GROUPS) % 5])
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(formula, data, family=family).save(tmp_path / "fit", groups=False)


def test_a_fit_replaces_only_a_fit_unless_told_to_overwrite(tmp_path):
    fit = mixqr.fit("y ~ x", people(), family="gaussian")
    (table := tmp_path / "table.csv").write_text("id,y\n1,2\n")
    with pytest.raises(mixqr.MixqrError, match="not a saved fit.*overwrite=True"):
        fit.save(table)
    assert table.read_text() == "id,y\n1,2\n"
    fit.save(table, overwrite=True)
    fit.save(table)
    (empty := tmp_path / "empty").touch()
    fit.save(empty)
    assert mixqr.load(table).coef.equals(mixqr.load(empty).coef)
