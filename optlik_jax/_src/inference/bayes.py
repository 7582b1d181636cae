"""Bayes' rule over the last axis, as the solution of the ELBO problem (Section 5).

Among distributions `q` over the classes, the evidence lower bound is largest at
`q = softmax(log(prior) + log_likelihood)`, so the posterior needs no optimiser.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, nan_where, normalised, safe_log
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.staging.primitive import refuse_float64_on_tpu
from optlik_jax._src.staging.programs import cheap_jit


def posterior(
    log_likelihood: ArrayLike, prior: ArrayLike | None = None
) -> Float[Array, "*batch classes"]:
    """Returns `softmax(log(prior) + log_likelihood)` over the last axis.

    Args:
        log_likelihood: `[..., C]`. Where no class is possible, the posterior is the prior.
        prior: `[C]` or `[..., C]`, non-negative. It is normalised, and uniform by default.

    Example:
        >>> print(ol.posterior(jnp.log(jnp.array([0.3, 0.1]))))
        [0.75 0.25]
    """
    return _posterior(*_checked(log_likelihood, prior))


def log_posterior(
    log_likelihood: ArrayLike, prior: ArrayLike | None = None
) -> Float[Array, "*batch classes"]:
    """Returns the logarithm of `posterior`, which is accurate for very small probabilities.

    Example:
        >>> print(ol.log_posterior([0.0, -200.0]))
        [   0. -200.]
    """
    return _log_posterior(*_checked(log_likelihood, prior))


def elbo(
    log_likelihood: ArrayLike, prior: ArrayLike | None = None, q: ArrayLike | None = None
) -> Float[Array, "*batch"]:
    """Returns the evidence lower bound, `sum_c q_c (log_likelihood_c + log prior_c - log q_c)`.

    The paper's `J` is its negative.

    Args:
        log_likelihood: `[..., C]`.
        prior: as for `posterior`.
        q: `[..., C]`, non-negative, and normalised like the prior. The default is the posterior,
            which gives the largest value, `log sum_c prior_c likelihood_c`.

    Example:
        >>> print(f"{ol.elbo(np.log([0.75, 0.25])):.3f}")
        -0.693
    """
    log_likelihood, prior = _checked(log_likelihood, prior)
    if q is not None:
        q = as_distribution(q, "q", log_likelihood.shape[-1])
    return _elbo(log_likelihood, prior, q)


def as_distribution(
    value: ArrayLike, name: str, num_classes: int
) -> Float[Array, "*batch classes"]:
    """Converts probabilities over the last axis, which need not sum to 1."""
    value = checks.as_nonnegative(value, name)
    if value.shape[-1:] != (num_classes,):
        raise ValueError(
            f"{name} has shape {value.shape}, but there are {num_classes} classes. "
            "Give one value per class."
        )
    if not checks.is_traced(value) and not np.asarray(value).any(-1).all():
        raise ValueError(f"{name} is zero for every class. Give at least one a positive value.")
    return value


def tempered_logits(
    log_likelihood: Float[Array, "*batch classes"],
    prior: Float[Array, " classes"],
    temperature: Float[Array, ""],
) -> Float[Array, "*batch classes"]:
    """Returns `log(prior) + log_likelihood / temperature`, by the rules of `log_joint`."""
    temperature = jnp.asarray(temperature, log_likelihood.dtype)
    # Minus infinity stays out of the division, where it would give the temperature a NaN gradient.
    is_impossible = jnp.isneginf(log_likelihood)
    tempered = jnp.where(is_impossible, 0, log_likelihood) / temperature
    logits = log_joint(jnp.where(is_impossible, -jnp.inf, tempered), prior)
    return nan_unless(jnp.isfinite(temperature) & (temperature > 0), logits)


def log_joint(
    log_likelihood: Float[Array, "... classes"], prior: Float[Array, "... classes"] | None
) -> Float[Array, "... classes"]:
    """Returns `log(prior) + log_likelihood`, or `log(prior)` where that rules out every class."""
    log_prior = safe_log(_as_probabilities(prior, log_likelihood))
    joint = log_prior + log_likelihood
    return jnp.where(jnp.isneginf(joint).all(-1, keepdims=True), log_prior, joint)


def softmax(logits: Float[Array, "*batch classes"]) -> Float[Array, "*batch classes"]:
    """Applies `jax.nn.softmax`, and keeps a row of NaN out of the gradients of the other rows."""
    return _on_defined_rows(jax.nn.softmax, logits)


def _on_defined_rows(function: Callable[[Array], Array], logits: Array) -> Array:
    has_nan = jnp.isnan(logits).any(-1, keepdims=True)
    return nan_where(has_nan, function(jnp.where(has_nan, 0, logits)))


def _checked(log_likelihood: ArrayLike, prior: ArrayLike | None) -> tuple[AnyArray, Array | None]:
    log_likelihood = checks.as_floats(log_likelihood, "log_likelihood")
    if log_likelihood.ndim == 0 or log_likelihood.shape[-1] == 0:
        raise ValueError(
            f"log_likelihood must have the classes on its last axis, got shape "
            f"{log_likelihood.shape}. Give the samples labels."
        )
    if prior is not None:
        prior = as_distribution(prior, "prior", log_likelihood.shape[-1])
    return log_likelihood, prior


def _as_probabilities(weights: Array | None, like: AnyArray) -> Array:
    """Normalises weights, which are uniform by default. Traced ones that are bad give NaN."""
    if weights is None:
        return jnp.full(like.shape[-1], 1 / like.shape[-1], like.dtype)
    weights = weights.astype(like.dtype)
    are_valid = (jnp.isfinite(weights) & (weights >= 0)).all(-1, keepdims=True)
    probabilities = normalised(refuse_float64_on_tpu(weights))
    return nan_unless(are_valid & probabilities.any(-1, keepdims=True), probabilities)


@cheap_jit()
def _posterior(log_likelihood: AnyArray, prior: Array | None) -> Array:
    return softmax(log_joint(jnp.asarray(log_likelihood), prior))


@cheap_jit()
def _log_posterior(log_likelihood: AnyArray, prior: Array | None) -> Array:
    return _on_defined_rows(jax.nn.log_softmax, log_joint(jnp.asarray(log_likelihood), prior))


@cheap_jit()
def _elbo(log_likelihood: AnyArray, prior: Array | None, q: Array | None) -> Array:
    joint = safe_log(_as_probabilities(prior, log_likelihood)) + log_likelihood
    if q is None:
        is_impossible = jnp.isneginf(joint).all(-1)
        evidence = jax.nn.logsumexp(jnp.where(is_impossible[..., None], 0, joint), -1)
        return jnp.where(is_impossible, -jnp.inf, evidence)
    # A class with q = 0 adds nothing, even if it is impossible.
    q = _as_probabilities(q, log_likelihood)
    is_unused = (q == 0) & ~jnp.isnan(joint)
    return (q * (jnp.where(is_unused, 0, joint) - jnp.log(jnp.where(is_unused, 1, q)))).sum(-1)
