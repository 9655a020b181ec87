"""The compiled loop of the Gibbs sampler."""

import numpy as np

from mixqr.linalg import PatternArrays
from mixqr.numerics import FloatArray, compiled_loop, loop_step
from mixqr_plugins.engines.smcmc._arrays import (
    DENSE,
    SCALE,
    SINGLE,
    Chances,
    Coefficients,
    Columns,
    CovariancePrior,
    Ensemble,
    Kept,
    Mixture,
    Regression,
    RowArrays,
    Scratch,
    State,
)
from mixqr_plugins.engines.smcmc._binary_effects import draw_effects
from mixqr_plugins.engines.smcmc._binary_lines import draw_coefficients, draw_lengths, draw_shrunk_length
from mixqr_plugins.engines.smcmc._mixing import draw_coefficient_mixing, draw_effect_mixing, draw_row_mixing
from mixqr_plugins.engines.smcmc._updates import (
    add_whitened_noise,
    assemble,
    cross_products,
    draw_by_blocks,
    draw_by_inversion,
    draw_in_turn,
    invert_root,
    predict,
    transform,
)
from mixqr_plugins.engines.smcmc._variances import (
    draw_centred,
    draw_noncentred,
    draw_rate,
    draw_scale,
    restore_structure,
)


@loop_step
def _keep(columns: Columns, state: State, b: FloatArray, kept: Kept, draw: int) -> None:
    for at in range(state.beta.size):
        kept.beta[draw, at] = state.beta[at]
    for at in range(state.scalars.size):
        kept.scalars[draw, at] = state.scalars[at]
    for at in range(kept.b.shape[1]):
        kept.b[draw, at] = b[at]
    for a in range(len(state.L)):
        for c in range(len(state.L)):
            kept.L[draw, a, c] = state.L[a, c]
        for group in range(columns.groups[a]):
            at = columns.first[a] + group * columns.stride[a]
            kept.sums[at] += b[at]
            for c in range(columns.stride[a]):
                kept.products[at, c] += b[at] * b[at - columns.place[a] + c]


@compiled_loop
def sweep(
    rows: RowArrays,
    pattern: PatternArrays,
    columns: Columns,
    law: Mixture,
    covariance_prior: CovariancePrior,
    prior: Coefficients,
    update: int | None,
    state: State,
    normal: Regression,
    scratch: Scratch,
    line: Chances | None,
    ensemble: Ensemble | None,
    kept: Kept,
    keep: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """One iteration for each entry of `keep`, which says whether it is kept.

    `update` is None for `CHOLESKY`, so that the default compiles without the others. So are `line` and `ensemble`,
    unless the response is latent.
    With normal errors, `normal` must come with its W and target at scale 1.
    """
    is_normal, draw = rows.right + rows.left == 0, 0
    for iteration in range(keep.size):
        if not is_normal:
            draw_row_mixing(rows, state, normal, rng)
        if law.reach > 0:
            draw_effect_mixing(columns, law, state, rng)
        if prior.is_shrunk:
            draw_coefficient_mixing(prior, state, normal, rng)

        gain = 1 / state.scalars[SCALE] ** 2 if is_normal else 1.0
        if iteration == 0 or not is_normal:
            cross_products(rows, pattern, normal, scratch.by_row)
        restore_structure(covariance_prior, state.L, scratch.direction)
        invert_root(state.L, normal.inverse)
        assemble(pattern, columns, law.skew, prior, state, normal, gain, scratch)
        if update is None:
            draw_by_blocks(pattern, state.beta, scratch, True, rng)
        elif update == SINGLE:
            transform(columns, state.L, state.u, scratch.b)
            draw_in_turn(rows, pattern, columns, state, normal.W, gain, scratch, rng)
        elif update == DENSE:
            draw_by_inversion(pattern, state.beta, scratch, rng)
        else:
            add_whitened_noise(rows, pattern, columns, prior, state, normal, gain, scratch, rng)
            draw_by_blocks(pattern, state.beta, scratch, False, rng)
        predict(rows, pattern, state.beta, scratch.b, state.eta)
        transform(columns, normal.inverse, scratch.b, state.u)

        draw_centred(columns, law, covariance_prior, state, scratch, rng)
        if update != SINGLE:
            draw_noncentred(rows.Z, pattern, covariance_prior, state, normal, gain, scratch, rng)
        if line is None or ensemble is None:
            draw_scale(rows, prior, state, scratch.curve, rng)
        else:
            if update != SINGLE:
                draw_coefficients(rows, prior, state, line, rng)
                if prior.is_shrunk and prior.lams.size == 0:
                    draw_shrunk_length(rows, prior, state, line, scratch.vector, rng)
                draw_effects(
                    rows,
                    pattern,
                    columns,
                    law,
                    covariance_prior,
                    prior,
                    state,
                    line,
                    ensemble,
                    scratch.curve,
                    rng,
                )
            if update != SINGLE or rows.has_scale:
                draw_lengths(rows, covariance_prior, prior, state, line, scratch.curve, rng)
        if prior.is_shrunk:
            draw_rate(prior, state, scratch.curve, rng)

        if keep[iteration]:
            transform(columns, state.L, state.u, scratch.b)
            _keep(columns, state, scratch.b, kept, draw)
            draw += 1
