"""The type checker that jaxtyping's import hook applies in test_types.py."""

from typing import IO, Self, get_args

from beartype import BeartypeConf, beartype
from narwhals.stable.v2.typing import IntoDataFrame

# beartype knows the first only when it decorates a whole class. The second is for mypy alone, and
# it takes no `BytesIO` for the third.
UNCHECKABLE = (Self, IntoDataFrame, IO[bytes])


def is_checkable(hint):
    return not any(part in UNCHECKABLE for part in (hint, *get_args(hint)))


def check(function):
    hints = function.__annotations__.items()
    function.__annotations__ = {name: hint for name, hint in hints if is_checkable(hint)}
    # As for mypy, an int may stand where a float is asked for.
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))
