"""A classifier for embeddings that has nothing to fit, and so can be a layer.

Rows are centred and scaled to unit length, and a move of length `d` costs `sqrt(CHARGE + d^2)`.
Suppose that the radius moves the `k` nearest of a class's `n` samples, and that `D` is their mean
squared distance from the query. The charge is large beside `D`, so to first order

    L = radius / sqrt(CHARGE + D),        log L = constant - D / (2 (CHARGE + 1)),

around `D = 1`. So at a temperature of `1 / ((CHARGE + 1) sharpness)` the logits are
`-sharpness D / 2`, which is `sharpness` times the mean cosine, less a constant.

The squared distance to the centroid of those `k` samples is `D - s (k - 1) / (2 k)`, where `s` is
their mean squared distance from each other. That differs from query to query, so a share of the
whole class's spread stands in for it, and the class's radius gives the term back. So `k = 1` is the
nearest neighbour, and `k` near `n` is nearly the prototype.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import matmul, nan_unless, normalised, safe_divisor
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import Samples, labels_and_blocks, require_unsharded
from optlik_jax._src.data.validation import checked_points
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.class_weights import relative_weights
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, Projected, radius_that_moves
from optlik_jax._src.metrics.embedding import unit_length
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.varying import vary_together

# The samples nearest to a query lie closer together than two random ones. This share of the class's
# spread was a little better than 1 on both intent data sets, and 0.6 was worse on one.
_SPREAD_OF_THE_NEAREST = 0.8
# A class has no spread of its own if two draws from it are less likely than this to differ.
_LEAST_DIVERSITY = 1e-3


def few_shot(
    samples: Samples, k: ArrayLike = 2.5, sharpness: ArrayLike = 15.0
) -> Classifier[Wasserstein]:
    """Returns a classifier for embeddings, with nothing fitted. Use it as the head of a network.

    It is an exact Wasserstein likelihood, whose metric, radii and temperature are formulas in the
    arguments. So it runs under `jit`, `vmap` and `grad`, and every argument has gradients. It
    compares directions: the rows' lengths do not matter, and nor does a direction that they share.

    Args:
        samples: labelled `Samples` of shape `[N, m]`. Only the ratios of their weights matter.
        k: about how many samples of a class count for a query, above 0. At 1 or less the nearest
            decides, and near the size of a class its mean does.
        sharpness: about how much a logit rises with the cosine of the query and those samples.

    Example:
        >>> samples = ol.Samples([[1.0, 0.1], [0.9, 0.3], [0.2, 1.0], [0.0, 2.0]], [0, 0, 1, 1])
        >>> print(ol.few_shot(samples).predict([[3.0, 1.0], [0.1, 0.4]]))
        [0 1]
    """
    labels, blocks = labels_and_blocks(samples)
    _require_embeddings(samples)
    k = checks.as_positive_scalar(k, "k")
    sharpness = checks.as_positive_scalar(sharpness, "sharpness")
    arrays = SampleArrays(samples.points, labels, samples.weights, blocks)
    metric, radii, temperature = _parameters(*vary_together((arrays, k, sharpness)))
    return Classifier(Wasserstein(radii, metric), samples, temperature=temperature)


def _require_embeddings(samples: Samples) -> None:
    require_unsharded(samples)
    if samples.points.ndim != 2 or samples.points.shape[1] < 2:
        raise ValueError(
            f"few_shot compares the directions of vectors, but the samples have shape "
            f"{samples.points.shape}. Give [N, m] embeddings, with m at least 2."
        )
    if samples.schema is not None:  # Only a fitted model's samples may have missing values.
        checked_points(samples.points, takes_missing=False)


@bounded_jit()
@automatic_axes()
def _parameters(
    samples: SampleArrays, k: Float[Array, ""], sharpness: Float[Array, ""]
) -> tuple[Projected, Float[Array, " classes"], Float[Array, ""]]:
    """Returns the metric, the radii and the temperature."""
    dtype = samples.points.dtype
    weights = samples.weights.astype(dtype)
    k = k.astype(dtype)
    sharpness = sharpness.astype(dtype)

    metric = Projected.around(matmul(normalised(weights), unit_length(samples.points)))
    directions = metric.directions(samples.points)
    classes = _describe_classes(samples._replace(points=directions, weights=weights))

    # log L gains s (k - 1) / (2 k) / (2 (CHARGE + 1)), as the module's docstring sets out.
    relative_spreads = (CHARGE + classes.spreads) / (CHARGE + classes.mean_spread)
    power = _SPREAD_OF_THE_NEAREST * jnp.maximum(k - 1, 0) / (4 * k)
    radii = radius_that_moves(k / classes.mean_size) * relative_spreads**power
    temperature = 1 / ((CHARGE + 1) * sharpness)
    return metric, nan_unless((k > 0) & jnp.isfinite(k), radii), temperature


class _Classes(NamedTuple):
    """The sizes and the spreads of the classes.

    Attributes:
        mean_size: the number of samples in the average class that has any.
        spreads: the mean squared distance between two different samples of each class. One that
            has no two takes the mean.
        mean_spread: the mean over the classes that have two.
    """

    mean_size: Float[Array, ""]
    spreads: Float[Array, " classes"]
    mean_spread: Float[Array, ""]


def _describe_classes(samples: SampleArrays) -> _Classes:
    """Measures the classes from sums over their rows, without visiting any pair.

    Draw two samples of a class by their shares `p` of its weight. They are the same row with
    probability `sum p^2`, whose inverse is the class's effective size. Their expected squared
    distance is twice the variance, and all of that comes from the draws that differ.
    """
    relative = relative_weights(samples)
    totals = relative.heavy + relative.light
    shares = (relative.weights / safe_divisor(totals)[samples.labels])[:, None]
    squared_norms = jnp.square(samples.points).sum(1, keepdims=True)

    means = samples.class_sums(shares * samples.points)
    same_row, mean_squares = samples.class_sums(shares * jnp.hstack([shares, squared_norms])).T
    variances = mean_squares - jnp.square(means).sum(1)

    has_rows = totals > 0
    has_spread = has_rows & (1 - same_row > _LEAST_DIVERSITY)
    spreads = 2 * variances / jnp.where(has_spread, 1 - same_row, 1)
    mean_spread = _mean_where(has_spread, spreads, if_none=0)
    return _Classes(
        mean_size=_mean_where(has_rows, 1 / safe_divisor(same_row), if_none=1),
        spreads=jnp.where(has_spread, spreads, mean_spread),
        mean_spread=mean_spread,
    )


def _mean_where(mask: Array, values: Float[Array, " classes"], if_none: float) -> Float[Array, ""]:
    return jnp.where(mask.any(), values.sum(where=mask) / safe_divisor(mask.sum()), if_none)
