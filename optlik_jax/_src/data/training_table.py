"""Works out the schema of a training table from its cells."""

import dataclasses
import numbers
import re
import warnings
from typing import Any

import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.data import cell_text, frames
from optlik_jax._src.data.frames import Cells
from optlik_jax._src.data.labels import warn_of_twins
from optlik_jax._src.data.schema import GAP_CODE, Column, Schema

# Text is taken for ids when this share of its cells is distinct, and there are this many.
_ID_SHARE, _FEWEST_IDS = 0.9, 20
_CHECK_SEPARATOR = "If it comes from a file, check the separator that it was read with."
# With more units than this, or fewer distinct cells, text such as "3rd" or "12AB" is just names.
_MOST_UNITS, _FEWEST_QUANTITIES = 4, 10
# Text that can be read in two ways. A guess would silently give wrong numbers.
_SEPARATOR = r"[.,' \u00a0\u202f]"
_AMBIGUOUS = (
    (
        rf"[+-]?(\d+|\d{{1,3}}({_SEPARATOR}\d{{3}})+)([.,]\d+)?([eE][+-]?\d+)?",
        "numbers with a decimal comma or a thousands separator",
        "Read the file with pandas' decimal=',' or thousands=',', or Polars' decimal_comma=True",
    ),
    (
        r"(\d{4}[-/.]\d\d?[-/.]\d\d?|(\d\d?[-/. ]+(\d\d?|[A-Za-z]{3,9})|[A-Za-z]{3,9} \d\d?,)"
        r"[-/. ]+(\d{4}|\d\d))([ T,]+\d\d?:\d\d.*)?",
        "dates as text in a form other than 2024-12-31",
        "Convert it with pandas.to_datetime or Polars' str.to_datetime, and give the format",
    ),
)


def read(x: Any, categorical: Any) -> tuple[Any, Schema | None]:
    """The table as numbers with NaN for gaps, and its schema unless it is an array of numbers."""
    x = frames.dense(x, "x")
    require_rows(x, "x")
    if not frames.is_frame(x):
        if categorical is None and not frames.holds_objects(x):
            return checks.as_numbers(x, "x"), None
        x = np.array(x, object) if frames.holds_objects(x) and not isinstance(x, np.ndarray) else x
        x = np.asarray(x)
    is_vector = isinstance(x, np.ndarray) and x.ndim == 1
    cells = frames.columns_of(x[:, None] if is_vector else x, "x")
    if not cells:
        raise ValueError(f"x has shape {x.shape}: there are no features. {_CHECK_SEPARATOR}")
    declared = _positions(categorical, cells)
    schema = Schema(
        tuple(
            _column(own, f"column {own.name or i!r}", i in declared) for i, own in enumerate(cells)
        )
    )
    if all(column.kind == "unused" for column in schema.columns):
        raise ValueError(
            f"x has no usable column among {[own.name for own in cells]}. {_CHECK_SEPARATOR}"
        )
    values = schema.encode_cells(cells, "x", False)
    return values[:, 0] if is_vector else values, schema


def require_rows(x: Any, name: str) -> None:
    """Raises an error for a table with no rows."""
    if getattr(x, "shape", None) != () and hasattr(x, "__len__") and len(x) == 0:
        raise ValueError(f"{name} has no rows, so there are no samples to learn from.")


def require_finite(values: np.ndarray, schema: Schema | None) -> None:
    """Raises an error that names the first cell that the working dtype reads as infinite."""
    dtype = checks.float_dtype(values.dtype)
    with np.errstate(over="ignore"):
        infinite = np.isinf(values.astype(dtype, copy=False).reshape(*values.shape[:1], -1))
    if values.ndim and infinite.any():
        row, column = map(int, np.argwhere(infinite)[0])
        name = column if schema is None else schema.columns[column].name or column
        raise ValueError(
            f"x must be finite, but column {name!r} holds infinity in row {row}, or a number too "
            f"large for {dtype}. Replace it by a number, or by NaN for a missing value."
        )


def with_fills(schema: Schema | None, values: np.ndarray, discrete: bool) -> Schema:
    """A schema that replaces gaps, for a method that cannot take them.

    A number's gap becomes its median, or a value of its own if the method only tests equality.
    """
    table = values.reshape(len(values), -1)
    columns = (Column(None),) * table.shape[1] if schema is None else schema.columns

    def filled(column: Column, cells: np.ndarray) -> Column:
        present = cells[np.isfinite(cells)].astype(float)
        if column.kind == "category" or not present.size:
            fill = GAP_CODE
        else:
            fill = present.min() - np.ptp(present) - 1 if discrete else np.median(present)
        return dataclasses.replace(column, fill=float(fill))

    return Schema(tuple(map(filled, columns, table.T)))


