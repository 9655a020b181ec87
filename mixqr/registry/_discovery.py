"""The installed plugins, and the components that they register."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points

import pluggy

from mixqr._wording import listing, suggestion
from mixqr.errors import MixqrError
from mixqr.registry import _hooks

HOOKS = {
    "family": "mixqr_families",
    "law": "mixqr_laws",
    "penalty": "mixqr_penalties",
    "engine": "mixqr_engines",
}


@dataclass(frozen=True)
class Entry:
    """A registered component."""

    kind: str
    name: str
    factory: Callable[..., object]
    package: str

    @property
    def description(self) -> str:
        return (inspect.getdoc(self.factory) or "").partition("\n")[0]

    @property
    def options(self) -> list[str]:
        """The factory's keywords, with their defaults."""
        return [
            name if option.default is option.empty else f"{name}={option.default!r}"
            for name, option in inspect.signature(self.factory).parameters.items()
        ]


@dataclass(frozen=True)
class Registry:
    """All components, and a sentence for each plugin that could not be loaded."""

    entries: tuple[Entry, ...]
    failures: tuple[str, ...]

    def of_kind(self, kind: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == kind]

    def find(self, kind: str, name: str) -> Entry:
        """The entry called `name`, or `package.name` where two packages claim one name."""
        entries = self.of_kind(kind)
        found = [entry for entry in entries if name in (entry.name, _qualified(entry))]
        if len(found) == 1:
            return found[0]
        if found:
            raise MixqrError(
                f"the {kind} '{name}' is registered by {listing(entry.package for entry in found)}; "
                f"choose among {listing(map(_qualified, found))}"
            )
        hint = suggestion(name, (entry.name for entry in entries))
        raise MixqrError(" ".join([f"no {kind} called '{name}' is installed; {hint}", *self.failures]))


def _qualified(entry: Entry) -> str:
    return f"{entry.package.replace('-', '_')}.{entry.name}"


@cache
def installed() -> Registry:
    """Load every `mixqr` entry point, one at a time so that a broken plugin spares the rest."""
    manager = pluggy.PluginManager("mixqr")
    manager.add_hookspecs(_hooks)
    entries: list[Entry] = []
    failures: list[str] = []
    for point in sorted(entry_points(group="mixqr"), key=lambda point: point.value):
        package = point.dist.name if point.dist else point.module
        try:
            entries += _register(manager, point.load(), package)
        except Exception as error:
            failures.append(f"(The plugin '{package}' failed to load: {type(error).__name__}: {error})")
    return Registry(tuple(entries), tuple(failures))


def _register(manager: pluggy.PluginManager, plugin: object, package: str) -> list[Entry]:
    others = manager.get_plugins()
    manager.register(plugin)
    return [
        Entry(kind, name, factory, package)
        for kind, hook in HOOKS.items()
        for factories in manager.subset_hook_caller(hook, others)()
        for name, factory in factories.items()
    ]
