"""Texts that people mean to be the same, though they differ in case, spaces or Unicode form."""

import collections
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np


def normalised_text(text: str) -> str:
    """Returns a text without its case, its Unicode form and its extra spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def warn_of_near_duplicates(distinct: Iterable[object], where: str) -> None:
    """Warns if some of these distinct values are the same text, typed in different ways."""
    spellings = collections.defaultdict(list)
    for value in distinct:
        if isinstance(value, str):
            spellings[normalised_text(value)].append(str(value))
    if clashes := [texts for texts in spellings.values() if len(texts) > 1]:
        warnings.warn(
            f"{where} holds {', '.join(map(str, clashes[:3]))}, which differ only in case, spaces "
            "or Unicode form. Each is taken as different. If they mean the same, spell them alike.",
            stacklevel=2,
        )


def quoted(value: object) -> str:
    """Formats a label or a level for a message, as its owner would write it."""
    return repr(value.item() if isinstance(value, np.str_ | np.number | np.bool_) else value)
