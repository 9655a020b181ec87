"""A random scale: group i's errors are multiplied by `exp(omega c_i)`, and its effects are `links c_i + u_i`.

Given its standard normal c, a group is an ordinary one. So each outermost group is copied once for each node of an
adaptive Hermite rule, and any method that integrates over effects takes the copies as further groups.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Design
from mixqr.model._group_spread import GroupSpread
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import group_parents
from mixqr.numerics._newton import Evaluation
from mixqr.numerics._rules import hermite, normalize

Given = TypeVar("Given")

_FIRST_SD, _STEP = 0.3, 1e-6


def copied(design: Design, copies: int) -> Design:
    """The rows over and over, each time in new groups."""
    n = len(design.y)
    rows, copy = np.tile(np.arange(n), copies), np.repeat(np.arange(copies), n)
    terms = tuple(term.with_rows(rows, term.codes[rows] + copy * term.n_groups) for term in design.terms)
    plain = replace(design, terms=(), group_weights=None, clusters=None, clusterings=(), scale=None)
    return replace(plain.with_rows(rows), terms=terms)


@dataclass(frozen=True, eq=False)
class ScalePosterior:
    """The groups' log-likelihoods; and the nodes `c` with their `shares` given the data, both (nodes, groups)."""

    values: FloatArray
    c: FloatArray
    shares: FloatArray

    def mean(self, by_node: FloatArray) -> FloatArray:
        """Of values (nodes, groups, ...)."""
        return np.einsum("hg,hg...->g...", self.shares, by_node)

    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean = self.mean(self.c)
        return mean, self.mean((self.c - mean) ** 2)

    def log_scales(self, omega: float) -> Effects:
        mean, variance = self.moments
        return Effects(omega * mean[:, None], omega**2 * variance[:, None, None])

    def effects(
        self, design: Design, links: Sequence[FloatArray], copies: Sequence[Effects]
    ) -> list[Effects]:
        """Term by term, from the copies' u."""
        found, outer = [], design.outermost
        assert outer is not None
        for term, link, u in zip(design.terms, links, copies, strict=True):
            owners, shape = (
                group_parents(term.codes, term.n_groups, outer.codes),
                (len(self.c), term.n_groups, -1),
            )
            shares, means = self.shares[:, owners], u.mean.reshape(shape) + self.c[:, owners, None] * link
            away = means - (mean := np.einsum("hg,hga->ga", shares, means))
            covs = u.cov.reshape(*away.shape, -1) + away[..., None] * away[..., None, :]
            found.append(Effects(mean, np.einsum("hg,hgab->gab", shares, covs)))
        return found


class ScaleRule:
    """Each group's nodes stay where they are while they fit its posterior within the `tolerance`, in widths."""

    def __init__(self, groups: int, size: int, tolerance: float) -> None:
        self._nodes, self._log_weights = hermite(size)
        self.centres, self._widths = np.zeros(groups), np.ones(groups)
        self._tolerance, self.is_placed = tolerance, True

    def integrate(
        self, given: Callable[[FloatArray], tuple[FloatArray, Given]], moves: int
    ) -> tuple[ScalePosterior, Given]:
        """`given(c)` has the copies' log-likelihoods, and whatever else is wanted of them."""
        while True:
            c = self.centres + self._nodes[:, None] * self._widths
            values, others = given(c)
            if self._nodes.size == 1:
                return ScalePosterior(values, c, np.ones_like(c)), others
            rule = self._log_weights[:, None] + np.log(self._widths) - (c * c + np.log(2 * np.pi)) / 2
            totals, shares = normalize(values.reshape(c.shape) + rule)
            found = ScalePosterior(totals if np.isfinite(values).all() else totals * np.nan, c, shares)
            if not (moves and self._move(found)):
                return found, others
            moves -= 1

    def _move(self, found: ScalePosterior) -> bool:
        mean, variance = found.moments
        if not np.isfinite(found.values).all():
            return False
        off = np.abs(mean - self.centres) / self._widths
        ratios = np.where(off > 0.8 * self._nodes[-1], 1.0, np.maximum(np.sqrt(variance) / self._widths, 0.3))
        misfit = np.maximum(off, 2 * np.abs(np.log(ratios)))
        self.is_placed = bool(misfit.max() < 4 * self._tolerance)
        if not (is_off := misfit > self._tolerance).any():  # no group's nodes depend on another group
            return False
        self.centres = np.where(is_off, mean, self.centres)
        self._widths = np.where(is_off, np.minimum(self._widths * ratios, 1.5), self._widths)
        return True


