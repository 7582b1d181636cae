"""Takes apart the containers that rows come in: frames, sparse matrices, and columns of vectors."""

import datetime
import math
import sys
from typing import TypeGuard, cast

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array
from jaxtyping import Num, Shaped
from narwhals.stable.v2.typing import IntoDataFrame

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.core.types import AnyArray, SparseMatrix
from optlik_jax._src.tables import cells
from optlik_jax._src.tables.cells import Cells

# A sparse matrix is made dense, which is refused beyond this many cells: 1 GiB of float32.
MAX_DENSE_CELLS = 2**28
# A file's byte-order mark, as UTF-8 and as Latin-1 decode it.
_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿")


def is_frame(x: object) -> TypeGuard[IntoDataFrame]:
    """Returns whether `x` is a DataFrame of any library that narwhals knows."""
    if isinstance(x, np.ndarray):
        return False
    if nw.dependencies.is_polars_lazyframe(x):
        raise TypeError("Got a LazyFrame. Call its collect() first.")
    return nw.dependencies.is_pandas_like_dataframe(x) or nw.dependencies.is_into_dataframe(x)


def is_sparse(x: object) -> TypeGuard[SparseMatrix]:
    """Returns whether `x` is a SciPy sparse matrix or array, without importing SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def holds_objects(x: object) -> bool:
    """Returns whether `x` is a frame, or rows with something other than plain numbers in them."""
    if is_frame(x) or nw.dependencies.is_into_series(x):
        return True
    if isinstance(x, list | tuple):
        is_one_row = not (x and isinstance(x[0], list | tuple | np.ndarray))
        rows = [x] if is_one_row else filter(np.iterable, x)
        not_numbers = (str, bytes, type(None), datetime.date, datetime.timedelta)
        return any(isinstance(cell, not_numbers) for row in rows for cell in row)
    return isinstance(x, np.ndarray) and x.dtype.kind in "OUSTMm"


def densified(x: object, name: str) -> object:
    """Turns a sparse matrix, a tensor or a series of vectors into an array, and leaves the rest."""
    if isinstance(x, np.ndarray | Array):
        holds_vectors = x.dtype == object and x.ndim == 1 and _are_vectors(np.asarray(x))
        return _stack_vectors(np.asarray(x), name) if holds_vectors else x
    if nw.dependencies.is_into_series(x):
        series = nw.from_native(x, series_only=True)
        return _stack_vectors(series.to_numpy(), name) if _holds_vectors(series) else x
    if not is_sparse(x):
        return checks.from_torch(x)
    if math.prod(x.shape) > MAX_DENSE_CELLS:
        raise ValueError(
            f"{name} is a sparse matrix of shape {x.shape}, too large to hold dense: the limit is "
            f"{MAX_DENSE_CELLS:,} cells. Pass categories as they are in place of one-hot columns, "
            "or reduce the columns first, as with TruncatedSVD."
        )
    return x.toarray()


def as_numeric_rows(x: object, name: str) -> AnyArray:
    """Converts rows that hold only numbers, and rounds none, so the result may hold objects.

    A frame's vectors give a column for each entry.
    """
    x = densified(x, name)
    if is_frame(x) and any(map(_holds_vectors, _series_of(x))):
        x = _stack_columns(x, name)
    numbers = checks.as_numbers(x, name)
    if numbers is x or not isinstance(numbers, np.ndarray) or numbers.dtype != np.float64:
        return numbers
    if is_frame(x) and exact.has_large_numbers(numbers):
        x = _stack_columns(x, name)
    return exact.with_large_integers(numbers, x)


def as_object_array(x: object) -> np.ndarray:
    """Converts lists of cells to an array in which each keeps its type."""
    return x if isinstance(x, np.ndarray) else np.array(x, object)


def clean_name(name: object) -> str:
    """Returns a column's name without the byte-order mark or the spaces that a file may leave."""
    text = str(name)
    for mark in _BYTE_ORDER_MARKS:
        text = text.removeprefix(mark)
    return text.strip()


def names_of(frame: IntoDataFrame) -> list[str]:
    """Returns a frame's clean column names, even if some repeat, which narwhals would refuse."""
    if nw.dependencies.is_pyarrow_table(frame):
        return [clean_name(name) for name in frame.column_names]
    return [clean_name(name) for name in frame.columns]


def columns_of(x: object, name: str) -> list[Cells]:
    """Reads the columns of a frame or of a two-dimensional array."""
    if is_frame(x):
        return _columns_of_frame(x, name)
    rows = as_object_array(x)
    if rows.ndim != 2:
        raise ValueError(f"{name} must have shape [rows, columns], got {rows.shape}.")
    return [
        cells.from_array(None, column, f"column {position} of {name}")
        for position, column in enumerate(rows.T)
    ]


def _columns_of_frame(frame: IntoDataFrame, name: str) -> list[Cells]:
    names = names_of(frame)
    if repeated := sorted({column for column in names if names.count(column) > 1}):
        raise ValueError(f"{name} has more than one column named {repeated[0]!r}. Rename them.")

    columns = []
    for column, series in zip(names, _series_of(frame), strict=True):
        where = f"column {column!r} of {name}"
        if _holds_vectors(series):
            entries = _stack_vectors(series.to_numpy(), where).T
            columns += [Cells(f"{column}[{i}]", "number", entry) for i, entry in enumerate(entries)]
        else:
            columns.append(cells.from_series(column, series, where))
    return columns


def _stack_columns(frame: IntoDataFrame, name: str) -> Shaped[np.ndarray, "rows columns"]:
    columns = [column.values for column in _columns_of_frame(frame, name)]
    return np.stack(columns, 1, dtype=exact.common_dtype(columns))


def _series_of(frame: IntoDataFrame) -> list[nw.Series]:
    columns = nw.from_native(frame, eager_only=True).iter_columns()
    return cast(list[nw.Series], list(columns))


def _holds_vectors(series: nw.Series) -> bool:
    if series.dtype in (nw.List, nw.Array):
        return True
    return series.dtype == nw.Object and _are_vectors(series.to_numpy())


def _are_vectors(values: np.ndarray) -> bool:
    """Decides by the first cell that is not missing."""
    first = next((value for value in values if not cells.is_missing(value)), None)
    return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0


def _stack_vectors(values: np.ndarray, where: str) -> Num[np.ndarray, "rows length"]:
    """Joins cells that are vectors of one length. Some libraries have joined them already."""
    if values.ndim == 1:
        _require_equal_lengths(values, where)
        values = np.array(checks.from_torch(list(values))) if len(values) else np.zeros((0, 0))
    if values.ndim != 2 or values.dtype.kind in "US":
        raise TypeError(f"{where} holds nested cells or lists of text. Give vectors of numbers.")
    vectors = np.asarray(checks.as_numbers(values, where))
    return vectors if vectors.dtype.kind in "iuf" else vectors.astype(np.float32)


def _require_equal_lengths(values: np.ndarray, where: str) -> None:
    lengths = [len(value) if hasattr(value, "__len__") else 0 for value in values]
    commonest = np.bincount(lengths, minlength=2)[1:].argmax() + 1
    for row, length in enumerate(lengths):
        if length != commonest:
            raise ValueError(
                f"{where} holds vectors of length {commonest}, but row {row} holds "
                f"{length or 'no'} values. Give every row a vector of the same length."
            )
