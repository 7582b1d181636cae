"""Rows arranged in blocks of a fixed size, each of which belongs to one class.

JAX needs fixed shapes, and padding every class to the longest could cost classes x rows. In blocks,
a class costs what its rows cost, and shapes depend only on the numbers of rows and of classes. With
blocks of 4 and the labels `[0, 1, 0, 0, 0, 0, 1]`, where `~i` is padding that repeats row `i`:

    slots = [[0, 2, 3, 4], [5, ~5, ~5, ~5], [1, 6, ~6, ~6]]    groups = [0, 0, 1]

A "packed" array has an entry for each slot, as `[blocks, block_size, ...]`. Queries take the last
axis, so that every sum over rows is a plain addition of vectors.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Num, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.bits import into_safe_range, magnitude_bits
from optlik_jax._src.core.numerics import fused_sum, safe_divisor
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import PyTreeNode, replace, set_fields, static
from optlik_jax._src.core.sizes import round_up
from optlik_jax._src.core.types import AnyArray, array_module
from optlik_jax._src.grouping import segments
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.backend import is_on_accelerator, on_each_backend
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.tiling import LANES

# The rows in a block. The C++ kernel and saved checkpoints depend on it.
BLOCK_SIZE = 16
# Up to this many classes, a chain of selections is cheaper than a gather.
_MAX_SELECTED_CLASSES = 2


class Blocks(PyTreeNode):
    """Where each row lies, and reductions over the rows of each class.

    Attributes:
        slots: the row in each slot. Padding repeats a row `i`, written `~i`, which is negative.
        groups: the class of each block, in increasing order. Checkpoints know it by this name.
        num_classes: how many classes there are, empty ones included.
        mesh_axes: the axes over which the rows are split, inside `shard_map`. The reductions here
            then cover the rows of all devices.
        use_scatter: whether reductions may scatter. See `Backend`.
    """

    slots: Int[Array, "blocks block_size"]
    groups: Int[Array, " blocks"]
    num_classes: int = static()
    mesh_axes: tuple[str, ...] = static()
    use_scatter: bool = static()

    def __init__(self, slots: Array, groups: Array, num_classes: int) -> None:
        set_fields(
            self,
            slots=slots,
            groups=groups,
            num_classes=num_classes,
            mesh_axes=(),
            use_scatter=False,
        )

    @property
    def rows(self) -> Int[Array, "blocks block_size"]:
        """The row whose point each slot holds, padding included."""
        return jnp.where(self.slots < 0, ~self.slots, self.slots)

    def bounds(self) -> Int[Array, " bounds"]:
        """Returns the first block of each class, and then the number of blocks."""
        return segments.segment_bounds(self.groups, self.num_classes)

    def filled_bounds(self) -> Int[Array, " bounds"]:
        """Is `bounds` without the spare blocks, which hold no row and come last."""
        groups = jnp.where(self.slots[:, 0] >= 0, self.groups, self.num_classes)
        return segments.segment_bounds(groups, self.num_classes)

    @automatic_axes()
    def fit_labels(self, labels: Int[AnyArray, " rows"]) -> Bool[AnyArray, ""] | np.bool_:
        """Returns whether each row lies in a block of its class. NumPy's arrays stay in NumPy."""
        is_padding = self.slots < 0
        rows = array_module(self.slots).maximum(self.slots, 0)
        return (is_padding | (labels[rows] == self.groups[:, None])).all()

    def pack(self, values: Num[Array, "rows columns"]) -> Num[Array, "blocks block_size columns"]:
        """Puts each row's values in its slot, and zeros in the padding."""
        return jnp.where((self.slots >= 0)[..., None], values[self.rows], 0)

    def pack_weights(self, weights: Float[Array, " rows"]) -> Float[Array, "blocks block_size 1"]:
        """Packs weights, with the largest of each class scaled to 1 so that sums stay in range."""
        packed = self.pack(weights[:, None])
        largest = self.max(magnitude_bits(packed), initial=0)
        packed = into_safe_range(packed, self.spread(largest))
        return packed / self.spread(safe_divisor(self.max(packed, initial=0)))

    def unpack(
        self, packed: Shaped[Array, "blocks block_size *rest"], num_rows: int
    ) -> Shaped[Array, " rows *rest"]:
        """Puts packed values back in the order of the rows."""
        # Padding gets a position past the end, so that its update is dropped.
        rows = jnp.where(self.slots < 0, num_rows, self.slots).ravel()
        positions = jnp.arange(len(rows), dtype=rows.dtype)
        slot_of_row = jnp.zeros(num_rows, rows.dtype).at[rows].set(positions, mode="drop")
        return packed.reshape(-1, *packed.shape[2:])[slot_of_row]

    def spread(
        self, per_class: Shaped[Array, " classes *rest"]
    ) -> Shaped[Array, "#blocks 1 *rest"]:
        """Gives each block the value of its class, shaped to broadcast with a packed array."""
        fills_lanes = per_class.shape[-1] % LANES == 0
        if self.num_classes > _MAX_SELECTED_CLASSES or not fills_lanes:
            return per_class.at[self.groups].get(mode="promise_in_bounds")[:, None]
        # Unlike a gather, these selections fuse into the loop that reads them.
        labels = self.groups.reshape(-1, *[1] * per_class.ndim)
        per_block = per_class[0][None, None]
        for label in range(1, self.num_classes):
            per_block = jnp.where(labels == label, per_class[label], per_block)
        return per_block

    def in_runs(self, length: int) -> Self:
        """Arranges the blocks themselves by class: a slot of the result names one of these."""
        layout = _deal_into_blocks(self.bounds(), len(self.groups), length)
        slots = jnp.where(layout.is_real, layout.positions, ~layout.positions)
        return replace(self, slots=slots, groups=layout.labels)

    def sum(self, packed: Num[Array, "blocks block_size *rest"]) -> Num[Array, " classes *rest"]:
        """Sums over the rows of each class."""
        by_block = fused_sum(packed, 1)
        sums = self._reduce_blocks(by_block, segments.sum_by_scatter, jnp.sum, 0)
        return self.sum_over_shards(sums)

    def min(self, packed: Num[Array, "blocks block_size *rest"]) -> Num[Array, " classes *rest"]:
        """Takes the minimum over the rows of each class. It has no derivative."""
        by_block = lax.stop_gradient(packed).min(1)
        is_float = jnp.issubdtype(packed.dtype, jnp.floating)
        top = np.inf if is_float else np.iinfo(packed.dtype).max
        least = self._reduce_blocks(by_block, jax.ops.segment_min, jnp.min, top)
        return lax.pmin(least, self.mesh_axes) if self.mesh_axes else least

    def max(
        self, packed: Num[Array, "blocks block_size *rest"], initial: float
    ) -> Num[Array, " classes *rest"]:
        """Takes the maximum of `initial` and the rows of each class. It has no derivative."""
        by_block = lax.stop_gradient(packed).max(1)
        most = self._reduce_blocks(by_block, jax.ops.segment_max, jnp.max, initial)
        if self.mesh_axes:
            most = lax.pmax(most, self.mesh_axes)
        return jnp.maximum(most, initial)

    def _reduce_blocks(
        self,
        by_block: Num[Array, " blocks *rest"],
        by_scatter: Callable[[Array, Array, int], Array],
        reduce: Callable[..., Array],
        identity: float,
    ) -> Num[Array, " classes *rest"]:
        """Reduces the blocks of each class, by a scatter or in a fixed order."""

        def run(uses_scatter: bool) -> Array:
            if uses_scatter:
                return by_scatter(by_block, self.groups, self.num_classes)
            return segments.reduce_in_order(
                reduce, identity, by_block, self.groups, self.num_classes
            )

        if self.use_scatter or not segments.has_many_passes(len(by_block), self.num_classes):
            return run(self.use_scatter)
        return on_each_backend(lambda backend: run(backend.use_scatter))

    def on_this_shard(self, rows: Int[Array, " chosen"], num_rows: int) -> Int[Array, " chosen"]:
        """Converts positions among all the rows to those among this device's, or else to -1."""
        if not self.mesh_axes:
            return rows
        local = rows - num_rows * lax.axis_index(self.mesh_axes)
        return jnp.where((local >= 0) & (local < num_rows), local, -1)

    def take(
        self, values: Shaped[Array, " rows *rest"], rows: Int[Array, " chosen"]
    ) -> Shaped[Array, " chosen *rest"]:
        """Is `values[rows]` for positions from `on_this_shard`, whichever device holds each."""
        if not self.mesh_axes:
            return values[rows]
        is_here = (rows >= 0).reshape(-1, *[1] * (values.ndim - 1))
        return self.sum_over_shards(jnp.where(is_here, values[rows], 0)).astype(values.dtype)

    def sum_over_shards(self, partial_sum: Num[Array, "*shape"]) -> Num[Array, "*shape"]:
        """Completes a sum that covers only the rows on this device."""
        return lax.psum(partial_sum, self.mesh_axes) if self.mesh_axes else partial_sum


