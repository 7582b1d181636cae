"""The closed-form part of `fit`: standardised ranks and values, and linear discriminants."""

from typing import NamedTuple

import numpy as np

from optlik_jax._src.metrics.learned import Tabular

_PIECES = 16
_RIDGES_TRIED = 12
# The regression holds a few arrays of rows x classes. Past this size there are no discriminants.
_MOST_TARGETS = 50_000_000


class Embedding(NamedTuple):
    """A metric with its starting scales, and the training rows as it embeds them.

    Attributes:
        metric: the metric for raw rows.
        points: `[N, m + k]`, the rows as samples.
        queries: `[N, m + k]`, each row under discriminants fitted without it. Judged on `points`,
            the discriminants would look better than they will on new rows.
    """

    metric: Tabular
    points: np.ndarray
    queries: np.ndarray


def embed(
    x: np.ndarray, labels: np.ndarray, weights: np.ndarray, num_classes: int, dtype: np.dtype
) -> Embedding:
    """Fits the embedding to float64 `[N, m]` rows whose weights are positive, with mean 1."""
    centre = np.average(x, 0, weights).astype(dtype)
    centred = x - centre
    inverse_spread = inverse_spreads(centred, weights)
    knots, levels, ranks = (
        np.stack(part, 1)
        for part in zip(*(_ranks(column, weights) for column in centred.T), strict=True)
    )
    values = centred * inverse_spread

    count = min(num_classes - 1, x.shape[1]) if len(x) * num_classes <= _MOST_TARGETS else 0
    both = np.hstack([ranks, values])
    projection, held_out = _discriminants(both, labels, weights, count)
    # Together the discriminants start with the sum of squared scales that the features have.
    scale = np.r_[np.ones(x.shape[1]), np.full(count, np.sqrt(x.shape[1] / max(count, 1)))]
    fields = (scale, centre, inverse_spread, knots, levels, projection)
    features = (ranks + values) / 2
    return Embedding(
        Tabular(*(field.astype(dtype) for field in fields)),
        np.hstack([features, both @ projection]).astype(dtype),
        np.hstack([features, held_out]).astype(dtype),
    )


def inverse_spreads(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One over each column's standard deviation, and 0 for a constant column."""
    spread = np.sqrt(np.average((x - np.average(x, 0, weights)) ** 2, 0, weights))
    varies = (np.ptp(x, axis=0) > 0) & (spread > 1e-35)
    return np.where(varies, 1 / np.where(varies, spread, 1), 0)


def _ranks(column: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quantile knots, the standardised mid-rank at each, and the column interpolated in them."""
    distinct, inverse = np.unique(column, return_inverse=True)
    mass = np.bincount(inverse, weights)
    cumulative = mass.cumsum()
    chosen = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], _PIECES + 1))
    knots, levels = distinct[chosen], (cumulative - mass / 2)[chosen]
    ranks = np.interp(column, knots, levels)
    mean, factor = np.average(ranks, weights=weights), inverse_spreads(ranks, weights)
    return knots, (levels - mean) * factor, (ranks - mean) * factor


def _discriminants(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression on the class indicators, reduced to its `count` strongest directions.

    Returns:
        The `[2 m, count]` projection, and each row's projection when it is left out of the fit.
    """
    if count == 0:
        return np.zeros((features.shape[1], 0)), np.zeros((len(features), 0))
    indicators = labels[:, None] == np.unique(labels)
    shares = np.average(indicators, 0, weights)
    targets = (indicators - shares) / np.sqrt(shares)
    mean, root = np.average(features, 0, weights), np.sqrt(weights)[:, None]
    _, singular, axes = np.linalg.svd(root * (features - mean), full_matrices=False)
    components = (features - mean) @ axes.T
    moments = components.T @ (weights[:, None] * targets)

    own_share = weights[:, None] / weights.sum()  # The intercept's part of the leverage.

    def regress(ridge: float) -> tuple[np.ndarray, np.ndarray]:
        shrinkage = 1 / (singular**2 + ridge)
        coefficients = shrinkage[:, None] * moments
        leverage = own_share + (weights * (components**2 @ shrinkage))[:, None]
        return coefficients, (components @ coefficients - leverage * targets) / (1 - leverage)

    def held_out_error(ridge: float) -> float:
        return weights @ ((regress(ridge)[1] - targets) ** 2).sum(1)

    ridges = np.geomspace(0.1, 3 * len(features), _RIDGES_TRIED)
    coefficients, held_out = regress(min(ridges, key=held_out_error))
    # Dropping a row moves the intercept away from its class. Only the slopes are wanted.
    held_out += targets * own_share / (1 - own_share)
    explained, rotation = np.linalg.eigh(moments.T @ coefficients)
    explained, rotation = explained[::-1][:count].clip(0), rotation[:, ::-1][:, :count]
    strength = np.sqrt(explained / max(explained[0], 1e-9)) * (explained > 1e-9)
    rotation = rotation * strength * inverse_spreads(components @ coefficients @ rotation, weights)
    rotation = np.pad(rotation, ((0, 0), (0, count - rotation.shape[1])))  # Classes may be empty.
    projection = axes.T @ coefficients @ rotation
    return projection, held_out @ rotation + mean @ projection
