"""The paper's greedy rule on a sorted list of rows from each group.

If no group is much longer than the average, each is listed whole, and that is all. Otherwise
there are up to three steps, each only if the one before has left something unsettled:

1. Every group lists its most promising rows, as many as an average group has.
2. The largest unsettled groups get long lists.
3. The threshold is narrowed by passes over all the rows.

This is an accelerator's program, with its tile sizes, on whatever platform it runs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import from_bits, fused_sum, to_bits
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.knapsack import dense, measuring, shortlist
from optlik_jax._src.solvers.knapsack.problem import Cut, Problem, Queries, Solution
from optlik_jax._src.solvers.knapsack.shortlist import Shortlist, absent

# Each pass of the fallback prices 15 probes, and so fixes this many bits of the threshold.
_BITS_A_PASS = 4
# It joins up to this many blocks into one.
_WIDEST = 16
# A table of distances, its lists and a centred copy of the rows then stay under 1 GiB in float32.
_TABLE_NUMBERS = 7 * 2**25


class _Found(NamedTuple):
    solution: Solution
    settled: Array


def solve(problem: Problem, list_length: int) -> Solution:
    """Solves from lists, and narrows the threshold wherever they settle nothing."""
    blocks, length = problem.blocks, shortlist.usual_length(problem)
    groups = jnp.arange(blocks.num_groups)

    def from_whole_groups() -> _Found:
        return _from_lists(
            problem, shortlist.bind_whole(problem, length), None, length, list_length
        )

    def from_nearest() -> _Found:
        longest = shortlist.longest_length(problem)
        longer = min(length + 1, longest)  # So that groups just above the average fit too.
        lists = shortlist.bind_nearest(problem, groups, longer)
        found = _from_lists(problem, lists, None, longer, list_length)
        if longer == longest:
            return found
        retry = functools.partial(_with_long_lists, problem, list_length)
        return lax.cond(found.settled.all(), lambda found: found, retry, found)

    may_fit = len(groups) * length * BLOCK >= problem.num_rows
    fit = shortlist.all_fit(blocks, length)
    solution, settled = (
        lax.cond(fit, from_whole_groups, from_nearest) if may_fit else from_nearest()
    )
    return with_fallback(solution, settled, problem, _narrow)


def _from_lists(
    problem: Problem,
    lists_for: Callable[[Queries], Shortlist],
    groups: Array | None,
    length: int,
    list_length: int,
) -> _Found:
    """Solves some groups, or all, tile by tile from lists of `length` blocks."""
    queries, axis = problem.queries, problem.blocks.axis
    if groups is not None:
        queries = queries._replace(budget=queries.budget[:, groups])

    def on_tile(queries: Queries) -> _Found:
        own = lists_for(queries)
        keys, weights, floor = exchange(own, axis) if axis else (own.keys, own.weights, own.floor)
        cut, tied = _greedy(keys, weights, queries.budget)
        if list_length:
            keys, rows = lax.sort(jnp.broadcast_arrays(own.keys, own.rows), is_stable=False)
            own = own._replace(keys=keys, rows=rows)
        floor = jnp.where(jnp.isnan(cut.cost), 0, floor)
        solution, certified = certify(own, floor, cut, tied, list_length)
        return _Found(solution, certified | ~(queries.budget >= 0))

    return map_tiles(
        on_tile, queries, _tile_size(problem, queries.budget.shape[1] * length * BLOCK)
    )


def _tile_size(problem: Problem, listed: int) -> int:
    """How many queries to take at once, with this many rows listed for each."""
    shards = math.prod(lax.axis_size(name) for name in problem.blocks.axis)
    (count, features), slots = problem.queries.x.shape, problem.blocks.slots.size
    if measuring.keeps_distances(problem, listed):
        # Each tile reads all the rows, so tiles are as few as memory allows, and equal.
        free = max(_TABLE_NUMBERS - slots * features, _TABLE_NUMBERS // 4)
        tiles = -(-count * shards * (max(slots, listed) + 3 * listed // 2) // free)
        return -(-count // tiles)
    if problem.form is forms.MAPPED:  # A matrix product needs its differences written out.
        listed *= features
    return tile_size(ACCELERATOR, shards * max(len(problem.blocks.groups), listed))


def _with_long_lists(problem: Problem, list_length: int, found: _Found) -> _Found:
    """Solves the largest unsettled groups again, with lists that hold half the rows in all."""
    blocks, length = problem.blocks, shortlist.longest_length(problem)
    count = min(blocks.num_groups, -(-problem.num_rows // (2 * length * BLOCK)))
    sizes = blocks.across_shards(jnp.diff(blocks.bounds()))
    _, groups = lax.top_k(jnp.where(found.settled.all(0), 0, sizes), count)
    is_retried = groups == jnp.arange(blocks.num_groups)[:, None]

    def merged(old: Array, new: Array) -> Array:
        replaced = is_retried.any(1).reshape(-1, *[1] * (old.ndim - 2))
        return jnp.where(replaced, new[:, is_retried.argmax(1)], old)

    lists = shortlist.bind_nearest(problem, groups, length)
    return jax.tree.map(merged, found, _from_lists(problem, lists, groups, length, list_length))


def exchange(own: Shortlist, axis: tuple[str, ...]) -> tuple[Array, Array, Array]:
    """Joins every device's keys, weights and floor, in one collective."""
    length = own.keys.shape[-1]
    weights = jnp.broadcast_to(own.weights, own.keys.shape)
    packed = jnp.concatenate([own.keys, to_bits(weights), own.floor[..., None]], -1)
    mine = jnp.arange(math.prod(map(lax.axis_size, axis))) == lax.axis_index(axis)
    packed = lax.psum(jnp.where(mine[:, None], packed[:, :, None], 0), axis)
    keys, weights = (packed[..., i : i + length].reshape(*own.floor.shape, -1) for i in (0, length))
    return keys, from_bits(weights), packed[..., -1].min(-1)


