"""Gradient steps on a classifier's parameters.

Every step leaves its results on the device, and the host reads them only after the last. So the
device never waits for the host to decide anything.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.core.checks import to_device
from optlik_jax._src.core.placement import placed_like
from optlik_jax._src.core.programs import jitted
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.inference.bayes import tempered_logits
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric, radius_of
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import Minibatch
from optlik_jax._src.tuning.likelihoods import SortedBatch, effort_on
from optlik_jax._src.tuning.objective import Loss, Objective, row_losses
from optlik_jax._src.tuning.optimizers import Optimizer, Variables
from optlik_jax._src.tuning.penalty import Penalty
from optlik_jax._src.tuning.scan import Start
from optlik_jax._src.tuning.trainable import Params, build, keeps_preparation

# A progress bar shows the loss from this many steps ago, so that the device still has work queued.
_BAR_LAG = 8


class Outcome(NamedTuple):
    """The classifier after a descent, and the loss of each step's batch before that step."""

    clf: PreparedClassifier
    losses: Float[np.ndarray, " steps"]


class _Progress(NamedTuple):
    """What one step hands to the next.

    Attributes:
        variables: what the optimiser moves.
        state: its state.
        best: the parameters that have had the least loss.
        least_loss: that loss.
        largest_radius: the largest at which sorted lists were read, for each class.
        num_skipped: the steps that were not finite.
    """

    variables: Variables
    state: optax.OptState
    best: Params
    least_loss: Float[Array, ""]
    largest_radius: Float[Array, " classes"]
    num_skipped: Int[Array, ""]


