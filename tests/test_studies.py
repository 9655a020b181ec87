"""The five studies run, write what their pages show, and give numbers that are known from elsewhere."""

import re
import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.genmod.families import Poisson

import mixqr
import oracles
import simulate

PAGES = sorted((Path(__file__).parent.parent / "studies").glob("*.md"))


def robust_counts(tables):
    data = mixqr.datasets.load("epilepsy").assign(Trt=lambda d: (d.Trt == "progabide") * 1)
    everyone, without = (
        smf.glm("Ysum ~ Trt*Base4 + Age10", rows, family=Poisson()).fit()
        for rows in (data, data[data.Ysum != 302])
    )
    assert tables["coefficients"].loc[0].to_dict() == pytest.approx(
        {**everyone.params, "converged": True}, rel=1e-5
    )
    assert tables["without"].p[0] == pytest.approx(without.pvalues["Trt:Base4"], rel=1e-3)
    assert tables["interaction"]["SE x 100"].tolist() == pytest.approx(
        [0.4409, 0.3537], rel=0.02
    )  # the paper's


def structured_mcmc(tables):
    peer = smf.mixedlm("y ~ age", simulate.cholesterol(), groups="id").fit()
    blocks = tables["updates"].loc["with age"].iloc[1:]
    for name in ("Intercept", "age"):  # four Monte Carlo errors of 500 draws
        assert blocks[name].to_numpy() == pytest.approx(peer.params[name], abs=0.18 * peer.bse[name])
    assert blocks.scale.to_numpy() == pytest.approx(np.sqrt(peer.scale), rel=0.01)
    single, *others = tables["updates"].loc["intercept only"]["effective draws"]
    assert single < 50 and min(others) > 300
    rng, data = np.random.default_rng(0), simulate.cholesterol()
    data = data.assign(y=rng.uniform(3, 9, len(data)), age=rng.uniform(44, 86, len(data)))
    peer, slopes = smf.ols("y ~ age", data).fit(), tables["no group effect"].loc["uniform, with age"].age
    assert slopes.to_numpy() == pytest.approx(peer.params["age"], abs=0.3 * peer.bse["age"])
    alike, unlike = tables["plain Gibbs"]["effective draws"]
    assert alike > 3 * unlike


def double_penalty(tables):
    trial, rows = mixqr.datasets.load("pain"), tables["trial"].xs("QR", level="model")
    X = np.c_[np.ones(len(trial)), trial.R, trial["T"], trial.R * trial["T"]]
    for tau, row in rows.iterrows():
        fit = mixqr.fit("pain ~ R*T + (1|id)", trial, family="ald", tau=tau, se=None)
        family, sd = oracles.ald(fit.scale, tau), fit.random_cov["id"].iloc[0, 0] ** 0.5
        eta = X @ row[["Intercept", "R", "T", "R:T"]].to_numpy(float)
        assert row["marginal"] == pytest.approx(
            oracles.grid_loglik(trial.pain, eta, trial.id, family, sd), abs=0.01
        )
    # Quantile regression's squared error is tau (1 - tau) / f^2 tr((X'X)^-1); one run's is about a chi-square's.
    X = simulate.sparse().filter(like="x").to_numpy()
    variances = (
        np.linalg.eigvalsh(np.linalg.inv(X.T @ X)) * 0.25 * 0.75 / stats.norm.pdf(stats.norm.ppf(0.25)) ** 2
    )
    df, errors = variances.sum() ** 2 / np.sum(variances**2), tables["simulation"].loc["normal", "L2 squared"]
    assert 0.005 < stats.chi2.cdf(df * errors["QR"] / variances.sum(), df) < 0.995


def quadrature_against_saem(tables):
    """At tau = 0.75 the survey's coefficients are known, and so are the simulation's standard errors."""
    survey, truth = tables["survey"], [0.05, 0.7, 0.15, -0.01, 0.06, -0.1, 0.05, 0.07, 0, -0.05]
    assert np.abs((survey["estimate", 0.75] - truth) / survey["SE", 0.75]).max() < 3
    rmse = tables["rmse"].droplevel(["tau", "groups"])[["Intercept", "x1", "x2", "sigma"]]
    errors = np.sqrt([*np.diag(simulate.SLOPE_PSI) / 20, 0.2**2 / (0.25 * 0.75 * 160), 0.2**2 / 160])
    assert np.all(rmse.loc["default"] < 2.6 * errors)  # of two runs, passed once in 1,000 times
    assert np.all(np.abs(rmse.loc["saem"] - rmse.loc["default"]) < 0.3 * errors)


def binary_responses(tables):
    """Without effects every chance is below a half. With them, a child's rows go the way of their majority."""
    ohio = mixqr.datasets.load("ohio")
    assert (
        tables["ohio"].xs("BA", level="model")[["right", "ones predicted"]].to_numpy().tolist()
        == [[np.sum(ohio.resp == 0), 0]] * 3
    )
    children = ohio.groupby("id").resp.agg(["sum", "size"])
    most = np.maximum(children["sum"], children["size"] - children["sum"]).sum()
    assert np.sum(ohio.resp == 0) < tables["ohio"].right[0.5, "logistic"] == most
    # The true coefficients' own root mean square is the error of an estimate that knows nothing.
    errors = tables["simulation"]["RMSE, scaled"].groupby("beta").max()
    assert np.all(errors[["very sparse", "sparse", "dense"]] < np.sqrt([26 / 6, 12.25 / 6, 0.85**2]) / 3)
    lengths = tables["scale"].length[
        "dense", "BL"
    ]  # the scale is a unit, and the prior is wide for the dense beta
    assert lengths["0.354"] / lengths["1"] == pytest.approx(0.354, rel=0.2)


CHECKS = {
    check.__name__: check
    for check in (robust_counts, structured_mcmc, double_penalty, quadrature_against_saem, binary_responses)
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_quick_run_writes_what_the_page_shows_with_the_right_numbers(page, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(page.parent)
    monkeypatch.setattr("sys.argv", ["study", "--quick", "--out", str(tmp_path)])
    study, tables = import_module("study"), {}

    def report(chosen, name, table, *digits, report=study.report):
        tables[name] = table
        report(chosen, name, table, *digits)

    monkeypatch.setattr(study, "report", report)
    runpy.run_path(str(page.with_suffix(".py")), run_name="__main__")
    text = page.read_text(encoding="utf-8")
    assert sorted(tables) == sorted(re.findall(r"<!-- (.+) -->", text))
    assert re.findall(r"results/([\w.]+)", text) == [picture.name for picture in tmp_path.iterdir()]
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []
    CHECKS[page.stem](tables)
