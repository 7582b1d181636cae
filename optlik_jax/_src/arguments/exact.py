"""Keeps the digits of whole numbers that float64 would round, such as ids and nanoseconds.

NumPy has no wider float on every platform. So an array that mixes such numbers with floats holds
Python's own numbers, as objects. For arithmetic, each value becomes the sum of two float64.
"""

import numbers
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from optlik_jax._src.core.types import AnyArray

# From this size on, float64 skips whole numbers.
_LARGE = 2**53
# An int64 less its remainder by this has at most 53 significant bits.
_SPLIT = 2**11


class TwoFloats(NamedTuple):
    """Numbers with twice the digits of float64.

    Attributes:
        high: the nearest float64.
        low: what rounding to that took away.
    """

    high: Float[np.ndarray, "*shape"]
    low: Float[np.ndarray, "*shape"]

    @classmethod
    def of(cls, values: AnyArray | np.generic) -> Self:
        """Converts numbers of any dtype, or Python's own, with no rounding."""
        values = np.asarray(values)
        if values.dtype in (np.int64, np.uint64):
            remainder = values % _SPLIT
            return cls(*_two_sum((values - remainder).astype(float), remainder.astype(float)))

        high = values.astype(float)
        if values.dtype == object:
            return cls(high, _lost_digits(high, values))
        if values.dtype.itemsize > high.dtype.itemsize:  # The user's platform has a wider float.
            return cls(
                high, np.subtract(values, high, where=np.isfinite(high), out=np.zeros_like(high))
            )
        return cls(high, np.zeros_like(high))

    def plus(self, other: "TwoFloats") -> "TwoFloats":
        """Adds, with an error far below the last digit of `high`."""
        high, error = _two_sum(self.high, other.high)
        return TwoFloats(*_two_sum(high, error + (self.low + other.low)))

    def minus(self, other: "TwoFloats") -> "TwoFloats":
        """Subtracts, as exactly as `plus` adds."""
        return self.plus(TwoFloats(-other.high, -other.low))

    def array(self) -> Shaped[np.ndarray, "*shape"]:
        """Returns float64, or objects if that would change a large whole number."""
        is_rounded = _is_large(self.high) & (np.round(self.low) != 0)
        if not is_rounded.any():
            return self.high
        values = self.high.astype(object)
        parts = zip(self.high[is_rounded], self.low[is_rounded], strict=True)
        values[is_rounded] = [int(high) + round(low) for high, low in parts]
        return values


def has_large_numbers(values: Shaped[np.ndarray, "..."]) -> bool:
    """Returns whether some number is so large that float64 may have rounded it."""
    return bool(_is_large(values.astype(float, copy=False)).any())


def with_large_integers(
    floats: Float[np.ndarray, "*shape"], originals: object
) -> Shaped[np.ndarray, "*shape"]:
    """Takes floats that were made from Python's numbers, and gives back the digits they lost."""
    if not has_large_numbers(floats):
        return floats
    return TwoFloats(floats, _lost_digits(floats, np.asarray(originals, object))).array()


def common_dtype(arrays: Sequence[np.ndarray]) -> np.dtype:
    """Returns a dtype that loses no digit of these arrays, which is float32 at least."""
    if any(array.dtype.kind in "iu" and has_large_numbers(array) for array in arrays):
        return np.dtype(object)
    return np.result_type(np.float32, *arrays)


def as_plain_floats(values: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Rounds objects to float64, for tests such as `np.isnan`. Other arrays stay as they are."""
    return values.astype(float) if values.dtype == object else values


def _lost_digits(
    floats: Float[np.ndarray, "*shape"], originals: Shaped[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    is_large = _is_large(floats)
    lost = np.zeros_like(floats)
    lost[is_large] = [
        int(value) - int(float(value)) if isinstance(value, numbers.Integral) else 0
        for value in originals[is_large]
    ]
    return lost


def _is_large(values: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return np.asarray(np.isfinite(values) & (np.abs(values) >= _LARGE))


def _two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rounded `a + b` and its exact error, by Knuth's algorithm."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.asarray(a + b)
        b_as_added = total - a
        error = (a - (total - b_as_added)) + (b - b_as_added)
    return total, np.where(np.isfinite(total), error, 0)
