"""What a model knows of one column of its table, and how it turns the cells into numbers.

Each level of a category has a code. A modest whole number is its own code, so that a frame and an
array of the same numbers agree. Other levels get -1.5, -2.5 and so on, which are no whole number.
"""

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable
from typing import Literal, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from optlik_jax._src.arguments import exact
from optlik_jax._src.tables import cell_text
from optlik_jax._src.tables.cell_text import Cell, NumericKind
from optlik_jax._src.tables.cells import Cells, to_numbers
from optlik_jax._src.tables.codes import UNSEEN_CODE
from optlik_jax._src.tables.spelling import normalised_text, quoted

Level: TypeAlias = str | int | float
ColumnKind: TypeAlias = Literal["number", "date", "duration", "category", "unused"]

# Whole numbers up to this size are their own codes. Float32 holds them, and their halves, exactly.
_LARGEST_OWN_CODE = 2**22
# Without its symbol, such a number may be a fraction.
_SHARES = ("%", "‰")
# In fewer rows than this, most may be of unseen levels by chance.
_MIN_ROWS_TO_WARN = 20


@dataclasses.dataclass(frozen=True)
class Column:
    """One column. Saved files hold these fields.

    Attributes:
        name: its name, or None if the table had no names.
        kind: how its cells are read.
        levels: a category's values.
        codes: the number that stands for each.
        offset: the seconds since 1970 from which a date is measured.
        fill: the number that stands for a missing value, in a model whose metric takes none.
        unit: the unit or symbol that its numbers were typed with, or the form of its times.
    """

    name: str | None
    kind: ColumnKind = "number"
    levels: tuple[Level, ...] = ()
    codes: tuple[float, ...] = ()
    offset: float = 0.0
    fill: float | None = None
    unit: str | None = None

    @property
    def holds_text(self) -> bool:
        """Whether the training column held text that was not read as numbers or dates."""
        return self.kind == "unused" or any(isinstance(level, str) for level in self.levels)

    def with_levels(self, values: Iterable[Cell]) -> Self:
        """Returns the column with a code for each of these values too."""
        levels = {level for level in map(_as_level, set(values)) if level is not None}
        unseen = [level for level in levels if self._code_for(level) == UNSEEN_CODE]
        unseen.sort(key=lambda level: (isinstance(level, str), level))

        codes = list(self.codes)
        lowest = min([*codes, UNSEEN_CODE])
        for level in unseen:
            if isinstance(level, int) and abs(level) <= _LARGEST_OWN_CODE:
                codes.append(float(level))
            else:
                lowest = math.floor(lowest) - 0.5
                codes.append(lowest)
        return dataclasses.replace(self, levels=(*self.levels, *unseen), codes=tuple(codes))

    def encode(self, cells: Cells, where: str, maybe_encoded: bool) -> Shaped[np.ndarray, " rows"]:
        """Converts cells to numbers, with NaN where one is missing.

        Args:
            cells: the column of some new rows.
            where: what messages call it.
            maybe_encoded: whether it is from an array of numbers, which this may have made.
        """
        if self.kind == "unused":
            return np.zeros(len(cells.values))
        if self.kind == "category":
            codes = self._encode_levels(cells.values, maybe_encoded)
            self._warn_if_mostly_unseen(cells.values, codes, where)
            return codes
        if self.unit in _SHARES and not maybe_encoded:
            self._require_no_bare_numbers(cells.values, where)
        if cells.kind in ("text", "category"):
            return self._from_offset(self._parse_text(cells.values, self.kind, where))

        floats = exact.as_plain_floats(cells.values)
        if cells.kind == self.kind:
            return self._from_offset(cells.values)
        if cells.kind == "number" and (maybe_encoded or np.isnan(floats).all()):
            return cells.values
        raise ValueError(f"{where} held {self.kind}s in training, but now holds {cells.kind}s.")

    def _require_no_bare_numbers(self, values: Shaped[np.ndarray, " rows"], where: str) -> None:
        for row, value in enumerate(values.tolist()):
            number = cell_text.parse(value, "number")
            if number and number == number:  # Zero needs no unit, and a missing value has none.
                raise ValueError(
                    f"{where} held numbers in {self.unit!r} in training, but row {row} holds "
                    f"{value!r}, which may be a fraction or not. Write it with {self.unit!r}."
                )

    def _from_offset(self, values: Shaped[np.ndarray, " rows"]) -> Shaped[np.ndarray, " rows"]:
        # Subtracting even 0.0 would round large integers.
        return values - self.offset if self.offset else values

    def _parse_text(
        self, values: Shaped[np.ndarray, " rows"], kind: NumericKind, where: str
    ) -> Shaped[np.ndarray, " rows"]:
        numbers = {value: cell_text.parse(value, kind, self.unit) for value in set(values)}
        for row, value in enumerate(values):
            if numbers[value] is None:
                unit = f" in {self.unit!r}" if self.unit else ""
                raise ValueError(
                    f"{where} held {kind}s{unit} in training, but row {row} holds the "
                    f"text {value!r}. Convert the column first."
                )
        if placeholders := sorted(filter(cell_text.is_placeholder, numbers)):
            warnings.warn(
                f"{where} holds {placeholders}, which are read as missing values.", stacklevel=2
            )
        return to_numbers(numbers[value] for value in values)

    def _encode_levels(
        self, values: Shaped[np.ndarray, " rows"], maybe_encoded: bool
    ) -> Float[np.ndarray, " rows"]:
        known_codes = set(self.codes) if maybe_encoded else set()

        def code_of(value: Cell | np.integer | np.floating) -> float:
            level = _as_level(value)
            if level is None or level == self.fill:
                return np.nan
            return float(level) if level in known_codes else self._code_for(level)

        # Each distinct value is looked up once.
        if values.dtype == object:
            codes = {value: code_of(value) for value in set(values)}
            return np.array([codes[value] for value in values], float)
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([code_of(value) for value in distinct], float)[inverse]

    def _warn_if_mostly_unseen(self, values: np.ndarray, codes: np.ndarray, where: str) -> None:
        unseen = values[codes == UNSEEN_CODE]
        # A value that is that code itself was reported when it was first encoded.
        if len(codes) >= _MIN_ROWS_TO_WARN and 2 * (unseen != UNSEEN_CODE).sum() > len(codes):
            warnings.warn(
                f"Most rows in {where} have a level that training did not see, such as "
                f"{quoted(unseen[0])}. Its levels are like {list(self.levels[:3])}.",
                stacklevel=3,
            )

    def _code_for(self, level: Level) -> float:
        if level in self._exact_codes:
            return self._exact_codes[level]
        return self._loose_codes.get(_loose_form(level), UNSEEN_CODE)

    @functools.cached_property
    def _exact_codes(self) -> dict[Level, float]:
        return dict(zip(self.levels, self.codes, strict=True))

    @functools.cached_property
    def _loose_codes(self) -> dict[Level, float]:
        """The codes by loose form, for the levels that no other resembles."""
        forms = [_loose_form(level) for level in self.levels]
        counts = collections.Counter(forms)
        return {
            form: code for form, code in zip(forms, self.codes, strict=True) if counts[form] == 1
        }


def _loose_form(level: Level) -> Level:
    """Returns what a level keeps when it is typed again, or when a reader takes "01" for 1."""
    if not isinstance(level, str):
        return level
    text = normalised_text(level)
    number = cell_text.parse(text, "number")
    return text if number is None or number != number else number


def _as_level(cell: Cell | np.integer | np.floating) -> Level | None:
    """Converts a cell to a level, so that 1, 1.0, "1" and True are one. None if it is missing."""
    if isinstance(cell, str):
        return _text_as_level(cell)
    if cell is None or cell != cell:
        return None
    is_whole = math.isfinite(cell) and cell == int(cell)
    return int(cell) if is_whole else float(cell)


def _text_as_level(text: str) -> Level | None:
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    number = cell_text.parse(text, "number")
    if number is None or number != number:
        return text
    # Leading zeros, as in a postcode, are part of a name.
    is_plainly_written = text.removesuffix(".0") == str(number).removesuffix(".0")
    return _as_level(number) if is_plainly_written else text
