"""The sampler beside JAGS, on one core, with the same models, vague priors and numbers of iterations."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from timing import best_time

import mixqr
import simulate
from mixqr.inference._diagnostics import diagnose
from mixqr_plugins.engines.smcmc import StructuredMCMC

CHAINS, WARMUP = 4, 1000

_MODEL = """model {{
  for (j in 1:n) {{
    eta[j] <- inprod(X[j, ], beta) + b[id[j]]
    {row}
  }}
  for (i in 1:groups) {{ b[i] ~ dnorm(0, between) }}
  for (k in 1:p) {{ beta[k] ~ dnorm(0, {precision}) }}
  between ~ dgamma(0.001, 0.001)
  {scale}
}}"""
_WITHIN = "within ~ dgamma(0.001, 0.001)"
_MODELS = {  # at tau = 0.5
    "gaussian": _MODEL.format(row="y[j] ~ dnorm(eta[j], within)", precision="1.0E-8", scale=_WITHIN),
    "ald": _MODEL.format(
        row="e[j] ~ dexp(within / 4)\n y[j] ~ dnorm(eta[j], within / (2 * e[j]))",
        precision="1.0E-8",
        scale=_WITHIN,
    ),
    "binary": _MODEL.format(
        row="y[j] ~ dbern(pdexp(eta[j], 0, 0.5))",
        precision="0.01",
        scale="",
    ),
}

# The clock covers building the model, the warm-up and the draws.
_R_SCRIPT = """
suppressMessages(library(rjags))
setwd(commandArgs(TRUE)[1])
if ({glm}) load.module("glm", quiet = TRUE)
d <- read.csv("data.csv")
data <- list(y = d$y, id = d$id, X = as.matrix(d[-(1:2)]), n = nrow(d), p = ncol(d) - 2, groups = max(d$id))
inits <- lapply(1:{chains}, function(k) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = k))
seconds <- system.time({{
  model <- jags.model("model.bug", data, inits, n.chains = {chains}, n.adapt = 0, quiet = TRUE)
  adapt(model, {warmup}, end.adaptation = TRUE, progress.bar = "none")
  if (model$iter() == 0) update(model, {warmup}, progress.bar = "none")
  draws <- coda.samples(model, "beta", {draws}, progress.bar = "none")
}})[["elapsed"]]
write.csv(as.matrix(draws), "draws.csv", row.names = FALSE)
cat(seconds)
"""


def jags_rate(family, table, draws, glm):
    """The least effective draws a second over the coefficients. The table holds y, id and then X."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "sample.R")
        script.write_text(_R_SCRIPT.format(glm=str(glm).upper(), chains=CHAINS, warmup=WARMUP, draws=draws))
        Path(folder, "model.bug").write_text(_MODELS[family])
        table.to_csv(Path(folder, "data.csv"), index=False)
        seconds = float(peers.r_output(script, folder).split()[-1])
        found = pd.read_csv(Path(folder, "draws.csv"))
    return (
        diagnose({name: found[name].to_numpy().reshape(CHAINS, -1) for name in found}).ess_bulk.min()
        / seconds
    )


def our_rate(formula, data, family, draws):
    """The same for the whole call: formula, warm-up, draws, diagnostics and intervals."""
    engine = StructuredMCMC(draws, WARMUP, chains=CHAINS, priors="vague")

    def fit():
        return mixqr.fit(formula, data, family=family, engine=engine, seed=0, n_jobs=1)

    return fit().details["ESS"].min() / best_time(fit, 3)


def iteration_seconds(groups, iterations):
    """From two runs that differ only in their warm-up."""
    data = simulate.intercept(groups)

    def seconds(warmup):
        engine, began = StructuredMCMC(draws=8, warmup=warmup, chains=1), time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=mixqr.ConvergenceWarning):
            mixqr.fit(simulate.INTERCEPT, data, family="ald", engine=engine, se=None, seed=0, n_jobs=1)
        return time.perf_counter() - began

    short = min(seconds(0), seconds(0))
    return (min(seconds(iterations), seconds(iterations)) - short) / iterations


def _table(y, groups, *columns):
    covariates = {f"x{k}": column for k, column in enumerate(columns)}
    return pd.DataFrame({"y": y, "id": pd.factorize(groups)[0] + 1, **covariates})


def sampler(draws=5000, sizes=(1000, 10_000, 100_000)):
    doctors, trial, answers = (
        simulate.cholesterol(),
        mixqr.datasets.load("pain"),
        simulate.binary(),
    )
    R, T, X = trial["R"], trial["T"], answers.filter(like="x")
    cases = [
        (
            "cholesterol",
            simulate.CHOLESTEROL,
            doctors,
            "gaussian",
            _table(doctors.y, doctors.id, 1, doctors.age),
        ),
        ("pain trial", "pain ~ R*T + (1|id)", trial, "ald", _table(trial.pain, trial.id, 1, R, T, R * T)),
        (
            "binary study",
            simulate.BINARY,
            answers,
            "binary",
            _table(answers.y, answers.id, *np.array(X).T),
        ),
    ]
    print(
        "\n| least effective draws a second | mixqr | JAGS, the better of with and without its glm module |"
    )
    print("| --- | --- | --- |")
    for label, formula, data, family, table in cases:
        ours = our_rate(formula, data, family, draws)
        theirs = max(jags_rate(family, table, draws, glm) for glm in (True, False))
        print(f"| {label}, `{family}` | {ours:,.0f} | {theirs:,.0f} ({ours / theirs:.1f}x) |", flush=True)

    print("\n| `ald` errors, groups of 10 rows | one iteration | for each row |\n| --- | --- | --- |")
    for groups in sizes:
        seconds = iteration_seconds(groups, max(400 * draws // groups, 2))
        print(f"| {groups:,} | {1e3 * seconds:.3g} ms | {1e8 * seconds / groups:.0f} ns |", flush=True)
