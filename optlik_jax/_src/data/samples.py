"""Weighted, labelled points, as users hold them."""

from typing import Self, cast

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.arguments.exact import as_plain_floats
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import PyTreeNode, assemble, replace, set_fields, static
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.types import ArrayLike, Labels, Rows
from optlik_jax._src.data import recentring as offsets
from optlik_jax._src.data.recentring import Recentring
from optlik_jax._src.data.validation import checked_labels, checked_points, checked_weights, unit_of
from optlik_jax._src.grouping.blocks import Blocks, arrange_by_class
from optlik_jax._src.staging.backend import is_on_accelerator
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.staging.programs import Effort, jitted
from optlik_jax._src.tables import containers, frames, naming
from optlik_jax._src.tables import labels as labelling
from optlik_jax._src.tables.classes import Classes
from optlik_jax._src.tables.column import Column
from optlik_jax._src.tables.schema import Schema


class Samples(PyTreeNode, saved_as="Samples"):
    """The samples of every class.

    The arrays are copied. Points and weights may be traced, and so may labels when `num_classes`
    is given. Float64 or int64 columns with a large offset, such as timestamps, keep their
    differences even when JAX computes in float32.

    Args:
        points: `[N, m]`, or `[N]` when each sample and each query is a scalar. If it is a frame,
            the columns of queries are matched to its own by name.
        labels: `[N]`, booleans or whole numbers in `0..C-1`. Without them there is one
            distribution, and likelihoods have no class axis.
        weights: `[N]`, non-negative, normalised within each class. A weight of 2 repeats the row.
            A weight of 0 drops it, whatever its label, so padding may be labelled -1.
        num_classes: `C`, at most a million. The default is the largest label plus one.

    Example:
        >>> ol.Samples([[0.0, 1.0], [2.0, 0.5], [3.0, 3.0]], labels=[0, 0, 1]).num_classes
        2
    """

    points: Float[Array, " rows *features"]
    labels: Int[Array, " rows"] | None
    weights: Float[Array, " rows"]
    # The rows arranged by class, if they have labels.
    blocks: Blocks | None
    # The points measured from a nearby origin, if rounding would blur them.
    recentring: Recentring | None
    num_classes: int = static()
    # How to read a table's rows, in samples that were made from one.
    schema: Schema | None = static()
    # The label of each class, if it is not the class's number.
    classes: Classes | None = static()
    # The user's weights over these, which is 1 unless their dtype could not hold them.
    weight_unit: float = static()

    def __init__(
        self,
        points: Rows,
        labels: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        num_classes: int | None = None,
    ) -> None:
        containers.require_one_order(points=points, labels=labels, weights=weights)
        schema = None
        table = points if containers.is_sparse(points) else containers.unpacked(points, "points")
        if containers.is_frame(table):
            names, table = frames.numeric_columns(table, "points")
            schema = None if naming.are_positions(names) else Schema(tuple(map(Column, names)))
        samples = build_samples(cast(Rows, table), labels, weights, num_classes)
        set_fields(self, **vars(samples) | {"schema": schema})

    def __repr__(self) -> str:
        shape = getattr(self.points, "shape", None)
        return f"Samples(points of shape {shape}, num_classes={self.num_classes})"

    def __saved_fields__(self) -> Fields:
        fields = dict(vars(self))
        del fields["blocks"]  # They follow from the labels.
        return fields | {"recentring": None if self.recentring is None else tuple(self.recentring)}

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        recentring = fields.pop("recentring")
        schema = fields.pop("schema")
        classes = fields.pop("classes")
        weight_unit = float(fields.pop("weight_unit"))
        if not 0 < weight_unit < np.inf:
            raise ValueError(f"The unit of the weights is {weight_unit}.")
        samples = build_samples(**fields, takes_missing=True)

        if classes is not None and len(classes.array()) != samples.num_classes:
            raise ValueError(f"The labels do not fit {samples.num_classes} classes.")
        if schema is not None:
            checks.require_instance(schema, "schema", Schema, "that of a fitted model")
            if len(schema.columns) != num_features(samples):
                raise ValueError(
                    f"There are {len(schema.columns)} columns for {num_features(samples)} features."
                )
        if recentring is not None:
            samples = replace(samples, recentring=_checked_recentring(recentring, samples))
        statics = {"schema": schema, "classes": classes, "weight_unit": weight_unit}
        return assemble(cls, **vars(samples) | statics)

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        labels = fields["labels"]
        # In a pickled gradient, the labels' place holds no integers.
        has_labels = getattr(labels, "ndim", 0) == 1 and labels.dtype.kind == "i"
        blocks = arrange_by_class(labels, fields["num_classes"]) if has_labels else None
        recentring = None if fields["recentring"] is None else Recentring(*fields["recentring"])
        if recentring is not None and np.ndim(recentring.origin):
            recentring = offsets.classified(recentring)
        return assemble(cls, **fields | {"blocks": blocks, "recentring": recentring})


