"""The direction of imports."""

import ast
import importlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"errors", "_wording", "numerics"},
    {"linalg"},
    {"model"},
    {"formula", "registry"},
    {"integrate"},
    {"sampling"},
    {"effects"},
    {"fitting"},
    {"inference"},
    {"prediction"},
    {"report", "io"},
    {"result", "_stages"},
    {"api", "datasets"},
    {"testing", "cli", "__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (
                    (path.relative_to(ROOT), (prefix + alias.name).split(".")) for alias in node.names
                )


def test_a_layer_imports_only_from_those_before_it_and_never_a_plugin():
    found = [(path, name) for path, name in imports("mixqr") if name[0].startswith("mixqr")]
    assert found
    for path, name in found:
        assert name[0] == "mixqr", path
        if path.as_posix() == "mixqr/numerics/__init__.py" and name[1] == "linalg":  # released names
            continue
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
