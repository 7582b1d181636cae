"""Weighted, labelled points, and the queries that go with them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import Blocks, arrange, one_group
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import Pytree, assign, static

_ANY_LABELS = "For other labels use optlik_jax.sklearn.OptimisticClassifier."


class Samples(Pytree):
    """The samples of every class.

    The arrays are copied. Points and weights may be traced, and so may labels when `num_classes`
    is given. Float64 or int64 columns with a large offset, such as timestamps, keep their
    differences even when JAX computes in float32.

    Args:
        points: `[N, m]`, or `[N]` when each sample and each query is a scalar.
        labels: `[N]`, whole numbers in `0..C-1`. Without them there is one distribution, and
            likelihoods have no class axis.
        weights: `[N]`, non-negative, normalised within each class. A weight of 0 drops the row
            and a weight of 2 repeats it.
        num_classes: `C`, at most 100,000. The default is the largest label plus one.

    Example:
        >>> ol.Samples([[0.0, 1.0], [2.0, 0.5], [3.0, 3.0]], labels=[0, 0, 1]).num_classes
        2
    """

    points: Array
    labels: Array | None
    weights: Array
    blocks: Blocks | None
    # For columns that float32 cannot hold: a nearby origin, and what rounding took from `points`.
    origin: Array | None
    residuals: Array | None
    num_classes: int = static()

    def __init__(
        self,
        points: ArrayLike,
        labels: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        num_classes: int | None = None,
    ) -> None:
        given = checks.as_numbers(points, "points")
        points = _checked_points(given)
        if labels is not None:
            labels, num_classes = checked_labels(labels, len(points), num_classes)
        elif num_classes not in (None, 1):
            raise ValueError(f"num_classes is {num_classes}, but there are no labels. Pass labels.")
        origin = _needed_origin(given, points)
        assign(
            self,
            points=checks.to_device(points),
            labels=None if labels is None else checks.to_device(labels),
            weights=checked_weights(weights, len(points), points.dtype),
            num_classes=num_classes or 1,
            blocks=None if labels is None else arrange(labels, num_classes or 1),
            origin=None if origin is None else checks.to_device(origin),
            residuals=None if origin is None else checks.to_device(_rounding_errors(given, points)),
        )

    def __repr__(self) -> str:
        shape = getattr(self.points, "shape", None)
        return f"Samples(points of shape {shape}, num_classes={self.num_classes})"


def as_samples(samples: Samples | ArrayLike) -> Samples:
    """Lets a plain array stand for unlabelled samples."""
    return samples if isinstance(samples, Samples) else Samples(samples)


def blocks_of(samples: Samples) -> Blocks:
    """The arrangement of the samples by class."""
    return one_group(len(samples.points)) if samples.blocks is None else samples.blocks


def require_unsharded(samples: Samples) -> None:
    """Raises an error for samples that `shard` has split over devices."""
    if samples.blocks is not None and samples.blocks.axis:
        raise ValueError(
            "These samples are split over devices, so they can only predict. "
            "Use the classifier that was passed to ol.shard."
        )


def num_features(samples: Samples) -> int:
    """`m`, which is 1 for scalar samples."""
    return samples.points.shape[1] if samples.points.ndim == 2 else 1


def coordinates(samples: Samples) -> Array:
    """The `[N, m]` points from which distances are measured."""
    points = samples.points
    if samples.origin is not None and samples.residuals is not None:
        points = (points - samples.origin) + samples.residuals
    return points.reshape(len(points), -1)


def host_points(samples: Samples) -> np.ndarray:
    """The points in NumPy, with all the precision that was kept."""
    if samples.residuals is None:
        return np.asarray(samples.points)
    return np.asarray(samples.points, np.float64) + np.asarray(samples.residuals)


def are_valid(samples: Samples) -> Array:
    """Repeats the constructor's checks, for values that were traced there."""
    valid = jnp.isfinite(samples.points).all()
    valid &= (jnp.isfinite(samples.weights) & (samples.weights >= 0)).all()
    if samples.labels is not None:
        valid &= ((samples.labels >= 0) & (samples.labels < samples.num_classes)).all()
    return blocks_of(samples).across_shards((~valid).astype(jnp.int32)) == 0


