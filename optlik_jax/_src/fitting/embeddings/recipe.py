"""What `fit` does with embeddings: it chooses a metric on held-out rows, and tunes the rest."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.data.resizing import group_equal_rows
from optlik_jax._src.data.samples import Samples, host_points
from optlik_jax._src.fitting.embeddings import search
from optlik_jax._src.fitting.embeddings.directions import (
    MAX_COMPONENTS,
    main_directions,
    principal_axes,
)
from optlik_jax._src.fitting.embeddings.scores import Regression, in_parts, length_line
from optlik_jax._src.fitting.embeddings.trials import Settings, Trial, Trials, held_out_folds
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import TrainingRows, thin, warn_that_none_is_held_out
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.inference.few_shot import few_shot
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, ProjectedByClass
from optlik_jax._src.metrics.embedding import log_lengths, unit_length
from optlik_jax._src.tuning import optimizers
from optlik_jax._src.tuning.descent import Descent
from optlik_jax._src.tuning.trainable import zero_params

# More rows teach the metric little more.
_MAX_ROWS = 2**15
# The search leaves the radius and the temperature near their best, so a short, slow descent is
# enough. A quicker one could jump to a radius at which every likelihood is 1.
_STEPS = 64
_PACE = 0.2
# Half a wrong row is imagined, which bounds the sharpness when the classes separate. A fold's
# classes are smaller than the model's, so their radius is not followed all the way.
_PENALTIES = Penalties(shared_radius=10.0, label_smoothing=0.5)


class _Basis(NamedTuple):
    """The mean and the spreads of the rows at unit length, and their principal axes."""

    centre: Float[np.ndarray, " features"]
    spreads: Float[np.ndarray, " features"]
    axes: Float[np.ndarray, "features components"]


def learn(
    samples: Samples, groups: Int[np.ndarray, " rows"] | None, rng: np.random.Generator, bar: tqdm
) -> Classifier | None:
    """Returns a classifier that holds the samples as they are, or None if they are no embeddings.

    That is so if their plain nearest neighbours classify held-out rows far better.
    """
    rows, _ = thin(_distinct_rows(samples, groups), _MAX_ROWS, rng)
    lengths = np.concatenate([log_lengths(rows.x[part]) for part in in_parts(len(rows.x))])
    rows, basis = _along_principal_axes(rows, rng)
    folds = held_out_folds(rows, rng)
    if not folds:
        warn_that_none_is_held_out()
        return few_shot(samples)

    trials = Trials(rows, lengths, samples.num_classes, folds, _PENALTIES, rng)
    best = search.best_trial(trials, bar)
    plain_points = _standardised(samples, rows.sources, rng)
    if search.loses_signal(best, trials.run_on(plain_points, best.settings)):
        return None

    tuned = _tune(best, rng, bar)
    dtype = samples.points.dtype
    metric = _metric(best.settings, trials, basis, dtype, rng)
    method = Wasserstein(np.asarray(tuned.method.radius, dtype), metric)
    return Classifier(method, samples, temperature=np.asarray(tuned.temperature, dtype))


def _distinct_rows(samples: Samples, groups: Int[np.ndarray, " rows"] | None) -> TrainingRows:
    """Returns the rows by class and then by content. Copies become one row, with their weight."""
    weights = np.asarray(samples.weights, np.float64)
    labels = np.asarray(samples.labels)
    x = host_points(samples).astype(np.float32, copy=False)
    _, contents = group_equal_rows(x)
    keys = [labels, contents] if groups is None else [labels, contents, groups]

    used = np.flatnonzero(weights)
    first_rows, kinds = group_equal_rows(np.column_stack(keys)[used])
    rows = TrainingRows(x, labels, weights, np.arange(len(x)), groups)
    return rows.take(used[first_rows], np.bincount(kinds, weights[used]))


def _along_principal_axes(
    rows: TrainingRows, rng: np.random.Generator
) -> tuple[TrainingRows, _Basis]:
    """Scales the rows to unit length, centres them and turns them. It overwrites `rows.x`."""
    x = rows.x
    for part in in_parts(len(x)):
        x[part] = unit_length(x[part])
    centre = (rows.weights / len(x)).astype(np.float32) @ x
    x -= centre
    basis = _Basis(centre, x.std(0), principal_axes(x, MAX_COMPONENTS, rng))
    return rows._replace(x=x @ basis.axes), basis


def _standardised(
    samples: Samples, positions: Int[np.ndarray, " rows"], rng: np.random.Generator
) -> Float[np.ndarray, "rows components"]:
    """Returns some samples as a table's are compared, but at a mean squared length of 1."""
    x = host_points(samples)[positions]
    x /= safe_divisor(np.abs(x).max(0))  # Their squares might overflow.
    x -= x.mean(0)
    x /= safe_divisor(x.std(0)) * x.shape[1] ** 0.5
    x = x.astype(np.float32, copy=False)
    return x @ principal_axes(x, MAX_COMPONENTS, rng)


def _tune(trial: Trial, rng: np.random.Generator, bar: tqdm) -> PreparedClassifier:
    """Learns a radius for each class, and the temperature, from a trial's sorted distances."""
    objective = trial.evaluation.objective
    params = zero_params(trial.start.clf, ("radius", "temperature"))
    optimizer = optimizers.adam_with_cosine_decay(params, _STEPS, _PACE)
    penalty = _PENALTIES.on_updates(len(objective))
    descent = Descent(objective, penalty, optimizer, _STEPS, rng, bar)
    return descent.run(trial.start, trial.evaluation).clf


def _metric(
    settings: Settings, trials: Trials, basis: _Basis, dtype: DTypeLike, rng: np.random.Generator
) -> ProjectedByClass:
    """Fits the metric of some settings to all the rows."""
    rows = trials.rows
    projection = main_directions(rows).projection(settings.directions, settings.emphasis)
    arrays = {
        "centre": basis.centre,
        "shares": np.array([1 - settings.score_share, settings.score_share, CHARGE]),
        "length_line": length_line(trials.log_lengths, rows, settings.length_weight),
    }
    if settings.score_share:
        directions = rows._replace(x=unit_length(rows.x @ projection))
        arrays |= Regression.fit(directions, rng)._asdict()

    # Each feature's part in the projection is split off as its scale, which `tune` can learn.
    projection = basis.axes @ projection
    scale = basis.spreads * np.linalg.norm(projection, axis=1)
    scale /= safe_divisor(scale.mean(keepdims=True))
    arrays |= {"scale": scale, "projection": projection / safe_divisor(scale)[:, None]}
    return ProjectedByClass(**{name: array.astype(dtype) for name, array in arrays.items()})
