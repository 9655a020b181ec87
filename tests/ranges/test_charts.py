"""Centile charts, the plot of how often ranges hold, and both from the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

FORMULA = "log(distance) ~ age + Sex + (1|Subject)"


@pytest.fixture
def draw():
    """Draws without rendering, which is most of the time."""
    from matplotlib import pyplot

    yield lambda fit, *args, **options: fit.plot(*args, **options).axes
    pyplot.close("all")


def test_a_chart_has_labelled_centiles_in_the_original_units_and_the_chosen_tracks(orthodont, draw):
    fit = mixqr.fit(FORMULA, orthodont, family="gaussian")
    new = pd.DataFrame({"age": [10, 8], "Sex": "Female", "Subject": "$x", "distance": [21, 20]})
    girls, boys = sorted(
        draw(fit, "centiles", groups=["M02"], history=new), key=lambda axes: axes.get_title()
    )
    assert [text.get_text() for text in girls.texts] == [
        "3rd",
        "10th",
        "25th",
        "50th",
        "75th",
        "90th",
        "97th",
    ]
    (top,) = (line for line in girls.lines if line.get_gid() == "centile 0.97")
    ends = fit.predict_range({"age": top.get_xdata(), "Sex": ["Female"] * 150}, 0.94, "marginal")
    np.testing.assert_allclose(top.get_ydata(), np.exp(ends.upper))
    np.testing.assert_allclose(girls.lines[0].get_ydata(), orthodont.distance[orthodont.Sex == "Female"])
    np.testing.assert_allclose(boys.lines[-1].get_ydata(), orthodont.distance[orthodont.Subject == "M02"])
    np.testing.assert_allclose(girls.lines[-1].get_xydata(), [[8, 20], [10, 21]])
    for options, words in (({"groups": ["Z"]}, "no group 'Z'"), ({"centiles": [3, 97]}, "between 0 and 1")):
        with pytest.raises(mixqr.MixqrError, match=words):
            draw(fit, "centiles", **options)
    with pytest.raises(mixqr.MixqrError, match="groups belongs to the plot 'centiles'"):
        draw(fit, "residuals", groups=["M02"])


def test_the_calibration_plot_shows_the_shares_that_ranges_hold(orthodont, draw):
    fit = mixqr.fit("distance ~ age + (1|Subject)", orthodont, family="gaussian")
    orthodont = orthodont.eval("distance = distance + 0.01")  # a fitted row would be left out of its group
    by_level, by_age = draw(fit, "calibration", level=0.8, data=orthodont)
    for at, effects in enumerate(["marginal", "group"]):
        table = fit.predict_range(orthodont, 0.8, effects)
        held = 100 * orthodont.distance.between(table.lower, table.upper)
        assert np.interp(80, *by_level.lines[at].get_xydata().T) == pytest.approx(held.mean())
        if at == 0:
            assert by_age.lines[0].get_ydata()[-1] == pytest.approx(held[orthodont.age == 14].mean())


def test_the_effects_plot_names_many_groups_or_else_the_extremes(draw):
    for groups in (60, 150):
        data = pd.DataFrame({"g": np.repeat(np.arange(groups), 2)}).eval("y = 3 * g + index % 2")
        (axes,) = draw(mixqr.fit("y ~ 1 + (1|g)", data, family="gaussian", se=None), "effects")
        names = " ".join(text.get_text() for text in (axes.texts or axes.get_yticklabels())).split()
        assert {"0", "4", str(groups - 1)} <= set(names)


def test_the_command_line_gives_ranges_and_centiles_from_a_history(orthodont, tmp_path, capsys):
    saved, later, earlier = (str(tmp_path / name) for name in ("fit.mixqr", "later.csv", "earlier.csv"))
    assert (
        main(["fit", FORMULA, "example:Orthodont", "--family", "gaussian", "--calibrated", "--save", saved])
        == 0
    )
    child = orthodont[:4].assign(Subject="007")
    child[3:].to_csv(later, index=False)
    child[:3].to_csv(earlier, index=False)
    fit, new = mixqr.load(saved), child[3:].reset_index(drop=True)

    def printed(*flags):
        capsys.readouterr()
        assert main(["predict", saved, later, *flags]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    options = {"history": child[:3], "type": "original"}
    pd.testing.assert_frame_equal(
        printed("--range", "0.8", "--centiles", "--history", earlier, "--type", "original"),
        fit.predict_range(new, 0.8, **options).join(fit.centiles(new, **options)),
    )
    pd.testing.assert_frame_equal(printed("--centiles"), fit.centiles(new))
    pd.testing.assert_frame_equal(
        printed("--history", earlier), fit.predict(new, history=child[:3]).to_frame()
    )
    assert main(["predict", saved, later, "--range", "0.9", "--level", "0.9"]) == 2
