"""Reads numbers, dates and times from the text of a cell."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:\d\d.*)?")
_TIME = re.compile(
    r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?:\s?([ap])\.?m\.?)?", re.IGNORECASE
)
_QUANTITY = re.compile(
    r"(?P<sign>[+-]?)(?P<symbol>(?:[^\W\d]{0,2}[$€£¥₹])?) ?(?P<digits>[+-]?[\d.,]*\d) ?"
    r"(?P<unit>(?:(?:[^\W\d]|[%‰°$€£¥₹])(?:[^\W\d]|/){0,7}[23]?)?)"
)
# After these a comma always separates thousands.
_COMMA_CURRENCIES = "$", "£", "¥", "₹"
# What pandas reads as missing and Polars leaves as text. Among words, "NA" may be one of them.
_MISSING = frozenset({"na", "n/a", "nan", "null", "<na>", "none", "nat"})
# A spreadsheet's errors, and what people type in place of a number.
_PLACEHOLDER = re.compile(
    r"#(div/0!|n/a|[a-z]+[!?])|#+|\?+|\.|([$€£] *)?[-\u2013\u2014]+", re.IGNORECASE
)


def is_placeholder(value: Any) -> bool:
    """Whether a cell such as `#DIV/0!` or `?` stands where a number should be."""
    return isinstance(value, str) and bool(_PLACEHOLDER.fullmatch(value))


def parse(value: Any, kind: str, unit: str | None = None) -> float | int | None:
    """A cell as a number, a date or a duration. NaN if it is missing, and None if it is no such."""
    if (
        value is None
        or (isinstance(value, str) and value.lower() in _MISSING)
        or is_placeholder(value)
    ):
        return np.nan
    if not isinstance(value, str):
        return value if kind == "number" else None
    value = value.replace("\u2212", "-")  # A typeset minus.
    if kind == "number" and _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    if kind == "number" and unit is not None:
        number, own_unit = quantity(value)
        return number if own_unit == unit else None
    if kind == "duration" and (time := _TIME.fullmatch(value)):
        hours, minutes, rest, half = time.groups()
        hours = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        return 3600 * hours + 60 * int(minutes) + float(rest or 0)
    if kind == "date" and _ISO_DATE.fullmatch(value):
        try:
            return seconds(datetime.datetime.fromisoformat(value.replace("/", "-")))
        except ValueError:
            pass
    return None


def quantity(text: str) -> tuple[float | None, str | None]:
    """The number and the unit in "12 kg" or "$3". The number is None if its commas are unclear."""
    text = unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-")
    if text.startswith("(") and text.endswith(")"):  # An accountant's negative number.
        text = "-" + text[1:-1]
    found = _QUANTITY.fullmatch(text)
    if not found or not (unit := found["symbol"] + found["unit"]):
        return None, None
    digits = found["sign"] + found["digits"]
    is_clear = "." in digits or found["symbol"].endswith(_COMMA_CURRENCIES)
    if is_clear and re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+(\.\d+)?", digits):
        digits = digits.replace(",", "")
    return float(digits) if _NUMBER.fullmatch(digits) else None, unit


def seconds(value: Any) -> float:
    """A date as seconds since 1970, or a time or a duration as seconds."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
