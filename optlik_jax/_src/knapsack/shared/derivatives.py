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
from jaxtyping import Bool, Float

from optlik_jax._src.core.autodiff import with_derivatives_of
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
from optlik_jax._src.solvers.distances.products import rough_median
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.branching import any_in_batch
from optlik_jax._src.staging.tiling import tile_size

# On an accelerator the backward pass holds about this many arrays for each one of the forward pass.
_BACKWARD_ARRAYS = 4
# Two measurements of a distance, or two sums of the same weights, agree to this multiple of eps.
_DISTANCE_ROUNDING = 2**8
_WEIGHT_ROUNDING = 2**4
# Three bfloat16 products keep 16 bits. A derivative from them is off by that much of the query's
# norm over the distance, so a row nearer than this share of the norm is measured from differences.
_NEAR_COPY = 2**-5
# A table of cotangents is the only large array of its pass, so it may fill this many tiles.
_TILES_OF_PRODUCTS = 4


def smooth_cut(
    problem: Problem, solution: Solution, backend: Backend, lists_by_product: bool = False
) -> Cut:
    """Computes the cut again from the rows on this device, with derivatives of every order.

    It visits only the listed rows if it can. A tile in which a list is too short visits every row.
    With `lists_by_product`, Euclidean rows are not gathered, and there are only first derivatives.
    """
    solution = lax.stop_gradient(solution)
    _, num_classes, list_length = solution.rows.shape
    num_listed = num_classes * list_length
    if isinstance(problem, DistanceProblem):
        return _from_every_row(problem, solution, backend)
    if lists_by_product:
        measure = _by_product
        size = tile_size(backend, problem.num_rows // _TILES_OF_PRODUCTS)
    elif _lists_save_work(problem, num_listed, backend):
        measure = _by_differences
        size = tile_size(backend, num_listed * problem.width)
    else:
        return _from_every_row(problem, solution, backend)

    def on_tile(part: PointProblem, solution: Solution) -> Cut:
        # Where everything moves, the value is 1 whatever the rows.
        rows_matter = jnp.isfinite(solution.cut.threshold) | (solution.tied > 0)
        is_useless = solution.counts > list_length
        if lists_by_product:
            is_useless |= _has_near_copy(part, solution)
        num_useless = problem.blocks.sum_over_shards((rows_matter & is_useless).sum())
        # The checkpoints keep each branch from writing out residuals for the other.
        return lax.cond(
            any_in_batch(num_useless > 0),
            jax.checkpoint(lambda: _from_every_row(part, solution, backend)),
            jax.checkpoint(lambda: _from_lists(part, solution, measure(part, solution))),
        )

    return map_query_tiles(on_tile, problem, size, solution)


def _lists_save_work(problem: PointProblem, num_listed: int, backend: Backend) -> bool:
    """Returns whether gathering this many rows for each query beats measuring them all."""
    if 2 * num_listed > problem.num_rows:
        return False
    return backend.is_cpu or not dense.table_is_cheaper(problem, _BACKWARD_ARRAYS * num_listed)


def _by_differences(
    problem: PointProblem, solution: Solution
) -> Float[Array, "queries classes length"]:
    """Measures the listed rows again."""
    differences = problem.points[jnp.maximum(solution.rows, 0)] - problem.queries[:, None, None]
    differences = jnp.where(solution.rows[..., None] >= 0, differences, 0)
    return problem.form.of_differences(problem.params, differences)


def _by_product(
    problem: PointProblem, solution: Solution
) -> Float[Array, "queries classes length"]:
    """Returns the listed distances, with the derivatives of `|p|^2 + |x|^2 - 2 p.x`.

    That product's value is never read. Its transpose puts the lists' cotangents in a table, and
    multiplies that by the points and by the queries, which costs less than gathering wide rows.
    """
    points, x = _centred(problem)
    rows = jnp.maximum(solution.rows, 0)
    products = jnp.matmul(x, points.T, precision=lax.DotAlgorithmPreset.BF16_BF16_F32_X3)
    listed = jnp.take_along_axis(products, rows.reshape(len(x), -1), 1).reshape(rows.shape)
    squares = jnp.square(x).sum(1)[:, None, None] + jnp.square(points).sum(1)[rows] - 2 * listed

    distances = jnp.where(solution.rows >= 0, solution.distances, 0)
    slopes = jnp.where(distances > 0, 0.5 / safe_divisor(distances), 0)
    known = with_derivatives_of(reference=lambda smooth, _: smooth, fast=lambda _, value: value)
    return known(slopes * squares, distances)


def _centred(
    problem: PointProblem,
) -> tuple[Float[Array, "rows features"], Float[Array, "queries features"]]:
    """Returns the scaled points and queries around a median, with 0 for what is not finite."""
    centre = rough_median(problem.points, problem.weights > 0)
    scales = problem.params[0]

    def centred(rows: Array) -> Array:
        return scales * jnp.where(jnp.isfinite(scales * (rows - centre)), rows - centre, 0)

    return centred(problem.points), centred(problem.queries)


def _has_near_copy(problem: PointProblem, solution: Solution) -> Bool[Array, "queries classes"]:
    norms = jnp.linalg.norm(lax.stop_gradient(_centred(problem)[1]), axis=1)
    is_near = solution.distances < _NEAR_COPY * norms[:, None, None]
    return (is_near & (solution.distances > 0)).any(-1)


def _from_lists(
    problem: PointProblem, solution: Solution, distances: Float[Array, "queries classes length"]
) -> Cut:
    threshold = solution.cut.threshold[..., None]
    is_below = solution.distances < threshold
    is_tied = (solution.rows >= 0) & (solution.distances == threshold)

    weights = problem.weights[jnp.maximum(solution.rows, 0)]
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