@with_standard_promotion
def arrange_by_class(labels: Int[AnyArray, " rows"], num_classes: int) -> Blocks:
    """Arranges rows by label. Labels on the host are sorted in NumPy, which compiles nothing."""
    if is_on_accelerator(labels):
        with jax.core.eval_context():  # They stay concrete, even inside someone's trace.
            return _arrange_on_device(labels, num_classes)
    return _arrange(labels if checks.is_traced(labels) else np.asarray(labels), num_classes)


@automatic_axes()
def _arrange(labels: Int[AnyArray, " rows"], num_classes: int) -> Blocks:
    xp = array_module(labels)
    labels = xp.clip(labels, 0, num_classes - 1)
    order = _stable_order(labels, num_classes)
    bounds = _count_below(labels[order], xp.arange(num_classes + 1))
    layout = _deal_into_blocks(bounds, len(labels), BLOCK_SIZE)
    rows = order[layout.positions]
    slots = xp.where(layout.is_real, rows, ~rows).astype(np.int32)
    return Blocks(checks.to_device(slots), checks.to_device(layout.labels), num_classes)


_arrange_on_device = bounded_jit("num_classes")(_arrange)


def _stable_order(labels: Int[AnyArray, " rows"], num_classes: int) -> Int[AnyArray, " rows"]:
    if isinstance(labels, np.ndarray):  # NumPy sorts short integers by radix, in linear time.
        return np.argsort(
            labels.astype(np.uint16 if num_classes < 2**16 else np.int32), stable=True
        )
    num_rows = len(labels)
    if num_rows * num_classes >= 2**31:
        return jnp.argsort(labels, stable=True)
    # One array of keys sorts several times faster than keys with values.
    keys = labels.astype(jnp.int32) * num_rows + jnp.arange(num_rows, dtype=jnp.int32)
    return lax.rem(lax.sort(keys, is_stable=False), np.int32(num_rows))


