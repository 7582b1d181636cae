"""The nearest rows of each group, with a floor under the distances of all the others.

A group that fits its list is listed whole, and has no floor. A longer one follows TPU-KNN (Chern et
al., 2022): take the minimum over each block of rows, and keep the blocks with the least minima. The
least minimum left out is the floor, which certifies the answer.

Distances are keys here: their bits, which sort as they do, with `ABSENT` for no row at all.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.numerics import from_bits, to_bits
from optlik_jax._src.solvers.knapsack import measuring
from optlik_jax._src.solvers.knapsack.measuring import of_blocks
from optlik_jax._src.solvers.knapsack.problem import Problem, Queries

# Their 1,024 rows are what a GPU sorts in one pass.
_MOST_BLOCKS = 64
# Of those rows, seldom more than this many lie under the floor.
_KEPT_ROWS = 128


class Shortlist(NamedTuple):
    """`[Q, C, L]` keys, rows and weights, and the `[Q, C]` floor, where 0 certifies nothing.

    Rows and weights are `[1, C, L]` if all queries share them. An absent row may have any weight.
    """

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


def usual_length(problem: Problem) -> int:
    """The blocks in the list that every group gets: enough for a group of average size."""
    return min(_MOST_BLOCKS, -(-problem.num_rows // (BLOCK * problem.blocks.num_groups)))


def longest_length(problem: Problem) -> int:
    """The blocks in the list of a large group for which that was too short."""
    return min(_MOST_BLOCKS, -(-problem.num_rows // BLOCK))


def all_fit(blocks: Blocks, length: int) -> Array:
    """Whether every group, on every device, has at most `length` blocks."""
    sizes = jnp.diff(jnp.minimum(blocks.bounds(), blocks.num_filled()))
    return blocks.across_shards((sizes > length).sum()) == 0


def bind_whole(problem: Problem, length: int) -> Callable[[Queries], Shortlist]:
    """Returns a function from a tile of queries to every row of each group, if `all_fit`."""
    blocks, bounds = problem.blocks, problem.blocks.bounds()
    places = bounds[:-1, None] + jnp.arange(length, dtype=jnp.int32)
    rows = blocks.rows[places.ravel()]
    slots = jnp.where((places < bounds[1:, None]).reshape(-1, 1), blocks.slots[places.ravel()], -1)
    measure_for = measuring.bind(problem, rows, keep=True)

    def on_tile(queries: Queries) -> Shortlist:
        no_floor = ~jnp.zeros_like(to_bits(queries.budget))
        return _listed(problem, queries, slots[None], *measure_for(queries.x).exact(None), no_floor)

    return on_tile


def bind_nearest(problem: Problem, groups: Array, length: int) -> Callable[[Queries], Shortlist]:
    """Returns a function from a tile of queries to the best `length` blocks of some groups."""
    blocks = problem.blocks
    keep = measuring.keeps_distances(problem, len(groups) * length * BLOCK)
    measure_for = measuring.bind(problem, blocks.rows, keep)
    least_blocks = _bind_least_blocks(blocks, groups, length)

    def counted(weights: Any) -> Array:
        weights = weights.reshape(-1, problem.num_rows)[:, blocks.rows]
        return (blocks.slots >= 0) & ((weights > 0) | problem.weightless)

    shared = None if problem.weights is None else counted(problem.weights)

    def on_tile(queries: Queries) -> Shortlist:
        measure, counts = (
            measure_for(queries.x),
            counted(queries.weights) if shared is None else shared,
        )
        minima = to_bits(measure.least(counts))
        chosen, floor = least_blocks(jnp.where(counts.any(-1), minima, absent(minima)))
        chosen = chosen.reshape(len(chosen), -1)
        slots = jnp.where(chosen[..., None] < 0, -1, of_blocks(blocks.slots[None], chosen))
        listed = _listed(problem, queries, slots, *measure.exact(chosen), floor)
        if run_length(blocks) == 1:
            return listed
        keys, rows = lax.sort((listed.keys, listed.rows), is_stable=False)
        floor = jnp.where(_has_nan(keys), 0, jnp.minimum(listed.floor, keys[..., _KEPT_ROWS]))
        keys, rows = keys[..., :_KEPT_ROWS], rows[..., :_KEPT_ROWS]
        return Shortlist(keys, rows, _weights_of(problem, queries, rows), floor)

    return on_tile


def _has_nan(keys: Array) -> Array:
    """Whether each list holds a distance that is undefined."""
    return (jnp.isnan(from_bits(keys)) & (keys != absent(keys))).any(-1)


def _weights_of(problem: Problem, queries: Queries, rows: Array) -> Array:
    if queries.weights is not None:
        return jnp.take_along_axis(queries.weights[:, None], rows, -1, mode="clip")
    assert problem.weights is not None
    return problem.weights[rows]


def _listed(
    problem: Problem, queries: Queries, slots: Array, distances: Array, are_exact: Any, floor: Array
) -> Shortlist:
    slots, distances = (a.reshape(len(a), floor.shape[1], -1) for a in (slots, distances))
    rows, keys = jnp.maximum(slots, 0), to_bits(jnp.abs(distances))
    weights = _weights_of(problem, queries, rows)
    present = (slots >= 0) & (slots != queries.left_out[:, None, None])
    present &= (weights > 0) | (problem.weightless & jnp.isfinite(distances))
    floor = jnp.where(jnp.reshape(are_exact, (-1, 1)), floor, 0)
    return Shortlist(jnp.where(present, keys, absent(keys)), rows, weights, floor)


def _bind_least_blocks(blocks: Blocks, groups: Array, count: int) -> Callable[[Array], Any]:
    """From `[Q, blocks]` minima to some groups' `[Q, G, count]` best blocks, or -1, and the floor.

    The best blocks lie in the best runs of blocks, so two short sorts find them.
    """
    runs = blocks.in_runs(run_length(blocks))
    bounds = runs.bounds()
    places = bounds[groups, None] + jnp.arange(count + 1)
    real = places < bounds[groups + 1, None]

    def least_blocks(minima: Array) -> tuple[Array, Array]:
        nothing = absent(minima)
        keys = jnp.where(runs.slots < 0, nothing, minima[:, runs.rows]).min(-1)
        owners = jnp.broadcast_to(runs.groups, keys.shape)
        order = lax.broadcasted_iota(jnp.int32, keys.shape, 1)
        _, keys, order = lax.sort((owners, keys, order), num_keys=2, is_stable=False)
        floor = jnp.where(real[:, -1], keys[:, places[:, -1]], nothing)
        chosen = jnp.where(real[:, :-1, None], runs.slots[order[:, places[:, :-1]]], -1)
        chosen = chosen.reshape(*floor.shape, -1)
        if run_length(blocks) > 1:
            keys = jnp.take_along_axis(minima[:, None], chosen, -1, mode="clip")
            keys, chosen = lax.sort((jnp.where(chosen < 0, nothing, keys), chosen), is_stable=False)
            floor = jnp.minimum(floor, keys[..., count])
        return chosen[..., :count], floor

    return least_blocks
