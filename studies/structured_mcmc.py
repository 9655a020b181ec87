"""The four updates of Farokhi and Golalizadeh (2010), on simulated cholesterol readings."""

import time

import numpy as np
import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

UPDATES = {"single": "plain Gibbs", "dense": "SMCMC", "cholesky": "SMCMC1", "whitened": "SMCMC2"}
PUBLISHED = {
    "intercept only": [37421, 95741, 95882, 96396],
    "with age": [25876, 88735, 88432, 88932],
    "uniform": [np.nan, 64321, 84329, 86567],
    "uniform, with age": [np.nan, 54654, 74500, 76500],
    "normal": [np.nan, 57300, 74287, 76931],
    "normal, with age": [np.nan, 49100, 70501, 73893],
}
ALONE, WITH_AGE, SD = "y ~ 1 + (1|id)", "y ~ age + (1|id)", "sd(id:Intercept)"


def sample(formula, data, update, draws):
    engine = f"smcmc(draws={draws}, warmup=1000, chains=1, update='{update}', priors='vague')"
    return study.fit(formula, data, family="gaussian", engine=engine, se="model", seed=0)


def comparison(cases, draws):
    """The table, and the fits behind it."""
    rows, results = {}, {}
    for case, model in cases.items():
        for (update, name), published in zip(UPDATES.items(), PUBLISHED[case], strict=True):
            start = time.process_time()
            result = results[case, update] = sample(*model, update, draws)
            seconds, effective = time.process_time() - start, result.diagnostics.ess_bulk.round()
            rows[case, f"{update} ({name})"] = {
                **result.coef.reindex(["Intercept", "age"]),
                **result.variance_components.estimate,
                "CPU seconds": round(seconds, 1),
                "effective draws": effective["Intercept"],
                "of the sd": effective[SD],
                "published": published,
                "converged": result.converged,
            }
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["data", "update"])), results


def plain_gibbs(data, draws, sds):
    """Its effective draws as the doctors differ more, beside those of a chain with the theory's autocorrelation."""
    rng, size = np.random.default_rng(1), len(data) / data.id.nunique()
    errors, effects = rng.normal(size=len(data)), rng.normal(size=data.id.nunique())[data.id]
    for sd in sds:
        result = sample(ALONE, data.assign(y=6 + errors + sd * effects), "single", draws)
        between, within = (result.draws[[SD, "scale"]] ** 2).mean()
        left = within / (within + size * between)  # one minus the autocorrelation
        yield {
            "true sd": sd,
            "doctors' share": between / (between + within),
            "effective draws": round(result.diagnostics.ess_bulk["Intercept"]),
            "theory": round(draws * left / (2 - left)),
            "converged": result.converged,
        }


if __name__ == "__main__":
    chosen, data, rng = study.options(__file__), simulate.cholesterol(), np.random.default_rng(0)
    draws, n = 500 if chosen.quick else 100_000, len(data)
    for update in UPDATES:
        sample(WITH_AGE, data, update, 100)  # so that compiling is not timed
    table, results = comparison({"intercept only": (ALONE, data), "with age": (WITH_AGE, data)}, draws)
    study.report(chosen, "updates", table)

    uniform = data.assign(y=rng.uniform(3, 9, n), age=rng.uniform(44, 86, n))
    normal = data.assign(y=rng.normal(6, 1, n), age=rng.normal(65, 9, n))
    cases = {
        "uniform": (ALONE, uniform),
        "uniform, with age": (WITH_AGE, uniform),
        "normal": (ALONE, normal),
        "normal, with age": (WITH_AGE, normal),
    }
    study.report(chosen, "no group effect", comparison(cases, draws)[0])
    shares = pd.DataFrame(
        plain_gibbs(data, draws, [0.0, 0.5] if chosen.quick else [0, 0.1, 0.2, 0.3, 0.5, 0.8, 1.2])
    )
    study.report(chosen, "plain Gibbs", shares.set_index("true sd"))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for update in UPDATES:
        chain = results["intercept only", update].draws["Intercept"].reset_index(drop=True)
        left.plot([chain.autocorr(lag) for lag in range(60)], label=update)
    left.set(xlabel="lag", ylabel="autocorrelation of the intercept")
    left.legend()
    right.loglog(shares["doctors' share"], shares["effective draws"], "o", label="measured")
    right.loglog(shares["doctors' share"], shares["theory"], label="theory")
    right.axhline(PUBLISHED["intercept only"][0], color="grey", linestyle="--", label="published, real data")
    right.set(xlabel="the doctors' share of the variance", ylabel="effective draws of plain Gibbs")
    right.legend()
    figure.savefig(chosen.out / "structured_mcmc.png", dpi=90)
