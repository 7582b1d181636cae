"""Samples as methods see them: plain arrays, with no names and no offsets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from optlik_jax._src.core import checks
from optlik_jax._src.core.bits import magnitude_bits
from optlik_jax._src.core.blocks import Blocks


class SampleArrays(NamedTuple):
    """Weighted points in one dtype. Unlabelled samples are one class, and scalars one feature."""

    points: Float[Array, "rows features"]
    labels: Int[Array, " rows"]
    weights: Float[Array, " rows"]
    blocks: Blocks

    @property
    def num_classes(self) -> int:
        return self.blocks.num_classes


def are_valid(samples: SampleArrays, takes_missing: bool) -> Bool[Array, ""]:
    """Repeats the checks of `Samples`, for values that were traced when it was built."""
    points, labels, weights, blocks = samples
    # A comparison could read a tiny negative weight as 0.
    is_negative = jnp.signbit(weights) & (magnitude_bits(weights) > 0)
    valid = checks.is_usable(points, takes_missing).all()
    valid &= (jnp.isfinite(weights) & ~is_negative).all()
    valid &= ((labels >= 0) & (labels < samples.num_classes)).all()
    return blocks.sum_over_shards((~valid).astype(jnp.int32)) == 0
