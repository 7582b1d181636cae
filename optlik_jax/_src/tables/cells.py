"""Turns one column, of any library and dtype, into numbers or plain Python values."""

import datetime
import decimal
import numbers
from collections.abc import Iterable
from typing import Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Shaped

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.tables import cell_text
from optlik_jax._src.tables.cell_text import Cell, NumericKind, Temporal

# Known by name, so that pandas need not be imported.
_MISSING_TYPES = ("NAType", "NaTType")
_TYPES_READ_AS_TEXT = ("Interval", "UUID")


class Cells(NamedTuple):
    """One column as it came.

    Attributes:
        name: its name, or None in an array.
        kind: what it holds.
        values: for a `NumericKind`, numbers with NaN where one is missing, which are objects if
            float64 would round some. Otherwise `Cell`s.
    """

    name: str | None
    kind: NumericKind | Literal["text", "category"]
    values: Shaped[np.ndarray, " rows"]


def from_series(name: str, series: nw.Series, where: str) -> Cells:
    """Reads a frame's column. Errors call it `where`."""
    dtype = series.dtype
    if dtype.is_nested():
        raise TypeError(f"{where} holds {dtype}. Give each cell one value.")
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if dtype in (nw.Datetime, nw.Duration) or dtype.is_integer() or dtype.is_float():
        array = series.to_numpy()
        # Integers with missing values come as floats.
        if not (dtype.is_integer() and array.dtype.kind == "f" and exact.has_large_numbers(array)):
            return from_array(name, array, where)

    values = np.fromiter(series.to_list(), object, len(series))
    if dtype in (nw.Categorical, nw.Enum):
        return Cells(name, "category", _to_plain_values(values, where, others_as_text=True))
    return from_array(name, values, where)


def from_array(name: str | None, values: Shaped[np.ndarray, " rows"], where: str) -> Cells:
    """Reads an array's column. Its kind comes from its dtype, or else from its cells."""
    if values.dtype.kind in "iuf":
        return Cells(name, "number", values)
    if values.dtype.kind == "M":
        return Cells(name, "date", _seconds_since(np.datetime64(0, "s"), values))
    if values.dtype.kind == "m":
        return Cells(name, "duration", _seconds_since(np.timedelta64(0, "s"), values))

    values = _to_plain_values(values.astype(object), where, others_as_text=False)
    kinds = {_kind_of(value) for value in set(values) - {None}}
    if kinds and all(isinstance(value, bool | None) for value in values):
        return Cells(name, "category", values)
    if kinds <= {"number"}:
        return Cells(name, "number", to_numbers(values))
    if kinds in ({"date"}, {"duration"}):
        seconds = [np.nan if value is None else cell_text.to_seconds(value) for value in values]
        return Cells(name, kinds.pop(), np.array(seconds))
    texts = [str(value) if isinstance(value, Temporal) else value for value in values]
    return Cells(name, "text", np.array(texts, object))


def as_vector(values: object, name: str) -> Shaped[np.ndarray, " rows"]:
    """Converts a series, a list or one column. Among objects, missing values become None."""
    values = checks.from_torch(values)
    vector = np.asarray(values)
    if vector.dtype.kind in "US" and not isinstance(values, np.ndarray):
        vector = np.array(values, object)  # NumPy would have turned NaN into a word.
    if vector.shape[1:] not in ((), (1,)) or vector.ndim == 0:
        raise ValueError(f"{name} must have one entry for each row, got shape {vector.shape}.")
    vector = vector.ravel()
    return _to_plain_values(vector, name, others_as_text=True) if vector.dtype == object else vector


def to_numbers(values: Iterable[float | None]) -> Shaped[np.ndarray, " rows"]:
    """Converts Python numbers to an array that loses none of their digits. None becomes NaN."""
    values = [np.nan if value is None else value for value in values]
    return exact.with_large_integers(np.array(values, float), values)


def is_missing(value: object) -> bool:
    """Returns whether a cell is None, NaN, or some library's mark for a missing value."""
    if value is None or type(value).__name__ in _MISSING_TYPES:
        return True
    return isinstance(value, numbers.Number | np.generic) and bool(value != value)


def _seconds_since(zero: np.datetime64 | np.timedelta64, values: np.ndarray) -> np.ndarray:
    # Whole seconds and their fraction are converted apart, so that every unit rounds alike.
    whole = values.astype(zero.dtype)
    second = np.timedelta64(1, "s")
    return np.subtract(whole, zero) / second + (values - whole) / second


def _to_plain_values(values: np.ndarray, where: str, others_as_text: bool) -> np.ndarray:
    plain_values = (_to_plain_value(value, where, others_as_text) for value in values)
    return np.fromiter(plain_values, object, len(values))


def _to_plain_value(value: object, where: str, others_as_text: bool) -> Cell | Temporal:
    """Converts a cell to one of Python's own types. Other objects are refused, or become text."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return str(value).strip() or None
    if is_missing(value):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        return np.asarray(value, f"{value.dtype.kind}8[us]").item()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    if hasattr(value, "to_timestamp"):  # A pandas period.
        value = value.to_timestamp()
    if others_as_text or type(value).__name__ in _TYPES_READ_AS_TEXT:
        return str(value)
    if isinstance(value, Temporal):
        return value
    raise TypeError(
        f"{where} holds a {type(value).__name__}. Each cell of the argument must be a string, "
        "a number, a date or a missing value."
    )


def _kind_of(value: Cell | Temporal) -> NumericKind | Literal["text"]:
    if isinstance(value, datetime.date):
        return "date"
    if isinstance(value, datetime.timedelta | datetime.time):
        return "duration"
    return "number" if isinstance(value, int | float) else "text"
