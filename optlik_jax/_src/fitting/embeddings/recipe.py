"""What `fit` does with embeddings: it chooses a metric on held-out rows, and tunes the rest."""

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.embeddings import search, vectors
from optlik_jax._src.fitting.embeddings.search import Settings, Trial
from optlik_jax._src.fitting.embeddings.vectors import Scores
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import TrainingRows, thin, warn_that_none_is_held_out
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.inference.few_shot import few_shot
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, Projected
from optlik_jax._src.metrics.embedding import unit_length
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


def learn(
    samples: Samples, groups: Int[np.ndarray, " rows"] | None, rng: np.random.Generator, bar: tqdm
) -> Classifier:
    """Returns a classifier that holds the samples as they are."""
    dtype = samples.points.dtype
    rows, _ = thin(vectors.unit_rows(samples, groups), _MAX_ROWS, rng)
    centre = (rows.weights / len(rows.weights)).astype(np.float32) @ rows.x
    rows.x[:] -= centre
    spreads = rows.x.std(0)
    axes = vectors.principal_axes(rows.x, rng)
    rows = rows._replace(x=rows.x @ axes)

    best = search.best_trial(rows, samples.num_classes, _PENALTIES, rng, bar)
    if best is None:
        warn_that_none_is_held_out()
        return few_shot(samples)

    tuned = _tune(best, rng, bar)
    metric = _metric(best.settings, rows, centre, spreads, axes, dtype)
    method = Wasserstein(np.asarray(tuned.method.radius, dtype), metric)
    return Classifier(method, samples, temperature=np.asarray(tuned.temperature, dtype))


def _tune(trial: Trial, rng: np.random.Generator, bar: tqdm) -> PreparedClassifier:
    """Learns a radius for each class, and the temperature, from a trial's sorted distances."""
    objective = trial.evaluation.objective
    params = zero_params(trial.start.clf, ("radius", "temperature"))
    optimizer, state = optimizers.adam_with_cosine_decay(params, _STEPS, _PACE)
    descent = Descent(
        objective=objective,
        penalty=_PENALTIES.on_updates(len(objective), None),
        params=params,
        optimizer=optimizer,
        state=state,
        steps=_STEPS,
        rng=rng,
        bar=bar,
    )
    return descent.run(trial.start, trial.evaluation).clf


def _metric(
    settings: Settings,
    rows: TrainingRows,
    centre: Float[np.ndarray, " features"],
    spreads: Float[np.ndarray, " features"],
    axes: Float[np.ndarray, "features components"],
    dtype: DTypeLike,
) -> Projected:
    """Fits the metric of some settings to all the rows, which are given along `axes`."""
    projection = vectors.main_directions(rows).projection(settings.directions, settings.emphasis)
    scores = Scores.none(projection.shape[1])
    if settings.score_share:
        scores = Scores.fit(unit_length(rows.x @ projection), rows)

    # Each feature's part in the projection is split off as its scale, which `tune` can learn.
    projection = axes @ projection
    scale = spreads * np.linalg.norm(projection, axis=1)
    scale /= safe_divisor(scale.mean(keepdims=True))
    arrays = {
        "scale": scale,
        "centre": centre,
        "projection": projection / safe_divisor(scale)[:, None],
        "shares": np.array([1 - settings.score_share, settings.score_share, CHARGE]),
    }
    if scores.mixing.size:
        arrays |= scores._asdict()
    return Projected(**{name: array.astype(dtype) for name, array in arrays.items()})
