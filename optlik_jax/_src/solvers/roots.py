"""The root of an increasing function, with its derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.autodiff import tangent_of
from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.numerics import safe_divisor

# Each Newton step from the root makes one more order of its derivatives exact. `lax.custom_root`
# will not do: inside a loop JAX forgets its rule after one derivative, and gets the second wrong.
_EXACT_ORDERS = 2


def increasing_root(
    function: Callable[[Array], Array],
    lowest: Float[Array, "*shape"],
    highest: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """Finds where an elementwise, increasing function is 0, between two non-negative bounds.

    It bisects bit patterns, so the root is exact to its last bit at any magnitude. If there is no
    root, it ends at the nearer bound. The result has first and second derivatives in whatever the
    function closes over.
    """

    def halve(_: int | Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        is_below = function(from_bits(middle)) < 0
        return jnp.where(is_below, middle, low), jnp.where(is_below, high, middle)

    num_halvings = 8 * highest.dtype.itemsize - 1  # Every bit but the sign.
    low, _ = lax.fori_loop(0, num_halvings, halve, (to_bits(lowest), to_bits(highest)))
    root = from_bits(low)

    # By the implicit function theorem, d(root) = -d(function) / slope. A Newton step of length 0
    # has exactly that derivative. Where the slope is 0 the true one is infinite, and this gives 0.
    _, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    slope = lax.stop_gradient(slope)
    inverse_slope = jnp.where(slope > 0, 1 / safe_divisor(slope), 0)

    def newton_step(_: int | Array, root: Array) -> Array:
        return root - inverse_slope * tangent_of(function(root))

    return lax.fori_loop(0, _EXACT_ORDERS, newton_step, root)
