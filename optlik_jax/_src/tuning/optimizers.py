"""Gives every optax optimiser what it expects, so that the descent can treat them all alike.

An optimiser is a pair of functions, which say nothing of what they need. Its state does, so the
kinds that need more than gradients are known by the types that it holds.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from optlik_jax._src.staging.programs import Effort, jitted
from optlik_jax._src.tuning.trainable import Params

OptaxOptimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps
# What an optimiser moves: the parameters, or for `lookahead` a fast and a slow copy of them.
Variables: TypeAlias = Params | optax.LookaheadParams

# The parameters are in units that suit this rate. The few steps need a short memory of gradients.
# On one flat vector it compiles in less time than on each parameter.
_ADAM = optax.flatten(optax.adam(0.1, b2=0.99))
# These compare the losses or the gradients of different steps.
_STATES_THAT_COMPARE_STEPS = (
    optax.ScaleByLBFGSState,
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """An optimiser's `update`, and what it needs. Equal ones share a compiled step.

    Attributes:
        update: the function of optax.
        extras: the names of the further arguments that it is given.
        looks_ahead: whether its variables are `LookaheadParams`.
        is_schedule_free: whether its result lies in its state, and not where it takes gradients.
        scales_by_size: whether its steps are in proportion to the parameters, as `adafactor`'s are.
        needs_one_batch: whether every step has to see the same objective.
    """

    update: Callable[..., tuple[PyTree, optax.OptState]]
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False
    is_schedule_free: bool = False
    scales_by_size: bool = False
    needs_one_batch: bool = False

    def variables(self, params: Params) -> Variables:
        """Returns the variables that stand at some parameters."""
        return optax.LookaheadParams(params, params) if self.looks_ahead else params

    def current(self, variables: Variables) -> Params:
        """Returns the parameters at which the next gradient is taken."""
        return variables.fast if isinstance(variables, optax.LookaheadParams) else variables

    def result(self, variables: Variables, state: optax.OptState) -> Params:
        """Returns the parameters that the optimiser offers as its answer."""
        params = variables.slow if isinstance(variables, optax.LookaheadParams) else variables
        if self.is_schedule_free:
            schedule_free = _states_of(optax.contrib.ScheduleFreeState, state)[0]
            return optax.contrib.schedule_free_eval_params(schedule_free, params)
        return params

    def step(
        self,
        variables: Variables,
        state: optax.OptState,
        value: Float[Array, ""],
        grad: Params,
        value_fn: Callable[[Params], Float[Array, ""]],
    ) -> tuple[Variables, optax.OptState]:
        """Moves the variables, given the loss as a value, a gradient and a function."""
        offered = {"value": value, "grad": grad, "value_fn": value_fn, "obj_fn": value_fn}
        # The parameters start at 0, but their natural size is 1.
        shown = jax.tree.map(jnp.ones_like, variables) if self.scales_by_size else variables
        updates, state = self.update(grad, state, shown, **{n: offered[n] for n in self.extras})
        return optax.apply_updates(variables, updates), state


class Initialised(NamedTuple):
    """An optimiser with the parameters that it starts from, and its first state."""

    optimizer: Optimizer
    params: Params
    state: optax.OptState


def adapted(optimizer: OptaxOptimizer, params: Params) -> Initialised:
    """Returns a user's optimiser with its first state, or raises an error if it cannot work."""
    has_parts = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if isinstance(optimizer, type) or not has_parts:
        raise TypeError(
            "optimizer must be an object with init and update, such as optax.adam(0.1), got "
            f"{optimizer!r}."
        )
    looks_ahead = _looks_ahead(optimizer, params)
    variables = optax.LookaheadParams(params, params) if looks_ahead else params
    state = jitted(_first_state, Effort.FULL, init=optimizer.init)(variables)

    extras: tuple[str, ...] = ()
    arguments = inspect.signature(optimizer.update).parameters.values()
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    if takes_any or isinstance(optimizer, optax.GradientTransformationExtraArgs):
        extras = ("value", "grad", "value_fn")
        if _states_of(optax.contrib.HutchinsonState, state):  # As in `sophia`.
            extras += ("obj_fn",)
    result = Optimizer(
        update=optimizer.update,
        extras=extras,
        looks_ahead=looks_ahead,
        is_schedule_free=bool(_states_of(optax.contrib.ScheduleFreeState, state)),
        scales_by_size=bool(_states_of(optax.FactoredState, state)),
        needs_one_batch=bool(_states_of(_STATES_THAT_COMPARE_STEPS, state)),
    )
    _require_working_step(result, variables, state)
    return Initialised(result, params, state)


