"""The direction of imports, and what only `model/` may know about a component."""

import ast
import importlib
import re
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

from mixqr import model
from mixqr.model import capabilities
from mixqr.model._capabilities import members

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"errors", "_interrupts", "_wording", "numerics"},
    {"linalg"},
    {"model"},
    {"formula", "registry"},
    {"integrate"},
    {"effects"},
    {"fitting"},
    {"inference"},
    {"predict"},
    {"io"},
    {"report"},
    {"_stages"},
    {"distributed"},
    {"result"},
    {"api", "datasets"},
    {"testing", "cli", "sklearn", "__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
PROTOCOLS = [model.Family, model.Law, model.Penalty, model.Engine]
PROTOCOLS += [vars(capabilities)[name] for name in capabilities.__all__]
MEMBERS = {name for protocol in PROTOCOLS for name in members(protocol)}


@cache
def nodes(folder):
    return [
        (path.relative_to(ROOT), node)
        for path in sorted((ROOT / folder).rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


def imports(folder):
    for path, node in nodes(folder):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((path, (prefix + alias.name).split(".")) for alias in node.names)


def test_a_layer_imports_only_from_those_before_it_and_never_a_plugin():
    found = [(path, name) for path, name in imports("mixqr") if name[0].startswith("mixqr")]
    assert found
    for path, name in found:
        assert name[0] == "mixqr", path
        assert HEIGHT[name[1] if name[1:] else "__init__"] <= HEIGHT[path.parts[1].removesuffix(".py")], path


def test_built_in_plugins_use_public_names_only():
    found = [(path, name) for path, name in imports("plugins") if name[0] == "mixqr"]
    assert found
    assert [(path, name) for path, name in found if any(part.startswith("_") for part in name)] == []


def test_every_name_that_a_package_lists_as_public_exists():
    packages = [".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("mixqr/**/__init__.py")]
    listed = [
        (module, name)
        for module in map(importlib.import_module, packages)
        for name in vars(module).get("__all__", ())
    ]
    assert listed
    assert [(module.__name__, name) for module, name in listed if not hasattr(module, name)] == []


def test_no_modules_import_each_other_in_a_circle():
    def source(name):
        found = (Path(*name).with_suffix(".py"), Path(*name, "__init__.py"))
        return next((path for path in found if (ROOT / path).exists()), None) or source(name[:-1])

    order = TopologicalSorter()
    for path, name in imports("mixqr"):
        if name[0] == "mixqr":
            order.add(path, source(name))
    try:
        assert Path("mixqr/model/_traits.py") in order.static_order()
    except CycleError as error:
        pytest.fail(" <- ".join(map(str, error.args[1])))


def probes_by_name(node):
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr")):
        return False
    subject, name = node.args[:2]
    is_component = re.search(r"(family|law|penalty|bound|engine|component)$", ast.unparse(subject))
    return bool(is_component) or (isinstance(name, ast.Constant) and name.value in MEMBERS)


def takes_a_parameter_by_position(node):
    return isinstance(node, ast.Subscript) and bool(
        re.search(r"(params|family|family\.parameters)\[(.*, )?(-?\d+|:1|1:)\]$", ast.unparse(node))
    )


def asks_whether_robust(node):
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        return "Divergence" in ast.unparse(node.args[1])
    name = node.id if isinstance(node, ast.Name) else node.attr if isinstance(node, ast.Attribute) else None
    return name in ("is_robust", "Robust")


RULES = {
    probes_by_name: ["hasattr(found, 'tilted')", "getattr(problem.family, name, None)"],
    takes_a_parameter_by_position: ["params[0]", "start.family[..., 0]", "model.family_params[1:]"],
    asks_whether_robust: ["is_robust(family)", "family.is_robust", "isinstance(family, Divergence)"],
}


@pytest.mark.parametrize("breaks", RULES)
def test_outside_the_model_no_code(breaks):
    """A family or a law knows its own parameters, so those plugins are left out."""
    for example in RULES[breaks]:
        assert any(map(breaks, ast.walk(ast.parse(example)))), example
    found = [
        f"{path}:{node.lineno}"
        for path, node in nodes("mixqr") + nodes("plugins/mixqr_plugins/engines")
        if path.parts[1] != "model" and breaks(node)
    ]
    assert found == []
