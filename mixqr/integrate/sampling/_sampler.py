"""Draws of the random effects given the data: exact ones, or by Metropolis steps that all cells take at once."""

from dataclasses import replace

import numpy as np

from mixqr.integrate._parts import Layout
from mixqr.integrate.sampling import _kernels as kernels
from mixqr.integrate.sampling._exact import ExactPosterior
from mixqr.integrate.sampling._moves import DriftingBlocks, Move, cut_into_cells, law_blocks, whitened_moves
from mixqr.linalg._blocks import BlockPattern
from mixqr.model._components import Law
from mixqr.model._coordinates import Coordinates
from mixqr.model._drift import drifts
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import normal_form, piecewise_form, scale_of
from mixqr.numerics._arrays import FloatArray

_SWEEPS = 2  # for each draw
_ACCEPTANCE = 0.3  # the best rate for proposals with two humps
_WARM_UP = 12
IMPOSSIBLE = -1e30


class EffectSampler:
    """A Markov chain on the standardised effects `u`, for any family and law.

    One scalar effect under a check loss and a piecewise law needs no chain: its draws are exact.
    A step is compiled if the family has a piecewise form, and otherwise calls `log_density` once, on all rows.
    Proposals are tuned in `move_to`, less and less as the chain grows. `u` is one vector of all effects, which
    `effects` reads. `theta` is in the sampler's `coordinates`, and `basis` has L's derivatives in it.
    """

    def __init__(self, problem: Problem, parameters: Parameters, rng: np.random.Generator) -> None:
        design, self.problem, self._rng = problem.design, problem, rng
        units = replace(parameters, Psi=tuple(np.eye(len(Psi)) for Psi in parameters.Psi))
        self.coordinates = where = Coordinates(problem, units)
        self.layout = layout = Layout(design, problem.covariance)
        self.pattern = BlockPattern(layout.factors)
        self.rows = problem.rows.weighted(design.weights)[:]
        self.Z, self.basis = (
            np.empty(self.pattern.index.shape),
            np.zeros((where.size, layout.size, layout.size)),
        )
        for term, place in zip(design.terms, layout.terms, strict=True):
            self.Z[place.columns] = term.Z.T
        self.basis[where.effects] = layout.stacked(where.bases)
        self.blocks = law_blocks(layout, self.pattern)
        self.drifting = DriftingBlocks(problem.law, layout, self.pattern)
        self._cells = cut_into_cells(self.pattern, self.blocks)
        counts = [len(c.sizes) for c in self._cells for _ in range(c.first, c.columns.size)]
        self._lengths, self._accepted = [np.full(n, 2.3) for n in counts], [np.zeros(n) for n in counts]
        self._sweeps = self._age = 0
        self._is_exact = bool(
            layout.size == 1 and self.rows.is_plain and self.rows.linear and piecewise_form(problem.law)
        )
        self.law = self.law_at(parameters.law)
        self.curvatures = np.zeros(len(design.y))
        self.u = 0.1 * rng.standard_normal(self.pattern.size)  # a law may be infinite at zero
        self.warm_up(where.pack(parameters))

    @property
    def is_skewed(self) -> bool:
        """Whether the law of one effect differs from its mirror image."""
        return not np.allclose(self.law[1][0], self.law[1][0, ::-1])

    def warm_up(self, theta: FloatArray) -> None:
        """Find the posterior at a distant theta, and tune the proposals afresh.

        Each cell first tries the places that some of its rows would choose. That finds a narrow peak even where
        the density around it is flat, as a robust family's is.
        """
        self.retune()
        self.move_to(theta)
        if self._is_exact:
            self.draw(1)
            return
        wanted = self.rows.rough_eta(self.parameters.family)
        with np.errstate(all="ignore"):
            for _ in range(_WARM_UP):
                some = self._rng.permutation(wanted.size)
                for move in self._moves:
                    steps, zeros = np.zeros((2, len(move.cells.sizes)))
                    steps[move.cells.codes[some]] = ((wanted - self._eta) / move.slopes)[some]
                    self._step(move, steps, zeros, zeros.copy())
        for _ in range(_WARM_UP):
            self.retune()
            self.move_to(theta)
            self.draw(2)

    def retune(self) -> None:
        """Let the proposals adapt quickly again, as they must after a long step."""
        self._age = 0

    def move_to(self, theta: FloatArray, u: FloatArray | None = None) -> None:
        """Go on at other parameters, from the effects `u` if they are given."""
        self.theta, self.parameters = theta, self.coordinates.unpack(theta)
        self.u = self.u if u is None else np.array(u)
        self.L = self.layout.joined(self.coordinates.roots(theta))
        if not self.coordinates.is_linear:
            self.basis[self.coordinates.effects] = self.layout.stacked(self.coordinates.tangents(theta))
        self.scaled_Z, self.drifting_laws = self.L.T @ self.Z, self.drifting.laws(self.L)
        design, params = self.problem.design, self.parameters.family
        self._eta = (
            design.X @ self.parameters.beta + design.offset + self.pattern.to_rows(self.scaled_Z, self.u)
        )
        if self.parameters.law.size:
            self.law = self.law_at(self.parameters.law)

        self._age += 1
        rate = min(1.0, 3 / self._age)
        self.form: kernels.Form | None = None
        if self.rows.is_plain and (form := self.rows.form):
            scale = scale_of(self.rows.family, params)
            self.form = (form.precision / scale**2, form.right / scale, form.left / scale)
            self.curvatures = self.rows.weights * (self.form[0] + self.form[1] * self.form[2])
        else:
            with np.errstate(all="ignore"):
                self.rows.calibrate(self._eta, params)
                self._densities = self._log_densities(self._eta)
                bends = np.nan_to_num(self.rows.derivatives(self._eta, params)[1], posinf=0)
            self.curvatures = (1 - rate) * self.curvatures + rate * np.maximum(bends, 0)
        self._posterior: ExactPosterior | None = None
        self._moves = [
            move
            for cells in ([] if self._is_exact else self._cells)
            for move in whitened_moves(cells, self.pattern, self.scaled_Z, self.curvatures)
        ]
        for lengths, accepted in zip(self._lengths, self._accepted, strict=True) if self._sweeps else ():
            lengths *= np.exp(rate * (accepted / self._sweeps - _ACCEPTANCE))
            accepted[:] = 0
        self._sweeps = 0

    def draw(self, count: int) -> tuple[FloatArray, FloatArray]:
        """The next draws of u, (count, effects), and their eta, (count, rows)."""
        if self._is_exact:
            return self._draw_exactly(count)
        u, eta = np.empty((count, self.u.size)), np.empty((count, self._eta.size))
        proposals = [self._propose(count * _SWEEPS, lengths) for lengths in self._lengths]
        self._sweeps += count * _SWEEPS
        if self.form is not None and len(self._cells) == 1 and count and not self.drifting:
            cells, moves = self._cells[0], self._moves
            taken = kernels.run_sweeps(
                (self.form, self.rows.y, self.rows.weights),
                self.law,
                (cells.blocks, cells.owners, cells.codes),
                (np.array([move.direction for move in moves]), np.array([move.slopes for move in moves])),
                (np.array([steps for steps, _ in proposals]), np.array([slack for _, slack in proposals])),
                (self.u, self._eta),
                (u, eta),
            )
            self._accepted = list(self._accepted + taken)
            return u, eta
        with np.errstate(all="ignore"):  # a step that overflows is refused
            for sweep in range(count * _SWEEPS):
                for move, (steps, slack), accepted in zip(
                    self._moves, proposals, self._accepted, strict=True
                ):
                    self._step(move, steps[sweep], slack[sweep], accepted)
                if sweep % _SWEEPS == _SWEEPS - 1:
                    u[sweep // _SWEEPS], eta[sweep // _SWEEPS] = self.u, self._eta
        return u, eta

    def effects(self, u: FloatArray) -> list[FloatArray]:
        """Each term's `b = L u` as (count, groups, q), from draws of u."""
        by_factor = self.by_factor(u)
        return [
            by_factor[p.factor][..., p.within] @ self.L[p.columns, p.columns].T for p in self.layout.terms
        ]

    def by_factor(self, u: FloatArray) -> list[FloatArray]:
        """Draws (count, effects) as (count, groups, size) for each factor."""
        factors = self.pattern.factors
        parts = np.split(u, np.cumsum([f.groups * f.size for f in factors[:-1]], dtype=int), axis=1)
        return [part.reshape(len(u), f.groups, f.size) for part, f in zip(parts, factors, strict=True)]

    def law_at(self, params: FloatArray) -> kernels.LawData:
        """The law as data for the kernels."""
        law = self.problem.law
        return _tabulate(
            law, params, {place.within.stop - place.within.start for place in self.layout.blocks}
        )

    def _draw_exactly(self, count: int) -> tuple[FloatArray, FloatArray]:
        design, rows, z, codes = self.problem.design, self.rows, self.scaled_Z[0], self.pattern.index[0]
        fixed = design.X @ self.parameters.beta + design.offset
        if self._posterior is None:
            assert self.form is not None
            self._posterior = ExactPosterior(self.form, self.law[0], rows.y - fixed, z, rows.weights, codes)
        eta = (u := self._posterior.draw(count, self._rng)).take(codes, axis=1)
        eta *= z
        eta += fixed
        self.u, self._eta = u[-1].copy(), eta[-1].copy()
        return u, eta

    def _propose(self, sweeps: int, lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Steps, and the loss in log density that each may bring."""
        kernels.shape_steps(steps := self._rng.random((sweeps, lengths.size)), lengths)
        return steps, self._rng.standard_exponential(steps.shape)

    def _step(self, move: Move, steps: FloatArray, slack: FloatArray, accepted: FloatArray) -> None:
        cells, rows = move.cells, self.rows
        if self.form is not None:
            gains = kernels.piecewise_gains(
                self.form, rows.y, rows.weights, self._eta, cells.codes, move.slopes, steps
            )
        else:
            densities = self._log_densities(self._eta + move.slopes * steps[cells.codes])
            gains = np.bincount(cells.codes, densities - self._densities, steps.size).astype(
                float, copy=False
            )
        if self.drifting:
            gains += self.drifting.gains(self.drifting_laws, self.u, move, steps)
        line = cells.blocks, cells.owners, move.direction, cells.codes, move.slopes
        kernels.accept_steps(self.law, *line, steps, gains, slack, self.u, self._eta, accepted)
        if self.form is None:
            self._densities = np.where((steps != 0)[cells.codes], densities, self._densities)

    def _log_densities(self, eta: FloatArray) -> FloatArray:
        return np.fmax(self.rows.log_density(eta, self.parameters.family), IMPOSSIBLE)


def _tabulate(law: Law, params: FloatArray, sizes: set[int]) -> kernels.LawData:
    form, points = piecewise_form(law), kernels.table_points()
    table = np.zeros((max(sizes), points.size))
    for q in () if normal_form(law) else sizes & {1} if drifts(law) else sizes:
        with np.errstate(all="ignore"):
            values = law.log_density(np.outer(points, np.eye(q)[0]), params)
        table[q - 1] = np.fmin(np.fmax(values, IMPOSSIBLE), np.max(values[np.isfinite(values)]))
    if form is None:
        return (np.nan, np.nan, np.nan), table
    return (float(form.precision), float(form.right), float(form.left)), table
