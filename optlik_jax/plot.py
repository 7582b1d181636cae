"""Pictures of likelihoods and classifiers. They need the extra `plot`.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.data import frames
from optlik_jax._src.data import labels as labelling
from optlik_jax._src.data.queries import encoded
from optlik_jax._src.data.samples import (
    Samples,
    as_samples,
    checked_labels,
    host_points,
    labels_of,
    num_features,
)
from optlik_jax._src.data.schema import Column
from optlik_jax._src.inference.classifier import (
    Classifier,
    as_classifier,
)
from optlik_jax._src.inference.likelihood import likelihood
from optlik_jax._src.methods.base import Method
from optlik_jax._src.serving.batches import predict_batches
from optlik_jax._src.trust.evidence import support
from optlik_jax._src.tuning.tune import TuneResult

try:
    from matplotlib import colormaps, dates, pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise checks.missing_extra("plot", "matplotlib") from error

__all__ = [
    "decision_regions",
    "likelihood_curves",
    "reliability_diagram",
    "supporting_samples",
    "tuning_history",
]

# A longer legend would hide the picture.
_MOST_LEGEND_ENTRIES = 12


def likelihood_curves(
    method: Method | Mapping[str, Method],
    samples: Samples | ArrayLike,
    x: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draws the likelihood of each class along one feature, with the samples as ticks.

    Args:
        method: a method, or several by the names that the legend should show.
        samples: samples with one feature.
        x: `[Q]`, where to evaluate. The default spans the samples with a margin.
        ax: the axes to draw on.

    Example:
        >>> from optlik_jax import plot
        >>> ax = plot.likelihood_curves(ol.Wasserstein(0.2), [0.0, 1.0, 4.0])
    """
    samples = as_samples(samples)
    points = _points(samples, 1, "likelihood_curves")[:, 0]
    if x is None:
        x = np.union1d(_grid(samples, 0, points, 400, margin=0.5)[1], points[:400])
    x = np.ravel(
        encoded(
            samples, x if frames.is_frame(x) else np.reshape(x, (-1, *samples.points.shape[1:]))
        )
    )
    methods = method if isinstance(method, Mapping) else {type(method).__name__: method}
    queries = x.reshape(-1, *samples.points.shape[1:])
    ax = _axes(ax)
    for name, each in methods.items():
        curves = np.asarray(likelihood(each, samples, queries)).reshape(len(x), -1)
        for label, curve in zip(_legend_names(samples), curves.T, strict=True):
            ax.plot(
                _placed(samples, 0, x),
                curve,
                label=name if samples.labels is None else f"{name}, {label}",
            )
    shown = _placed(samples, 0, points)[np.asarray(samples.weights) > 0]
    ax.scatter(shown, np.zeros_like(shown), s=120, c="black", marker="|", label="samples")
    return _finish(ax, _label_axes(ax, samples, [0])[0], "likelihood")


def decision_regions(clf: Classifier, *, resolution: int = 150, ax: Axes | None = None) -> Axes:
    """Colours the plane by the most probable class, more strongly where it is more certain.

    Args:
        clf: a classifier with two features.
        resolution: the grid points along each axis.
        ax: the axes to draw on.

    Example:
        >>> from optlik_jax import plot
        >>> samples = ol.Samples([[0.0, 0.0], [1.0, 2.0], [4.0, 1.0]], [0, 0, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), samples)
        >>> ax = plot.decision_regions(clf)
    """
    clf = as_classifier(clf)
    points = _points(clf.samples, 2, "decision_regions")
    resolution = checks.as_count(resolution, "resolution", minimum=2)
    (across, first), (up, second) = (
        _grid(clf.samples, i, points[:, i], resolution) for i in (0, 1)
    )
    first, second = np.meshgrid(first, second)
    probabilities = predict_batches(clf, np.c_[first.ravel(), second.ravel()])
    points = np.stack([_placed(clf.samples, i, points[:, i]) for i in (0, 1)], 1)
    colours, chance = _colours(clf.samples.num_classes), 1 / max(clf.samples.num_classes, 2)
    certainty = np.clip((probabilities.max(1, keepdims=True) - chance) / (1 - chance), 0, 1)
    image = 1 - (0.08 + 0.42 * certainty) * (1 - colours[probabilities.argmax(1)])
    ax = _axes(ax)
    ax.pcolormesh(across, up, image.reshape(*first.shape, 3), rasterized=True)
    _scatter_classes(ax, clf.samples, points, s=16, edgecolors="white", linewidths=0.4)
    return _finish(ax, *_label_axes(ax, clf.samples, [0, 1]))