def as_queries(samples: Samples, x: ArrayLike, name: str = "x") -> Any:
    """Converts queries to `[..., m]`, in the frame of `coordinates`."""
    given = checks.as_numbers(x, name)
    x = checks.as_floats(given, name)
    features = samples.points.shape[1:]
    if features and x.shape[-1:] != features:
        raise ValueError(
            f"{name} has shape {x.shape}, but the samples have shape {samples.points.shape}. "
            f"The last axis of {name} must hold the same {features[0]} features."
        )
    if samples.origin is not None:
        on_host = isinstance(x, np.ndarray | np.generic) and not checks.is_traced(samples.origin)
        shifted = x - (np.asarray(samples.origin) if on_host else samples.origin)
        x = shifted if isinstance(given, Array) else shifted + _rounding_errors(given, x)
    return x if features else x[..., None]


def checked_labels(labels: ArrayLike, num_rows: int, num_classes: int | None) -> tuple[Any, int]:
    """Gives int32 labels and the number of classes."""
    if not checks.is_traced(labels) and np.asarray(labels).dtype.kind in "USO":
        raise TypeError(f"labels must be whole numbers, got strings or objects. {_ANY_LABELS}")
    labels = checks.as_numbers(labels, "labels")
    if labels.shape != (num_rows,):
        raise ValueError(
            f"labels must have shape ({num_rows},), one for each point, got {labels.shape}."
        )
    if num_classes is not None:
        num_classes = checks.as_count(num_classes, "num_classes")
    if checks.is_traced(labels):
        if num_classes is None:
            raise ValueError("The labels are traced, so their range is unknown. Pass num_classes.")
        labels = jnp.where(labels == labels.astype(jnp.int32), labels.astype(jnp.int32), -1)
    else:
        labels = np.asarray(labels, np.float64)
        try:
            whole = np.isfinite(labels) & (labels == np.floor(labels)) & (labels >= 0)
            checks.require(whole, labels, "labels", "whole numbers from 0 upward")
        except ValueError as error:
            raise ValueError(f"{error} {_ANY_LABELS}") from None
        num_classes = num_classes or int(labels.max()) + 1
        checks.require(labels < num_classes, labels, "labels", f"below num_classes={num_classes}")
    if num_classes > checks.MAX_CLASSES:
        raise ValueError(
            f"The labels make {num_classes:,} classes, and the limit is {checks.MAX_CLASSES:,}. "
            f"Number the classes from 0 without gaps. {_ANY_LABELS}"
        )
    return labels.astype(np.int32), num_classes


def checked_weights(weights: ArrayLike | None, num_rows: int, dtype: Any) -> Array:
    """Gives one non-negative weight for each row."""
    if weights is None:
        return checks.to_device(np.ones(num_rows, dtype))
    weights = checks.as_nonnegative(weights, "weights")
    if weights.shape != (num_rows,):
        raise ValueError(
            f"weights must have shape ({num_rows},), one for each point, got {weights.shape}."
        )
    if not checks.is_traced(weights) and not np.asarray(weights).any():
        raise ValueError(
            f"The weights are all zero in {weights.dtype}, which leaves no samples. "
            "Give at least one row a positive weight."
        )
    return weights


def _checked_points(given: Any) -> Any:
    points = checks.as_floats(given, "points")
    if points.ndim not in (1, 2):
        raise ValueError(
            f"points must have shape [N, m] or [N], got {points.shape}. Flatten each sample."
        )
    if points.size == 0:
        raise ValueError(f"points has shape {points.shape}: there are no samples, or no features.")
    if not checks.is_traced(points):
        finite = np.isfinite(np.asarray(points)).reshape(len(points), -1).all(1)
        if not finite.all():
            raise ValueError(
                f"points must be finite in {points.dtype}, but row {np.argmin(finite)} holds NaN "
                "or infinity. Drop or impute it."
            )
    return points


def _needed_origin(given: Any, points: Any) -> np.ndarray | None:
    """An origin for the columns in which rounding would blur the differences, if there are any."""
    if isinstance(given, Array) or given.dtype.itemsize < 4 or given.dtype == points.dtype:
        return None
    error = np.abs(_rounding_errors(given, points)).max(0)
    # Quartiles, so that a placeholder such as 0 among timestamps does not hide the problem.
    some = given[:: max(1, len(given) // 1024)].astype(np.float64)
    low, middle, high = np.quantile(some, [0.25, 0.5, 0.75], axis=0)
    spread = np.where(high > low, high - low, np.ptp(some, axis=0))
    far = np.abs(middle) > np.where(spread > 0, 1e3 * spread, 2**24)
    blurred = far & ((error > 0) | (np.abs(middle) >= 2**24))
    return np.where(blurred, middle, 0).astype(points.dtype) if blurred.any() else None


def _rounding_errors(given: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return (given.astype(np.float64) - rounded).astype(rounded.dtype)
