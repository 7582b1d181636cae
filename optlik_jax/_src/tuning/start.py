"""A good start for gradient descent, from a coarse scan over radii.

The loss is flat for tiny radii and for huge ones, so gradients alone cannot leave either end.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.base import DistanceMethod
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.tuning.objective import Loss, Objective, Rows, row_losses

_CALIBRATION_STEPS = 60
# Logits may differ by this much through the prior, which keeps it within float32's range.
_PRIOR_RANGE = 70


class Start(NamedTuple):
    """A classifier, each class's mean log-likelihood under it, and its loss."""

    classifier: Classifier
    centre: np.ndarray
    loss: float


def typical_distance(metric: GroundMetric, clf: Classifier, x: np.ndarray) -> float:
    """The median distance between distinct rows of `x`, or 1 if there are none."""
    some = np.resize(np.linspace(0, len(x) - 1, min(len(x), 8 * BLOCK)).astype(int), 8 * BLOCK)
    distances = np.asarray(_pairwise(metric, x[some], clf.samples.origin))
    distances = distances[(distances > 0) & np.isfinite(distances)]
    return float(np.median(distances)) if distances.size else 1.0


def with_radius(clf: Classifier, radius: float) -> Classifier:
    """The classifier with this radius for every class."""
    method = clf.method
    assert isinstance(method, DistanceMethod)
    radii = checks.to_device(np.full(method.reach().shape, radius, method.reach().dtype))
    return replace(clf, method=replace(method, **{method.radius_field: radii}))


def best_start(candidates: list[Classifier], probe: Objective, learn: Collection[str]) -> Start:
    """Picks the candidate with the least loss once its temperature and prior are adjusted.

    The candidates differ in their radii alone, and the earliest wins a tie.
    """
    first = candidates[0]
    # Repeats of weight 0 fill the last batch, so that similar sizes share one compilation.
    size = -(-len(probe) // probe.batch_size) * probe.batch_size
    indices = np.resize(np.arange(len(probe)), size)
    rows = probe.rows.take(indices)
    rows = rows._replace(weights=rows.weights * (np.arange(size) < len(probe)))
    table = np.stack([probe.evaluate(candidate)[0][indices] for candidate in candidates])

    # Radii per class can shift the logits much as a prior does, so the scan allows for that.
    method: Any = first.method
    per_class = "radius" in learn and method.reach().ndim == 1
    free = np.array(["temperature" in learn, "prior" in learn or per_class])
    losses, temperatures, priors, centres = jax.device_get(
        _calibrate(table, rows, first.temperature, first.prior, free, probe.loss)
    )
    best = int(np.argmax(np.nan_to_num(losses, nan=np.inf) <= np.nanmin([*losses, np.inf]) + 1e-6))
    chosen = candidates[best]
    if "temperature" in learn:
        chosen = replace(chosen, temperature=temperatures[best].astype(first.temperature.dtype))
    if "prior" in learn:
        chosen = replace(chosen, prior=priors[best].astype(first.prior.dtype))
    return Start(chosen, centres[best], float(losses[best]))


def sharpened(clf: Classifier, probe: Objective, spread: float) -> Start:
    """Sets the temperature so that the logits vary by `spread` around the log prior."""
    values = probe.evaluate(clf)[0]
    present = np.isfinite(values).all(0)
    values = values[:, present] - values[:, present].mean(1, keepdims=True)
    centre = np.zeros(len(present), values.dtype)
    centre[present] = values.mean(0)
    temperature = np.maximum((values - centre[present]).std(), 1e-4) / spread
    prior = np.asarray(clf.prior) * np.exp(np.clip(-centre / temperature, -30, 30))
    prior, temperature = (
        np.asarray(a, clf.prior.dtype) for a in (prior / prior.sum(), temperature)
    )
    return Start(replace(clf, prior=prior, temperature=temperature), centre, np.nan)


def prior_from_logits(logits: Array) -> Array:
    """A softmax in which only minus infinity gives 0."""
    bounded = jnp.maximum(logits, lax.stop_gradient(logits).max() - _PRIOR_RANGE)
    return jax.nn.softmax(jnp.where(jnp.isneginf(logits), logits, bounded))


@jax.jit
def _pairwise(metric: GroundMetric, x: Array, origin: Array | None) -> Array:
    return metric.bind(x, origin)(x)


@jax.jit
def _calibrate(
    table: Array, rows: Rows, temperature: Array, prior: Array, free: Array, loss: Loss
) -> tuple[Array, Array, Array, Array]:
    """Fits a temperature and a prior, where `free` allows, to each `[rows, C]` slice of a table."""
    optimizer = optax.adam(optax.linear_schedule(0.25, 0.01, _CALIBRATION_STEPS), b1=0.8)
    temperature, log_prior = temperature.astype(table.dtype), safe_log(prior).astype(table.dtype)

    def calibrate(log_likelihoods: Array) -> tuple[Array, Array, Array, Array]:
        possible = ~jnp.isneginf(log_likelihoods)
        values = jnp.where(possible, log_likelihoods, 0)
        values -= jnp.nan_to_num(values.mean(1, where=possible, keepdims=True))
        centre = jnp.nan_to_num(values.mean(0, where=possible))
        spread = jnp.maximum(jnp.nan_to_num((values - centre).std(where=possible)), 1e-4)

        def settings(change: tuple[Array, Array]) -> tuple[Array, Array]:
            new = jnp.where(free[0], spread * jnp.exp(change[0]), temperature)
            return new, prior_from_logits(log_prior + free[1] * (change[1] - centre / new))

        def mean_loss(change: tuple[Array, Array]) -> Array:
            new, prior = settings(change)
            tempered = jnp.where(possible | ~possible.any(1, keepdims=True), values / new, -jnp.inf)
            return row_losses(loss, tempered + safe_log(prior), rows).sum() / rows.weights.sum()

        def step(_: int, state: tuple) -> tuple:
            change, moments = state
            updates, moments = optimizer.update(jax.grad(mean_loss)(change), moments)
            return optax.apply_updates(change, updates), moments

        change = (jnp.zeros_like(spread), jnp.zeros_like(centre))
        change, _ = lax.fori_loop(0, _CALIBRATION_STEPS, step, (change, optimizer.init(change)))
        return mean_loss(change), *settings(change), centre

    return jax.vmap(calibrate)(table)
