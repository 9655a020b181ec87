"""Fits that were saved in format 2 predict as they did in the release that saved them."""

import json
from pathlib import Path
from runpy import run_path

import pytest

import mixqr

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "version-2" / "predicted.json").read_text(encoding="utf-8"))
predicted = run_path(HERE / "saved_flexible.py")["predicted"]


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_a_fit_predicts_as_it_did_and_again_once_it_is_saved_anew(name, tmp_path):
    fit = mixqr.load(HERE / "version-2" / f"{name}.mixqr")
    fit.save(tmp_path / "again.mixqr", rows=name.endswith("-rows"))
    expected = {key: pytest.approx(values, rel=1e-5) for key, values in RELEASED[name].items()}
    assert predicted(fit) == expected
    assert predicted(mixqr.load(tmp_path / "again.mixqr")) == expected
    assert "~" in str(fit.summary())
