"""The Bayesian binary quantile models of Aghamohammadi and Mohammadi (2015), on simulated data and the ohio study."""

from itertools import product

import numpy as np
import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

import mixqr

BETAS = {"very sparse": (5, 0, 0, 0, 0, 1), "sparse": (3, 1.5, 0, 0, 0, 1), "dense": (0.85,) * 6}
MEASURES = ["bias", "MAE", "RMSE", "RMSE, scaled"]


def fits(fixed, data, draws, tau=0.5):
    bayes = {"family": "binary", "tau": tau, "seed": 0, "se": "model"}
    bayes["engine"] = f"smcmc(draws={draws}, warmup={draws // 3}, chains=1, priors='vague')"
    return {
        "BL": study.fit(f"{fixed} + (1|id)", data, law="laplace", **bayes),
        "BAL": study.fit(f"{fixed} + (1|id)", data, law="adaptive_laplace", **bayes),
        "BA": study.fit(fixed, data, penalty="lasso", **bayes),
        "logistic": study.fit(f"{fixed} + (1|id)", data, family="binomial", se=None),
    }


def one_run(case, errors, seed, draws):
    truth = np.array(BETAS[case])
    data = simulate.binary(errors=errors, beta=truth, seed=seed)
    for model, result in fits("y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6", data, draws).items():
        coef = result.coef.to_numpy()
        gap, scaled = coef - truth, coef * np.linalg.norm(truth) / np.linalg.norm(coef) - truth
        values = gap.mean(), np.abs(gap).mean(), np.sqrt(np.mean(gap**2)), np.sqrt(np.mean(scaled**2))
        r_hat = np.nan if model == "logistic" else result.diagnostics.r_hat.iloc[:6].max()
        yield {
            "beta": case,
            "errors": errors,
            "model": model,
            **dict(zip(MEASURES, values, strict=True)),
            "R-hat": r_hat,
            "converged": result.converged,
        }


if __name__ == "__main__":
    chosen, ohio = study.options(__file__), mixqr.datasets.load("ohio")
    draws, seeds = (150, range(1)) if chosen.quick else (6000, range(200))
    cases = product(BETAS, ["normal"] if chosen.quick else ["normal", "t3", "laplace"], seeds, [draws])
    runs = study.replicate(lambda *case: list(one_run(*case)), cases, chosen.quick)
    medians = runs.drop(columns="errors").groupby(["beta", "model"], sort=False).median()
    shares = runs.groupby(["beta", "model"]).converged.mean()
    study.report(chosen, "simulation", medians.assign(converged=shares))
    real = {tau: fits("resp ~ age + smoke", ohio, draws, tau) for tau in (0.25, 0.5, 0.75)}
    right = {
        tau: {model: int((result.predict(type="class") == ohio.resp).sum()) for model, result in own.items()}
        for tau, own in real.items()
    }
    shares = [study.converged(own.values()) for own in real.values()]
    study.report(chosen, "ohio", pd.DataFrame(right).T.rename_axis("tau").assign(converged=shares))

    figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
    for axis, measure in zip(axes.flat, MEASURES, strict=False):
        by_model = {model: own[measure] for model, own in runs.groupby("model", sort=False)}
        axis.boxplot(by_model.values(), tick_labels=by_model.keys(), showfliers=False)
        axis.set_title(measure)
    chain = real[0.5]["BL"].draws["smoke"].reset_index(drop=True)
    axes[1, 1].plot(chain, linewidth=0.3)
    axes[1, 1].set(title="ohio, BL: trace of smoke", xlabel="draw")
    axes[1, 2].bar(range(30), [chain.autocorr(lag) for lag in range(30)])
    axes[1, 2].set(title="its autocorrelation", xlabel="lag")
    figure.savefig(chosen.out / "binary_responses.png", dpi=90)
