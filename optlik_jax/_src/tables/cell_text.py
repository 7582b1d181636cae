"""Reads numbers, dates and times from the text of a cell.

A reader returns NaN for a cell that is missing, and None for one that is not of its kind.
"""

import datetime
import math
import re
import unicodedata
from typing import Literal, NamedTuple, TypeAlias

# The kinds of column that become one number for each cell. Dates and durations are in seconds.
NumericKind: TypeAlias = Literal["number", "date", "duration"]
# What a cell holds, once it is a plain Python value. None is a missing value.
Cell: TypeAlias = str | int | float | None
Temporal: TypeAlias = datetime.date | datetime.time | datetime.timedelta

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_WITH_THOUSANDS = re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:\d\d.*)?")
# Hours and minutes, and perhaps seconds and "am" or "pm".
_TIME = re.compile(
    r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?:\s?([ap])\.?m\.?)?", re.IGNORECASE
)
# Digits with a currency before them, as in "US$3", or a short unit after, as in "12 km/h" or "4m2".
_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<symbol>(?:[^\W\d]{0,2}[$€£¥₹])?) ?(?P<digits>[+-]?[\d.,]*\d) ?"
    r"(?P<unit>(?:(?:[^\W\d]|[%‰°$€£¥₹])(?:[^\W\d]|/){0,7}[23]?)?)"
)
# Units that are spelled so with care, since another case would make them another unit.
_CASED_UNIT = re.compile(r"[mMpP](Wh?|V|A|Hz|Pa|J|N|Ω|Bq|Sv|[glLms])|(kB|[KMGT]?i?[bB])(ps|/s)?")
# After these a comma always separates thousands.
_COMMA_CURRENCIES = ("$", "£", "¥", "₹")
_TYPESET_MINUS = "\u2212"
# What pandas reads as missing and Polars leaves as text. Among words, "NA" may be one of them.
_MISSING = frozenset({"na", "n/a", "nan", "null", "<na>", "none", "nat"})
# A spreadsheet's errors, and what people type in place of a number.
_PLACEHOLDER = re.compile(
    r"#(div/0!|n/a|[a-z]+[!?])|#+|\?+|\.|([$€£] *)?[-\u2013\u2014]+", re.IGNORECASE
)


class Quantity(NamedTuple):
    """A number with a unit or a currency. The number is None if its commas are unclear."""

    number: float | None
    unit: str


def is_placeholder(cell: Cell) -> bool:
    """Returns whether a cell such as `#DIV/0!` or `?` stands where a number should be."""
    return isinstance(cell, str) and bool(_PLACEHOLDER.fullmatch(cell))


def parse(cell: Cell, kind: NumericKind, unit: str | None = None) -> float | int | None:
    """Reads a cell as one of these kinds, in this unit or `time_form` if one is given."""
    if cell is None:
        return math.nan
    if not isinstance(cell, str):
        return cell if kind == "number" else None
    if cell.lower() in _MISSING or is_placeholder(cell):
        return math.nan

    text = cell.replace(_TYPESET_MINUS, "-")
    if kind == "date":
        return _parse_date(text)
    if kind == "duration":
        return _parse_time(text) if unit is None or time_form(text) in (None, unit) else None
    return _parse_number(text, unit)


def parse_quantity(text: str) -> Quantity | None:
    """Reads the number and the unit in text such as "12 kg" or "$3"."""
    text = unicodedata.normalize("NFKC", text).replace(_TYPESET_MINUS, "-")
    if text.startswith("(") and text.endswith(")"):  # An accountant's negative number.
        text = "-" + text[1:-1]
    parts = _QUANTITY.fullmatch(text)
    if not parts or not (unit := parts["symbol"] + parts["unit"]):
        return None

    digits = parts["sign"] + parts["digits"]
    commas_are_clear = "." in digits or parts["symbol"].endswith(_COMMA_CURRENCIES)
    if commas_are_clear and _WITH_THOUSANDS.fullmatch(digits):
        digits = digits.replace(",", "")
    return Quantity(float(digits) if _NUMBER.fullmatch(digits) else None, unit)


def is_same_unit(a: str, b: str) -> bool:
    """Ignores case, as in "KG" and "kg", unless it tells two units apart, as in "mW" and "MW"."""
    if has_meaningful_case(a) and has_meaningful_case(b):
        return a.replace("L", "l").replace("K", "k") == b.replace("L", "l").replace("K", "k")
    return a.lower() == b.lower()


def has_meaningful_case(unit: str) -> bool:
    """Returns whether a unit is spelled as one that another case would change."""
    return bool(_CASED_UNIT.fullmatch(unit))


def time_form(text: str) -> str | None:
    """Returns "h:mm" or "h:mm:ss". It is None beside am or pm, which leave no doubt."""
    parts = _TIME.fullmatch(text)
    if not parts or parts[4]:
        return None
    return "h:mm:ss" if parts[3] else "h:mm"


def to_seconds(value: Temporal) -> float:
    """Converts a date to seconds since 1970, or a time or a duration to seconds."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    if value.tzinfo is None:  # The machine's own zone must not change the answer.
        value = value.replace(tzinfo=datetime.UTC)
    return value.timestamp()


def _parse_number(text: str, unit: str | None) -> float | int | None:
    if _NUMBER.fullmatch(text):
        # A whole number stays an int, which keeps all the digits of a large one.
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    if unit is None or (quantity := parse_quantity(text)) is None:
        return None
    return quantity.number if is_same_unit(quantity.unit, unit) else None


def _parse_time(text: str) -> float | None:
    parts = _TIME.fullmatch(text)
    if not parts:
        return None
    hour_text, minutes, seconds, half_of_day = parts.groups()
    hours = int(hour_text)
    if half_of_day:
        hours %= 12
        if half_of_day.lower() == "p":
            hours += 12
    return 3600 * hours + 60 * int(minutes) + float(seconds or 0)


def _parse_date(text: str) -> float | None:
    if not _ISO_DATE.fullmatch(text):
        return None
    try:
        return to_seconds(datetime.datetime.fromisoformat(text.replace("/", "-")))
    except ValueError:
        return None
