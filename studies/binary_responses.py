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
MODELS = {
    "BL": {"law": "laplace"},
    "BAL": {"law": "adaptive_laplace"},
    "BA": {"penalty": "lasso"},
    "logistic": {},
}
SCALES = {"1": "1", "0.354": "0.354", "sampled": "'sampled'"}  # at 0.354 the latent error has an sd of 1
PAPERS_SCALE_PRIOR = "inverse_gamma(0.01, 0.01)"  # its prior on beta, N(0, 100), is the vague one
PUBLISHED = {0.25: [300, 300, 249, 285], 0.5: [350, 350, 285, 285], 0.75: [250, 250, 275, 285]}


def fit(model, fixed, data, draws, tau=0.5, scale="1"):
    formula = fixed if model == "BA" else f"{fixed} + (1|id)"
    if model == "logistic":
        return study.fit(formula, data, family="binomial", se=None)
    priors = {"base": "vague"} | ({"scale": PAPERS_SCALE_PRIOR} if scale == "sampled" else {})
    engine = f"smcmc(draws={draws}, warmup={draws // 3}, chains=1, priors={priors})"
    family = f"binary(scale={SCALES[scale]})"
    return study.fit(formula, data, family=family, tau=tau, engine=engine, seed=0, **MODELS[model])


def one_run(case, errors, seed, draws):
    truth, rows = np.array(BETAS[case]), []
    data = simulate.binary(errors=errors, beta=truth, seed=seed)
    for model, scale in product(MODELS, SCALES):
        is_wanted = model == "BL" or (scale == "sampled" and model != "logistic")
        if scale != "1" and not (is_wanted and errors == "normal"):
            continue
        result = fit(model, "y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6", data, draws, scale=scale)
        coef = result.coef.to_numpy()
        length = np.linalg.norm(coef) / np.linalg.norm(truth)
        gap, scaled = coef - truth, coef / length - truth
        values = gap.mean(), np.abs(gap).mean(), np.sqrt(np.mean(gap**2)), np.sqrt(np.mean(scaled**2))
        row = {"beta": case, "errors": errors, "model": model, "scale": scale, "length": length}
        row |= dict(zip(MEASURES, values, strict=True), converged=result.converged)
        if model != "logistic":
            chain = result.diagnostics.loc[result.coef.index]
            row |= {
                "ESS": chain.ess_bulk.min(),
                "R-hat": chain.r_hat.max(),
                "ESS 400": chain.ess_bulk.min() >= 400,
            }
        rows.append(row)
    return rows


def summarized(runs, by, medians):
    groups = runs.astype({"ESS 400": float}).groupby(by, sort=False)
    return (
        groups[medians]
        .median()
        .join(
            groups.agg(
                **{
                    "fits": ("converged", "size"),
                    "worst R-hat": ("R-hat", "max"),
                    "least ESS": ("ESS", lambda values: np.floor(values.min())),
                    "ESS of 400": ("ESS 400", "mean"),
                    "converged": ("converged", "mean"),
                }
            )
        )
    )


def classified(result, data):
    return {
        "right": int(result.measures().classified_right),
        "ones predicted": int(result.predict(type="class").sum()),
        "right without effects": int(
            np.sum(result.predict(data, type="class", effects="population") == data.resp)
        ),
        "converged": result.converged,
    }


if __name__ == "__main__":
    chosen, ohio = study.options(__file__, runs=20), mixqr.datasets.load("ohio")
    draws, seeds = (150, range(1)) if chosen.quick else (6000, range(chosen.runs))
    cases = product(BETAS, ["normal"] if chosen.quick else ["normal", "t3", "laplace"], seeds, [draws])
    runs = study.replicate(one_run, cases, chosen.quick)
    usual = runs[runs.scale == "1"]
    study.report(chosen, "simulation", summarized(usual, ["beta", "model"], MEASURES))
    is_rescaled = ((runs.model == "BL") | (runs.scale != "1")) & (runs.errors == "normal")
    rescaled = runs[is_rescaled]
    study.report(chosen, "scale", summarized(rescaled, ["beta", "model", "scale"], ["length", *MEASURES[2:]]))

    real = {
        (tau, model): fit(model, "resp ~ age + smoke", ohio, draws, tau)
        for tau, model in product(PUBLISHED, MODELS)
    }
    table = pd.DataFrame(
        [classified(result, ohio) for result in real.values()],
        pd.MultiIndex.from_tuples(real, names=["tau", "model"]),
    )
    table["published, of 400"] = np.ravel(list(PUBLISHED.values()))
    study.report(chosen, "ohio", table)

    figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
    for axis, measure in zip(axes.flat, MEASURES, strict=False):
        by_model = {model: own[measure] for model, own in usual.groupby("model", sort=False)}
        axis.boxplot(by_model.values(), tick_labels=by_model.keys())
        axis.set_title(measure)
    separated = simulate.binary(errors="normal", beta=BETAS["very sparse"])
    chain = (
        fit("BL", "y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6", separated, draws).draws["x1"].reset_index(drop=True)
    )
    axes[1, 1].plot(chain, linewidth=0.3)
    axes[1, 1].set(title="very sparse, BL: trace of x1", xlabel="draw")
    axes[1, 2].bar(range(30), [chain.autocorr(lag) for lag in range(30)])
    axes[1, 2].set(title="its autocorrelation", xlabel="lag")
    figure.savefig(chosen.out / "binary_responses.png", dpi=90)
