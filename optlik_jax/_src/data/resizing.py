"""Changes to the rows of samples that change no likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import BLOCK, arrange
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import Samples, host_points


def map_rows(function: Callable[[Any], Any], samples: Samples) -> Samples:
    """Applies a function to each array that has one entry for each row. The blocks are dropped."""
    recentring = samples.recentring
    if recentring is not None:
        recentring = type(recentring)(recentring.origin, *map(function, recentring[1:]))
    rows = {"points": samples.points, "labels": samples.labels, "weights": samples.weights}
    return replace(samples, **jax.tree.map(function, rows), recentring=recentring, blocks=None)


def padded(samples: Samples, num_rows: int) -> Samples:
    """The rows extended with copies of the last that have weight 0, and with no blocks."""

    def pad(array: Any, mode: str = "edge") -> Any:
        xp: Any = jnp if checks.is_traced(array) else np
        widths = [(0, num_rows - len(array))] + [(0, 0)] * (array.ndim - 1)
        return xp.pad(xp.asarray(array), widths, mode=mode)

    return replace(map_rows(pad, samples), weights=pad(samples.weights, "constant"))


def equal_rows(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups equal labelled rows, in an order that depends on their contents alone.

    Returns:
        The first row of each group, and the group of each row.
    """
    table = np.ascontiguousarray(np.c_[labels, np.where(np.isnan(points), np.inf, points) + 0.0])
    rows = table.astype(">f8").view(f"V{8 * table.shape[1]}")[:, 0]
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def without_repeats(samples: Samples) -> Samples:
    """Sorts the rows, merges equal ones and drops those of weight 0."""
    weights = np.asarray(samples.weights)
    used = np.flatnonzero(weights)
    first, group = equal_rows(host_points(samples)[used], np.asarray(samples.labels)[used])
    merged = map_rows(lambda array: np.asarray(array)[used[first]], samples)
    # A power of two keeps the weights in range without changing how they round.
    totals = np.bincount(group, weights[used]) / 2.0 ** np.frexp(weights.max())[1]
    merged = replace(merged, weights=totals.astype(weights.dtype))
    blocks = arrange(merged.labels, samples.num_classes)
    return replace(jax.tree.map(checks.to_device, merged), blocks=blocks)


def standard_size(count: int) -> int:
    """At least 128, and at most a quarter more, so that similar sizes compile only once."""
    count = max(count, 128)
    return count + -count % 2 ** (count.bit_length() - 3)


def to_standard_size(samples: Samples) -> Samples:
    """Pads concrete samples to `standard_size`. The new rows lie in no block, so cost little."""
    count, size = len(samples.points), standard_size(len(samples.points))
    labels = np.zeros(count, np.int32) if samples.labels is None else np.asarray(samples.labels)
    blocks = arrange(labels, samples.num_classes)
    slots, groups = np.asarray(blocks.slots), np.asarray(blocks.groups)
    spare = (size + (BLOCK - 1) * min(samples.num_classes, size)) // BLOCK - len(slots)
    padding = np.full((spare, BLOCK), min(slots[-1, 0], ~slots[-1, 0]))
    blocks = replace(blocks, slots=np.r_[slots, padding], groups=np.pad(groups, (0, spare), "edge"))
    return jax.tree.map(checks.to_device, replace(padded(samples, size), blocks=blocks))
