"""The factor by which a `ProjectedByClass` metric multiplies the distances to each class.

With `s(x)` the scores of a query, and `m_c` the weighted mean of the scores of class `c`, it is

    sqrt(1 + |s(x) - m_c|^2).

The means come from the samples, so they follow every row and class that is added or removed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.methods.class_weights import RelativeWeights, class_totals, relative_weights
from optlik_jax._src.metrics.angular import ProjectedByClass, factors_between
from optlik_jax._src.metrics.base import GroundMetric


class ScoreSums(NamedTuple):
    """Each class's weighted sum of scores, in the two parts of `RelativeWeights`.

    Checkpoints hold these fields.
    """

    heavy: Float[Array, "classes scores"]
    light: Float[Array, "classes scores"]


def score_sums(
    metric: ProjectedByClass, samples: SampleArrays, relative: RelativeWeights
) -> ScoreSums:
    """Scores the samples, and adds them up by class."""
    weighted = relative.weights[:, None] * metric.scores(samples.points)
    is_heaviest = relative.is_heaviest[:, None]
    return ScoreSums(
        heavy=samples.class_sums(weighted * is_heaviest),
        light=samples.class_sums(weighted * ~is_heaviest),
    )


def with_class_factors(
    batch: Batch,
    metric: GroundMetric,
    samples: SampleArrays,
    prepared: tuple[RelativeWeights, ScoreSums] | None = None,
) -> Batch:
    """Returns the batch with its `class_factors`, if the metric has any."""
    if not isinstance(metric, ProjectedByClass):
        return batch
    if prepared is None:
        relative = relative_weights(samples)
        prepared = relative, score_sums(metric, samples, relative)
    relative, sums = prepared

    scores = metric.scores(batch.x)
    means = (sums.heavy + sums.light) / safe_divisor(relative.heavy + relative.light)[:, None]
    factors = factors_between(scores, means)
    if batch.left_out is None:
        return batch._replace(class_factors=factors)

    # A query that leaves a row out is that row, so its class's mean has to do without its scores.
    of_row = functools.partial(samples.blocks.take, rows=batch.left_out)
    labels = of_row(samples.labels)
    is_its_class = labels[:, None] == jnp.arange(samples.num_classes)
    other_weight = class_totals(relative, samples, batch).sum(1, where=is_its_class)
    other_sums = _sums_without(of_row, labels, scores, relative, sums)
    differences = scores - other_sums / safe_divisor(other_weight)[:, None]
    to_its_class = jnp.sqrt(1 + jnp.square(differences).sum(1, keepdims=True))
    return batch._replace(class_factors=jnp.where(is_its_class, to_its_class, factors))


def _sums_without(
    of_row: Callable[[Array], Array],
    labels: Int[Array, " queries"],
    scores: Float[Array, "queries scores"],
    relative: RelativeWeights,
    sums: ScoreSums,
) -> Float[Array, "queries scores"]:
    """Returns the sum over the other samples of each row's class."""
    difference = (
        sums.heavy[labels] + sums.light[labels] - of_row(relative.weights)[:, None] * scores
    )
    # A row that holds nearly all the weight would cancel the sum. The heaviest rows weigh 1 each.
    is_the_only_heavy = of_row(relative.is_heaviest) & (relative.heavy[labels] < 2)
    return jnp.where(is_the_only_heavy[:, None], sums.light[labels], difference)
