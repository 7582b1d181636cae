"""What the names of columns say, and which of them mean the same column."""

import collections
import re
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

# A column of an array has no name.
Name: TypeAlias = str | None

# A file's byte-order mark, as UTF-8 and as Latin-1 decode it.
_BYTE_ORDER_MARKS = ("\ufeff", "ï»¿")
# What pandas, Polars and Arrow call a column whose header is empty.
_BLANK = re.compile(r"|Unnamed: \d+(\.\d+)?|_duplicated_\d+")
_PARQUET_INDEX = re.compile(r"__index_level_\d+__")


def cleaned(name: object) -> str:
    """Returns a column's name without the byte-order mark or the spaces that a file may leave."""
    text = str(name)
    for mark in _BYTE_ORDER_MARKS:
        text = text.removeprefix(mark)
    return text.strip()


def is_blank(name: str) -> bool:
    """Returns whether a reader made this name up, for a column that had none."""
    return bool(_BLANK.fullmatch(name))


def count_leading_blanks(names: Sequence[str]) -> int:
    """Returns how many columns come before the first with a name. In CSV, they hold the index."""
    return next((place for place, name in enumerate(names) if not is_blank(name)), 0)


def index_columns(names: Sequence[str]) -> set[str]:
    """Returns the columns in which pandas stored its index, in CSV or in Parquet."""
    return {*names[: count_leading_blanks(names)], *filter(_PARQUET_INDEX.fullmatch, names)}


def are_positions(names: Collection[Name]) -> bool:
    """Returns whether these are no names, or only the numbers that a library gives instead."""
    return None in names or any(
        all(name == f"{prefix}{place}" for place, name in enumerate(names, start))
        for prefix, start in (("", 0), ("column_", 0), ("column_", 1))
    )


def require_distinct(names: Sequence[str], table_name: str) -> None:
    """Raises an error if two columns have one name."""
    if len(set(names)) < len(names):
        repeated, _ = collections.Counter(names).most_common(1)[0]
        raise ValueError(f"{table_name} has more than one column named {repeated!r}. Rename them.")


def matched(known: Collection[Name], given: Collection[Name]) -> dict[Name, Name]:
    """Finds each known name among the given. Case and spaces count only where there is a choice."""
    same = set(known) & set(given)
    others = _by_loose_form(name for name in given if name not in same)
    matches = {name: name for name in same}
    for form, names in _by_loose_form(name for name in known if name not in same).items():
        if len(names) == len(others[form]) == 1:
            matches[names[0]] = others[form][0]
    return matches


def _by_loose_form(names: Iterable[Name]) -> dict[str, list[Name]]:
    groups = collections.defaultdict(list)
    for name in names:
        groups["".join(str(name).casefold().split())].append(name)
    return groups
