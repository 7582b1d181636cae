"""Takes a frame or an array apart into its columns."""

from collections.abc import Collection, Mapping
from typing import TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Shaped

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.tables import cells, containers, naming, vectors
from optlik_jax._src.tables.cells import Cells
from optlik_jax._src.tables.containers import Frame

_Series: TypeAlias = nw.Series | np.ndarray


def as_numeric_rows(x: object, name: str) -> AnyArray:
    """Converts rows that hold only numbers, and rounds none, so the result may hold objects."""
    x = containers.unpacked(x, name)
    if containers.is_frame(x):
        return numeric_columns(x, name)[1]
    if isinstance(x, Mapping):
        return as_numeric_rows(list(x.values()), name)
    numbers = checks.as_numbers(x, name)
    if numbers is x or not isinstance(numbers, np.ndarray) or numbers.dtype != np.float64:
        return numbers
    return exact.with_large_integers(numbers, x)


def numeric_columns(
    frame: Frame, name: str
) -> tuple[list[str], Shaped[np.ndarray, "rows columns"]]:
    """Returns the names and the rows of a frame of numbers. Each entry of a vector is a column."""
    series = _series_of(frame, name, keep=())
    if lone := _lone_vectors(series, name):
        return lone
    is_plain = not isinstance(frame, Mapping) and len(series) == len(all_names_of(frame))
    if is_plain and not any(map(vectors.are_in, series.values())):
        rows = np.asarray(checks.as_numbers(frame, name))
        if rows.dtype != np.float64 or not exact.has_large_numbers(rows):
            return list(series), rows

    columns = _read(series, name)
    for column in columns:
        if column.kind in ("date", "duration"):
            raise TypeError(f"Column {column.name!r} of {name} holds {column.kind}s. Use ol.fit.")
    values = [
        column.values
        if column.kind == "number"
        else np.asarray(checks.as_numbers(column.values, name))
        for column in columns
    ]
    return [str(c.name) for c in columns], np.stack(values, 1, dtype=exact.common_dtype(values))


def lone_vectors(frame: Frame, name: str) -> tuple[list[str], np.ndarray] | None:
    """Returns `numeric_columns` if one column of vectors is all there is, as that is quick."""
    return _lone_vectors(_series_of(frame, name, keep=()), name)


def names_of(frame: Frame, name: str, keep: Collection[str | None] = ()) -> list[str]:
    """Returns the names of a frame's columns, but for those that `columns_of` leaves out."""
    return list(_series_of(frame, name, keep))


def columns_of(x: object, name: str, keep: Collection[str | None] = ()) -> list[Cells]:
    """Reads the columns of a frame or of a two-dimensional array.

    A file may have added an index, or an empty column after a last separator. Those are left out,
    unless they are to be kept.
    """
    if containers.is_frame(x):
        return _read(_series_of(x, name, keep), name)
    rows = containers.as_object_array(x)
    if rows.ndim != 2:
        raise ValueError(f"{name} must have shape [rows, columns], got {rows.shape}.")
    return [
        cells.from_array(None, column, f"column {position} of {name}")
        for position, column in enumerate(rows.T)
    ]


def all_names_of(frame: Frame) -> list[str]:
    """Returns a frame's clean names, even if some repeat, which narwhals would refuse."""
    if nw.dependencies.is_pyarrow_table(frame):
        return list(map(naming.cleaned, frame.column_names))
    return list(map(naming.cleaned, frame if isinstance(frame, Mapping) else frame.columns))


def _series_of(frame: Frame, name: str, keep: Collection[str | None]) -> dict[str, _Series]:
    names = all_names_of(frame)
    naming.require_distinct(names, name)
    if isinstance(frame, Mapping):
        columns = [_as_series(values, f"column {key!r} of {name}") for key, values in frame.items()]
        if len(lengths := set(map(len, columns))) > 1:
            raise ValueError(f"The columns of {name} differ in length: {sorted(lengths)}.")
    else:
        columns = cast(list[_Series], list(nw.from_native(frame, eager_only=True).iter_columns()))

    series = dict(zip(names, columns, strict=True))
    added = naming.index_columns(names)
    added |= {key for key in names if naming.is_blank(key) and _is_empty(series[key])}
    return {key: values for key, values in series.items() if key not in added or key in keep}


def _as_series(values: object, where: str) -> _Series:
    values = containers.unpacked(values, where)
    if nw.dependencies.is_into_series(values):
        return nw.from_native(values, series_only=True)
    if isinstance(values, Mapping):
        raise TypeError(f"{where} has columns of its own. Give each cell one value.")
    if isinstance(values, list | tuple):
        return np.fromiter(values, object, len(values))
    return np.asarray(values)


def _is_empty(series: _Series) -> bool:
    return all(cells.is_missing(cell) or not str(cell).strip() for cell in np.asarray(series))


def _read(series: dict[str, _Series], name: str) -> list[Cells]:
    columns = []
    for key, values in series.items():
        where = f"column {key!r} of {name}"
        if vectors.are_in(values):
            names, rows = _entries(key, values, name)
            columns += [Cells(n, "number", entry) for n, entry in zip(names, rows.T, strict=True)]
        elif isinstance(values, nw.Series):
            columns.append(cells.from_series(key, values, where))
        else:
            columns.append(cells.from_array(key, values, where))
    return columns


def _lone_vectors(series: dict[str, _Series], name: str) -> tuple[list[str], np.ndarray] | None:
    if len(series) != 1:
        return None
    ((key, values),) = series.items()
    return _entries(key, values, name) if vectors.are_in(values) else None


def _entries(key: str, series: _Series, name: str) -> tuple[list[str], np.ndarray]:
    rows = vectors.stack(series, f"column {key!r} of {name}")
    return [f"{key}[{entry}]" for entry in range(rows.shape[1])], rows
