"""A plain metric for a table, by which a row counts as new."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from optlik_jax._src.core.numerics import nonzero
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form


class Ranged(GroundMetric):
    """The Euclidean distance between numbers over their ranges, and indicators of levels and gaps.

    A learned metric ignores whatever did not separate the classes, which is where new ones differ.
    """

    columns: Columns

    form: ClassVar[Form] = forms.L2

    def __init__(self, columns: Columns) -> None:
        assign(self, columns=columns)

    def takes_gaps(self) -> bool:
        return self.columns.gaps is not None

    def embed(self, rows: Array, origin: Array | None) -> Array:
        columns = jax.tree.map(lambda array: jnp.asarray(array, rows.dtype), self.columns)
        centred, indicators = columns.centred(jnp.asarray(rows), origin)
        ranges = columns.bounds[1] - columns.bounds[0]
        # Where most columns span one range, as pixels do, the narrow ones are in that unit too.
        widest = ranges.max()
        shared = 2 * (ranges > 0.75 * widest).sum() > (ranges > 0).sum()
        numbers = jnp.where(columns.is_category, 0, centred)
        numbers /= nonzero(jnp.where(shared | (ranges == 0), widest, ranges))
        return jnp.concatenate([numbers, *indicators], 1)

    def parameters(self, points: Array) -> Array:
        return jnp.ones((1, points.shape[1]), points.dtype)
