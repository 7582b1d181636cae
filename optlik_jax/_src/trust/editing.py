"""Adds and removes a classifier's rows, with no refit."""

from typing import cast

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.arguments.exact import as_plain_floats, common_dtype
from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import ArrayLike, Labels, Rows
from optlik_jax._src.data.samples import (
    Samples,
    build_samples,
    class_labels,
    class_weights,
    exact_points,
    require_unsharded,
    with_names_of,
)
from optlik_jax._src.data.validation import checked_labels, checked_weights
from optlik_jax._src.grouping.blocks import arrange_by_class
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.few_shot import regrown
from optlik_jax._src.inference.models import EditableT, Estimator, labelled_classifier, same_kind_as
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import (
    has_radius_per_class,
    radius_of,
    takes_missing,
    with_radius,
)
from optlik_jax._src.runtime.inputs import encode_queries
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.tables import containers
from optlik_jax._src.tables import labels as labelling
from optlik_jax._src.tables.containers import require_one_order
from optlik_jax._src.tables.misreading import with_hints
from optlik_jax._src.trust.forgetting import method_without, schema_without


def add_samples(
    clf: EditableT, x: Rows, y: Labels, *, weights: ArrayLike | None = None
) -> EditableT:
    """Returns a model that also holds these rows. The metric and the temperature do not change.

    Each class's prior grows with its weight, and old classes keep their radii. A new class takes
    the geometric mean of the old radii, and a prior that treats its samples like theirs. But an
    untuned head of `few_shot` becomes the one that its new samples give.

    Args:
        clf: a classifier or a fitted estimator, which is not changed. The result is of its kind.
        x: new rows, or one row, in any form that it takes. A category may bring new levels.
        y: their labels. New ones make new classes. A classifier's new columns follow the old
            ones, and an estimator's columns stay sorted.
        weights: on the scale of those that the model was given. The default is 1 for each row. An
            estimator applies its `class_weight` to them.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(ol.add_samples(clf, [9.0], [2]).predict([0.5, 8.0]))
        [0 2]
    """
    old = labelled_classifier(clf)
    require_unsharded(old.samples)
    if checks.is_traced((old, x, y, weights)):
        raise TypeError("An argument is traced. Call add_samples outside jit, grad and vmap.")

    require_one_order(x=x, y=y, weights=weights)
    x = cast(Rows, containers.unpacked(x, "x"))  # A stream can be read only once.
    samples = old.samples
    if samples.schema is not None:
        with with_hints(x):
            samples = replace(samples, schema=samples.schema.with_levels_of(x, "x"))
    rows = _read_new_rows(old.method, samples, x)
    y = [y] if labelling.as_array(y, "y").ndim == 0 else y
    if len(rows) == labelling.as_array(y, "y").size == 0:
        return same_kind_as(clf, checks.unshared(old))

    y = labelling.without_weightless(y, weights)
    labelling.require_complete(y, "y")
    if samples.classes is not None:
        classes = samples.classes.extended(y, "y")
        # Beside other numbers, a classifier's False and True are the class numbers 0 and 1.
        become_numbers = samples.classes.are_booleans and not classes.are_booleans
        if become_numbers and not isinstance(clf, Estimator):
            samples = replace(samples, classes=None)
        else:
            samples = replace(samples, classes=classes)
            y = classes.numbers_of(y, "y")
    labels, num_classes = checked_labels(y, len(rows), None)
    num_classes = max(num_classes, samples.num_classes)
    weights = np.ones(len(rows)) if weights is None else checks.as_numbers(weights, "weights")
    weights = np.atleast_1d(np.asarray(weights))
    checked_weights(weights, len(rows), samples.points.dtype)
    weights = weights.astype(np.float64) / samples.weight_unit
    if isinstance(clf, Estimator):
        weights = weights * clf.__class_weights__(class_labels(samples))[labels]

    samples = _append(samples, rows, np.asarray(labels), weights, num_classes)
    added = np.bincount(labels, weights, num_classes)
    method, prior = _grow_parameters(old, added)
    return same_kind_as(clf, regrown(old, _rebuilt(old, method, samples, prior)))


def remove_samples(model: EditableT, rows: ArrayLike) -> EditableT:
    """Returns a model without some samples. Nothing is fitted again.

    Each class's prior shrinks with its weight. A class may become empty, and then keeps its column,
    with probability 0. No cell of a removed row stays in the model. A learned metric still depends
    on those rows, so only a new `fit` forgets them wholly.

    Args:
        model: a classifier or a fitted estimator, which is not changed. The result is of its kind.
        rows: positions among the samples, as `support` gives them, or `[N]` booleans. The rows that
            remain close up, in their order.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 3.0, 4.0], [0, 0, 1]))
        >>> print(clf.predict(2.9), ol.remove_samples(clf, [1]).predict(2.9))
        0 1
    """
    old = labelled_classifier(model)
    require_unsharded(old.samples)
    if checks.is_traced((old, rows)):
        raise TypeError("An argument is traced. Call remove_samples outside jit, grad and vmap.")
    is_kept = ~_as_mask(np.asarray(rows), len(old.samples.points))

    before = class_weights(old.samples)
    kept_weights = np.asarray(old.samples.weights) * is_kept
    after = np.bincount(np.asarray(old.samples.labels), kept_weights, len(before))
    prior = np.asarray(old.prior) * np.where(before > 0, after / safe_divisor(before), 1)
    if not (prior * after).any():
        raise ValueError("rows holds every sample that has weight. Leave at least one.")
    prior = (prior / prior.sum()).astype(old.prior.dtype)
    samples = _without_rows(old.samples, is_kept)
    method = old.method if is_kept.all() else method_without(old.method, old.samples, is_kept)
    return same_kind_as(model, regrown(old, _rebuilt(old, method, samples, prior)))


