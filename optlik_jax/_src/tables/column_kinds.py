"""Works out from its training cells what a column holds.

Text becomes numbers, dates or durations only if every cell can be read so. Text that could be read
in two ways is an error, since a guess would silently give wrong numbers.
"""

import collections
import dataclasses
import re
import warnings
from typing import NamedTuple, get_args

import numpy as np

from optlik_jax._src.tables import cell_text
from optlik_jax._src.tables.cell_text import Cell, NumericKind, has_meaningful_case
from optlik_jax._src.tables.cells import Cells
from optlik_jax._src.tables.column import Column
from optlik_jax._src.tables.misreading import VECTORS_AS_TEXT, are_vectors_as_text
from optlik_jax._src.tables.spelling import other_spellings, warn_of_near_duplicates

# Text is taken for ids when more than this share of its cells is distinct, and more than this many.
_ID_SHARE = 0.9
_MIN_IDS = 20
# With more units than this, or fewer distinct cells, text such as "3rd" or "12AB" is just names.
_MAX_MIXED_UNITS = 4
_MIN_QUANTITIES = 10
# With more distinct numbers than this, and twice as many as words, the words are likely mistakes.
_MIN_NUMBERS_BESIDE_WORDS = 10

# Letters that touch their number make a name, unless they are one of these units. "g" is not among
# them, since "4g" is as often a network.
_NUMBERED_NAME = re.compile(r"\d+(\.\d+)?(?P<letters>[A-Za-z]+)")
_COMMON_UNIT = re.compile(r"mg|[kK][gG]|lbs?|oz|[mck]?m|in|ft|mi|m?[lL]|m?s|min|hr?|[kKMGT]B")
_IF_CATEGORIES = "If they are categories, name the column in categorical."


class _Ambiguity(NamedTuple):
    pattern: str
    cause: str
    remedy: str


_THOUSANDS_SEPARATOR = r"[.,' \u00a0\u202f]"
_AMBIGUITIES = (
    _Ambiguity(
        pattern=rf"[+-]?(\d+|\d{{1,3}}({_THOUSANDS_SEPARATOR}\d{{3}})+)([.,]\d+)?([eE][+-]?\d+)?",
        cause="numbers with a decimal comma or a thousands separator",
        remedy="Read the file with pandas' decimal=',' or thousands=',', or Polars' "
        "decimal_comma=True",
    ),
    _Ambiguity(
        # Such as 2024.1.31, 31/01/24, 31 Jan 2024 or Jan 31, 2024, perhaps with a time.
        pattern=r"(\d{4}[-/.]\d\d?[-/.]\d\d?|"
        r"(\d\d?[-/. ]+(\d\d?|[A-Za-z]{3,9})|[A-Za-z]{3,9} \d\d?,)"
        r"[-/. ]+(\d{4}|\d\d))([ T,]+\d\d?:\d\d.*)?",
        cause="dates as text in a form other than 2024-12-31",
        remedy="Convert it with pandas.to_datetime or Polars' str.to_datetime, and give the format",
    ),
)


def infer_column(cells: Cells, where: str, is_categorical: bool) -> Column:
    """Describes a training column. Messages call it `where`."""
    if all(value is None or value != value for value in cells.values):
        return Column(cells.name, "unused")
    if is_categorical or cells.kind == "category":
        return _category(cells, where, is_exact=is_categorical)
    if cells.kind != "text":
        return _numeric(cells.name, cells.kind, cells.values)

    distinct = set(cells.values) - {None}
    for kind in get_args(NumericKind):
        numbers = {value: cell_text.parse(value, kind) for value in distinct}
        if None not in numbers.values():
            values = np.array([numbers.get(value, np.nan) for value in cells.values], float)
            column = _numeric(cells.name, kind, values)
            return _with_time_form(column, distinct, where) if kind == "duration" else column
    if _are_numbered_names(distinct):
        return _category(cells, where)
    if are_vectors_as_text(distinct):
        return _vectors_as_text(cells, distinct, where)
    if (unit := _common_unit(distinct, where)) is not None:
        return Column(cells.name, unit=unit)
    return _words(cells, distinct, where)


def _numeric(name: str | None, kind: NumericKind, values: np.ndarray) -> Column:
    if kind == "date" and np.isfinite(values).any():
        # Measured from their middle, dates keep their differences in float32. The median would be
        # some row's own date, which `remove_samples` could not take away.
        middle = np.nanquantile(values, [0.25, 0.45, 0.75]).mean()
        return Column(name, kind, offset=float(np.round(middle)))
    return Column(name, kind)


def _with_time_form(column: Column, distinct: set[Cell], where: str) -> Column:
    example_of_form = {cell_text.time_form(text): text for text in sorted(map(str, distinct))}
    example_of_form.pop(None, None)
    if len(example_of_form) > 1:
        raise ValueError(
            f"{where} holds {example_of_form['h:mm']!r} beside {example_of_form['h:mm:ss']!r}. "
            "That is ambiguous: the first may be hours and minutes, or minutes and seconds. Write "
            "every cell as h:mm:ss."
        )
    return dataclasses.replace(column, unit=next(iter(example_of_form), None))