def _count_below(ordered: Int[AnyArray, " entries"], limits: Int[AnyArray, " limits"]) -> AnyArray:
    """Is `searchsorted`, with no loop. A few comparisons compile quicker than a binary search."""
    if isinstance(ordered, np.ndarray):
        return np.searchsorted(ordered, limits)
    is_small = len(ordered) * len(limits) <= 2 * segments.FEW_COMPARISONS
    return jnp.searchsorted(ordered, limits, method="compare_all" if is_small else "scan_unrolled")


def one_class(num_rows: int) -> Blocks:
    """Arranges rows that all belong to one class."""
    positions = jnp.arange(round_up(num_rows, BLOCK_SIZE), dtype=jnp.int32).reshape(-1, BLOCK_SIZE)
    slots = jnp.where(positions < num_rows, positions, ~(num_rows - 1))
    return Blocks(slots, jnp.zeros(len(slots), jnp.int32), 1)


def max_blocks(num_items: int, num_classes: int, block_size: int = BLOCK_SIZE) -> int:
    """Returns enough blocks for any labels: each class wastes at most all but one slot of one."""
    return (num_items + (block_size - 1) * min(num_classes, num_items)) // block_size


class _Layout(NamedTuple):
    """Sorted items in blocks. A slot that is not real repeats the last item of its class."""

    positions: Int[AnyArray, "blocks block_size"]
    is_real: Shaped[AnyArray, "blocks block_size"]
    labels: Int[AnyArray, " blocks"]


def _deal_into_blocks(bounds: Int[AnyArray, " bounds"], num_items: int, block_size: int) -> _Layout:
    """Deals items that are sorted by class into blocks. Class `c` starts at item `bounds[c]`."""
    xp = array_module(bounds)
    blocks_per_class = (xp.diff(bounds) + block_size - 1) // block_size
    ends = xp.cumsum(blocks_per_class)
    blocks = xp.arange(max_blocks(num_items, len(bounds) - 1, block_size))

    # Spare blocks join the last class that has rows.
    labels = _count_below(ends, xp.minimum(blocks + 1, ends[-1]))

    rank_in_class = blocks - (ends - blocks_per_class)[labels]
    positions = (bounds[labels] + block_size * rank_in_class)[:, None] + xp.arange(block_size)
    last = bounds[labels + 1][:, None] - 1
    return _Layout(
        positions=xp.minimum(positions, last).astype(np.int32),
        is_real=positions <= last,
        labels=labels.astype(np.int32),
    )
