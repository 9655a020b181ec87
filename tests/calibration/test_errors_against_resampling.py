"""Every quantity that has a standard error, against the spread of that same quantity over resampled groups."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mixqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

GROUPS, SIZE = 400, 4
MODELS = {
    "gaussian": ("log(y)", {"scale": "~ x"}, 60),
    "flexible": ("log(y)", {"tau": 0.75}, 150),
    "ald": ("log(y)", {"tau": 0.75}, 150),
    "poisson": ("count", {}, 150),
    "binomial": ("yes", {}, 150),
}
ROWS = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "arm": [0, 1, 1]})


def study():
    """Simulated."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(GROUPS), SIZE)
    x, arm = rng.normal(size=group.size), group % 2
    eta = 0.4 * x + 0.5 * arm + 0.7 * rng.normal(size=GROUPS)[group]
    responses = {
        "y": 200 * np.exp(eta + 0.7 * rng.normal(size=x.size)),
        "count": rng.poisson(np.exp(1 + eta)),
        "yes": rng.binomial(1, expit(2 * eta - 1)),
    }
    return pd.DataFrame({"id": group, "x": x, "arm": arm, **responses})


def quantities(fit):
    """Each one's `estimate` and `std_error`."""
    tables = {
        "tidy": fit.tidy(),
        "variance_components": fit.variance_components,
        "scale_coef": fit.scale_coef if "~" in str(fit._record.labels.scale) else None,
        "contrast": fit.contrast("x + arm"),
        "contrast as a ratio": fit.contrast("arm", exponentiate=True),
    }
    types = ("response", "original") if fit.formula.startswith("log") else ("response", "link")
    for effects, type in product(("population", "marginal"), types):
        options, name = {"data": ROWS, "effects": effects, "type": type}, f"{effects}, {type}"
        tables[f"estimates, {name}"] = fit.estimates({"arm": [1]}, **options)
        tables[f"difference, {name}"] = fit.average_effects("arm", **options)
        tables[f"ratio, {name}"] = fit.average_effects("arm", exponentiate=True, **options)
        tables[f"slope, {name}"] = fit.average_effects("x", **options)
        if fit.se.notna().all():  # an interval of one standard error to each side
            ends = fit.predict_interval(ROWS[:1], 0.6827, effects, type=type)
            tables[f"predict_interval, {name}"] = ends.eval("std_error = (upper - lower) / 2")
        else:
            predicted = fit.predict(ROWS[:1], effects, type=type)
            tables[f"predict_interval, {name}"] = pd.DataFrame({"estimate": predicted, "std_error": np.nan})
    for variable, type in product(("arm", "x"), types) if fit.tau else ():
        tables[f"quantile_effects, {variable}, {type}"] = fit.quantile_effects(variable, type=type)
    found = {name: table[["estimate", "std_error"]] for name, table in tables.items() if table is not None}
    return pd.concat({name: table.rename(index=str) for name, table in found.items()})


@pytest.mark.parametrize("family", MODELS)
def test_every_standard_error_is_near_the_bootstraps_of_the_same_quantity(family):
    (response, options, replicates), data, rng = MODELS[family], study(), np.random.default_rng(1)
    formula, spreads = f"{response} ~ x + arm + (1|id)", []
    errors = quantities(mixqr.fit(formula, data, family=family, **options)).std_error
    for _ in range(replicates):
        rows = (SIZE * rng.integers(GROUPS, size=GROUPS)[:, None] + np.arange(SIZE)).ravel()
        again = data.iloc[rows].reset_index(drop=True).assign(id=data.id)
        spreads.append(quantities(mixqr.fit(formula, again, family=family, se=None, **options)).estimate)
    ratios = errors / pd.concat(spreads, axis=1).std(axis=1)[errors.index]
    print(f"\n{family}: {len(ratios)} ratios from {ratios.min():.2f} to {ratios.max():.2f}")
    # Three standard errors of the bootstrap's. A quantile effect's own error rests on a density, or on 30 folds.
    room = 3 * np.sqrt(
        1 / (2 * replicates)
        + np.where(ratios.index.get_level_values(0).str.startswith("quantile"), 1 / 58, 0)
    )
    assert ratios[~(np.abs(np.log(ratios)) < room)].to_dict() == {}
