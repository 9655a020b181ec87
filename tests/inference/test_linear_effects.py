"""`details["blp"]`, against the formula with dense matrices."""

import numpy as np
import pandas as pd
import pytest

import mixqr
import simulate


def test_for_a_gaussian_model_they_are_the_conditional_means():
    result = mixqr.fit(simulate.CROSSED, simulate.crossed(300, 20, 8), family="gaussian")
    for group, means in result.random_effects.items():
        pd.testing.assert_frame_equal(result.details["blp"][group], means, atol=1e-7)


@pytest.mark.parametrize(("bar", "law"), [("|", "normal"), ("||", "ald")])
def test_for_a_quantile_they_take_off_the_means_of_the_errors_and_the_effects(bar, law, tmp_path):
    tau, data = 0.25, simulate.slope(20).assign(w=lambda d: 1 + d.index % 2)
    result = mixqr.fit(f"y ~ x1 + x2 + (x1{bar}id)", data, family="ald", tau=tau, law=law, weights="w")
    mean, variance = (1 - 2 * tau) / (tau * (1 - tau)), (1 - 2 * tau + 2 * tau**2) / (tau * (1 - tau)) ** 2
    Psi, rows = result.random_cov["id"].to_numpy(), data[data.id == 3]
    centre, Z = (law == "ald") * mean * np.sqrt(np.diag(Psi) / variance), np.c_[np.ones(10), rows.x1]
    residuals = rows.y - result.predict(rows, effects="population") - result.scale * mean - Z @ centre
    cov = Z @ Psi @ Z.T + np.diag(result.scale**2 * variance / rows.w)
    result.save(tmp_path / "fit.mixqr")
    for each in (result, mixqr.load(tmp_path / "fit.mixqr")):
        expected = centre + Psi @ Z.T @ np.linalg.solve(cov, residuals)
        assert each.details["blp"]["id"].loc[3].to_numpy() == pytest.approx(expected, abs=1e-4)


def test_counts_and_effects_without_a_variance_have_none():
    data = simulate.counts(20)
    assert "blp" not in mixqr.fit(simulate.COUNTS, data, family="poisson").details
    assert "blp" not in mixqr.fit(simulate.COUNTS, data, family="ald", law="adaptive_laplace").details
