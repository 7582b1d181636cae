"""Samples from a simulator, for likelihood-free inference over a finite grid of parameters."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.data.samples import Samples


def simulate(
    key: Array, simulator: Callable[[Array, Any], Array], grid: Any, num_samples: int
) -> Samples:
    """Draws samples at each grid point, and makes each grid point a class.

    Args:
        key: a JAX random key. The same key gives the same draws.
        simulator: a JAX function `simulator(key, theta)` that returns one draw, a scalar or `[m]`.
            A draw that is not finite is an error. It is traced anew at each call, and all its
            randomness has to come from `key`.
        grid: `[C]` or `[C, k]` parameters, or a dict of such arrays. `C` is 100,000 at most.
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
    count = len(jax.tree.leaves(grid)[0])

    def one_draw(key: Array, theta: Any) -> Array:
        draw = jnp.asarray(simulator(key, theta))
        if draw.ndim > 1:
            raise ValueError(
                f"The simulator must return a scalar or a vector, got shape {draw.shape}. "
                "Flatten or summarise it."
            )
        return draw

    def draw_all(key: Array, grid: Any) -> Array:
        keys = jax.random.split(key, (count, num_samples))
        return jax.vmap(jax.vmap(one_draw, (0, None)))(keys, grid)

    _warn_of_other_randomness(one_draw, key, grid)
    # A new function each time, since the simulator may read attributes or globals that changed.
    draws = jax.jit(draw_all)(key, grid)
    if not checks.is_traced(draws):
        draws = np.asarray(draws)
        finite = np.isfinite(draws).reshape(count, -1).all(1)
        if not finite.all():
            first = np.argmin(finite)
            theta = jax.tree.map(lambda a: np.asarray(a[first]).tolist(), grid)
            raise ValueError(
                f"The simulator returned NaN or infinity at grid point {first}, theta = "
                f"{theta} ({np.sum(~finite)} of {count} grid points are affected). Fix the "
                "simulator, or take those points out."
            )
    labels = np.repeat(np.arange(count), num_samples)
    return Samples(draws.reshape(len(labels), *draws.shape[2:]), labels)


def _checked_grid(grid: Any) -> Any:
    def checked(values: ArrayLike) -> Any:
        values = checks.as_numbers(values, "grid")
        if values.ndim not in (1, 2) or values.size == 0:
            raise ValueError(f"grid must have shape [C] or [C, k] with C >= 1, got {values.shape}.")
        if len(values) > checks.MAX_CLASSES:
            raise ValueError(
                f"grid has {len(values):,} points, and the limit is {checks.MAX_CLASSES:,}. "
                "Use a coarser grid."
            )
        if values.dtype.kind in "iu" and not checks.is_traced(values):
            fits = np.asarray(values).astype(jax.dtypes.canonicalize_dtype(values.dtype)) == values
            checks.require(
                np.asarray(fits), values, "grid", "floats, or integers that fit in 32 bits"
            )
        return values

    grid = jax.tree.map(
        checked, grid, is_leaf=lambda node: node is None or type(node) in (list, tuple)
    )
    if len(lengths := {len(values) for values in jax.tree.leaves(grid)}) != 1:
        raise ValueError(f"The arrays of grid must have one length, got {sorted(lengths)}.")
    return grid


def _warn_of_other_randomness(
    one_draw: Callable[[Array, Any], Array], key: Array, grid: Any
) -> None:
    """Numbers from another generator become constants, which differ from one trace to the next."""
    theta = jax.tree.map(
        lambda a: jnp.zeros(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)), grid
    )

    def constants(traced: Any) -> list[np.ndarray]:
        atoms = [*(atom for step in traced.eqns for atom in step.invars), *traced.jaxpr.outvars]
        found = [*traced.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
        plain = (value for value in found if not checks.is_traced(value))
        return [
            np.asarray(v)
            for v in plain
            if not jax.dtypes.issubdtype(jax.typeof(v).dtype, jax.dtypes.prng_key)
        ]

    first, second = (jax.make_jaxpr(lambda *given: one_draw(*given))(key, theta) for _ in range(2))
    pairs = zip(constants(first), constants(second), strict=False)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        cause = "draws from a generator outside JAX, such as NumPy's"
    elif not any(atom is first.jaxpr.invars[0] for step in first.eqns for atom in step.invars):
        cause = "does not use its key. Perhaps it draws from NumPy's generator"
    else:
        return
    warnings.warn(
        f"The simulator {cause}. It is traced once, so every draw would get the same such numbers. "
        "Use jax.random with the key, or simulate in NumPy and build ol.Samples from the draws.",
        stacklevel=3,
    )
