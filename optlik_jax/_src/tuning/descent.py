"""Gradient steps on a classifier's parameters.

Every step leaves its results on the device, and the host reads them only after the last. So the
device never waits for the host to decide anything.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.arguments.checks import to_device
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.inference.bayes import tempered_logits
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric, radius_of
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.staging.programs import jitted
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import Minibatch
from optlik_jax._src.tuning.likelihoods import SortedBatch
from optlik_jax._src.tuning.objective import Loss, Objective, row_losses
from optlik_jax._src.tuning.optimizers import Initialised, Optimizer, Variables
from optlik_jax._src.tuning.penalty import Penalty
from optlik_jax._src.tuning.scan import Start
from optlik_jax._src.tuning.trainable import Params, build, keeps_preparation

# A progress bar shows the loss from this many steps ago, so that the device still has work queued.
_BAR_LAG = 8


class Outcome(NamedTuple):
    """The classifier after a descent, and the loss of each step's batch before that step."""

    clf: PreparedClassifier
    losses: Float[np.ndarray, " steps"]


class _Best(NamedTuple):
    """The parameters that have had the least loss, and that loss."""

    params: Params
    loss: Float[Array, ""]


class _Progress(NamedTuple):
    """What one step hands to the next.

    Attributes:
        variables: what the optimiser moves.
        state: its state.
        best: None unless every step sees the same rows, since only then can losses be compared.
        largest_radius: the largest at which sorted lists were read, for each class.
        num_skipped: the steps that were not finite.
    """

    variables: Variables
    state: optax.OptState
    best: _Best | None
    largest_radius: Float[Array, " classes"]
    num_skipped: Int[Array, ""]


class _Seen(NamedTuple):
    """What a step had before it moved: the parts of the classifier that change, and its answers."""

    method: Method
    prior: Float[Array, " classes"]
    temperature: Float[Array, ""]
    log_likelihoods: Float[Array, "rows classes"]
    loss: Float[Array, ""]


_StepFunction: TypeAlias = Callable[[_Progress, Minibatch | SortedBatch], tuple[_Progress, _Seen]]


class _Run(NamedTuple):
    """The progress after all the steps, what is seen at their result, and the loss before each."""

    progress: _Progress
    result: _Seen
    losses: list[Array]


