"""How `tau` reaches the family and the law."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from mixqr.errors import IncompatibleError, MixqrError
from mixqr.model._capabilities import EachAlpha, offered, stated
from mixqr.model._components import Family, Law
from mixqr.model._traits import check_tau, has_two_levels, quantile_of, takes_quantile, working_model
from mixqr.registry._resolve import Named

_MOST_QUANTILES = 100_000


def tidy_tau(tau: float) -> float:
    """`tau` without the last bits of noise, so that a grid's 0.30000000000000004 is 0.3."""
    return float(f"{tau:.14g}")


def is_grid(tau: object) -> bool:
    return isinstance(tau, Iterable) and not isinstance(tau, str) and getattr(tau, "ndim", 1) > 0


def is_auto(tau: object) -> bool:
    return isinstance(tau, str) and tau.casefold() == "auto"


def is_list_of_fits(tau: object, family: Named) -> bool:
    return is_grid(tau) or offered(family.component, EachAlpha) is not None


def components_by_tau(tau: Any, family: Named, law: Named) -> list[tuple[Family, Law]]:
    """The family and the law at each quantile asked for. A law keeps a tau of its own.

    For "auto" they are those at the median, and for a family with a list of alpha, those at each alpha.
    """
    if not takes_quantile(family.component):
        if tau is not None:
            raise MixqrError(
                f"the family '{family.label}' has no quantile, so tau does not apply; leave it out"
            )
        families = stated(family.component, EachAlpha, [family.component])
    else:
        preset = quantile_of(family.component)
        if is_auto(tau):
            _check_auto(family, preset)
        given = [preset or 0.5] if tau is None or is_auto(tau) else _listed(tau)
        taus = [check_tau(tidy_tau(check_tau(value))) for value in given]
        if not taus:
            raise MixqrError("tau is empty; give at least one number strictly between 0 and 1")
        if twice := [value for value, times in Counter(taus).items() if times > 1]:
            raise MixqrError(f"tau has {twice[0]:g} more than once")
        if preset is not None and taus != [tidy_tau(preset)]:
            raise MixqrError(f"tau is given twice, in the family ({preset:g}) and on its own; keep one")
        families = [family.component.at_tau(value) for value in taus]
    return [(bound, bound_law(law, quantile_of(bound))) for bound in families]


def _check_auto(family: Named, preset: float | None) -> None:
    if preset is not None:
        raise MixqrError(f"tau is given twice, in the family ({preset:g}) and as 'auto'; keep one")
    if working_model(family.component) or has_two_levels(family.component):
        raise IncompatibleError(
            f"tau='auto' takes the tau of highest likelihood, and that of the family '{family.label}' says little or "
            "nothing of tau; give the quantile that you want, or use family='ald'"
        )


def listed(tau: Any) -> Any:
    """A grid as a list, and anything else as it is."""
    return _listed(tau) if is_grid(tau) else tau


def _listed(tau: Any) -> list[Any]:
    given = list(islice(tau, _MOST_QUANTILES + 1)) if is_grid(tau) else [np.asarray(tau).item()]
    if len(given) > _MOST_QUANTILES:
        raise MixqrError(f"tau has more than the limit of {_MOST_QUANTILES:,} values, and each is a fit")
    return given


def bound_law(law: Named, tau: float | None) -> Law:
    if not takes_quantile(law.component) or quantile_of(law.component) is not None:
        return law.component
    if tau is None:
        raise IncompatibleError(
            f"the law '{law.label}' takes its tau from the family, which has none; write {law.name}(tau=0.5)"
        )
    return law.component.at_tau(tau)
