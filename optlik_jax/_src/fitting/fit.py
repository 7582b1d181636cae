"""A tuned classifier from raw data, with nothing to choose. docs/tuning.md gives the recipe."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples, host_points
from optlik_jax._src.fitting import duplicates
from optlik_jax._src.fitting.embedding import embed, inverse_spreads
from optlik_jax._src.inference.classifier import Classifier, class_frequencies
from optlik_jax._src.methods.base import DistanceMethod, Method, check_method
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.base import Hamming, ScaledMetric
from optlik_jax._src.metrics.learned import Mismatch
from optlik_jax._src.tuning import start
from optlik_jax._src.tuning.descent import Change, descend
from optlik_jax._src.tuning.objective import Objective, Rows, leave_one_out_rows
from optlik_jax._src.tuning.tune import learnable, numpy_generator

_STEPS = 100
_BATCH_SIZE = 128
_SCANNED_ROWS = 512
_SCANNED_RADII = 7
# A scan whose loss is above this share of the prior's has found nothing. Then scales are sought
# at a radius that moves about this many rows.
_LOST, _LOCAL_ROWS = 0.97, 5
# Each is divided by the number of rows, so it weakens as the data grows.
_SCALE_PENALTY = 5.0
_RADIUS_PENALTY = 1.0
_LABEL_SMOOTHING = 1.0


def fit(
    x: ArrayLike,
    y: ArrayLike,
    method: Method | None = None,
    *,
    weights: ArrayLike | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Classifier:
    """Fits a classifier to raw tabular data, with no preprocessing and no settings.

    It learns a metric, a radius for each class, the temperature and the prior, by gradient descent
    on the leave-one-out log loss.

    Args:
        x: `[N, m]` or `[N]`, finite numbers in any units.
        y: `[N]`, whole numbers in `0..C-1`, with at least two classes.
        method: a method whose kind and metric are kept, and whose parameters are learned. The
            default is `Wasserstein` with a metric made for tabular data.
        weights: `[N]`, non-negative.
        key: a JAX random key for the minibatches. The default is fixed, so runs repeat.
        progress: whether to show a progress bar. The default is to, on a terminal.

    Returns:
        A `Classifier` that holds the rows as they were given, and takes raw queries.

    Example:
        >>> x = np.array([[1.0, 900], [1.2, 100], [0.9, 500], [3.0, 800], [3.3, 200], [2.9, 400]])
        >>> clf = ol.fit(x, [0, 0, 0, 1, 1, 1])
        >>> print(clf.predict([[1.1, 300], [3.1, 300]]))
        [0 1]
    """
    if checks.is_traced((x, y, weights)):
        raise TypeError("x, y or weights is traced. Call fit outside jit, grad and vmap.")
    if y is None:
        raise ValueError("y is None. Pass a label for each row of x.")
    samples = Samples(x, y, weights=weights)
    if method is not None:
        check_method(method, samples)
    rng = numpy_generator(key)
    points, labels, weights = _training_rows(samples, method)
    dtype, num_classes = samples.points.dtype, samples.num_classes

    def as_training(points: np.ndarray) -> Samples:
        return Samples(points, labels, weights=weights.astype(dtype), num_classes=num_classes)

    if method is None:
        embedding = embed(points, labels, weights, num_classes, dtype)
        on_embedded = Wasserstein(np.ones(num_classes, dtype), Mismatch(embedding.metric.scale))
        clf = _train(on_embedded, as_training(embedding.points), embedding.queries, rng, progress)
        learned: Any = clf.method
        method = replace(learned, metric=replace(embedding.metric, scale=learned.metric.scale))
    else:
        method = _with_standardising_scale(method, inverse_spreads(points, weights).astype(dtype))
        training = as_training(points if samples.origin is not None else points.astype(dtype))
        clf = _train(method, training, None, rng, progress)
        method = clf.method
    assert method is not None
    # The summary of the training rows serves for all the rows, unless their origins may differ.
    summary = clf.summary if samples.origin is None else method.summarise(samples)
    return replace(clf, method=method, samples=samples, summary=summary)


def _training_rows(
    samples: Samples, method: Method | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Float64 rows with their labels and weights of mean 1: no weight 0, and no copies."""
    weights = np.asarray(samples.weights, np.float64)
    points = host_points(samples).astype(np.float64).reshape(len(weights), -1)[weights > 0]
    labels, weights = np.asarray(samples.labels)[weights > 0], weights[weights > 0]
    if np.ptp(labels) == 0:
        raise ValueError(f"y holds only one class, {labels[0]}. fit needs at least two.")
    if method is None or not method.discrete:
        kept, weights = duplicates.merge_copies(points, labels, weights)
        points, labels = points[kept], labels[kept]
    elif not duplicates.any_repeats(points):
        warnings.warn(
            f"No sample repeats, and {type(method).__name__} only asks whether points are equal, "
            "so it can learn nothing from this data. Use Wasserstein for continuous features.",
            stacklevel=3,
        )
    return points, labels, weights / weights.mean()


