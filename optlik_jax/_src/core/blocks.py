"""Rows arranged in fixed-size blocks, each of which belongs to one group.

JAX needs fixed shapes, and padding every class to the longest could cost classes x rows. In blocks,
a class costs what its rows cost, and shapes depend only on the numbers of rows and of groups. With
blocks of 4 and the labels `[0, 1, 0, 0, 0, 0, 1]`, where `~i` is padding that repeats row `i`:

    slots = [[0, 2, 3, 4], [5, ~5, ~5, ~5], [1, 6, ~6, ~6]]    groups = [0, 0, 1]

Arrays over rows are `[blocks, BLOCK, ...]`, and arrays over groups `[groups, ...]`.
Queries take the last axis, so that every sum over rows is a plain vector addition.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.numerics import (
    fused_sum,
    into_safe_range,
    magnitude_bits,
    nonzero,
    with_usual_promotion,
)
from optlik_jax._src.core.pytree import Pytree, assign, replace, static

BLOCK = 16
# Tiles hold a multiple of this many queries, which fills a CPU's vector registers.
LANES = 16
# Blocks added one after another. Longer runs would lose float32 accuracy at a million rows.
_RUN = 256
_FEW_GROUPS = 2
# Up to this many groups, a masked reduction for each costs less than one more pass over the rows.
_MASKED_GROUPS = 16
# With more groups, each step of a reduction joins this many partial results.
_FAN = 32


class Blocks(Pytree):
    """Where each row lies, and reductions over the rows of each group.

    Attributes:
        slots: `[blocks, BLOCK]`, the row in each slot. Padding repeats a row `i`, written `~i`.
        groups: `[blocks]`, the group of each block, in increasing order.
        num_groups: how many groups there are, empty ones included.
        axis: the mesh axes over which the rows are split, inside `shard_map`.
        scatters: whether reductions may scatter. That suits a CPU. Elsewhere it becomes atomic
            operations, which are slow and add in a different order in each run.
    """

    slots: Array
    groups: Array
    num_groups: int = static()
    axis: tuple[str, ...] = static()
    scatters: bool = static()

    def __init__(self, slots: Array, groups: Array, num_groups: int) -> None:
        assign(self, slots=slots, groups=groups, num_groups=num_groups, axis=(), scatters=False)

    @property
    def rows(self) -> Array:
        """The row whose point each slot holds."""
        return jnp.where(self.slots < 0, ~self.slots, self.slots)

    def pack(self, weights: Array) -> Array:
        """Arranges `[N, ...]` weights, with zeros as padding."""
        return jnp.where((self.slots >= 0)[..., None], weights[self.rows], 0)

    def pack_weights(self, weights: Array) -> Array:
        """`pack`, scaled so that the largest weight of each group is 1 and sums stay in range."""
        packed = self.pack(weights)
        packed = into_safe_range(packed, self.spread(self.max(magnitude_bits(packed), initial=0)))
        return packed / self.spread(nonzero(self.max(packed, initial=0)))

    def unpack(self, packed: Array, num_rows: int) -> Array:
        """Restores the order of the rows."""
        rows = jnp.where(self.slots < 0, num_rows, self.slots).ravel()
        slots = jnp.arange(len(rows), dtype=rows.dtype)
        slot_of = jnp.zeros(num_rows, rows.dtype).at[rows].set(slots, mode="drop")
        return packed.reshape(-1, *packed.shape[2:])[slot_of]

    def bounds(self) -> Array:
        """`[groups + 1]`: the first block of each group, and the end."""
        groups = jnp.arange(self.num_groups + 1, dtype=self.groups.dtype)
        method = "compare_all" if self.num_groups <= _MASKED_GROUPS else "scan_unrolled"
        return jnp.searchsorted(self.groups, groups, method=method)

    def num_filled(self) -> Array:
        """How many blocks hold a row. The spare ones come last."""
        return (self.slots[:, 0] >= 0).sum(dtype=jnp.int32)

    def in_runs(self, length: int) -> "Blocks":
        """The blocks themselves as rows, in blocks of `length`."""
        positions, real, groups = _fill(jnp, self.bounds(), len(self.groups), length)
        return replace(self, slots=jnp.where(real, positions, ~positions), groups=groups)

    def widened(self, factor: int) -> "Blocks":
        """The same rows in blocks that are `factor` times as long."""
        runs = self.in_runs(factor)
        slots = jnp.where(runs.slots[..., None] < 0, ~self.rows[runs.rows], self.slots[runs.rows])
        return replace(runs, slots=slots.reshape(len(slots), -1))

    def spread(self, per_group: Array) -> Array:
        """Gives each block its group's value, shaped to broadcast over rows."""
        if self.num_groups > _FEW_GROUPS or per_group.shape[-1] % LANES:
            return per_group.at[self.groups].get(mode="promise_in_bounds")[:, None]
        # Unlike a gather, these selections fuse into the loop that reads them, given full lanes.
        spread = per_group[0][None, None]
        groups = self.groups.reshape(-1, *[1] * per_group.ndim)
        for group in range(1, self.num_groups):
            spread = jnp.where(groups == group, per_group[group], spread)
        return spread

    def sum(self, packed: Array) -> Array:
        """The sum over each group's rows."""
        sums, groups = fused_sum(packed, 1), self.groups
        if not self.scatters:
            return self.across_shards(self._reduce(sums, jnp.sum, 0))
        if len(groups) > _RUN:
            runs = groups + jnp.arange(len(groups), dtype=groups.dtype) // _RUN
            num_runs = self.num_groups + len(groups) // _RUN
            sums = jax.ops.segment_sum(sums, runs, num_runs)
            groups = jnp.zeros(num_runs, groups.dtype).at[runs].set(groups)
        return self.across_shards(jax.ops.segment_sum(sums, groups, self.num_groups))

    def min(self, packed: Array) -> Array:
        """The minimum over each group's rows. It has no derivative."""
        least = lax.stop_gradient(packed).min(1)
        if self.scatters:
            least = jax.ops.segment_min(least, self.groups, self.num_groups)
        else:
            is_float = jnp.issubdtype(least.dtype, jnp.floating)
            least = self._reduce(least, jnp.min, np.inf if is_float else np.iinfo(least.dtype).max)
        return lax.pmin(least, self.axis) if self.axis else least

    def max(self, packed: Array, initial: float) -> Array:
        """The maximum of `initial` and each group's rows. It has no derivative."""
        most = lax.stop_gradient(packed).max(1)
        if self.scatters:
            most = jax.ops.segment_max(most, self.groups, self.num_groups)
        else:
            most = self._reduce(most, jnp.max, initial)
        return jnp.maximum(lax.pmax(most, self.axis) if self.axis else most, initial)

    def _reduce(self, by_block: Array, reduce: Callable[..., Array], neutral: Any) -> Array:
        """Reduces over each group's blocks in a fixed order, with no scatter."""
        neutral = np.asarray(neutral, by_block.dtype)
        count, trailing = len(by_block), (1,) * (by_block.ndim - 1)
        groups = self.groups.reshape(-1, *trailing)
        if self.num_groups <= _MASKED_GROUPS:
            own = groups == np.arange(self.num_groups, dtype=np.int32).reshape(-1, 1, *trailing)
            masked = jnp.where(own, by_block, neutral)
            if count > _RUN and reduce is jnp.sum:
                masked = jnp.pad(masked, [(0, 0), (0, -count % _RUN)] + [(0, 0)] * len(trailing))
                masked = masked.reshape(len(masked), -1, _RUN, *by_block.shape[1:]).sum(2)
            return reduce(masked, 1)

        def gathered(totals: Array, starts: Array, owners: Array, stride: int) -> Array:
            later = starts[:, None] + stride * jnp.arange(min(_FAN, -(-count // stride)))
            same = (later < count) & (self.groups[later] == owners[:, None])
            return reduce(
                jnp.where(same.reshape(*same.shape, *trailing), totals[later], neutral), 1
            )

        # After each step, a block holds the total of the next `stride` blocks of its group.
        totals, stride = by_block, 1
        while stride * _FAN < count:
            totals = gathered(totals, jnp.arange(count), self.groups, stride)
            totals, stride = lax.optimization_barrier(totals), stride * _FAN
        return gathered(totals, self.bounds()[:-1], jnp.arange(self.num_groups), stride)

    def across_shards(self, partial_sum: Array) -> Array:
        """Completes a sum over the rows that this device holds."""
        return lax.psum(partial_sum, self.axis) if self.axis else partial_sum


@with_usual_promotion
def arrange(labels: Any, num_groups: int) -> Blocks:
    """Arranges rows by label: on the host if the labels are concrete, which compiles nothing."""
    xp: Any = jnp if checks.is_traced(labels) else np
    labels = xp.clip(xp.asarray(labels), 0, num_groups - 1)
    # NumPy sorts short integers by radix, in linear time.
    order = xp.argsort(labels.astype(np.uint16 if num_groups < 2**16 else np.int32), stable=True)
    bounds = xp.searchsorted(labels[order], xp.arange(num_groups + 1))
    positions, real, groups = _fill(xp, bounds, len(labels), BLOCK)
    slots = xp.where(real, order[positions], ~order[positions])
    return Blocks(
        checks.to_device(slots.astype(np.int32)),
        checks.to_device(groups.astype(np.int32)),
        num_groups,
    )


def _fill(xp: Any, bounds: Any, count: int, length: int) -> tuple[Any, Any, Any]:
    """Deals `count` sorted items into blocks: their positions, which are real, and the groups."""
    num_blocks = (count + (length - 1) * min(len(bounds) - 1, count)) // length
    block_counts = -(-xp.diff(bounds) // length)
    block_ends = xp.cumsum(block_counts)
    # Spare blocks pad the last group.
    blocks = xp.arange(num_blocks)
    unrolled = {} if xp is np else {"method": "scan_unrolled"}
    groups = xp.searchsorted(
        block_ends, xp.minimum(blocks, block_ends[-1] - 1), "right", **unrolled
    )
    rank = blocks - (block_ends - block_counts)[groups]
    positions = (bounds[groups] + length * rank)[:, None] + xp.arange(length)
    last = bounds[groups + 1][:, None] - 1
    return xp.minimum(positions, last).astype(np.int32), positions <= last, groups.astype(np.int32)


def one_group(num_rows: int) -> Blocks:
    """Arranges rows that all belong together."""
    positions = jnp.arange(-(-num_rows // BLOCK) * BLOCK, dtype=jnp.int32).reshape(-1, BLOCK)
    slots = jnp.where(positions < num_rows, positions, ~(num_rows - 1))
    return Blocks(slots, jnp.zeros(len(slots), jnp.int32), 1)
