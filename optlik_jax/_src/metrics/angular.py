"""Metrics for embeddings, which compare the directions of rows and not their lengths."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import matmul, nonzero
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.core.tiling import map_tiles
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form

# The size of the working arrays for a tile of rows.
_TILE_NUMBERS = 2**22


class Cosine(ScaledMetric, saved_as="Cosine"):
    """The Euclidean distance between rows at unit length, `sqrt(2 - 2 cos(angle))`.

    It orders neighbours as cosine similarity does. A row of zeros stays zero, so it lies at
    distance 1 from every other direction.

    Args:
        scale: `[m]`, multiplies each feature before the row is normalised. The default is 1.

    Example:
        >>> print(ol.likelihood(ol.Wasserstein(0.5, ol.Cosine()), [[3.0, 0.0]], [-1.0, 0.0]))
        0.25
    """

    form: ClassVar[Form] = forms.L2
    sees_offsets: ClassVar[bool] = True
    changes_only_scales: ClassVar[bool] = False

    def embed(self, rows: Array, origin: Array | None) -> Array:
        scale = 1 if self.scale is None else self.scale.astype(rows.dtype)
        return unit_length(scale * _from_zero(rows, origin))

    def parameters(self, points: Array) -> Array:
        is_valid = self.scale is None or jnp.isfinite(self.scale).all()
        return checks.nan_unless(is_valid, jnp.ones((1, points.shape[1]), points.dtype))


class Projected(Cosine, saved_as="Projected"):
    """What `fit` learns for embeddings: a Euclidean distance in few coordinates.

    A row's coordinates are its main directions and then its class scores, each at unit length.

    Attributes:
        scale: `[m]`, the weight of each standardised feature.
        centre: `[m]`, the mean of the rows at unit length.
        projection: `[m, k]`, from the weighted features to the main directions.
        landmarks: `[L, k]`, the directions of some training rows, or None for no scores.
        mixing: `[L, s]`, from a row's nearness to each landmark to its class scores.
        shares: what the directions, the scores and a fixed charge add to the squared distance.
            Every move pays the charge, which makes the logits nearly linear in the other two.
    """

    scale: Array
    centre: Array
    projection: Array
    landmarks: Array | None
    mixing: Array | None
    shares: Array

    def __init__(self, **arrays: ArrayLike) -> None:
        arrays = {name: array for name, array in arrays.items() if array is not None}
        m, k = np.shape(arrays["projection"])
        shapes = {"scale": (m,), "centre": (m,), "projection": (m, k), "shares": (3,)}
        if "mixing" in arrays:
            count, scores = np.shape(arrays["mixing"])
            shapes |= {"landmarks": (count, k), "mixing": (count, scores)}
        assign(self, **{"landmarks": None, "mixing": None} | checks.as_shaped(arrays, shapes))

    def __repr__(self) -> str:
        return f"Projected(from {len(self.projection)} features)"

    def standardised(self, inverse_spread: Array) -> Self:
        return self

    def embed(self, rows: Array, origin: Array | None) -> Array:
        return self._coordinates(rows, origin, charge=0)

    def embed_queries(self, x: Array, origin: Array | None) -> Array:
        return self._coordinates(x, origin, charge=1)

    def _coordinates(self, rows: Array, origin: Array | None, charge: int) -> Array:
        """Samples have 0 in the last coordinate and queries do not, which is the fixed charge."""
        rows = jnp.asarray(rows)
        metric = jax.tree.map(lambda array: jnp.asarray(array, rows.dtype), self)
        lengths = jnp.sqrt(lax.stop_gradient(metric.shares))

        def on_tile(rows: Array) -> Array:
            centred = unit_length(_from_zero(rows, origin)) - metric.centre
            directions = unit_length(matmul(centred * metric.scale, metric.projection))
            scores = directions[:, :0]
            if metric.mixing is not None:
                scores = unit_length(matmul(nearness(directions, metric.landmarks), metric.mixing))
            parts = directions, scores, jnp.full_like(rows[:, :1], charge)
            return jnp.concatenate([a * b for a, b in zip(lengths, parts, strict=True)], 1)

        width = len(metric.projection) + (0 if metric.mixing is None else len(metric.mixing))
        size = max(_TILE_NUMBERS // width, 16)
        return on_tile(rows) if len(rows) <= size else map_tiles(on_tile, rows, size)


def unit_length(rows: Any) -> Any:
    """`[N, m]` rows of any size at length 1, or 0, in NumPy or in JAX."""
    xp: Any = np if isinstance(rows, np.ndarray) else jnp
    largest = xp.abs(rows).max(1, keepdims=True, initial=0)
    rows = rows / nonzero(largest if xp is np else lax.stop_gradient(largest))
    return rows / xp.sqrt(nonzero(xp.square(rows).sum(1, keepdims=True))) * (largest != 0)


def nearness(directions: Any, landmarks: Any) -> Any:
    """`exp(-|direction - landmark|^2)` for each pair of unit vectors, in NumPy or in JAX."""
    if isinstance(directions, np.ndarray):
        return np.exp(directions @ (2 * landmarks.T) - 2)
    return jnp.exp(matmul(directions, 2 * landmarks.T) - 2)


def _from_zero(rows: Array, origin: Array | None) -> Array:
    return rows if origin is None else rows + origin.reshape(len(origin), -1).sum(0)
