"""Samples from a simulator, for likelihood-free inference over a finite grid of parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.data.samples import Samples


def simulate(
    key: Array, simulator: Callable[[Array, Array], Array], grid: ArrayLike, num_samples: int
) -> Samples:
    """Draws samples at each grid point, and makes each grid point a class.

    Args:
        key: a JAX random key. The same key gives the same draws.
        simulator: a JAX function `simulator(key, theta)` that returns one draw, a scalar or `[m]`.
            A draw that is not finite is an error.
        grid: `[C]` scalar or `[C, k]` vector parameters, at most 100,000 of them.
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
    grid = checks.as_numbers(grid, "grid")
    if grid.ndim not in (1, 2) or grid.size == 0:
        raise ValueError(f"grid must have shape [C] or [C, k] with C >= 1, got {grid.shape}.")
    if len(grid) > checks.MAX_CLASSES:
        raise ValueError(
            f"grid has {len(grid):,} points, and the limit is {checks.MAX_CLASSES:,}. "
            "Use a coarser grid."
        )
    if grid.dtype.kind in "iu" and not checks.is_traced(grid):
        fits = np.asarray(grid).astype(jax.dtypes.canonicalize_dtype(grid.dtype)) == grid
        checks.require(np.asarray(fits), grid, "grid", "floats, or integers that fit in 32 bits")

    # A callable object may hold arrays, which cannot be hashed.
    is_pytree = not jax.tree_util.all_leaves([simulator])
    draw = _draw if is_pytree else _compiled_draw
    draws = draw(simulator, key, grid, num_samples)
    if not checks.is_traced(draws):
        draws = np.asarray(draws)
        finite = np.isfinite(draws).reshape(len(grid), -1).all(1)
        if not finite.all():
            first = np.argmin(finite)
            raise ValueError(
                f"The simulator returned NaN or infinity at grid point {first}, theta = "
                f"{grid[first]} ({np.sum(~finite)} of {len(grid)} grid points are affected). "
                "Fix the simulator, or take those points out of the grid."
            )
    labels = np.repeat(np.arange(len(grid)), num_samples)
    return Samples(draws.reshape(len(labels), *draws.shape[2:]), labels)


def _draw(
    simulator: Callable[[Array, Array], Array], key: Array, grid: Array, num_samples: int
) -> Array:
    def one_draw(key: Array, theta: Array) -> Array:
        draw = jnp.asarray(simulator(key, theta))
        if draw.ndim > 1:
            raise ValueError(
                f"The simulator must return a scalar or a vector, got shape {draw.shape}. "
                "Flatten or summarise it."
            )
        return draw

    keys = jax.random.split(key, (len(grid), num_samples))
    return jax.vmap(jax.vmap(one_draw, (0, None)))(keys, jnp.asarray(grid))


_compiled_draw = jax.jit(_draw, static_argnums=(0, 3))
