"""Gradient steps on a classifier's parameters.

The optimiser sees a change from the start, in logarithms for positive parameters. So any step is
valid, means the same in any units, and decays towards the start under weight decay.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.progress import progress_bar
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.tuning.objective import Loss, Objective, Rows, log_likelihoods_and_losses
from optlik_jax._src.tuning.start import prior_from_logits

Change: TypeAlias = dict[str, Any]

# One object, with its cosine decay applied outside, so that any number of steps shares a trace.
_DEFAULT_OPTIMIZER = optax.adam(0.1, b2=0.99)


def descend(
    start: Classifier,
    centre: np.ndarray,
    learn: Collection[str],
    objective: Objective,
    *,
    steps: int,
    rng: np.random.Generator,
    progress: bool | None,
    optimizer: optax.GradientTransformation | None = None,
    penalty: Callable[[Change], Array] | None = None,
    hold: Collection[str] = (),
) -> tuple[Classifier, np.ndarray]:
    """Takes the steps, and returns the classifier with the batch loss before each step.

    Args:
        start: the classifier to change.
        centre: each class's mean log-likelihood under `start`.
        learn: the names of the parameters to change.
        objective: what to minimise.
        steps: how many steps to take.
        rng: draws the minibatches.
        progress: whether to show a bar.
        optimizer: the default is Adam with a cosine decay.
        penalty: a `jax.tree_util.Partial` of the change, added to the loss.
        hold: parts of the change that stay 0. Unlike a shorter `learn`, this needs no new trace.
    """
    decay = (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2
    rates = (decay if optimizer is None else np.ones(steps)).astype(np.float32)
    optimizer = _DEFAULT_OPTIMIZER if optimizer is None else optimizer
    start, centre = jax.device_put((start, centre))
    change, state = _initialise(start, tuple(sorted(learn)), optimizer)
    # Losses of different minibatches cannot be compared, so there the last step is kept.
    comparable = len(objective) == objective.batch_size
    best, least, losses = change, np.inf, []
    with progress_bar(progress, steps, "tuning", "step") as bar:
        for rate, rows in zip(rates, objective.minibatches(rng), strict=False):
            before = change
            by_part = {name: rate * (name not in hold) for name in change}
            change, state, loss = _step(
                change, state, start, centre, rows, by_part, penalty, objective.loss, optimizer
            )
            losses.append(float(loss))
            if losses[-1] < least:
                best, least = before, losses[-1]
            bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)
            bar.update()
    overshot = comparable and not losses[-1] <= least
    fields = _changed_fields(start, centre, best if overshot else change)
    return replace(start, **fields), np.array(losses)


@functools.partial(jax.jit, static_argnames=("learn", "optimizer"))
def _initialise(
    clf: Classifier, learn: tuple[str, ...], optimizer: optax.GradientTransformation
) -> tuple[Change, optax.OptState]:
    method: Any = clf.method
    change: Change = {}
    if "radius" in learn:
        change["radius"] = jnp.zeros((), method.reach().dtype)
        if method.reach().ndim:
            change["class_radius"] = jnp.zeros_like(method.reach())
    if "metric" in learn:
        change["metric"] = method.metric.no_change(num_features(clf.samples))
    change |= {n: jnp.zeros_like(getattr(clf, n)) for n in ("temperature", "prior") if n in learn}
    return change, optimizer.init(change)


@jax.jit
def _changed_fields(start: Classifier, centre: Array, change: Change) -> dict[str, Any]:
    method: Any = start.method
    temperature = start.temperature * jnp.exp(change.get("temperature", 0))
    by_class = change.get("class_radius", 0)
    prior = start.prior
    # A class's radius and the temperature both shift its logits, steeply when the temperature is
    # low. A free prior cancels that shift. Otherwise the radii take smaller steps.
    if "prior" in change:
        shift = (centre + by_class) / temperature - centre / start.temperature
        prior = prior_from_logits(safe_log(prior) + change["prior"] - shift).astype(prior.dtype)
    else:
        by_class *= jnp.minimum(start.temperature, 1)
    if "radius" in change:
        radius = method.reach() * jnp.exp(change["radius"] + by_class)
        method = replace(method, **{method.radius_field: radius.astype(method.reach().dtype)})
    if "metric" in change:
        method = replace(method, metric=method.metric.changed(change["metric"]))
    return {"method": method, "prior": prior, "temperature": temperature}


@functools.partial(jax.jit, static_argnames="optimizer")
def _step(
    change: Change,
    state: optax.OptState,
    start: Classifier,
    centre: Array,
    rows: Rows,
    rates: dict[str, Array],
    penalty: Callable[[Change], Array] | None,
    loss: Loss,
    optimizer: optax.GradientTransformation,
) -> tuple[Change, optax.OptState, Array]:
    def total_loss(change: Change) -> Array:
        clf = replace(start, **_changed_fields(start, centre, change))
        mean = log_likelihoods_and_losses(clf, rows, loss)[1].mean()
        return mean if penalty is None else mean + penalty(change)

    value, grad = jax.value_and_grad(total_loss)(change)
    updates, new_state = optax.with_extra_args_support(optimizer).update(
        grad, state, change, value=value, grad=grad, value_fn=total_loss
    )
    updates = {name: optax.tree.scale(rate, updates[name]) for name, rate in rates.items()}
    new_change = optax.apply_updates(change, updates)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(new_change)]).all()
    change, state = jax.tree.map(
        lambda new, old: jnp.where(finite, new, old), (new_change, new_state), (change, state)
    )
    return change, state, value
