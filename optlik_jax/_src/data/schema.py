"""What a model knows of its table's columns, and how it turns their cells into numbers."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Iterable
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.numerics import with_usual_promotion
from optlik_jax._src.core.pytree import SAVED_CLASSES
from optlik_jax._src.data import cell_text, frames
from optlik_jax._src.data.frames import Cells
from optlik_jax._src.data.labels import folded, shown

Level: TypeAlias = str | int | float

KINDS = ("number", "date", "duration", "category", "unused")
# The code of a level that training did not see. Codes that stand for levels are whole, or lower.
UNSEEN = -0.5
# What stands for a category's gap where NaN cannot.
GAP_CODE = -0.25
# Whole numbers up to this size are their own codes, so arrays and frames agree.
_OWN_CODES = 2**22
# In fewer rows than this, most may be of unseen levels by chance.
_SIZEABLE_BATCH = 20


@dataclasses.dataclass(frozen=True)
class Column:
    """One column.

    Attributes:
        name: its name, or None if the table had no names.
        kind: one of `KINDS`.
        levels: a category's values.
        codes: the number that stands for each.
        offset: the seconds since 1970 from which a date is measured.
        fill: the number that stands for a gap, in a model whose metric takes none.
        unit: the unit or symbol that its numbers were typed with, if any.
    """

    name: str | None
    kind: str = "number"
    levels: tuple[Level, ...] = ()
    codes: tuple[float, ...] = ()
    offset: float = 0.0
    fill: float | None = None
    unit: str | None = None

    @functools.cached_property
    def _code_of(self) -> dict[Level, float]:
        return dict(zip(self.levels, self.codes, strict=True))

    @functools.cached_property
    def _code_of_loose(self) -> dict[Level, float]:
        """For the levels that no other resembles."""
        counts = collections.Counter(map(_loosely, self.levels))
        return {
            key: code
            for level, code in self._code_of.items()
            if counts[key := _loosely(level)] == 1
        }

    def _code_for(self, level: Level) -> float:
        if level in self._code_of:
            return self._code_of[level]
        return self._code_of_loose.get(_loosely(level), UNSEEN)

    @property
    def holds_text(self) -> bool:
        """Whether the training column held text that was not read as numbers or dates."""
        return self.kind == "unused" or any(isinstance(level, str) for level in self.levels)

    def with_levels(self, values: Iterable[Any]) -> Self:
        """The column with a code for each of these values too."""
        given = {as_level(value) for value in set(values)}
        new = {level for level in given if level is not None and self._code_for(level) == UNSEEN}
        levels = sorted(new, key=lambda level: (isinstance(level, str), level))
        lowest, codes = min((*self.codes, UNSEEN)), []
        for level in levels:
            is_own = isinstance(level, int) and abs(level) <= _OWN_CODES
            lowest = lowest if is_own else np.floor(lowest) - 0.5
            codes.append(float(level if is_own else lowest))  # type: ignore[arg-type]
        levels = (*self.levels, *levels)  # type: ignore[assignment]
        return dataclasses.replace(self, levels=levels, codes=(*self.codes, *codes))  # type: ignore[arg-type]

    def encode(self, cells: Cells, where: str, maybe_encoded: bool) -> np.ndarray:
        """The cells as numbers. In an array of numbers, they may have been encoded already."""
        if self.kind == "unused":
            return np.zeros(len(cells.values))
        if self.kind == "category":
            codes = self._codes(cells.values, maybe_encoded)
            unseen = cells.values[codes == UNSEEN]
            if len(codes) >= _SIZEABLE_BATCH and 2 * (unseen != UNSEEN).sum() > len(codes):
                warnings.warn(
                    f"Most rows in {where} have a level that training did not see, such as "
                    f"{shown(unseen[0])}. Its levels are like {list(self.levels[:3])}.",
                    stacklevel=2,
                )
            return codes
        if cells.kind in ("text", "category"):
            parsed = {
                value: cell_text.parse(value, self.kind, self.unit) for value in set(cells.values)
            }
            for row, value in enumerate(cells.values):
                if parsed[value] is None:
                    unit = f" in {self.unit!r}" if self.unit else ""
                    raise ValueError(
                        f"{where} held {self.kind}s{unit} in training, but row {row} holds the "
                        f"text {value!r}. Convert the column first."
                    )
            if placeholders := sorted(filter(cell_text.is_placeholder, parsed)):
                warnings.warn(
                    f"{where} holds {placeholders}, which are read as missing values.", stacklevel=2
                )
            return (
                frames.to_numbers(np.array([parsed[v] for v in cells.values], object)) - self.offset
            )
        if (
            self.unit == "%"
            and not maybe_encoded
            and 0 < np.nanmax(np.abs(cells.values), initial=0) <= 1
        ):
            warnings.warn(
                f"{where} held percentages in training, so 0.5 is read as 0.5%.", stacklevel=2
            )
        if cells.kind == self.kind:
            return cells.values - self.offset if self.offset else cells.values
        if cells.kind == "number" and (maybe_encoded or np.isnan(cells.values).all()):
            return cells.values
        raise ValueError(f"{where} held {self.kind}s in training, but now holds {cells.kind}s.")

    def _codes(self, values: np.ndarray, maybe_encoded: bool) -> np.ndarray:
        known = set(self.codes) if maybe_encoded else ()

        def code(value: Any) -> float:
            level = as_level(value)
            if level is None or level == self.fill:
                return np.nan
            if level in known:
                return float(level)
            return self._code_for(level)

        if values.dtype == object:
            codes = {value: code(value) for value in set(values)}
            return np.array([codes[value] for value in values], float)
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([code(value) for value in distinct], float)[inverse]


def _loosely(level: Level) -> Level:
    """What a level keeps when it is typed again, or when a file's reader takes "01" for 1."""
    if not isinstance(level, str):
        return level
    number = cell_text.parse(folded(level), "number")
    return folded(level) if number is None or number != number else number