def build_samples(
    points: Rows,
    labels: Labels | None,
    weights: ArrayLike | None,
    num_classes: int | None,
    *,
    takes_missing: bool = False,
    dtype: DTypeLike | None = None,
) -> Samples:
    """Builds `Samples`, in which NaN may be a missing value, and perhaps in a given dtype."""
    if containers.is_sparse(points):  # Only a fitted model makes it dense unasked.
        exact = checks.as_numbers(points, "points")
    else:
        exact = frames.as_numeric_rows(points, "points")
    with np.errstate(over="ignore"):
        rounded = checked_points(exact if dtype is None else exact.astype(dtype), takes_missing)

    # Inside someone's program, the samples may be a memory bank that has yet to fill.
    may_be_empty = checks.has_tracer(rounded)
    row_weights = checked_weights(weights, len(rounded), rounded.dtype, may_be_empty)

    numbers = None
    blocks = None
    if labels is not None:
        numbers, num_classes = checked_labels(
            labels, len(rounded), num_classes, None if weights is None else row_weights
        )
        blocks = arrange_by_class(numbers, num_classes)
    elif num_classes not in (None, 1):
        raise ValueError(f"num_classes is {num_classes}, but there are no labels. Pass labels.")

    samples = assemble(
        Samples,
        points=checks.private_copy(rounded),
        labels=None if numbers is None else checks.private_copy(numbers),
        weights=row_weights,
        blocks=blocks,
        recentring=jax.tree.map(checks.to_device, offsets.recentre_if_needed(exact, rounded)),
        num_classes=num_classes or 1,
        schema=None,
        weight_unit=1.0 if weights is None else unit_of(weights),
        classes=None if labels is None else _boolean_classes(labels, num_classes),
    )
    return samples if checks.is_traced(samples) else placed_like(points, samples)


def as_samples(samples: Samples | ArrayLike) -> Samples:
    """Lets a plain array stand for unlabelled samples."""
    return samples if isinstance(samples, Samples) else Samples(samples)


def without_names(samples: Samples) -> Samples:
    """Drops the names of columns and classes, so that models share their compiled programs."""
    return replace(samples, schema=None, classes=None, weight_unit=1.0)


def with_names_of(source: Samples, samples: Samples) -> Samples:
    """Undoes `without_names`."""
    return replace(
        samples, schema=source.schema, classes=source.classes, weight_unit=source.weight_unit
    )


def are_split(samples: Samples) -> bool:
    """Returns whether `shard` has split the samples over devices."""
    return samples.blocks is not None and bool(samples.blocks.mesh_axes)


def require_unsharded(samples: Samples) -> None:
    """Raises an error for samples that `are_split`."""
    if are_split(samples):
        raise ValueError(
            "These samples are split over devices, so they can only predict and be tuned. "
            "Use the classifier that was passed to ol.shard."
        )


def labels_and_blocks(samples: Samples) -> tuple[Int[Array, " rows"], Blocks]:
    """Returns the labels and the arrangement by class, or raises an error if there are none."""
    checks.require_instance(samples, "samples", Samples, "ol.Samples(points, labels)")
    if samples.labels is None or samples.blocks is None:
        raise ValueError("samples has no labels. Build it as ol.Samples(points, labels).")
    return samples.labels, samples.blocks


