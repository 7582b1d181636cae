"""Reads a training table, and makes the schema by which later rows are read."""

import dataclasses
import numbers
from collections.abc import Iterable, Sized
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import Rows
from optlik_jax._src.tables import containers, frames, naming
from optlik_jax._src.tables.cells import Cells
from optlik_jax._src.tables.codes import MISSING_CODE
from optlik_jax._src.tables.column import Column
from optlik_jax._src.tables.column_kinds import infer_column
from optlik_jax._src.tables.misreading import CHECK_SEPARATOR, hint_on_vectors
from optlik_jax._src.tables.schema import Schema

# Some columns: a name or a position, several of those, or one boolean for each column.
ColumnChoice: TypeAlias = str | int | np.integer | Iterable[str | int | np.integer | np.bool_]


def read(x: Rows, categorical: ColumnChoice | None) -> tuple[np.ndarray, Schema | None]:
    """Converts a table to numbers, with NaN for missing values. Plain numbers need no schema."""
    table = containers.unpacked(x, "x")
    require_rows(table, "x")
    is_vector = False
    num_index_columns = 0
    if containers.is_frame(table):
        num_index_columns = naming.count_leading_blanks(frames.all_names_of(table))
    else:
        has_objects = containers.holds_objects(table)
        if categorical is None and not has_objects:
            return np.asarray(frames.as_numeric_rows(table, "x")), None
        array = containers.as_object_array(table) if has_objects else np.asarray(table)
        is_vector = array.ndim == 1
        table = array[:, None] if is_vector else array

    columns = frames.columns_of(table, "x")
    if not columns:
        shape = getattr(table, "shape", None)
        raise ValueError(f"x has shape {shape}: there are no features. {CHECK_SEPARATOR}")
    schema = _infer_schema(columns, _positions(categorical, columns, num_index_columns))
    values = schema.encode_columns(columns, "x", maybe_encoded=False)
    return values[:, 0] if is_vector else values, schema


def require_rows(x: object, name: str) -> None:
    """Raises an error for a table with no rows."""
    is_scalar = getattr(x, "shape", None) == ()
    if not is_scalar and isinstance(x, Sized) and len(x) == 0:
        raise ValueError(f"{name} has no rows, so there are no samples to learn from.")


def require_finite(table: Shaped[np.ndarray, "rows columns"], schema: Schema | None) -> None:
    """Raises an error that names the first cell that the working dtype reads as infinite."""
    dtype = checks.working_dtype(table.dtype)
    with np.errstate(over="ignore"):
        is_infinite = np.isinf(table.astype(dtype, copy=False))
    if is_infinite.any():
        row, position = np.argwhere(is_infinite)[0].tolist()
        name = position if schema is None else schema.columns[position].name or position
        raise ValueError(
            f"x must be finite, but column {name!r} holds infinity in row {row}, or a number too "
            f"large for {dtype}. Replace it by a number, or by NaN for a missing value."
        )


def with_fills(
    schema: Schema | None, table: Shaped[np.ndarray, "rows columns"], is_discrete: bool
) -> Schema:
    """Returns a schema that replaces missing values, for a method that cannot take them.

    A missing number becomes the median, or a value of its own if the method only tests equality.
    """
    columns = (Column(None),) * table.shape[1] if schema is None else schema.columns

    def with_fill(column: Column, values: np.ndarray) -> Column:
        present = values[np.isfinite(values)].astype(float)
        if column.kind == "category" or not present.size:
            fill = MISSING_CODE
        elif is_discrete:
            fill = present.min() - np.ptp(present) - 1
        else:
            fill = np.median(present)
        return dataclasses.replace(column, fill=float(fill))

    return Schema(tuple(map(with_fill, columns, table.T)))


def _infer_schema(table: list[Cells], categorical: set[int]) -> Schema:
    columns = [
        infer_column(cells, f"column {cells.name or position!r} of x", position in categorical)
        for position, cells in enumerate(table)
    ]
    if all(column.kind == "unused" for column in columns):
        names = [cells.name for cells in table]
        hint = hint_on_vectors(table) or CHECK_SEPARATOR
        raise ValueError(f"x has no usable column among {names}. {hint}")
    return Schema(tuple(columns))


def _positions(choice: ColumnChoice | None, table: list[Cells], num_left_out: int) -> set[int]:
    """Returns the positions of the columns that `categorical` names.

    The user also counts the columns that were left out before the table's first.
    """
    if choice is None:
        return set()
    entries: list[Any] = (
        list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    )
    is_mask = len(entries) >= len(table) and all(isinstance(e, bool | np.bool_) for e in entries)
    if is_mask:
        entries = [position for position, entry in enumerate(entries) if entry]

    names = [cells.name for cells in table]
    positions = set()
    for entry in entries:
        is_position = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
        if is_position and num_left_out <= int(entry) < num_left_out + len(table):
            positions.add(int(entry) - num_left_out)
        elif is_position and -len(table) <= int(entry) < 0:
            positions.add(int(entry) + len(table))
        elif naming.cleaned(entry) in names:
            positions.add(names.index(naming.cleaned(entry)))
        else:
            known = "no names" if None in names else f"the names {names}"
            raise ValueError(
                f"categorical holds {entry!r}, but x has {len(table)} columns, with {known}. "
                "Give names or positions."
            )
    return positions
