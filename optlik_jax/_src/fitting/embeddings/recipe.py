"""What `fit` does with embeddings. Every setting is chosen on held-out rows, in NumPy."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting import one_shot
from optlik_jax._src.fitting.embeddings import vectors
from optlik_jax._src.fitting.embeddings.vectors import Directions, Scores
from optlik_jax._src.fitting.rows import TrainingRows, folds_of, thin
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import Projected
from optlik_jax._src.metrics.embedding import unit_length

# More rows teach the metric little more, and more held-out rows choose no better.
_MOST_ROWS, _JUDGED_ROWS = 2**15, 1200
_FEWEST_DIRECTIONS = 96
# With this power of their variance as weights, weak directions fade and are not just cut off.
_EMPHASIS = 0.25
# The shares of the squared distance that the class scores may take, and the rows that may move.
_SCORE_SHARES, _MOVERS = (0.3, 0.5), (3, 10, 40, 160)
# More directions and rows cost time, and emphasis and scores favour the known classes over any that
# are added later. So each has to cut the loss by this share, and by this much more.
_LEAST_GAIN, _LEAST_DIFFERENCE = 0.01, 0.002
# The squared distance that every move pays. More would calibrate little better, and cost digits.
_CHARGE = 8.0
# As many rows as this are needed to move a class's prior far from its share of the weight.
_PRIOR_PENALTY, _NEWTON_STEPS = 10.0, 20


class _Fold(NamedTuple):
    kept: TrainingRows
    held_out: TrainingRows
    directions: Directions


class _Settings(NamedTuple):
    directions: int
    emphasis: float
    score_share: float
    radius: float


class _Trial(NamedTuple):
    settings: _Settings
    loss: float
    temperature: float
    prior: np.ndarray


def learn(
    samples: Samples, groups: np.ndarray | None, rng: np.random.Generator, bar: tqdm
) -> Classifier:
    """A classifier that holds the samples as they are."""
    dtype = samples.points.dtype
    rows, _ = thin(vectors.unit_rows(samples, groups), _MOST_ROWS, rng)
    centre = (rows.weights / len(rows.weights)).astype(np.float32) @ rows.x
    rows.x[:] -= centre
    spreads, axes = rows.x.std(0), vectors.principal_axes(rows.x, rng)
    rows = rows._replace(x=rows.x @ axes)
    if folds := _folds(rows, rng):
        best, _, temperature, prior = _search(folds, rows, samples.num_classes, bar)
    else:
        best = _Settings(len(axes), _EMPHASIS, 0, 0.5 / np.bincount(rows.labels).max())

    projection = vectors.main_directions(rows).projection(best.directions, best.emphasis)
    scores = Scores.none(projection.shape[1])
    if best.score_share:
        scores = Scores.fit(unit_length(rows.x @ projection), rows)
    projection = axes @ projection
    scale = spreads * np.linalg.norm(projection, axis=1)
    scale /= safe_divisor(scale.mean(keepdims=True))
    shares = np.array([1 - best.score_share, best.score_share, _CHARGE])
    arrays = {
        "scale": scale,
        "centre": centre,
        "projection": projection / safe_divisor(scale)[:, None],
    }
    arrays |= {"shares": shares, **(scores._asdict() if scores.mixing.size else {})}
    metric = Projected(**{name: array.astype(dtype) for name, array in arrays.items()})
    method = Wasserstein(np.full(samples.num_classes, best.radius, dtype), metric)
    if not folds:
        return one_shot.sharpened(Classifier(method, samples))
    return Classifier(method, samples, prior.astype(dtype), dtype.type(temperature))


def _folds(rows: TrainingRows, rng: np.random.Generator) -> list[_Fold]:
    """Enough folds to judge on, each with directions that are fitted without it."""
    folds: list[_Fold] = []
    fold_of_row = folds_of(rows)
    for fold in np.unique(fold_of_row):
        is_kept = fold_of_row != fold
        judged = np.flatnonzero(~is_kept & np.isin(rows.labels, rows.labels[is_kept]))
        if len(judged) and sum(len(f.held_out.x) for f in folds) < _JUDGED_ROWS:
            kept = rows.take(np.flatnonzero(is_kept))
            held_out = rows.take(rng.permutation(judged)[: 2 * _JUDGED_ROWS])
            folds.append(_Fold(kept, held_out, vectors.main_directions(kept)))
    return folds


def _search(folds: list[_Fold], rows: TrainingRows, num_classes: int, bar: tqdm) -> _Trial:
    """Starts from the plainest metric, and keeps each change that pays."""
    frequencies = np.bincount(rows.labels, rows.weights, num_classes)
    labels = np.concatenate([fold.held_out.labels for fold in folds])
    weights = np.concatenate([fold.held_out.weights for fold in folds])

    @functools.lru_cache(maxsize=1)
    def cosines(count: int, emphasis: float, with_scores: bool) -> list[list[np.ndarray]]:
        return [_cosines(f, f.directions.projection(count, emphasis), with_scores) for f in folds]

    def judged(settings: _Settings) -> _Trial:
        bar.update()
        count, emphasis, share, radius = settings
        tables = [
            _log_likelihoods(
                (1 - share) * both[0] + share * both[-1], fold.kept, radius, num_classes
            )
            for fold, both in zip(folds, cosines(count, emphasis, share > 0), strict=True)
        ]
        return _Trial(settings, *_calibrated(np.concatenate(tables), labels, weights, frequencies))

    def pays(trial: _Trial, best: _Trial) -> bool:
        return bool(trial.loss < (1 - _LEAST_GAIN) * best.loss - _LEAST_DIFFERENCE)

    def improved(best: _Trial, name: str, values: Iterable[float]) -> _Trial:
        for value in values:
            trial = judged(best.settings._replace(**{name: value}))  # type: ignore[arg-type]
            if not pays(trial, best):
                break
            best = trial
        return best

    sizes = np.bincount(rows.labels)
    usual_size = np.square(sizes).sum() / sizes.sum()  # That of a random row's class.
    radii = np.unique(np.minimum(np.array(_MOVERS) / usual_size, 0.8)) * np.sqrt(_CHARGE + 1)
    doubled = [2 * int(n) for n in _FEWEST_DIRECTIONS * 2 ** np.arange(3) if n < rows.x.shape[1]]
    best = judged(_Settings(_FEWEST_DIRECTIONS, 0, 0, float(radii[0])))
    best = improved(best, "directions", doubled)
    emphasised = judged(best.settings._replace(emphasis=_EMPHASIS))
    # Emphasis and scores often pay only together, so the pair is tried even if emphasis does not.
    scored = improved(emphasised, "score_share", _SCORE_SHARES)
    best = scored if pays(scored, best) else improved(best, "score_share", _SCORE_SHARES)
    return improved(best, "radius", radii[1:].tolist())


def _cosines(fold: _Fold, projection: np.ndarray, with_scores: bool) -> list[np.ndarray]:
    """`[Q, N]` between the held-out and the kept rows' directions, and perhaps their scores."""
    points, x = (unit_length(rows.x @ projection) for rows in (fold.kept, fold.held_out))
    if not with_scores:
        return [x @ points.T]
    scores = Scores.fit(points, fold.kept)
    return [x @ points.T, scores.of(x) @ scores.of(points).T]


