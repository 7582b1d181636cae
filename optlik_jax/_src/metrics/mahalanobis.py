"""The Euclidean distance after a linear map."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import assign, replace
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form


class Mahalanobis(GroundMetric, saved_as="Mahalanobis"):
    """The Euclidean distance after a linear map, `||factor @ (a - b)||_2`.

    Args:
        factor: `[k, m]`. With `k < m` it also reduces the dimension.

    Example:
        >>> diagonal = ol.Mahalanobis([[1.0, 1.0]])
        >>> print(ol.likelihood(ol.Wasserstein(1.0, diagonal), [[0.0, 0.0]], [[1.0, 3.0]]))
        [0.25]
    """

    factor: Array

    form: ClassVar[Form] = forms.MAPPED

    def __init__(self, factor: ArrayLike) -> None:
        assign(self, factor=checks.as_finite(factor, "factor"))
        if self.factor.ndim != 2 or self.factor.size == 0:
            raise ValueError(f"factor must be a [k, m] matrix, got shape {self.factor.shape}.")

    def check(self, num_features: int) -> None:
        if self.factor.shape[1:] != (num_features,):
            raise ValueError(
                f"factor has shape {self.factor.shape}, but the samples have {num_features} "
                "features. Give one column for each."
            )

    def parameters(self, points: Array) -> Array:
        return self.factor.astype(points.dtype)

    def no_change(self, num_features: int) -> Any:
        return np.zeros(self.factor.shape, self.factor.dtype), np.zeros(
            num_features, self.factor.dtype
        )

    def changed(self, change: tuple[Array, Array]) -> Self:
        # Relative to each column's size, so that a step means the same in any units.
        entries, log_scale = change
        sizes = jnp.linalg.norm(self.factor, axis=0)
        sizes = jnp.where(sizes > 0, sizes, sizes.mean()) / len(self.factor) ** 0.5
        return replace(self, factor=(self.factor + entries * sizes) * jnp.exp(log_scale))
