"""What a call with no options chooses: the family, a random scale, and its standard errors."""

import numpy as np
import pytest

import mixqr
import simulate
from public_tables import public_table

TAUS = [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")


@pytest.mark.parametrize(
    ("formula", "family"),
    [(simulate.SPREAD, "flexible"), ("censored(y, upper=5) ~ x1", "flexible"), ("y ~ x1", "ald")],
)
def test_the_family_is_flexible_where_groups_or_bounds_would_bias_ald(formula, family):
    data = simulate.spread(groups=40)
    data["y"] = data.y.clip(upper=5)
    default, named = (mixqr.fit(formula, data, se=None, **each) for each in ({}, {"family": family}))
    assert list(default.coef) == list(named.coef)


def test_refits_mend_a_sandwich_that_they_belie_whatever_the_rows_order():
    formula, _, data = public_table("Hedonic")
    fits, shuffled = (
        mixqr.fit(formula, each, tau=TAUS) for each in (data, data.sample(frac=1, random_state=0))
    )
    assert "refits" in str(fits[0.5].summary())
    assert shuffled.se.to_numpy() == pytest.approx(fits.se.to_numpy(), rel=0.02)


def test_a_sound_sandwich_stands():
    data = simulate.spread()
    checked, plain = (mixqr.fit(simulate.SPREAD, data, tau=TAUS, se=se) for se in ("auto", "sandwich"))
    assert checked.se.to_numpy() == pytest.approx(plain.se.to_numpy(), rel=0.1)
    assert "belied" not in str(checked[0.5].summary())


def test_groups_that_differ_grossly_in_scale_get_a_random_scale():
    formula, group, data = public_table("bilirubin")
    sds = data.groupby(group).bili.std()
    found = mixqr.fit(formula, data, se=None).variance_components.estimate["sd(id:scale)"]
    assert found == pytest.approx(np.log(sds[sds > 0]).std(), rel=0.3)
