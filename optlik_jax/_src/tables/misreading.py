"""Recognises a table that went wrong on its way through a file, so that a message can say so."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping

from optlik_jax._src.tables import containers, frames
from optlik_jax._src.tables.cells import Cells

CHECK_SEPARATOR = "If it comes from a file, check the separator that it was read with."
VECTORS_AS_TEXT = (
    "holds vectors that were written as text, as a CSV file does. Turn each cell back into "
    "numbers, as with np.array(cell.strip('[]').replace(',', ' ').split(), float), or keep the "
    "table as Parquet."
)

# The last is from a first line such as "sep=;", with which a file tells Excel its separator.
_SEPARATORS = (";", "\t", "|", "sep=")
# A number, perhaps as "np.float32(0.5)", or the dots with which NumPy shortens a long vector.
_ENTRY = r"(?:(?:np\.\w+\()?[+-]?(?:\d+(?:\.\d*)?|\.\d+|nan|inf)(?:e[+-]?\d+)?\)?|\.\.\.)"
_ENTRIES = rf"\s*{_ENTRY}(?:[\s,]+{_ENTRY})+\s*"
# In brackets, perhaps inside "array(...)" or "tensor(...)". "(0, 5]" is an interval.
_VECTOR = re.compile(rf"(?:\w+\()?\[{_ENTRIES}\].*|\({_ENTRIES}\)|\{{{_ENTRIES}\}}", re.DOTALL)


def are_vectors_as_text(values: Iterable[object]) -> bool:
    """Returns whether every cell that is present is text such as "[0.1 0.2 0.3]"."""
    present = [value for value in values if value is not None]
    return bool(present) and all(isinstance(v, str) and _VECTOR.fullmatch(v) for v in present)


def hint_on_vectors(table: list[Cells]) -> str:
    """Returns a sentence on the first column that holds vectors as text, or "" if none does."""
    for position, cells in enumerate(table):
        if cells.kind == "text" and are_vectors_as_text(cells.values):
            return f"Its column {cells.name or position!r} {VECTORS_AS_TEXT}"
    return ""


@contextlib.contextmanager
def with_hints(x: object) -> Iterator[None]:
    """Adds the likely cause to an error which says that a frame does not fit its model."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if hint := _hint_on_frame(x):
            error.args = (f"{str(error).rstrip()} {hint}",)
        raise


def _hint_on_frame(x: object) -> str:
    if isinstance(x, Mapping):
        return f"It is a dict, so each of its keys {list(x)[:20]} was taken for a column."
    try:
        table = frames.columns_of(x, "x") if containers.is_frame(x) else None
    except (TypeError, ValueError):
        return ""
    if table is None:
        return ""
    # A header that was not split is one long name. Its cells may have been split at their commas.
    is_unsplit = len(table) <= 1 and all(cells.kind == "text" for cells in table)
    is_unsplit |= any(mark in str(cells.name) for cells in table for mark in _SEPARATORS)
    return hint_on_vectors(table) or (CHECK_SEPARATOR if is_unsplit else "")
