"""The columns of a model's training table, by which it reads new rows."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Self, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.saveable import Fields, Saveable
from optlik_jax._src.core.types import AnyArray, Rows, array_module
from optlik_jax._src.tables import containers, frames, naming
from optlik_jax._src.tables.cells import Cells
from optlik_jax._src.tables.codes import MISSING_CODE, UNSEEN_CODE
from optlik_jax._src.tables.column import Column, ColumnKind
from optlik_jax._src.tables.containers import Frame

# A message lists at most this many columns.
_LISTED_COLUMNS = 20


@dataclasses.dataclass(frozen=True)
class Schema(Saveable, saved_as="Schema"):
    """The columns of the table that a model was fitted on, in their order."""

    columns: tuple[Column, ...]

    def encode(self, x: Rows, name: str) -> AnyArray:
        """Converts a frame, an array or one row to numbers, with columns in the training order."""
        table = containers.unpacked(x, name)
        if self._is_named_row(table):
            return self.encode([table], name)[0]
        if containers.is_frame(table):
            return self._encode_frame(table, name)
        if containers.holds_objects(table):
            # Where it has large whole numbers, the result of `encode` holds objects too.
            is_numeric = isinstance(table, np.ndarray) and all(map(_is_number, table.flat))
            return self._encode_array(containers.as_object_array(table), name, is_numeric)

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

    @property
    def has_fills(self) -> bool:
        """Whether `filled` replaces anything."""
        return self._fills is not None

    @functools.cached_property
    def is_used(self) -> Bool[np.ndarray, " columns"]:
        """Whether each column's cells are read at all."""
        return np.array([column.kind != "unused" for column in self.columns])

    def with_levels_of(self, x: Rows, name: str) -> Self:
        """Adds codes for these rows' new levels, so that they differ from each other."""
        table = containers.unpacked(x, name)
        if self._is_all_numeric:
            return self
        if self._is_named_row(table):
            return self.with_levels_of([table], name)
        may_hold_codes = not containers.is_frame(table)
        if may_hold_codes:
            array = containers.as_object_array(table)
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

        return type(self)(tuple(map(extended, self.columns, self._in_training_order(table, name))))

    def _is_named_row(self, x: object) -> bool:
        # For a model of one column, a series is a column of queries.
        may_be_row = len(self.columns) > 1 or isinstance(x, Mapping)
        return may_be_row and bool(containers.names_in_row(x))

    def _encode_frame(self, frame: Frame, name: str) -> AnyArray:
        if self._is_all_numeric and (lone := frames.lone_vectors(frame, name)):
            names, rows = lone
            if names == list(self._names) or (
                None in self._names and len(names) == len(self.columns)
            ):
                return rows
        return self.encode_columns(self._in_training_order(frame, name), name, maybe_encoded=False)

    def _encode_array(self, x: np.ndarray, name: str, maybe_encoded: bool) -> AnyArray:
        table = self._in_training_order(x.reshape(-1, x.shape[-1] if x.ndim else 1), name)
        return self.encode_columns(table, name, maybe_encoded).reshape(x.shape)

    def _in_training_order(self, x: object, name: str) -> list[Cells]:
        """Reads columns by name, or by position if either they or the model's have no names."""
        table = frames.columns_of(x, name, keep=self._names)
        by_name = {cells.name: cells for cells in table}
        has_names = None not in by_name and None not in self._names
        matches = naming.matched(self._names, by_name) if has_names else {}
        if not matches and (naming.are_positions(by_name) or naming.are_positions(self._names)):
            if len(table) != len(self.columns):
                raise ValueError(
                    f"{name} has {len(table)} columns, but the model was fitted on "
                    f"{len(self.columns)}."
                )
            return table

        faults = []
        needed = [column.name for column in self.columns if column.kind != "unused"]
        if lacking := [column for column in needed if column not in matches]:
            faults.append(f"lacks {lacking[:_LISTED_COLUMNS]}")
        found = set(matches.values())
        if added := [column for column in by_name if column not in found]:
            faults.append(f"adds {added[:_LISTED_COLUMNS]}")
        if faults:
            hint = "" if matches else " To match them by position, pass an array."
            raise ValueError(
                f"{name} must have the training columns, but {' and '.join(faults)}.{hint}"
            )
        # Any column can stand in for one that is unused.
        return [by_name[matches[c.name]] if c.name in matches else table[0] for c in self.columns]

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
