"""The type checker that jaxtyping's import hook applies in test_types.py."""

from typing import Self

from beartype import BeartypeConf, beartype
from narwhals.stable.v2.typing import IntoDataFrame

# beartype knows the first only when it decorates a whole class, and the second is for mypy alone.
UNCHECKABLE = (Self, IntoDataFrame)


def check(function):
    hints = function.__annotations__.items()
    function.__annotations__ = {name: hint for name, hint in hints if hint not in UNCHECKABLE}
    # As for mypy, an int may stand where a float is asked for.
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))
