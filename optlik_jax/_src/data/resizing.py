"""Selects, pads and merges the rows of samples."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows, previous_power_of_two, round_up
from optlik_jax._src.core.types import AnyArray, array_module
from optlik_jax._src.data.samples import Samples, host_points
from optlik_jax._src.grouping.blocks import BLOCK_SIZE, arrange_by_class, max_blocks
from optlik_jax._src.staging.backend import is_on_accelerator

# Samples are padded to at least this many rows, and to one of this many sizes in each doubling.
# Both decide the shapes in a checkpoint, so they cannot change.
_MIN_STANDARD_SIZE = 128
_SIZES_PER_DOUBLING = 4


def map_rows(function: Callable[[AnyArray], AnyArray], samples: Samples) -> Samples:
    """Applies a function to each array that has an entry for each row. The blocks are dropped."""
    recentring = samples.recentring
    if recentring is not None:
        origin, *by_row = recentring
        recentring = type(recentring)(origin, *map(function, by_row))
    arrays = {"points": samples.points, "labels": samples.labels, "weights": samples.weights}
    return replace(samples, **jax.tree.map(function, arrays), recentring=recentring, blocks=None)


def take_rows(
    samples: Samples,
    rows: Shaped[np.ndarray, " chosen"],
    weights: Float[np.ndarray, " kept"] | None = None,
) -> Samples:
    """Returns some rows of labelled, concrete samples, perhaps with other weights."""
    chosen = map_rows(lambda array: np.asarray(array)[rows], samples)
    if weights is not None:
        chosen = replace(chosen, weights=weights.astype(samples.weights.dtype))
    blocks = arrange_by_class(np.asarray(chosen.labels), samples.num_classes)
    return replace(jax.tree.map(checks.to_device, chosen), blocks=blocks)


def padded(samples: Samples, num_rows: int) -> Samples:
    """Extends the rows with copies of the last that have weight 0. The blocks are dropped."""

    samples = map_rows(_in_numpy_if_free, samples)
    weights = pad_rows(samples.weights, num_rows, "constant")
    return replace(map_rows(lambda array: pad_rows(array, num_rows), samples), weights=weights)


def standard_size(size: int, minimum: int = _MIN_STANDARD_SIZE) -> int:
    """Rounds a size up by at most a quarter, so that similar sizes share compiled programs."""
    size = max(size, minimum)
    return round_up(size, max(previous_power_of_two(size) // _SIZES_PER_DOUBLING, 1))


def to_standard_size(samples: Samples) -> Samples:
    """Pads the rows to a `standard_size`. The new rows lie in no block, so cost little."""
    num_rows = len(samples.points)
    size = standard_size(num_rows)
    blocks = samples.blocks or arrange_by_class(np.zeros(num_rows, np.int32), 1)
    blocks = jax.tree.map(_in_numpy_if_free, blocks)

    # The spare blocks hold only padding, which repeats a row of the last block.
    num_blocks = max_blocks(size, samples.num_classes)
    xp = array_module(blocks.slots)
    last_slot = blocks.slots[-1, 0]
    padding = xp.minimum(last_slot, ~last_slot)
    spare = xp.full((num_blocks - len(blocks.slots), BLOCK_SIZE), padding)
    slots = xp.concatenate([blocks.slots, spare])
    blocks = replace(blocks, slots=slots, groups=pad_rows(blocks.groups, num_blocks))
    return jax.tree.map(checks.to_device, replace(padded(samples, size), blocks=blocks))


def _in_numpy_if_free(array: AnyArray) -> AnyArray:
    """Hands an array to NumPy, which compiles nothing, unless it is traced or on an accelerator."""
    return array if checks.is_traced(array) or is_on_accelerator(array) else np.asarray(array)


def count_rows(samples: Samples) -> int:
    """Counts concrete samples, without the padding that `to_standard_size` may have added."""
    if samples.blocks is None or samples.blocks.mesh_axes:
        return len(samples.points)
    return int((np.asarray(samples.blocks.slots) >= 0).sum())


def without_padding(samples: Samples) -> Samples:
    """Undoes `to_standard_size`, for labelled, concrete samples."""
    num_rows = count_rows(samples)
    return samples if num_rows == len(samples.points) else take_rows(samples, np.arange(num_rows))


def group_equal_rows(
    table: Shaped[np.ndarray, "rows columns"],
) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " rows"]]:
    """Groups equal rows, in an order that depends on their contents alone. NaN equals NaN.

    Returns:
        The first row of each group, and the group of each row.
    """
    # Rows are compared as bytes, so every NaN gets one pattern, and adding 0 turns -0.0 into 0.0.
    table = np.where(np.isnan(table), np.inf, table) + 0.0
    big_endian = np.ascontiguousarray(table, ">f4" if table.dtype == np.float32 else ">f8")
    as_bytes = big_endian.view(f"V{big_endian.itemsize * table.shape[1]}")[:, 0]
    _, first_rows, groups = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first_rows, groups


def without_repeats(samples: Samples) -> Samples:
    """Sorts labelled rows, merges equal ones and drops those of weight 0."""
    weights = np.asarray(samples.weights)
    used = np.flatnonzero(weights)
    table = np.column_stack([np.asarray(samples.labels), host_points(samples)])
    first_rows, groups = group_equal_rows(table[used])
    # A power of two keeps the weights in range without changing how they round.
    _, exponent = np.frexp(weights.max())
    return take_rows(samples, used[first_rows], np.bincount(groups, weights[used]) / 2.0**exponent)
