"""`compare` says when likelihoods are of different rows, and only then."""

import numpy as np
import pytest

import mixqr
import simulate

DATA = simulate.panel(20).assign(w=lambda d: 1 + d.t % 2, b=lambda d: d.t % 2)


def objects(*fits):
    return "do not compare" in " ".join(str(mixqr.compare(*fits)).split())


def fit(data=DATA, formula="y ~ x + (1|id)", family="gaussian", **options):
    return mixqr.fit(formula, data, family=family, **options)


@pytest.mark.parametrize(
    "other",
    [
        lambda: fit(DATA[10:]),
        lambda: fit(DATA.assign(x=DATA.x.mask(DATA.index < 10))),
        lambda: fit(DATA[:190].assign(y=2 * DATA.y)),
        lambda: fit(DATA[:190], weights="w"),
        lambda: fit(DATA[:190], group_weights={id: 1 + id % 2 for id in range(19)}),
    ],
)
def test_other_rows_responses_or_weights_of_the_same_count_get_the_note_even_when_saved(other, tmp_path):
    (result := other()).save(tmp_path / "fit.mixqr")
    assert objects(fit(DATA[:190]), result)
    assert objects(fit(DATA[:190]), mixqr.load(tmp_path / "fit.mixqr"))


def test_tied_responses_with_the_same_totals_are_told_apart():
    assert objects(*(fit(rows, "b ~ x", "binomial") for rows in (DATA[1:], DATA.drop(index=100))))
    assert not objects(
        *(fit(rows, "b ~ x", "binomial") for rows in (DATA, DATA.sample(frac=1, random_state=0)))
    )


def test_the_same_rows_get_no_note_in_any_order_or_under_another_name(tmp_path):
    fit().save(tmp_path / "fit.mixqr")
    shuffled = DATA.sample(frac=1, random_state=0).reset_index(drop=True).rename(columns={"y": "z"})
    others = fit(shuffled, "z ~ t"), fit(weights=np.ones(200)), mixqr.load(tmp_path / "fit.mixqr")
    assert not objects(fit(), *others)
