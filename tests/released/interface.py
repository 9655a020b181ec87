"""What a program can lean on: the names that the manual shows, components' options and the command line's flags.

`python tests/released/interface.py > tests/released/interface.json` records it when a release is made.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import mixqr
import mixqr_plugins

MANUAL = Path(__file__).parents[2] / "docs"
LISTED = [
    entry
    for page in MANUAL.glob("api*.md")
    for entry in re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), re.MULTILINE)
]


def public_modules():
    for package in (mixqr, mixqr_plugins):
        root = Path(package.__file__).parent
        for path in sorted(root.rglob("*.py")):
            parts = [
                part for part in path.relative_to(root.parent).with_suffix("").parts if part != "__init__"
            ]
            if not any(part.startswith("_") for part in parts):
                yield importlib.import_module(".".join(parts))


def signature(function):
    """Each argument as its name, its kind and its default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("mixqr")


def members(cls):
    """A class's constructor, methods, properties and fields, with those that it inherits from our own classes."""
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in reversed([base for base in cls.__mro__ if is_ours(base)]):
        for name, value in vars(base).items():
            if not name.startswith("_") or (name in ("__init__", "__call__") and is_ours(value)):
                found[name] = signature(value) if inspect.isfunction(value) else None
    if issubclass(cls, tuple):
        found["__new__"] = signature(cls)
    return {name: value for name, value in found.items() if not name.startswith("_") or value}


def names():
    found = {}
    for module in public_modules():
        own = [
            name
            for name, value in vars(module).items()
            if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__
        ]
        found[module.__name__] = None
        for name in [*getattr(module, "__all__", ()), *own]:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            value = getattr(value, "py_func", value)
            found[path] = signature(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in members(value).items()}
    return found


def components():
    hooks = [name for name in mixqr_plugins.__all__ if name.startswith("mixqr_")]
    return {
        f"{hook}: {name}": signature(factory)
        for hook in hooks
        for name, factory in getattr(mixqr_plugins, hook)().items()
    }


def flags():
    from mixqr.cli._parser import parser

    commands = next(each for each in parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        f"mixqr {name} {flag}": [["value", str(action.nargs), repr(action.default)]]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def is_shown(name):
    """Whether the generated reference has it, or a class that it is a member of. The package's own names count."""
    owner = name.split(".")[:2]
    is_packages = owner[0] == "mixqr" and owner[-1] in mixqr.__all__
    return is_packages or any(f"{name}.".startswith(f"{entry}.") for entry in LISTED if entry != "mixqr")


def interface():
    shown = {name: value for name, value in names().items() if is_shown(name)}
    return shown | components() | flags()


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(interface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