@with_standard_promotion
def require_original_labels(samples: Samples) -> None:
    """Raises an error if the labels of concrete samples were replaced. Traced ones give NaN."""
    labels = samples.labels
    blocks = samples.blocks
    if labels is None or blocks is None or blocks.mesh_axes or checks.is_traced(samples):
        return
    if is_on_accelerator(labels):
        with jax.core.eval_context():
            fits = jax.device_get(jitted(Blocks.fit_labels, Effort.FULL)(blocks, labels))
    else:
        fits = jax.device_get(blocks).fit_labels(np.asarray(labels))
    if not fits:
        raise ValueError(
            "The labels were replaced after the samples were built, as by eqx.tree_at. Samples are "
            "arranged by class when they are built, so build new ones: ol.Samples(points, labels)."
        )


def num_features(samples: Samples) -> int:
    """Returns the length of a row, which is 1 for scalar samples."""
    return samples.points.shape[1] if samples.points.ndim == 2 else 1


def host_points(samples: Samples) -> np.ndarray:
    """Returns the points as floats in NumPy. Recentred ones get lost digits back, in float64."""
    return as_plain_floats(exact_points(samples))


def exact_points(samples: Samples) -> np.ndarray:
    """Returns the points in NumPy, with every digit that they came with. They may be objects."""
    if samples.recentring is None:
        return np.asarray(samples.points)
    return offsets.exact_points(samples.points, samples.recentring)


def named_points(samples: Samples) -> Rows:
    """Returns the exact points, as columns by name if they came from a frame of plain numbers."""
    points = exact_points(samples)
    columns = () if samples.schema is None else samples.schema.columns
    if not columns or any(column != Column(column.name) or not column.name for column in columns):
        return points
    return {str(column.name): values for column, values in zip(columns, points.T, strict=True)}


def origin_of(samples: Samples) -> Float[np.ndarray, " parts *features"]:
    """Returns the point from which the samples are measured, which is usually 0."""
    if samples.recentring is None:
        return np.zeros((offsets.ORIGIN_PARTS, *samples.points.shape[1:]), samples.points.dtype)
    return np.asarray(samples.recentring.origin)


def with_origin(samples: Samples, origin: Float[np.ndarray, " parts *features"] | None) -> Samples:
    """Measures the samples from another origin, or from 0."""
    recentring = None if origin is None else offsets.recentre(exact_points(samples), origin)
    return replace(samples, recentring=recentring)


def centred_host_points(samples: Samples) -> Float[np.ndarray, "rows features"]:
    """Returns the points less their origin, as a matrix in float64."""
    points = exact_points(samples)
    if samples.recentring is not None:
        points = offsets.exact_difference(points, samples.recentring.origin)
    return points.astype(np.float64).reshape(len(points), -1)


def class_weights(samples: Samples) -> Float[np.ndarray, " classes"]:
    """Returns the total weight of each class of labelled, concrete samples, in float64."""
    return np.bincount(np.asarray(samples.labels), np.asarray(samples.weights), samples.num_classes)


def class_labels(samples: Samples) -> Shaped[np.ndarray, " classes"]:
    """Returns the user's label for each class."""
    return np.arange(samples.num_classes) if samples.classes is None else samples.classes.array()


def class_numbers(samples: Samples, y: Labels, num_rows: int) -> Int[np.ndarray, " rows"]:
    """Returns the class that each of the user's labels stands for."""
    y = labelling.read(y, "y") if samples.classes is None else samples.classes.numbers_of(y, "y")
    numbers, _ = checked_labels(y, num_rows, samples.num_classes)
    return np.asarray(numbers)


def _boolean_classes(labels: Labels, num_classes: int | None) -> Classes | None:
    """Returns the classes False and True, if the labels are booleans and there are no others."""
    if not isinstance(labels, Array) and not checks.is_traced(labels):
        labels = labelling.as_array(labels, "labels")
    if checks.as_numbers(labels, "labels").dtype.kind != "b" or num_classes not in (1, 2):
        return None
    return Classes.of(np.array([False, True])[:num_classes])


def _checked_recentring(arrays: tuple[np.ndarray, ...], samples: Samples) -> Recentring:
    recentring = Recentring(*(checks.as_floats(array, "recentring") for array in arrays))
    shape = samples.points.shape
    origin, *by_row = recentring
    if origin.shape != (offsets.ORIGIN_PARTS, *shape[1:]) or any(a.shape != shape for a in by_row):
        raise ValueError(f"The recentring does not fit points of shape {shape}.")
    return jax.tree.map(checks.to_device, offsets.classified(recentring))
