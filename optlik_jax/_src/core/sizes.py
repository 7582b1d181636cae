"""Arithmetic on the sizes of arrays, and padding to a size."""

from typing import Literal

from optlik_jax._src.core.types import ArrayT, array_module


def ceil_div(numerator: int, denominator: int) -> int:
    """Divides, and rounds up."""
    return (numerator + denominator - 1) // denominator


def round_up(size: int, multiple: int) -> int:
    """Returns the least multiple of `multiple` that is at least `size`."""
    return ceil_div(size, multiple) * multiple


def next_power_of(base: int, size: int) -> int:
    """Returns the least power of `base` that is at least `size`."""
    power = 1
    while power < size:
        power *= base
    return power


def previous_power_of_two(size: int) -> int:
    """Returns the greatest power of two that is at most `size`, or 1."""
    return 2 ** (max(size, 1).bit_length() - 1)


def pad_rows(array: ArrayT, num_rows: int, mode: Literal["edge", "constant"] = "edge") -> ArrayT:
    """Extends the first axis to `num_rows`, with copies of the last row or with zeros.

    Copies are the default, since they are valid input wherever the real rows are.
    """
    if len(array) == num_rows:
        return array
    widths = [(0, num_rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    return array_module(array).pad(array, widths, mode=mode)
