"""What `family="auto"` stands for."""

from dataclasses import replace

from mixqr.model._capabilities import DefaultFamily, stated
from mixqr.model._engine import obstacles
from mixqr.model._problem import Problem
from mixqr.registry._resolve import Named, is_auto, is_auto_engine, resolve

PLAIN, GROUPED = "ald", "flexible"


def default_family(plain: Problem, has_bounds: bool, tau: object, engine: object) -> Named:
    """`plain` has the family of ordinary quantile regression, which is biased by random effects and by bounds.

    It stays where the call names a method that belongs to it, or an engine that can fit nothing else.
    """
    if is_auto(tau) or not (plain.design.terms or has_bounds):
        return resolve("family", PLAIN)
    grouped = resolve("family", GROUPED)
    if is_auto_engine(engine):
        return grouped
    named = resolve("engine", engine).component
    if name := stated(named, DefaultFamily, None):
        return resolve("family", name)
    is_refused = obstacles(named, replace(plain, family=grouped.component)) and not obstacles(named, plain)
    return resolve("family", PLAIN) if is_refused else grouped
