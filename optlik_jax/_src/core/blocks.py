"""Rows arranged in fixed-size blocks, each of which belongs to one group.

Groups of any sizes then cost what their rows cost, and shapes depend on the numbers of rows and of
groups alone. Arrays over rows are `[blocks, BLOCK, ...]`, and arrays over groups `[groups, ...]`.
Queries take the last axis, so that every sum over rows is a plain vector addition.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.numerics import fused_sum, nonzero
from optlik_jax._src.core.pytree import Pytree, assign, static

BLOCK = 16
# Tiles hold a multiple of this many queries, which fills a CPU's vector registers.
LANES = 16
# Blocks added one after another. Longer runs would lose float32 accuracy at a million rows.
_RUN = 256
_FEW_GROUPS = 2


class Blocks(Pytree):
    """Where each row lies, and reductions over the rows of each group.

    Attributes:
        slots: `[blocks, BLOCK]`, the row in each slot. Padding repeats a row `i`, written `~i`.
        groups: `[blocks]`, the group of each block, in increasing order.
        num_groups: how many groups there are, empty ones included.
        axis: the mesh axes over which the rows are split, inside `shard_map`.
    """

    slots: Array
    groups: Array
    num_groups: int = static()
    axis: tuple[str, ...] = static()

    def __init__(self, slots: Array, groups: Array, num_groups: int) -> None:
        assign(self, slots=slots, groups=groups, num_groups=num_groups, axis=())

    @property
    def rows(self) -> Array:
        """The row whose point each slot holds."""
        return jnp.where(self.slots < 0, ~self.slots, self.slots)

    def pack_weights(self, weights: Array) -> Array:
        """Arranges `[N, ...]` weights with zeros as padding, scaled so that sums stay in range."""
        packed = jnp.where((self.slots >= 0)[..., None], weights[self.rows], 0)
        return packed / self.spread(nonzero(self.max(packed, initial=0)))

    def unpack(self, packed: Array, num_rows: int) -> Array:
        """Restores the order of the rows, for an array that is zero on the padding."""
        return jnp.zeros((num_rows, *packed.shape[2:]), packed.dtype).at[self.rows].add(packed)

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
        if len(groups) > _RUN:
            runs = groups + jnp.arange(len(groups), dtype=groups.dtype) // _RUN
            num_runs = self.num_groups + len(groups) // _RUN
            sums = jax.ops.segment_sum(sums, runs, num_runs)
            groups = jnp.zeros(num_runs, groups.dtype).at[runs].set(groups)
        return self.across_shards(jax.ops.segment_sum(sums, groups, self.num_groups))

    def min(self, packed: Array) -> Array:
        """The minimum over each group's rows. It has no derivative."""
        least = jax.ops.segment_min(lax.stop_gradient(packed).min(1), self.groups, self.num_groups)
        return lax.pmin(least, self.axis) if self.axis else least

    def max(self, packed: Array, initial: float) -> Array:
        """The maximum of `initial` and each group's rows. It has no derivative."""
        most = jax.ops.segment_max(lax.stop_gradient(packed).max(1), self.groups, self.num_groups)
        return jnp.maximum(lax.pmax(most, self.axis) if self.axis else most, initial)

    def across_shards(self, partial_sum: Array) -> Array:
        """Completes a sum over the rows that this device holds."""
        return lax.psum(partial_sum, self.axis) if self.axis else partial_sum


def arrange(labels: Any, num_groups: int) -> Blocks:
    """Arranges rows by label: on the host if the labels are concrete, which compiles nothing."""
    xp: Any = jnp if checks.is_traced(labels) else np
    labels = xp.clip(xp.asarray(labels), 0, num_groups - 1)
    num_rows = len(labels)
    num_blocks = (num_rows + (BLOCK - 1) * min(num_groups, num_rows)) // BLOCK

    order = xp.argsort(labels, stable=True)
    bounds = xp.searchsorted(labels[order], xp.arange(num_groups + 1))
    block_counts = -(-xp.diff(bounds) // BLOCK)
    block_ends = xp.cumsum(block_counts)
    groups = xp.searchsorted(block_ends, xp.arange(num_blocks), side="right")
    groups = xp.minimum(groups, labels[order[-1]])  # Spare blocks pad the last group.

    rank = xp.arange(num_blocks) - (block_ends - block_counts)[groups]
    positions = (bounds[groups] + BLOCK * rank)[:, None] + xp.arange(BLOCK)
    last = bounds[groups + 1][:, None] - 1
    rows = order[xp.minimum(positions, last)]
    slots = xp.where(positions <= last, rows, ~rows)
    return Blocks(
        checks.to_device(slots.astype(np.int32)),
        checks.to_device(groups.astype(np.int32)),
        num_groups,
    )


def one_group(num_rows: int) -> Blocks:
    """Arranges rows that all belong together."""
    positions = jnp.arange(-(-num_rows // BLOCK) * BLOCK, dtype=jnp.int32).reshape(-1, BLOCK)
    slots = jnp.where(positions < num_rows, positions, ~(num_rows - 1))
    return Blocks(slots, jnp.zeros(len(slots), jnp.int32), 1)
