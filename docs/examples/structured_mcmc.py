"""The four updates of Farokhi and Golalizadeh (2010), on simulated cholesterol readings."""

import time

import numpy as np
import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

UPDATES = {"single": "plain Gibbs", "dense": "SMCMC", "cholesky": "SMCMC1", "whitened": "SMCMC2"}
PUBLISHED = {"intercept only": [37421, 95741, 95882, 96396], "with age": [25876, 88735, 88432, 88932]}


def sample(formula, data, update, draws):
    engine = f"smcmc(draws={draws}, warmup=1000, chains=1, update='{update}', priors='vague')"
    return study.fit(formula, data, family="gaussian", engine=engine, se="model", seed=0)


if __name__ == "__main__":
    chosen, data, rng = study.options(__file__), simulate.cholesterol(), np.random.default_rng(0)
    cases = {
        "intercept only": ("y ~ 1 + (1|id)", data),
        "with age": ("y ~ age + (1|id)", data),
        "no effect, U(3, 9)": ("y ~ 1 + (1|id)", data.assign(y=rng.uniform(3, 9, len(data)))),
        "no effect, N(6, 1)": ("y ~ 1 + (1|id)", data.assign(y=rng.normal(6, 1, len(data)))),
    }
    rows, (figure, axis) = [], plt.subplots(figsize=(7, 3.6), layout="constrained")
    for at, (update, name) in enumerate(UPDATES.items()):
        sample(*cases["with age"], update, 100)  # so that compiling is not timed
        for case, model in cases.items():
            start = time.perf_counter()
            result = sample(*model, update, 500 if chosen.quick else 100_000)
            row = {
                "data": case,
                "update": f"{update} ({name})",
                **result.coef,
                **result.variance_components.estimate,
            }
            row |= {
                "seconds": time.perf_counter() - start,
                "effective draws": round(result.diagnostics.ess_bulk["Intercept"]),
                "converged": result.converged,
            }
            rows.append(row | {"published": PUBLISHED[case][at] if case in PUBLISHED else np.nan})
            if case == "intercept only":
                chain = result.draws["Intercept"].reset_index(drop=True)
                axis.plot([chain.autocorr(lag) for lag in range(60)], label=update)
    table = pd.DataFrame(rows).set_index(["data", "update"]).loc[list(cases)]
    study.report(
        chosen,
        "updates",
        table[["Intercept", "age", *table.columns.drop(["Intercept", "age"])]],
    )
    axis.set(xlabel="lag", ylabel="autocorrelation of the intercept")
    axis.legend()
    figure.savefig(chosen.out / "structured_mcmc.png", dpi=90)
