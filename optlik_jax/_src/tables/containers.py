"""Reduces the many containers that rows come in to three: frames, arrays, and lists of cells."""

import datetime
import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array
from narwhals.stable.v2.typing import IntoDataFrame

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import SparseMatrix
from optlik_jax._src.tables import naming, vectors

# A DataFrame of any library that narwhals knows, or a dict of columns.
Frame: TypeAlias = IntoDataFrame | Mapping[Any, Any]

# A sparse matrix is made dense, which is refused beyond this many cells: 1 GiB of float32.
MAX_DENSE_CELLS = 2**28


def unpacked(x: object, name: str) -> object:
    """Returns rows as a frame if their columns have names, and else as an array or as lists.

    One row with names stays as it is, since only a model can tell it from a column.
    """
    if isinstance(x, Array) or checks.is_plain_array(x):
        return x
    x = checks.from_torch(checks.unmasked(_native(x)))
    if is_sparse(x):
        return _dense(x, name)
    if _is_arrow(x, "RecordBatch") or is_arrow_stream(x):
        return sys.modules["pyarrow"].table(x)
    if _is_arrow(x, "Array"):
        x = sys.modules["pyarrow"].chunked_array([x])

    if nw.dependencies.is_into_series(x):
        series = nw.from_native(x, series_only=True)
        return vectors.stack(series, name) if vectors.are_in(series) else x
    if isinstance(x, np.ndarray) and x.ndim == 1:
        if x.dtype.names:
            return {field: x[field] for field in x.dtype.names}
        return vectors.stack(x, name) if vectors.are_in(x) else x
    if isinstance(x, list | tuple) and x and names_in_row(x[0]):
        return _columns_of_rows(x, name)
    return x


def is_frame(x: object) -> TypeGuard[Frame]:
    """Returns whether `x` is a DataFrame, or a dict of columns."""
    if isinstance(x, np.ndarray):
        return False
    if isinstance(x, Mapping):
        return all(map(_has_entries, x.values()))
    x = _native(x)
    if nw.dependencies.is_polars_lazyframe(x):
        raise TypeError("Got a LazyFrame. Call its collect() first.")
    return nw.dependencies.is_pandas_like_dataframe(x) or nw.dependencies.is_into_dataframe(x)


def is_sparse(x: object) -> TypeGuard[SparseMatrix]:
    """Returns whether `x` is a SciPy sparse matrix or array, without importing SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def is_arrow_stream(x: object) -> bool:
    """Returns whether `x` is Arrow's reader of record batches."""
    return _is_arrow(x, "RecordBatchReader")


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


def as_object_array(x: object) -> np.ndarray:
    """Converts lists of cells to an array in which each keeps its type."""
    return x if isinstance(x, np.ndarray) else np.array(x, object)


def names_in_row(row: Any) -> list[str]:
    """Returns the names of a pandas row, a dict, a named tuple or a record. Others have none."""
    if isinstance(row, np.void):
        keys = row.dtype.names or ()
    elif isinstance(row, tuple):
        keys = getattr(row, "_fields", ())
        if any(key.startswith("_") for key in keys):  # A name that was no identifier is lost.
            return []
    else:
        keys = row.keys() if hasattr(row, "keys") and not is_frame(row) else ()
    names = [naming.cleaned(key) for key in keys]
    return [] if naming.are_positions(names) else names


def require_one_order(**arguments: object) -> None:
    """Raises an error if pandas would pair the rows of two arguments otherwise than by position."""
    indexes = {
        name: value.index
        for name, value in zip(arguments, map(_native, arguments.values()), strict=True)
        if nw.dependencies.is_pandas_dataframe(value) or nw.dependencies.is_pandas_series(value)
    }
    for (first, a), (second, b) in itertools.combinations(indexes.items(), 2):
        may_be_shuffled = len(a) == len(b) and a.nlevels == b.nlevels and not a.equals(b)
        if may_be_shuffled and a.is_unique and b.is_unique and a.isin(b).all():
            raise ValueError(
                f"The indexes of {first} and {second} hold the same labels in different orders. To "
                f"pair rows by label, pass {second}.loc[{first}.index]. To pair them by position, "
                f"pass {second}.to_numpy()."
            )


def _columns_of_rows(rows: Sequence[Any], name: str) -> dict[str, np.ndarray]:
    """Turns rows with names, each in any order, into columns."""
    columns: dict[str, list[object]] = {key: [] for key in names_in_row(rows[0])}
    for position, row in enumerate(rows):
        keys = names_in_row(row)
        naming.require_distinct(keys, name)
        if set(keys) != columns.keys():
            raise ValueError(
                f"Row {position} of {name} has the names {keys}, but row 0 has {list(columns)}."
            )
        for key, cell in zip(keys, row.values() if isinstance(row, Mapping) else row, strict=True):
            columns[key].append(cell)
    return {key: np.fromiter(cells, object, len(cells)) for key, cells in columns.items()}


def _dense(matrix: SparseMatrix, name: str) -> np.ndarray:
    if math.prod(matrix.shape) > MAX_DENSE_CELLS:
        raise ValueError(
            f"{name} is a sparse matrix of shape {matrix.shape}, too large to hold dense: the "
            f"limit is {MAX_DENSE_CELLS:,} cells. Pass categories as they are in place of one-hot "
            "columns, or reduce the columns first, as with TruncatedSVD."
        )
    return matrix.toarray()


def _native(x: Any) -> Any:
    return nw.to_native(x, pass_through=True)


def _is_arrow(x: object, class_name: str) -> bool:
    return "pyarrow" in sys.modules and isinstance(x, getattr(sys.modules["pyarrow"], class_name))


def _has_entries(value: object) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return hasattr(value, "__len__") and not is_scalar
