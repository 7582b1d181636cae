"""The forms of distance that every solver knows. A metric names one, and gives its parameters.

Each works from differences, so near pairs keep their digits whatever their offset.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import (
    fused_sum,
    matmul,
    safe_sqrt,
    with_derivatives_of,
    with_tangent_of,
)
from optlik_jax._src.solvers.distances import pairwise, products
from optlik_jax._src.solvers.distances.pairwise import DistanceFn, Term

# Where the second term of `CAPPED` stops growing. Saved models and csrc/kernel.h depend on it.
CAP = 0.03
# Up to this many features, differences cost less than a matrix product and its repairs.
_FEW_FEATURES_ON_CPU, _FEW_FEATURES = 8, 32

# The derivative of `jnp.abs` is 1 at 0, which would favour one side on tied features.
_absolute = with_derivatives_of(lambda x: x * jnp.sign(x), jnp.abs)


@dataclasses.dataclass(frozen=True)
class Form:
    """A sum of one term for each feature. Its parameters are non-negative scales, `[kinds, m]`."""

    name: str
    term: Term = dataclasses.field(compare=False, repr=False)

    def between(self, params: Array, differences: Array) -> Array:
        """The distances for `[..., m]` differences."""
        return fused_sum(self.term(differences, params), differences.ndim - 1)

    def is_product(self, params: Array, backend: Backend) -> bool:
        """Whether `pairwise` is a matrix product."""
        return False

    def pairwise(self, params: Array, points: Array, used: Array, backend: Backend) -> DistanceFn:
        """A function from `[Q, m]` queries to `[N, Q]` distances. Some rows may not be `used`."""
        return pairwise.sum_over_features(self.term, points, params, backend)

    def lower_bounds(
        self, params: Array, points: Array, centre: Array, x: Array, backend: Backend
    ) -> Array:
        """`[N, Q]` numbers just below the distances, or NaN, by the cheapest means."""
        slack = 1 - 2 * (points.shape[1] + 8) * jnp.finfo(x.dtype).eps
        return slack * self.pairwise(params, points, jnp.ones(len(points), bool), backend)(x)


class _Largest(Form):
    def between(self, params: Array, differences: Array) -> Array:
        return self.term(differences, params).max(-1)

    def pairwise(self, params: Array, points: Array, used: Array, backend: Backend) -> DistanceFn:
        return pairwise.max_over_features(self.term, points, params, backend)


@dataclasses.dataclass(frozen=True)
class _Euclidean(Form):
    """The length of a difference after `linear(params, difference)`."""

    linear: products.Linear = dataclasses.field(compare=False, repr=False)
    mixes_features: bool

    def between(self, params: Array, differences: Array) -> Array:
        return _root(fused_sum(jnp.square(self.linear(params, differences)), differences.ndim - 1))

    def is_product(self, params: Array, backend: Backend) -> bool:
        few = _FEW_FEATURES_ON_CPU if backend.is_cpu else _FEW_FEATURES
        return self.mixes_features or params.shape[1] > few

    def pairwise(self, params: Array, points: Array, used: Array, backend: Backend) -> DistanceFn:
        if self.is_product(params, backend):
            squares = products.squared_distances(self.linear, params, points, used)
        else:
            squares = super().pairwise(params, points, used, backend)
        return lambda x: _root(squares(x))

    def lower_bounds(
        self, params: Array, points: Array, centre: Array, x: Array, backend: Backend
    ) -> Array:
        if not self.mixes_features and points.shape[1] <= 2 * _FEW_FEATURES_ON_CPU:
            return super().lower_bounds(params, points, centre, x, backend)
        mapped, mapped_x = self.linear(params, points - centre), self.linear(params, x - centre)
        rounding = 4 * (max(params.shape) + 8) * jnp.finfo(x.dtype).eps

        def least_norms(rows: Array, mapped: Array) -> Array:
            sizes = self.linear(jnp.abs(params), jnp.abs(rows - centre))  # Before any cancelling.
            return (jnp.square(mapped) - rounding * jnp.square(sizes)).sum(1)

        squares = least_norms(points, mapped)[:, None] + least_norms(x, mapped_x)
        return jnp.sqrt(jnp.maximum(squares - 2 * matmul(mapped, mapped_x.T), 0))


def _root(squares: Array) -> Array:
    """A square root with derivative 0 at 0, and where the square overflowed."""
    varying = safe_sqrt(jnp.where(jnp.isinf(squares), 0, squares))
    return with_tangent_of(varying, jnp.sqrt(lax.stop_gradient(squares)))


def _capped(difference: Array, scales: Array) -> Array:
    gap = _absolute(difference)
    return scales[0] * gap + scales[1] * jnp.where(gap < CAP, gap, CAP)


def _square(difference: Array, scales: Array) -> Array:
    return jnp.square(scales[0] * difference)


L1 = Form("l1", lambda difference, scales: scales[0] * _absolute(difference))
LINF = _Largest("linf", L1.term)
HAMMING = Form("hamming", lambda difference, scales: jnp.where(difference != 0, scales[0], 0))
CAPPED = Form("capped", _capped)
L2 = _Euclidean("l2", _square, lambda scales, rows: scales[0] * rows, mixes_features=False)
# Its parameter is a `[k, m]` matrix.
MAPPED = _Euclidean("mapped", _square, lambda factor, rows: matmul(rows, factor.T), True)
