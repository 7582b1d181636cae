"""Answers with only the classes that have samples, so that an absent one costs only its column."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from optlik_jax._src.core.numerics import nan_unless, safe_divisor
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.grouping.present import Kept, with_present_classes
from optlik_jax._src.methods.parameters import has_radius_per_class, radius_of, with_radius
from optlik_jax._src.runtime.model import Model, QueryFunction


class Question(NamedTuple):
    """What a compiled call computes.

    Attributes:
        function: takes a model and a `Batch`.
        finish: takes the results, the whole model and the `Kept` classes that gave them, or None
            for all. It returns the results for all. Without it, no class is set aside.
        num_best: how many of the best classes the results name, or 0 if they have every class. The
            function then takes `num_choices`, the number of first classes to choose among.
        takes_empty_rows: see `on_usable_rows`.
    """

    function: QueryFunction[Any]
    finish: Callable[[Any, Model, Kept | None], Any] | None = None
    num_best: int = 0
    takes_empty_rows: bool = False


def on_present_classes(
    run: Callable[[QueryFunction[Any], Model], PyTree], question: Question, model: Model
) -> PyTree:
    """Has `run(function, model)` answer a question, from a model with as few classes as will do."""
    samples = model.samples
    if (finish := question.finish) is None or samples.blocks is None:
        return run(question.function, model)

    def with_classes(kept: Kept | None) -> PyTree:
        if kept is None:
            return finish(run(question.function, model), model, None)
        function = question.function
        if question.num_best:
            function = functools.partial(function, num_choices=len(kept.classes) - 1)
        return finish(run(function, _narrowed(model, kept)), model, kept)

    # Classes with no samples can be among the best: the first in a tie at 0, or by their prior.
    also = None
    if question.num_best and model.prior is not None:
        _, by_prior = lax.top_k(lax.stop_gradient(model.prior), question.num_best)
        also = jnp.concatenate([jnp.arange(question.num_best, dtype=by_prior.dtype), by_prior])
    return with_present_classes(with_classes, samples.blocks, len(samples.points), also)


def as_likelihoods(values: Float[Array, "..."], model: Model, kept: Kept | None) -> Array:
    """Is the `finish` of results that are the same for every class with no samples."""
    return values if kept is None else kept.spread(values)


def shares_of_rest(prior: Float[Array, " classes"], kept: Kept) -> Float[Array, " classes"]:
    """Returns each class's share of the prior at the last place."""
    return prior / safe_divisor(prior.sum(where=kept.is_rest))


def _narrowed(model: Model, kept: Kept) -> Model:
    samples, method, preparation, prior = (
        model.samples,
        model.method,
        model.preparation,
        model.prior,
    )
    if samples.blocks is None or samples.labels is None:
        return model
    blocks = kept.blocks(samples.blocks, len(samples.points))
    labels = kept.labels(samples.labels)
    samples = replace(samples, labels=labels, blocks=blocks, num_classes=blocks.num_classes)
    if has_radius_per_class(method):  # Any valid radius serves a place with no samples.
        method = with_radius(method, radius_of(method).at[kept.classes].get(mode="clip"))
    if preparation is not None:
        state = method.narrowed(preparation.by_method, kept, len(blocks.groups))
        preparation = preparation._replace(by_method=state)
    if prior is not None:
        rest = nan_unless((prior >= 0).all(), prior.sum(where=kept.is_rest))
        prior = kept.take(prior).at[-1].set(rest)
    return replace(model, samples=samples, method=method, preparation=preparation, prior=prior)
