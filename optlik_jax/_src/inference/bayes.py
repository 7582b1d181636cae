"""Bayes' rule over the last axis, as the solution of the ELBO problem (Section 5)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import jit, nan_where, normalised, safe_log
from optlik_jax._src.core.primitive import not_on_tpu_if_wide


def posterior(log_likelihood: ArrayLike, prior: ArrayLike | None = None) -> Array:
    """`softmax(log(prior) + log_likelihood)` over the last axis.

    Args:
        log_likelihood: `[..., C]`. Where no class is possible, the posterior is the prior.
        prior: `[C]` or `[..., C]`, non-negative. It is normalised, and uniform by default.

    Example:
        >>> print(ol.posterior(jnp.log(jnp.array([0.3, 0.1]))))
        [0.75 0.25]
    """
    return _posterior(*_checked(log_likelihood, prior))


def log_posterior(log_likelihood: ArrayLike, prior: ArrayLike | None = None) -> Array:
    """The logarithm of `posterior`, accurate for very small probabilities.

    Example:
        >>> print(ol.log_posterior([0.0, -200.0]))
        [   0. -200.]
    """
    return _log_posterior(*_checked(log_likelihood, prior))


def elbo(
    log_likelihood: ArrayLike, prior: ArrayLike | None = None, q: ArrayLike | None = None
) -> Array:
    """The evidence lower bound, `sum_c q_c (log_likelihood_c + log prior_c - log q_c)`.

    The paper's `J` is its negative.

    Args:
        log_likelihood: `[..., C]`.
        prior: as for `posterior`.
        q: `[..., C]`, non-negative, and normalised like the prior. The default is the posterior,
            which gives the largest value, `log sum_c prior_c likelihood_c`.

    Returns:
        `[...]`.

    Example:
        >>> print(f"{ol.elbo(np.log([0.75, 0.25])):.3f}")
        -0.693
    """
    log_likelihood, prior = _checked(log_likelihood, prior)
    if q is not None:
        q = as_distribution(q, "q", log_likelihood.shape[-1])
    return _elbo(log_likelihood, prior, q)


def as_distribution(value: ArrayLike, name: str, num_classes: int) -> Array:
    """Checks unnormalised probabilities over the last axis."""
    value = checks.as_nonnegative(value, name)
    if value.shape[-1:] != (num_classes,):
        raise ValueError(
            f"{name} has shape {value.shape}, but there are {num_classes} classes. "
            "Give one value per class."
        )
    if not checks.is_traced(value) and not np.asarray(value).any(-1).all():
        raise ValueError(f"{name} is zero for every class. Give at least one a positive value.")
    return value


def log_joint(log_likelihood: Array, prior: Array | None) -> Array:
    """`log(prior) + log_likelihood`, or `log(prior)` alone where that rules out every class."""
    log_prior = safe_log(_normalised(prior, log_likelihood))
    joint = log_prior + log_likelihood
    return jnp.where(jnp.isneginf(joint).all(-1, keepdims=True), log_prior, joint)


def log_softmax(logits: Array) -> Array:
    """Keeps a row of NaN out of the gradients of the other rows."""
    bad = jnp.isnan(logits).any(-1, keepdims=True)
    return nan_where(bad, jax.nn.log_softmax(jnp.where(bad, 0, logits)))


def softmax(logits: Array) -> Array:
    """Like `log_softmax`."""
    bad = jnp.isnan(logits).any(-1, keepdims=True)
    return nan_where(bad, jax.nn.softmax(jnp.where(bad, 0, logits)))


def _checked(log_likelihood: ArrayLike, prior: ArrayLike | None) -> tuple[Array, Array | None]:
    log_likelihood = checks.as_floats(log_likelihood, "log_likelihood")
    if log_likelihood.ndim == 0 or log_likelihood.shape[-1] == 0:
        raise ValueError(
            f"log_likelihood must have the classes on its last axis, got shape "
            f"{log_likelihood.shape}. Give the samples labels."
        )
    if prior is not None:
        prior = as_distribution(prior, "prior", log_likelihood.shape[-1])
    return log_likelihood, prior


def _normalised(probabilities: Array | None, like: Array) -> Array:
    if probabilities is None:
        return jnp.full(like.shape[-1], 1 / like.shape[-1], like.dtype)
    probabilities = probabilities.astype(like.dtype)
    valid = (jnp.isfinite(probabilities) & (probabilities >= 0)).all(-1, keepdims=True)
    shares = normalised(not_on_tpu_if_wide(probabilities))
    return checks.nan_unless(valid & shares.any(-1, keepdims=True), shares)


@jit()
def _posterior(log_likelihood: Array, prior: Array | None) -> Array:
    return softmax(log_joint(log_likelihood, prior))


@jit()
def _log_posterior(log_likelihood: Array, prior: Array | None) -> Array:
    return log_softmax(log_joint(log_likelihood, prior))


@jit()
def _elbo(log_likelihood: Array, prior: Array | None, q: Array | None) -> Array:
    joint = safe_log(_normalised(prior, log_likelihood)) + log_likelihood
    if q is None:
        impossible = jnp.isneginf(joint).all(-1)
        evidence = jax.nn.logsumexp(jnp.where(impossible[..., None], 0, joint), -1)
        return jnp.where(impossible, -jnp.inf, evidence)
    q = _normalised(q, log_likelihood)
    unused = (q == 0) & ~jnp.isnan(joint)
    return (q * (jnp.where(unused, 0, joint) - jnp.log(jnp.where(unused, 1, q)))).sum(-1)