def _with_standardising_scale(method: Method, inverse_spread: np.ndarray) -> Method:
    metric = getattr(method, "metric", None)
    if not isinstance(metric, ScaledMetric) or metric.scale is not None:
        return method
    scale = np.ones_like(inverse_spread) if isinstance(metric, Hamming) else inverse_spread
    return replace(method, metric=replace(metric, scale=checks.to_device(scale)))


def _train(
    method: Method,
    samples: Samples,
    queries: np.ndarray | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> Classifier:
    """Scans the radius, then descends on everything that the method can learn."""
    clf = Classifier(method, to_standard_size(samples), class_frequencies(samples))
    rows, count = leave_one_out_rows(samples), len(samples.points)
    if not len(rows.labels):
        # Every class has one row, so nothing can be held out: be a nearest-neighbour classifier.
        return start.with_radius(clf, 1e-3) if isinstance(method, DistanceMethod) else clf
    if queries is not None:
        rows = rows._replace(x=queries[rows.left_out])
    learn, loss = learnable(clf), Partial(_smoothed_log_loss, _LABEL_SMOOTHING / count)

    probe = Objective(_resample(rows, _SCANNED_ROWS, rng), loss, _BATCH_SIZE)
    objective = Objective(_resample(rows, _STEPS * _BATCH_SIZE, rng), loss, _BATCH_SIZE)
    scaled = isinstance(getattr(method, "metric", None), ScaledMetric)
    strengths = _SCALE_PENALTY / count, _RADIUS_PENALTY / count
    penalty = Partial(_penalise_scales if scaled else _penalise_parameters, strengths)

    def at_radii(clf: Classifier, multiples: ArrayLike) -> list[Classifier]:
        if not isinstance(clf.method, DistanceMethod):
            return [clf]
        unit = start.typical_distance(clf.method.ground_metric(), clf, rows.x)
        return [start.with_radius(clf, unit * multiple) for multiple in multiples]

    def scan(clf: Classifier) -> start.Start:
        multiples = np.geomspace(0.3, 0.3 / count, _SCANNED_RADII)
        return start.best_start(at_radii(clf, multiples), probe, learn)

    def descend_from(first: start.Start, hold: tuple[str, ...] = ()) -> Classifier:
        options: Any = {"steps": _STEPS, "rng": rng, "progress": progress, "penalty": penalty}
        return descend(first.classifier, first.centre, learn, objective, hold=hold, **options)[0]

    first = scan(clf)
    frequencies = np.asarray(clf.prior)[probe.rows.labels]
    guessing = -np.mean(probe.rows.weights * np.log(frequencies))
    if scaled and first.loss > _LOST * guessing and count > 20 * rows.x.shape[1]:
        # Noise columns can hide fine structure at every radius. The temperature then rises until
        # no gradient is left, so first learn the scales at a small radius and a fixed temperature.
        (local,) = at_radii(clf, [_LOCAL_ROWS / count])
        hold = ("radius", "class_radius", "temperature")
        explored = descend_from(start.sharpened(local, probe, spread=0.5), hold)
        second = scan(replace(clf, method=explored.method))
        # The Bayesian information criterion, since scales can be fitted to pure noise too.
        if count * (first.loss - second.loss) > rows.x.shape[1] * np.log(count) / 2:
            first = second
    return descend_from(first)


def _resample(rows: Rows, count: int, rng: np.random.Generator) -> Rows:
    """Draws rows evenly, rare classes more often, with weights that undo the preference."""
    preference = np.bincount(rows.labels, rows.weights)[rows.labels] ** -0.5
    cumulative = np.cumsum(rows.weights * preference)
    chosen = np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])
    weights = 1 / preference[chosen]
    return rows.take(chosen)._replace(weights=(weights / weights.mean()).astype(rows.weights.dtype))


def _smoothed_log_loss(smoothing: Array, logits: Array, labels: Array) -> Array:
    """Smoothing keeps the temperature from falling to 0 when the classes separate."""
    log_probabilities = jax.nn.log_softmax(logits)
    own = jnp.take_along_axis(log_probabilities, labels[:, None], 1)[:, 0]
    return -(1 - smoothing) * own - smoothing * log_probabilities.mean(1)


def _penalise_parameters(strengths: tuple[float, float], change: Change) -> Array:
    metric = sum(jnp.square(leaf).sum() for leaf in jax.tree.leaves(change.get("metric")))
    radii = jnp.square(change.get("class_radius", 0.0)).sum()
    return strengths[0] * metric + strengths[1] * radii


def _penalise_scales(strengths: tuple[float, float], change: Change) -> Array:
    """Measures scales against their own size, so that dropping a feature has a bounded cost."""
    factors = jnp.exp(change["metric"])
    unevenness = factors / jnp.sqrt(jnp.square(factors).mean()) - 1
    return _penalise_parameters(strengths, change | {"metric": unevenness})
