"""The user's own labels, and the class number that each stands for."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Int, Shaped

from optlik_jax._src.core import checks
from optlik_jax._src.core.saveable import Fields, Saveable
from optlik_jax._src.core.types import Labels
from optlik_jax._src.tables import cells
from optlik_jax._src.tables.spelling import quoted, warn_of_near_duplicates

# A message lists at most this many of a model's classes.
_LISTED_CLASSES = 10


@dataclasses.dataclass(frozen=True)
class Classes(Saveable, saved_as="Classes"):
    """The label of each class, in a form that a pytree's structure and a file's header can hold.

    Attributes:
        values: the labels as Python's own values. Dates are integers, and bytes are Latin-1 text.
        dtype: the NumPy dtype that they came in.
    """

    values: tuple[str | int | float, ...]
    dtype: str

    @classmethod
    def of(cls, labels: Shaped[np.ndarray, " classes"]) -> Self:
        """Records an array of distinct labels."""
        values = (labels.view(np.int64) if labels.dtype.kind in "Mm" else labels).tolist()
        if labels.dtype.kind == "S":
            values = [value.decode("latin-1") for value in values]
        # An array of objects may hold NumPy's scalars.
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        return cls(tuple(values), labels.dtype.str)

    def array(self) -> Shaped[np.ndarray, " classes"]:
        """Returns the labels as they came."""
        dtype = np.dtype(self.dtype)
        if dtype.kind == "S":
            return np.array([str(value).encode("latin-1") for value in self.values], "S")
        # A file's string width is not trusted, since it decides how much is allocated.
        return np.array(self.values, dtype.kind if dtype.kind in "UV" else dtype)

    def numbers_of(self, y: Labels, name: str) -> Int[np.ndarray, " rows"]:
        """Returns the class number of each label."""
        number_of = {label: number for number, label in enumerate(self.array())}
        distinct, inverse = np.unique(read(y, name), return_inverse=True)
        for label in distinct:
            if label not in number_of:
                more = " and more" if len(number_of) > _LISTED_CLASSES else ""
                raise ValueError(
                    f"{name} holds the label {quoted(label)}, which is not among the model's "
                    f"classes, {self.array()[:_LISTED_CLASSES].tolist()}{more}."
                )
        return np.array([number_of[label] for label in distinct], np.int32)[inverse]

    def extended(self, y: Labels, name: str) -> Self:
        """Appends the new ones among these labels, in sorted order."""
        old = self.array()
        distinct = np.unique(read(y, name))
        if _family(old) != _family(distinct):
            raise TypeError(
                f"{name} holds {quoted(distinct[0])}, but the model's labels are like "
                f"{quoted(old[0])}."
            )
        known = set(old)
        new = distinct[[label not in known for label in distinct]]
        if not len(new):
            return self
        joined = np.concatenate([old, new])
        warn_of_near_duplicates(joined, name)
        return self.of(joined)

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        classes = cls(tuple(fields["values"]), fields["dtype"])
        if classes.array().shape != (len(set(classes.values)),):
            raise ValueError("The labels are not distinct values.")
        return classes


def read(y: Labels, name: str) -> Shaped[np.ndarray, " rows"]:
    """Converts labels, which must be of one kind, with none missing."""
    require_complete(y, name)
    labels = np.asarray(y).ravel()
    if labels.dtype.kind in "OT":
        labels = _from_objects(labels.astype(object), name)
    if labels.dtype.kind in "fc":
        is_whole = np.isfinite(labels) & (labels == np.round(labels))
        checks.require(is_whole, labels, name, "class labels: text or whole numbers")
    return labels


def require_complete(values: Labels, name: str) -> None:
    """Raises an error that names the first row whose value is missing."""
    vector = cells.as_vector(values, name)
    if vector.dtype == object:
        is_missing = np.array([value is None for value in vector], bool)
    else:
        is_missing = vector != vector
    if is_missing.any():
        raise ValueError(
            f"{name} has a missing value (NaN) in row {is_missing.argmax()}, and "
            f"{is_missing.sum()} in all. Drop those rows: a spreadsheet often leaves empty ones at "
            "the end of a file."
        )


def are_class_numbers(labels: Shaped[np.ndarray, " rows"]) -> bool:
    """Returns whether labels that have been `read` can serve as column numbers themselves."""
    if labels.dtype.kind not in "biuf":
        return False
    return bool(((labels >= 0) & (labels < float(checks.MAX_CLASSES))).all())


def number_classes(
    labels: Shaped[np.ndarray, " rows"], name: str
) -> tuple[Int[np.ndarray, " rows"], Classes]:
    """Numbers the distinct labels in sorted order, and returns each row's number."""
    distinct, numbers = np.unique(labels, return_inverse=True)
    warn_of_near_duplicates(distinct, name)
    return numbers, Classes.of(distinct)


def _from_objects(labels: np.ndarray, name: str) -> np.ndarray:
    """Leaves text as it is, and gives other labels the dtype that suits them."""
    is_text = [isinstance(label, str) for label in labels]
    if any(is_text):
        if not all(is_text):
            raise TypeError(f"{name} mixes text with other labels. Make them all of one kind.")
        return labels
    labels = np.array(labels.tolist())
    if labels.dtype == object:
        raise TypeError(f"{name} holds a {type(labels[0]).__name__}. Use text or whole numbers.")
    return labels


def _family(labels: np.ndarray) -> str:
    """Returns a name that is the same for dtypes whose labels can be compared."""
    if labels.dtype.kind in "biuf":
        return "number"
    return "text" if labels.dtype.kind in "UO" else labels.dtype.kind
