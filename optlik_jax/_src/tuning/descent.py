"""Gradient steps on a classifier's parameters.

The optimiser sees a change from the start, in logarithms for positive parameters. So any step is
valid, means the same in any units, and decays towards the start under weight decay.
"""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import PyTree
from tqdm import tqdm

from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.promotion import jit_with_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric, radius_of, with_radius
from optlik_jax._src.metrics.base import GroundMetric, ScaledMetric
from optlik_jax._src.runtime.compiling import effort_for, jitted
from optlik_jax._src.tuning.objective import Loss, Minibatch, Objective, evaluate_batch
from optlik_jax._src.tuning.start import PRIOR_RANGE, Start

Update: TypeAlias = dict[str, PyTree]

# One object, with its cosine decay applied outside, so that any number of steps shares a trace.
_DEFAULT_OPTIMIZER = optax.adam(0.1, b2=0.99)


class _Seen(NamedTuple):
    """What a step saw, before it moved."""

    method: Method
    prior: Array
    temperature: Array
    log_likelihoods: Array
    losses: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """What to minimise, and how.

    Attributes:
        learn: the names of the parameters to change.
        objective: the rows and their loss.
        penalty: a `jax.tree_util.Partial` of the method and the change, added to the loss.
        optimizer: the default is Adam with a cosine decay.
        pace: multiplies the default's learning rate.
    """

    learn: tuple[str, ...]
    objective: Objective
    penalty: Callable[[Method, Update], Array] | None = None
    optimizer: Any = None
    pace: float = 1.0

    def run(
        self,
        start: Start,
        steps: int,
        rng: np.random.Generator,
        bar: tqdm,
        hold: Collection[str] = (),
    ) -> tuple[PreparedClassifier, np.ndarray]:
        """Takes the steps, and returns the result with the batch loss before each step.

        Parts of the change on `hold` stay 0. Unlike a shorter `learn`, that needs no new trace.
        """
        decay = (1 + np.cos(np.pi * np.arange(steps) / steps)) / 2
        rates = self.pace * decay if self.optimizer is None else np.ones(steps)
        first, centre = jax.device_put((start.clf, start.centre))
        change, state = self._initial(first)
        best, least, losses, skipped = None, np.inf, [], 0
        # One more call, which does not move, gives the result with no program of its own.
        for rate, batch in zip([*rates, 0], self.objective.minibatches(rng), strict=False):
            by_part = {name: np.float32(rate * (name not in hold)) for name in change}
            change, state, loss, finite, seen = self._step(
                change, state, first, centre, batch, by_part
            )
            losses.append(float(loss))
            skipped += not finite
            # Losses of different minibatches cannot be compared, so there the last step is kept.
            if losses[-1] <= least or best is None or not self.objective.is_one_batch:
                best, least = seen, losses[-1]
            bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)
            bar.update(int(len(losses) <= steps))
        if skipped:
            warnings.warn(
                f"{min(skipped, steps)} of {steps} tuning steps were not finite, and were skipped. "
                "Check the derivatives of your metric or loss, or lower the learning rate.",
                RuntimeWarning,
                stacklevel=3,
            )
        assert best is not None
        last = replace(first, method=best.method, prior=best.prior, temperature=best.temperature)
        if "metric" in self.learn and not keeps_preparation(chosen_metric(best.method)):
            last = replace(last, preparation=None)
        return last, np.array(losses[:-1])

    def evaluator(
        self, like: PreparedClassifier
    ) -> Callable[[PreparedClassifier, Minibatch, Loss], tuple[Array, Array]]:
        """`evaluate_batch` by a step that goes nowhere, which saves compiling a program."""
        change, state = self._initial(like)
        centre = jax.device_put(np.zeros(like.prior.shape, self.objective.rows.x.dtype))
        rates = dict.fromkeys(change, np.float32(0))

        def evaluate(clf: PreparedClassifier, batch: Minibatch, _: Loss) -> tuple[Array, Array]:
            still = batch._replace(rows=batch.rows._replace(weights=0 * batch.rows.weights))
            return self._step(change, state, clf, centre, still, rates)[-1][-2:]

        return evaluate

    def _initial(self, clf: PreparedClassifier) -> tuple[Update, Any]:
        method, change = clf.method, {}
        like = {"temperature": clf.temperature, "prior": clf.prior}
        if "radius" in self.learn:
            change["radius"] = np.zeros((), radius_of(method).dtype)
            if radius_of(method).ndim:
                change["class_radius"] = np.zeros(radius_of(method).shape, radius_of(method).dtype)
        if "metric" in self.learn:
            features = num_features(clf.samples)
            change["metric"] = method.metric.zero_update(features)
        change |= {n: np.zeros(a.shape, a.dtype) for n, a in like.items() if n in self.learn}
        change = jax.device_put(change)
        if self.optimizer is not None:
            return change, _initial_state(self.optimizer.init, change)
        shapes = jax.eval_shape(_DEFAULT_OPTIMIZER.init, change)  # Adam starts from zeros.
        return change, jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))

    def _step(self, change: Update, state: Any, start: PreparedClassifier, *rest: Any) -> Any:
        optimizer = _DEFAULT_OPTIMIZER if self.optimizer is None else self.optimizer
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
        takes_extras = isinstance(optimizer, optax.GradientTransformationExtraArgs)
        samples = start.samples
        numbers = samples.points.size if self.objective.views is None else 4 * len(samples.points)
        numbers += 16 * self.objective.batch_size * samples.num_classes
        step = jitted(_step, effort_for(start, numbers), "update", "takes_extras")
        return step(
            change,
            state,
            start,
            *rest,
            self.penalty,
            self.objective.loss,
            optimizer.update,
            takes_extras,
        )


