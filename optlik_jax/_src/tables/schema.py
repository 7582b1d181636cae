"""The columns of a model's training table, by which it reads new rows."""

import dataclasses
import functools
import warnings
from typing import Self, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.saveable import Fields, Saveable
from optlik_jax._src.core.types import AnyArray, Rows, array_module
from optlik_jax._src.tables import frames
from optlik_jax._src.tables.cells import Cells
from optlik_jax._src.tables.codes import MISSING_CODE, UNSEEN_CODE
from optlik_jax._src.tables.column import Column, ColumnKind

# A message lists at most this many columns.
_LISTED_COLUMNS = 20


@dataclasses.dataclass(frozen=True)
class Schema(Saveable, saved_as="Schema"):
    """The columns of the table that a model was fitted on, in their order."""

    columns: tuple[Column, ...]

    def encode(self, x: Rows, name: str) -> AnyArray:
        """Converts a frame, an array or one row to numbers, with columns in the training order."""
        table = frames.densified(x, name)
        if frames.is_frame(table):
            return self._encode_table(table, name, maybe_encoded=False)
        if frames.holds_objects(table):
            # Where it has large whole numbers, the result of `encode` holds objects too.
            is_numeric = isinstance(table, np.ndarray) and all(map(_is_number, table.flat))
            return self._encode_array(self._as_object_array(table), name, maybe_encoded=is_numeric)

        numbers = frames.as_numeric_rows(table, name)
        # A JAX array may be traced, so it has to hold codes already.
        if isinstance(numbers, Array) or self._is_all_numeric:
            return numbers
        return self._encode_array(numbers, name, maybe_encoded=True)

    def encode_columns(
        self, table: list[Cells], name: str, maybe_encoded: bool
    ) -> Shaped[np.ndarray, "rows columns"]:
        """Converts columns that are in the training order, with NaN for missing values."""
        parts = [
            column.encode(cells, f"column {column.name or position!r} of {name}", maybe_encoded)
            for position, (column, cells) in enumerate(zip(self.columns, table, strict=True))
        ]
        return np.stack(parts, 1, dtype=exact.common_dtype(parts))

    @with_standard_promotion
    def filled(self, x: Shaped[AnyArray, "*batch columns"]) -> Shaped[AnyArray, "*batch columns"]:
        """Replaces missing values by the numbers that stand for them, if the model has such."""
        may_have_nan = x.dtype == object or jnp.issubdtype(x.dtype, jnp.floating)
        if self._fills is None or not may_have_nan:
            return x
        fills = self._fills.astype(np.promote_types(x.dtype, np.float32))
        return array_module(x).where(x != x, fills, x).reshape(x.shape)  # A scalar stays a scalar.

    @functools.cached_property
    def is_used(self) -> Bool[np.ndarray, " columns"]:
        """Whether each column's cells are read at all."""
        return np.array([column.kind != "unused" for column in self.columns])

    def with_levels_of(self, x: Rows, name: str) -> Self:
        """Adds codes for these rows' new levels, so that they differ from each other."""
        table = frames.densified(x, name)
        if self._is_all_numeric:
            return self
        may_hold_codes = not frames.is_frame(table)
        if may_hold_codes:
            array = self._as_object_array(table)
            table = array.reshape(
                -1, array.shape[-1] if array.ndim and len(self.columns) > 1 else 1
            )

        def extended(column: Column, cells: Cells) -> Column:
            if column.kind != "category":
                return column
            values = set(cells.values)
            if may_hold_codes:
                values -= {*column.codes, UNSEEN_CODE, MISSING_CODE}
            return column.with_levels(values)

        matched = self._in_training_order(frames.columns_of(table, name), name)
        return type(self)(tuple(map(extended, self.columns, matched)))

    def _encode_array(self, x: np.ndarray, name: str, maybe_encoded: bool) -> AnyArray:
        rows = x.reshape(-1, x.shape[-1] if x.ndim else 1)
        return self._encode_table(rows, name, maybe_encoded).reshape(x.shape)

    def _encode_table(self, x: object, name: str, maybe_encoded: bool) -> AnyArray:
        table = frames.columns_of(x, name)
        matched = self._in_training_order(table, name)
        self._warn_if_renamed(table, name)
        return self.encode_columns(matched, name, maybe_encoded)

    def _as_object_array(self, x: object) -> np.ndarray:
        """Converts lists to an array. A row of a pandas frame is put in the training order."""
        values = frames.as_object_array(x)
        keys = [frames.clean_name(key) for key in x.keys()] if hasattr(x, "keys") else []  # noqa: SIM118
        if set(keys) != set(self._names):
            return values
        return values[[keys.index(str(name)) for name in self._names]]

    def _in_training_order(self, table: list[Cells], name: str) -> list[Cells]:
        """Matches columns by name if they share any with the training table, else by position."""
        by_name = {cells.name: cells for cells in table}
        if not self._shares_a_name(table):
            if len(table) != len(self.columns):
                raise ValueError(
                    f"{name} has {len(table)} columns, but the model was fitted on "
                    f"{len(self.columns)}."
                )
            return table

        faults = []
        needed = [column.name for column in self.columns if column.kind != "unused"]
        if lacking := [column for column in needed if column not in by_name]:
            faults.append(f"lacks {lacking[:_LISTED_COLUMNS]}")
        if added := [column for column in by_name if column not in self._names]:
            faults.append(f"adds {added[:_LISTED_COLUMNS]}")
        if faults:
            raise ValueError(f"{name} must have the training columns, but {' and '.join(faults)}.")
        # Any column can stand in for one that is unused.
        return [by_name.get(column.name, table[0]) for column in self.columns]

    def _warn_if_renamed(self, table: list[Cells], name: str) -> None:
        names = [cells.name for cells in table]
        if None not in names and None not in self._names and not self._shares_a_name(table):
            warnings.warn(
                f"{name} shares no column name with the training table, so its columns are "
                f"taken by position: {names[:5]} for {list(self._names)[:5]}.",
                stacklevel=3,
            )

    def _shares_a_name(self, table: list[Cells]) -> bool:
        return any(cells.name is not None and cells.name in self._names for cells in table)

    @functools.cached_property
    def _names(self) -> dict[str | None, None]:
        """The names in their order, as a set that is quick to search."""
        return dict.fromkeys(column.name for column in self.columns)

    @functools.cached_property
    def _fills(self) -> Float[np.ndarray, " columns"] | None:
        fills = np.array([column.fill for column in self.columns], float)
        return None if np.isnan(fills).all() else fills

    @functools.cached_property
    def _is_all_numeric(self) -> bool:
        return all(column.kind not in ("category", "unused") for column in self.columns)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.columns)

    def __hash__(self) -> int:
        # `jit` hashes a model's structure at every call, and a category may have many levels.
        return self._hash

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __saved_fields__(self) -> Fields:
        return {"columns": [dataclasses.asdict(column) for column in self.columns]}

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        schema = cls(tuple(Column(**column) for column in fields["columns"]))
        for column in schema.columns:
            checks.require_option(column.kind, "a column's kind", get_args(ColumnKind))
            numbers = (*column.codes, column.offset, column.fill or 0)
            if len(column.levels) != len(column.codes) or not np.isfinite(numbers).all():
                raise ValueError(f"The codes of column {column.name!r} do not fit its levels.")
        hash(schema)  # Raises an error unless every part is a plain value.
        return schema


def _is_number(cell: object) -> bool:
    return type(cell) in (int, float)
