"""The penalty of `tune`, which pulls the classes' radii together.

A radius that is `exp(delta)` times the others shifts its class's logits by about `delta` over the
temperature. The penalty is the sum of the squares of those shifts, so its strength means the same
for every data set.
"""

from collections.abc import Callable, Collection
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from optlik_jax._src.core import checks
from optlik_jax._src.core.programs import bounded_jit
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import has_radius_per_class, radius_of
from optlik_jax._src.tuning.trainable import Params

# What is added to a mean loss. It takes the method as the parameters have changed it, and those
# parameters. Like a `Loss`, it is a `jax.tree_util.Partial`.
Penalty: TypeAlias = Callable[[Method, Params], Float[Array, ""]]


def checked_strength(penalty: float) -> float:
    """Returns the argument of `tune` as a number, or raises an error."""
    value = checks.as_nonnegative(penalty, "penalty")
    if checks.is_traced(value) or value.ndim or not np.isfinite(np.asarray(value)):
        raise ValueError(f"penalty must be one finite number, got {penalty!r}.")
    return float(value)


def penalty_on_radii(
    strength: float, start: PreparedClassifier, learn: Collection[str]
) -> Penalty | None:
    """Returns the penalty at a start's temperature, or None if it could change nothing."""
    if not strength or "radius" not in learn or not has_radius_per_class(start.method):
        return None
    return Partial(_spread_of_radii, strength / min(float(start.temperature), 1) ** 2)


@bounded_jit()
def _spread_of_radii(strength: Float[Array, ""], method: Method, _: Params) -> Float[Array, ""]:
    radii = radius_of(method)
    limits = jnp.finfo(radii.dtype)
    log_radii = jnp.log(jnp.clip(radii, limits.tiny, limits.max))
    return strength * jnp.square(log_radii - log_radii.mean()).sum()