class _Step(NamedTuple):
    """The progress after a step, and its batch's loss and log-likelihoods before it."""

    progress: _Progress
    loss: Float[Array, ""]
    log_likelihoods: Float[Array, "rows classes"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Descent:
    """What to minimise, and how.

    Attributes:
        objective: the rows and their loss.
        penalty: what is added to the mean loss, if anything.
        params: the parameters that are learned, at 0.
        optimizer: what moves them.
        state: its first state.
        steps: how many to take.
        rng: draws the minibatches.
        bar: counts the steps.
    """

    objective: Objective
    penalty: Penalty | None
    params: Params
    optimizer: Optimizer
    state: optax.OptState
    steps: int
    rng: np.random.Generator
    bar: tqdm

    def run(self, start: Start, evaluation: Evaluation | None = None) -> Outcome:
        """Descends from a start.

        Args:
            start: where the parameters are 0.
            evaluation: if it keeps sorted lists, the steps read those, and so see only its rows.
                Otherwise every step measures the distances of its rows again.
        """
        result = None
        if evaluation is not None and evaluation.length:
            result = self._take_steps_on_lists(start, evaluation)
        if result is None:
            batches = self.objective.minibatches(self.rng)
            result = self._take_steps(start, batches, self.objective.is_one_batch)
        return self._finish(start, *result)

    def log_likelihoods(
        self, clf: PreparedClassifier, objective: Objective
    ) -> Float[np.ndarray, "rows classes"]:
        """Evaluates some of the rows by a first step from a classifier, and discards the step.

        For a few rows, the needless gradient takes less time than compiling a second program.
        """
        progress, step = self._begin(clf, np.zeros(clf.prior.shape))
        batches = objective.fixed_batches()
        return objective.join([step(progress, batch).log_likelihoods for batch in batches])

    def _take_steps_on_lists(
        self, start: Start, evaluation: Evaluation
    ) -> tuple[_Progress, list[Array]] | None:
        """Returns None if lists that are long enough do not fit in memory.

        No step checks that the lists reach its radius, since a branch would make the device wait.
        If they turn out not to have, the descent starts again with longer ones.
        """
        radius = np.asarray(radius_of(start.clf.method))
        while (batches := evaluation.sorted_batches(radius)) is not None:
            epochs = _shuffled_epochs(batches, self.rng)
            progress, losses = self._take_steps(start, epochs, len(batches) == 1)
            largest = np.asarray(progress.largest_radius)
            if evaluation.reaches(largest):
                return progress, losses
            del batches, epochs  # The old lists go before longer ones come.
            radius = largest if radius.ndim else largest[0]
            self.bar.update(-self.steps)
        return None

    def _take_steps(
        self, start: Start, batches: Iterator[Minibatch | SortedBatch], is_one_batch: bool
    ) -> tuple[_Progress, list[Array]]:
        """Returns the progress, with the result as its `best`, and the loss before each step."""
        progress, step = self._begin(start.clf, start.centre)
        losses = []
        for batch in itertools.islice(batches, self.steps):
            progress, loss, _ = step(progress, batch)
            losses.append(loss)
            self._show(losses)

        result = self.optimizer.result(progress.variables, progress.state)
        if not is_one_batch:  # The losses of different batches cannot be compared.
            return progress._replace(best=result), losses
        # One more step evaluates the result, which so becomes the best unless another was better.
        last = step(progress._replace(variables=self.optimizer.variables(result)), next(batches))
        return last.progress._replace(num_skipped=progress.num_skipped), losses

    def _begin(
        self, clf: PreparedClassifier, centre: Float[np.ndarray, " classes"]
    ) -> tuple[_Progress, Callable[[_Progress, Minibatch | SortedBatch], _Step]]:
        """Returns the progress before any step from a start, and the function that takes one."""
        dtype = np.result_type(self.objective.rows.x, clf.samples.points.dtype)
        progress = _Progress(
            variables=self.optimizer.variables(self.params),
            state=self.state,
            best=self.params,
            least_loss=to_device(np.asarray(np.inf, dtype)),
            largest_radius=to_device(np.zeros(clf.prior.shape, dtype)),
            num_skipped=to_device(np.zeros((), np.int32)),
        )
        fixed = (clf, centre, self.objective.loss, self.penalty)
        progress, fixed = placed_like(clf.samples.points, jax.device_put((progress, fixed)))

        def step(progress: _Progress, batch: Minibatch | SortedBatch) -> _Step:
            compiled = jitted(_step, effort_on(clf, batch, self.steps), optimizer=self.optimizer)
            return compiled(progress, batch, *fixed)

        return progress, step

    def _show(self, losses: list[Array]) -> None:
        if not self.bar.disable and len(losses) > _BAR_LAG:
            self.bar.set_postfix(loss=f"{float(losses[-_BAR_LAG]):.4f}", refresh=False)
        self.bar.update()

    def _finish(self, start: Start, progress: _Progress, losses: list[Array]) -> Outcome:
        if num_skipped := int(progress.num_skipped):
            warnings.warn(
                f"{num_skipped} of {self.steps} tuning steps were not finite, and were skipped. "
                "Check the derivatives of your metric or loss, or lower the learning rate.",
                RuntimeWarning,
                stacklevel=5,
            )
        compiled = jitted(_learned_parts, effort_for(start.clf, len(start.centre)))
        method, prior, temperature = compiled(start.clf, start.centre, progress.best)
        clf = replace(start.clf, method=method, prior=prior, temperature=temperature)
        if "metric" in self.params and not keeps_preparation(chosen_metric(method)):
            clf = replace(clf, preparation=None)
        return Outcome(clf, np.array(jax.device_get(losses), float))


def _shuffled_epochs(batches: list[SortedBatch], rng: np.random.Generator) -> Iterator[SortedBatch]:
    while True:
        yield from (batches[index] for index in rng.permutation(len(batches)))


def _learned_parts(
    start: PreparedClassifier, centre: Float[Array, " classes"], params: Params
) -> tuple[Method, Float[Array, " classes"], Float[Array, ""]]:
    """Returns only what can change, since a compiled call would copy the samples."""
    clf = build(start, centre, params)
    return clf.method, clf.prior, clf.temperature


def _step(
    progress: _Progress,
    batch: Minibatch | SortedBatch,
    start: PreparedClassifier,
    centre: Float[Array, " classes"],
    loss: Loss,
    penalty: Penalty | None,
    optimizer: Optimizer,
) -> _Step:
    """Takes one step, unless it is not finite."""

    def evaluate(params: Params) -> tuple[Float[Array, ""], Float[Array, "rows classes"]]:
        clf = build(start, centre, params)
        log_likelihoods = batch.log_likelihoods(clf)
        logits = tempered_logits(log_likelihoods, clf.prior, clf.temperature)
        total = (batch.weights * row_losses(loss, logits, batch.labels)).sum()
        if penalty is not None:
            total += penalty(clf.method, params)
        return total, log_likelihoods

    params = optimizer.current(progress.variables)
    (value, log_likelihoods), grad = jax.value_and_grad(evaluate, has_aux=True)(params)
    moved = optimizer.step(
        progress.variables, progress.state, value, grad, lambda params: evaluate(params)[0]
    )
    numbers = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves((grad, moved[0]))])
    is_finite = jnp.isfinite(numbers).all()
    variables, state = optax.tree.where(is_finite, moved, (progress.variables, progress.state))

    largest_radius = progress.largest_radius
    if isinstance(batch, SortedBatch):
        radius = radius_of(build(start, centre, params).method)
        largest_radius = jnp.maximum(largest_radius, radius.astype(largest_radius.dtype))
    is_best = value <= progress.least_loss
    progress = _Progress(
        variables=variables,
        state=state,
        best=optax.tree.where(is_best, params, progress.best),
        least_loss=jnp.where(is_best, value, progress.least_loss).astype(largest_radius.dtype),
        largest_radius=largest_radius,
        num_skipped=progress.num_skipped + ~is_finite,
    )
    return _Step(progress, value, log_likelihoods)