def certify(
    own: Shortlist, floor: Array, cut: Cut, tied: Array, list_length: int
) -> tuple[Solution, Array]:
    """The solution from a cut of sorted shortlists, and whether no row left out could change it."""
    threshold = to_bits(cut.threshold)
    certified = (floor == absent(floor)) | (threshold < floor)
    if list_length == 0:  # Rows that tie at the threshold do not change the value.
        certified |= (threshold == floor) & jnp.isfinite(cut.threshold)
    moves = (own.keys <= threshold[..., None]) & jnp.isfinite(from_bits(own.keys))

    def fitted(values: Array, filler: float) -> Array:
        padding = [(0, 0), (0, 0), (0, max(list_length - values.shape[-1], 0))]
        kept = jnp.where(moves, values, filler)
        return jnp.pad(kept, padding, constant_values=filler)[..., :list_length]

    lists = fitted(own.rows, -1), fitted(from_bits(own.keys), np.inf)
    counts = jnp.where(certified, moves.sum(-1, dtype=jnp.int32), list_length + 1)
    return Solution(cut, tied, counts, *lists), certified


def with_fallback(
    solution: Solution,
    certified: Array,
    problem: Problem,
    fallback: Callable[[Problem], tuple[Cut, Array]],
) -> Solution:
    """Asks `fallback` for the cuts that are not certified, with no budget for the others."""
    settled = certified | ~(problem.queries.budget >= 0)
    found = solution.cut, solution.tied

    def repaired() -> tuple[Cut, Array]:
        queries = problem.queries._replace(budget=jnp.where(settled, -1, problem.queries.budget))
        exact = fallback(replace(problem, queries=queries))
        return jax.tree.map(lambda old, new: jnp.where(settled, old, new), found, exact)

    cut, tied = lax.cond(settled.all(), lambda: found, repaired)
    return solution._replace(cut=cut, tied=tied)