def tuning_history(result: TuneResult, *, ax: Axes | None = None) -> Axes:
    """Draws the loss at each step of `tune`, and marks where it began and ended.

    Args:
        result: what `tune` returned.
        ax: the axes to draw on.

    Example:
        >>> from optlik_jax import plot
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> ax = plot.tuning_history(ol.tune(ol.Classifier(ol.Wasserstein(1.0), samples), steps=20))
    """
    checks.require_instance(result, "result", TuneResult, "the result of ol.tune")
    losses, ax = result.losses, _axes(ax)
    ax.plot(losses, label="batch loss")
    ax.scatter(0, losses[0], c="grey", zorder=3, label=f"given: {losses[0]:.3f}")
    ax.scatter(len(losses) - 1, losses[-1], c="black", zorder=3, label=f"tuned: {losses[-1]:.3f}")
    return _finish(ax, "step", "loss")


def reliability_diagram(
    probabilities: ArrayLike,
    labels: ArrayLike,
    *,
    bins: int = 10,
    label: str = "classifier",
    ax: Axes | None = None,
    classes: ArrayLike | None = None,
) -> Axes:
    """Draws how often the most probable class is right, against its probability.

    Args:
        probabilities: `[Q, C]`, predictions for held-out rows.
        labels: `[Q]`, their true labels.
        bins: the number of groups, which hold about equally many rows.
        label: the curve's name in the legend.
        ax: the axes to draw on. Call again with the same ones to compare classifiers.
        classes: `[C]`, the label of each column, as in `clf.classes`. The default is `0..C-1`.

    Example:
        >>> from optlik_jax import plot
        >>> ax = plot.reliability_diagram([[0.9, 0.1], [0.4, 0.6], [0.2, 0.8]], [0, 0, 1], bins=2)
    """
    probabilities = np.asarray(checks.as_floats(probabilities, "probabilities"))
    if probabilities.ndim != 2 or probabilities.size == 0:
        raise ValueError(f"probabilities must have shape [Q, C], got {probabilities.shape}.")
    in_range = (probabilities >= 0) & (probabilities <= 1)
    checks.require(in_range, probabilities, "probabilities", "between 0 and 1")
    if classes is not None:
        labels = labelling.Classes.of(np.asarray(classes)).positions(labels, "labels")
    elif labelling.numbered(labels, "labels")[1] is not None:
        raise ValueError("labels are not class numbers. Pass classes=clf.classes as well.")
    labels, _ = checked_labels(labels, *probabilities.shape)
    confidence, right = probabilities.max(1), probabilities.argmax(1) == labels
    edges = np.quantile(confidence, np.linspace(0, 1, checks.as_count(bins, "bins") + 1)[1:-1])
    group = np.unique(np.searchsorted(edges, confidence), return_inverse=True)[1]
    means = [np.bincount(group, values) / np.bincount(group) for values in (confidence, right)]
    ax = _axes(ax)
    if not ax.lines:
        ends = [1 / probabilities.shape[1], 1]
        ax.plot(ends, ends, "--", color="grey", label="perfectly calibrated")
    ax.plot(*means, "o-", label=label)
    return _finish(ax, "predicted probability", "share correct")


def supporting_samples(
    clf: Classifier,
    x: ArrayLike,
    *,
    features: Sequence[int | str] = (0, 1),
    ax: Axes | None = None,
    k: int = 100,
) -> Axes:
    """Joins one query to the samples that give it mass, with areas in proportion to that mass.

    Args:
        clf: a classifier whose method has `moved_mass`.
        x: one query, or a frame of one row.
        features: the positions or names of two features. With only one, the vertical axis is the
            mass. A sample with a missing value in either is not drawn.
        ax: the axes to draw on.
        k: the most samples of each class to join.

    Example:
        >>> from optlik_jax import plot
        >>> samples = ol.Samples([[0.0, 0.0], [1.0, 2.0], [4.0, 1.0]], [0, 0, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), samples)
        >>> ax = plot.supporting_samples(clf, [1.0, 1.0])
    """
    clf = as_classifier(clf)
    query = np.asarray(clf.encode(x))
    query = query[0] if frames.is_frame(x) and len(query) == 1 else query
    rows, masses = map(np.asarray, support(clf, query, k))
    if rows.ndim != 2 or np.isnan(masses).any():
        raise ValueError(f"x must be one finite query, got shape {np.shape(x)}.")
    givers, mass = np.sort(rows[rows >= 0]), np.zeros(len(clf.samples.points))
    mass[rows[rows >= 0]] = masses[rows >= 0]
    points, query = host_points(clf.samples).reshape(len(mass), -1), np.ravel(query)
    chosen = _positions(clf.samples, features) if points.shape[1] > 1 else [0]
    drawn = np.vstack([points, query])
    points, query = np.split(
        np.stack([_placed(clf.samples, i, drawn[:, i]) for i in chosen], 1), [-1]
    )
    if len(chosen) == 1:
        points, query = np.c_[points, mass], np.c_[query, 0]
    ax, query = _axes(ax), query[0]
    colours = _colours(clf.samples.num_classes)[np.asarray(clf.samples.labels)[givers]]
    _scatter_classes(ax, clf.samples, points, s=10, alpha=0.35)
    for point, colour in zip(points[givers], colours, strict=True):
        ax.plot(*np.c_[query, point], color=colour, linewidth=0.6, alpha=0.6, zorder=1)
    sizes = 90 * mass[givers] / (mass.max() or 1)
    ax.scatter(
        points[givers, 0], points[givers, 1], s=sizes, c=colours, edgecolors="black", linewidths=0.5
    )
    ax.scatter(
        query[0],
        query[1],
        s=180,
        c="black",
        marker="*",
        edgecolors="white",
        label="query",
        zorder=4,
    )
    names = _label_axes(ax, clf.samples, chosen)
    return _finish(ax, *names) if len(names) == 2 else _finish(ax, names[0], "moved mass")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _finish(ax: Axes, horizontal: str, vertical: str) -> Axes:
    ax.set(xlabel=horizontal, ylabel=vertical)
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax


