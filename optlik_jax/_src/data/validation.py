"""Checks the points, the class numbers and the weights that samples are made of."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.bits import magnitude_bits
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import AnyArray, ArrayLike, Labels, array_module
from optlik_jax._src.staging.backend import is_on_accelerator
from optlik_jax._src.tables import labels as labelling

_OTHER_LABELS = "ol.fit and OptimisticClassifier take any labels, and their models keep them."


def checked_points(numbers: AnyArray, takes_missing: bool) -> Float[AnyArray, " rows *features"]:
    """Converts points to the working dtype."""
    points = checks.as_floats(numbers, "points")
    if points.ndim not in (1, 2):
        raise ValueError(
            f"points must have shape [N, m] or [N], got {points.shape}. Flatten each sample."
        )
    if points.size == 0:
        raise ValueError(f"points has shape {points.shape}: there are no samples, or no features.")
    if checks.is_traced(points):
        return points
    if not checks.evaluate_in_place(
        lambda array: checks.is_usable(array, takes_missing).all(), points
    ):
        row = checks.usable_rows(np.asarray(points), takes_missing).argmin()
        raise ValueError(
            f"points must be finite in {points.dtype}, but row {row} holds NaN or infinity. "
            "Drop or impute it. ol.fit takes NaN as a missing value."
        )
    return points


def checked_labels(
    labels: Labels,
    num_rows: int,
    num_classes: int | None,
    weights: Float[Array, " rows"] | None = None,
) -> tuple[Int[AnyArray, " rows"], int]:
    """Converts class numbers to int32, and returns them with the number of classes.

    If there are weights, a row of weight 0 may have any number as its label.
    """
    if not isinstance(labels, Array) and not checks.is_traced(labels):
        labels = labelling.as_array(labels, "labels")
    if isinstance(labels, np.ndarray) and _holds_text_or_missing(labels):
        raise TypeError(
            f"labels must be whole numbers, got text or missing values. {_OTHER_LABELS} "
            "Pass an estimator itself, not its classifier_."
        )
    array = checks.as_numbers(labels, "labels")
    if array.shape == (num_rows, 1):
        array = array[:, 0]
    labelling.require_one_column(array.shape, "labels")
    if array.shape != (num_rows,):
        raise ValueError(
            f"labels must have shape ({num_rows},), one for each point, got {array.shape}."
        )
    if num_classes is not None:
        num_classes = checks.as_count(num_classes, "num_classes")
    if weights is not None and (num_classes is not None or not checks.is_traced(weights)):
        array = _with_padding_in_class_zero(array, weights, num_classes or checks.MAX_CLASSES)

    if checks.is_traced(array):
        if num_classes is None:
            raise ValueError("The labels are traced, so their range is unknown. Pass num_classes.")
        # A label that is not whole becomes one that is out of range, and so gives NaN later.
        as_integers = array.astype(jnp.int32)
        array = jnp.where(array == as_integers.astype(array.dtype), as_integers, -1)
    else:
        if not is_on_accelerator(array):
            array = np.asarray(array, np.float64)
        _require_whole_from_zero(array)
        largest = checks.evaluate_in_place(lambda labels: labels.max(), array)
        num_classes = num_classes or int(largest) + 1
        if int(largest) >= num_classes:
            rule = f"below num_classes={num_classes}"
            checks.require(np.asarray(array, np.float64) < num_classes, array, "labels", rule)

    if num_classes > checks.MAX_CLASSES:
        raise ValueError(
            f"The labels make {num_classes:,} classes, and the limit is {checks.MAX_CLASSES:,}. "
            f"Number the classes from 0 without gaps. {_OTHER_LABELS}"
        )
    with jax.ensure_compile_time_eval():
        return array.astype(np.int32), num_classes


def checked_weights(
    weights: ArrayLike | None, num_rows: int, default_dtype: DTypeLike, may_be_empty: bool = False
) -> Float[Array, " rows"]:
    """Converts one non-negative weight for each row. The default is 1."""
    if weights is None:
        return checks.to_device(np.ones(num_rows, np.dtype(default_dtype)))
    weights = as_weights(weights)
    if weights.shape != (num_rows,):
        raise ValueError(
            f"weights must have shape ({num_rows},), one for each point, got {weights.shape}."
        )
    if may_be_empty or checks.is_traced(weights):
        return weights
    if not checks.evaluate_in_place(lambda weights: _has_weight(weights).any(), weights):
        raise ValueError(
            f"The weights are all zero in {weights.dtype}, which leaves no samples. "
            "Give at least one row a positive weight."
        )
    return weights


def as_weights(weights: ArrayLike) -> Float[Array, "..."]:
    """Converts non-negative weights of any shape and any size. Only their ratios are kept."""
    unit = unit_of(weights)
    weights = checks.as_numbers(weights, "weights")
    return checks.as_nonnegative(weights if unit == 1 else weights / unit, "weights")


def _has_weight(weights: Float[AnyArray, " rows"]) -> Bool[AnyArray, " rows"]:
    # A device may compare a subnormal number as 0, so there its bits are read.
    return (magnitude_bits(weights) if isinstance(weights, Array) else weights) != 0


@with_standard_promotion
def _with_padding_in_class_zero(
    labels: Shaped[AnyArray, " rows"], weights: Float[AnyArray, " rows"], num_classes: int
) -> Shaped[AnyArray, " rows"]:
    """Gives the label 0 to rows that have no weight and name no class, such as padding with -1."""

    def names_a_class(labels: AnyArray) -> AnyArray:
        # Narrow integers could not be compared with the number of classes.
        numbers = labels.astype(checks.working_dtype(labels.dtype))
        return _is_whole_from_zero(numbers) & (numbers < num_classes)

    if not checks.is_traced(labels):
        if checks.evaluate_in_place(lambda labels: names_a_class(labels).all(), labels):
            return labels
        if not checks.is_traced(weights) and not is_on_accelerator(labels):
            labels = np.asarray(labels)
            weights = np.asarray(weights)
    with jax.ensure_compile_time_eval():
        is_kept = names_a_class(labels) | _has_weight(weights)
        return array_module(is_kept).where(is_kept, labels, 0)


def unit_of(weights: ArrayLike) -> float:
    """Returns by what to divide host weights so that the working dtype holds them."""
    weights = checks.as_numbers(weights, "weights")
    limits = np.finfo(checks.working_dtype(weights.dtype))
    if isinstance(weights, Array) or weights.dtype.itemsize <= limits.dtype.itemsize:
        return 1.0
    sizes = np.abs(weights[np.isfinite(weights) & (weights != 0)])
    if sizes.size == 0 or (limits.tiny <= sizes.min() and sizes.max() <= limits.max):
        return 1.0
    # Where the range allows, no weight is lost, since each class is normalised on its own.
    if np.log2(sizes.max()) - np.log2(sizes.min()) < limits.maxexp - limits.minexp - 2:
        return float(np.sqrt(sizes.max()) * np.sqrt(sizes.min()))
    return float(sizes.max() / limits.max * 2)


def _holds_text_or_missing(labels: np.ndarray) -> bool:
    if labels.dtype.kind not in "USO":
        return False
    return not all(isinstance(label, numbers.Real | np.bool_) for label in labels.flat)


def _is_whole_from_zero(labels: Shaped[AnyArray, " rows"]) -> Bool[AnyArray, " rows"]:
    xp = array_module(labels)
    return xp.isfinite(labels) & (labels == xp.floor(labels)) & (labels >= 0)


def _require_whole_from_zero(labels: Shaped[AnyArray, " rows"]) -> None:
    try:
        checks.require_each(_is_whole_from_zero, labels, "labels", "whole numbers from 0 upward")
    except ValueError as error:
        raise ValueError(f"{error} {_OTHER_LABELS}") from None
