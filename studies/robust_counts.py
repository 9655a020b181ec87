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
HOSSEINIAN = 0.054, 0.021  # the estimate and its standard error, as the paper gives them
COLUMNS = ["estimate", "SE x 100", "p"]


def of_term(fit):
    return [fit.coef[TERM], 100 * fit.se[TERM], fit.pvalues[TERM]]


def interaction(fits):
    rows = [[*of_term(fit), fit.details["efficiency"][TERM], fit.converged] for fit in fits.values()]
    return pd.DataFrame(rows, pd.Index(fits, name="alpha"), [*COLUMNS, "efficiency", "converged"])


def other_fits(data, fits):
    poisson, wider = fits[0], study.fit(FORMULA, data, family="nbinom2", se="model")
    dispersion = (poisson.residuals**2 / poisson.fitted).sum() / (poisson.nobs - len(poisson.coef))
    rows = {
        "Poisson": [*of_term(poisson), dispersion, poisson.converged],
        "robust, alpha = 0.5": [*of_term(fits[0.5]), float("nan"), fits[0.5].converged],
        "negative binomial": [*of_term(wider), float("nan"), wider.converged],
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=[*COLUMNS, "dispersion", "converged"])
    return table.rename_axis("fit")


if __name__ == "__main__":
    chosen, epilepsy = (
        study.options(__file__),
        mixqr.datasets.load("epilepsy").assign(Trt=lambda d: (d.Trt == "progabide") * 1),
    )
    family = f"poisson_mdpde(alpha={(PUBLISHED.index[::3] if chosen.quick else PUBLISHED.index).tolist()})"
    everyone, without = (
        study.fit(FORMULA, data, family=family, se="model")
        for data in (epilepsy, epilepsy[epilepsy.Ysum != 302])
    )
    sandwich = study.fit(FORMULA, epilepsy, family=family, se="sandwich")
    study.report(chosen, "interaction", interaction(everyone).join(PUBLISHED), 4)
    study.report(chosen, "without", interaction(without), 4)
    study.report(chosen, "sandwich", interaction(sandwich).drop(columns="efficiency"), 4)
    study.report(chosen, "other fits", other_fits(epilepsy, everyone), 4)
    study.report(chosen, "coefficients", everyone.coef.T.assign(converged=interaction(everyone).converged), 4)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for shift, (label, fits) in zip(
        (-0.008, 0.008), {"all patients": everyone, "without the one with 302": without}.items(), strict=True
    ):
        table = interaction(fits)
        left.errorbar(table.index + shift, table.estimate, 0.0196 * table["SE x 100"], fmt="o", label=label)
    estimate, se = HOSSEINIAN
    left.errorbar(1.15, estimate, 1.96 * se, fmt="s", color="grey", label="Hosseinian's fit, published")
    left.set_xticks(PUBLISHED.index)
    left.axhline(0, color="grey", linewidth=0.7)
    left.set(xlabel="alpha", ylabel=f"{TERM}, with its 95% interval")
    left.legend()
    right.scatter(epilepsy.Ysum + 1, everyone[0.5].details["robust_weights"])
    right.set(xscale="log", xlabel="seizures + 1", ylabel="weight at alpha = 0.5")
    figure.savefig(chosen.out / "robust_counts.png", dpi=90)