def _category(cells: Cells, where: str, is_exact: bool = False) -> Column:
    # A column matches any spelling to the one level that it fits.
    variants = set() if is_exact else other_spellings(cells.values)
    column = Column(cells.name, "category").with_levels(set(cells.values) - variants)
    # Single letters, as in grades or alleles, often differ by case on purpose.
    words = [level for level in column.levels if isinstance(level, str) and len(level) > 1]
    warn_of_near_duplicates(words, where)
    return column


def _are_numbered_names(distinct: set[Cell]) -> bool:
    """Returns whether the cells are a few names such as "3G", "4WD" or "720p", and no amounts."""
    if len(distinct) > _MIN_QUANTITIES:
        return False
    texts = [str(value) for value in distinct if cell_text.parse(value, "number") is None]
    matches = [_NUMBERED_NAME.fullmatch(text) for text in texts]
    return all(match and not _COMMON_UNIT.fullmatch(match["letters"]) for match in matches)


def _vectors_as_text(cells: Cells, distinct: set[Cell], where: str) -> Column:
    """Refuses the column, unless it holds a few intervals such as "[0, 5]"."""
    are_pairs = all(len(str(value).replace(",", " ").split()) <= 2 for value in distinct)
    if are_pairs and not _is_nearly_all_distinct(cells, distinct):
        return _category(cells, where)
    raise ValueError(f"{where} {VECTORS_AS_TEXT} {_IF_CATEGORIES}")


def _is_nearly_all_distinct(cells: Cells, distinct: set[Cell]) -> bool:
    return len(distinct) > _ID_SHARE * sum(value is not None for value in cells.values)


def _common_unit(distinct: set[Cell], where: str) -> str | None:
    """Returns the unit or symbol that every number has, or None if they are not such numbers."""
    numbers = {value: cell_text.parse(value, "number") for value in distinct}
    quantities = {}
    for text in sorted(str(value) for value in distinct if numbers[value] is None):
        if (quantity := cell_text.parse_quantity(text)) is None:
            return None
        quantities[text] = quantity

    # A spelling whose case means something goes first, and stands for those whose case does not.
    example_of_unit: dict[str, str] = {}
    by_care = sorted(quantities.items(), key=lambda item: not has_meaningful_case(item[1].unit))
    for text, (_, unit) in by_care:
        if len(example_of_unit) > _MAX_MIXED_UNITS:
            return None
        if not any(cell_text.is_same_unit(unit, known) for known in example_of_unit):
            example_of_unit[unit if has_meaningful_case(unit) else unit.lower()] = text
    # Zero needs no unit, and a missing value has none.
    if bare := [str(value) for value, number in numbers.items() if number and number == number]:
        example_of_unit[""] = min(bare)
    if len(example_of_unit) > 1:
        if len(example_of_unit) <= _MAX_MIXED_UNITS and len(distinct) > _MIN_QUANTITIES:
            raise ValueError(
                f"{where} mixes units, as in {list(example_of_unit.values())}. Convert its cells "
                f"to one unit. {_IF_CATEGORIES}"
            )
        return None

    if unclear := [text for text, quantity in quantities.items() if quantity.number is None]:
        raise ValueError(
            f"{where} holds numbers with a decimal comma or a thousands separator, such as "
            f"{unclear[0]!r}. Convert them. {_IF_CATEGORIES}"
        )
    return next(iter(example_of_unit))


def _words(cells: Cells, distinct: set[Cell], where: str) -> Column:
    """Describes a column that is no kind of number: a category, or ids that are left out."""
    words = sorted(str(value) for value in distinct if cell_text.parse(value, "number") is None)
    _require_unambiguous(words, where)

    _require_no_stray_cells(distinct, where)
    if len(distinct) > _MIN_IDS and _is_nearly_all_distinct(cells, distinct):
        message = f"{where} is left out, since its text is nearly all distinct, as ids are."
        warnings.warn(message, stacklevel=2)
        return Column(cells.name, "unused")
    return _category(cells, where)


def _require_no_stray_cells(distinct: set[Cell], where: str) -> None:
    """Raises an error if nearly all the cells are of one numeric kind, so the rest are mistakes."""
    quantities = filter(None, (cell_text.parse_quantity(str(value)) for value in distinct))
    units = collections.Counter(quantity.unit for quantity in quantities).most_common(1)
    readings: list[tuple[NumericKind, str | None]] = [(k, None) for k in get_args(NumericKind)]
    for kind, unit in [*readings, *(("number", unit) for unit, _ in units)]:
        strays = sorted(str(v) for v in distinct if cell_text.parse(v, kind, unit) is None)
        if strays and len(distinct) - len(strays) > max(2 * len(strays), _MIN_NUMBERS_BESIDE_WORDS):
            raise ValueError(
                f"{where} holds {kind}s, but for {strays[:3]}. Correct those cells, or leave them "
                f"empty. {_IF_CATEGORIES} If they are ids, drop it."
            )


def _require_unambiguous(words: list[str], where: str) -> None:
    for pattern, cause, remedy in _AMBIGUITIES:
        if all(re.fullmatch(pattern, word) for word in words):
            unreadable = [word for word in words if cell_text.parse(word, "date") is None]
            raise ValueError(
                f"{where} holds {cause}, such as {(unreadable or words)[0]!r}. {remedy}. If they "
                "are categories, name the column in categorical."
            )
