"""What keeps `fit`'s descent near its start, and its probabilities away from 0 and 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PyTree

from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.tuning.trainable import Params

# What a family of coordinates pays for moving together, beside 1 for one that moves alone.
_FAMILY_COST = 0.05


class Penalties(NamedTuple):
    """Their strengths. Each is divided by the number of rows, so it weakens as the data grows.

    They were chosen on the tables and data sets of docs/accuracy.md.
    """

    scales: float = 3.0
    radii: float = 5.0
    # On a change of all the radii together.
    shared_radius: float = 0.0
    # Keeps the temperature from falling to 0 when the classes separate.
    label_smoothing: float = 1.0

    def loss(self, num_rows: float) -> Partial:
        """Returns the loss of each row, as a function of logits and labels."""
        return Partial(_smoothed_log_loss, self.label_smoothing / num_rows)

    def on_updates(self, num_rows: float, families: tuple[int, ...] | None) -> Partial:
        """Returns the penalty, as a function of the method and the parameters.

        Args:
            num_rows: about how many independent rows there are.
            families: the lengths of runs of coordinates of one kind, which move freely together.
        """
        members = None
        if families is not None:
            sizes = [size for size in families if size]
            members = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
        return Partial(_penalty, Penalties(*(strength / num_rows for strength in self)), members)


def _smoothed_log_loss(
    smoothing: Float[Array, ""], logits: Float[Array, "rows classes"], labels: Int[Array, " rows"]
) -> Float[Array, " rows"]:
    one_hot = jax.nn.one_hot(labels, logits.shape[1], dtype=logits.dtype)
    return optax.softmax_cross_entropy(logits, optax.smooth_labels(one_hot, smoothing))


def _penalty(
    strengths: Penalties,
    members: Bool[Array, "families scales"] | None,
    method: Method,
    update: Params,
) -> Float[Array, ""]:
    total = strengths.radii * jnp.square(update.get("class_radius", 0.0)).sum()
    total += strengths.shared_radius * jnp.square(update.get("radius", 0.0))
    if "metric" not in update:
        return total
    if members is not None:
        return total + strengths.scales * _of_scales_in_families(update["metric"], members)
    if isinstance(chosen_metric(method), ScaledMetric):
        return total + strengths.scales * _of_scales(update["metric"])
    return total + strengths.scales * _sum_of_squares(update["metric"])


def _of_scales(log_factors: Float[Array, " scales"]) -> Float[Array, ""]:
    """Measures factors against their own size, so that dropping a feature has a bounded cost."""
    factors = jnp.exp(log_factors)
    return jnp.square(factors / jnp.sqrt(jnp.square(factors).mean()) - 1).sum()


def _of_scales_in_families(
    log_factors: Float[Array, " scales"], members: Bool[Array, "families scales"]
) -> Float[Array, ""]:
    """Like `_of_scales` within each family, with a small cost for families that move apart."""
    mean_squares = (members * jnp.exp(2 * log_factors)).sum(1) / members.sum(1)
    log_sizes = jnp.log(mean_squares) / 2
    within = jnp.square(jnp.exp(log_factors - (members.T * log_sizes).sum(1)) - 1).sum()
    return within + _FAMILY_COST * jnp.square(log_sizes - log_sizes.mean()).sum()


def _sum_of_squares(tree: PyTree) -> Float[Array, ""]:
    return jnp.asarray(sum(jnp.square(leaf).sum() for leaf in jax.tree.leaves(tree)))
