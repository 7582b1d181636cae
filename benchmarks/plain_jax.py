"""The Wasserstein likelihood as anyone would write it in JAX, for classes of one size."""

import jax
import jax.numpy as jnp


def greedy(distances, radius, sizes=None):
    """The paper's rule over the last axis, for equal weights. `sizes` leaves out padding."""
    distances, mass = jnp.sort(distances), 1 / (distances.shape[-1] if sizes is None else sizes)
    spent_on_nearer = jnp.cumsum(mass * distances, -1) - mass * distances
    return jnp.clip((radius - spent_on_nearer) / distances, 0, mass).sum(-1)


def likelihood(points, x, radius):
    """`[Q, C]` under L2, from `[C, n, m]` points. It is exact, as the library is."""
    return greedy(jnp.linalg.norm(x[:, None, None] - points[None], axis=-1), radius)


def likelihood_by_product(points, x, radius):
    """The same from a matrix product, which is faster, and wrong for near copies."""
    products = jnp.einsum("qm,cnm->qcn", x, points, precision=jax.lax.Precision.HIGHEST)
    squares = jnp.square(x).sum(-1)[:, None, None] + jnp.square(points).sum(-1)[None] - 2 * products
    return greedy(jnp.sqrt(jnp.maximum(squares, 0)), radius)
