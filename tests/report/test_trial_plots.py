"""The trial's figure, the event study's, several fits together, and drawing in the caller's axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mixqr
import simulate

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
CELLS = "pain ~ R*factor(T) + (1|id)"


@pytest.fixture(scope="module")
def fits():
    return mixqr.fit(CELLS, mixqr.datasets.load("pain"), family="ald", tau=[0.75, 0.25])


@pytest.fixture(scope="module")
def mean():
    return mixqr.fit(CELLS, mixqr.datasets.load("pain"), family="gaussian")


def drawn(fit, *kind, **options):
    return fit.plot(*kind, ax=Figure(), **options).axes


def bars(axes):
    return np.array(axes.collections[0].get_segments())[:, :, 1]


def test_the_differences_are_the_contrasts_at_each_visit_in_a_panel_for_each_tau_and_the_mean(fits, mean):
    panels = drawn(fits, "differences", x="T", by="R", beside=mean, adjust="max-t")
    assert [axes.get_title() for axes in panels] == ["tau = 0.25", "tau = 0.75", "mean"]
    texts = ["R", *(f"R + R:factor(T)[T.{visit}]" for visit in range(2, 7))]
    both = fits.contrast(texts, adjust="max-t")
    for axes, table in zip(
        panels, [both.loc[0.25], both.loc[0.75], mean.contrast(texts, adjust="max-t")], strict=True
    ):
        np.testing.assert_allclose(axes.lines[1].get_ydata(), table.estimate)
        np.testing.assert_allclose(bars(axes), table[["lower", "upper"]], atol=0.02)
        assert list(axes.get_xticks()) == [1, 2, 3, 4, 5, 6]
        assert axes.get_ylim()[0] < table.lower.min() and table.upper.max() < axes.get_ylim()[1]


@pytest.mark.parametrize("kind", ["curves", "differences"])
def test_visits_may_be_text_and_keep_their_order(pain, kind):
    names = ["one", "two", "three", "four", "five", "six"]
    data = pain.assign(visit=pd.Categorical.from_codes(pain["T"] - 1, names, ordered=True))
    (axes,) = drawn(mixqr.fit("pain ~ R*visit", data), kind, x="visit", by="R", labels={"visit": "Half hour"})
    assert [label.get_text() for label in axes.get_xticklabels()] == names
    assert axes.get_xlabel() == "Half hour"


def test_an_event_study_has_its_reference_period_at_zero():
    data = simulate.panel(40).assign(since=lambda d: np.where(d.id % 2, np.clip(d.t - 5, -3, 2), -1))
    fit = mixqr.fit("y ~ x + C(since, Treatment(-1)) + (1|id)", data, family="gaussian")
    (axes,) = drawn(fit, "event")
    *_, points, reference = axes.lines
    assert list(points.get_xdata()) == [-3, -2, 0, 1, 2] and reference.get_xydata().tolist() == [[-1, 0]]
    np.testing.assert_allclose(bars(axes), fit.conf_int().filter(like="since", axis=0))
    with pytest.raises(mixqr.MixqrError, match="not a factor of numbered times"):
        drawn(fit, "event", x="x")


def test_the_mean_is_a_line_across_the_quantiles_with_its_interval(fits, mean):
    (axes,) = drawn(fits, terms=["R"], beside={"Least squares": mean}, labels={"R": "Medication"})
    assert axes.get_title() == "Medication"
    assert [line.get_ydata()[0] for line in axes.lines[1:4]] == [mean.coef["R"], *mean.conf_int().loc["R"]]
    assert [text.get_text().strip() for text in axes.get_legend().texts] == ["quantiles", "Least squares"]


def test_an_outlier_is_counted_and_does_not_flatten_the_chart(pain):
    data = pain.assign(pain=pain.pain.mask(pain.index == 3, 9999))
    (axes,) = drawn(mixqr.fit("pain ~ T", data), "curves")
    assert np.quantile(pain.pain, 0.98) < axes.get_ylim()[1] < 150
    assert [text.get_text() for text in axes.texts] == ["1 row above, up to 9999"]


def test_each_centiles_name_points_to_the_end_of_its_line(pain):
    (axes,) = drawn(mixqr.fit("pain ~ T", pain, family="gaussian"), "centiles", centiles=[0.49, 0.5, 0.51])
    ends = [line.get_xydata()[-1] for line in axes.lines if line.get_gid()]
    np.testing.assert_allclose([text.xy for text in axes.texts], ends)
    assert np.diff([text.xyann[1] for text in axes.texts]).min() > 0.03 * np.ptp(axes.get_ylim())


@pytest.mark.parametrize(
    "kind", ["coefficients", "curves", "differences", "effects", "qq", "residuals", "calibration"]
)
def test_a_plot_draws_in_the_callers_axes_and_leaves_the_rest_alone(mean, kind):
    figure = Figure(figsize=(9, 3))
    ours, theirs = figure.subplots(1, 2)
    assert mean.plot(kind, ax=ours) is figure
    assert not theirs.has_data() and not figure.texts and tuple(figure.get_size_inches()) == (9, 3)
    used = [axes for axes in figure.axes if axes.has_data()]
    assert used and all(axes.get_position().x1 <= theirs.get_position().x0 for axes in used)


def test_several_panels_take_a_list_of_axes_or_a_subfigure(fits):
    every = Figure().subplots(2, 1)
    assert fits.plot("residuals", ax=every).axes == list(every) and all(axes.has_data() for axes in every)
    left, right = (figure := Figure()).subfigures(1, 2)
    assert fits.plot("residuals", ax=right) is figure and (len(left.axes), len(right.axes)) == (0, 2)
    for ax, message in [
        (Figure().subplots(3), "2 panels, and ax has 3"),
        ("left", "takes matplotlib's axes"),
    ]:
        with pytest.raises(mixqr.MixqrError, match=message):
            fits.plot("residuals", ax=ax)
