"""Guesses from how rows look whether they are embeddings. Held-out rows then check the guess."""

import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.data.resizing import group_equal_rows
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.embeddings.directions import class_means
from optlik_jax._src.metrics.embedding import unit_length

# The thresholds in this file were set by hand, to separate the tables of docs/accuracy.md and
# pixels from sentence embeddings.

# Encoders give at least this many features.
_MIN_FEATURES = 64
# This many rows show how all look. They are taken in runs, so that some share a class.
_INSPECTED_ROWS = 2048
_RUN_LENGTH = 8
# Pixels, counts and indicators return to their least value in more than this share of the rows.
_MAX_SHARE_AT_MINIMUM = 0.1
# An embedding's features have one unit. Beside the spread of a narrow one, these bound the spreads
# of a wide one and of the widest.
_MAX_WIDE_SPREAD = 10
_MAX_WIDEST_SPREAD = 100
# Lengths that vary by less than this share were normalised.
EQUAL_LENGTHS = 0.01
# Rows that are this parallel have equal lengths only because they share a large offset.
_NEARLY_PARALLEL = 0.99
# Features that say nothing of the class have a mean F statistic of 1.
_MIN_MEAN_F = 1.5
# The evidence has to be spread at least this evenly, where 1 is as evenly as chance allows.
_MIN_EVENNESS = 0.6
_BITS_IN_A_BYTE = 8
# In packed embeddings, each place in a byte holds a 1 at least this often, and a 0 too.
_MIN_SHARE_OF_A_BIT = 0.2
# Independent neighbouring bits agree half the time. Those of pixels agree far more often.
_MAX_AGREEMENT_OF_BITS = 0.65
# Keeps the ratios finite for a constant feature.
_TINY = 1e-30


def look_like_embeddings(samples: Samples) -> bool:
    """Returns whether the rows are wide and dense, in one unit, with evenly spread evidence."""
    if not _has_numeric_columns(samples, _MIN_FEATURES):
        return False
    has_weight = np.asarray(samples.weights) > 0
    has_two_classes = len(np.unique(np.asarray(samples.labels)[has_weight])) > 1
    if not has_two_classes or np.isnan(np.asarray(samples.points)).any():
        return False
    x, labels = _inspected_rows(samples)
    directions = unit_length(x)
    if _is_sparse(x) or not _has_one_unit(directions):
        return False

    lengths = np.linalg.norm(x, axis=1)
    have_equal_lengths = lengths.std() < EQUAL_LENGTHS * lengths.mean()
    if have_equal_lengths and np.linalg.norm(directions.mean(0)) < _NEARLY_PARALLEL:
        return True
    has_one_row_a_class = labels.max() + 1 == len(x)
    return bool(has_one_row_a_class) or _has_even_evidence(directions, labels)


def look_like_packed_bits(samples: Samples) -> bool:
    """Returns whether the rows are bytes whose low bits say as much as their high ones.

    Where a byte is a measurement, its lowest bits are noise.
    """
    if not _has_numeric_columns(samples, _MIN_FEATURES // _BITS_IN_A_BYTE):
        return False
    if not _are_bytes(np.asarray(samples.points)[:1]):  # Most tables end here, at no cost.
        return False
    x, labels = _inspected_rows(samples)
    if not _are_bytes(x) or labels.max() + 1 == len(x):
        return False

    bits = np.unpackbits(x.astype(np.int16).astype(np.uint8)[None], axis=0)
    are_balanced = np.abs(bits.mean((1, 2)) - 0.5).max() < 0.5 - _MIN_SHARE_OF_A_BIT
    if not are_balanced or np.mean(bits[1:] == bits[:-1]) > _MAX_AGREEMENT_OF_BITS:
        return False
    evidence = np.array([_f_statistics(place.astype(float), labels).mean() for place in bits])
    return bool(evidence.min() > max(_MIN_MEAN_F, evidence.max() / 2))


def _has_numeric_columns(samples: Samples, min_columns: int) -> bool:
    if samples.points.ndim < 2 or samples.points.shape[1] < min_columns:
        return False
    return samples.schema is None or all(c.kind == "number" for c in samples.schema.columns)


def _inspected_rows(
    samples: Samples,
) -> tuple[Float[np.ndarray, "rows features"], Int[np.ndarray, " rows"]]:
    """Returns some distinct rows, sorted by class, and their classes numbered from 0."""
    labels = np.asarray(samples.labels)
    used = np.flatnonzero(np.asarray(samples.weights))
    chosen = used[np.argsort(labels[used], kind="stable")]
    if len(chosen) > _INSPECTED_ROWS:
        starts = np.linspace(0, len(chosen) - _RUN_LENGTH, _INSPECTED_ROWS // _RUN_LENGTH)
        chosen = chosen[(starts.astype(int)[:, None] + np.arange(_RUN_LENGTH)).ravel()]
    x = np.asarray(samples.points)[chosen].astype(np.float64)

    # Copies would look like the repeated values of a table, and like strong evidence.
    first_rows, _ = group_equal_rows(x)
    distinct = np.sort(first_rows)
    return x[distinct], np.unique(labels[chosen][distinct], return_inverse=True)[1]


def _are_bytes(x: Float[np.ndarray, "rows features"]) -> bool:
    """Returns whether the numbers fit uint8, or else int8."""
    limits = np.iinfo(np.int8 if x.min() < 0 else np.uint8)
    fit_a_byte = limits.min <= x.min() and x.max() <= limits.max
    return bool(fit_a_byte and (x == np.round(x)).all())


def _is_sparse(x: Float[np.ndarray, "rows features"]) -> bool:
    returns_to_minimum = (x == x.min(0)).sum(0) - 1
    return bool(returns_to_minimum.mean() > _MAX_SHARE_AT_MINIMUM * len(x))


def _has_one_unit(directions: Float[np.ndarray, "rows features"]) -> bool:
    narrow, wide, widest = np.quantile(directions.std(0), [0.1, 0.9, 1])
    return bool(wide < _MAX_WIDE_SPREAD * narrow and widest < _MAX_WIDEST_SPREAD * narrow)


def _has_even_evidence(
    directions: Float[np.ndarray, "rows features"], labels: Int[np.ndarray, " rows"]
) -> bool:
    """Returns whether all the features say a little. In a table, a few say much and many nothing.

    If the evidence is spread at random, each F statistic is a multiple of a chi-squared variable
    with `k = classes - 1` degrees of freedom. Then `mean(F)^2 / mean(F^2)` is `k / (k + 2)`.
    """
    num_rows, num_features = directions.shape
    statistics = _f_statistics(directions, labels)
    # With fewer rows than features, evidence may be there and not show.
    has_evidence = statistics.mean() > _MIN_MEAN_F or num_rows < num_features
    evenness = statistics.mean() ** 2 / (np.square(statistics).mean() + _TINY)
    freedom = labels.max()
    return bool(has_evidence and evenness > _MIN_EVENNESS * freedom / (freedom + 2))


def _f_statistics(
    x: Float[np.ndarray, "rows features"], labels: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " features"]:
    """Returns each feature's variance between the classes, over that within them."""
    num_classes = labels.max() + 1
    means = class_means(x, labels, np.ones(len(x)))[labels]
    between = np.square(means - x.mean(0)).sum(0) / max(num_classes - 1, 1)
    within = np.square(x - means).sum(0) / (len(x) - num_classes)
    return between / (within + _TINY)
