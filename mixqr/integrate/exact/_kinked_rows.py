"""Rows with a check loss and no random effect to smooth its kink."""

from dataclasses import dataclass

import numpy as np

from mixqr.model._forms import PiecewiseForm
from mixqr.model._row_curvatures import RowCurvatures
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._density import kernel_density, on_the_plane, steady_densities
from mixqr.numerics._groups import group_products, group_sums
from mixqr.numerics._newton import Evaluation
from mixqr.numerics._quantile_lp import check_loss


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """Weighted rows' parts in the derivatives of `-loss / sigma`: scores and curvatures in eta, and the value."""

    X: FloatArray
    scores: FloatArray
    curvatures: FloatArray
    losses: FloatArray
    variance: float = 1.0
    """That of a row's score, as a multiple of what it is in a large sample."""

    def add_by_group(self, starts: IntArray, scores: FloatArray, curvatures: FloatArray) -> None:
        """Add to groups' scores and curvatures, whose coordinates begin with beta and log sigma."""
        p = self.X.shape[1]
        losses = group_sums(starts, self.losses[:, None], np.ones(self.losses.size))[:, 0]
        scores[:, :p] += group_sums(starts, self.X, self.scores)
        scores[:, p] += losses
        curvatures[:, :p, :p] += group_products(starts, self.X, self.X, self.curvatures)
        curvatures[:, p, p] += losses

    def by_row(self, starts: IntArray, others: int) -> RowCurvatures:
        """The same on its own and by row, with that many coordinates beyond beta."""
        p, rows = self.X.shape[1], slice(starts[0], starts[-1])
        scores, columns = (
            np.zeros((starts.size - 1, p + others)),
            np.zeros((starts.size - 1, p + others, others)),
        )
        scores[:, :p] = group_sums(starts, self.X, self.scores)
        scores[:, p] = columns[:, p, 0] = group_sums(starts, self.losses[:, None], np.ones(self.losses.size))[
            :, 0
        ]
        X = self.X[rows]
        return RowCurvatures(starts - starts[0], X, X * self.curvatures[rows, None], scores, columns)


@dataclass(frozen=True, eq=False)
class KinkedRows:
    """The function `-sum(weights * kink * rho(y - X beta)) / sigma` of beta and log sigma."""

    X: FloatArray
    y: FloatArray
    weights: FloatArray
    form: PiecewiseForm

    def loss(self, beta: FloatArray) -> float:
        """The weighted sum, before it is divided by sigma."""
        return float(self.form.kink * self.weights @ check_loss(self.y - self.X @ beta, self.form.tau))

    def rounded(self, beta: FloatArray, sigma: float, width: float) -> Evaluation:
        """The function with `|r|` replaced by `sqrt(r^2 + width^2)`, which Newton's method can climb."""
        r, weights = self.y - self.X @ beta, self.weights * (self.form.kink / sigma)
        size, tilt = np.hypot(r, width), self.form.tau - 0.5
        loss = float(weights @ (size / 2 + tilt * r))
        score = np.append(self.X.T @ (weights * (r / size / 2 + tilt)), loss)
        curvature = np.empty((score.size, score.size))
        curvature[:-1, :-1] = (self.X.T * (weights * width**2 / size**3 / 2)) @ self.X
        curvature[-1] = curvature[:, -1] = score
        return Evaluation(-loss, score, curvature)

    def derivatives(
        self, beta: FloatArray, sigma: float, other_score: FloatArray, X_map: FloatArray | None = None
    ) -> RowDerivatives:
        """For standard errors at an optimum, where the rest of the model has the score `other_score` in beta.

        The curvature is a kernel estimate. A row on the kink may take any slope between the two sides;
        it gets the one nearest the middle that makes the total score zero. If these rows are all that the fit rests
        on, the units' `X_map` lets the estimate be pooled where it would rest on too few of them.
        """
        r, weights, tau = self.y - self.X @ beta, self.weights * (self.form.kink / sigma), self.form.tau
        tied = on_the_plane(r)
        slopes = np.where(tied, 0.0, tau - (r < 0))
        root = np.sqrt(weights[tied])
        imbalance = self.X.T @ (weights * slopes) + other_score
        if tied.any() and beta.size:
            balance = np.linalg.lstsq(self.X[tied].T * root, -imbalance, rcond=1e-10)[0]
            slopes[tied] = np.clip(balance / root, tau - 1, tau)
        if X_map is None:
            density, variance = kernel_density(r, self.weights, tau, min(beta.size, int(tied.sum()))), 1.0
        else:
            density, variance = steady_densities(self.X, r, slopes, self.weights, tau, X_map)
        return RowDerivatives(
            self.X, weights * slopes, weights * density, weights * check_loss(r, tau), variance
        )