def with_classes_in_order(clf: Classifier, order: Int[np.ndarray, " classes"]) -> Classifier:
    """Renumbers a classifier's classes, so that class `order[c]` becomes class `c`."""
    labels = np.argsort(order).astype(np.int32)[np.asarray(clf.samples.labels)]
    blocks = arrange_by_class(labels, len(order))
    samples = replace(clf.samples, labels=checks.to_device(labels), blocks=blocks)
    method = clf.method
    if has_radius_per_class(method):
        method = with_radius(method, checks.to_device(np.asarray(radius_of(method))[order]))
    return _rebuilt(clf, method, samples, np.asarray(clf.prior)[order])


def with_classes_scaled(clf: Classifier, factors: Float[np.ndarray, " classes"]) -> Classifier:
    """Multiplies the weights and the prior of each class by a factor."""
    weights = np.asarray(clf.samples.weights) * factors[np.asarray(clf.samples.labels)]
    weights = checks.to_device(weights.astype(clf.samples.weights.dtype))
    prior = np.asarray(clf.prior) * factors
    prior = (prior / prior.sum()).astype(clf.prior.dtype)
    return _rebuilt(clf, clf.method, replace(clf.samples, weights=weights), prior)


def _rebuilt(old: Classifier, method: Method, samples: Samples, prior: np.ndarray) -> Classifier:
    """Builds the edited classifier where the old one lies, on a device or on a mesh."""
    clf = Classifier(checks.unshared(method), samples, prior, old.temperature)
    clf = replace(clf, mesh_layout=old.mesh_layout)
    return placed_like(old.samples.points, clf)


def _read_new_rows(
    method: Method, samples: Samples, x: Rows
) -> Shaped[np.ndarray, " rows *features"]:
    rows = np.asarray(encode_queries(method, samples, x, "x"))
    if rows.ndim > samples.points.ndim:
        raise ValueError(f"x must be one row or a table of rows, got shape {rows.shape}.")
    rows = rows.reshape(-1, *samples.points.shape[1:])
    is_usable = checks.usable_rows(as_plain_floats(rows), takes_missing(method))
    if not is_usable.all():
        raise ValueError(
            f"Row {is_usable.argmin()} of x holds infinity, or a missing value that this "
            "model does not take."
        )
    return rows


def _append(
    samples: Samples, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray, num_classes: int
) -> Samples:
    """Builds the samples again from their exact points, since new rows may bring a large offset."""
    dtype = samples.points.dtype
    points = [exact_points(samples), rows]
    grown = build_samples(
        np.concatenate(points, dtype=common_dtype(points)),
        np.concatenate([np.asarray(samples.labels), labels]),
        np.concatenate([samples.weights, weights], dtype=np.float64),
        num_classes,
        takes_missing=True,
        dtype=dtype,
    )
    weight_unit = samples.weight_unit * grown.weight_unit
    return replace(with_names_of(samples, grown), weight_unit=weight_unit)


def _without_rows(samples: Samples, is_kept: Bool[np.ndarray, " rows"]) -> Samples:
    """Builds the samples again from their exact points, since their origin may be a removed row."""
    kept = build_samples(
        exact_points(samples)[is_kept],
        np.asarray(samples.labels)[is_kept],
        np.asarray(samples.weights)[is_kept],
        samples.num_classes,
        takes_missing=True,
        dtype=samples.points.dtype,
    )
    return replace(with_names_of(samples, kept), schema=schema_without(samples, is_kept))


def _grow_parameters(
    clf: Classifier, added: Float[np.ndarray, " classes"]
) -> tuple[Method, Float[np.ndarray, " classes"]]:
    """Returns the method and the prior, once this much weight is added to each class."""
    num_classes = len(added)
    before = pad_rows(class_weights(clf.samples), num_classes, "constant")
    prior = pad_rows(np.asarray(clf.prior, np.float64), num_classes, "constant")
    gets_first_rows = (before == 0) & (added > 0)

    # A learned prior also cancels the effect of its class's radius, so both take the same mean.
    is_known = (before > 0) & (prior > 0)
    if is_known.any():
        prior_per_weight = _geometric_mean(prior[is_known] / before[is_known])
    else:
        prior_per_weight = 1 / before.sum()
    grown_prior = prior * (1 + added / safe_divisor(before))
    prior = np.where(gets_first_rows, prior_per_weight * added, grown_prior)

    method = clf.method
    if has_radius_per_class(method):
        radii = pad_rows(np.array(radius_of(method)), num_classes, "constant")
        is_new_class = np.arange(num_classes) >= clf.samples.num_classes
        radii[is_new_class | gets_first_rows] = _geometric_mean(radii[before > 0])
        method = with_radius(method, checks.to_device(radii))
    return method, (prior / prior.sum()).astype(clf.prior.dtype)


def _geometric_mean(values: Float[np.ndarray, " classes"]) -> float:
    """Ignores zeros and infinities, unless there is nothing else."""
    usable = values[(values > 0) & np.isfinite(values)]
    return float(np.exp(np.log(usable).mean())) if usable.size else float(values.max())


def _as_mask(rows: np.ndarray, num_rows: int) -> Bool[np.ndarray, " rows"]:
    if rows.dtype == bool and rows.shape == (num_rows,):
        return rows
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(
            f"rows must be positions, or one boolean for each sample, got {rows.dtype}."
        )
    rule = f"positions from 0 to {num_rows - 1}, without the -1 that pads support"
    checks.require((rows >= 0) & (rows < num_rows), rows, "rows", rule)
    return np.isin(np.arange(num_rows), rows)
