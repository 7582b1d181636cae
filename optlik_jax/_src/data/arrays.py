"""Samples as methods see them: plain arrays, with no names and no offsets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.bits import magnitude_bits
from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.grouping.segments import FEW_COMPARISONS
from optlik_jax._src.staging.backend import Backend, on_each_backend


class SampleArrays(NamedTuple):
    """Weighted points in one dtype. Unlabelled samples are one class, and scalars one feature."""

    points: Float[Array, "rows features"]
    labels: Int[Array, " rows"]
    weights: Float[Array, " rows"]
    blocks: Blocks

    @property
    def num_classes(self) -> int:
        return self.blocks.num_classes

    def class_sums(self, values: Float[Array, "rows columns"]) -> Float[Array, "classes columns"]:
        """Sums finite values over the rows of each class."""
        if self._is_small:
            return matmul(self._is_member.astype(values.dtype), values)
        return self.blocks.sum(self.blocks.pack(values))

    def rough_class_sums(
        self, values: Float[Array, "rows columns"]
    ) -> Float[Array, "classes columns"]:
        """Is `class_sums`, but a CPU adds the rows one by one. That is quicker and loses digits."""
        if self._is_small:
            return self.class_sums(values)

        def on_backend(backend: Backend) -> Array:
            if not backend.use_scatter:
                return self.class_sums(values)
            sums = jax.ops.segment_sum(values, self.labels, self.num_classes)
            return self.blocks.sum_over_shards(sums)

        return on_each_backend(on_backend)

    def class_max(self, values: UInt[Array, " rows"]) -> UInt[Array, " classes"]:
        """Takes the maximum over the rows of each class, which is 0 if it has none."""
        if self._is_small:
            return jnp.where(self._is_member, values, 0).max(1)
        return self.blocks.max(self.blocks.pack(values[:, None]), initial=0)[:, 0]

    @property
    def _is_small(self) -> bool:
        """Whether to do without the blocks. XLA then need not compile their arrangement either."""
        return len(self.labels) * self.num_classes <= FEW_COMPARISONS and not self.blocks.mesh_axes

    @property
    def _is_member(self) -> Bool[Array, "classes rows"]:
        return self.labels == jnp.arange(self.num_classes)[:, None]


def are_valid(samples: SampleArrays, takes_missing: bool) -> Bool[Array, ""]:
    """Repeats the checks of `Samples`, for values that were traced when it was built."""
    points, labels, weights, blocks = samples
    # A comparison could read a tiny negative weight as 0.
    is_negative = jnp.signbit(weights) & (magnitude_bits(weights) > 0)
    valid = checks.usable_rows(points, takes_missing).all()
    valid &= (jnp.isfinite(weights) & ~is_negative).all()
    # A label that is out of range has no block, and nor has one that was replaced afterwards.
    valid &= blocks.fit_labels(labels)
    return blocks.sum_over_shards((~valid).astype(jnp.int32)) == 0
