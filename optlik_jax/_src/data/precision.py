"""Keeps the differences within columns that the working dtype would blur, such as timestamps."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

# An origin is the sum of this many floats, which is enough for any int64 or float64.
ORIGIN_PARTS = 3


class Recentring(NamedTuple):
    """Points measured from a nearby origin. Shapes are those of the points.

    Attributes:
        origin: `[ORIGIN_PARTS, ...]`, and 0 in the columns that need none.
        rounded: the points as they were first rounded, against which a later change shows.
        centred: the points less the origin.
        lost: what rounding took from `centred`.
    """

    origin: Any
    rounded: Any
    centred: Any
    lost: Any


def needed_recentring(given: Any, rounded: Any) -> Recentring | None:
    """A recentring, if rounding would blur a column's differences or change a whole number."""
    if isinstance(given, Array) or given.dtype.itemsize < 4 or given.dtype == rounded.dtype:
        return None
    # Quartiles, so that a placeholder such as 0 among timestamps does not hide the problem.
    some = np.sort(given[:: max(1, len(given) // 1024)].astype(np.longdouble), axis=0)
    present = np.isfinite(some).sum(0, keepdims=True)
    least, low, middle, high, most = (
        np.take_along_axis(some, np.round(share * (present - 1)).astype(int), 0)[0]
        for share in (0, 0.25, 0.5, 0.75, 1)
    )
    spread, whole = np.where(high > low, high - low, most - least), largest_whole(rounded.dtype)
    blurred = np.abs(middle) > np.where(spread > 0, 1e3 * spread, whole)
    if blurred.any():
        blurred &= (np.abs(middle) >= whole) | (np.abs(given - rounded) > 0).any(0)
    if not blurred.any() and not _changes_whole_numbers(given, rounded):
        return None
    return recentred(given, split(np.where(blurred, middle, 0), rounded.dtype))


def recentred(given: np.ndarray, origin: np.ndarray) -> Recentring:
    """Measures exact points from an origin."""
    exact = from_origin(given, origin)
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        rounded, centred = given.astype(origin.dtype), exact.astype(origin.dtype)
        return Recentring(origin, rounded, centred, (exact - centred).astype(origin.dtype))


def split(values: np.ndarray, dtype: Any) -> np.ndarray:
    """`[ORIGIN_PARTS, ...]` floats that add up to the values."""
    parts, rest = [], np.asarray(values, np.longdouble)
    for _ in range(ORIGIN_PARTS):
        with np.errstate(under="ignore"):
            parts.append(rest.astype(dtype))
        rest = rest - parts[-1]
    return np.stack(parts)


def from_origin(given: Any, origin: Any) -> np.ndarray:
    """`given - origin`, with no rounding on the way."""
    return np.asarray(given, np.longdouble) - np.asarray(origin, np.longdouble).sum(0)


def largest_whole(dtype: Any) -> int:
    """Above this, the dtype skips whole numbers."""
    return 2 ** (np.finfo(dtype).nmant + 1)


def _changes_whole_numbers(given: np.ndarray, rounded: np.ndarray) -> bool:
    large = np.abs(rounded) >= largest_whole(rounded.dtype)
    exact = given[large].astype(np.longdouble)
    return bool(((exact != rounded[large]) & (exact == np.floor(exact))).any())
