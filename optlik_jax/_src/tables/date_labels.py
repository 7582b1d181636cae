"""Labels that are Python's or pandas' dates, times or periods, and the text that a file keeps.

The text is ISO 8601. A zone's name follows in brackets, as does a period's frequency:

    2024-06-01T09:30:00+02:00[Europe/Paris]        2024-04-01T00:00:00[Q-DEC]
"""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np

KINDS = ("date", "datetime", "zoned datetime", "time", "period")
_HAS_NANOSECONDS = re.compile(r"\.\d{7}")


def kind_of(label: object) -> str | None:
    """Returns one of `KINDS`, or None for any other label."""
    if isinstance(label, datetime.datetime):
        return "datetime" if label.tzinfo is None else "zoned datetime"
    if isinstance(label, datetime.date):
        return "date"
    if isinstance(label, datetime.time):
        return "time"
    # Known by name, so that pandas need not be imported.
    return "period" if type(label).__name__ == "Period" else None


def to_text(label: Any) -> str:
    """Writes a label of one of the `KINDS`."""
    if kind_of(label) == "period":
        return f"{label.start_time.isoformat()}[{label.freqstr}]"
    zone = getattr(label, "tzinfo", None)
    zone_name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # The second is pytz's.
    return label.isoformat() + (f"[{zone_name}]" if zone_name else "")


def from_text(text: str, kind: str) -> object:
    """Reads what `to_text` wrote. Only periods and nanoseconds need pandas."""
    moment, _, detail = text.removesuffix("]").partition("[")
    if kind == "date":
        return datetime.date.fromisoformat(moment)
    if kind == "time":
        return datetime.time.fromisoformat(moment)
    if kind == "period" or _HAS_NANOSECONDS.search(moment):
        import pandas

        if kind == "period":
            return pandas.Period(moment, detail)
        return _in_zone(pandas.Timestamp(moment), detail)
    return _in_zone(datetime.datetime.fromisoformat(moment), detail)


def as_datetime64(labels: np.ndarray) -> np.ndarray:
    """Converts dates with no zone to NumPy's, and leaves other labels as they are."""
    if not len(labels) or kind_of(labels[0]) not in ("date", "datetime"):
        return labels
    return np.array([np.datetime64(label.isoformat()) for label in labels])


def _in_zone(moment: datetime.datetime, zone_name: str) -> datetime.datetime:
    """Without the zone's rules on this machine, the offset still gives the same instant."""
    try:
        return moment.astimezone(zoneinfo.ZoneInfo(zone_name)) if zone_name else moment
    except zoneinfo.ZoneInfoNotFoundError:
        return moment
