"""The double-penalised quantile model of Jafari Maryaki and Golalizadeh (2023), on simulated data."""

from itertools import product

import numpy as np
import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

import mixqr

LAMS = [0.5, 1, 2, 5, 10]
MODELS = {
    "DLQR": ("laplace", True),
    "PFQR": ("normal", True),
    "PRQR": ("laplace", False),
    "QR": ("normal", False),
}
PUBLISHED = {
    "normal": [0.1585, 0.1163, 0.3871, 0.3853],
    "t4": [0.2999, 0.2130, 0.5777, 0.6191],
    "ald": [0.0862, 0.1864, 0.4562, 0.4548],
}


def one_run(errors, seed):
    data, truth, formula = (
        simulate.sparse(errors=errors, seed=seed),
        simulate.sparse_beta(),
        simulate.sparse_formula(),
    )

    def row(model, lam, coef, result):
        gap = np.asarray(coef) - truth
        measures = {"L1": np.abs(gap).sum(), "L2": np.linalg.norm(gap), "L2 squared": gap @ gap}
        return {
            "errors": errors,
            "model": model,
            "lam": lam,
            **measures,
            "true support": np.array_equal(coef != 0, truth != 0),
            "converged": result.converged,
        }

    rows, names = [], [f"x{k + 1}" for k in range(8)]
    for model, (law, is_penalized) in MODELS.items():
        result = study.fit(
            formula, data, tau=0.25, law=law, se=None, penalty=f"lasso(lam={LAMS})" if is_penalized else None
        )
        rows += (
            [row(model, lam, coef, result) for lam, coef in result.path[names].iterrows()]
            if is_penalized
            else [row(model, 0, result.coef, result)]
        )
    for penalty in ("lasso", "adaptive_lasso"):
        result = study.fit(formula, data, tau=0.25, law="laplace", penalty=penalty)
        rows.append(row(f"{penalty} by BIC", 0, result.coef, result))
    told = study.fit("y ~ 0 + x1 + x2 + x5 + (1|id)", data, tau=0.25, law="laplace", se=None)
    return [*rows, row("told the support", 0, told.coef.reindex(names, fill_value=0), told)]


def trial_fits(trial, quick):
    for model, (law, is_penalized) in MODELS.items():
        options = (
            {"penalty": "lasso(lam=5)", "engine": "auto" if quick else "mcem", "seed": 0}
            if is_penalized
            else {}
        )
        for tau, result in study.fit(
            "pain ~ R*T + (1|id)", trial, tau=[0.25, 0.5, 0.75], law=law, **options
        ).items():
            yield {
                "tau": tau,
                "model": model,
                **result.coef,
                "marginal": result.loglik,
                "joint": result.details["joint_loglik"],
                "converged": result.converged,
            }


if __name__ == "__main__":
    chosen, trial = study.options(__file__), mixqr.datasets.load("pain")
    runs = study.replicate(one_run, product(PUBLISHED, range(1 if chosen.quick else 100)), chosen.quick)
    means = runs.groupby(["errors", "model", "lam"], sort=False).mean()
    best = means.loc[means["L2 squared"].groupby(["errors", "model"], sort=False).idxmin()].reset_index("lam")
    best["published"] = pd.Series(
        {(e, model): value for e in PUBLISHED for model, value in zip(MODELS, PUBLISHED[e], strict=True)}
    )
    study.report(chosen, "simulation", best.replace({"lam": {0: np.nan}}))
    study.report(
        chosen,
        "trial",
        pd.DataFrame(trial_fits(trial, chosen.quick))
        .set_index(["tau", "model"])
        .sort_index(level=0, sort_remaining=False),
        2,
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for (at, errors), (model, style) in product(enumerate(PUBLISHED), {"DLQR": "-", "PFQR": "--"}.items()):
        left.loglog(
            means["L2 squared"].xs((errors, model), level=[0, 1]),
            style,
            color=f"C{at}",
            label=f"{model}, {errors} errors",
        )
    left.set(xlabel="lam", ylabel="mean squared L2 error")
    left.legend(fontsize="small", ncols=2)
    for arm, label in enumerate(["placebo", "medication"]):
        scores = [group.pain for _, group in trial[arm == trial.R].groupby("T")]
        style = {
            "patch_artist": True,
            "boxprops": {"facecolor": f"C{arm}"},
            "medianprops": {"color": "black"},
        }
        right.boxplot(
            scores,
            positions=np.arange(1, 7) + 0.36 * arm - 0.18,
            widths=0.3,
            manage_ticks=False,
            label=label,
            **style,
        )
    right.set(xlabel="half hours", ylabel="pain (simulated trial)")
    right.legend()
    figure.savefig(chosen.out / "double_penalty.png", dpi=90)
