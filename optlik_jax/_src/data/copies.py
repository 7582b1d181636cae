"""Tells copies of a row from rows that are equal by chance.

A row that is held out finds its copy at distance 0, which no new row would. In discrete data, equal
rows are real evidence that new rows will find too.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.resizing import take_rows
from optlik_jax._src.data.samples import Samples, are_split, centred_host_points
from optlik_jax._src.data.shards import read_labels_and_weights, read_rows

# Reads the points of some samples as a matrix.
PointsOf: TypeAlias = Callable[[Samples], np.ndarray]

# Equal rows are copies if independent features would give fewer than this share of them.
_CHANCE_SHARE = 0.05
# A column holds measurements if it has a distinct value for this share of the distinct rows, and
# more values than this in all.
_MEASURED_SHARE = 0.9
_MIN_MEASURED_VALUES = 10
# New rows may equal samples this many standard deviations more often than the samples equal each
# other. Beyond that, one row and this share of the rows may, as stray duplicates do.
_DEVIATIONS = 4
_STRAY_SHARE = 0.01
# Points recur if this share of them come once, and this share of the others have several labels.
_RECURRING_SHARE = 0.25
_ROWS_AT_ONCE = 2**12


def are_copied(
    x: Float[np.ndarray, "rows features"], kinds: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Returns which rows have more equals than chance gives. Equal rows have one of `kinds`."""
    counts = np.bincount(kinds)
    if len(counts) == len(x):
        return np.zeros(len(x), bool)
    return expected_equals(x, len(counts)) < _CHANCE_SHARE * counts[kinds]


def expected_equals(
    x: Float[np.ndarray, "rows features"], num_distinct: int
) -> Float[np.ndarray, " rows"]:
    """Returns how many rows would equal each one if the features were independent."""
    expected = np.full(len(x), float(len(x)))
    for column in x.T:
        _, value_of_row, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(counts) > max(_MEASURED_SHARE * num_distinct, _MIN_MEASURED_VALUES):
            return np.zeros(len(x))  # Measurements never tie by chance.
        expected *= counts[value_of_row] / len(x)
    return expected


def with_copies_merged(samples: Samples) -> Samples:
    """Returns labelled samples in which a row stands for its copies, with all their weight."""
    # Rounding may make different rows equal, so this quick look can only rule copies out.
    _, weights = read_labels_and_weights(samples)
    used = np.flatnonzero(weights)
    if len(np.unique(_keys(lambda part: np.asarray(part.points), samples, used))) == len(used):
        return samples

    keys = _keys(centred_host_points, samples, used)
    _, first_rows, kinds = np.unique(keys, return_index=True, return_inverse=True)
    is_copied = _copied_among(centred_host_points, samples, used, kinds)
    is_kept = ~is_copied | (first_rows[kinds] == np.arange(len(used)))
    if is_kept.all():
        return samples
    merged = np.where(is_copied, np.bincount(kinds, weights[used])[kinds], weights[used])
    merged = is_kept * merged / merged.max()
    if not are_split(samples):
        return take_rows(samples, used[is_kept], merged[is_kept])
    weights[used] = merged  # Split rows stay where they are.
    placed = jax.make_array_from_callback(
        weights.shape, samples.weights.sharding, weights.__getitem__
    )
    return replace(samples, weights=placed)


def require_new_rows(
    x: Float[np.ndarray, "rows features"],
    labels: Int[np.ndarray, " rows"],
    samples: Samples,
    points_of: PointsOf,
    name: str,
) -> None:
    """Raises an error if more of these rows are among the samples than chance explains.

    A new row equals some sample about as often as a sample equals another.
    """
    used = np.flatnonzero(read_rows(lambda part: part.weights, samples))
    own_keys, kinds, counts = np.unique(
        _keys(points_of, samples, used), return_inverse=True, return_counts=True
    )
    is_own = np.isin(_fingerprints(x.astype(samples.points.dtype), labels), own_keys)
    if not is_own.any():
        return
    has_twin = (counts[kinds] > 1) & ~_copied_among(points_of, samples, used, kinds)
    chance = (has_twin.sum() + 1) / (len(used) + 2)
    variance = len(x) * chance * (1 - chance) * (1 + len(x) / len(used))
    if is_own.sum() > len(x) * (chance + _STRAY_SHARE) + _DEVIATIONS * variance**0.5 + 1:
        raise ValueError(
            f"{is_own.sum()} of the {len(x)} rows of {name} are among the model's own samples, "
            f"such as row {is_own.argmax()}. Each finds itself at no cost, so the model looks far "
            "better than it is. Set some rows aside before you build the model, and pass those."
        )


def _copied_among(
    points_of: PointsOf,
    samples: Samples,
    rows: Int[np.ndarray, " rows"],
    kinds: Int[np.ndarray, " rows"],
) -> Bool[np.ndarray, " rows"]:
    """Is `are_copied`. Of split samples, it reads only enough to see if they are measurements."""
    if _points_recur(points_of, samples, rows):
        return np.zeros(len(rows), bool)
    if not are_split(samples):
        return are_copied(points_of(samples)[rows], kinds)
    distinct = rows[np.unique(kinds, return_index=True)[1][:_ROWS_AT_ONCE]]
    are_measured = not expected_equals(read_rows(points_of, samples, distinct), len(distinct)).any()
    return np.full(len(rows), are_measured)


def _points_recur(points_of: PointsOf, samples: Samples, rows: Int[np.ndarray, " rows"]) -> bool:
    """Returns whether some points come again with other labels, as the contexts in a text do."""
    keys = read_rows(
        lambda part: _fingerprints(points_of(part), np.zeros(len(part.points))), samples, rows
    )
    labels = read_rows(lambda part: part.labels, samples, rows)
    _, points, counts = np.unique(keys, return_inverse=True, return_counts=True)
    num_labels = np.bincount(np.unique(np.column_stack([points, labels]), axis=0)[:, 0])
    has_single_points = np.mean(counts == 1) > _RECURRING_SHARE
    return bool(
        has_single_points and (num_labels > 1).sum() > _RECURRING_SHARE * (counts > 1).sum() + 1
    )


def _keys(
    points_of: PointsOf, samples: Samples, rows: Int[np.ndarray, " rows"]
) -> UInt[np.ndarray, " rows"]:
    return read_rows(
        lambda part: _fingerprints(points_of(part), np.asarray(part.labels)), samples, rows
    )


def _fingerprints(
    x: Float[np.ndarray, " rows *features"], labels: Int[np.ndarray, " rows"]
) -> UInt[np.ndarray, " rows"]:
    """Hashes each row with its label into 64 bits. NaN equals NaN."""
    x = x.reshape(len(x), -1)
    factors = np.random.default_rng(0).integers(2**64, size=x.shape[1] + 1, dtype=np.uint64) | 1
    keys = labels.astype(np.uint64) * factors[-1]
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = x[start : start + _ROWS_AT_ONCE].astype(np.float64) + 0.0  # That turns -0.0 into 0.
        bits = np.where(np.isnan(rows), np.inf, rows).view(np.uint64)
        # Round numbers differ in their highest bits alone, which a product would push out.
        keys[start : start + _ROWS_AT_ONCE] += ((bits ^ bits >> 32) * factors[:-1]).sum(1)
    return keys
