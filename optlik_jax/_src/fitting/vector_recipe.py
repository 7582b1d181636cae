"""What `fit` does with embeddings. Every setting is chosen on held-out rows, in NumPy."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from optlik_jax._src.core.numerics import nonzero
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting import one_shot, vectors
from optlik_jax._src.fitting.rows import TrainingRows, split_into_folds, thinned
from optlik_jax._src.fitting.vectors import Scores
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import Projected, unit_length

# More rows teach the metric little more, and more held-out rows choose no better.
_MOST_ROWS, _JUDGED_ROWS = 2**15, 1200
# The directions double from this many while each doubling cuts the loss by this factor.
_FEWEST_DIRECTIONS, _WORTH_DOUBLING = 96, 0.97
# The shares of the squared distance that the class scores may take, and the rows that may move.
_SCORE_SHARES, _MOVERS = (0.0, 0.3, 0.5), (3, 10, 40, 160)
# The squared distance that every move pays. More would calibrate little better, and cost digits.
_CHARGE = 8.0
# As many rows as this are needed to move a class's prior far from its share of the weight.
_PRIOR_PENALTY, _NEWTON_STEPS = 10.0, 20


class _Fold(NamedTuple):
    kept: TrainingRows
    held_out: TrainingRows
    projection: np.ndarray


class _Trial(NamedTuple):
    loss: float
    directions: int
    score_share: float
    radius: float
    temperature: float
    prior: np.ndarray


def learn(
    samples: Samples, groups: np.ndarray | None, rng: np.random.Generator, bar: tqdm
) -> Classifier:
    """A classifier that holds the samples as they are."""
    rows, dtype = (
        thinned(vectors.unit_rows(samples, groups), _MOST_ROWS, rng)[0],
        samples.points.dtype,
    )
    centre = (rows.weights / len(rows.weights)).astype(np.float32) @ rows.x
    rows.x[:] -= centre
    spreads, axes = rows.x.std(0), vectors.principal_axes(rows.x, rng)
    rows = split_into_folds(rows._replace(x=rows.x @ axes), np.arange(len(rows.x)))
    folds, projection = _folds(rows, rng), vectors.main_directions(rows)
    if folds:
        best = _search(folds, rows, samples.num_classes, bar)
    else:
        best = _Trial(0, len(projection), 0, 0.5 / np.bincount(rows.labels).max(), 1, np.ones(0))

    projection = projection[:, : best.directions]
    scores = Scores.none(projection.shape[1])
    if best.score_share:
        scores = Scores.fit(unit_length(rows.x @ projection), rows)
    projection = axes @ projection
    scale = spreads * np.linalg.norm(projection, axis=1)
    scale /= nonzero(scale.mean())
    shares = np.array([1 - best.score_share, best.score_share, _CHARGE])
    arrays = {"scale": scale, "centre": centre, "projection": projection / nonzero(scale)[:, None]}
    arrays |= {"shares": shares, **scores._asdict()}
    metric = Projected(**{name: array.astype(dtype) for name, array in arrays.items()})
    method = Wasserstein(np.full(samples.num_classes, best.radius, dtype), metric)
    if not folds:
        return one_shot.sharpened(Classifier(method, samples))
    return Classifier(method, samples, best.prior.astype(dtype), dtype.type(best.temperature))


def _folds(rows: TrainingRows, rng: np.random.Generator) -> list[_Fold]:
    """Enough folds to judge on, each with directions that are fitted without it."""
    folds: list[_Fold] = []
    for fold in np.unique(np.asarray(rows.folds)):
        is_kept = rows.folds != fold
        judged = np.flatnonzero(~is_kept & np.isin(rows.labels, rows.labels[is_kept]))
        if len(judged) and sum(len(f.held_out.x) for f in folds) < _JUDGED_ROWS:
            kept = rows.take(np.flatnonzero(is_kept))
            held_out = rows.take(rng.permutation(judged)[: 2 * _JUDGED_ROWS])
            folds.append(_Fold(kept, held_out, vectors.main_directions(kept)))
    return folds


def _search(folds: list[_Fold], rows: TrainingRows, num_classes: int, bar: tqdm) -> _Trial:
    """The number of directions, then the scores' share, then the radius."""
    sizes = np.bincount(rows.labels)
    usual_size = np.square(sizes).sum() / sizes.sum()  # That of a random row's class.
    radii = np.unique(np.minimum(np.array(_MOVERS) / usual_size, 0.8)) * np.sqrt(_CHARGE + 1)
    frequencies = np.bincount(rows.labels, rows.weights, num_classes)
    labels = np.concatenate([fold.held_out.labels for fold in folds])
    weights = np.concatenate([fold.held_out.weights for fold in folds])

    def trials(count: int, share: float, radii: np.ndarray) -> list[_Trial]:
        bar.update()
        parts = [
            _held_out(fold, count, share, radii, num_classes, cache)
            for fold, cache in zip(folds, caches, strict=True)
        ]
        found = (
            _calibrated(table, labels, weights, frequencies) for table in np.concatenate(parts, 1)
        )
        return [
            _Trial(loss, count, share, r, *rest)
            for r, (loss, *rest) in zip(radii, found, strict=True)
        ]

    def loss_of(trial: _Trial) -> float:
        return trial.loss

    caches: list[dict[int, np.ndarray]] = [{} for _ in folds]
    (best,) = trials(_FEWEST_DIRECTIONS, 0, radii[:1])
    while best.directions < rows.x.shape[1]:
        (wider,) = trials(2 * best.directions, 0, radii[:1])
        if not wider.loss < _WORTH_DOUBLING * best.loss:
            break
        best = wider
    scored = [trials(best.directions, share, radii[:1])[0] for share in _SCORE_SHARES[1:]]
    best = min([best, *scored], key=loss_of)
    return min(trials(best.directions, best.score_share, radii), key=loss_of)


def _held_out(
    fold: _Fold,
    count: int,
    share: float,
    radii: np.ndarray,
    num_classes: int,
    cache: dict[int, np.ndarray],
) -> np.ndarray:
    """The `[R, Q, C]` log-likelihoods of a fold's rows, by the rule of solvers' reference.py."""
    kept = fold.kept
    points, x = (unit_length(rows.x @ fold.projection[:, :count]) for rows in (kept, fold.held_out))
    cosines = (1 - share) * (x @ points.T)
    if share:
        if count not in cache:
            scores = Scores.fit(points, kept)
            cache[count] = scores.of(x) @ scores.of(points).T
        cosines += share * cache[count]
    all_distances = np.sqrt(_CHARGE + 2 - 2 * cosines)
    likelihoods, sizes = np.zeros((len(radii), len(x), num_classes)), np.bincount(kept.labels)
    for size in np.unique(sizes[sizes > 0]):  # Classes of one size make one array.
        members = np.flatnonzero(sizes[kept.labels] == size).reshape(-1, size)
        masses = kept.weights[members] / kept.weights[members].sum(1, keepdims=True)
        order = all_distances[:, members].argsort()
        masses = np.take_along_axis(masses[None].astype(np.float32), order, -1)
        distances = np.take_along_axis(all_distances[:, members], order, -1)
        spent_on_nearer = (masses * distances).cumsum(-1) - masses * distances
        for table, radius in zip(likelihoods, radii.tolist(), strict=True):
            moved = np.minimum((radius - spent_on_nearer).clip(0) / distances, masses)
            table[:, kept.labels[members[:, 0]]] = moved.sum(-1)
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
