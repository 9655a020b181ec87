"""formulaic's contrasts, also as R writes them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from mixqr._wording import count, listing

_KINDS = TRANSFORMS["contr"]


@dataclass(frozen=True)
class _ForLevels:
    """R's form, such as `contr.treatment(3, base=2)`: for `size` levels, with the base given by its position."""

    name: str
    size: int | None
    options: dict[str, Any] = field(default_factory=dict)

    def contrasts(self, levels: list[Any]) -> Any:
        options = dict(self.options)
        if (
            self.name == "treatment" and not options and self.size in levels
        ):  # formulaic's form names the base
            return _KINDS.treatment(self.size)
        if self.size not in (None, len(levels)):
            raise ValueError(
                f"contr.{self.name}({self.size}) does not suit {count(len(levels), 'level')} in use"
            )
        if "base" in options:
            if options["base"] not in range(1, len(levels) + 1):
                raise ValueError(f"base is a level's position, from 1 to {len(levels)}")
            options["base"] = levels[int(options["base"]) - 1]
        return getattr(_KINDS, self.name)(**options)


def _as_in_r(name: str, *args: Any, **options: Any) -> Any:
    args = (options.pop("n"), *args) if "n" in options else args
    if not args or type(args[0]) is not int or args[0] < 2:
        return getattr(_KINDS, name)(*args, **options)
    if len(args) > (2 if name == "treatment" else 1):
        raise TypeError("give its other options by name")
    return _ForLevels(name, args[0], dict(zip(["base"], args[1:], strict=False)) | options)


CONTRASTS: dict[str, Callable[..., Any]] = {
    **{
        f"contr.{name}": partial(_as_in_r, name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}


def chosen_contrasts(given: Any, base: Any) -> Any:
    """What the further arguments of `C` ask for."""
    if isinstance(given, str) and given in CONTRASTS:
        given = CONTRASTS[given]()
    if not (given is None or isinstance(given, list | dict | np.ndarray | _ForLevels | Contrasts)):
        raise TypeError("its second argument is a contrast, such as Sum or Treatment('a')")
    if base is None:
        return given
    if given is not None and (isinstance(given, np.ndarray) or given != _KINDS.treatment()):
        raise TypeError("base goes with treatment contrasts")
    return _KINDS.treatment(base) if isinstance(base, str) else _ForLevels("treatment", None, {"base": base})


def coding_of(contrasts: Any, levels: list[Any], name: str, reduced: bool) -> tuple[list[str], Any]:
    """The names of a factor's columns, and their values (levels, columns). If `reduced`, they lack the constant."""
    if isinstance(contrasts, _ForLevels):
        contrasts = contrasts.contrasts(levels)
    elif contrasts is None:
        contrasts = _KINDS.treatment()
    elif isinstance(contrasts, list | dict | np.ndarray):
        contrasts = _KINDS.custom(contrasts)
    if reduced and len(levels) == 1:
        return [], np.zeros((1, 0))
    matrix = contrasts.get_coding_matrix(levels, reduced, sparse=True).toarray(order="F")
    if len(matrix) != len(levels):
        raise ValueError(f"the contrasts need a row for each of the levels {listing(levels)}")
    form = contrasts.get_factor_format(levels, reduced)
    return [
        form.format(name=name, field=each) for each in contrasts.get_coding_column_names(levels, reduced)
    ], matrix
