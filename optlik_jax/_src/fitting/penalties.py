"""What keeps `fit`'s descent near its start, and its probabilities away from 0 and 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from optlik_jax._src.tuning.penalty import on_class_radii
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

    def on_updates(self, num_rows: float, families: tuple[int, ...] | None = None) -> Partial:
        """Returns the penalty, as a function of the parameters.

        Args:
            num_rows: about how many independent rows there are.
            families: the lengths of runs of coordinates of one kind, which move freely together.
                It is None unless the metric's parameters are scales.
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
    strengths: Penalties, members: Bool[Array, "families scales"] | None, update: Params
) -> Float[Array, ""]:
    total = on_class_radii(strengths.radii, 0.0, update)
    total += strengths.shared_radius * jnp.square(update.get("radius", 0.0))
    if "metric" not in update:
        return total
    if members is not None:
        return total + strengths.scales * _of_scales_in_families(update["metric"], members)
    return total + strengths.scales * optax.tree.norm(update["metric"], squared=True)


def _of_scales_in_families(
    log_factors: Float[Array, " scales"], members: Bool[Array, "families scales"]
) -> Float[Array, ""]:
    """Measures factors against their family's size, so that dropping a feature has a bounded cost.

    Families that move apart pay a little too.
    """
    mean_squares = (members * jnp.exp(2 * log_factors)).sum(1) / members.sum(1)
    log_sizes = jnp.log(mean_squares) / 2
    within = jnp.square(jnp.exp(log_factors - (members.T * log_sizes).sum(1)) - 1).sum()
    return within + _FAMILY_COST * jnp.square(log_sizes - log_sizes.mean()).sum()
