"""Tells copies of a row from rows that are equal by chance.

A row that is held out finds its copy at distance 0, which no new row would. In discrete data, equal
rows are real evidence that new rows will find too.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, UInt

from optlik_jax._src.data.resizing import take_rows
from optlik_jax._src.data.samples import Samples, centred_host_points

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
    weights = np.asarray(samples.weights, np.float64)
    used = np.flatnonzero(weights)
    keys = _fingerprints(np.asarray(samples.points), np.asarray(samples.labels))[used]
    if len(np.unique(keys)) == len(used):
        return samples

    x = centred_host_points(samples)[used]  # Rounding may have made different rows equal.
    keys = _fingerprints(x, np.asarray(samples.labels)[used])
    _, first_rows, kinds = np.unique(keys, return_index=True, return_inverse=True)
    is_copied = are_copied(x, kinds)
    is_kept = ~is_copied | (first_rows[kinds] == np.arange(len(used)))
    if is_kept.all():
        return samples
    merged = np.where(is_copied, np.bincount(kinds, weights[used])[kinds], weights[used])
    return take_rows(samples, used[is_kept], merged[is_kept] / merged.max())


def require_new_rows(
    x: Float[np.ndarray, "rows features"],
    labels: Int[np.ndarray, " rows"],
    own_x: Float[np.ndarray, "samples features"],
    own_labels: Int[np.ndarray, " samples"],
    name: str,
) -> None:
    """Raises an error if more of these rows are among a model's own than chance explains.

    A new row equals some sample about as often as a sample equals another.
    """
    own_keys, kinds, counts = np.unique(
        _fingerprints(own_x, own_labels), return_inverse=True, return_counts=True
    )
    is_own = np.isin(_fingerprints(x.astype(own_x.dtype), labels), own_keys)
    if not is_own.any():
        return
    has_twin = (counts[kinds] > 1) & ~are_copied(own_x, kinds)
    chance = (has_twin.sum() + 1) / (len(own_x) + 2)
    variance = len(x) * chance * (1 - chance) * (1 + len(x) / len(own_x))
    if is_own.sum() > len(x) * (chance + _STRAY_SHARE) + _DEVIATIONS * variance**0.5 + 1:
        raise ValueError(
            f"{is_own.sum()} of the {len(x)} rows of {name} are among the model's own samples, "
            f"such as row {is_own.argmax()}. Each finds itself at no cost, so the model looks far "
            "better than it is. Set some rows aside before you build the model, and pass those."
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
