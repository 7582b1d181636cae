"""Adds and removes a classifier's rows, with no refit."""

from typing import Any

import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import arrange
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data import queries
from optlik_jax._src.data.labels import require_complete
from optlik_jax._src.data.resizing import map_rows
from optlik_jax._src.data.samples import (
    Samples,
    build,
    checked_labels,
    checked_weights,
    host_points,
    require_unsharded,
)
from optlik_jax._src.inference.classifier import (
    Classifier,
    as_classifier,
    same_kind_as,
)


def add_samples(clf: Any, x: Any, y: ArrayLike, *, weights: ArrayLike | None = None) -> Any:
    """A classifier that also holds these rows. The metric and the temperature stay as they are.

    Each class's prior grows with its weight, and old classes keep their radii. A new class takes
    the geometric mean of the old radii, and a prior that treats its samples like theirs.

    Args:
        clf: a classifier or a fitted estimator, which is not changed. The result is of its kind.
        x: new rows, or one row, in any form that it takes. A category may bring new levels.
        y: their labels. New ones make new classes, whose columns follow the old ones.
        weights: on the scale of the old ones. The default is 1 for each row.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(ol.add_samples(clf, [9.0], [2]).predict([0.5, 8.0]))
        [0 2]
    """
    model, clf = clf, as_classifier(clf)
    require_unsharded(clf.samples)
    if checks.is_traced((clf, x, y, weights)):
        raise TypeError("An argument is traced. Call add_samples outside jit, grad and vmap.")
    old = clf.samples
    if old.schema is not None:
        old = replace(old, schema=old.schema.with_levels_of(x, "x"))
    rows = np.asarray(queries.encoded(old, x))
    if rows.ndim > old.points.ndim:
        raise ValueError(f"x must be one row or a table of rows, got shape {rows.shape}.")
    rows, y = rows.reshape(-1, *old.points.shape[1:]), [y] if np.ndim(y) == 0 else y
    if len(rows) == len(y) == 0:
        return model
    usable = (
        (~np.isinf(rows) if clf.method.takes_gaps() else np.isfinite(rows))
        .reshape(len(rows), -1)
        .all(1)
    )
    if not usable.all():
        raise ValueError(
            f"Row {usable.argmin()} of x holds infinity, or a missing value that this "
            "model does not take."
        )
    require_complete(y, "y")
    if old.classes is not None:
        old = replace(old, classes=(classes := old.classes.extended(y, "y")))
        y = classes.positions(y, "y")
    labels, num_classes = checked_labels(y, len(rows), None)
    num_classes = max(num_classes, old.num_classes)
    weights = (
        np.ones(len(rows))
        if weights is None
        else np.atleast_1d(checks.as_numbers(weights, "weights"))
    )
    checked_weights(weights, len(rows), old.points.dtype)

    given = host_points(old, np.longdouble)
    is_wide = old.points.dtype == np.float64
    points = np.concatenate([given, rows], dtype=np.float64 if is_wide else None)
    all_weights = np.concatenate([old.weights, weights], dtype=np.float64)
    samples = build(
        points,
        np.r_[old.labels, labels],
        all_weights,
        num_classes,
        gaps=True,
        dtype=old.points.dtype,
    )
    samples = replace(samples, schema=old.schema, classes=old.classes)
    return same_kind_as(model, _grown(clf, samples, np.bincount(labels, weights, num_classes)))


def remove_samples(model: Any, rows: ArrayLike) -> Any:
    """A model without some of its samples. The method and the temperature stay as they are.

    Each class's prior shrinks with its weight. A class may become empty, and then keeps its column,
    with probability 0. A learned metric was still fitted to the removed rows, and may hold some as
    landmarks, so only a new `fit` forgets a row wholly.

    Args:
        model: a classifier or a fitted estimator, which is not changed. The result is of its kind.
        rows: positions among the samples, as `support` gives them, or `[N]` booleans. The rows that
            remain close up, in their order.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 3.0, 4.0], [0, 0, 1]))
        >>> print(clf.predict(2.9), ol.remove_samples(clf, [1]).predict(2.9))
        0 1
    """
    clf = as_classifier(model)
    require_unsharded(old := clf.samples)
    if checks.is_traced((clf, rows)):
        raise TypeError("An argument is traced. Call remove_samples outside jit, grad and vmap.")
    rows, is_kept = np.asarray(rows), np.ones(len(old.points), bool)
    if rows.dtype == bool and rows.shape == is_kept.shape:
        rows = np.flatnonzero(rows)
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(
            f"rows must be positions, or one boolean for each sample, got {rows.dtype}."
        )
    rule = f"positions from 0 to {len(is_kept) - 1}, without the -1 that pads support"
    checks.require((rows >= 0) & (rows < len(is_kept)), rows, "rows", rule)
    is_kept[rows.astype(int)] = False

    labels, weights = np.asarray(old.labels), np.asarray(old.weights, np.float64)
    before, after = (np.bincount(labels, w, old.num_classes) for w in (weights, weights * is_kept))
    prior = np.asarray(clf.prior) * np.where(before > 0, after / (before + (before == 0)), 1)
    if not (prior * after).any():
        raise ValueError("rows holds every sample that has weight. Leave at least one.")
    samples = map_rows(lambda array: checks.to_device(np.asarray(array)[is_kept]), old)
    samples = replace(samples, blocks=arrange(labels[is_kept], old.num_classes))
    prior = (prior / prior.sum()).astype(clf.prior.dtype)
    return same_kind_as(model, Classifier(clf.method, samples, prior, clf.temperature))


def _grown(clf: Classifier, samples: Samples, added: np.ndarray) -> Classifier:
    """The classifier on more samples, which add this much weight to each class."""
    method, padding = clf.method, (0, len(added) - clf.samples.num_classes)
    before = np.bincount(
        np.asarray(clf.samples.labels), np.asarray(clf.samples.weights), len(added)
    )
    prior = np.pad(np.asarray(clf.prior, np.float64), padding)
    known, radius = (before > 0) & (prior > 0), method.get_radius()
    # A learned prior also cancels the effect of its class's radius, so both take the same mean.
    typical = _geometric_mean(prior[known] / before[known]) if known.any() else 1 / before.sum()
    new = (before == 0) & (added > 0)
    prior = np.where(new, typical * added, prior * (1 + added / np.where(before > 0, before, 1)))
    if radius is not None and radius.ndim:
        radii = np.pad(np.asarray(radius), padding)
        unset = np.arange(len(added)) >= clf.samples.num_classes
        radii[unset | new] = _geometric_mean(radii[before > 0])
        method = method.with_radius(checks.to_device(radii))
    return Classifier(
        method, samples, (prior / prior.sum()).astype(clf.prior.dtype), clf.temperature
    )


def _geometric_mean(values: np.ndarray) -> float:
    usable = values[(values > 0) & np.isfinite(values)]
    return float(np.exp(np.log(usable).mean())) if usable.size else float(values.max())
