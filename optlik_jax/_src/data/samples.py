"""Weighted, labelled points."""

import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import Blocks, arrange, one_group
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import magnitude_bits
from optlik_jax._src.core.pytree import Pytree, assemble, assign, fields_of, replace, static
from optlik_jax._src.data import frames, precision
from optlik_jax._src.data.labels import Classes, require_complete
from optlik_jax._src.data.precision import Recentring
from optlik_jax._src.data.schema import Schema

_ANY_LABELS = "ol.fit and OptimisticClassifier take any labels, and their models keep them."


class Samples(Pytree, saved_as="Samples"):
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
    recentring: Recentring | None
    num_classes: int = static()
    # How to read a table's rows, in samples that `fit` made from one.
    schema: Schema | None = static()
    # The label of each class, if it is not the class's number.
    classes: Classes | None = static()

    def __init__(
        self,
        points: ArrayLike,
        labels: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        num_classes: int | None = None,
    ) -> None:
        assign(self, **fields_of(build(points, labels, weights, num_classes)))

    @property
    def origin(self) -> Array | None:
        """The point from which distances are measured, in parts, if it is not 0."""
        return None if self.recentring is None else self.recentring.origin

    def saved_fields(self) -> dict[str, Any]:
        fields = {name: value for name, value in fields_of(self).items() if name != "blocks"}
        return fields | {"recentring": self.recentring and tuple(self.recentring)}

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        recentring, schema = fields.pop("recentring"), fields.pop("schema")
        classes = fields.pop("classes")
        samples: Any = build(**fields, gaps=True)
        if classes is not None and len(classes.array()) != samples.num_classes:
            raise ValueError(f"The labels do not fit {samples.num_classes} classes.")
        if schema is not None:
            checks.require_instance(schema, "schema", Schema, "that of a fitted model")
            schema.check(num_features(samples))
        if recentring is not None:
            recentring = Recentring(*(checks.as_floats(a, "recentring") for a in recentring))
            shape = samples.points.shape
            if [a.shape for a in recentring] != [
                (precision.ORIGIN_PARTS, *shape[1:]),
                *[shape] * 3,
            ]:
                raise ValueError(f"The recentring does not fit points of shape {shape}.")
            samples = replace(samples, recentring=jax.tree.map(checks.to_device, recentring))
        return replace(samples, schema=schema, classes=classes)

    @classmethod
    def from_pickled(cls, fields: dict[str, Any]) -> Self:
        labels, recentring = fields["labels"], fields["recentring"]
        usable = getattr(labels, "ndim", 0) == 1 and labels.dtype.kind == "i"
        blocks = arrange(labels, fields["num_classes"]) if usable else None
        derived = {"blocks": blocks, "recentring": recentring and Recentring(*recentring)}
        return assemble(cls, **fields | derived)

    def __repr__(self) -> str:
        shape = getattr(self.points, "shape", None)
        return f"Samples(points of shape {shape}, num_classes={self.num_classes})"


def build(
    points: ArrayLike,
    labels: ArrayLike | None,
    weights: ArrayLike | None,
    num_classes: int | None,
    *,
    gaps: bool = False,
    dtype: Any = None,
) -> Samples:
    """`Samples(...)`, in which NaN may stand for `gaps`, and perhaps in a given working dtype."""
    if not frames.is_sparse(points):
        points = frames.with_vectors_spread(frames.dense(points, "points"), "points")
    given = checks.as_numbers(points, "points")
    with np.errstate(over="ignore"):
        points = _checked_points(given if dtype is None else given.astype(dtype), gaps)
    if labels is not None:
        labels, num_classes = checked_labels(labels, len(points), num_classes)
    elif num_classes not in (None, 1):
        raise ValueError(f"num_classes is {num_classes}, but there are no labels. Pass labels.")
    return assemble(
        Samples,
        points=_owned(points),
        labels=None if labels is None else checks.to_device(labels),
        weights=_owned(checked_weights(weights, len(points), points.dtype)),
        blocks=None if labels is None else arrange(labels, num_classes or 1),
        recentring=jax.tree.map(checks.to_device, precision.needed_recentring(given, points)),
        num_classes=num_classes or 1,
        schema=None,
        classes=None,
    )


def as_samples(samples: Samples | ArrayLike) -> Samples:
    """Lets a plain array stand for unlabelled samples."""
    return samples if isinstance(samples, Samples) else Samples(samples)


def unnamed(samples: Samples) -> Samples:
    """The samples without the names in their structure, so that models share their programs."""
    return replace(samples, schema=None, classes=None)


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
    points, recentring = samples.points, samples.recentring
    if recentring is not None:
        # XLA would otherwise regroup these terms when some are constants, and lose the small one.
        change = lax.optimization_barrier(points - recentring.rounded)
        points = change + recentring.centred
    return points.reshape(len(points), -1)


