"""What a classifier's compiled calls compute from a batch of queries."""

import dataclasses
from typing import TypeAlias, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.bits import into_safe_range, magnitude_bits
from optlik_jax._src.core.numerics import normalised, safe_log
from optlik_jax._src.data.samples import labels_and_blocks
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.grouping.present import Kept
from optlik_jax._src.inference import bayes
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.runtime.model import Model, log_likelihoods
from optlik_jax._src.runtime.narrowing import Question, shares_of_rest
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.programs import cheap_jit

# The probabilities of the best classes, and their columns.
Best: TypeAlias = tuple[Float[Array, "*batch k"], Int[Array, "*batch k"]]


def logits_of(clf: Model, batch: Batch) -> Float[Array, "queries classes"]:
    """Returns the logits of a batch."""
    prior, temperature = _prior_and_temperature(clf)
    logits = bayes.tempered_logits(log_likelihoods(clf, batch), prior, temperature)
    if (is_empty := batch.is_empty) is None:
        return logits

    # A learned prior also corrects offsets between the likelihoods, so it is no answer on its own.
    def with_frequencies() -> Array:
        weights = lax.stop_gradient(clf.samples.weights)
        frequencies = class_frequencies(weights, labels_and_blocks(clf.samples)[1])
        return jnp.where(is_empty[:, None], jnp.log(frequencies).astype(logits.dtype), logits)

    return lax.cond(is_empty.any(), with_frequencies, lambda: logits)


@cheap_jit()
@automatic_axes()
def class_frequencies(weights: Float[Array, " rows"], blocks: Blocks) -> Float[Array, " classes"]:
    """Returns each class's share of the weight."""
    packed = blocks.pack(weights[:, None])
    packed = into_safe_range(packed, blocks.max(magnitude_bits(packed), initial=0).max())
    totals = blocks.sum(packed)[:, 0]
    # Without any weight, as in an empty memory bank, all the classes are equally likely.
    return normalised(jnp.where(totals.any(), totals, 1))


def top_k(k: int) -> Question:
    """Asks for what `lax.top_k` gives for the probabilities."""
    return Question(_TopK(k), _finish_top_k, num_best=k)


def _prior_and_temperature(clf: Model) -> tuple[Array, Array]:
    return cast(tuple[Array, Array], (clf.prior, clf.temperature))


def _probabilities_of(clf: Model, batch: Batch) -> Float[Array, "queries classes"]:
    return bayes.softmax(logits_of(clf, batch))


def _best_class(clf: Model, batch: Batch, num_choices: int | None = None) -> Int[Array, " queries"]:
    logits = logits_of(clf, batch)
    return jnp.where(jnp.isnan(logits).any(-1), -1, logits[:, :num_choices].argmax(-1))


@dataclasses.dataclass(frozen=True)
class _TopK:
    """Unlike a partial function, it equals another of the same `k`, and so shares its programs."""

    k: int

    def __call__(self, clf: Model, batch: Batch, num_choices: int | None = None) -> Best:
        probabilities, columns = lax.top_k(_probabilities_of(clf, batch)[:, :num_choices], self.k)
        return probabilities, columns


def _finish_logits(logits: Array, clf: Model, kept: Kept | None) -> Array:
    if kept is None:
        return logits
    shares = shares_of_rest(_prior_and_temperature(clf)[0], kept)
    return kept.spread(logits, logits[..., -1:] + safe_log(shares).astype(logits.dtype))


def _finish_probabilities(probabilities: Array, clf: Model, kept: Kept | None) -> Array:
    if kept is None:
        return probabilities
    shares = shares_of_rest(_prior_and_temperature(clf)[0], kept)
    return kept.spread(probabilities, probabilities[..., -1:] * shares.astype(probabilities.dtype))


def _finish_best_class(best: Array, clf: Model, kept: Kept | None) -> Array:
    return best if kept is None else jnp.where(best < 0, -1, kept.classes[best]).astype(best.dtype)


def _finish_top_k(best: Best, clf: Model, kept: Kept | None) -> Best:
    probabilities, columns = best
    columns = _finish_best_class(columns, clf, kept)
    in_order = jnp.arange(columns.shape[-1], dtype=columns.dtype)
    return probabilities, jnp.where(jnp.isnan(probabilities), in_order, columns)


LOGITS = Question(logits_of, _finish_logits)
PROBABILITIES = Question(_probabilities_of, _finish_probabilities)
BEST_CLASS = Question(_best_class, _finish_best_class, num_best=1)
