"""The metrics for tables: the one that `fit` learns, and a plain one that tells new rows."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import matmul, safe_divisor
from optlik_jax._src.core.pytree import set_fields
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.metrics.base import FormMetric, ScaledMetric
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.metrics.embedding import embed_in_tiles, in_dtype_of, rbf_kernel
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form

# A column whose range is this share of the widest is taken to be in the same unit.
_SAME_UNIT_SHARE = 0.75


class Capped(ScaledMetric):
    """`sum_f scale[f] * (costs[0, f] * t + costs[1, f] * min(t, 0.03))` for `t = |a[f] - b[f]|`.

    The second term charges any clear difference a fixed amount, which is all that a category pays.
    """

    scale: Float[Array, " width"]
    costs: Float[Array, "2 width"]

    form: ClassVar[Form] = forms.CAPPED

    def __init__(self, scale: ArrayLike, costs: ArrayLike) -> None:
        scale = checks.as_shaped(scale, "scale", (None,))
        set_fields(self, scale=scale, costs=checks.as_shaped(costs, "costs", (2, len(scale))))

    def parameters(self, embedded: Array) -> Array:
        return jnp.abs(self.scale * self.costs).astype(embedded.dtype)


class Tabular(Capped, saved_as="Tabular"):
    """`Capped` between rows that are embedded as their features and some learned directions.

    The directions come from two regressions on the classes. One adds up effects of single columns.
    The other is a kernel regression, which sees how columns act together. Saved files hold these
    fields.

    Attributes:
        scale: a weight for each coordinate, of which the first are the table's columns.
        costs: see `Capped`.
        columns: gives the features, and what the regressions read.
        projection: the additive regression's coefficients.
        widths: multiplies what the kernel regression reads, or None if there is none.
        landmarks: its Nyström centres, in those units.
        mixing: its coefficients.
    """

    columns: Columns
    projection: Float[Array, "basis additive"]
    widths: Float[Array, " smooth"] | None
    landmarks: Float[Array, "centres smooth"] | None
    mixing: Float[Array, "centres interactions"] | None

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
        num_features, num_smooth, num_basis = map(len, columns.sources())
        num_additive = len(self.scale) - num_features
        if landmarks is None:
            widths = mixing = None
        else:
            widths = checks.as_shaped(widths, "widths", (num_smooth,))
            landmarks = checks.as_shaped(landmarks, "landmarks", (None, num_smooth))
            mixing = checks.as_shaped(mixing, "mixing", (len(landmarks), None))
            num_additive -= mixing.shape[1]
        projection = checks.as_shaped(projection, "projection", (num_basis, num_additive))
        set_fields(self, columns=columns, projection=projection)
        set_fields(self, widths=widths, landmarks=landmarks, mixing=mixing)

    def __repr__(self) -> str:
        return f"Tabular(scale={self.scale})"

    def check(self, num_features: int) -> None:
        if len(self.columns) != num_features:
            raise ValueError(
                f"This metric was fitted to {len(self.columns)} features, but the samples have "
                f"{num_features}. Fit it again."
            )

    def embed(self, rows: Array) -> Array:
        metric = in_dtype_of(rows, self)

        def embed_tile(rows: Array) -> Array:
            features, smooth, basis = metric.columns.expand(rows)
            parts = [features, matmul(basis, metric.projection)]
            if not (metric.widths is None or metric.landmarks is None or metric.mixing is None):
                similarities = rbf_kernel(jnp.multiply(smooth, metric.widths), metric.landmarks)
                parts.append(matmul(similarities, metric.mixing))
            return jnp.concatenate(parts, 1)

        num_centres = 0 if self.landmarks is None else len(self.landmarks)
        elements = self.columns.knots.size + len(self.projection) + num_centres
        return embed_in_tiles(embed_tile, jnp.asarray(rows), elements)


class RangeScaled(FormMetric):
    """The Euclidean distance between numbers over their ranges, and the indicators of `Columns`.

    A learned metric ignores whatever did not separate the classes, which is where new ones differ.
    """

    columns: Columns

    form: ClassVar[Form] = forms.L2

    def __init__(self, columns: Columns) -> None:
        set_fields(self, columns=columns)

    def embed(self, rows: Array) -> Array:
        columns = in_dtype_of(rows, self.columns)
        centred, missing, levels = columns.centred(jnp.asarray(rows))
        ranges = columns.bounds[1] - columns.bounds[0]
        # Where most columns span one range, as pixels do, the narrow ones are in that unit too.
        widest = ranges.max()
        share_a_unit = 2 * (ranges > _SAME_UNIT_SHARE * widest).sum() > (ranges > 0).sum()
        units = jnp.where(share_a_unit | (ranges == 0), widest, ranges)
        numbers = jnp.where(columns.is_category, 0, centred) / safe_divisor(units)
        return jnp.concatenate([numbers, *missing, *levels], 1)

    def parameters(self, embedded: Array) -> Array:
        return jnp.ones((1, embedded.shape[1]), embedded.dtype)