def _greedy(keys: Array, weights: Array, budget: Array) -> tuple[Cut, Array]:
    """The threshold is the first distance in sorted order at which the cost exceeds the budget.

    Masked sums price every 16th distance, and then the 16 between two of those. So only the keys
    go through the sort, and no cumulative sum is written out.
    """
    infinity = to_bits(jnp.array(jnp.inf, budget.dtype))

    def are_too_dear(probes: Array) -> Array:
        within = keys[..., None, :] <= jnp.minimum(probes, infinity - 1)[..., None]
        costs = weights[..., None, :] * jnp.where(within, from_bits(keys)[..., None, :], 0)
        return costs.sum(-1) > budget[..., None]

    probes = keys
    if keys.shape[-1] > BLOCK:
        ordered = lax.sort(keys, is_stable=False).reshape(*budget.shape, -1, BLOCK)
        block = (~are_too_dear(ordered[..., :-1, -1])).sum(-1, dtype=jnp.int32)
        probes = jnp.take_along_axis(ordered, block[..., None, None], 2, mode="clip")[:, :, 0]
    threshold = probes.min(-1, keepdims=True, where=are_too_dear(probes), initial=infinity)

    below, undefined = keys < threshold, (keys > infinity) & (keys != absent(keys))
    weights = jnp.broadcast_to(weights, keys.shape)
    cost = (weights * jnp.where(below | undefined, from_bits(keys), 0)).sum(-1)
    cut = Cut(from_bits(threshold[..., 0]), weights.sum(-1, where=below), cost)
    return cut, weights.sum(-1, where=keys == threshold)


def _narrow(problem: Problem) -> tuple[Cut, Array]:
    """Finds the threshold's bits from the highest down, in 8 passes for float32."""
    # Long blocks keep the probes' partial sums small beside the distances.
    # Longer than half a group, they would be mostly padding.
    blocks = problem.blocks.widened(min(-(-shortlist.usual_length(problem) // 2), _WIDEST))
    tile_of = dense.bind(problem, blocks, ACCELERATOR)

    def narrowed(queries: Queries) -> tuple[Cut, Array]:
        tile = tile_of(queries)
        budget, infinity = queries.budget.T, to_bits(jnp.array(jnp.inf, queries.budget.dtype))
        # -1 marks a row that is left out, so the passes read only one array of a tile's size.
        distances = jnp.where(tile.weights > 0, jnp.abs(tile.distances), -1)
        weights = tile.weights if problem.weights is None else blocks.pack(problem.weights[:, None])
        distances, weights = (a.swapaxes(1, 2)[:, None] for a in (distances, weights))
        distances = lax.optimization_barrier(distances)

        def total(values: Any, where: Array) -> Array:
            """`[C, P, Q]` sums over each group, for `[blocks, P, Q, rows]` values."""
            by_block = fused_sum(weights * jnp.where(where, values, 0), 3)
            return blocks.sum(by_block[:, None])

        digits = jnp.arange(1, 2**_BITS_A_PASS, dtype=infinity.dtype)[:, None]

        def fix_digit(low: Array, shift: Array) -> tuple[Array, None]:
            probes = from_bits(jnp.minimum(low[:, None] + (digits << shift), infinity))
            costs = total(jnp.maximum(distances, 0), distances < probes[blocks.groups][..., None])
            digit = (costs <= budget[:, None]).sum(1, dtype=low.dtype)
            return jnp.minimum(low + (digit << shift), infinity), None

        bits = 8 * infinity.dtype.itemsize
        shifts = jnp.asarray(np.arange(0, bits, _BITS_A_PASS)[::-1], infinity.dtype)
        low, _ = lax.scan(fix_digit, jnp.zeros(budget.shape, infinity.dtype), shifts)
        at = from_bits(low)[blocks.groups][:, None, :, None]
        below = ~((distances >= at) | (distances < 0))  # True for NaN, which so reaches the cost.
        sums = total(1, below), total(distances, below), total(1, distances == at)
        weight, cost, tied = (array[:, 0].T for array in sums)
        return Cut(from_bits(low).T, weight, cost), tied

    def on_tile(queries: Queries) -> tuple[Cut, Array]:
        zeros = jnp.zeros_like(queries.budget)
        nothing = Cut(zeros, zeros, zeros), zeros
        return lax.cond((queries.budget >= 0).any(), narrowed, lambda _: nothing, queries)

    return map_tiles(on_tile, problem.queries, tile_size(ACCELERATOR, 2 * blocks.slots.size))
