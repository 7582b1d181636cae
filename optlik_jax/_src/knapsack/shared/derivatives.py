"""The derivatives of a cut, in plain JAX.

A small change of the inputs moves no row across the threshold, except at ties. So once it is known
which rows lie below it and which at it, the cut is a smooth function of those rows alone:

    threshold = the mean of d_j over the tied rows, weighted by constant w_j,
    weight    = sum of w_j over the rows below,
    cost      = sum of w_j d_j over the rows below.

JAX differentiates these, and never a sort or a loop. For the value `L`, and `T_j` the mass that row
`j` gives, the result is

    dL/d budget = 1 / tau,    dL/d d_j = -T_j / tau,    dL/d w_j = max(1 - d_j / tau, 0).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.numerics import masked, safe_divisor
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.knapsack.problem import (
    Cut,
    DistanceProblem,
    PointProblem,
    Problem,
    Solution,
    map_query_tiles,
)
from optlik_jax._src.knapsack.shared import dense
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.branching import any_in_batch
from optlik_jax._src.staging.tiling import tile_size

# On an accelerator the backward pass holds about this many arrays for each one of the forward pass.
_BACKWARD_ARRAYS = 4
# Two measurements of a distance, or two sums of the same weights, agree to this multiple of eps.
_DISTANCE_ROUNDING = 2**8
_WEIGHT_ROUNDING = 2**4


def smooth_cut(problem: Problem, solution: Solution, backend: Backend) -> Cut:
    """Computes the cut again from the rows on this device, with derivatives of every order.

    It visits only the listed rows if it can. A tile in which a list is too short visits every row.
    """
    solution = lax.stop_gradient(solution)
    _, num_classes, list_length = solution.rows.shape
    num_listed = num_classes * list_length
    if isinstance(problem, DistanceProblem) or not _lists_save_work(problem, num_listed, backend):
        return _from_every_row(problem, solution, backend)

    def on_tile(part: PointProblem, solution: Solution) -> Cut:
        # Where everything moves, the value is 1 whatever the rows.
        rows_matter = jnp.isfinite(solution.cut.threshold) | (solution.tied > 0)
        num_too_short = (rows_matter & (solution.counts > list_length)).sum()
        # The checkpoints keep each branch from writing out residuals for the other.
        return lax.cond(
            any_in_batch(problem.blocks.sum_over_shards(num_too_short) > 0),
            jax.checkpoint(lambda: _from_every_row(part, solution, backend)),
            jax.checkpoint(lambda: _from_lists(part, solution)),
        )

    size = tile_size(backend, num_listed * problem.points.shape[1])
    return map_query_tiles(on_tile, problem, size, solution)


def _lists_save_work(problem: PointProblem, num_listed: int, backend: Backend) -> bool:
    """Returns whether gathering this many rows for each query beats measuring them all."""
    if 2 * num_listed > problem.num_rows:
        return False
    return backend.is_cpu or not dense.table_is_cheaper(problem, _BACKWARD_ARRAYS * num_listed)


def _from_lists(problem: PointProblem, solution: Solution) -> Cut:
    is_listed = solution.rows >= 0
    threshold = solution.cut.threshold[..., None]
    is_below = solution.distances < threshold
    is_tied = is_listed & (solution.distances == threshold)

    rows = jnp.maximum(solution.rows, 0)
    differences = problem.points[rows] - problem.queries[:, None, None]
    differences = jnp.where(is_listed[..., None], differences, 0)
    distances = problem.form.of_differences(problem.params, differences)

    weights = problem.weights[rows]
    tied_shares = lax.stop_gradient(weights * is_tied / safe_divisor(solution.tied)[..., None])
    moved = weights * is_below
    return Cut(
        threshold=(tied_shares * distances).sum(-1),
        weight=moved.sum(-1),
        cost=(moved * distances).sum(-1),
    )


def _from_every_row(problem: Problem, solution: Solution, backend: Backend) -> Cut:
    num_arrays = 1 if backend.is_cpu else _BACKWARD_ARRAYS
    return dense.map_tiles(_from_tile, problem, backend, solution.cut, num_arrays=num_arrays)


def _from_tile(tile: Tile, problem: Problem, solved: Cut) -> Cut:
    distances, weights, blocks = tile
    is_below, is_tied = dense.classify(tile, solved.threshold.T, _tie_tolerance(tile, solved))
    # The caller adds up the devices' parts. Only constants are taken over all of them.
    sum_here = replace(blocks, mesh_axes=()).sum
    constant_weights = lax.stop_gradient(weights)
    tied_weight = safe_divisor(blocks.sum(constant_weights * is_tied))
    threshold = sum_here(constant_weights * masked(distances, is_tied)) / tied_weight
    weight = sum_here(weights * is_below)
    cost = sum_here(weights * masked(distances, is_below))

    # The solver may have moved some of the tied rows whole. They all share that mass here.
    moved_whole = solved.weight.T - blocks.sum_over_shards(lax.stop_gradient(weight))
    return Cut(threshold.T, weight.T, (cost + moved_whole * threshold).T)


def _tie_tolerance(tile: Tile, solved: Cut) -> Float[Array, "classes queries"]:
    """Returns how near the threshold a row has to lie to count as tied.

    The tile may round differently from the solver, and put a row that is as good as tied on the
    other side. That row would get all its weight, and the tied rows a negative mass to make up for
    it. So wherever the two disagree on the weight below, every row within rounding is tied.
    """
    threshold = solved.threshold.T
    is_below, _ = dense.classify(tile, threshold)
    weight = tile.blocks.sum(lax.stop_gradient(tile.weights) * is_below)
    eps = jnp.finfo(threshold.dtype).eps
    agree = jnp.abs(weight - solved.weight.T) <= _WEIGHT_ROUNDING * eps * weight
    return jnp.where(agree, 0, _DISTANCE_ROUNDING * eps * threshold)
