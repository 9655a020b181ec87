import numpy as np
import pytest

import mixqr
import simulate
from mixqr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

FORMULA, DATA = "y ~ x1 + x2", simulate.counts(10, sd=0, outliers=0.05)


@pytest.fixture(scope="module")
def fits():
    return mixqr.fit(FORMULA, DATA, family="poisson_mdpde(alpha=[0.5, 0])")


def test_a_list_gives_each_alphas_own_fit_in_one_table(fits):
    table, predicted = fits.tidy().set_index(["alpha", "term"]), fits.predict(type="link")
    assert list(fits) == list(fits.coef) == [0.5, 0]
    for alpha in fits:
        alone = mixqr.fit(FORMULA, DATA, family=f"poisson_mdpde(alpha={alpha})")
        expected = alone.tidy().set_index("term").assign(efficiency=alone.details["efficiency"])
        assert table.loc[alpha].to_numpy() == pytest.approx(expected.to_numpy())
        assert predicted[alpha].to_numpy() == pytest.approx(alone.predict(type="link").to_numpy())


def test_the_reports_name_alpha_and_a_saved_file_keeps_the_list_or_one_of_it(fits, tmp_path):
    assert "At alpha = 0.5: Down-weighted" in str(fits)
    assert "alpha = 0.5" in str(fits.summary(stars=True))
    assert fits.plot(path=tmp_path / "plot.png").axes[0].get_xlabel() == "alpha"
    for each in (fits, fits[0]):
        each.save(tmp_path / "fit.mixqr")
        assert str(mixqr.load(tmp_path / "fit.mixqr")) == str(each)


def test_what_is_about_one_fit_asks_for_one(fits):
    for ask in (fits.wald, fits.predict_range, fits.predict_interval):
        with pytest.raises(mixqr.MixqrError, match=r"choose it, as in fits\[0\]"):
            ask()


@pytest.mark.parametrize("alpha", ["[]", "[0.1, 0.1]", "[0.1, 'auto']", "[0, 4]", "[[0.1], 0.2]"])
def test_a_bad_list_is_refused(alpha):
    with pytest.raises(mixqr.MixqrError, match="a list of different numbers"):
        mixqr.fit(FORMULA, DATA, family=f"poisson_mdpde(alpha={alpha})")


def test_the_command_line_prints_a_row_for_each_alpha_and_term(fits, tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "counts.csv", index=False)
    main(["fit", FORMULA, str(path), "--family", "poisson_mdpde(alpha=[0.5, 0])", "--format", "csv"])
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header[:3] == ["alpha", "term", "estimate"]
    assert np.array(rows)[:, 2].astype(float) == pytest.approx(fits.tidy().estimate)
