"""The hooks. They only register, and import nothing heavy until they are called."""

from collections.abc import Callable

import mixqr

Factories = dict[str, Callable[..., object]]


@mixqr.hookimpl
def mixqr_families() -> Factories:
    from mixqr_example.negative_binomial import NegativeBinomial

    return {"negative_binomial": NegativeBinomial}


@mixqr.hookimpl
def mixqr_laws() -> Factories:
    from mixqr_example.student import StudentLaw

    return {"student": StudentLaw}


@mixqr.hookimpl
def mixqr_penalties() -> Factories:
    from mixqr_example.group_lasso import GroupLasso

    return {"group_lasso": GroupLasso}


@mixqr.hookimpl
def mixqr_engines() -> Factories:
    from mixqr_example.powell import Powell

    return {"powell": Powell}