@dataclasses.dataclass(frozen=True)
class Descent:
    """What to minimise, and how.

    Attributes:
        objective: the rows and their loss.
        penalty: what is added to the mean loss, if anything.
        initial: the optimiser, and the parameters that it moves.
        steps: how many to take.
        rng: draws the minibatches.
        bar: counts the steps.
    """

    objective: Objective
    penalty: Penalty | None
    initial: Initialised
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
        run = None
        if evaluation is not None and evaluation.length:
            run = self._take_steps_on_lists(start, evaluation)
        if run is None:
            batches = self.objective.minibatches(self.rng)
            run = self._take_steps(start, batches, self.objective.is_one_batch)
        return self._finish(start, run)

    def log_likelihoods(
        self, clf: PreparedClassifier, objective: Objective
    ) -> Float[np.ndarray, "rows classes"]:
        """Evaluates some of the rows by a first step from a classifier, and discards the step.

        A program of its own would add a sixth to the time of a first `fit`.
        """
        progress, step = self._begin(clf, np.zeros(clf.prior.shape), self.objective.is_one_batch)
        steps = [step(progress, batch) for batch in objective.fixed_batches()]
        return objective.join([seen.log_likelihoods for _, seen in steps])

    def _take_steps_on_lists(self, start: Start, evaluation: Evaluation) -> _Run | None:
        """Returns None if lists that are long enough do not fit in memory.

        No step checks that the lists reach its radius, since a branch would make the device wait.
        If they turn out not to have, the descent starts again with longer ones.
        """
        radius = np.asarray(radius_of(start.clf.method))
        while (batches := evaluation.sorted_batches(radius)) is not None:
            epochs = _shuffled_epochs(batches, self.rng)
            run = self._take_steps(start, epochs, len(batches) == 1)
            largest = np.asarray(run.progress.largest_radius)
            if evaluation.reaches(largest):
                return run
            del batches, epochs  # The old lists go before longer ones come.
            radius = largest if radius.ndim else largest[0]
            self.bar.update(-self.steps)
        return None

    def _take_steps(
        self, start: Start, batches: Iterator[Minibatch | SortedBatch], is_one_batch: bool
    ) -> _Run:
        progress, step = self._begin(start.clf, start.centre, is_one_batch)
        losses = []
        for batch in itertools.islice(batches, self.steps):
            progress, seen = step(progress, batch)
            losses.append(seen.loss)
            self._show(losses)

        # The steps below are discarded. They build the result's classifier with no second program.
        batch = next(batches)
        optimizer = self.initial.optimizer
        result = optimizer.result(progress.variables, progress.state)
        last, seen = step(progress._replace(variables=optimizer.variables(result)), batch)
        if last.best is not None:  # The result is the best, unless an earlier step was better.
            best = optimizer.variables(last.best.params)
            _, seen = step(progress._replace(variables=best), batch)
            progress = progress._replace(largest_radius=last.largest_radius)
        return _Run(progress, seen, losses)

    def _begin(
        self, clf: PreparedClassifier, centre: Float[np.ndarray, " classes"], is_one_batch: bool
    ) -> tuple[_Progress, _StepFunction]:
        """Returns the progress before any step from a start, and the function that takes one."""
        dtype = np.result_type(self.objective.rows.x, clf.samples.points.dtype)
        optimizer, params, state = self.initial
        best = _Best(params, to_device(np.asarray(np.inf, dtype)))
        progress = _Progress(
            variables=optimizer.variables(params),
            state=state,
            best=best if is_one_batch else None,
            largest_radius=to_device(np.zeros(clf.prior.shape, dtype)),
            num_skipped=to_device(np.zeros((), np.int32)),
        )
        fixed = (clf, centre, self.objective.loss, self.penalty)
        progress, fixed = placed_like(
            clf.samples.points, jax.tree.map(to_device, (progress, fixed))
        )

        compiled = jitted(_step, effort_for(clf), optimizer=optimizer)
        return progress, lambda progress, batch: compiled(progress, batch, *fixed)

    def _show(self, losses: list[Array]) -> None:
        if not self.bar.disable and len(losses) > _BAR_LAG:
            self.bar.set_postfix(loss=f"{float(losses[-_BAR_LAG]):.4f}", refresh=False)
        self.bar.update()

    def _finish(self, start: Start, run: _Run) -> Outcome:
        if num_skipped := int(run.progress.num_skipped):
            warnings.warn(
                f"{num_skipped} of {self.steps} tuning steps were not finite, and were skipped. "
                "Check the derivatives of your metric or loss, or lower the learning rate.",
                RuntimeWarning,
                stacklevel=5,
            )
        seen = run.result
        clf = replace(start.clf, method=seen.method, prior=seen.prior, temperature=seen.temperature)
        if "metric" in self.initial.params and not keeps_preparation(chosen_metric(clf.method)):
            clf = replace(clf, preparation=None)
        return Outcome(clf, np.array(jax.device_get(run.losses), float))


def _shuffled_epochs(batches: list[SortedBatch], rng: np.random.Generator) -> Iterator[SortedBatch]:
    while True:
        yield from (batches[index] for index in rng.permutation(len(batches)))


def _step(
    progress: _Progress,
    batch: Minibatch | SortedBatch,
    start: PreparedClassifier,
    centre: Float[Array, " classes"],
    loss: Loss,
    penalty: Penalty | None,
    optimizer: Optimizer,
) -> tuple[_Progress, _Seen]:
    """Takes one step, unless it is not finite, and returns what it saw before that."""

    def evaluate(params: Params) -> tuple[Float[Array, ""], _Seen]:
        clf = build(start, centre, params)
        log_likelihoods = batch.log_likelihoods(clf)
        logits = tempered_logits(log_likelihoods, clf.prior, clf.temperature)
        total = (batch.weights * row_losses(loss, logits, batch.labels)).sum()
        if penalty is not None:
            total += penalty(params)
        return total, _Seen(clf.method, clf.prior, clf.temperature, log_likelihoods, total)

    params = optimizer.current(progress.variables)
    (value, seen), grad = jax.value_and_grad(evaluate, has_aux=True)(params)
    moved = optimizer.step(
        progress.variables, progress.state, value, grad, lambda params: evaluate(params)[0]
    )
    numbers = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves((grad, moved[0]))])
    is_finite = jnp.isfinite(numbers).all()
    variables, state = optax.tree.where(is_finite, moved, (progress.variables, progress.state))

    largest_radius = progress.largest_radius
    if isinstance(batch, SortedBatch):
        radius = radius_of(seen.method).astype(largest_radius.dtype)
        largest_radius = jnp.maximum(largest_radius, radius)
    best = progress.best
    if best is not None:
        current = _Best(params, value.astype(best.loss.dtype))
        best = optax.tree.where(current.loss <= best.loss, current, best)
    num_skipped = progress.num_skipped + ~is_finite
    return _Progress(variables, state, best, largest_radius, num_skipped), seen
