"""The metric that `fit` learns: a Manhattan distance between embedded rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import matmul, nonzero
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.metrics import pairwise as distances
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.metrics.pairwise import DistanceFn

# Saved models depend on these: another value is another metric.
_MISMATCH_COST = 0.3
_MISMATCH_SLOPE = 11


class Mismatch(ScaledMetric):
    """`sum_f scale[f] * g(|a[f] - b[f]|)` with `g(t) = min(11 t, t + 0.3)`, on standardised data.

    Any clear difference costs a little extra, which lets codes for categories act as categories.
    `g` is concave and continuous, so this is a metric.
    """

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        def term(difference: Array) -> Array:
            gap = distances.absolute(difference)
            steep, shallow = _MISMATCH_SLOPE * gap, gap + _MISMATCH_COST
            return jnp.where(steep < shallow, steep, shallow)

        return distances.sum_over_features(term, points, self.feature_weights(points))


class Tabular(Mismatch):
    """`Mismatch` between rows embedded as `m` standardised features and `k` discriminants.

    A feature is the mean of its standardised value and its standardised rank. The discriminants
    are linear in both.

    Attributes:
        scale: `[m + k]`, the learned weight of each feature, then of each discriminant.
        centre: `[m]`, the point from which the features are measured.
        inverse_spread: `[m]`, standardises each feature, and is 0 for a constant one.
        knots: `[K, m]`, quantiles of each centred feature, from its minimum to its maximum.
        ranks: `[K, m]`, the standardised rank at each knot. It is linear between them.
        projection: `[2 m, k]`, from the ranks and the values to the discriminants.
    """

    centre: Array
    inverse_spread: Array
    knots: Array
    ranks: Array
    projection: Array

    def __init__(
        self,
        scale: ArrayLike,
        centre: ArrayLike,
        inverse_spread: ArrayLike,
        knots: ArrayLike,
        ranks: ArrayLike,
        projection: ArrayLike,
    ) -> None:
        assign(
            self,
            scale=checks.as_finite(scale, "scale"),
            centre=checks.as_finite(centre, "centre"),
            inverse_spread=checks.as_finite(inverse_spread, "inverse_spread"),
            knots=checks.as_finite(knots, "knots"),
            ranks=checks.as_finite(ranks, "ranks"),
            projection=checks.as_finite(projection, "projection"),
        )

    def __repr__(self) -> str:
        return f"Tabular(scale={self.scale})"

    def check(self, num_features: int) -> None:
        if self.centre.shape != (num_features,):
            raise ValueError(
                f"This metric was fitted to {len(self.centre)} features, but the samples have "
                f"{num_features}. Fit it again."
            )

    def no_change(self, num_features: int) -> Array:
        return super().no_change(num_features + self.projection.shape[1])

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        metric = jax.tree.map(lambda array: array.astype(points.dtype), self)
        shift = metric.centre if origin is None else metric.centre - origin
        embedded = super().bind(metric._embed(points - shift), None)
        return lambda x: embedded(metric._embed(x - shift))

    def _embed(self, centred: Array) -> Array:
        def add_piece(ranks: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, None]:
            start, width, rise = piece
            return ranks + rise * jnp.clip((centred - start) / nonzero(width), 0, 1), None

        pieces = (self.knots[:-1], jnp.diff(self.knots, axis=0), jnp.diff(self.ranks, axis=0))
        lowest = jnp.broadcast_to(self.ranks[0], centred.shape)
        ranks, _ = lax.scan(jax.checkpoint(add_piece, prevent_cse=False), lowest, pieces)
        # Beyond the training range values grow slowly, so one wild entry cannot drown the rest.
        inside = jnp.clip(centred, self.knots[0], self.knots[-1])
        beyond = (centred - inside) * self.inverse_spread
        slowed = inside * self.inverse_spread + jnp.sign(beyond) * jnp.log1p(jnp.abs(beyond))
        values = jnp.where(beyond == 0, centred * self.inverse_spread, slowed)
        discriminants = matmul(jnp.concatenate([ranks, values], 1), self.projection)
        return jnp.concatenate([(ranks + values) / 2, discriminants], 1)