def _log_likelihoods(
    cosines: np.ndarray, kept: TrainingRows, radius: float, num_classes: int
) -> np.ndarray:
    """`[Q, C]`, by the rule of the solvers' reference.py. In NumPy, no fold compiles a program."""
    all_distances = np.sqrt(_CHARGE + 2 - 2 * cosines)
    likelihoods, sizes = np.zeros((len(cosines), num_classes)), np.bincount(kept.labels)
    for size in np.unique(sizes[sizes > 0]):  # Classes of one size make one array.
        members = np.flatnonzero(sizes[kept.labels] == size).reshape(-1, size)
        masses = kept.weights[members] / kept.weights[members].sum(1, keepdims=True)
        distances, masses = all_distances[:, members], masses[None].astype(np.float32)
        if np.ptp(masses, axis=-1).any():  # Equal weights need no order, which is much quicker.
            masses = np.take_along_axis(masses, distances.argsort(), -1)
        distances.sort()
        spent_on_nearer = (masses * distances).cumsum(-1) - masses * distances
        moved = np.minimum((radius - spent_on_nearer).clip(0) / distances, masses)
        likelihoods[:, kept.labels[members[:, 0]]] = moved.sum(-1)
    with np.errstate(divide="ignore"):
        return np.log(likelihoods)


def _calibrated(
    table: np.ndarray, labels: np.ndarray, weights: np.ndarray, frequencies: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The least log loss, with its temperature and prior, by damped Newton steps."""
    possible, own = np.isfinite(table), np.arange(len(labels))
    values = np.where(possible, table - table.max(1, keepdims=True), 0)
    spread, counts = (
        max(-values[possible].mean(), 1e-5),
        np.bincount(labels, weights, len(frequencies)),
    )
    inverse, offsets = 1 / spread, np.zeros(len(frequencies))
    for _ in range(_NEWTON_STEPS):
        chances = possible * frequencies * np.exp(values * inverse + offsets)
        chances /= chances.sum(1, keepdims=True)
        means = (chances * values).sum(1)
        # The last term is one imagined mistake, which bounds the sharpness if the classes separate.
        slope = weights @ (means - values[own, labels]) + 0.5 * spread
        curvature = weights @ ((chances * np.square(values)).sum(1) - np.square(means))
        inverse *= np.clip(1 - slope / (inverse * max(curvature, 1e-30)), 0.5, 2)
        excess = weights @ chances - counts + _PRIOR_PENALTY * offsets
        offsets -= 0.5 * excess / (weights @ (chances * (1 - chances)) + _PRIOR_PENALTY)
    loss = -np.average(np.log(np.maximum(chances[own, labels], 1e-4)), weights=weights)
    prior = frequencies * np.exp(offsets)
    return loss, 1 / inverse, prior / prior.sum()