class _DecayState(NamedTuple):
    """The default's schedule is data, so that any number of steps shares a compiled program."""

    adam: optax.OptState
    progress: Float[Array, ""]
    progress_per_step: Float[Array, ""]
    paces: Float[Array, " names"]  # In the sorted order of the parameters' names.


def adam_with_cosine_decay(
    params: Params, steps: int, pace: float = 1.0, hold: Collection[str] = ()
) -> Initialised:
    """Returns the default optimiser with its first state.

    Args:
        params: the parameters.
        steps: after how many the learning rate reaches 0.
        pace: multiplies the learning rate.
        hold: the names of parameters that stay as they are.
    """
    # Adam starts from zeros, and making those in NumPy compiles nothing.
    shapes = jax.eval_shape(_ADAM.init, params)
    adam = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    paces = np.array([0 if name in hold else pace for name in sorted(params)], np.float32)
    state = (adam, np.float32(0), np.float32(1 / max(steps, 1)), paces)
    optimizer = Optimizer(update=_decaying_update)
    return Initialised(optimizer, params, _DecayState(*jax.device_put(state)))


def _decaying_update(
    grad: Params, state: _DecayState, params: Params
) -> tuple[Params, _DecayState]:
    updates, adam = _ADAM.update(grad, state.adam, params)
    decay = (1 + jnp.cos(jnp.pi * state.progress)) / 2
    rates = zip(sorted(updates), decay * state.paces, strict=True)
    updates = {name: optax.tree.scale(rate, updates[name]) for name, rate in rates}
    return updates, state._replace(adam=adam, progress=state.progress + state.progress_per_step)


def _states_of(kind: type | tuple[type, ...], state: optax.OptState) -> list[optax.OptState]:
    """Finds the parts of a state that have some type, however the optimisers are nested."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _looks_ahead(optimizer: OptaxOptimizer, params: Params) -> bool:
    """Offers a pair of parameters, since `lookahead` would log a warning if it got one."""
    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams(params, params))
    except (AttributeError, KeyError, TypeError, ValueError):  # It wants the parameters by name.
        return False
    return bool(_states_of(optax.LookaheadState, state))


def _first_state(
    variables: Variables, init: Callable[[Variables], optax.OptState]
) -> optax.OptState:
    # A weak type would become a strong one in the first step, and the second would compile again.
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).astype(jnp.asarray(leaf).dtype), init(variables)
    )


def _require_working_step(
    optimizer: Optimizer, variables: Variables, state: optax.OptState
) -> None:
    """Traces a step on a simple loss, so that an error is known to be the optimiser's."""

    def loss(params: Params) -> Array:
        return optax.tree.norm(params, squared=True)

    def step(variables: Variables, state: optax.OptState) -> tuple[Variables, optax.OptState]:
        value, grad = jax.value_and_grad(loss)(optimizer.current(variables))
        return optimizer.step(variables, state, value, grad, loss)

    try:
        jax.eval_shape(step, variables, state)
    except (AttributeError, TypeError, ValueError) as error:
        name = getattr(optimizer.update, "__qualname__", "update").partition(".")[0]
        arguments = ", ".join(["the gradients", "its state", "the parameters", *optimizer.extras])
        raise TypeError(
            f"optimizer ({name}) cannot take a step from what tune gives it: {arguments}. It says: "
            f"{error}. To give it more, write a loop of your own with ol.trainable."
        ) from error
