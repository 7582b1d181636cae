"""The samples' weights in a range that sums can hold, and each class's total without one row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.core.bits import from_bits, into_safe_range, magnitude_bits
from optlik_jax._src.core.numerics import safe_divisor, share_of
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.metrics.angular import Centred
from optlik_jax._src.metrics.base import GroundMetric


class RelativeWeights(NamedTuple):
    """Weights relative to the heaviest of their class. Checkpoints hold these fields.

    Each class's total is kept in two parts. Leaving out a row that holds nearly all the weight
    would otherwise cancel the total.

    Attributes:
        weights: at most 1.
        is_heaviest: whether no row of its class is heavier.
        heavy: the total of those rows.
        light: the total of the others, and of any weight that lies out of reach.
    """

    weights: Float[Array, " rows"]
    is_heaviest: Bool[Array, " rows"]
    heavy: Float[Array, " classes"]
    light: Float[Array, " classes"]


def relative_weights(samples: SampleArrays) -> RelativeWeights:
    """Divides weights of any size by the largest of their class."""
    labels = samples.labels
    bits = magnitude_bits(samples.weights)
    largest = samples.class_max(bits)
    unit = into_safe_range(from_bits(largest), largest)
    weights = share_of(into_safe_range(samples.weights, largest[labels]), unit[labels])

    is_heaviest = bits == largest[labels]
    heavy, light = samples.class_sums(
        jnp.stack([weights * is_heaviest, weights * ~is_heaviest], 1)
    ).T
    return RelativeWeights(weights, is_heaviest, heavy, light)


def effective_sizes(relative: RelativeWeights, samples: SampleArrays) -> Float[Array, " classes"]:
    """Returns `sum(w)^2 / sum(w^2)` for each class, which counts its rows if they weigh alike."""
    squares = samples.class_sums(jnp.square(relative.weights)[:, None])[:, 0]
    return jnp.square(relative.heavy + relative.light) / safe_divisor(squares)


def weights_under(metric: GroundMetric, samples: SampleArrays) -> RelativeWeights:
    """Is `relative_weights`, with the weight that the metric of `few_shot` puts out of reach."""
    relative = relative_weights(samples)
    if not isinstance(metric, Centred):
        return relative
    factors = metric.weight_factors(effective_sizes(relative, samples))
    out_of_reach = (relative.heavy + relative.light) * (factors - 1)
    return relative._replace(light=relative.light + out_of_reach)


def totals_under(
    metric: GroundMetric, relative: RelativeWeights, samples: SampleArrays, batch: Batch
) -> Float[Array, "queries classes"]:
    """Is `class_totals` for `weights_under`. What is out of reach shrinks with its class."""
    if not isinstance(metric, Centred) or batch.left_out is None:
        return class_totals(relative, samples, batch)
    rows = relative_weights(samples)
    factors = (relative.heavy + relative.light) / safe_divisor(rows.heavy + rows.light)
    return factors * class_totals(rows, samples, batch)


def class_totals(
    relative: RelativeWeights, samples: SampleArrays, batch: Batch
) -> Float[Array, "queries classes"]:
    """Returns the weight of each class that each query sees."""
    weights, is_heaviest, heavy, light = relative
    totals = jnp.broadcast_to(heavy + light, (len(batch.x), samples.num_classes))
    if batch.left_out is None:
        return totals
    label, weight, was_heaviest = (
        samples.blocks.take(values, batch.left_out)[:, None]
        for values in (samples.labels, weights, is_heaviest)
    )
    dropped = jnp.where(label == jnp.arange(samples.num_classes), weight, 0)
    # The barrier keeps XLA from adding the light rows before the heavy ones have cancelled.
    other_heavy = lax.optimization_barrier(heavy - dropped)
    return jnp.where(was_heaviest, other_heavy + light, totals - dropped)
