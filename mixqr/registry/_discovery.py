"""The installed plugins, and the components that they register."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from itertools import groupby, product
from operator import attrgetter

import pluggy

from mixqr._wording import listing, suggestion
from mixqr.errors import MixqrError
from mixqr.registry import _hooks
from mixqr.registry._strings import family_hint, folded

HOOKS = {
    "family": "mixqr_families",
    "law": "mixqr_laws",
    "penalty": "mixqr_penalties",
    "engine": "mixqr_engines",
}
_KIND_AND_NAME = attrgetter("kind", "name")


@dataclass(frozen=True)
class Entry:
    """A registered component. Its `aliases` are the further names that its plugin gave the same factory."""

    kind: str
    name: str
    factory: Callable[..., object]
    package: str
    aliases: tuple[str, ...] = ()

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
    """All components, and a sentence for each plugin that could not be loaded or name that is claimed twice."""

    entries: tuple[Entry, ...]
    failures: tuple[str, ...]

    def of_kind(self, kind: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == kind]

    def label(self, entry: Entry) -> str:
        """What to write to get this entry."""
        rivals = [other for other in self.of_kind(entry.kind) if other.name == entry.name]
        return entry.name if rivals == [entry] else _qualified(entry)

    def find(self, kind: str, name: str) -> Entry:
        """The entry called `name`, or `package.name` where two packages claim one name."""
        found = self._matches(kind, name)
        if len(found) == 1:
            return found[0]
        if found:
            packages = dict.fromkeys(entry.package for entry in found)
            raise MixqrError(
                f"the {kind} '{name}' is registered by {listing(packages)}; "
                f"choose among {listing(map(_qualified, found))}"
            )
        names = [entry.name for entry in self.of_kind(kind)]
        hint = (kind == "family" and family_hint(folded(name), names)) or suggestion(name, names)
        raise MixqrError(" ".join([f"no {kind} called '{name}' is installed; {hint}", *self.failures]))

    def _matches(self, kind: str, name: str) -> list[Entry]:
        """An exact spelling wins over one that differs in case or marks, and a name over an alias."""
        for is_exact, by_alias in product((True, False), (False, True)):
            found = [
                entry
                for entry in self.of_kind(kind)
                if any(
                    name == known if is_exact else folded(name) == folded(known)
                    for bare in (entry.aliases if by_alias else [entry.name])
                    for known in (bare, _qualified(replace(entry, name=bare)))
                )
            ]
            if found:
                return found
        return []


def _qualified(entry: Entry) -> str:
    return f"{entry.package.replace('-', '_')}.{entry.name}"


_registered: dict[tuple[str, str], Entry] = {}


def register(kind: str, name: str, factory: Callable[..., object]) -> None:
    """Make a component known by name in this process, as if a plugin had. Registering it again replaces it.

    Args:
        kind: "family", "law", "penalty" or "engine".
        name: What to call it in `mixqr.fit`.
        factory: Its class, or any function that takes its options as keywords and returns it.
    """
    if kind not in HOOKS:
        raise MixqrError(f"{kind!r} is not a kind of component; {suggestion(kind, HOOKS)}")
    if not (isinstance(name, str) and name.isidentifier() and name != "auto" and callable(factory)):
        raise MixqrError(
            "register takes a kind, a name such as 'my_law', and a class or function that makes it"
        )
    if taken := [entry.package for entry in _from_entry_points().of_kind(kind) if entry.name == name]:
        raise MixqrError(
            f"the {kind} '{name}' is already registered by {listing(taken)}; choose another name"
        )
    _registered[kind, name] = Entry(kind, name, factory, "registered")


def installed() -> Registry:
    found = _from_entry_points()
    return replace(found, entries=(*found.entries, *_registered.values()))


@cache
def _from_entry_points() -> Registry:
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
    for (kind, name), rivals in groupby(sorted(entries, key=_KIND_AND_NAME), _KIND_AND_NAME):
        if len(labels := [_qualified(entry) for entry in rivals]) > 1:
            failures.append(
                f"(Several packages register the {kind} '{name}'; write one of {listing(labels)}.)"
            )
    return Registry(tuple(entries), tuple(failures))


def _register(manager: pluggy.PluginManager, plugin: object, package: str) -> list[Entry]:
    others = manager.get_plugins()
    manager.register(plugin)
    entries: list[Entry] = []
    for kind, hook in HOOKS.items():
        for factories in manager.subset_hook_caller(hook, others)():
            for name, factory in factories.items():
                first, *aliases = (known for known, other in factories.items() if other is factory)
                if name == first:
                    entries.append(Entry(kind, name, factory, package, tuple(aliases)))
    return entries
