"""The manual's code runs, and its links lead somewhere."""

import inspect
import os
import pkgutil
import re
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import mixqr

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = ROOT / "docs" / "writing-a-plugin.md"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mixqr.registry._discovery._registered", {})
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "mixqr" in runpy.run_path("page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.(?:md|png|py))", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_generated_reference_has_every_name_for_users_and_each_has_a_docstring():
    listed = re.findall(
        r"^::: (\S+)", "".join(page.read_text(encoding="utf-8") for page in PAGES), re.MULTILINE
    )
    found = list(map(pkgutil.resolve_name, listed))
    shown = [getattr(each, name) for each in found if inspect.ismodule(each) for name in each.__all__]
    shown += [each for each in found if not inspect.ismodule(each)]
    public = [each.name for each in pkgutil.walk_packages(mixqr.__path__, "mixqr.") if "._" not in each.name]
    for_plugins = {f"mixqr.{name}" for name in ("model", "effects", "fitting", "numerics", "linalg")}
    for module in map(import_module, set(public) - for_plugins):
        for name in getattr(module, "__all__", ()):
            assert any(getattr(module, name) is each for each in shown), name
    members = [
        getattr(kind, name)
        for kind in (mixqr.Result, mixqr.QuantileResults)
        for name in dir(kind)
        if name[0] != "_"
    ]
    assert [each for each in [*filter(callable, shown), *members] if not inspect.getdoc(each)] == []


def test_the_guide_ends_with_an_installed_plugin_that_passes_its_tests(tmp_path):
    files = re.findall(
        r'^```\w+ title="(.+?)"\n(.*?)^```', GUIDE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    for name, text in files:
        (tmp_path / name).write_text(text, encoding="utf-8")
    site = tmp_path / "site"
    install = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--target", str(site), "."]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *sys.path])}
    subprocess.run([sys.executable, "-m", *install], cwd=tmp_path, check=True)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert "2 passed" in run.stdout, run.stdout
