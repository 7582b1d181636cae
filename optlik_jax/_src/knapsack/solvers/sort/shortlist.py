"""Lists the nearest rows of each class, with a floor under the distances of all the others.

A class that fits its list is listed whole, and needs no floor. A longer one follows TPU-KNN (Chern
et al., 2022): take the minimum over each block of rows, and keep the blocks with the least minima.
The least minimum that is left out is the floor.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.knapsack.problem import NO_ROW, Listing, Problem
from optlik_jax._src.knapsack.shared.certificates import UNKNOWN_FLOOR, Shortlist, absent_key
from optlik_jax._src.knapsack.solvers.sort import measuring
from optlik_jax._src.knapsack.solvers.sort.plan import ListPlan

# Of the 1,024 rows in the best blocks of a long class, seldom more than this lie under the floor.
_KEPT_ROWS = 128
_NO_BLOCK = -1


def count_longer(blocks: Blocks, list_blocks: int) -> Int[Array, ""]:
    """Counts the classes that have more than this many blocks, on all the devices."""
    sizes = jnp.diff(blocks.filled_bounds())
    return blocks.sum_over_shards((sizes > list_blocks).sum(dtype=jnp.int32))


def bind_whole_classes(
    problem: Problem, listing: Listing, plan: ListPlan
) -> Callable[[Problem], Shortlist]:
    """Returns a function from a part of the problem to lists of every row, if they all fit."""
    blocks = problem.blocks
    bounds = blocks.bounds()
    # Each class takes the same number of blocks, of which those past its end are unused.
    chosen = bounds[:-1, None] + jnp.arange(plan.list_blocks, dtype=jnp.int32)
    is_in_class = (chosen < bounds[1:, None]).reshape(-1, 1)
    slots = jnp.where(is_in_class, blocks.slots[chosen.ravel()], NO_ROW)
    source_for = measuring.bind(problem, blocks.rows[chosen.ravel()], plan.keeps_distances)

    def on_tile(part: Problem) -> Shortlist:
        no_floor = ~jnp.zeros_like(to_bits(part.budget))
        return _as_shortlist(part, listing, slots[None], source_for(part).in_blocks(None), no_floor)

    return on_tile


def bind_nearest_blocks(
    problem: Problem, listing: Listing, plan: ListPlan, classes: Int[Array, " listed_classes"]
) -> Callable[[Problem], Shortlist]:
    """Returns a function from a part of the problem to lists of some classes' nearest blocks."""
    blocks = problem.blocks
    source_for = measuring.bind(problem, blocks.rows, plan.keeps_distances)
    choose_blocks = _bind_block_choice(blocks, classes, plan)

    def counted_slots(weights: Array) -> Bool[Array, "#queries blocks block_size"]:
        weights = weights.reshape(-1, problem.num_rows)[:, blocks.rows]
        return (blocks.slots >= 0) & ((weights > 0) | listing.weightless)

    counted_for_all = counted_slots(problem.weights) if problem.has_shared_weights else None

    def on_tile(part: Problem) -> Shortlist:
        source = source_for(part)
        counted = counted_slots(part.weights) if counted_for_all is None else counted_for_all
        minima = to_bits(source.block_minima(counted))
        chosen, floor = choose_blocks(jnp.where(counted.any(-1), minima, absent_key(minima)))

        chosen = chosen.reshape(len(chosen), -1)
        slots = measuring.take_blocks(blocks.slots[None], chosen)
        slots = jnp.where(chosen[..., None] < 0, NO_ROW, slots)
        shortlist = _as_shortlist(part, listing, slots, source.in_blocks(chosen), floor)
        return shortlist if plan.run_blocks == 1 else _nearest_rows(part, shortlist)

    return on_tile


