"""Gives every optax optimiser what it expects, so that the descent can treat them all alike.

An optimiser is a pair of functions, which say nothing of what they need. So they are tried on a
simple loss, and the types in their state tell the rest.
"""

import dataclasses
import functools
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
# The further arguments that an optimiser may want. Many refuse any others, so each set is tried.
_EXTRAS = (("value", "grad", "value_fn"), ("value", "grad", "value_fn", "obj_fn"), ("grad_fn",), ())
# An optimiser is tried for so many steps, on a slope that falls from this height.
_TRIAL_STEPS = 12
_SLOPE_HEIGHT = 1e4
# Steps are in proportion to the parameters if they are this many times as long from 1 as from 0.
_PROPORTIONAL_RATIO = 100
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
        offered["grad_fn"] = lambda params, _: jax.grad(value_fn)(params)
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

    result = Optimizer(
        update=optimizer.update,
        looks_ahead=looks_ahead,
        is_schedule_free=_has_averaged_params(state, params),
        needs_one_batch=bool(_states_of(_STATES_THAT_COMPARE_STEPS, state)),
    )
    result = _with_working_extras(result, variables, state)
    if not result.needs_one_batch:  # Those choose the length of their steps by the loss.
        result = _tried_on_a_slope(result, variables, optimizer.init)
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
    def strong(leaf: Array) -> Array:
        return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(lambda leaf: strong(jnp.asarray(leaf)), init(variables))


def _has_averaged_params(state: optax.OptState, params: Params) -> bool:
    """Inside `flatten` or `partition` it sees other parameters, and its last point has to serve."""
    averages = [part.z for part in _states_of(optax.contrib.ScheduleFreeState, state)]
    return list(map(jax.tree.structure, averages)) == [jax.tree.structure(params)]


def _trial_step(
    variables: Variables, state: optax.OptState, optimizer: Optimizer
) -> tuple[Variables, optax.OptState]:
    def loss(params: Params) -> Array:
        return _SLOPE_HEIGHT - optax.tree.sum(params)

    value, grad = jax.value_and_grad(loss)(optimizer.current(variables))
    return optimizer.step(variables, state, value, grad, loss)


def _with_working_extras(
    optimizer: Optimizer, variables: Variables, state: optax.OptState
) -> Optimizer:
    """Traces a step with each set of arguments, so that an error is known to be the optimiser's."""
    errors = []
    for extras in _EXTRAS:
        candidate = dataclasses.replace(optimizer, extras=extras)
        try:
            jax.eval_shape(functools.partial(_trial_step, optimizer=candidate), variables, state)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            errors.append(error)
        else:
            return candidate
    cause = min(errors, key=lambda error: "unexpected keyword" in str(error))
    name = getattr(optimizer.update, "__qualname__", "update").partition(".")[0]
    raise TypeError(
        f"optimizer ({name}) cannot take a step from what tune gives it: the gradients, its state, "
        f"the parameters and the loss. It says: {cause}. If it takes no scalar parameters, wrap it "
        "in optax.flatten. To give it more, write a loop of your own with ol.trainable."
    ) from cause


def _tried_on_a_slope(
    optimizer: Optimizer, zeros: Variables, init: Callable[[Variables], optax.OptState]
) -> Optimizer:
    """Refuses an optimiser that only climbs, and finds one that barely moves from 0."""
    step = jitted(_trial_step, Effort.LEAST, optimizer=optimizer)

    def total(variables: Variables) -> float:
        return sum(np.sum(leaf) for leaf in jax.tree.leaves(jax.device_get(variables)))

    def gains_from(start: Variables) -> Float[np.ndarray, " steps"]:
        variables, state = start, jitted(_first_state, Effort.FULL, init=init)(start)
        totals = []
        for _ in range(_TRIAL_STEPS):
            variables, state = step(variables, state)
            totals.append(total(variables))
        return np.array(totals) - total(start)

    from_zero = gains_from(zeros)
    if from_zero.max() <= 0 and from_zero[-1] < 0:
        raise TypeError(
            "optimizer cannot take a step downhill. It may lack a learning rate, which sets the "
            "sign of its steps: give it one, or chain it with optax.scale_by_learning_rate."
        )
    from_one = gains_from(jax.tree.map(lambda leaf: leaf + 1, zeros))
    scales_by_size = from_one.max() > _PROPORTIONAL_RATIO * from_zero.max()
    return dataclasses.replace(optimizer, scales_by_size=bool(scales_by_size))
