"""The forms of distance that every solver knows. A metric names one, and gives its parameters.

Each works from differences, so near pairs keep their digits whatever their offset.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.core.autodiff import with_derivatives_of, with_tangent_of
from optlik_jax._src.core.numerics import matmul, safe_sqrt
from optlik_jax._src.solvers.distances import pairwise, products
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.staging.backend import Backend, on_each_backend

# One entry for each kind of parameter. A GPU kernel has a list of scalars.
Scales: TypeAlias = Array | Sequence[Array]

# Where the second term of `CAPPED` stops growing. Saved models and csrc/kernel.h depend on it.
CAP = 0.03
# Up to this many features, differences cost less than a matrix product and its repairs. The first
# was timed, and the second comes from counts of the memory that an A100's program moves.
_MAX_FEATURES_BY_DIFFERENCES_ON_CPU = 8
_MAX_FEATURES_BY_DIFFERENCES = 32
# A lower bound needs no repairs, so a product pays sooner there.
_MAX_FEATURES_BOUNDED_BY_DIFFERENCES = 16
# A sum of `n` terms is off by at most about `n` eps of its size. Each term has a few roundings of
# its own, which this many more cover.
_ROUNDINGS_IN_A_TERM = 8


@dataclasses.dataclass(frozen=True)
class Form:
    """A distance that adds up one term for each feature. Its parameters are non-negative scales.

    Attributes:
        name: what a printed program calls it.
        of_size: the term, from the absolute value of a difference.
    """

    name: str
    of_size: Callable[[Array, Scales], Array] = dataclasses.field(compare=False, repr=False)

    def term(self, difference: Array, scales: Array) -> Array:
        """Returns what one feature adds."""
        return self.of_size(_absolute(difference), scales)

    def combine(self, total: Array, term: Array) -> Array:
        """Takes one more term into a total."""
        return total + term

    def of_differences(
        self, params: Float[Array, "kinds features"], differences: Float[Array, "*batch features"]
    ) -> Float[Array, "*batch"]:
        """Returns the distances of pairs whose differences are written out."""
        return self.term(differences, params).sum(-1)

    def pairwise(
        self,
        params: Float[Array, "kinds features"],
        points: Float[Array, "rows features"],
        used: Bool[Array, " rows"],
        backend: Backend,
    ) -> DistanceFn:
        """Returns a function from queries to their distances. A row not `used` affects no other."""
        return pairwise.sum_over_features(self.term, points, params, backend)

    def lower_bounds(
        self,
        params: Float[Array, "kinds features"],
        points: Float[Array, "rows features"],
        centre: Float[Array, " features"],
        x: Float[Array, "queries features"],
        backend: Backend,
    ) -> Float[Array, "rows queries"]:
        """Returns numbers just below `of_differences`, or NaN, by the cheapest means."""
        # Two ways of adding the same terms differ by at most twice the error of one.
        error = (points.shape[1] + _ROUNDINGS_IN_A_TERM) * jnp.finfo(x.dtype).eps
        distances = self.pairwise(params, points, jnp.ones(len(points), bool), backend)(x)
        return (1 - 2 * error) * distances


class _LargestTerm(Form):
    """A distance that is the largest of its terms, and not their sum."""

    def combine(self, total: Array, term: Array) -> Array:
        return jnp.maximum(total, term)

    def of_differences(self, params: Array, differences: Array) -> Array:
        return self.term(differences, params).max(-1)

    def pairwise(self, params: Array, points: Array, used: Array, backend: Backend) -> DistanceFn:
        return pairwise.max_over_features(self.term, points, params, backend)


@dataclasses.dataclass(frozen=True)
class Euclidean(Form):
    """The length of `linear(params, difference)`.

    Attributes:
        linear: scales each feature, or maps the row.
        mixes_features: whether it is such a map, so that the distance has no term for each feature.
    """

    linear: products.LinearMap = dataclasses.field(compare=False, repr=False)
    mixes_features: bool

    def term(self, difference: Array, scales: Array) -> Array:
        return self.of_size(difference, scales)  # Its square is smooth at 0.

    def uses_product(self, num_features: int, backend: Backend) -> bool:
        """Returns whether `pairwise` is a matrix product."""
        if self.mixes_features:
            return True
        if backend.is_cpu:
            return num_features > _MAX_FEATURES_BY_DIFFERENCES_ON_CPU
        return num_features > _MAX_FEATURES_BY_DIFFERENCES

    def of_differences(self, params: Array, differences: Array) -> Array:
        squares = jnp.square(self.linear(params, differences))
        return _root(squares.sum(-1))

    def pairwise(self, params: Array, points: Array, used: Array, backend: Backend) -> DistanceFn:
        if self.uses_product(points.shape[1], backend):
            squares = products.squared_distances(self.linear, params, points, used)
        else:
            squares = pairwise.sum_over_features(self.term, points, params, backend)
        return lambda x: _root(squares(x), _rounded_sqrt)  # A kernel's edge may lie at a distance.

    def lower_bounds(
        self, params: Array, points: Array, centre: Array, x: Array, backend: Backend
    ) -> Array:
        if not self.mixes_features and points.shape[1] <= _MAX_FEATURES_BOUNDED_BY_DIFFERENCES:
            return super().lower_bounds(params, points, centre, x, backend)

        # |p|^2 + |x|^2 - 2 p.x is off by at most `error` times (|p| + |x|)^2, which is at most
        # 2 (|p|^2 + |x|^2). The distance from differences is off by as much again.
        error = (max(params.shape) + _ROUNDINGS_IN_A_TERM) * jnp.finfo(x.dtype).eps

        def map_and_shrink_norms(rows: Array) -> tuple[Array, Array]:
            mapped = self.linear(params, rows - centre)
            # The map may cancel too, so the errors are relative to the sizes before it does.
            sizes = self.linear(jnp.abs(params), jnp.abs(rows - centre))
            return mapped, (jnp.square(mapped) - 4 * error * jnp.square(sizes)).sum(1)

        mapped_points, point_norms = map_and_shrink_norms(points)
        mapped_x, query_norms = map_and_shrink_norms(x)
        squares = point_norms[:, None] + query_norms - 2 * matmul(mapped_points, mapped_x.T)
        return jnp.sqrt(jnp.maximum(squares, 0))


def _rounded_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Takes a square root that is exact for perfect squares, which a GPU's own is not."""
    root = jnp.sqrt(x)

    def on_backend(backend: Backend) -> Array:
        if backend.is_cpu:
            return root
        correction = (x - root * root) / (2 * root)  # One Newton step.
        return jnp.where(jnp.isfinite(correction), root + correction, root)

    return on_each_backend(on_backend)