def _points(samples: Samples, count: int, function: str) -> np.ndarray:
    if num_features(samples) != count:
        raise ValueError(
            f"{function} draws {count} feature(s), but the samples have {num_features(samples)}."
        )
    return host_points(samples).reshape(-1, count)


def _column(samples: Samples, feature: int) -> Column:
    return Column(None) if samples.schema is None else samples.schema.columns[feature]


def _positions(samples: Samples, features: Sequence[int | str]) -> list[int]:
    count = num_features(samples)
    names = [_column(samples, i).name for i in range(count)]
    found = [names.index(f) if isinstance(f, str) and f in names else f for f in features]
    if len(found) != 2 or not all(feature in range(count) for feature in found):
        raise ValueError(f"features must be two names, or indices below {count}, got {features}.")
    return list(map(int, found))


def _placed(samples: Samples, feature: int, values: np.ndarray) -> np.ndarray:
    """Where encoded values lie on an axis: levels at 0, 1, 2 and so on, and dates in days."""
    column = _column(samples, feature)
    if column.kind == "category":
        places = {code: place for place, code in enumerate(column.codes)}
        return np.array([places.get(value, np.nan) for value in values], float)
    return (values.astype(float) + column.offset) / 86_400 if column.kind == "date" else values


def _grid(
    samples: Samples, feature: int, values: np.ndarray, count: int, margin: float = 0.1
) -> tuple[np.ndarray, np.ndarray]:
    """Places along an axis that span the values, and the encoded value at each."""
    column, values = _column(samples, feature), values[~np.isnan(values)]
    extra = margin * np.ptp(values) or 1
    grid = np.linspace(values.min() - extra, values.max() + extra, count, dtype=np.float64)
    grid = np.array(column.codes) if column.kind == "category" else grid
    return _placed(samples, feature, grid), grid


def _label_axes(ax: Axes, samples: Samples, features: Sequence[int]) -> list[str]:
    """Marks levels and dates on the axes, and gives the features' names."""
    names = []
    for axis, feature in zip((ax.xaxis, ax.yaxis), features, strict=False):
        column = _column(samples, feature)
        if column.kind == "category":
            axis.set_ticks(range(len(column.levels)), list(map(str, column.levels)))
        elif column.kind == "date":
            axis.set_major_locator(locator := dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        names.append(column.name or ("x" if len(features) == 1 else f"feature {feature}"))
    return names


def _colours(count: int) -> np.ndarray:
    if count <= 10:
        return colormaps["tab10"](np.arange(count))[:, :3]
    return colormaps["turbo"](np.linspace(0, 1, count))[:, :3]


def _scatter_classes(ax: Axes, samples: Samples, points: np.ndarray, **style: Any) -> None:
    labels, used = np.asarray(samples.labels), np.asarray(samples.weights) > 0
    names, colours = _legend_names(samples), _colours(samples.num_classes)
    for label in np.unique(labels[used]):
        ax.scatter(
            *points[used & (labels == label)].T, color=colours[label], label=names[label], **style
        )


def _legend_names(samples: Samples) -> list[str]:
    prefix = "class " if samples.classes is None else ""
    return [f"{prefix}{label}" for label in labels_of(samples)]
