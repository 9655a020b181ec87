"""How `tau` reaches the family and the law."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from mixqr.errors import IncompatibleError, MixqrError
from mixqr.model._components import Family, Law
from mixqr.model._traits import check_tau, quantile_of, takes_quantile
from mixqr.registry._resolve import Named

_MOST_QUANTILES = 100_000


def tidy_tau(tau: float) -> float:
    """`tau` without the last bits of noise, so that a grid's 0.30000000000000004 is 0.3."""
    return float(f"{tau:.14g}")


def is_grid(tau: object) -> bool:
    return isinstance(tau, Iterable) and not isinstance(tau, str) and getattr(tau, "ndim", 1) > 0


def components_by_tau(tau: Any, family: Named, law: Named) -> list[tuple[Family, Law]]:
    """The family and the law at each quantile asked for. A law keeps a tau of its own."""
    if not takes_quantile(family.component):
        if tau is not None:
            raise MixqrError(
                f"the family '{family.label}' has no quantile, so tau does not apply; leave it out"
            )
        families = [family.component]
    else:
        preset = quantile_of(family.component)
        given = [preset or 0.5] if tau is None else _listed(tau)
        taus = [check_tau(tidy_tau(check_tau(value))) for value in given]
        if not taus:
            raise MixqrError("tau is empty; give at least one number strictly between 0 and 1")
        if twice := [value for value, times in Counter(taus).items() if times > 1]:
            raise MixqrError(f"tau has {twice[0]:g} more than once")
        if preset is not None and taus != [tidy_tau(preset)]:
            raise MixqrError(f"tau is given twice, in the family ({preset:g}) and on its own; keep one")
        families = [family.component.at_tau(value) for value in taus]
    return [(bound, _bound_law(law, quantile_of(bound))) for bound in families]


def _listed(tau: Any) -> list[Any]:
    given = list(islice(tau, _MOST_QUANTILES + 1)) if is_grid(tau) else [np.asarray(tau).item()]
    if len(given) > _MOST_QUANTILES:
        raise MixqrError(f"tau has more than the limit of {_MOST_QUANTILES:,} values, and each is a fit")
    return given


def _bound_law(law: Named, tau: float | None) -> Law:
    if not takes_quantile(law.component) or quantile_of(law.component) is not None:
        return law.component
    if tau is None:
        raise IncompatibleError(
            f"the law '{law.label}' takes its tau from the family, which has none; write {law.name}(tau=0.5)"
        )
    return law.component.at_tau(tau)
