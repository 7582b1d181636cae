"""The paper's greedy rule (Proposition 4.4), with nothing tuned. Every solver must agree with it.

Mass is carried to the query from the nearest sample first, until the radius is spent.
"""

import jax
import jax.numpy as jnp
from jax import Array


def likelihood(distances: Array, weights: Array, radius: Array) -> Array:
    """The optimistic likelihood of one query, from its `[N]` distances to one class's samples."""
    order = jnp.argsort(distances)
    distances, masses = distances[order], weights[order] / weights.sum()
    costs = masses * distances
    spent_on_nearer = jnp.cumsum(jnp.pad(costs[:-1], (1, 0)))
    affordable = jnp.maximum(radius - spent_on_nearer, 0) / jnp.where(distances > 0, distances, 1)
    moved = jnp.where(distances > 0, jnp.minimum(masses, affordable), masses)
    return moved.sum()


def likelihoods(distances: Array, weights: Array, radii: Array) -> Array:
    """`[Q, C]` from `[Q, N]` distances, `[C, N]` weights that are 0 outside a class, and radii."""
    of_every_class = jax.vmap(likelihood, in_axes=(None, 0, 0))
    return jax.vmap(of_every_class, in_axes=(0, None, None))(distances, weights, radii)
