"""The fits in the folder `version-2`, and in `predicted.json` what the release that saved them predicted from each.

`python tests/io/saved_flexible.py FOLDER` wrote them. A released format's files are never written again.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixqr

FLEXIBLE = {"family": "flexible", "tau": [0.25, 0.9]}
FITS = {
    "intercept": ("y ~ x + arm + (1|id)", FLEXIBLE),
    "slope": ("y ~ x + (x|id)", FLEXIBLE),
    "nested": ("y ~ x + (1|site/id)", FLEXIBLE),
    "random-scale": ("y ~ x + (1|id)", FLEXIBLE | {"scale": "~ x + (1|id)"}),
    "censored": ("censored(y, upper=5) ~ x + (1|id)", {"family": "flexible(components=4)", "tau": 0.5}),
    "smooth": ("y ~ s(x) + (1|id)", {"family": "flexible", "tau": 0.5}),
    "ald-with-ranges": ("y ~ x + (1|id)", {"family": "ald", "tau": [0.25, 0.9]}),
    "gaussian-scale": ("y ~ x + (1|id)", {"family": "gaussian", "scale": "~ x + (1|id)"}),
    "ar1": ("y ~ x + ar1(0 + factor(t)|id)", {"family": "gaussian", "cluster": "site"}),
    "poisson": ("k ~ x + group_mean(x, id) + (1|id)", {"family": "poisson"}),
}
NEW = pd.DataFrame(
    {"x": [0.3, 1.0, 1.7], "arm": list("aba"), "id": [0, 7, 11], "site": [0, 1, 2], "t": [0, 2, 4]}
)


def table():
    """Simulated."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    x, (level, slope, scale) = rng.uniform(0, 2, 200), rng.normal(size=(3, 40))[:, group]
    y = 1 + x + level + 0.5 * slope * x + np.exp(0.4 * scale) * (1 + x / 2) * rng.normal(size=200)
    columns = {
        "id": group,
        "site": group // 4,
        "t": np.arange(200) % 5,
        "arm": np.array(list("ab"))[group % 2],
    }
    return pd.DataFrame(columns | {"x": x, "y": y, "k": rng.poisson(np.exp(1 + x / 2 + level / 2))})


def predicted(fit):
    found = {"coef": fit.coef, "se": fit.se}
    for effects in ("group", "population", "marginal"):
        found[effects] = fit.predict(NEW, effects=effects)
    found["range"] = fit.predict_range(NEW)[["lower", "upper"]]
    found["new range"] = fit.predict_range(NEW.assign(id=[100, 101, 102]))[["lower", "upper"]]
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, found = Path(sys.argv[1]), {}
    for name, (formula, options) in FITS.items():
        fit = mixqr.fit(formula, table(), seed=0, **options)
        predicted(fit)
        for file, rows in ((name, False), (f"{name}-rows", True)):
            fit.save(folder / f"{file}.mixqr", rows=rows)
            found[file] = predicted(mixqr.load(folder / f"{file}.mixqr"))
    (folder / "predicted.json").write_text(json.dumps(found))
