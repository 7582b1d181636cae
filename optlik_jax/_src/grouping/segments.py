"""Reductions over segments: runs of consecutive entries that have the same sorted id.

`jax.ops.segment_sum` scatters, which on an accelerator is slow and adds in a different order in
each run. `reduce_in_order` does without.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, Num

from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.core.sizes import round_up

# The most terms that are added one after another. More would lose float32 accuracy at a million
# rows, so longer sums are taken in two levels.
_MAX_SERIAL_TERMS = 256
# Up to this many segments, a masked reduction for each costs less than the passes of a tree.
_MAX_MASKED_SEGMENTS = 16
# Each pass of the tree joins this many partial results.
_FAN_IN = 8
# Up to these sizes, one dense operation runs as fast as a chain of small ones, and compiles faster:
# a product with a matrix of 0 and 1, and a comparison of every entry with every segment.
_MAX_ENTRIES_BY_PRODUCT = 512
FEW_COMPARISONS = 2**15


class Segments(NamedTuple):
    """Where each segment lies in a vector. Its sums of finite values have no scatter or branch."""

    ids: Int[Array, " entries"]
    starts: Int[Array, " segments"]
    ends: Int[Array, " segments"]

    @classmethod
    def of(cls, ids: Int[Array, " entries"], num_segments: int) -> Self:
        """Finds the segments of sorted ids."""
        bounds = segment_bounds(ids, num_segments)
        return cls(ids, bounds[:-1], bounds[1:])

    def cumsum(self, values: Num[Array, " entries"]) -> Num[Array, " entries"]:
        """Takes a cumulative sum that starts again with each segment.

        Subtracting from one long sum would lose a light segment beside a heavy one.
        """
        places = jnp.arange(len(values), dtype=jnp.int32)
        if len(values) <= _MAX_ENTRIES_BY_PRODUCT:
            return matmul(values, (self.ids[:, None] == self.ids) & (places[:, None] <= places))

        # Each entry adds the sum that ends 1, 2, 4 and so on places before it, in its own segment.
        num_before = places - self.starts[self.ids]

        def add_earlier(sums: Array, distance: Array) -> tuple[Array, None]:
            return sums + jnp.where(distance <= num_before, jnp.roll(sums, distance), 0), None

        distances = 2 ** np.arange((len(values) - 1).bit_length(), dtype=np.int32)
        sums, _ = lax.scan(add_earlier, values, jnp.asarray(distances))
        return sums

    def sum(self, values: Num[Array, " entries"]) -> Num[Array, " segments"]:
        """Sums each segment."""
        if len(values) <= _MAX_ENTRIES_BY_PRODUCT:
            return matmul(values, self.ids[:, None] == jnp.arange(len(self.starts)))
        return jnp.where(self.ends > self.starts, self.cumsum(values)[self.ends - 1], 0)


def segment_bounds(ids: Int[Array, " entries"], num_segments: int) -> Int[Array, " bounds"]:
    """Returns the position of each segment's first entry, and then the number of entries."""
    segments = jnp.arange(num_segments + 1, dtype=ids.dtype)
    if num_segments <= _MAX_MASKED_SEGMENTS or len(ids) * num_segments <= FEW_COMPARISONS:
        return (ids < segments[:, None]).sum(1, dtype=jnp.int32)
    return jnp.searchsorted(ids, segments, method="scan_unrolled")


def sum_by_scatter(
    values: Num[Array, " entries *rest"], ids: Int[Array, " entries"], num_segments: int
) -> Num[Array, " segments *rest"]:
    """Sums each segment with `jax.ops.segment_sum`, in two levels if it may be long."""
    if len(ids) > _MAX_SERIAL_TERMS:
        # A new run starts with each segment, and after every `_MAX_SERIAL_TERMS` entries.
        runs = ids + jnp.arange(len(ids), dtype=ids.dtype) // _MAX_SERIAL_TERMS
        num_runs = num_segments + len(ids) // _MAX_SERIAL_TERMS
        values = jax.ops.segment_sum(values, runs, num_runs)
        ids = jnp.zeros(num_runs, ids.dtype).at[runs].set(ids)
    return jax.ops.segment_sum(values, ids, num_segments)


def reduce_in_order(
    reduce: Callable[..., Array],
    identity: float,
    values: Num[Array, " entries *rest"],
    ids: Int[Array, " entries"],
    num_segments: int,
) -> Num[Array, " segments *rest"]:
    """Reduces each segment in a fixed order, with no scatter.

    Args:
        reduce: `jnp.sum`, `jnp.min` or `jnp.max`.
        identity: the value that does not change that reduction.
        values: what to reduce.
        ids: the segment of each entry, in increasing order.
        num_segments: how many there are, empty ones included.
    """
    method = _reduce_by_masks if num_segments <= _MAX_MASKED_SEGMENTS else _reduce_by_tree
    return method(reduce, np.asarray(identity, values.dtype), values, ids, num_segments)


def has_many_passes(num_entries: int, num_segments: int) -> bool:
    """Returns whether `reduce_in_order` takes more than three passes."""
    return num_segments > _MAX_MASKED_SEGMENTS and num_entries > _FAN_IN**3


def _reduce_by_masks(
    reduce: Callable[..., Array], identity: np.ndarray, values: Array, ids: Array, num_segments: int
) -> Array:
    """Has every segment reduce all the entries, with the identity in place of the others'."""
    num_entries, *rest = values.shape
    is_member = ids == np.arange(num_segments, dtype=np.int32)[:, None]
    members = jnp.where(_broadcastable(is_member, len(rest)), values, identity)
    if reduce is jnp.sum and num_entries > _MAX_SERIAL_TERMS:
        padding = round_up(num_entries, _MAX_SERIAL_TERMS) - num_entries
        members = jnp.pad(members, [(0, 0), (0, padding)] + [(0, 0)] * len(rest))
        members = members.reshape(num_segments, -1, _MAX_SERIAL_TERMS, *rest).sum(2)
    return reduce(members, 1)


def _reduce_by_tree(
    reduce: Callable[..., Array], identity: np.ndarray, values: Array, ids: Array, num_segments: int
) -> Array:
    """Joins `_FAN_IN` partial results in each pass, until a segment's first entry has them all."""
    num_entries = len(values)

    def join(partials: Array, starts: Array, segments: Array, stride: Array | int) -> Array:
        """Reduces the partial results that lie `stride` apart from each start, in its segment."""
        positions = starts[:, None] + stride * jnp.arange(_FAN_IN)
        is_member = (positions < num_entries) & (ids[positions] == segments[:, None])
        is_member = _broadcastable(is_member, values.ndim - 1)
        return reduce(jnp.where(is_member, partials[positions], identity), 1)

    def join_all(partials: Array, stride: Array) -> tuple[Array, None]:
        return join(partials, jnp.arange(num_entries), ids, stride), None

    # Each partial result covers the next `stride` entries of its segment. Outside a loop, XLA would
    # fuse the passes, and repeat each for every entry of the next.
    *strides, last_stride = (_FAN_IN**n for n in range(32) if n == 0 or _FAN_IN**n < num_entries)
    partials, _ = lax.scan(join_all, values, jnp.asarray(strides, jnp.int32))
    starts = segment_bounds(ids, num_segments)[:-1]
    return join(partials, starts, jnp.arange(num_segments), last_stride)


def _broadcastable(mask: Array, num_trailing_axes: int) -> Array:
    return mask.reshape(*mask.shape, *[1] * num_trailing_axes)
