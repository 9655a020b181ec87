"""The sandwich, for every design: from score contributions and their derivative to a covariance and its tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixqr._wording import count, listing
from mixqr.inference._leverages import leverage_notes, lone_steps, satterthwaite, seen_information
from mixqr.inference._one_step import LONE, LONE_IF_CROSSED, Jackknife, Leverages, inverse_root, jackknife
from mixqr.model._contributions import (
    Contributions,
    at_least,
    cluster_counts,
    counted_ways,
    scores_of,
    two_way,
)
from mixqr.model._design import Clustering, Design
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._record import Uncertainty
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power

# The cells' variance is well known, but a way with few groups can hide an excess over it. So not all is taken off
# when that way's part in the degrees of freedom is worked out.
_SHARED = 0.6
_RAISED = (
    "The two-way covariance came out too small or negative in some direction, as it can with few clusters or "
    "a coefficient for each. There it is raised to a quarter of the sum of the two one-way covariances."
)


class Sandwich(NamedTuple):
    """`uncertainty` is of the caller's beta. `cov` is of all of theta, and `steps` are the units' influences on that.

    The units depend on the design alone, so the product of two sandwiches' steps is the covariance between them.
    """

    uncertainty: Uncertainty
    notes: list[Note]
    cov: FloatArray
    steps: FloatArray


class Bread(NamedTuple):
    """What takes the place of the inverse curvature. The curvature still gives the leverages if it `is_determined`."""

    matrix: FloatArray
    is_determined: bool


def sandwich(
    information: Information,
    design: Design,
    beta_map: FloatArray,
    threads: int = 1,
    labels: Mapping[str, Sequence[object]] | None = None,
    bread: Bread | None = None,
) -> Sandwich:
    """The jackknife over the design's independent units; or with a `bread`, the covariance of the scores times that.

    The information needs `clusters` if the design has independent groups, and `pieces` if it has none or if the
    caller's clusters cut them. `beta_map` leads to the caller's coefficients, and `labels` name the groups in notes.
    """
    equations = _Equations(information, design, beta_map, threads, bread)
    ways = counted_ways(design)
    if len(ways) > 1:
        found = equations.multiway(ways, labels or {})
    elif information.is_bridged and not ways:
        found = equations.bridged()
    else:
        found = equations.one_way(ways, labels or {})
    found = equations.completed(found)
    p = len(beta_map)
    known = with_smoothing_bias(
        found.uncertainty, information.smoothing, information.curvature[:p, :p], beta_map
    )
    return found._replace(uncertainty=known)


def with_smoothing_bias(
    known: Uncertainty, smoothing: FloatArray | None, H: FloatArray, beta_map: FloatArray
) -> Uncertainty:
    """With the variance that the smooths' priors give to their bias. Bands then hold on average along a curve.

    `known` is of the caller's beta. `smoothing` is an `Information`'s, and H its curvature in beta.
    """
    if smoothing is None:
        return known
    root = inverse_root(H, len(H))
    bias = smoothing @ root @ root.T @ beta_map.T
    influence = None if known.influence is None else np.vstack([known.influence, bias])
    return replace(known, cov=known.cov + bias.T @ bias, influence=influence)


@dataclass(eq=False)
class _Equations:
    """Estimating equations. `_whiten` takes steps in beta to coordinates in which its curvature is the identity."""

    information: Information
    design: Design
    beta_map: FloatArray
    threads: int
    bread: Bread | None

    def __post_init__(self) -> None:
        self._p = p = len(self.beta_map)
        self._T = inverse_root(self.information.curvature, p)
        self._root = self._T[:p, :p]
        self._whiten = self._root / np.sum(self._root**2, axis=0)  # its columns are orthogonal
        self._loadings = self.beta_map @ self._root
        self._units = Contributions(self.information, self.design)
        self._bread = None if self.bread is None else self.bread.matrix
        if self._units.is_crossed and self._bread is not None:  # the others' scores follow beta's
            self._bread = self._root @ self._T[:, :p].T @ self.information.curvature @ self._bread

    def one_way(self, ways: Sequence[Clustering], labels: Mapping[str, Sequence[object]]) -> Sandwich:
        """Over one clustering, or with none over the rows."""
        found, design = self._jackknife(ways), self.design
        if self.bread is None and (self.information.is_rough or not ways):
            found = self._half_corrected(found)
        lone = self._lone_steps(found)
        cov = found.steps.T @ found.steps + lone.T @ lone
        if design.clusterings:
            df, method = found.groups - 1, f"jackknife sandwich over {cluster_counts(design)}"
        elif ways:
            df, method = found.groups - 1, f"jackknife sandwich over {count(round(found.groups), 'group')}"
        else:
            df, method = max(found.groups - design.effective_columns, 1), "sandwich"
        freedom = satterthwaite([(found, np.eye(self._p))], seen_information(found), self._loadings)
        known = replace(self._of_beta(cov, df, method, found.steps), freedom=freedom)
        return Sandwich(known, self._notes([found], ways, known, labels), cov, found.steps)

    def multiway(self, ways: Sequence[Clustering], labels: Mapping[str, Sequence[object]]) -> Sandwich:
        """Each way's covariance, less what they share.

        A factor that the caller did not name as a clustering may have few groups, and the model describes it. So the
        covariance is then at least the one that treats its effects and the rows as independent.
        """
        design, p = self.design, self._p
        found, cells = [self._jackknife([each]) for each in ways], self._jackknife(ways).steps
        added = np.vstack([each.steps for each in found])
        overlap = cells * np.sqrt(len(ways) - 1)
        lone = [self._lone_steps(each) for each in found]
        cov, raised = two_way(np.vstack([added, *lone]), overlap)
        if are_named := all(any(each is named for named in design.clusterings) for each in ways):
            df, method = ways[-1].n_groups - 1, f"jackknife sandwich over {cluster_counts(design)}"
        else:
            df = sum(each.n_groups - 1 for each in ways)
            method = (
                f"multiway jackknife sandwich for crossed groups of {listing([each.name for each in ways])}"
            )
            cov = at_least(cov, self._independent())

        shared = self._whitened(cells[:, :p].T @ cells[:, :p])
        apart = (np.vstack([each.steps, rows])[:, :p] for each, rows in zip(found, lone, strict=True))
        own = [clipped_power(self._whitened(rows.T @ rows) - _SHARED * shared, 0.5) for rows in apart]
        seen = self._whitened(cov[:p, :p])
        freedom = satterthwaite(list(zip(found, own, strict=True)), seen, self._loadings, with_lone=True)
        known = self._of_beta(cov, df, method, added)
        known = replace(known, overlap=overlap[:, :p] @ self.beta_map.T, freedom=freedom)
        notes = self._notes(found, ways, known, labels)
        if are_named and np.any(raised[:p] > 0.02):
            notes.append(Note(_RAISED))
        return Sandwich(known, notes, cov, added)

    def bridged(self) -> Sandwich:
        """For independent rows whose score has a known variance, which at every tau is a multiple of one matrix."""
        S, design, p = self.information.score_variance, self.design, self._p
        assert S is not None
        bread = self._T @ self._T.T if self.bread is None else self.bread.matrix
        steps = clipped_power(S[:p, :p], 0.5) @ bread[:p]
        cov = bread.T @ S @ bread
        df = max(design.weights.sum() - design.effective_columns, 1)
        known = self._of_beta(cov, df, "sandwich, with a kernel estimate of the density", steps)
        return Sandwich(replace(known, bridged=True), [], cov, steps)

    def completed(self, found: Sandwich) -> Sandwich:
        """If factors cross, the parameters beyond beta have no units, and get the model's own variance."""
        if not self._units.is_crossed:
            return found
        rest = self._T[:, self._p :]
        rest = rest if self.bread is None else self.bread.matrix.T @ self.information.curvature @ rest
        lacking, loadings = len(rest) - len(found.cov), self.beta_map @ rest[: self._p]
        known = replace(found.uncertainty, cov=found.uncertainty.cov + loadings @ loadings.T)
        cov = np.pad(found.cov, (0, lacking)) + rest @ rest.T
        return Sandwich(known, found.notes, cov, np.pad(found.steps, ((0, 0), (0, lacking))))

    def _jackknife(self, ways: Sequence[Clustering]) -> Jackknife:
        clusters, counts = self._units.summed(ways), self._units.counts(ways)
        T, lone = (self._root, LONE_IF_CROSSED) if self._units.is_crossed else (self._T, LONE)
        if self.bread is None:
            return jackknife(clusters, T, self._p, self.threads, counts, lone)
        scores = scores_of(clusters)
        counts = np.ones(len(scores)) if counts is None else counts
        centred = scores / counts[:, None] - scores.sum(axis=0) / counts.sum()
        correction = 1 / (1 - 1 / counts.sum()) if ways else 1
        steps = centred @ self._bread * np.sqrt(counts * correction)[:, None]
        if self.bread.is_determined:
            return replace(jackknife(clusters, T, self._p, self.threads, counts, lone), steps=steps)
        none = Leverages(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, self._p)))
        return Jackknife(steps, counts, none, none)

    def _half_corrected(self, found: Jackknife) -> Jackknife:
        """With `(I - A)^-1/2` in place of the inverse, which makes the variance unbiased under the model (HC2, CR2).

        The full correction doubles the variance where each pair of rows has a dummy, and magnifies a rough A's noise.
        """
        (groups, shares, directions), p = found.heavy, self._p
        steps = found.steps / np.sqrt(1 - 1 / found.groups)
        along = np.einsum("ip,ip->i", steps[groups, :p] @ self._whiten, directions) * (
            1 - np.sqrt(1 - shares)
        )
        np.subtract.at(steps[:, :p], groups, along[:, None] * directions @ self._root.T)
        return replace(found, steps=steps)

    def _lone_steps(self, found: Jackknife) -> FloatArray:
        if not found.lone.groups.size:
            return found.steps[:0]
        steps = lone_steps(found, found.steps[:, : self._p] @ self._whiten, self._loadings) @ self._root.T
        return np.pad(steps, ((0, 0), (0, found.steps.shape[1] - self._p)))

    def _independent(self) -> FloatArray:
        """The covariance that beta's score gives to theta, if all rows and effects are independent."""
        design, p = self.design, self._p
        if (S := self.information.score_variance) is None:
            pieces = self._units.pieces
            counts = np.where((pieces.factors < 0) & (not design.is_sampled), design.weights[pieces.rows], 1)
            S = (pieces.scores.T / np.maximum(counts, 1)) @ pieces.scores
        bread = self._root @ self._T[: self._units.size, :p].T
        if self._bread is not None:
            bread = (
                self._bread if self._units.is_crossed else bread @ self.information.curvature @ self._bread
            )
        return bread.T @ S[:p, :p] @ bread

    def _whitened(self, cov: FloatArray) -> FloatArray:
        return self._whiten.T @ cov @ self._whiten

    def _of_beta(self, cov: FloatArray, df: float, method: str, steps: FloatArray) -> Uncertainty:
        mapped = self.beta_map @ cov[: self._p, : self._p] @ self.beta_map.T
        return Uncertainty(
            (mapped + mapped.T) / 2, df, method, influence=steps[:, : self._p] @ self.beta_map.T
        )

    def _notes(
        self,
        found: Sequence[Jackknife],
        ways: Sequence[Clustering],
        known: Uncertainty,
        labels: Mapping[str, Sequence[object]],
    ) -> list[Note]:
        df, columns = known.coefficient_df, self.design.columns
        return [
            note
            for each, way in zip(found, ways, strict=False)
            for note in leverage_notes(each, way, df, self._loadings, columns, labels)
        ]
