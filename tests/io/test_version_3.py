"""Fits that were saved in format 3 predict as they did in the release that saved them.

`python tests/io/test_version_3.py` wrote the folder `version-3`. A released format's files are never written again.
"""

import json
import warnings
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest

import mixqr

FOLDER = Path(__file__).with_name("version-3")
EXAMPLES = run_path(Path(__file__).with_name("saved_flexible.py"))
FITS = {
    "default": ("y ~ x + arm + (1|id)", {"tau": [0.25, 0.9]}, {}),
    "slope-rows": ("y ~ s(x, k=5) + (x|id)", {"scale": "~ x + (1|id)"}, {"rows": True}),
    "no-groups": ("y ~ x + (1|site/id)", {}, {"groups": False}),
    "rounded": ("rounded(round(2 * y) / 2) ~ x + (1|id)", {}, {}),
    "absorbed": ("y ~ x | id + t", {"family": "gaussian"}, {}),
    "ar1": ("y ~ x + ar1(0 + factor(t)|id)", {"family": "gaussian"}, {}),
    "ordinal": ("pmin(k, 3) ~ x + (1|id)", {"family": "ordinal"}, {}),
}


def predicted(fit):
    new = EXAMPLES["NEW"]
    found = {"coef": fit.coef, "se": fit.se, "lower": fit.tidy().lower, "group": fit.predict(new, "group")}
    found["known"] = fit.predict(new)
    found["new"] = fit.predict(new.assign(id=[100, 101, 102]))
    return {name: np.ravel(values).tolist() for name, values in found.items()}


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_predicts_as_it_did_and_again_once_it_is_saved_anew(name, tmp_path):
    released = json.loads((FOLDER / "predicted.json").read_text(encoding="utf-8"))[name]
    expected = {key: pytest.approx(values, rel=1e-5, nan_ok=True) for key, values in released.items()}
    fit = mixqr.load(FOLDER / f"{name}.mixqr")
    fit.save(tmp_path / "again.mixqr", **FITS[name][2])
    assert predicted(fit) == expected
    assert predicted(mixqr.load(tmp_path / "again.mixqr")) == expected
    assert "~" in str(fit.summary())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    found = {}
    for name, (formula, options, extent) in FITS.items():
        fit = mixqr.fit(formula, EXAMPLES["table"](), seed=0, n_jobs=1, **options)
        fit.save(FOLDER / f"{name}.mixqr", **extent)
        found[name] = predicted(mixqr.load(FOLDER / f"{name}.mixqr"))
    (FOLDER / "predicted.json").write_text(json.dumps(found))
