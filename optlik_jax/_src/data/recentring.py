"""Keeps the differences within columns that the working dtype would blur, such as timestamps.

Float32 holds 1,700,000,000 only to the nearest 128. So such a column is measured from an origin
near its values, which is subtracted on the host, before anything is rounded. Samples and queries
are measured from the same origin, so their differences do not change.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.arguments.exact import TwoFloats
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import AnyArray

# An origin is the sum of this many floats, which is enough for any int64 or float64.
ORIGIN_PARTS = 3
# The rows from which a column's middle and spread are estimated.
_INSPECTED_ROWS = 1024
# A column this many spreads away from 0 would lose ten of its bits to the offset.
_FAR_IN_SPREADS = 1e3
# Rounding may move a point by this share of its column's spread before that is an error.
_HARMLESS_ROUNDING = 1e-2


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


class CoarseRecentring(Recentring):
    """A `Recentring` of points so far from 0 that queries in their dtype have lost too many digits.

    A type is part of a pytree's structure, so this is known even where the arrays are traced.
    """


def classified(recentring: Recentring) -> Recentring:
    """Gives concrete arrays the type that they should have."""
    return (CoarseRecentring if describe_blur(recentring) else Recentring)(*recentring)


def describe_blur(recentring: Recentring) -> str:
    """Names a feature whose differences its dtype cannot hold beside its offset, or returns ""."""
    origin = np.atleast_1d(np.asarray(recentring.origin)[0])
    # A feature with no origin needs no tolerance, and may be missing throughout.
    centred = np.where(origin != 0, np.asarray(recentring.centred).reshape(-1, len(origin)), 0)
    _, spread = _middle_and_spread(centred)
    # A constant column has no spread, so there whole numbers have to survive.
    tolerance = np.where(spread > 0, _HARMLESS_ROUNDING * spread, 1)
    is_blurred = (np.abs(np.spacing(origin)) > tolerance) & (origin != 0)
    if not is_blurred.any():
        return ""
    feature = is_blurred.argmax()
    return f"feature {feature} lies near {origin[feature]:.6g} and varies little"


def recentre_if_needed(exact: AnyArray, rounded: AnyArray) -> Recentring | None:
    """Recentres points if rounding them blurs a column's differences or changes a whole number."""
    if isinstance(exact, Array) or exact.dtype.itemsize < 4 or exact.dtype == rounded.dtype:
        return None
    rounded = np.asarray(rounded)
    middle, spread = _middle_and_spread(exact)
    size = np.abs(middle.high)
    whole = largest_whole(rounded.dtype)
    is_blurred = size > np.where(spread > 0, _FAR_IN_SPREADS * spread, whole)
    if is_blurred.any():
        # A far column that rounding leaves as it is, such as one of years, needs no origin.
        is_blurred &= (size >= whole) | (np.abs(exact.astype(float) - rounded) > 0).any(0)
    if not is_blurred.any() and not _changes_whole_numbers(exact, rounded):
        return None
    origin = TwoFloats(*(np.where(is_blurred, part, 0) for part in middle))
    return recentre(exact, split_into_parts(origin, rounded.dtype))


def recentre(
    exact: Shaped[np.ndarray, " rows *features"], origin: Float[np.ndarray, " parts *features"]
) -> Recentring:
    """Measures points from an origin, in its dtype."""
    differences = TwoFloats.of(exact).minus(sum_of_parts(origin))
    centred, lost, _ = split_into_parts(differences, origin.dtype)
    with np.errstate(over="ignore", under="ignore"):
        return classified(Recentring(origin, exact.astype(origin.dtype), centred, lost))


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
    origin, rounded, centred, lost = map(np.asarray, recentring)
    change = np.asarray(points, float) - rounded
    return sum_of_parts(np.stack([change, lost, centred])).plus(sum_of_parts(origin)).array()


def subtract_origin(exact: AnyArray, origin: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Measures queries from an origin, and only then rounds them. Either may be traced."""
    if isinstance(exact, Array):
        return _subtract_in_parts([exact.astype(dtype)], origin)
    if checks.is_traced(origin):
        return _subtract_in_parts(list(split_into_parts(TwoFloats.of(exact), dtype)), origin)
    with np.errstate(over="ignore", invalid="ignore"):
        return exact_difference(exact, origin).astype(dtype)


def split_into_parts(values: TwoFloats, dtype: DTypeLike) -> Float[np.ndarray, "parts ..."]:
    """Returns `ORIGIN_PARTS` floats that add up to each value, the largest first."""
    parts = []
    remainder = values
    for _ in range(ORIGIN_PARTS):
        with np.errstate(over="ignore", under="ignore"):
            parts.append(remainder.high.astype(np.dtype(dtype)))
        remainder = remainder.minus(TwoFloats.of(parts[-1]))
    return np.stack(parts)


def sum_of_parts(parts: Float[AnyArray, "parts ..."]) -> TwoFloats:
    """Adds parts up, with no rounding."""
    return functools.reduce(TwoFloats.plus, map(TwoFloats.of, np.asarray(parts)))


def exact_difference(
    values: AnyArray, origin: Float[AnyArray, "parts ..."]
) -> Float[np.ndarray, "..."]:
    """Returns `values - origin` in float64. Only the result is rounded."""
    return TwoFloats.of(values).minus(sum_of_parts(origin)).high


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
) -> tuple[TwoFloats, Float[np.ndarray, "*features"]]:
    """Returns each column's median, and its interquartile range or else its whole range.

    With quartiles, a placeholder such as 0 among timestamps does not hide their offset.
    """
    stride = max(1, len(points) // _INSPECTED_ROWS)
    values = TwoFloats.of(points[::stride])
    # Measured from their rounded median, even large integers keep their differences in float64.
    rough = TwoFloats.of(_quantiles(values.high)[2])
    least, lower, median, upper, greatest = _quantiles(values.minus(rough).high)
    spread = np.where(upper > lower, upper - lower, greatest - least)
    return rough.plus(TwoFloats.of(median)), spread


def _quantiles(values: Float[np.ndarray, " rows *features"]) -> Float[np.ndarray, " 5 *features"]:
    """Returns each column's least value, its three quartiles and its greatest, without NaN."""
    in_order = np.sort(values, axis=0)  # NaN sorts last.
    last = np.isfinite(in_order).sum(0) - 1
    positions = np.round(np.multiply.outer(np.linspace(0, 1, 5), last)).astype(int)
    return np.take_along_axis(in_order, positions, 0)


def _changes_whole_numbers(exact: np.ndarray, rounded: np.ndarray) -> bool:
    is_large: Bool[np.ndarray, ...] = np.abs(rounded) >= largest_whole(rounded.dtype)
    high, low = TwoFloats.of(exact[is_large])
    is_changed = (high != rounded[is_large]) | (low != 0)
    return bool((is_changed & (high == np.floor(high))).any())
