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

With one share of every class, a large one would be scored by far more samples than a small one. So
`k` grows only slowly with a class's size, and `Centred` weighs the classes to match.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import matmul, nan_unless, normalised, safe_divisor
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import Samples, labels_and_blocks, require_unsharded
from optlik_jax._src.data.validation import checked_points
from optlik_jax._src.grouping.present import Kept, with_present_classes
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.class_weights import RelativeWeights, effective_sizes, relative_weights
from optlik_jax._src.methods.parameters import chosen_metric
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, Centred, radius_that_moves
from optlik_jax._src.metrics.embedding import unit_length
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.varying import vary_together

# The samples nearest to a query lie closer together than two random ones. This share of the class's
# spread was a little better than 1 on both intent data sets, and 0.6 was worse on one.
_SPREAD_OF_THE_NEAREST = 0.8
# The prior is this power of a class's weight, since more samples also bring nearer ones. It was
# chosen on both intent data sets, cut by Zipf's law, and on a language model's next tokens.
_PRIOR_POWER = 0.35
# A class has no spread of its own if two draws from it are less likely than this to differ.
_LEAST_DIVERSITY = 1e-3


def few_shot(
    samples: Samples, k: ArrayLike = 2.5, sharpness: ArrayLike = 21.0
) -> Classifier[Wasserstein]:
    """Returns a classifier for embeddings, with nothing fitted. Use it as the head of a network.

    It is an exact Wasserstein likelihood, whose parameters are all formulas in the arguments. So it
    runs under `jit`, `vmap` and `grad`, and every argument has gradients. It compares directions:
    the rows' lengths do not matter, and nor does a direction that they share. Unless it is tuned,
    `add_samples` and `remove_samples` apply the formulas again.

    Args:
        samples: labelled `Samples` of shape `[N, m]`. Only the ratios of their weights matter.
        k: about how many samples of an average class count for a query, above 0. At 1 or less the
            nearest decides, and near the size of a class its mean does.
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
    metric, radii, prior, temperature = _parameters(*vary_together((arrays, k, sharpness)))
    return Classifier(Wasserstein(radii, metric), samples, prior, temperature)


def regrown(head: Classifier, edited: Classifier) -> Classifier:
    """Gives an edited classifier `few_shot`'s method and prior, if the original had them."""
    metric = chosen_metric(head.method)
    if not isinstance(head.method, Wasserstein) or not isinstance(metric, Centred) or not metric.k:
        return edited
    before = few_shot(head.samples, metric.k)
    if not _are_close(before.method, head.method):
        return edited
    after = few_shot(edited.samples, metric.k)
    prior = after.prior if _are_close(before.prior, head.prior) else edited.prior
    method = replace(after.method, solver=head.method.solver)
    return placed_like(edited.samples.points, replace(edited, method=method, prior=prior))


def _are_close(a: PyTree, b: PyTree) -> bool:
    """Allows for the rounding of two different programs."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(x.shape == y.shape and np.allclose(x, y, rtol=1e-4, atol=1e-6) for x, y in pairs)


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
) -> tuple[Centred, Float[Array, " classes"], Float[Array, " classes"], Float[Array, ""]]:
    """Returns the metric, the radii, the prior and the temperature."""
    dtype = samples.points.dtype
    samples = samples._replace(weights=samples.weights.astype(dtype))
    k = k.astype(dtype)
    shares = normalised(samples.weights)
    metric = Centred.around(matmul(shares, unit_length(samples.points)), k)

    samples = samples._replace(points=metric.directions(samples.points))

    def by_class(kept: Kept | None) -> tuple[Array, Array]:
        if kept is None:
            return _radii_and_totals(samples, metric, shares)
        blocks = kept.blocks(samples.blocks, len(shares))
        fewer = samples._replace(labels=kept.labels(samples.labels), blocks=blocks)
        return jax.tree.map(kept.spread, _radii_and_totals(fewer, metric, shares))

    radii, totals = with_present_classes(by_class, samples.blocks, len(shares))
    # Without any weight, as in an empty memory bank, all the classes are equally likely.
    prior = safe_divisor(totals) ** _PRIOR_POWER * ((totals > 0) | ~totals.any())
    temperature = 1 / ((CHARGE + 1) * sharpness.astype(dtype))
    return metric, nan_unless((k > 0) & jnp.isfinite(k), radii), prior / prior.sum(), temperature


def _radii_and_totals(
    directions: SampleArrays, metric: Centred, shares: Float[Array, " rows"]
) -> tuple[Float[Array, " classes"], Float[Array, " classes"]]:
    """Returns each class's radius, and its total of the rows' shares."""
    relative = relative_weights(directions)
    sizes = effective_sizes(relative, directions)
    spreads = _relative_spreads(directions, relative, sizes)

    # log L gains s (k - 1) / (2 k) / (2 (CHARGE + 1)), as the module's docstring sets out. In a
    # class that counts more than k samples, those are an ever smaller part of the whole.
    counted = jnp.maximum(metric.counted_rows(sizes), 1)
    power = _SPREAD_OF_THE_NEAREST * (counted - 1) / (4 * counted)
    power *= jnp.minimum(metric.k / counted, 1)
    radii = radius_that_moves(metric.counted_shares(sizes).min()) * spreads**power
    return radii, directions.class_sums(shares[:, None])[:, 0]


def _relative_spreads(
    samples: SampleArrays, relative: RelativeWeights, sizes: Float[Array, " classes"]
) -> Float[Array, " classes"]:
    """Returns the mean squared cost between two samples of each class, over that of all classes.

    Draw two samples of a class by their weights. They are the same row with probability `1 / size`.
    Their expected squared distance is twice the variance, and all of that comes from the draws that
    differ. A class that has no two samples gets 1.
    """
    totals = safe_divisor(relative.heavy + relative.light)
    weights = relative.weights[:, None]
    squared_norms = jnp.square(samples.points).sum(1, keepdims=True)
    means = samples.rough_class_sums(weights * samples.points) / totals[:, None]
    mean_squares = samples.rough_class_sums(weights * squared_norms)[:, 0] / totals
    variances = mean_squares - jnp.square(means).sum(1)

    diversity = 1 - 1 / safe_divisor(sizes)
    has_spread = diversity > _LEAST_DIVERSITY
    spreads = 2 * variances / jnp.where(has_spread, diversity, 1)
    mean_spread = spreads.sum(where=has_spread) / safe_divisor(has_spread.sum())
    return jnp.where(has_spread, (CHARGE + spreads) / (CHARGE + mean_spread), 1)
