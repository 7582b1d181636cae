"""Samples from a simulator, for likelihood-free inference over a finite grid of parameters."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import at_full_precision
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.staging.axes import automatic_axes

# Takes a key and the parameters of one grid point, and returns one draw.
Simulator: TypeAlias = Callable[[Array, PyTree], ArrayLike]


def simulate(key: Array, simulator: Simulator, grid: PyTree, num_samples: int) -> Samples:
    """Draws samples at each grid point, and makes each grid point a class.

    Args:
        key: a JAX random key. The same key gives the same draws.
        simulator: a JAX function `simulator(key, theta)` that returns one draw, a scalar or `[m]`.
            A draw that is not finite is an error. It is traced anew at each call, and all its
            randomness has to come from `key`.
        grid: `[C]` or `[C, k]` parameters, or a dict of such arrays. `C` is a million at most.
        num_samples: the draws at each grid point.

    Returns:
        `Samples` with `C * num_samples` rows, in which label `c` stands for `grid[c]`.

    Example:
        >>> def coin_flips(key, theta):
        ...     return jax.random.bernoulli(key, theta, (20,)).sum()
        >>> samples = ol.simulate(jax.random.key(0), coin_flips, [0.1, 0.5, 0.9], 50)
        >>> print(ol.log_likelihood(ol.Wasserstein(0.1), samples, 17).argmax())
        2
    """
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of (key, theta), got {simulator!r}.")
    num_samples = checks.as_count(num_samples, "num_samples")
    grid = _checked_grid(grid)
    num_classes = len(jax.tree.leaves(grid)[0])

    def draw_one(key: Array, theta: PyTree) -> Array:
        draw = jnp.asarray(at_full_precision(simulator)(key, theta))
        if draw.ndim > 1:
            raise ValueError(
                f"The simulator must return a scalar or a vector, got shape {draw.shape}. "
                "Flatten or summarise it."
            )
        return draw

    @automatic_axes()
    def draw_all(key: Array, grid: PyTree) -> Array:
        keys = jax.random.split(key, (num_classes, num_samples))
        return jax.vmap(jax.vmap(draw_one, (0, None)))(keys, grid)

    _require_randomness_from_key(draw_one, key, grid, num_samples)
    # A new function each time, since the simulator may read attributes or globals that changed.
    draws = jax.jit(draw_all)(key, grid)
    if not checks.is_traced(draws):
        draws = np.asarray(draws)
        _require_finite(draws, grid)
    labels = np.repeat(np.arange(num_classes), num_samples)
    return Samples(draws.reshape(len(labels), *draws.shape[2:]), labels)


def _checked_grid(grid: PyTree) -> PyTree:
    def is_array(node: object) -> bool:
        return node is None or type(node) in (list, tuple)  # None then gets a clear error.

    grid = jax.tree.map(_checked_parameter, grid, is_leaf=is_array)
    lengths = {len(values) for values in jax.tree.leaves(grid)}
    if len(lengths) != 1:
        raise ValueError(f"The arrays of grid must have one length, got {sorted(lengths)}.")
    return grid


def _checked_parameter(values: ArrayLike | None) -> AnyArray:
    values = checks.as_numbers(values, "grid")
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"grid must have shape [C] or [C, k] with C >= 1, got {values.shape}.")
    if len(values) > checks.MAX_CLASSES:
        raise ValueError(
            f"grid has {len(values):,} points, and the limit is {checks.MAX_CLASSES:,}. "
            "Use a coarser grid."
        )
    if values.dtype.kind in "iu" and not checks.is_traced(values):
        exact = np.asarray(values)
        fits = exact.astype(jax.dtypes.canonicalize_dtype(exact.dtype)) == exact
        checks.require(fits, exact, "grid", "floats, or integers that fit in 32 bits")
    return values


def _require_finite(draws: np.ndarray, grid: PyTree) -> None:
    is_finite = checks.usable_rows(draws, takes_missing=False)
    if not is_finite.all():
        first = is_finite.argmin()
        theta = jax.tree.map(lambda values: np.asarray(values[first]).tolist(), grid)
        raise ValueError(
            f"The simulator returned NaN or infinity at grid point {first}, theta = {theta} "
            f"({np.sum(~is_finite)} of {len(draws)} grid points are affected). Fix the simulator, "
            "or take those points out."
        )


def _require_randomness_from_key(
    draw_one: Simulator, key: Array, grid: PyTree, num_samples: int
) -> None:
    """Traces the simulator twice. Numbers from another generator become constants that differ."""

    def one_point(values: AnyArray) -> Array:
        return jnp.zeros(values.shape[1:], jax.dtypes.canonicalize_dtype(values.dtype))

    def trace() -> ClosedJaxpr:
        # JAX would reuse the trace of a function that it has seen.
        return jax.make_jaxpr(lambda *args: draw_one(*args))(key, jax.tree.map(one_point, grid))

    program = trace()
    pairs = zip(_constants(program), _constants(trace()), strict=False)
    key_variable = program.jaxpr.invars[0]
    uses_key = any(operand is key_variable for step in program.eqns for operand in step.invars)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        cause = "draws from a generator outside JAX, such as NumPy's"
    elif num_samples > 1 and not uses_key:
        cause = "does not use its key. Perhaps it draws from NumPy's generator"
    else:
        return
    raise ValueError(
        f"The simulator {cause}. It is traced once, so every draw would get the same such numbers. "
        "Use jax.random with the key, or simulate in NumPy and build ol.Samples from the draws. If "
        "nothing in it is random, pass num_samples=1."
    )


def _constants(program: ClosedJaxpr) -> list[np.ndarray]:
    """Returns the concrete numbers that a traced program holds."""
    atoms = [operand for step in program.eqns for operand in step.invars] + list(
        program.jaxpr.outvars
    )
    values = [*program.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    return [
        np.asarray(value)
        for value in values
        if not checks.is_traced(value)
        and not jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    ]