def host_points(samples: Samples, dtype: Any = np.float64) -> np.ndarray:
    """The points in NumPy. If they are recentred, in `dtype`, with what rounding took."""
    if samples.recentring is None:
        return np.asarray(samples.points)
    origin, rounded, centred, lost = (np.asarray(a, np.longdouble) for a in samples.recentring)
    return (origin.sum(0) + (np.asarray(samples.points) - rounded + centred + lost)).astype(dtype)


def are_valid(samples: Samples, gaps: bool = False) -> Array:
    """Repeats the constructor's checks, for values that were traced there."""
    valid = (~jnp.isinf(samples.points) if gaps else jnp.isfinite(samples.points)).all()
    weights = samples.weights
    negative = jnp.signbit(weights) & (magnitude_bits(weights) > 0)
    valid &= (jnp.isfinite(weights) & ~negative).all()
    if samples.labels is not None:
        valid &= ((samples.labels >= 0) & (samples.labels < samples.num_classes)).all()
    return blocks_of(samples).across_shards((~valid).astype(jnp.int32)) == 0


def labels_of(samples: Samples) -> np.ndarray:
    """The `[C]` label of each class."""
    return np.arange(samples.num_classes) if samples.classes is None else samples.classes.array()


def class_numbers(samples: Samples, y: ArrayLike, num_rows: int) -> np.ndarray:
    """The class of each of a model's own labels."""
    require_complete(y, "y")
    if samples.classes is not None:
        y = samples.classes.positions(y, "y")
    return checked_labels(y, num_rows, samples.num_classes)[0]


def checked_labels(labels: ArrayLike, num_rows: int, num_classes: int | None) -> tuple[Any, int]:
    """Gives int32 labels and the number of classes."""
    holds_objects = not checks.is_traced(labels) and np.asarray(labels).dtype.kind in "USO"
    if holds_objects and not all(
        isinstance(label, numbers.Real | np.bool_) for label in np.asarray(labels).flat
    ):
        raise TypeError(
            f"labels must be whole numbers, got text or missing values. {_ANY_LABELS} "
            "Pass an estimator itself, not its classifier_."
        )
    labels = checks.as_numbers(labels, "labels")
    if labels.shape == (num_rows, 1):
        labels = labels[:, 0]
    if labels.shape != (num_rows,):
        raise ValueError(
            f"labels must have shape ({num_rows},), one for each point, got {labels.shape}."
        )
    if num_classes is not None:
        num_classes = checks.as_count(num_classes, "num_classes")
    if checks.is_traced(labels):
        if num_classes is None:
            raise ValueError("The labels are traced, so their range is unknown. Pass num_classes.")
        labels = jnp.where(
            labels == labels.astype(jnp.int32).astype(labels.dtype), labels.astype(jnp.int32), -1
        )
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
    weights = checks.as_nonnegative(in_range(checks.as_numbers(weights, "weights")), "weights")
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


def _owned(array: Any) -> Array:
    """An array that lives on if its owner donates or deletes it."""
    if not isinstance(array, Array) or checks.is_traced(array):
        return checks.to_device(array)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, may_alias=False)


def _checked_points(given: Any, gaps: bool) -> Any:
    points = checks.as_floats(given, "points")
    if points.ndim not in (1, 2):
        raise ValueError(
            f"points must have shape [N, m] or [N], got {points.shape}. Flatten each sample."
        )
    if points.size == 0:
        raise ValueError(f"points has shape {points.shape}: there are no samples, or no features.")
    if not checks.is_traced(points):
        usable = ~np.isinf(np.asarray(points)) if gaps else np.isfinite(np.asarray(points))
        if not usable.all():
            finite = usable.reshape(len(points), -1).all(1)
            raise ValueError(
                f"points must be finite in {points.dtype}, but row {np.argmin(finite)} holds NaN "
                "or infinity. Drop or impute it. ol.fit takes NaN as a missing value."
            )
    return points


def in_range(weights: Any) -> Any:
    """Rescales host weights that the working dtype cannot hold. Only their ratios matter."""
    limits = np.finfo(checks.float_dtype(weights.dtype))
    if isinstance(weights, Array) or weights.dtype.itemsize <= limits.dtype.itemsize:
        return weights
    sizes = np.abs(weights[np.isfinite(weights) & (weights != 0)])
    if sizes.size == 0 or (limits.tiny <= sizes.min() and sizes.max() <= limits.max):
        return weights
    # Where the range allows, no weight is lost, since each class is normalised on its own.
    fits = np.log2(sizes.max()) - np.log2(sizes.min()) < limits.maxexp - limits.minexp - 2
    unit = np.sqrt(sizes.max()) * np.sqrt(sizes.min()) if fits else sizes.max() / limits.max * 2
    return weights / unit