def as_level(value: Any) -> Level | None:
    """A cell as a category's value, so that 1, 1.0, "1" and True are the same. None for a gap."""
    if isinstance(value, str):
        if value.lower() in ("true", "false"):
            return int(value.lower() == "true")
        number = cell_text.parse(value, "number")
        # Leading zeros, as in a postcode, are part of a name.
        if (
            number is None
            or number != number
            or value.removesuffix(".0") != str(number).removesuffix(".0")
        ):
            return value
        value = number
    if value is None or value != value:
        return None
    return int(value) if np.isfinite(float(value)) and value == int(value) else float(value)


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns of the table that a model was fitted on, in their order."""

    columns: tuple[Column, ...]

    saved_as = "Schema"

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.columns)

    def __hash__(self) -> int:
        return self._hash

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @functools.cached_property
    def fills(self) -> np.ndarray | None:
        """`[m]`, what stands for a gap in each column, if the model's metric takes none."""
        fills = np.array([column.fill for column in self.columns], float)
        return None if np.isnan(fills).all() else fills

    @functools.cached_property
    def _is_plain(self) -> bool:
        return all(column.kind not in ("category", "unused") for column in self.columns)

    def saved_fields(self) -> dict[str, Any]:
        """What a file keeps."""
        return {"columns": [dataclasses.asdict(column) for column in self.columns]}

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `saved_fields`."""
        schema = cls(tuple(Column(**column) for column in fields["columns"]))
        for column in schema.columns:
            checks.require_option(column.kind, "a column's kind", KINDS)
            numbers = (*column.codes, column.offset, column.fill or 0)
            if len(column.levels) != len(column.codes) or not np.isfinite(numbers).all():
                raise ValueError(f"The codes of column {column.name!r} do not fit its levels.")
        hash(schema)  # Raises an error unless every part is a plain value.
        return schema

    from_pickled = from_saved

    def check(self, num_features: int) -> None:
        """Raises an error unless there is a column for each feature."""
        if len(self.columns) != num_features:
            raise ValueError(f"There are {len(self.columns)} columns for {num_features} features.")

    def encode(self, x: Any, name: str) -> Any:
        """A frame, an array or one row as numbers, with the columns in the training order."""
        x = frames.dense(x, name)
        if frames.is_frame(x):
            return self.filled(self.encode_cells(self.matched(x, name), name, False))
        has_objects = frames.holds_objects(x)
        if has_objects and not isinstance(x, np.ndarray):
            x = self._row_by_name(x)
        x = x if has_objects else checks.as_numbers(x, name)
        if isinstance(x, Array) or (self._is_plain and not has_objects):
            return self.filled(x) if x.shape[-1:] == (len(self.columns),) else x
        cells = self.matched(x.reshape(-1, x.shape[-1] if x.ndim else 1), name)
        return self.filled(self.encode_cells(cells, name, not has_objects)).reshape(x.shape)

    def with_levels_of(self, x: Any, name: str) -> Self:
        """The schema with codes for these rows' new levels, so that they differ from each other."""
        x = frames.dense(x, name)
        if self._is_plain:
            return self
        if not frames.is_frame(x):
            x = x if isinstance(x, np.ndarray) else self._row_by_name(x)
            x = x.reshape(-1, x.shape[-1] if x.ndim and len(self.columns) > 1 else 1)
        with warnings.catch_warnings(action="ignore"):  # Encoding the rows will warn.
            cells = self.matched(x, name)

        def extended(column: Column, own: Cells) -> Column:
            codes = () if frames.is_frame(x) else (*column.codes, UNSEEN, GAP_CODE)
            return (
                column.with_levels(set(own.values) - set(codes))
                if column.kind == "category"
                else column
            )

        return type(self)(tuple(map(extended, self.columns, cells)))

    def _row_by_name(self, x: Any) -> np.ndarray:
        """Lists become arrays. A row of a pandas frame has its cells put in the training order."""
        labels = [frames.clean_name(label) for label in getattr(x, "keys", tuple)()]
        names, values = [column.name for column in self.columns], np.array(x, dtype=object)
        return values[[labels.index(n) for n in names]] if set(labels) == set(names) else values  # type: ignore[arg-type]

    def matched(self, x: Any, name: str) -> list[Cells]:
        """The columns of `x` in the training order: by name if they share any, else by position."""
        cells = frames.columns_of(x, name)
        given, known = {c.name: c for c in cells}, {c.name: c for c in self.columns}
        if (given.keys() & known.keys()) - {None}:
            missing = [n for n in known if n not in given and known[n].kind != "unused"]
            added = [n for n in given if n not in known]
            if missing or added:
                faults = [f"lacks {missing[:20]}"] * bool(missing)
                faults += [f"adds {added[:20]}"] * bool(added)
                raise ValueError(
                    f"{name} must have the training columns, but {' and '.join(faults)}."
                )
            return [given.get(n, cells[0]) for n in known]
        if len(cells) != len(self.columns):
            raise ValueError(
                f"{name} has {len(cells)} columns, but the model was fitted on {len(self.columns)}."
            )
        if None not in given and None not in known:
            warnings.warn(
                f"{name} shares no column name with the training table, so its columns are "
                f"taken by position: {list(given)[:5]} for {list(known)[:5]}.",
                stacklevel=2,
            )
        return cells

    def encode_cells(self, cells: list[Cells], name: str, maybe_encoded: bool) -> np.ndarray:
        """`[N, m]` numbers, with NaN for gaps."""
        parts = [
            column.encode(own, f"column {column.name or i!r} of {name}", maybe_encoded)
            for i, (column, own) in enumerate(zip(self.columns, cells, strict=True))
        ]
        whole = [part for part in parts if part.dtype.kind in "iu" and part.size]
        exact = any(np.abs(part.astype(float)).max() > 2**53 for part in whole)
        dtype = np.result_type(np.longdouble if exact else np.float32, *parts)
        return np.stack(parts, 1, dtype=dtype)

    @with_usual_promotion
    def filled(self, x: Any) -> Any:
        """Replaces gaps by the numbers that stand for them, if the model has such."""
        if self.fills is None or not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        xp: Any = jnp if isinstance(x, Array) else np
        return xp.where(xp.isnan(x), self.fills.astype(np.promote_types(x.dtype, np.float32)), x)


SAVED_CLASSES[Schema.saved_as] = Schema  # type: ignore[assignment]