def _positions(categorical: Any, cells: list[Cells]) -> set[int]:
    if categorical is None:
        return set()
    is_one = isinstance(categorical, str | numbers.Integral)
    given: list[Any] = [categorical] if is_one else list(categorical)
    if len(given) == len(cells) and all(isinstance(entry, bool | np.bool_) for entry in given):
        return set(np.flatnonzero(given).tolist())
    names, positions = [own.name for own in cells], set()
    for entry in given:
        is_position = isinstance(entry, int | np.integer) and not isinstance(entry, bool)
        if is_position and -len(cells) <= entry < len(cells):
            positions.add(int(entry) % len(cells))
        elif frames.clean_name(entry) in names:
            positions.add(names.index(frames.clean_name(entry)))
        else:
            known = "no names" if None in names else f"the names {names}"
            raise ValueError(
                f"categorical holds {entry!r}, but x has {len(cells)} columns, with {known}. "
                "Give names or positions."
            )
    return positions


def _column(cells: Cells, where: str, is_declared: bool) -> Column:
    kind, values = cells.kind, cells.values
    if all(value is None or value != value for value in values):
        return Column(cells.name, "unused")
    if is_declared or kind == "category":
        return _category(cells, where)
    if kind == "text":
        distinct = set(values) - {None}
        for kind in ("number", "date", "duration"):
            parsed = {value: cell_text.parse(value, kind) for value in distinct}
            if None not in parsed.values():
                values = np.array([parsed.get(value, np.nan) for value in values], float)
                break
        else:
            return _quantities(cells, where, distinct) or _text_column(cells, where, distinct)
    if kind == "date" and np.isfinite(values).any():
        return Column(cells.name, kind, offset=float(np.round(np.nanmedian(values))))
    return Column(cells.name, kind)


def _category(cells: Cells, where: str) -> Column:
    column = Column(cells.name, "category").with_levels(cells.values)
    # Single letters, as in grades or alleles, often differ by case on purpose.
    warn_of_twins([v for v in column.levels if isinstance(v, str) and len(v) > 1], f"{where} of x")
    return column


def _quantities(cells: Cells, where: str, distinct: set[Any]) -> Column | None:
    """A column of numbers, if every cell has the same unit or symbol."""
    plain = {value: cell_text.parse(value, "number") for value in distinct}
    found = {
        value: cell_text.quantity(value) for value in sorted(v for v in plain if plain[v] is None)
    }
    examples = {unit: value for value, (_, unit) in found.items()}
    if None in examples:
        return None
    # Zero needs no unit, and a missing value has none.
    if bare := [value for value, number in plain.items() if number and number == number]:
        examples[""] = min(map(str, bare))
    if len(examples) > 1:
        if len(examples) <= _MOST_UNITS and len(distinct) > _FEWEST_QUANTITIES:
            warnings.warn(
                f"{where} of x mixes units, as in {list(examples.values())}, so it is not read as "
                "numbers. Convert its cells to one unit.",
                stacklevel=2,
            )
        return None
    if unclear := [value for value, (number, _) in found.items() if number is None]:
        raise ValueError(
            f"{where} of x holds numbers with a decimal comma or a thousands separator, such as "
            f"{unclear[0]!r}. Convert them. If they are categories, name the column in categorical."
        )
    return Column(cells.name, unit=next(iter(examples)))


def _text_column(cells: Cells, where: str, distinct: set[Any]) -> Column:
    words = sorted(str(v) for v in distinct if cell_text.parse(v, "number") is None)
    present = sum(value is not None for value in cells.values)
    mostly_distinct = len(distinct) > max(_ID_SHARE * present, _FEWEST_IDS)
    for pattern, cause, remedy in _AMBIGUOUS:
        if all(re.fullmatch(pattern, word) for word in words):
            unread = [word for word in words if cell_text.parse(word, "date") is None] or words
            raise ValueError(
                f"{where} of x holds {cause}, such as {unread[0]!r}. {remedy}. If they are "
                "categories, name the column in categorical."
            )
    stray = ""
    if len(distinct) - len(words) > max(2 * len(words), 10):
        stray = f" Its cells are numbers, but for {words[:3]}: replace those, or leave them empty."
    if mostly_distinct:
        message = f"{where} of x is left out, since its text is nearly all distinct, as ids are."
        warnings.warn(message + stray, stacklevel=2)
        return Column(cells.name, "unused")
    if stray:
        warnings.warn(f"{where} of x is taken as categories.{stray}", stacklevel=2)
    return _category(cells, where)
