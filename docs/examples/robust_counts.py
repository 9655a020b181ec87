"""The robust Poisson regression of Mahmoodi and Roozegar (2023), on the epilepsy data of Thall and Vail (1990)."""

import pandas as pd
import study
from matplotlib import pyplot as plt

import mixqr

FORMULA, TERM = "Ysum ~ Trt*Base4 + Age10", "Trt:Base4"
PUBLISHED = pd.DataFrame(
    {
        "published SE x 100": [0.4409, 0.4893, 0.3230, 0.3537, 0.3888, 0.46],
        "published p": [0.0875, 0.0323, 0, 0, 0.0013, 0.0373],
    },
    pd.Index([0, 0.1, 0.3, 0.5, 0.7, 1], name="alpha"),
)


def interaction(fits):
    columns = ["estimate", "SE x 100", "p", "efficiency", "converged"]
    rows = [
        (f.coef[TERM], 100 * f.se[TERM], f.pvalues[TERM], f.details["efficiency"][TERM], f.converged)
        for f in fits.values()
    ]
    return pd.DataFrame(rows, pd.Index(fits, name="alpha"), columns)


if __name__ == "__main__":
    chosen, epilepsy = (
        study.options(__file__),
        mixqr.datasets.load("epilepsy").assign(Trt=lambda d: (d.Trt == "progabide") * 1),
    )
    alphas = PUBLISHED.index[::3] if chosen.quick else PUBLISHED.index
    everyone, without = (
        {alpha: study.fit(FORMULA, data, family=f"poisson_mdpde(alpha={alpha})") for alpha in alphas}
        for data in (epilepsy, epilepsy[epilepsy.Ysum != 302])
    )
    study.report(chosen, "interaction", interaction(everyone).join(PUBLISHED), 4)
    study.report(chosen, "without", interaction(without), 4)
    study.report(
        chosen,
        "coefficients",
        pd.DataFrame(
            [{"alpha": alpha, **f.coef, "converged": f.converged} for alpha, f in everyone.items()]
        ).set_index("alpha"),
        4,
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for shift, (label, fits) in zip(
        (-0.008, 0.008), {"all patients": everyone, "without the one with 302": without}.items(), strict=True
    ):
        table = interaction(fits)
        left.errorbar(table.index + shift, table.estimate, 0.0196 * table["SE x 100"], fmt="o", label=label)
    left.axhline(0, color="grey", linewidth=0.7)
    left.set(xlabel="alpha", ylabel=f"{TERM}, with its 95% interval")
    left.legend()
    right.scatter(epilepsy.Ysum + 1, everyone[0.5].details["robust_weights"])
    right.set(xscale="log", xlabel="seizures + 1", ylabel="weight at alpha = 0.5")
    figure.savefig(chosen.out / "robust_counts.png", dpi=90)