def _as_shortlist(
    part: Problem,
    listing: Listing,
    slots: Int[Array, "#queries chosen block_size"],
    measured: measuring.Measured,
    floor: UInt[Array, "queries classes"],
) -> Shortlist:
    """Makes lists from blocks, of which each class has equally many in a row."""
    distances, are_exact = measured
    num_classes = floor.shape[1]
    slots = slots.reshape(len(slots), num_classes, -1)
    distances = distances.reshape(len(distances), num_classes, -1)
    rows = jnp.maximum(slots, 0)
    weights = _weights_of(part, rows)

    is_present = (slots >= 0) & (slots != part.left_out[:, None, None])
    is_present &= (weights > 0) | (listing.weightless & jnp.isfinite(distances))
    keys = to_bits(jnp.abs(distances))  # The bits of -0.0 would sort last.
    keys = jnp.where(is_present, keys, absent_key(keys))
    return Shortlist(keys, rows, weights, jnp.where(are_exact[:, None], floor, UNKNOWN_FLOOR))


def _nearest_rows(part: Problem, shortlist: Shortlist) -> Shortlist:
    """Cuts long lists down to their nearest rows, and lowers the floor to match."""
    keys, rows = lax.sort((shortlist.keys, shortlist.rows), is_stable=False)
    floor = jnp.minimum(shortlist.floor, keys[..., _KEPT_ROWS])
    # An undefined distance sorts late and would be dropped, but it has to spoil the answer.
    has_nan = (jnp.isnan(from_bits(keys)) & (keys != absent_key(keys))).any(-1)
    floor = jnp.where(has_nan, UNKNOWN_FLOOR, floor)
    rows = rows[..., :_KEPT_ROWS]
    return Shortlist(keys[..., :_KEPT_ROWS], rows, _weights_of(part, rows), floor)


def _weights_of(
    part: Problem, rows: Int[Array, "#queries classes length"]
) -> Float[Array, "_ classes length"]:
    if part.has_shared_weights:
        return part.weights[rows]
    return jnp.take_along_axis(part.weights[:, None], rows, -1, mode="clip")


def _bind_block_choice(
    blocks: Blocks, classes: Int[Array, " listed_classes"], plan: ListPlan
) -> Callable[[Array], tuple[Array, Array]]:
    """Returns a function from each block's least key to some classes' best blocks, and the floor.

    The best `n` blocks lie in the best `n` runs of blocks, so two short sorts find them.
    """
    runs = blocks.in_runs(plan.run_blocks)
    bounds = runs.bounds()
    # Once the runs are sorted by class and key, each class's best lie here. The last is the floor.
    positions = bounds[classes, None] + jnp.arange(plan.list_blocks + 1)
    is_in_class = positions < bounds[classes + 1, None]

    def choose(
        minima: UInt[Array, "queries blocks"],
    ) -> tuple[Int[Array, "queries classes list_blocks"], UInt[Array, "queries classes"]]:
        absent = absent_key(minima)
        run_keys = jnp.where(runs.slots < 0, absent, minima[:, runs.rows]).min(-1)
        run_classes = jnp.broadcast_to(runs.groups, run_keys.shape)
        order = lax.broadcasted_iota(jnp.int32, run_keys.shape, 1)
        _, run_keys, order = lax.sort((run_classes, run_keys, order), num_keys=2, is_stable=False)
        floor = jnp.where(is_in_class[:, -1], run_keys[:, positions[:, -1]], absent)
        best_runs = order[:, positions[:, :-1]]
        chosen = jnp.where(is_in_class[:, :-1, None], runs.slots[best_runs], _NO_BLOCK)
        chosen = chosen.reshape(*floor.shape, -1)

        if plan.run_blocks > 1:
            keys = jnp.take_along_axis(minima[:, None], chosen, -1, mode="clip")
            keys, chosen = lax.sort((jnp.where(chosen < 0, absent, keys), chosen), is_stable=False)
            floor = jnp.minimum(floor, keys[..., plan.list_blocks])
        return chosen[..., : plan.list_blocks], floor

    return choose
