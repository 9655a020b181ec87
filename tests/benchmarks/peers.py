"""The programs that mixqr is timed beside. A time is the seconds of the best run."""

import os
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from timing import best_time

# The data are read, and a small fit has loaded every package, before the clock starts.
_R_SCRIPT = """
suppressMessages({{library(lme4); library(quantreg); {setup}}})
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
for (name in c({groups})) d[[name]] <- factor(d[[name]])
invisible(lmer(Reaction ~ Days + (1|Subject), sleepstudy))
cat(min(replicate({runs}, system.time(suppressMessages(suppressWarnings({call})))[["elapsed"]])))
"""


def r_output(*arguments, timeout=None):
    return subprocess.run(
        ["Rscript", *arguments], capture_output=True, text=True, check=True, timeout=timeout
    ).stdout


def lme4(formula, data, groups, runs, family=None):
    """`lmer` by maximum likelihood, or `glmer` for a family."""
    call = f"glmer({formula}, d, family = {family})" if family else f"lmer({formula}, d, REML = FALSE)"
    return _r_time(call, data, groups, runs)


def lmer_reml(formula, data, groups, runs):
    return _r_time(f"lmer({formula}, d)", data, groups, runs)


def glmmtmb(formula, data, groups, runs, family):
    return _r_time(f"glmmTMB::glmmTMB({formula}, d, family = glmmTMB::{family})", data, groups, runs)


def mgcv(data, method, timeout):
    """The mean's curve over `age`, with a random intercept, by `bam` or `gamm`."""
    calls = {
        "bam": f'bam(y ~ s(age, k = 20) + s(id, bs = "re"), data = d, discrete = TRUE, nthreads = {os.cpu_count()})',
        "gamm": "gamm(y ~ s(age, k = 20), random = list(id = ~1), data = d)",
    }
    return _r_time(calls[method], data, ["id"], 1, "library(mgcv)", timeout)


def glmmtmb_spread(formula, data, groups, runs, scale):
    return _r_time(f"glmmTMB::glmmTMB({formula}, d, dispformula = {scale})", data, groups, runs)


def quantreg(data, tau, lam=None):
    method = 'method = "pfn"' if lam is None else f'method = "lasso", lambda = {lam}'
    return _r_time(f"rq(y ~ ., {tau}, d, {method})", data.drop(columns="id"), [], 5)


def _r_time(call, data, groups, runs, setup="", timeout=None):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(
            _R_SCRIPT.format(groups=", ".join(map(repr, groups)), runs=runs, call=call, setup=setup)
        )
        data.to_csv(table, index=False)
        return float(r_output(script, table, timeout=timeout))


def gpboost(data, groups, tau, runs, slopes=()):
    return best_time(lambda: gpboost_fit(data, groups, tau, slopes), runs)


def gpboost_fit(data, groups, tau, slopes):
    """GPBoost's quantile model, without standard errors. Its slopes are independent of the intercept."""
    import gpboost

    options = {"likelihood": "asymmetric_laplace", "likelihood_additional_param": tau}
    if slopes:
        options |= {
            "group_rand_coef_data": data[slopes].to_numpy(),
            "ind_effect_group_rand_coef": [1] * len(slopes),
        }
    with redirect_stdout(sys.stderr):
        model = gpboost.GPModel(group_data=data[groups].to_numpy(), **options)
        return model.fit(data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.filter(regex=r"^x\d")]))
