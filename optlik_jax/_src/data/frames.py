"""Reads the columns of DataFrames, arrays of objects and sparse matrices into NumPy."""

import datetime
import decimal
import numbers
import sys
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.data import cell_text

# A sparse matrix is made dense, which is refused beyond this many cells.
MAX_DENSE_CELLS = 2**28


class Cells(NamedTuple):
    """One column as it came.

    Attributes:
        name: its name, or None in an array.
        kind: "number", "date" or "duration", whose values are numbers with NaN for gaps, the last
            two in seconds. Or "text" or "category", whose values are objects with None for gaps.
        values: `[N]`.
    """

    name: str | None
    kind: str
    values: np.ndarray


def is_frame(x: Any) -> bool:
    """Whether `x` is a DataFrame of any library that narwhals knows."""
    if isinstance(x, np.ndarray):
        return False
    dependencies = nw.dependencies
    if dependencies.is_polars_lazyframe(x):
        raise TypeError("Got a LazyFrame. Call its collect() first.")
    return dependencies.is_pandas_like_dataframe(x) or dependencies.is_into_dataframe(x)


def is_sparse(x: Any) -> bool:
    """Whether `x` is a SciPy sparse matrix or array."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def dense(x: Any, name: str) -> Any:
    """Turns a sparse matrix or a series of vectors into an array, and leaves anything else."""
    if isinstance(x, np.ndarray | Array):
        return _stacked(x, name) if x.dtype == object and x.ndim == 1 and _are_vectors(x) else x
    if nw.dependencies.is_into_series(x):
        vectors = _vectors_of(nw.from_native(x, series_only=True), name)
        return x if vectors is None else vectors
    if not is_sparse(x):
        return x
    if np.prod(x.shape, dtype=float) > MAX_DENSE_CELLS:
        raise ValueError(
            f"{name} is a sparse matrix of shape {x.shape}, too large to hold dense: the limit is "
            f"{MAX_DENSE_CELLS:,} cells. Pass categories as they are in place of one-hot columns, "
            "or reduce the columns first, as with TruncatedSVD."
        )
    return x.toarray()


def sliceable(x: Any) -> Any:
    """`x` in a form whose rows can be sliced."""
    return x.tocsr() if is_sparse(x) else x


def holds_objects(x: Any) -> bool:
    """Whether `x` is a frame, or rows with something other than plain numbers in them."""
    if is_frame(x) or nw.dependencies.is_into_series(x):
        return True
    if isinstance(x, list | tuple):
        first = x[0] if x else None
        rows = x if isinstance(first, list | tuple | np.ndarray) else [x]
        plain = (str, bytes, type(None), datetime.date, datetime.timedelta)
        return any(isinstance(cell, plain) for row in rows if np.iterable(row) for cell in row)
    return isinstance(x, np.ndarray) and x.dtype.kind in "OUSTMm"


def clean_name(name: Any) -> str:
    """A column's name without the byte-order mark or the spaces that a file may leave on it."""
    return str(name).removeprefix("\ufeff").removeprefix("ï»¿").strip()


def names_of(frame: Any) -> list[str]:
    """A frame's clean column names."""
    return [clean_name(column) for column in getattr(frame, "column_names", None) or frame.columns]


def columns_of(x: Any, name: str) -> list[Cells]:
    """The columns of a frame or of a `[N, m]` array."""
    if not is_frame(x):
        rows = x if isinstance(x, np.ndarray) else np.array(x, dtype=object)
        if rows.ndim != 2:
            raise ValueError(f"{name} must have shape [rows, columns], got {rows.shape}.")
        return [
            Cells(None, *_of_array(column, f"column {i} of {name}"))
            for i, column in enumerate(rows.T)
        ]
    names = names_of(x)
    if repeated := sorted({column for column in names if names.count(column) > 1}):
        raise ValueError(f"{name} has more than one column named {repeated[0]!r}. Rename them.")
    series = nw.from_native(x, eager_only=True).iter_columns()
    columns = []
    for column, own in zip(names, series, strict=True):
        where = f"column {column!r} of {name}"
        if (vectors := _vectors_of(own, where)) is None:
            columns.append(Cells(column, *_of_series(own, where)))
        else:
            columns += [Cells(f"{column}[{i}]", "number", v) for i, v in enumerate(vectors.T)]
    return columns


def with_vectors_spread(x: Any, name: str) -> Any:
    """A frame of numbers and vectors as an array. Anything without vectors stays as it is."""
    if is_frame(x) and any(_holds_vectors(s) for s in nw.from_native(x).iter_columns()):
        return np.stack([column.values for column in columns_of(x, name)], 1)
    return x


def _holds_vectors(series: Any) -> bool:
    return series.dtype in (nw.List, nw.Array) or (
        series.dtype == nw.Object and _are_vectors(series.to_numpy())
    )


def _are_vectors(cells: Any) -> bool:
    first = next((cell for cell in cells if cell is not None and not _is_nan(cell)), None)
    return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0


