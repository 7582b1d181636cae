"""Pictures of likelihoods and classifiers. They need the extra `plot`.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float, Num

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import ArrayLike, Labels, Rows
from optlik_jax._src.data import queries
from optlik_jax._src.data.samples import (
    Samples,
    as_samples,
    class_labels,
    host_points,
    num_features,
)
from optlik_jax._src.data.validation import checked_labels
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.likelihood import likelihood
from optlik_jax._src.inference.models import Estimator, labelled_classifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.serving.batches import predict_batches
from optlik_jax._src.tables import containers
from optlik_jax._src.tables import labels as labelling
from optlik_jax._src.tables.classes import Classes
from optlik_jax._src.tables.column import Column
from optlik_jax._src.trust.evidence import support
from optlik_jax._src.tuning.tune import TuneResult

try:
    from matplotlib import colormaps, dates, pyplot
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import PathCollection
    from matplotlib.lines import Line2D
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
_MAX_LEGEND_ENTRIES = 12
# What matplotlib calls an artist that was given no label.
_UNLABELLED = re.compile(r"_child\d+|_nolegend_")
# A curve is drawn through this many even steps, and through as many samples, where it peaks.
_CURVE_POINTS = 400
# How strongly a region is coloured when its class is a mere guess, and when it is certain.
_FAINTEST = 0.08
_STRONGEST = 0.5
_SECONDS_PER_DAY = 86_400


def likelihood_curves(
    method: Method | Mapping[str, Method],
    samples: Samples | ArrayLike,
    x: Rows | None = None,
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
    (feature,) = _require_features(samples, 1, "likelihood_curves")
    shape = (-1, *samples.points.shape[1:])
    if x is None:
        x = np.union1d(feature.grid(_CURVE_POINTS, margin=0.5), feature.values[:_CURVE_POINTS])
    table = cast(Rows, x if containers.is_frame(x) else np.asarray(x).reshape(shape))
    values = np.ravel(queries.encode(samples, table, "x"))

    ax = _axes(ax)
    methods = method if isinstance(method, Mapping) else {type(method).__name__: method}
    for name, each in methods.items():
        curves = np.asarray(likelihood(each, samples, values.reshape(shape))).reshape(
            len(values), -1
        )
        for class_name, curve in zip(_class_names(samples), curves.T, strict=True):
            label = name if samples.labels is None else f"{name}, {class_name}"
            ax.plot(feature.place(values), curve, label=label)
    ticks = feature.place(feature.values)[np.asarray(samples.weights) > 0]
    ax.scatter(ticks, np.zeros_like(ticks), s=120, c="black", marker="|", label="samples")
    feature.mark(ax.xaxis)
    ax.set_ylabel("likelihood")
    return _with_legend(ax)


def decision_regions(
    clf: Classifier | Estimator, *, resolution: int = 150, ax: Axes | None = None
) -> Axes:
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
    clf = labelled_classifier(clf)
    across, up = _require_features(clf.samples, 2, "decision_regions")
    resolution = checks.as_count(resolution, "resolution", minimum=2)
    columns = across.grid(resolution, margin=0.1)
    rows = up.grid(resolution, margin=0.1)
    probabilities = predict_batches(clf, np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2))

    chance = 1 / max(clf.samples.num_classes, 2)
    certainty = np.clip((probabilities.max(1, keepdims=True) - chance) / (1 - chance), 0, 1)
    strength = _FAINTEST + (_STRONGEST - _FAINTEST) * certainty
    image = 1 - strength * (1 - _colours(clf.samples.num_classes)[probabilities.argmax(1)])
    image = image.reshape(len(rows), len(columns), 3)

    ax = _axes(ax)
    ax.pcolormesh(across.place(columns), up.place(rows), image, rasterized=True)
    points = np.column_stack([across.place(across.values), up.place(up.values)])
    _scatter_classes(ax, clf.samples, points, is_background=False)
    across.mark(ax.xaxis)
    up.mark(ax.yaxis)
    return _with_legend(ax)


def tuning_history(result: TuneResult, *, ax: Axes | None = None) -> Axes:
    """Draws the loss at each step of `tune`, and marks where it began and ended.

    Args:
        result: what `tune` returned.
        ax: the axes to draw on.

    Example:
        >>> from optlik_jax import plot
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(1.0), samples)
        >>> ax = plot.tuning_history(ol.tune(clf, learn=("radius", "temperature"), steps=20))
    """
    checks.require_instance(result, "result", TuneResult, "the result of ol.tune")
    losses = result.losses
    ax = _axes(ax)
    ax.plot(losses, label="batch loss")
    ax.scatter(0, losses[0], c="grey", zorder=3, label=f"given: {losses[0]:.3f}")
    ax.scatter(len(losses) - 1, losses[-1], c="black", zorder=3, label=f"tuned: {losses[-1]:.3f}")
    ax.set(xlabel="step", ylabel="loss")
    return _with_legend(ax)


def reliability_diagram(
    probabilities: ArrayLike,
    labels: Labels,
    *,
    bins: int = 10,
    label: str = "classifier",
    ax: Axes | None = None,
    classes: Labels | None = None,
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
        labels = Classes.of(labelling.read(classes, "classes")).numbers_of(labels, "labels")
    elif not labelling.are_class_numbers(labelling.read(labels, "labels")):
        raise ValueError("labels are not class numbers. Pass classes=clf.classes as well.")
    labels, _ = checked_labels(labels, *probabilities.shape)

    confidence = probabilities.max(1)
    is_right = probabilities.argmax(1) == labels
    edges = np.quantile(confidence, np.linspace(0, 1, checks.as_count(bins, "bins") + 1)[1:-1])
    # Ties may leave some bins empty, so those in use are numbered again.
    _, bin_of_row = np.unique(np.searchsorted(edges, confidence), return_inverse=True)
    sizes = np.bincount(bin_of_row)

    ax = _axes(ax)
    if not ax.lines:
        ends = [1 / probabilities.shape[1], 1]
        ax.plot(ends, ends, "--", color="grey", label="perfectly calibrated")
    mean_confidence = np.bincount(bin_of_row, confidence) / sizes
    ax.plot(mean_confidence, np.bincount(bin_of_row, is_right) / sizes, "o-", label=label)
    ax.set(xlabel="predicted probability", ylabel="share correct")
    return _with_legend(ax)


def supporting_samples(
    clf: Classifier | Estimator,
    x: Rows,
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
    clf = labelled_classifier(clf)
    query = np.asarray(clf.encode(x))
    if containers.is_frame(x) and len(query) == 1:
        query = query[0]
    rows, masses = map(np.asarray, support(clf, query, k))
    if rows.ndim != 2 or np.isnan(masses).any():
        raise ValueError(f"x must be one finite query, got shape {query.shape}.")
    mass_of_row = np.zeros(len(clf.samples.points))
    mass_of_row[rows[rows >= 0]] = masses[rows >= 0]

    ax = _axes(ax)
    shown = _choose_features(clf.samples, features)
    coordinates = [feature.place(feature.values) for feature in shown]
    target = [feature.place(query.ravel()[[feature.position]])[0] for feature in shown]
    shown[0].mark(ax.xaxis)
    if len(shown) == 2:
        shown[1].mark(ax.yaxis)
    else:
        coordinates.append(mass_of_row)
        target.append(0)
        ax.set_ylabel("moved mass")
    points = np.column_stack(coordinates)
    _scatter_classes(ax, clf.samples, points, is_background=True)

    givers = np.flatnonzero(mass_of_row)
    colours = _colours(clf.samples.num_classes)[np.asarray(clf.samples.labels)[givers]]
    for point, colour in zip(points[givers], colours, strict=True):
        ax.plot(*np.column_stack([target, point]), color=colour, linewidth=0.6, alpha=0.6, zorder=1)
    areas = 90 * mass_of_row[givers] / mass_of_row.max()
    ax.scatter(
        points[givers, 0], points[givers, 1], areas, colours, edgecolors="black", linewidths=0.5
    )
    ax.scatter(
        target[0], target[1], 180, "black", marker="*", edgecolors="white", label="query", zorder=4
    )
    return _with_legend(ax)


@dataclasses.dataclass(frozen=True)
class _Feature:
    """One feature of the samples, and how it is drawn along an axis."""

    position: int
    name: str
    column: Column
    values: Num[np.ndarray, " rows"]

    def place(self, values: Num[np.ndarray, " values"]) -> Num[np.ndarray, " values"]:
        """Returns where encoded values lie: levels at 0, 1, 2 and so on, and dates in days."""
        if self.column.kind == "category":
            place_of = {code: place for place, code in enumerate(self.column.codes)}
            return np.array([place_of.get(value, np.nan) for value in values], float)
        if self.column.kind == "date":
            return (values.astype(float) + self.column.offset) / _SECONDS_PER_DAY
        return values

    def grid(self, size: int, margin: float) -> Float[np.ndarray, " values"]:
        """Returns every level, or else values that span the samples' and this share more."""
        if self.column.kind == "category":
            return np.array(self.column.codes)
        present = self.values[~np.isnan(self.values)]
        extra = margin * np.ptp(present) or 1
        return np.linspace(present.min() - extra, present.max() + extra, size, dtype=np.float64)

    def mark(self, axis: Axis) -> None:
        """Names an axis, and marks levels or dates on it."""
        axis.set_label_text(self.name, parse_math=False)
        if self.column.kind == "category":
            levels = list(map(str, self.column.levels))
            axis.set_ticks(range(len(levels)), levels, parse_math=False)
        elif self.column.kind == "date":
            locator = dates.AutoDateLocator()
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _features_of(samples: Samples) -> list[_Feature]:
    count = num_features(samples)
    columns = (Column(None),) * count if samples.schema is None else samples.schema.columns
    values = host_points(samples).reshape(-1, count)
    return [
        _Feature(i, column.name or ("x" if count == 1 else f"feature {i}"), column, values[:, i])
        for i, column in enumerate(columns)
    ]


