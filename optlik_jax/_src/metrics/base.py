"""Ground metrics: what it costs to move mass from one point to another."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import PyTreeNode, replace, set_fields
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.staging.backend import Backend


class GroundMetric(PyTreeNode, abc.ABC):
    """The base of the metrics, for annotations. For a distance of your own, use `Metric`.

    Example:
        >>> isinstance(ol.L2(), ol.GroundMetric)
        True
    """

    # Whether it depends on more than the differences between rows. If not, rows with a large
    # offset reach it measured from a nearby origin.
    sees_offsets: ClassVar[bool] = False

    def check(self, num_features: int) -> None:
        """Raises an error if the metric does not fit rows of this length."""

    @abc.abstractmethod
    def distances_from(
        self, points: Float[Array, "rows features"], used: Bool[Array, " rows"], backend: Backend
    ) -> DistanceFn:
        """Returns a function from queries to their distances. A row not `used` affects no other."""


class FormMetric(GroundMetric):
    """A metric that embeds the rows, and compares them in a `form` that every solver knows.

    The solvers then measure the distances themselves, and need not write them out.
    """

    form: ClassVar[Form]

    @abc.abstractmethod
    def parameters(self, embedded: Float[Array, "rows width"]) -> Float[Array, "kinds width"]:
        """Returns the form's parameters, in the dtype of the embedded rows."""

    def embed(self, rows: Float[Array, "rows features"]) -> Float[Array, "rows width"]:
        """Returns the coordinates that the form compares."""
        return rows

    def embed_queries(self, x: Float[Array, "queries features"]) -> Float[Array, "queries width"]:
        """Returns the coordinates of queries, which seldom differ from those of samples."""
        return self.embed(x)

    def distances_from(self, points: Array, used: Array, backend: Backend) -> DistanceFn:
        embedded = self.embed(points)
        distances = self.form.pairwise(self.parameters(embedded), embedded, used, backend)
        return lambda x: distances(self.embed_queries(x))


class ScaledMetric(FormMetric):
    """A metric with one scale for each feature, which `tune` can learn."""

    scale: Float[Array, "*features"] | None

    # Whether the scales are the form's parameters, so that embedded rows do not depend on them.
    scales_after_embedding: ClassVar[bool] = True

    def __init__(self, scale: ArrayLike | None = None) -> None:
        set_fields(self, scale=None if scale is None else checks.as_finite(scale, "scale"))

    def check(self, num_features: int) -> None:
        if self.scale is not None and jnp.shape(self.scale) not in ((), (num_features,)):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but the samples have {num_features} "
                "features. Give one scale for each."
            )

    def parameters(self, embedded: Array) -> Array:
        scale = 1 if self.scale is None else jnp.abs(self.scale)
        return jnp.broadcast_to(scale, (1, embedded.shape[1])).astype(embedded.dtype)

    def zero_update(self, num_features: int) -> Float[np.ndarray, " scales"]:
        """Returns the update that changes nothing: the logarithm of a factor for each scale."""
        if self.scale is None:
            return np.zeros(num_features, checks.working_dtype(float))
        return np.zeros(self.scale.shape or num_features, self.scale.dtype)

    def updated(self, update: Float[AnyArray, " scales"]) -> Self:
        """Applies an update, which may take any real values."""
        return replace(self, scale=jnp.exp(update) * (1 if self.scale is None else self.scale))
