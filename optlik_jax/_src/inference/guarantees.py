"""Radii that bound the disappointment, `P(true ELBO > optimistic ELBO)`, by `beta` (Section 5).

Every argument but `num_classes` and `dim` may hold one value per class.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import ArrayLike


@with_standard_promotion
def kl_radius(
    num_samples: ArrayLike, beta: ArrayLike, num_classes: int = 1
) -> Float[Array, "*classes"]:
    """Returns `log(C / beta) / N`, for `KL`: a finite-sample form of Theorem 5.3.

    For a given observation of a discrete variable, and independent, unweighted samples, every
    class's likelihood is then at least the true one with probability `1 - beta` or more. This is
    the Chernoff bound on the observation's frequency. Tuned radii usually predict better.

    Args:
        num_samples: `N`, the samples of a class. A scalar or `[C]`.
        beta: the allowed probability of disappointment, between 0 and 1.
        num_classes: `C`.

    Example:
        >>> print(f"{ol.kl_radius(100, 0.05, num_classes=2):.4f}")
        0.0369
    """
    return _log_ratio(beta, num_classes) / _sample_counts(num_samples)


@with_standard_promotion
def wasserstein_radius(
    num_samples: ArrayLike, beta: ArrayLike, num_classes: int = 1, *, diameter: ArrayLike
) -> Float[Array, "*classes"]:
    """Returns `diameter * sqrt(log(C / beta) / (2 N))`, for `Wasserstein` on a bounded space.

    It gives the guarantee of `kl_radius`, under the same assumptions, in any dimension. The
    likelihood is at least `min(1, frequency + radius / diameter)`, and Hoeffding's inequality
    bounds the error of the frequency.

    Args:
        num_samples: `N`, the samples of a class. A scalar or `[C]`.
        beta: the allowed probability of disappointment, between 0 and 1.
        num_classes: `C`.
        diameter: the largest distance between two possible observations.

    Example:
        >>> print(f"{ol.wasserstein_radius(100, 0.05, num_classes=2, diameter=20):.2f}")
        2.72
    """
    ratio = _log_ratio(beta, num_classes) / _sample_counts(num_samples)
    return _greater_than(0, diameter, "diameter") * jnp.sqrt(ratio / 2)


@with_standard_promotion
def light_tail_radius(
    num_samples: ArrayLike,
    beta: ArrayLike,
    num_classes: int = 1,
    *,
    dim: int,
    a: ArrayLike,
    k1: ArrayLike,
    k2: ArrayLike,
) -> Float[Array, "*classes"]:
    """Returns the radius of Theorem 5.5, for `Wasserstein` when `E[exp(|x|^a)]` is finite.

    With `r = log(k1 C / beta) / (k2 N)` it is `r^(1 / max(dim, 2))` for `r <= 1`, and `r^(1 / a)`
    otherwise. Every ball then holds its true distribution with probability `1 - beta` or more, so
    the guarantee covers all observations at once.

    Args:
        num_samples: `N`, the independent samples of a class. A scalar or `[C]`.
        beta: the allowed probability of disappointment, between 0 and 1.
        num_classes: `C`.
        dim: the number of features. The theorem excludes 2.
        a: the exponent of the tail, above 1.
        k1: a positive constant of the concentration inequality, which depends on the distribution.
        k2: its other positive constant.

    Example:
        >>> print(f"{ol.light_tail_radius(100, 0.05, dim=3, a=2, k1=1, k2=1):.4f}")
        0.3106
    """
    if checks.as_count(dim, "dim") == 2:
        raise ValueError("Theorem 5.5 excludes dim=2. On a bounded space use wasserstein_radius.")
    k1 = _greater_than(0, k1, "k1")
    k2 = _greater_than(0, k2, "k2")
    a = _greater_than(1, a, "a")
    log_ratio = jnp.maximum(jnp.log(k1) + _log_ratio(beta, num_classes), 0)
    r = log_ratio / (k2 * _sample_counts(num_samples))
    # The first branch does not read `a`, so a bad one has to be marked apart.
    return nan_unless(a > 1, r ** jnp.where(r <= 1, 1 / max(dim, 2), 1 / a))


def _greater_than(bound: int, value: ArrayLike, name: str) -> Float[Array, "*classes"]:
    """Converts an argument. A traced value that is not above the bound becomes NaN."""
    value = checks.as_finite(value, name)
    if not checks.is_traced(value):
        checks.require(np.asarray(value) > bound, value, name, f"> {bound}")
    return nan_unless(value > bound, value)


def _sample_counts(num_samples: ArrayLike) -> Float[Array, "*classes"]:
    return _greater_than(0, num_samples, "num_samples")


def _log_ratio(beta: ArrayLike, num_classes: int) -> Float[Array, "*classes"]:
    """Returns `log(C / beta)`."""
    if not checks.is_traced(beta):
        too_large = np.asarray(checks.as_floats(beta, "beta")) >= 1
        checks.require(~too_large, beta, "beta", "between 0 and 1")
    beta = _greater_than(0, beta, "beta")
    log_classes = float(np.log(checks.as_count(num_classes, "num_classes")))
    return nan_unless(beta < 1, log_classes - jnp.log(beta))