def _root(
    squares: Float[Array, "*shape"], sqrt: Callable[[Array], Array] = jnp.sqrt
) -> Float[Array, "*shape"]:
    """Takes a square root whose derivative is 0 at 0, and also where the square overflowed."""
    smooth = safe_sqrt(jnp.where(jnp.isinf(squares), 0, squares))
    return with_tangent_of(smooth, sqrt(lax.stop_gradient(squares)))


# The derivative of `jnp.abs` is 1 at 0, which would favour one side on tied features.
_absolute = with_derivatives_of(reference=lambda x: x * jnp.sign(x), fast=jnp.abs)


def _absolute_term(size: Array, scales: Scales) -> Array:
    return scales[0] * size


def _mismatch_term(size: Array, scales: Scales) -> Array:
    return jnp.where(size != 0, scales[0], 0)


def _capped_term(size: Array, scales: Scales) -> Array:
    return scales[0] * size + scales[1] * jnp.where(size < CAP, size, CAP)


def _squared_term(size: Array, scales: Scales) -> Array:
    return jnp.square(scales[0] * size)


L1 = Form("l1", _absolute_term)
LINF = _LargestTerm("linf", _absolute_term)
HAMMING = Form("hamming", _mismatch_term)
CAPPED = Form("capped", _capped_term)
L2 = Euclidean(
    "l2", _squared_term, linear=lambda scales, rows: scales[0] * rows, mixes_features=False
)
# Its parameter is the matrix of the map, with a column for each feature.
MAPPED = Euclidean(
    "mapped", _squared_term, linear=lambda factor, rows: matmul(rows, factor.T), mixes_features=True
)
