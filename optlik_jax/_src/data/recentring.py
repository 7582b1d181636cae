"""Keeps the differences within columns that the working dtype would blur, such as timestamps.

Float32 holds 1,700,000,000 only to the nearest 128. So such a column is measured from an origin
near its values, which is subtracted on the host, before anything is rounded. Samples and queries
are measured from the same origin, so their differences do not change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Shaped

from optlik_jax._src.core import checks
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import AnyArray

# An origin is the sum of this many floats, which is enough for any int64 or float64.
ORIGIN_PARTS = 3
# The rows from which a column's middle and spread are estimated.
_INSPECTED_ROWS = 1024
# A column this many spreads away from 0 would lose ten of its bits to the offset.
_FAR_IN_SPREADS = 1e3


class Recentring(NamedTuple):
    """Points measured from a nearby origin. Checkpoints hold these fields.

    Attributes:
        origin: parts that add up to it. It is 0 in the columns that need none.
        rounded: the points as they were first rounded, against which a later change shows.
        centred: the points less the origin.
        lost: what rounding took from `centred`.
    """

    origin: Float[AnyArray, " parts *features"]
    rounded: Float[AnyArray, " rows *features"]
    centred: Float[AnyArray, " rows *features"]
    lost: Float[AnyArray, " rows *features"]


def recentre_if_needed(exact: AnyArray, rounded: AnyArray) -> Recentring | None:
    """Recentres points if rounding them blurs a column's differences or changes a whole number."""
    if isinstance(exact, Array) or exact.dtype.itemsize < 4 or exact.dtype == rounded.dtype:
        return None
    rounded = np.asarray(rounded)
    middle, spread = _middle_and_spread(exact)
    whole = largest_whole(rounded.dtype)
    is_blurred = np.abs(middle) > np.where(spread > 0, _FAR_IN_SPREADS * spread, whole)
    if is_blurred.any():
        # A far column that rounding leaves as it is, such as one of years, needs no origin.
        is_blurred &= (np.abs(middle) >= whole) | (np.abs(exact - rounded) > 0).any(0)
    if not is_blurred.any() and not _changes_whole_numbers(exact, rounded):
        return None
    return recentre(exact, split_into_parts(np.where(is_blurred, middle, 0), rounded.dtype))


def recentre(
    exact: Shaped[np.ndarray, " rows *features"], origin: Float[np.ndarray, " parts *features"]
) -> Recentring:
    """Measures points from an origin, in its dtype."""
    differences = exact_difference(exact, origin)
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        centred = differences.astype(origin.dtype)
        lost = (differences - centred).astype(origin.dtype)
        return Recentring(origin, exact.astype(origin.dtype), centred, lost)


def centred_points(
    points: Float[AnyArray, " rows *features"], recentring: Recentring
) -> Float[Array, " rows *features"]:
    """Returns the points less the origin. It follows any change to them, so it has derivatives."""
    # XLA would otherwise regroup these terms when some are constants, and lose the small one.
    change = lax.optimization_barrier(points - recentring.rounded)
    return change + recentring.centred


def exact_points(
    points: Float[AnyArray, " rows *features"], recentring: Recentring
) -> Shaped[np.ndarray, " rows *features"]:
    """Returns the points as they came, with the digits that rounding took."""
    origin, rounded, centred, lost = (np.asarray(array, np.longdouble) for array in recentring)
    return origin.sum(0) + (np.asarray(points) - rounded + centred + lost)


def subtract_origin(exact: AnyArray, origin: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Measures queries from an origin, and only then rounds them. Either may be traced."""
    if isinstance(exact, Array):
        return _subtract_in_parts([exact.astype(dtype)], origin)
    if checks.is_traced(origin):
        return _subtract_in_parts(list(split_into_parts(exact, dtype)), origin)
    with np.errstate(over="ignore", invalid="ignore"):
        return exact_difference(exact, origin).astype(dtype)


def split_into_parts(values: AnyArray, dtype: DTypeLike) -> Float[np.ndarray, "parts ..."]:
    """Returns `ORIGIN_PARTS` floats that add up to each value, the largest first."""
    parts = []
    remainder = np.asarray(values, np.longdouble)
    for _ in range(ORIGIN_PARTS):
        with np.errstate(under="ignore"):
            parts.append(remainder.astype(np.dtype(dtype)))
        remainder = remainder - parts[-1]
    return np.stack(parts)


def sum_of_parts(parts: Float[AnyArray, "parts ..."]) -> np.ndarray:
    """Adds parts up, with no rounding."""
    return np.asarray(np.asarray(parts, np.longdouble).sum(0))


def exact_difference(values: AnyArray, origin: Float[AnyArray, "parts ..."]) -> np.ndarray:
    """Returns `values - origin`, with no rounding."""
    return np.asarray(np.asarray(values, np.longdouble) - sum_of_parts(origin))


def largest_whole(dtype: DTypeLike) -> int:
    """Returns the size above which a dtype skips whole numbers."""
    return 2 ** (jnp.finfo(dtype).nmant + 1)


@with_standard_promotion
def _subtract_in_parts(parts: list[AnyArray], origin: AnyArray) -> Array:
    # The largest parts cancel first. The barriers keep XLA from regrouping constants.
    total = jnp.zeros((), parts[0].dtype)
    for i in range(len(origin)):
        difference = (parts[i] if i < len(parts) else 0) - origin[i]
        total = lax.optimization_barrier(total + lax.optimization_barrier(difference))
    return total


def _middle_and_spread(
    points: Shaped[np.ndarray, " rows *features"],
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each column's median, and its interquartile range or else its whole range.

    With quartiles, a placeholder such as 0 among timestamps does not hide their offset.
    """
    stride = max(1, len(points) // _INSPECTED_ROWS)
    in_order = np.sort(points[::stride].astype(np.longdouble), axis=0)  # NaN sorts last.
    num_present = np.isfinite(in_order).sum(0, keepdims=True)

    def quantile(share: float) -> np.ndarray:
        positions = np.round(share * (num_present - 1)).astype(int)
        return np.asarray(np.take_along_axis(in_order, positions, 0)[0])

    interquartile = quantile(0.75) - quantile(0.25)
    return quantile(0.5), np.where(interquartile > 0, interquartile, quantile(1) - quantile(0))


def _changes_whole_numbers(exact: np.ndarray, rounded: np.ndarray) -> bool:
    is_large: Bool[np.ndarray, ...] = np.abs(rounded) >= largest_whole(rounded.dtype)
    large = exact[is_large].astype(np.longdouble)
    return bool(((large != rounded[is_large]) & (large == np.floor(large))).any())
