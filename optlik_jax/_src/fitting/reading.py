"""Reads and checks what `fit` is given."""

from typing import cast

import numpy as np
from jaxtyping import Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.arguments.exact import as_plain_floats
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import ArrayLike, Labels, Rows
from optlik_jax._src.data import copies
from optlik_jax._src.data.resizing import group_equal_rows
from optlik_jax._src.data.samples import (
    Samples,
    build_samples,
    class_labels,
    class_weights,
    host_points,
)
from optlik_jax._src.fitting.embeddings.appearance import look_like_packed_bits
from optlik_jax._src.methods import parameters
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.divergences import Divergence
from optlik_jax._src.metrics.norms import Hamming
from optlik_jax._src.runtime.inputs import require_precision
from optlik_jax._src.tables import cells, containers, frames, training_table
from optlik_jax._src.tables import labels as labelling
from optlik_jax._src.tables.classes import number_classes
from optlik_jax._src.tables.schema import Schema
from optlik_jax._src.tables.spelling import quoted
from optlik_jax._src.tables.training_table import ColumnChoice

# So few columns of probabilities cost little, even if most are empty.
_FEW_CLASSES = 16


def read_samples(
    x: Rows,
    y: Labels,
    method: Method | None = None,
    weights: ArrayLike | None = None,
    categorical: ColumnChoice | None = None,
    allow_missing: bool | None = None,
) -> tuple[Samples, bool]:
    """Returns the samples with their names, and whether the model is to take missing values."""
    if y is None:
        raise ValueError("y is None. Pass a label for each row of x.")
    if allow_missing not in (None, True, False):
        raise TypeError(f"allow_missing must be True, False or None, got {allow_missing!r}.")
    if method is not None:
        checks.require_instance(method, "method", Method, "ol.Wasserstein(0.1)")

    x = cast(Rows, containers.unpacked(x, "x"))
    points, schema = training_table.read(x, categorical)
    labels = labelling.read(labelling.without_weightless(y, weights), "y")
    classes = None
    if not labelling.are_class_numbers(labels) or _leave_most_columns_empty(labels):
        labels, classes = number_classes(labels, "y")

    takes_missing = False
    if points.ndim in (1, 2) and points.size:  # Otherwise `build_samples` says what is wrong.
        table = as_plain_floats(points).reshape(len(points), -1)
        training_table.require_finite(table, schema)
        takes_missing = _decide_on_missing(table, schema, allow_missing)
        if takes_missing and method is not None and not parameters.takes_missing(method):
            schema = training_table.with_fills(schema, table, isinstance(method, Divergence))
            points = np.asarray(schema.filled(points.reshape(table.shape))).reshape(points.shape)

    samples = build_samples(points, labels, weights, None, takes_missing=True)
    samples = replace(samples, schema=schema, classes=classes or samples.classes)
    require_two_classes(class_labels(samples)[class_weights(samples) > 0])
    _require_unpacked(x, samples)
    if method is not None:
        parameters.check_method(method, samples)
        require_precision(method, samples)
        _require_no_categories_as_numbers(method, schema)
        _require_discrete_data(method, samples)
    return samples, takes_missing


def require_two_classes(present: Shaped[np.ndarray, " classes"]) -> None:
    """Raises an error if only one label has rows with weight."""
    if len(present) == 1:
        raise ValueError(f"y holds only one class, {quoted(present[0])}. fit needs at least two.")


def read_groups(groups: Labels | None, num_rows: int) -> Int[np.ndarray, " rows"] | None:
    """Numbers the groups of rows that are held out together."""
    if groups is None:
        return None
    names = cells.as_vector(groups, "groups")
    if len(names) != num_rows:
        raise ValueError(
            f"groups must have shape ({num_rows},), one for each row, got {names.shape}."
        )
    labelling.require_complete(names, "groups")
    if names.dtype == object:  # Objects of mixed types cannot be sorted.
        names = names.astype(str)
    distinct, numbers = np.unique(names, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError(
            "groups holds only one group, so nothing could be held out. Give two or more."
        )
    return numbers


def _decide_on_missing(
    table: np.ndarray, schema: Schema | None, allow_missing: bool | None
) -> bool:
    has_missing = np.isnan(table).any(1)
    if allow_missing is None:
        # Where people type text, they also leave cells empty.
        has_text = schema is not None and any(column.holds_text for column in schema.columns)
        return bool(has_text or has_missing.any())
    if not allow_missing and has_missing.any():
        raise ValueError(
            f"Row {has_missing.argmax()} of x has a missing value, but allow_missing is False."
        )
    return bool(allow_missing)


def _require_no_categories_as_numbers(method: Method, schema: Schema | None) -> None:
    metric = parameters.metric_of(method)
    if schema is None or parameters.takes_missing(method) or isinstance(metric, Hamming):
        return
    # Two levels have no order to get wrong.
    names = [c.name for c in schema.columns if c.kind == "category" and len(c.levels) > 2]
    if names:
        raise ValueError(
            f"This {type(method).__name__} would read the levels of {names} as numbers in an "
            "arbitrary order. Leave method at its default, use the Hamming metric, or pass one-hot "
            "columns."
        )


def _require_discrete_data(method: Method, samples: Samples) -> None:
    if not isinstance(method, Divergence):
        return
    points = host_points(samples)[np.asarray(samples.weights) > 0]
    points = points.reshape(len(points), -1)
    distinct, _ = group_equal_rows(points)
    if len(distinct) == len(points) or not copies.expected_equals(points, len(distinct)).any():
        raise ValueError(
            f"{type(method).__name__} only asks whether points are equal, and no sample repeats "
            "but for copies, so it can learn nothing. Use Wasserstein for continuous features."
        )


def _leave_most_columns_empty(labels: Shaped[np.ndarray, " rows"]) -> bool:
    return bool(labels.max(initial=0) >= max(2 * len(np.unique(labels)), _FEW_CLASSES))


def _require_unpacked(x: Rows, samples: Samples) -> None:
    if not look_like_packed_bits(samples):
        return
    columns = frames.columns_of(x if containers.is_frame(x) else np.asarray(x), "x")
    if all(column.values.dtype.kind != "f" for column in columns):
        raise ValueError(
            "x looks like binary embeddings that are packed into bytes, and a byte's value says "
            "little. Pass np.unpackbits(x.astype(np.uint8), axis=1). If the bytes are "
            "measurements, pass them as floats, which are taken as they are."
        )
