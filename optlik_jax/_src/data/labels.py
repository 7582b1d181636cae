"""The user's own labels, and the class that each stands for."""

import dataclasses
import unicodedata
import warnings
from collections import defaultdict
from typing import Any, Self

import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.pytree import SAVED_CLASSES
from optlik_jax._src.data import frames


@dataclasses.dataclass(frozen=True)
class Classes:
    """The label of each class, in a form that a pytree's structure and a file's header can hold."""

    values: tuple[Any, ...]
    dtype: str

    saved_as = "Classes"

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        """From an array of distinct labels."""
        kind = labels.dtype.kind
        plain = labels.view(np.int64) if kind in "Mm" else labels
        values = (v.item() if isinstance(v, np.generic) else v for v in plain.tolist())
        values = (v.decode("latin-1") if kind == "S" else v for v in values)
        return cls(tuple(values), labels.dtype.str)

    def array(self) -> np.ndarray:
        """The `[C]` labels."""
        dtype = np.dtype(self.dtype)
        values = [v.encode("latin-1") for v in self.values] if dtype.kind == "S" else self.values
        # A string dtype's width is not trusted, since it decides how much is allocated.
        return np.array(values, dtype.kind if dtype.kind in "USV" else dtype)

    def saved_fields(self) -> dict[str, Any]:
        """What a file keeps."""
        return dataclasses.asdict(self)

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `saved_fields`."""
        classes = cls(tuple(fields["values"]), fields["dtype"])
        if classes.array().shape != (len(set(classes.values)),):
            raise ValueError("The labels are not distinct values.")
        return classes

    from_pickled = from_saved

    def positions(self, y: Any, name: str) -> np.ndarray:
        """The class of each label."""
        labels, known = read(y, name), {label: i for i, label in enumerate(self.array())}
        distinct, inverse = np.unique(labels, return_inverse=True)
        if unknown := [label for label in distinct if label not in known]:
            raise ValueError(
                f"{name} holds the label {shown(unknown[0])}, which is not among the model's "
                f"classes, {self.array()[:10].tolist()}{' and more' * (len(known) > 10)}."
            )
        return np.array([known[label] for label in distinct], np.int32)[inverse]

    def extended(self, y: Any, name: str) -> Self:
        """With the new ones among these labels, sorted, after the old ones."""
        old, given = self.array(), np.unique(read(y, name))
        if _family(old) != _family(given):
            raise TypeError(
                f"{name} holds {shown(given[0])}, but the model's labels are like {shown(old[0])}."
            )
        known = set(old)
        new = given[[label not in known for label in given]]
        if not len(new):
            return self
        joined = np.concatenate([old, new])
        warn_of_twins(joined, name)
        return self.of(joined)


SAVED_CLASSES[Classes.saved_as] = Classes  # type: ignore[assignment]


def read(y: Any, name: str) -> np.ndarray:
    """`[N]` labels of one kind, with none missing."""
    require_complete(y, name)
    labels = np.asarray(y).ravel()
    if labels.dtype.kind in "OT":
        labels = labels.astype(object)
        kinds = {isinstance(label, str) for label in labels}
        if len(kinds) > 1:
            raise TypeError(f"{name} mixes text with other labels. Make them all of one kind.")
        labels = labels if True in kinds else np.array(labels.tolist())
        if labels.dtype == object and True not in kinds:
            raise TypeError(
                f"{name} holds a {type(labels[0]).__name__}. Use text or whole numbers."
            )
    if labels.dtype.kind in "fc":
        whole = np.isfinite(labels) & (labels == np.round(labels))
        checks.require(whole, labels, name, "class labels: text or whole numbers")
    return labels


def require_complete(values: Any, name: str) -> None:
    """Raises an error that names the first row whose value is missing."""
    values = frames.as_column(values, name)
    gaps = np.equal(values, None) if values.dtype == object else values != values  # type: ignore[call-overload]
    if gaps.any():
        raise ValueError(
            f"{name} has a missing value (NaN) in row {gaps.argmax()}, and {gaps.sum()} in all. "
            "Drop those rows: a spreadsheet often leaves empty ones at the end of a file."
        )


def numbered(y: Any, name: str, always_named: bool = False) -> tuple[np.ndarray, Classes | None]:
    """Each row's class, and the classes' labels unless they are those very numbers."""
    labels = read(y, name)
    is_number = labels.dtype.kind in "biuf"
    if (
        is_number
        and not always_named
        and ((labels >= 0) & (labels < float(checks.MAX_CLASSES))).all()
    ):
        return labels, None
    distinct, positions = np.unique(labels, return_inverse=True)
    warn_of_twins(distinct, name)
    return positions, Classes.of(distinct)


def warn_of_twins(distinct: Any, where: str) -> None:
    """Warns of texts that differ only in case, spaces or Unicode form."""
    alike = defaultdict(list)
    for value in distinct:
        if isinstance(value, str):
            alike[folded(value)].append(str(value))
    if twins := [values for values in alike.values() if len(values) > 1]:
        warnings.warn(
            f"{where} holds {', '.join(map(str, twins[:3]))}, which differ only in case, spaces or "
            "Unicode form. Each is taken as different. If they mean the same, spell them alike.",
            stacklevel=2,
        )


def folded(text: str) -> str:
    """A text without its case, its Unicode form and its extra spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def shown(label: Any) -> str:
    """A label as its owner would write it."""
    return repr(label.item() if isinstance(label, np.str_ | np.number | np.bool_) else label)


def _family(labels: np.ndarray) -> str:
    return {"U": "O", "b": "f", "i": "f", "u": "f"}.get(labels.dtype.kind, labels.dtype.kind)
