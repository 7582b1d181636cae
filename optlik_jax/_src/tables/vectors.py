"""Reads a column whose cells are vectors, such as embeddings."""

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Num

from optlik_jax._src.arguments import checks
from optlik_jax._src.tables import cells


def are_in(column: nw.Series | np.ndarray) -> bool:
    """Returns whether a column holds vectors, by its dtype or its first cell that is present."""
    if isinstance(column, nw.Series):
        # Arrow's tensors are unknown to narwhals.
        if column.dtype in (nw.Object, nw.Unknown):
            return are_in(column.to_numpy())
        return column.dtype in (nw.List, nw.Array)
    if column.dtype != object:
        return column.ndim > 1
    first = next((value for value in column if not cells.is_missing(value)), None)
    return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0


def stack(column: nw.Series | np.ndarray, where: str) -> Num[np.ndarray, "rows length"]:
    """Joins cells that are vectors of one length. Some libraries have joined them already."""
    values = _as_numpy(column) if isinstance(column, nw.Series) else column
    if values.ndim == 1:
        _require_equal_lengths(values, where)
        rows = checks.from_torch(checks.unmasked(list(values)))
        values = np.array(rows) if len(values) else np.zeros((0, 0))
    if values.ndim != 2 or values.dtype.kind in "US":
        raise TypeError(f"{where} holds nested cells or lists of text. Give vectors of numbers.")
    vectors = np.asarray(checks.as_numbers(values, where))
    return vectors if vectors.dtype.kind in "iuf" else vectors.astype(np.float32)


def _as_numpy(series: nw.Series) -> np.ndarray:
    """Arrow's lists of one length lie end to end, so they need no array for each row."""
    dtype = series.dtype
    holds_numbers = isinstance(dtype, nw.List | nw.Array) and dtype.inner.is_numeric()
    if series.implementation.is_pyarrow() and holds_numbers and not series.null_count():
        lists = series.to_arrow()
        if len(lists.value_lengths().unique()) == 1:
            return lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)
    return series.to_numpy()


def _require_equal_lengths(values: np.ndarray, where: str) -> None:
    lengths = [len(value) if hasattr(value, "__len__") else 0 for value in values]
    commonest = int(np.bincount(lengths, minlength=2)[1:].argmax()) + 1
    for row, length in enumerate(lengths):
        if length != commonest:
            raise ValueError(
                f"{where} holds vectors of length {commonest}, but row {row} holds "
                f"{length or 'no'} values. Give every row a vector of the same length."
            )
