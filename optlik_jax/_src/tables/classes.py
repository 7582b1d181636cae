"""The label of each of a model's classes, and the class number that a label stands for."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Int, Shaped

from optlik_jax._src.core.saveable import Fields, Saveable
from optlik_jax._src.core.types import Labels
from optlik_jax._src.tables import date_labels, labels
from optlik_jax._src.tables.spelling import quoted, warn_of_near_duplicates

# A message lists at most this many of a model's classes.
_LISTED_CLASSES = 10


@dataclasses.dataclass(frozen=True)
class Classes(Saveable, saved_as="Classes"):
    """The label of each class, in a form that a pytree's structure and a file's header can hold.

    Attributes:
        values: the labels as Python's own values. NumPy's dates are integers, other dates are
            their text, and bytes are Latin-1 text.
        dtype: the NumPy dtype that they came in, or one of `date_labels.KINDS`.
    """

    values: tuple[str | int | float, ...]
    dtype: str

    @classmethod
    def of(cls, distinct: Shaped[np.ndarray, " classes"]) -> Self:
        """Records an array of distinct labels."""
        if kind := date_labels.kind_of(distinct[0]):
            return cls(tuple(map(date_labels.to_text, distinct)), kind)
        values = (distinct.view(np.int64) if distinct.dtype.kind in "Mm" else distinct).tolist()
        if distinct.dtype.kind == "S":
            values = [value.decode("latin-1") for value in values]
        # An array of objects may hold NumPy's scalars.
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        return cls(tuple(values), distinct.dtype.str)

    @property
    def are_booleans(self) -> bool:
        """Whether the labels are False and True, which are also their own class numbers."""
        return self.dtype == np.dtype(bool).str and self.values in ((False,), (False, True))

    def array(self) -> Shaped[np.ndarray, " classes"]:
        """Returns the labels as they came."""
        if self.dtype in date_labels.KINDS:
            dates = (date_labels.from_text(str(text), self.dtype) for text in self.values)
            return np.fromiter(dates, object)
        dtype = np.dtype(self.dtype)
        if dtype.kind == "S":
            return np.array([str(value).encode("latin-1") for value in self.values], "S")
        # A file's string width is not trusted, since it decides how much is allocated.
        return np.array(self.values, dtype.kind if dtype.kind in "UV" else dtype)

    def numbers_of(self, y: Labels, name: str) -> Int[np.ndarray, " rows"]:
        """Returns the class number of each label."""
        known = self.array()
        distinct, inverse = np.unique(labels.read(y, name), return_inverse=True)
        joined = labels.concatenate(known, distinct)
        numbers = np.full(len(distinct), -1) if joined is None else _positions(joined, len(known))
        if (numbers < 0).any():
            more = " and more" if len(known) > _LISTED_CLASSES else ""
            raise ValueError(
                f"{name} holds the label {quoted(distinct[numbers.argmin()])}, which is not among "
                f"the model's classes, {known[:_LISTED_CLASSES].tolist()}{more}."
            )
        return numbers.astype(np.int32)[inverse]

    def extended(self, y: Labels, name: str) -> Self:
        """Appends the new ones among these labels, in sorted order."""
        known = self.array()
        distinct = np.unique(labels.read(y, name))
        joined = labels.concatenate(known, distinct)
        if joined is None:
            raise TypeError(
                f"{name} holds {quoted(distinct[0])}, but the model's labels are like "
                f"{quoted(known[0])}."
            )
        is_new = _positions(joined, len(known)) < 0
        if not is_new.any():
            return self
        joined = joined[np.r_[np.ones(len(known), bool), is_new]]
        warn_of_near_duplicates(joined, name)
        return self.of(joined)

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        classes = cls(tuple(fields["values"]), fields["dtype"])
        if classes.array().shape != (len(set(classes.values)),):
            raise ValueError("The labels are not distinct values.")
        return classes


def number_classes(
    y: Shaped[np.ndarray, " rows"], name: str
) -> tuple[Int[np.ndarray, " rows"], Classes]:
    """Numbers the distinct labels in sorted order, and returns each row's number."""
    distinct, numbers = np.unique(y, return_inverse=True)
    warn_of_near_duplicates(distinct, name)
    return numbers, Classes.of(distinct)


def _positions(joined: Shaped[np.ndarray, " labels"], num_known: int) -> Int[np.ndarray, " later"]:
    """Finds each later label among the first `num_known`, or gives it -1."""
    values = joined.tolist()
    position_of = {label: position for position, label in enumerate(values[:num_known])}
    return np.array([position_of.get(label, -1) for label in values[num_known:]], int)
