"""The Euclidean distance after a linear map."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace, set_fields
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.metrics.base import FormMetric
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form


class _Update(NamedTuple):
    """What is added to the factor's entries, and the logarithm of what multiplies each column."""

    entries: Float[AnyArray, "outputs features"]
    log_scales: Float[AnyArray, " features"]


class Mahalanobis(FormMetric, saved_as="Mahalanobis"):
    """The Euclidean distance after a linear map, `||factor @ (a - b)||_2`.

    Args:
        factor: `[k, m]`. With `k < m` it also reduces the dimension.

    Example:
        >>> diagonal = ol.Mahalanobis([[1.0, 1.0]])
        >>> print(ol.likelihood(ol.Wasserstein(1.0, diagonal), [[0.0, 0.0]], [[1.0, 3.0]]))
        [0.25]
    """

    factor: Float[Array, "outputs features"]

    form: ClassVar[Form] = forms.MAPPED

    def __init__(self, factor: ArrayLike) -> None:
        factor = checks.as_finite(factor, "factor")
        if factor.ndim != 2 or factor.size == 0:
            raise ValueError(f"factor must be a [k, m] matrix, got shape {factor.shape}.")
        set_fields(self, factor=factor)

    def check(self, num_features: int) -> None:
        if self.factor.shape[1:] != (num_features,):
            raise ValueError(
                f"factor has shape {self.factor.shape}, but the samples have {num_features} "
                "features. Give one column for each."
            )

    def parameters(self, embedded: Array) -> Array:
        return self.factor.astype(embedded.dtype)

    def zero_update(self, num_features: int) -> _Update:
        """Returns the update that changes nothing."""
        dtype = self.factor.dtype
        return _Update(np.zeros(self.factor.shape, dtype), np.zeros(num_features, dtype))

    def updated(self, update: _Update) -> Self:
        """Applies an update, which may take any real values."""
        # Entries move relative to their column's size, so that a step means the same in any units.
        sizes = jnp.linalg.norm(self.factor, axis=0)
        sizes = jnp.where(sizes > 0, sizes, sizes.mean()) / len(self.factor) ** 0.5
        factor = (self.factor + update.entries * sizes) * jnp.exp(update.log_scales)
        return replace(self, factor=factor)