def _require_features(samples: Samples, count: int, function: str) -> list[_Feature]:
    if num_features(samples) != count:
        raise ValueError(
            f"{function} draws {count} feature(s), but the samples have {num_features(samples)}."
        )
    return _features_of(samples)


def _choose_features(samples: Samples, wanted: Sequence[int | str]) -> list[_Feature]:
    """Returns the two features that are named, or the only one."""
    features = _features_of(samples)
    if len(features) == 1:
        return features
    by_key: dict[int | str | None, _Feature] = {f.column.name: f for f in features}
    by_key.update(enumerate(features))
    if len(wanted) != 2 or not all(key in by_key for key in wanted):
        raise ValueError(
            f"features must be two names, or indices below {len(features)}, got {wanted}."
        )
    return [by_key[key] for key in wanted]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _with_legend(ax: Axes) -> Axes:
    """Shows labels as they are. Matplotlib would hide "_a", and read "$a$" as mathematics."""
    drawn = [artist for artist in ax.get_children() if isinstance(artist, Line2D | PathCollection)]
    labelled = [artist for artist in drawn if not _UNLABELLED.fullmatch(str(artist.get_label()))]
    if len(labelled) <= _MAX_LEGEND_ENTRIES:
        legend = ax.legend(labelled, [""] * len(labelled), fontsize="small")
        for text, artist in zip(legend.get_texts(), labelled, strict=True):
            text.set(text=artist.get_label(), parse_math=False)
    return ax


def _colours(num_classes: int) -> Float[np.ndarray, "classes 3"]:
    if num_classes <= colormaps["tab10"].N:
        return colormaps["tab10"](np.arange(num_classes))[:, :3]
    return colormaps["turbo"](np.linspace(0, 1, num_classes))[:, :3]


def _scatter_classes(
    ax: Axes, samples: Samples, points: Num[np.ndarray, "rows 2"], is_background: bool
) -> None:
    labels = np.asarray(samples.labels)
    is_used = np.asarray(samples.weights) > 0
    names = _class_names(samples)
    colours = _colours(samples.num_classes)
    for label in np.unique(labels[is_used]):
        x, y = points[is_used & (labels == label)].T
        dots = ax.scatter(x, y, color=colours[label], label=names[label])
        if is_background:
            dots.set(sizes=[10], alpha=0.35)
        else:
            dots.set(sizes=[16], edgecolor="white", linewidth=0.4)


def _class_names(samples: Samples) -> list[str]:
    prefix = "class " if samples.classes is None else ""
    return [f"{prefix}{label}" for label in class_labels(samples)]
