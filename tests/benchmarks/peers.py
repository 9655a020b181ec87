"""The programs that mixqr is timed beside. Each function returns the seconds of its best run."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

# The data are read, and a small fit has loaded every package, before the clock starts.
_R_SCRIPT = """
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
for (name in c({groups})) d[[name]] <- factor(d[[name]])
invisible(lmer(Reaction ~ Days + (1|Subject), sleepstudy))
cat(min(replicate({runs}, system.time(suppressMessages(suppressWarnings({call})))[["elapsed"]])))
"""


def best_time(function, runs):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def r_output(*arguments):
    return subprocess.run(["Rscript", *arguments], capture_output=True, text=True, check=True).stdout


def lme4(formula, data, groups, runs, family=None):
    """`lmer` by maximum likelihood, or `glmer` for a family."""
    call = f"glmer({formula}, d, family = {family})" if family else f"lmer({formula}, d, REML = FALSE)"
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(_R_SCRIPT.format(groups=", ".join(map(repr, groups)), runs=runs, call=call))
        data.to_csv(table, index=False)
        return float(r_output(script, table))


def gpboost(data, groups, tau, runs, slopes=()):
    """GPBoost's quantile model, without standard errors. Its slopes are independent of the intercept."""
    import gpboost

    X = np.column_stack([np.ones(len(data)), data.filter(regex=r"^x\d")])
    extra = {}
    if slopes:
        extra = {
            "group_rand_coef_data": data[list(slopes)].to_numpy(),
            "ind_effect_group_rand_coef": [1] * len(slopes),
        }

    def fit():
        model = gpboost.GPModel(
            group_data=data[list(groups)].to_numpy(),
            likelihood="asymmetric_laplace",
            likelihood_additional_param=tau,
            **extra,
        )
        model.fit(data.y.to_numpy(), X)

    return best_time(fit, runs)
