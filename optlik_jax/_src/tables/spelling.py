"""Texts that people mean to be the same, though they differ in case, spaces or Unicode form."""

import collections
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np

# Texts that are all this short are codes, in which case may matter.
_CODE_LENGTH = 2


def normalised_text(text: str) -> str:
    """Returns a text without its case, its Unicode form and its extra spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def other_spellings(values: Iterable[object]) -> set[str]:
    """Returns the texts that are rarer spellings of another among these values.

    There are none if case seems to be deliberate, as in "Aa" beside "AA", or in "AaBb".
    """
    counts = collections.Counter(value for value in values if isinstance(value, str))
    clashes = _clashes(sorted(counts))
    are_codes = all(len(text) <= _CODE_LENGTH for text in counts)
    if are_codes or not all(_is_in_plain_case(text) for texts in clashes for text in texts):
        return set()
    return {text for texts in clashes for text in sorted(texts, key=counts.__getitem__)[:-1]}


def warn_of_near_duplicates(distinct: Iterable[object], where: str) -> None:
    """Warns if some of these distinct values are the same text, typed in different ways."""
    if clashes := _clashes(distinct):
        warnings.warn(
            f"{where} holds {', '.join(map(str, clashes[:3]))}, which differ only in case, spaces "
            "or Unicode form. Each is taken as different. If they mean the same, spell them alike.",
            stacklevel=2,
        )


def quoted(value: object) -> str:
    """Formats a label or a level for a message, as its owner would write it."""
    return repr(value.item() if isinstance(value, np.str_ | np.number | np.bool_) else value)


def _clashes(distinct: Iterable[object]) -> list[list[str]]:
    spellings = collections.defaultdict(list)
    for value in distinct:
        if isinstance(value, str):
            spellings[normalised_text(value)].append(str(value))
    return [texts for texts in spellings.values() if len(texts) > 1]


def _is_in_plain_case(text: str) -> bool:
    words = unicodedata.normalize("NFKC", text).split()
    return all(word in (word.lower(), word.upper(), word.title()) for word in words)
