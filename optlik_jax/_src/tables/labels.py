"""Reads the user's labels, so that two that differ never become one."""

import datetime
import numbers

import numpy as np
from jaxtyping import Shaped

from optlik_jax._src.arguments import checks, exact
from optlik_jax._src.core.types import ArrayLike, Labels
from optlik_jax._src.tables import cells, containers, date_labels


def read(y: Labels, name: str) -> Shaped[np.ndarray, " rows"]:
    """Converts labels, which must be of one kind, with none missing."""
    labels = as_array(y, name)
    require_complete(labels if hasattr(y, "shape") else y, name)
    labels = labels.ravel()
    if labels.dtype.kind in "OT":
        labels = _from_objects(labels.astype(object), name)
    if labels.dtype.kind in "fc":
        is_whole = np.isfinite(labels) & (labels == np.round(labels))
        checks.require(is_whole, labels, name, "class labels: text or whole numbers")
    return labels


def as_array(y: Labels, name: str) -> Shaped[np.ndarray, "..."]:
    """Is `np.asarray` without its losses, and refuses several labels for a row."""
    if isinstance(y, np.ma.MaskedArray) and np.ma.is_masked(y):
        y = y.tolist()  # A masked entry becomes None.
    y = checks.from_torch(y)
    if containers.is_sparse(y):
        raise _several_labels(name, f"is a sparse matrix of shape {y.shape}")
    is_list = isinstance(y, list | tuple)
    labels = np.array(y, object) if is_list else np.asarray(y)
    require_one_column(labels.shape, name)
    if labels.dtype != object:
        return labels

    for row, label in enumerate(labels.flat):
        if isinstance(label, list | tuple | set | frozenset) or getattr(label, "shape", ()) != ():
            raise _several_labels(name, f"holds {label!r} in row {row}")
    if not is_list:
        return labels
    # NumPy would take the first letters of "Colour.RED" for a member of a `(str, Enum)`.
    values = [str.__str__(label) if isinstance(label, str) else label for label in labels.flat]
    return _without_rounding(values).reshape(labels.shape)


def without_weightless(y: Labels, weights: ArrayLike | None) -> Labels:
    """Gives each row of weight 0 the label of another, so that its own makes no class."""
    if weights is None:
        return y
    is_weightless = np.asarray(checks.as_numbers(weights, "weights")) == 0
    if is_weightless.all() or not is_weightless.any():
        return y
    is_list = isinstance(y, list | tuple)
    labels = np.array(y, object) if is_list else np.array(as_array(y, "y"))
    if labels.shape[:1] != is_weightless.shape:  # The caller says what is wrong.
        return y
    labels[is_weightless] = labels[is_weightless.argmin()]
    return labels.tolist() if is_list else labels


def require_one_column(shape: tuple[int, ...], name: str) -> None:
    """Raises an error for a matrix of labels."""
    if len(shape) == 2 and shape[1] > 1:
        raise _several_labels(name, f"has shape {shape}")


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


def concatenate(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Joins labels in a dtype that changes none of them, or returns None if their kinds differ."""
    if _kind_of_array(first) != _kind_of_array(second):
        first = date_labels.as_datetime64(first)
        second = date_labels.as_datetime64(second)
    if _kind_of_array(first) != _kind_of_array(second):
        return None
    joined = np.concatenate([first, second])
    # NumPy takes floats for int64 beside uint64, and for either beside a float.
    has_integers = first.dtype.kind in "iu" or second.dtype.kind in "iu"
    if has_integers and joined.dtype.kind == "f":
        return _integers(first.tolist() + second.tolist())
    return joined


def _several_labels(name: str, evidence: str) -> ValueError:
    return ValueError(
        f"{name} {evidence}, so it gives several labels for a row. The posterior is over one "
        "label, so give one for each row. For a one-hot matrix that is its argmax(1). If a row "
        "can have several, fit a yes-or-no model for each label."
    )


def _from_objects(labels: np.ndarray, name: str) -> np.ndarray:
    """Leaves text and dates as they are, and gives other labels the dtype that suits them."""
    kinds = sorted({_kind_of(label) for label in labels})
    if len(kinds) > 1:
        raise TypeError(f"{name} mixes {' with '.join(kinds)} labels. Make them all of one kind.")
    if kinds == ["period"] and len({label.freqstr for label in labels}) > 1:
        raise TypeError(f"{name} mixes periods of different frequencies. Convert them to one.")
    if kinds == ["text"] or set(kinds) & set(date_labels.KINDS):
        return labels
    if kinds == ["duration"]:
        return labels.astype("m8[us]")

    labels = _without_rounding(labels.tolist())
    if labels.dtype == object and not isinstance(labels[0], int):
        raise TypeError(
            f"{name} holds a {type(labels[0]).__name__}. Use text, whole numbers or dates."
        )
    return labels


def _without_rounding(values: list) -> np.ndarray:
    """Is `np.array`, which would take floats for large integers that fit no one integer dtype."""
    labels = np.array(values)
    if labels.dtype.kind != "f" or not exact.has_large_numbers(labels):
        return labels
    has_integers = any(isinstance(value, numbers.Integral) for value in values)
    are_whole = np.isfinite(labels).all() and (labels == np.round(labels)).all()
    return _integers(values) if has_integers and are_whole else labels


def _integers(values: list) -> np.ndarray:
    """Converts whole numbers to the first of int64, uint64 and objects that holds them all."""
    integers = [int(value) for value in values]
    for limits in np.iinfo(np.int64), np.iinfo(np.uint64):
        if limits.min <= min(integers) and max(integers) <= limits.max:
            return np.array(integers, limits.dtype)
    return np.array(integers, object)


def _kind_of_array(labels: np.ndarray) -> str | None:
    return _kind_of(labels[0]) if len(labels) else None


def _kind_of(label: object) -> str:
    """Returns a name that is the same for labels that can be compared."""
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return "duration"
    if isinstance(label, numbers.Number | np.bool_):
        return "number"
    return date_labels.kind_of(label) or type(label).__name__.removesuffix("_")
