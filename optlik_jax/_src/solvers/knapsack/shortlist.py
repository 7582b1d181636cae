"""The nearest rows of each group, with a floor under the distances of all the others.

After TPU-KNN (Chern et al., 2022): take the minimum over each block of rows, and keep the blocks
with the least minima. The least minimum left out is the floor, which certifies the answer.

Distances are keys here: their bits, which sort as they do, with `ABSENT` for no row at all.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.numerics import to_bits
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.pairwise import central_point
from optlik_jax._src.solvers.knapsack import dense
from optlik_jax._src.solvers.knapsack.problem import Problem, Queries

# Their 1,024 rows are what a GPU sorts in one pass.
_MOST_BLOCKS = 64
# Of those rows, seldom more than this many lie under the floor.
_KEPT_ROWS = 128


class Shortlist(NamedTuple):
    """`[Q, C, L]` keys, rows and weights, and the `[Q, C]` floor, where 0 certifies nothing."""

    keys: Array
    rows: Array
    weights: Array
    floor: Array


def absent(keys: Any) -> np.ndarray:
    """The key that sorts after every distance."""
    return ~np.zeros((), keys.dtype)


def run_length(blocks: Blocks) -> int:
    """The blocks in a run, so that the runs and the blocks of the best runs are about as many."""
    ratio = len(blocks.groups) / (_MOST_BLOCKS * blocks.num_groups)
    return 2 ** round(math.log2(max(ratio, 1)) / 2)


def width(problem: Problem) -> int:
    """The numbers of working memory that one query needs."""
    listed = problem.blocks.num_groups * _chosen_blocks(problem.blocks) * BLOCK
    if problem.form is forms.MAPPED:  # A matrix product needs its differences written out.
        assert problem.params is not None
        listed *= max(problem.params.shape)
    return max(len(problem.blocks.groups), listed)


def nearest(problem: Problem, queries: Queries) -> Shortlist:
    """The sorted shortlists of a tile of queries."""
    blocks = problem.blocks
    chosen, floor = _least_blocks(_block_minima(problem, queries), blocks)
    slots = jnp.where(chosen[..., None] < 0, -1, blocks.slots[chosen])
    slots = slots.reshape(*floor.shape, -1)
    rows = jnp.maximum(slots, 0)
    if problem.form is None:
        distances = _of_rows(queries.x, rows)
    else:
        assert problem.points is not None and problem.params is not None
        differences = problem.points[rows] - queries.x[:, None, None]
        distances = problem.form.between(problem.params, differences)

    def weights_of(rows: Array) -> Array:
        return _of_rows(problem.weights if queries.weights is None else queries.weights, rows)

    weights = weights_of(rows)
    present = (slots >= 0) & (slots != queries.left_out[:, None, None])
    undefined = (jnp.isnan(distances) & present & (weights > 0)).any(-1)
    present &= (weights > 0) | (problem.weightless & jnp.isfinite(distances))
    keys = to_bits(jnp.abs(distances))
    keys, rows = lax.sort((jnp.where(present, keys, absent(keys)), rows), is_stable=False)
    if run_length(blocks) > 1:
        floor = jnp.minimum(floor, keys[..., _KEPT_ROWS])
        keys, rows = keys[..., :_KEPT_ROWS], rows[..., :_KEPT_ROWS]
    weights = jnp.where(keys == absent(keys), 0, weights_of(rows))
    return Shortlist(keys, rows, weights, jnp.where(undefined, 0, floor))


def _of_rows(values: Any, rows: Array) -> Array:
    """Reads `[N]` or `[Q, N]` values at `[Q, C, L]` rows."""
    return values[rows] if values.ndim == 1 else jnp.take_along_axis(values[:, None], rows, -1)


def _chosen_blocks(blocks: Blocks) -> int:
    count = len(blocks.groups)
    return min(_MOST_BLOCKS, count, -(-2 * count // blocks.num_groups))


def _block_minima(problem: Problem, queries: Queries) -> Array:
    """`[blocks, Q]` keys, at or below those of each block's rows. NaN counts as 0."""
    x, form, points, params = queries.x, problem.form, problem.points, problem.params
    weights: Any = problem.weights if queries.weights is None else queries.weights
    weights = weights.reshape(-1, problem.num_rows).T
    centre = None if points is None else central_point(points, weights[:, 0] > 0)

    def of_blocks(slots: Array) -> Array:
        rows = jnp.maximum(slots, 0)
        if form is None:
            bounds = x.T[rows]
        else:
            assert points is not None and params is not None and centre is not None
            bounds = form.lower_bounds(params, points[rows.ravel()], centre, x, ACCELERATOR)
        keys = to_bits(jnp.where(bounds > 0, bounds, 0)).reshape(*slots.shape, len(x))
        present = (slots >= 0)[..., None] & (problem.weightless | (weights[rows] > 0))
        return jnp.where(present, keys, absent(keys)).min(1)

    row_width = len(x) + (0 if form is None else 2 * x.shape[1])
    return dense.over_chunks(of_blocks, (problem.blocks.slots,), row_width, ACCELERATOR)


def _least_blocks(minima: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Each group's `[Q, C, B]` blocks with the least minima, or -1, and the least one left out.

    The best blocks lie in the best runs of blocks, so two short sorts find them.
    """
    count, length, nothing = _chosen_blocks(blocks), run_length(blocks), absent(minima)
    runs = blocks.in_runs(length)
    keys = jnp.where(runs.slots[..., None] < 0, nothing, minima[runs.rows]).min(1).T
    groups = jnp.broadcast_to(runs.groups, keys.shape)
    order = lax.broadcasted_iota(jnp.int32, keys.shape, 1)
    _, keys, order = lax.sort((groups, keys, order), num_keys=2, is_stable=False)

    bounds = runs.bounds()
    places = bounds[:-1, None] + jnp.arange(count + 1)
    real = places < bounds[1:, None]
    floor = jnp.where(real[:, -1], keys[:, places[:, -1]], nothing)
    chosen = jnp.where(real[:, :-1, None], runs.slots[order[:, places[:, :-1]]], -1)
    chosen = chosen.reshape(*floor.shape, -1)
    if length > 1:
        keys = minima[jnp.maximum(chosen, 0), jnp.arange(len(chosen))[:, None, None]]
        keys, chosen = lax.sort((jnp.where(chosen < 0, nothing, keys), chosen), is_stable=False)
        floor = jnp.minimum(floor, keys[..., count])
    return chosen[..., :count], floor
