"""The penalty that pulls the classes' radii together, in `tune` and in `fit`.

A radius that is `exp(delta)` times the others shifts its class's logits by about `delta` over the
temperature. The penalty of `tune` is the sum of the squares of those shifts, so its strength means
the same for every data set.
"""

from collections.abc import Callable, Collection
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.parameters import has_radius_per_class, radius_of
from optlik_jax._src.tuning.trainable import Params, class_radius_unit

# What is added to a mean loss. Like a `Loss`, it is a `jax.tree_util.Partial`.
Penalty: TypeAlias = Callable[[Params], Float[Array, ""]]


def checked_strength(penalty: float) -> float:
    """Returns the argument of `tune` as a number, or raises an error."""
    value = checks.as_nonnegative(penalty, "penalty")
    if checks.is_traced(value) or value.ndim or not np.isfinite(np.asarray(value)):
        raise ValueError(f"penalty must be one finite number, got {penalty!r}.")
    return float(value)


def on_class_radii(
    strength: Float[Array, ""] | float, spread: Float[AnyArray, " classes"] | float, params: Params
) -> Float[Array, ""]:
    """Sums the squares by which the radii lie apart, in steps of `"class_radius"`."""
    return strength * jnp.square(spread + params.get("class_radius", 0.0)).sum()


def penalty_on_radii(
    strength: float, start: PreparedClassifier, learn: Collection[str]
) -> Penalty | None:
    """Returns the penalty on parameters that change a start, or None if it could do nothing."""
    if not strength or "radius" not in learn or not has_radius_per_class(start.method):
        return None
    radii = np.asarray(radius_of(start.method))
    limits = np.finfo(radii.dtype)
    log_radii = np.log(np.clip(radii, limits.tiny, limits.max))
    unit = float(class_radius_unit(start, learn))
    return Partial(on_class_radii, strength * unit**2, (log_radii - log_radii.mean()) / unit)
