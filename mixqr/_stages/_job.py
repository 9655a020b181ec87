"""One fit to make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixqr.fitting.assemble._given_start import overlay_start
from mixqr.inference._bootstrap import bootstrap_of
from mixqr.model._design import Design
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Labels, Source
from mixqr.model._units import Units
from mixqr.numerics._arrays import BoolArray
from mixqr.registry._resolve import Named


@dataclass(frozen=True, eq=False)
class Job:
    """One fit to make. `problem` is standardised; `design` is in the caller's units.

    `components` has the family, the law and the penalty as the summary names them; `given` has the family, the law and
    the engine as the caller gave them.
    """

    problem: Problem
    engine: Named
    design: Design
    units: Units
    labels: Labels
    components: Mapping[str, str]
    given: Mapping[str, object]
    se: str | None
    start: Mapping[str, Any] | None
    seed: int

    @property
    def estimable(self) -> BoolArray:
        """Which of the formula's columns the design has kept."""
        return np.isin(self.labels.columns, self.design.columns)

    @property
    def method(self) -> str | None:
        """The standard errors that were asked for, unless a bootstrap is to give them."""
        return self.se if bootstrap_of(self.se) is None else None

    @property
    def source(self) -> Source:
        return Source(
            replace(self.problem, design=self.design), self.engine.component, self.given["engine"], self.se
        )

    def given_start(self) -> Callable[[Parameters], Parameters] | None:
        """What lays the caller's start over a default one, if there is such a start."""
        if (start := self.start) is None:
            return None
        return lambda default: self.units.standardize(
            overlay_start(start, self.units.restore(default), self.problem)
        )

    def check_start(self) -> None:
        """Raise `MixqrError` if the caller's start does not suit the model. It is for fits that need none."""
        if self.start is not None:
            problem, Psi = self.problem, tuple(np.eye(len(term.names)) for term in self.design.terms)
            family, law = starting_values(problem.rows.parameters), starting_values(problem.law.parameters)
            overlay_start(
                self.start, Parameters(np.zeros(len(self.design.columns)), family, Psi, law), problem
            )