def keeps_preparation(metric: GroundMetric | None) -> bool:
    """Returns whether updates of a metric leave the embedded rows and their index valid."""
    return isinstance(metric, ScaledMetric) and metric.scales_after_embedding


@jit_with_promotion("init")
def _initial_state(init: Callable[[Update], Any], change: Update) -> Any:
    return init(change)


def _changed(start: PreparedClassifier, centre: Array, change: Update) -> PreparedClassifier:
    method, prior = start.method, start.prior
    temperature = start.temperature * jnp.exp(change.get("temperature", 0))
    by_class = change.get("class_radius", 0)
    # A class's radius and the temperature both shift its logits, steeply when the temperature is
    # low. A free prior cancels that shift. Otherwise the radii take smaller steps.
    if "prior" in change:
        shift = (centre + by_class) / temperature - centre / start.temperature
        logits = safe_log(prior) + change["prior"] - shift
        bounded = jnp.maximum(logits, lax.stop_gradient(logits).max() - PRIOR_RANGE)
        prior = jax.nn.softmax(jnp.where(prior > 0, bounded, logits)).astype(prior.dtype)
    else:
        by_class *= jnp.minimum(start.temperature, 1)
    if "radius" in change:
        radius = radius_of(method) * jnp.exp(change["radius"] + by_class)
        method = with_radius(method, radius.astype(radius_of(method).dtype))
    if "metric" in change:
        method = replace(method, metric=method.metric.updated(change["metric"]))
        start = start if keeps_preparation(method.metric) else replace(start, preparation=None)
    return replace(start, method=method, prior=prior, temperature=temperature)


def _step(
    change: Update,
    state: Any,
    start: PreparedClassifier,
    centre: Array,
    batch: Minibatch,
    rates: dict[str, Array],
    penalty: Callable[[Method, Update], Array] | None,
    loss: Loss,
    update: Callable[..., Any],
    takes_extras: bool,
) -> tuple[Update, Any, Array, Array, _Seen]:
    def total_loss(change: Update) -> tuple[Array, _Seen]:
        clf = _changed(start, centre, change)
        log_likelihoods, losses = evaluate_batch(clf, batch, loss)
        total = (batch.rows.weights * losses).sum()
        total += 0 if penalty is None else penalty(start.method, change)
        found = clf.method, clf.prior, clf.temperature
        return total, _Seen(*found, log_likelihoods, losses)

    (value, seen), grad = jax.value_and_grad(total_loss, has_aux=True)(change)
    extras = {"value": value, "grad": grad, "value_fn": lambda change: total_loss(change)[0]}
    updates, new_state = update(grad, state, change, **(extras if takes_extras else {}))
    updates = {name: optax.tree.scale(rate, updates[name]) for name, rate in rates.items()}
    moved = optax.apply_updates(change, updates)
    parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves((grad, moved))]
    finite = jnp.isfinite(jnp.concatenate(parts)).all()
    change, state = jax.tree.map(
        lambda new, old: jnp.where(finite, new, old), (moved, new_state), (change, state)
    )
    return change, state, value, finite, seen