def _vectors_of(series: Any, where: str) -> np.ndarray | None:
    return _stacked(series.to_numpy(), where) if _holds_vectors(series) else None


def _stacked(cells: Any, where: str) -> np.ndarray:
    """Cells that are vectors of one length, as `[N, length]` numbers."""
    if cells.ndim == 1:
        lengths = [len(cell) if hasattr(cell, "__len__") else 0 for cell in cells]
        usual = np.bincount(lengths, minlength=2)[1:].argmax() + 1
        if odd := [row for row, length in enumerate(lengths) if length != usual]:
            raise ValueError(
                f"{where} holds vectors of length {usual}, but row {odd[0]} holds "
                f"{lengths[odd[0]] or 'no'} values. Give every row a vector of the same length."
            )
        cells = np.array(list(cells)).reshape(
            len(cells), *np.shape(cells[0]) if len(cells) else [0]
        )
    if cells.ndim != 2 or cells.dtype.kind in "US":
        raise TypeError(f"{where} holds nested cells or lists of text. Give vectors of numbers.")
    vectors = checks.as_numbers(cells, where)
    return vectors if vectors.dtype.kind in "iuf" else vectors.astype(np.float32)


def as_column(values: Any, name: str) -> np.ndarray:
    """A series, a list or an `[N]` or `[N, 1]` array as `[N]`. Among objects, gaps become None."""
    column = np.asarray(values)
    if column.dtype.kind in "US" and not isinstance(values, np.ndarray):
        column = np.array(values, object)  # NumPy would have turned NaN into a word.
    if column.shape[1:] not in ((), (1,)) or column.ndim == 0:
        raise ValueError(f"{name} must have one entry for each row, got shape {column.shape}.")
    column = column.ravel()
    return _as_values(column, name, any_object=True) if column.dtype == object else column


def _of_series(series: Any, where: str) -> tuple[str, np.ndarray]:
    dtype = series.dtype
    if dtype.is_nested():
        raise TypeError(f"{where} holds {dtype}. Give each cell one value.")
    if dtype == nw.Datetime and dtype.time_zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if dtype in (nw.Datetime, nw.Duration) or dtype.is_integer() or dtype.is_float():
        return _of_array(series.to_numpy(), where)
    values = np.fromiter(series.to_list(), object, len(series))
    if dtype in (nw.Categorical, nw.Enum):
        return "category", _as_values(values, where, any_object=True)
    return _of_array(values, where)


def _of_array(values: np.ndarray, where: str) -> tuple[str, np.ndarray]:
    if values.dtype.kind in "iuf":
        return "number", values
    if values.dtype.kind in "Mm":
        zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        # Whole seconds and their fraction apart, so that every unit rounds alike.
        whole: Any = values.astype(zero.dtype)
        second = np.timedelta64(1, "s")
        seconds = (whole - zero) / second + (values - whole) / second
        return "date" if values.dtype.kind == "M" else "duration", seconds
    values = _as_values(values.astype(object), where)
    kinds = {_kind_of(value) for value in set(values)} - {"gap"}
    if kinds <= {"number"}:
        is_bool = kinds and all(isinstance(value, bool | None) for value in values)
        return ("category", values) if is_bool else ("number", to_numbers(values))
    if kinds in ({"date"}, {"duration"}):
        return kinds.pop(), np.array(
            [np.nan if v is None else cell_text.seconds(v) for v in values]
        )
    return "text", np.array(
        [str(v) if _kind_of(v) in ("date", "duration") else v for v in values], object
    )


def _as_values(values: np.ndarray, where: str, any_object: bool = False) -> np.ndarray:
    """Plain Python values, with None for every kind of gap."""

    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if isinstance(value, str):
            return str(value).strip() or None
        if value is None or type(value).__name__ in ("NAType", "NaTType") or _is_nan(value):
            return None
        if isinstance(value, np.datetime64 | np.timedelta64):
            return value.astype(f"{value.dtype.kind}8[us]").item()
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, numbers.Real | decimal.Decimal):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if hasattr(value, "to_timestamp"):  # A pandas period.
            value = value.to_timestamp()
        if _kind_of(value) in ("date", "duration") and not any_object:
            return value
        if any_object or type(value).__name__ in ("Interval", "UUID"):
            return str(value)
        raise TypeError(
            f"{where} holds a {type(value).__name__}. Each cell of the argument must be a string, "
            "a number, a date or a missing value."
        )

    return np.fromiter(map(plain, values), object, len(values))


def _is_nan(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.generic) and bool(value != value)


def _kind_of(value: Any) -> str:
    if isinstance(value, datetime.date):
        return "date"
    if isinstance(value, datetime.timedelta | datetime.time):
        return "duration"
    return "gap" if value is None else "number" if isinstance(value, int | float) else "text"


def to_numbers(values: np.ndarray) -> np.ndarray:
    """Python numbers and gaps as an array that loses none of their digits."""
    large = any(isinstance(value, int) and abs(value) > 2**53 for value in values)
    return np.array([np.nan if v is None else v for v in values], np.longdouble if large else float)
