"""Ground metrics: what it costs to move mass from one point to another."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import Pytree, assign, replace
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.distances.pairwise import DistanceFn


class GroundMetric(Pytree):
    """The base of the metrics, for annotations and for new ones.

    A metric either names a `form`, and may first `embed` the rows, or implements `bind`. For a
    distance of your own, `Metric` is the simple way.

    Attributes:
        form: a form of distance that every solver knows, the compiled kernel included.
        tests_equality: whether it asks if numbers are equal, so that rounding can change it.
        sees_offsets: whether it may depend on more than the differences between rows.
        changes_only_scales: whether `changed` leaves the embedded rows and their index valid.

    Example:
        >>> isinstance(ol.L2(), ol.GroundMetric)
        True
    """

    form: ClassVar[Form | None] = None
    tests_equality: ClassVar[bool] = False
    sees_offsets: ClassVar[bool] = False
    changes_only_scales: ClassVar[bool] = False

    def check(self, num_features: int) -> None:
        """Raises an error if the metric does not fit the data."""

    def takes_gaps(self) -> bool:
        """Whether NaN in a row is a value of its own."""
        return False

    def embed(self, rows: Array, origin: Array | None) -> Array:
        """The coordinates that the form compares, for `[N, m]` rows measured from `origin`."""
        return rows

    def embed_queries(self, x: Array, origin: Array | None) -> Array:
        """`embed` for queries, which seldom differs."""
        return self.embed(x, origin)

    def parameters(self, points: Array) -> Array:
        """The form's parameters, for embedded points and in their dtype."""
        raise NotImplementedError

    def bind(
        self, points: Array, used: Array, origin: Array | None, backend: Backend
    ) -> DistanceFn:
        """Returns a function from `[Q, m]` queries to their `[N, Q]` distances from `points`.

        Both are measured from `origin`. A row that is not `used` must not affect the others.
        """
        assert self.form is not None
        points = self.embed(points, origin)
        distances = self.form.pairwise(self.parameters(points), points, used, backend)
        return lambda x: distances(self.embed_queries(x, origin))

    def for_novelty(self) -> "GroundMetric":
        """The metric by which a row is far from every sample."""
        return self

    def feature_scales(self) -> np.ndarray | None:
        """The weight of each feature, if the metric has such weights."""
        return None

    def standardised(self, inverse_spread: Array) -> Self:
        """Where `fit` starts, for features with these inverse standard deviations."""
        return self

    def no_change(self, num_features: int) -> Any:
        """Zeros in the shape of what `tune` learns: changes that may take any real values."""
        raise NotImplementedError

    def changed(self, change: Any) -> Self:
        """The metric after such a change."""
        raise NotImplementedError

    def penalty(self, change: Any) -> Array:
        """The size of a change, which `fit` keeps small."""
        return jnp.asarray(sum(jnp.square(leaf).sum() for leaf in jax.tree.leaves(change)))


class ScaledMetric(GroundMetric):
    """A metric with one scale for each feature."""

    scale: Array | None

    changes_only_scales: ClassVar[bool] = True

    def __init__(self, scale: ArrayLike | None = None) -> None:
        assign(self, scale=None if scale is None else checks.as_finite(scale, "scale"))

    def check(self, num_features: int) -> None:
        if self.scale is not None and jnp.shape(self.scale) not in ((), (num_features,)):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but the samples have {num_features} "
                "features. Give one scale for each."
            )

    def parameters(self, points: Array) -> Array:
        scale = 1 if self.scale is None else jnp.abs(self.scale)
        return jnp.broadcast_to(scale, (1, points.shape[1])).astype(points.dtype)

    def feature_scales(self) -> np.ndarray | None:
        return None if self.scale is None else np.array(self.scale)

    def standardised(self, inverse_spread: Array) -> Self:
        return replace(self, scale=inverse_spread) if self.scale is None else self

    def no_change(self, num_features: int) -> Any:
        dtype = checks.float_dtype(float) if self.scale is None else self.scale.dtype
        return np.zeros(num_features, dtype)

    def changed(self, change: Array) -> Self:
        return replace(self, scale=jnp.exp(change) * (1 if self.scale is None else self.scale))

    def penalty(self, change: Array) -> Array:
        # Scales are measured against their own size, so dropping a feature has a bounded cost.
        factors = jnp.exp(change)
        return jnp.square(factors / jnp.sqrt(jnp.square(factors).mean()) - 1).sum()