class SpreadCoordinates(Coordinates):
    """The usual theta, with L for what c leaves of the effects; then the `spread`: its sd `omega`, and the `links`.

    An effect is linked to c if it is the outermost group's. In a term without correlations only the first is, so that
    the term keeps its structure. A link is counted in halves of its effect's sd.
    """

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        super().__init__(problem, self.given_spread(reference))
        design, self._places = problem.design, list[tuple[int, int]]()
        assert design.outermost is not None
        for at, (term, structure) in enumerate(zip(design.terms, self.structures, strict=True)):
            q, entries = len(term.names), len(structure.basis)
            if term.group != design.outermost.group or not entries:
                continue
            if entries == q * (q + 1) // 2:
                self._places += [(at, a) for a in range(q)]
            elif not (structure.shares_variance or structure.correlated):
                self._places.append((at, 0))
        units = [np.sqrt(reference.Psi[at][a, a]) / 2 + 0.05 for at, a in self._places]
        self._link_units, self._sizes = np.array(units), [len(Psi) for Psi in reference.Psi]
        self.omega, self.size = self.size, self.size + 1 + len(units)
        self.spread, self.links = slice(self.omega, self.size), slice(self.omega + 1, self.size)

    def linked_columns(self, design: Design) -> FloatArray:
        """What each link multiplies, with c, in each row."""
        columns = [design.terms[at].Z[:, a] for at, a in self._places]
        return np.reshape(columns, (len(columns), len(design.y))).T * self._link_units

    def link_prior(self, theta: FloatArray, slight: float, is_curved: bool = True) -> Evaluation:
        """`log(1 - R^2)`, where R is the correlation of c with the effects, once each gains the variance `slight`.

        At R = 1 the rows would pin c down with the effects, more sharply than a rule of few nodes can follow.
        """
        value, score, curvature = 0.0, np.zeros(theta.size), np.zeros((theta.size, theta.size))
        roots, tangents, links = self.roots(theta), self.tangents(theta), self._links(theta)
        for term in dict.fromkeys(at for at, _ in self._places):
            L, link = roots[term], links[term]
            left = L @ L.T + slight * np.eye(len(L))
            pull = np.linalg.solve(left, link)
            ratio = 1 + float(link @ pull)
            value -= np.log(ratio)
            score[self.terms[term]] = 2 / ratio * np.tensordot(tangents[term], np.outer(pull, pull @ L), 2)
            for place, (at, a) in enumerate(self._places):
                score[self.links.start + place] -= (
                    2 / ratio * pull[a] * self._link_units[place] * (at == term)
                )
        for entry in np.r_[self.effects, self.links] if is_curved and self._places else ():
            moved = self.link_prior(theta + _STEP * np.eye(theta.size)[entry], slight, False)
            curvature[entry] = (score - moved.score) / _STEP
        return Evaluation(value, score, (curvature + curvature.T) / 2)

    def _links(self, theta: FloatArray) -> tuple[FloatArray, ...]:
        links = tuple(map(np.zeros, self._sizes))
        for (at, a), value in zip(self._places, theta[self.links] * self._link_units, strict=True):
            links[at][a] = value
        return links

    @staticmethod
    def given_spread(parameters: Parameters) -> Parameters:
        """The parameters of the model for u."""
        if parameters.spread is None:
            return parameters
        pairs = zip(parameters.Psi, parameters.spread.links, strict=True)
        return replace(parameters, Psi=tuple(Psi - np.outer(link, link) for Psi, link in pairs), spread=None)

    def pack(self, parameters: Parameters) -> FloatArray:
        spread = parameters.spread or GroupSpread(_FIRST_SD, tuple(map(np.zeros, self._sizes)))
        links = np.array([spread.links[at][a] for at, a in self._places]) / self._link_units
        return np.concatenate([super().pack(self.given_spread(parameters)), [spread.sd], links])

    def unpack(self, theta: FloatArray) -> Parameters:
        given, links = super().unpack(theta), self._links(theta)
        Psi = tuple(Psi + np.outer(link, link) for Psi, link in zip(given.Psi, links, strict=True))
        return replace(given, Psi=Psi, spread=GroupSpread(float(theta[self.omega]), links))
