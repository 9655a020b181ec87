"""Scores of rows that a fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss, r2_score
from sklearn.model_selection import GroupKFold, KFold

import mixqr
import simulate

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

SLEEP = "Reaction ~ Days + (1|Subject)"


def test_new_rows_are_scored_by_their_predictions_and_their_weights(sleepstudy, tmp_path):
    data = sleepstudy.assign(w=1 + sleepstudy.Days % 3)
    old, new = data[data.Days % 4 > 0], data[data.Days % 4 == 0]
    fits = mixqr.fit(SLEEP, old, tau=[0.2, 0.8], weights="w")
    fits.save(tmp_path / "fit.mixqr")
    found, predicted = mixqr.load(tmp_path / "fit.mixqr").measures(new)[0.8], fits.predict(new)[0.8]
    assert found.check_loss == pytest.approx(
        mean_pinball_loss(new.Reaction, predicted, alpha=0.8, sample_weight=new.w)
    )
    assert found.share_below == pytest.approx(np.average(new.Reaction < predicted, weights=new.w))
    mean = mixqr.fit(SLEEP, old, family="gaussian")
    with pytest.warns(mixqr.MixqrWarning, match="leave out 1 row"):
        found = mean.measures(new.assign(Reaction=new.Reaction.mask(new.index == 0)))
    assert found.pseudo_r2 == pytest.approx(r2_score(new.Reaction[1:], mean.predict(new[1:])))
    with pytest.raises(mixqr.DataError, match="nothing to score"):
        mean.measures(new.assign(Reaction=np.nan))


def test_new_binary_rows_are_classified():
    data = simulate.binary(groups=30)
    fit, new = mixqr.fit("y ~ x1 + (1|id)", data[::2], family="binomial"), data[1::2]
    assert fit.measures(new).accuracy == pytest.approx(np.mean((fit.predict(new) > 0.5) == new.y))


@pytest.mark.parametrize(
    "splitter", [KFold(3, shuffle=True, random_state=0), GroupKFold(3)], ids=["rows", "groups"]
)
@pytest.mark.parametrize("family", ["flexible", "ald", "gaussian"])
def test_a_splitters_loss_is_that_of_fits_to_its_folds(splitter, family, sleepstudy):
    options, losses = {"family": family, "se": None} | ({} if family == "gaussian" else {"tau": 0.8}), []
    has_groups = isinstance(splitter, GroupKFold)
    for inside, outside in splitter.split(sleepstudy, groups=sleepstudy.Subject if has_groups else None):
        rows = sleepstudy.iloc[outside]
        gaps = rows.Reaction - mixqr.fit(SLEEP, sleepstudy.iloc[inside], **options).predict(rows)
        losses.append(gaps**2 if family == "gaussian" else gaps * (0.8 - (gaps < 0)))
    found = mixqr.fit(SLEEP, sleepstudy, **options).cross_validate(splitter)
    assert found.loss == pytest.approx(pd.concat(losses).mean(), rel=2e-3)


def test_rows_of_known_groups_are_easier_to_predict_than_new_groups(sleepstudy):
    fit = mixqr.fit(SLEEP, sleepstudy, family="gaussian")
    variance = fit.random_cov["Subject"].iloc[0, 0]
    for effects, expected in (("group", fit.scale**2 * 9 / 8), ("marginal", fit.scale**2 + variance)):
        found = fit.cross_validate(effects=effects)
        assert found.loss == pytest.approx(expected, abs=found.std_error)
    with pytest.raises(mixqr.MixqrError, match="or a scikit-learn splitter"):
        fit.cross_validate("five")
