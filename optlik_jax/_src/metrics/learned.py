"""The metric that `fit` learns: a Manhattan distance between embedded rows."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.core.pytree import assign, static
from optlik_jax._src.core.tiling import map_tiles
from optlik_jax._src.metrics.base import GroundMetric, ScaledMetric
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.metrics.ranged import Ranged
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form

# The size of the working arrays for a tile of rows.
_TILE_NUMBERS = 2**22
# What a family pays for moving together, beside 1 for a coordinate that moves alone.
_TOGETHER = 0.05


class Capped(ScaledMetric):
    """`sum_f scale[f] * (costs[0, f] * t + costs[1, f] * min(t, 0.03))` for `t = |a[f] - b[f]|`.

    The second term charges any clear difference a fixed amount, which is all that a category pays.
    """

    scale: Array
    costs: Array

    form: ClassVar[Form] = forms.CAPPED

    def __init__(self, scale: ArrayLike, costs: ArrayLike) -> None:
        width = np.size(scale)
        given = {"scale": scale, "costs": costs}
        assign(self, **checks.as_shaped(given, {"scale": (width,), "costs": (2, width)}))

    def parameters(self, points: Array) -> Array:
        return jnp.abs(self.scale * self.costs).astype(points.dtype)


class InFamilies(Capped):
    """`Capped` as `fit` trains it: runs of coordinates of one kind move freely together."""

    families: tuple[int, ...] = static()

    def __init__(self, scale: ArrayLike, costs: ArrayLike, families: tuple[int, ...]) -> None:
        super().__init__(scale, costs)
        assign(self, families=tuple(size for size in families if size))

    def penalty(self, change: Array) -> Array:
        members = np.repeat(np.eye(len(self.families), dtype=change.dtype), self.families, 1)
        sizes = jnp.log((members * jnp.exp(2 * change)).sum(1) / members.sum(1)) / 2
        apart = jnp.square(jnp.exp(change - (members.T * sizes).sum(1)) - 1).sum()
        return apart + _TOGETHER * jnp.square(sizes - sizes.mean()).sum()


class Tabular(Capped, saved_as="Tabular"):
    """`Capped` between rows that are embedded as their features and some learned directions.

    Attributes:
        scale: a weight for each coordinate, of which the first `m` are the table's columns.
        costs: see `Capped`.
        columns: gives the features, which come first.
        projection: from the columns' basis to the directions that add up effects of single columns.
        widths: multiplies the columns' smooth view, or None if there are no landmarks.
        landmarks: `[L, len(widths)]`, some training rows in those units.
        mixing: `[L, k]`, from a row's nearness to each landmark to the directions that follow.
    """

    columns: Columns
    projection: Array
    widths: Array | None
    landmarks: Array | None
    mixing: Array | None

    def __init__(
        self,
        scale: ArrayLike,
        costs: ArrayLike,
        columns: Columns,
        projection: ArrayLike,
        widths: ArrayLike | None = None,
        landmarks: ArrayLike | None = None,
        mixing: ArrayLike | None = None,
    ) -> None:
        super().__init__(scale, costs)
        checks.require_instance(columns, "columns", Columns, "those of a fitted model")
        features, smooth, basis = map(len, columns.sources())
        count, mixed = (0, 0) if landmarks is None or mixing is None else np.shape(mixing)
        projected = np.size(scale) - features - mixed
        arrays, shapes = {"projection": projection}, {"projection": (basis, projected)}
        assign(self, columns=columns, widths=None, landmarks=None, mixing=None)
        if landmarks is not None:
            arrays |= {"widths": widths, "landmarks": landmarks, "mixing": mixing}
            shapes |= {"widths": (smooth,), "landmarks": (count, smooth), "mixing": (count, mixed)}
        assign(self, **checks.as_shaped(arrays, shapes))

    def __repr__(self) -> str:
        return f"Tabular(scale={self.scale})"

    def check(self, num_features: int) -> None:
        if len(self.columns) != num_features:
            raise ValueError(
                f"This metric was fitted to {len(self.columns)} features, but the samples have "
                f"{num_features}. Fit it again."
            )

    def takes_gaps(self) -> bool:
        return self.columns.gaps is not None

    def for_novelty(self) -> GroundMetric:
        return Ranged(self.columns)

    def feature_scales(self) -> np.ndarray:
        return np.array(self.scale)[: len(self.columns)]

    def no_change(self, num_features: int) -> Any:
        return super().no_change(self.costs.shape[1])

    def embed(self, rows: Array, origin: Array | None) -> Array:
        rows = jnp.asarray(rows)
        metric = jax.tree.map(lambda array: jnp.asarray(array, rows.dtype), self)

        def on_tile(rows: Array) -> Array:
            features, smooth, basis = metric.columns.expand(rows, origin)
            parts = [features, matmul(basis, metric.projection)]
            if metric.landmarks is not None:
                near = nearness(smooth * metric.widths, metric.landmarks)
                parts.append(matmul(near, metric.mixing))
            return jnp.concatenate(parts, 1)

        width = metric.columns.knots.size + len(metric.projection)
        width += 0 if metric.landmarks is None else len(metric.landmarks)
        size = max(_TILE_NUMBERS // width, 16)
        return on_tile(rows) if 0 < len(rows) <= size else map_tiles(on_tile, rows, size)


def nearness(rows: Any, landmarks: Any) -> Any:
    """`exp(-|row - landmark|^2)` for each pair, in NumPy or in JAX."""
    xp: Any = np if isinstance(rows, np.ndarray) else jnp
    products = (np.matmul if xp is np else matmul)(rows, 2 * landmarks.T)
    return xp.exp(products - xp.square(rows).sum(1)[:, None] - xp.square(landmarks).sum(1))
