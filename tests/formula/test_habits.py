"""Formulas and labels as people type them. The data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr.formula._build import build_design

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.arange(240) // 4, "x": RNG.uniform(size=240), "y": RNG.normal(size=240)})
CELLS = DATA.assign(f=np.array(list("ABC"))[DATA.id % 3], h=np.array(list("uv"))[DATA.id % 2])


@pytest.mark.parametrize("cluster", ["id", ["id", "year"]])
def test_the_dot_leaves_out_the_clusters(cluster):
    design, _ = build_design("y ~ .", DATA.assign(year=np.arange(240) % 4), cluster=cluster)
    assert design.columns == ("Intercept", "x", *["year"] * (cluster == "id"))


@pytest.mark.parametrize(
    "labels", [("Male", "male"), ("New York", "New  York"), ("a", "a\xa0"), ("é", "e\u0301")]
)
@pytest.mark.parametrize(("formula", "cluster"), [("y ~ g", None), ("y ~ (1|g)", None), ("y ~ x", "g")])
def test_labels_that_differ_only_in_case_or_spaces_are_named(labels, formula, cluster):
    notes = build_design(formula, DATA.assign(g=[*labels, "other"] * 80), cluster=cluster)[1].notes
    (text,) = [note.text for note in notes if note.warning and "kept apart" in note.text]
    assert all(f"'{label}'" in text for label in labels) and "'other'" not in text


def test_a_colon_joins_two_factors_inside_a_call_also_in_a_saved_fit(tmp_path):
    joined = CELLS.assign(cell=CELLS.f + ":" + CELLS.h)
    expected = mixqr.fit("y ~ cell + s(x, by=cell, k=5)", joined, family="gaussian")
    mixqr.fit("y ~ f * h + s(x, by=f:h, k=5)", CELLS, family="gaussian").save(tmp_path / "fit")
    fit = mixqr.load(tmp_path / "fit")
    assert "s(x, by=f:h, k=5)[B:v][1]" in fit.coef
    np.testing.assert_allclose(fit.predict(CELLS[8:16]), expected.predict(joined[8:16]), atol=1e-4)
    with pytest.raises(mixqr.FormulaError, match=r"write factor\(\)"):
        build_design("y ~ s(x, by=f:id)", CELLS)
    with pytest.warns(mixqr.MixqrWarning, match="by=f:h"):
        fit.predict(CELLS[:1].assign(x=9))


@pytest.mark.parametrize("by", ["f * h", "f + h", "c(f, h)"])
def test_other_ways_to_join_factors_in_by_are_told_the_colon(by):
    with pytest.raises(mixqr.FormulaError, match="write by=f:h"):
        build_design(f"y ~ s(x, by={by})", CELLS)


@pytest.mark.parametrize(
    ("y", "meant"),
    [
        (np.exp(DATA.x + DATA.y).clip(upper=5), "censored(log(y), upper=log(5))"),
        (np.exp(np.round(1.5 * (DATA.x + DATA.y)) / 3), "rounded(log(y), step=1/3)"),
    ],
)
def test_the_advice_of_a_note_on_ties_mends_the_fit(y, meant):
    def fit(response):
        return mixqr.fit(f"{response} ~ x", DATA.assign(y=y), family="gaussian")

    advice = re.search(r"(censored|rounded)\(.*?=.*?\)", " ".join(fit("log(y)").notes))[0]
    np.testing.assert_allclose(fit(advice).coef, fit(meant).coef, rtol=1e-4)
