"""The likelihood of several observations under one distribution (Theorem B.5)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import PORTABLE
from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import jit, nonzero
from optlik_jax._src.core.primitive import not_on_tpu_if_wide, vary_together
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import (
    Samples,
    are_valid,
    as_samples,
    blocks_of,
    coordinates,
)
from optlik_jax._src.methods.base import check_method
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.runtime.calls import read_queries
from optlik_jax._src.solvers import interior_point

MAX_OBSERVATIONS = 2_000
MAX_PAIRS = 20_000_000
# Up to this many pairs the labels are not consulted, so new labels never cause a new trace.
_FEW_PAIRS = 2**20


class JointSolution(NamedTuple):
    """The result of `solve_joint`. With labelled samples each field has a leading class axis.

    Attributes:
        value: the log-likelihood of a measure in the ball. It is the only field with gradients.
        masses: `[L]`, the mass that this measure puts on each observation.
        gap: the optimum lies between `value` and `value + gap`, up to rounding.
        steps: the Newton steps taken.
        converged: whether `gap` is at most `1e-4 * L` in float32, or `1e-7 * L` in float64.

    Example:
        >>> solution = ol.solve_joint(ol.Wasserstein(0.5), [0.0], [-1.0, 1.0])
        >>> print(f"{solution.value:.2f}", solution.converged)
        -2.77 True
    """

    value: Array
    masses: Array
    gap: Array
    steps: Array
    converged: Array


def solve_joint(
    method: Wasserstein,
    samples: Samples | ArrayLike,
    observations: ArrayLike,
    *,
    max_steps: int = 1000,
) -> JointSolution:
    """Maximises `sum_l log nu(x_l)` over the distributions `nu` in the Wasserstein ball.

    Args:
        method: a `Wasserstein`.
        samples: `Samples`, or an array of unlabelled points.
        observations: `[L, m]`, or `[L]` for scalar samples. `L` is at most 2,000, and `L` times
            the size of the largest class at most 20 million.
        max_steps: the most Newton steps to take for each class.

    Returns:
        A `JointSolution`, with the fields `value`, `masses`, `gap`, `steps` and `converged`.

    Example:
        >>> solution = ol.solve_joint(ol.Wasserstein(0.5), [0.0], [-1.0, 1.0])
        >>> print(solution.masses, solution.converged)
        [0.25 0.25] True
    """
    samples = as_samples(samples)
    check_method(method, samples)
    if not isinstance(method, Wasserstein):
        raise TypeError(
            f"The joint likelihood needs a Wasserstein method, got {type(method).__name__}. "
            "Sum log_likelihood(method, samples, observations) over the observations instead."
        )
    observations = read_queries(method, samples, observations, "observations")
    if observations.ndim != 2 or len(observations) == 0:
        raise ValueError(
            "observations must have shape [L, m], or [L] for scalar samples, with L >= 1; got "
            f"batch shape {observations.shape[:-1]}. Use jax.vmap for several sets."
        )
    windows = _window_sizes(samples, len(observations))
    return _solve(method, samples, observations, windows, checks.as_count(max_steps, "max_steps"))


def joint_log_likelihood(
    method: Wasserstein,
    samples: Samples | ArrayLike,
    observations: ArrayLike,
    *,
    max_steps: int = 1000,
) -> Array:
    """The optimal value of `solve_joint`: `[C]`, or a scalar for unlabelled samples.

    One distribution has to serve all the observations, so this is at most the sum of their
    log-likelihoods. It has first derivatives in the radius, the data and the metric. A class for
    which the solver does not converge gets NaN.

    Example:
        >>> value = ol.joint_log_likelihood(ol.Wasserstein(0.5), [0.0], [-1.0, 1.0])
        >>> print(f"{jnp.exp(value):.4f}")
        0.0625
    """
    solution = solve_joint(method, samples, observations, max_steps=max_steps)
    return checks.nan_unless(solution.converged, solution.value)


def _window_sizes(samples: Samples, count: int) -> tuple[int, int]:
    """Numbers of blocks that hold a typical class and the largest class."""
    num_rows = largest = len(samples.points)
    known_labels = samples.labels is not None and not checks.is_traced(samples.labels)
    if known_labels and num_rows * count > _FEW_PAIRS:
        largest = int(np.bincount(np.asarray(samples.labels)).max())
    if count > MAX_OBSERVATIONS or largest * count > MAX_PAIRS:
        raise ValueError(
            f"The joint problem has {count:,} observations and up to {largest:,} samples in a "
            f"class. The limits are {MAX_OBSERVATIONS:,} observations and {MAX_PAIRS:,} pairs. "
            "Use fewer, or sum log_likelihood over the observations."
        )
    typical = min(largest, -(-5 * num_rows // (4 * samples.num_classes)))
    return -(-typical // BLOCK), -(-largest // BLOCK)


@jit("windows", "max_steps")
def _solve(
    method: Wasserstein, samples: Samples, x: Array, windows: tuple[int, int], max_steps: int
) -> JointSolution:
    method, samples, x = vary_together((method, samples, x))
    dtype = jnp.result_type(samples.points, x, jnp.float32)
    samples, x = (
        replace(samples, points=samples.points.astype(dtype)),
        not_on_tpu_if_wide(x.astype(dtype)),
    )
    blocks, points = blocks_of(samples), coordinates(samples)
    weights = blocks.pack_weights(samples.weights.astype(x.dtype)[:, None])
    totals = blocks.sum(weights)
    weights = (weights / blocks.spread(nonzero(totals)))[..., 0]
    radii = jnp.broadcast_to(method.radius.astype(x.dtype), (samples.num_classes,))
    starts = jnp.searchsorted(blocks.groups, jnp.arange(samples.num_classes))
    in_use = (blocks.slots[:, 0] >= 0).astype(jnp.int32)
    sizes = jax.ops.segment_sum(in_use, blocks.groups, samples.num_classes)

    def solve_in(window: int, label: Array) -> interior_point.Result:
        offsets = jnp.arange(window)
        chosen = starts[label] + jnp.minimum(offsets, sizes[label] - 1)
        own_weights = jnp.where((offsets < sizes[label])[:, None], weights[chosen], 0).ravel()
        own_points, used = points[blocks.rows[chosen].ravel()], own_weights > 0
        distances = method.metric.bind(own_points, used, samples.origin, PORTABLE)(x)
        # A row of weight 0 may be undefined, or far enough to ruin the solver's scaling.
        farthest = lax.stop_gradient(distances.max(where=used[:, None], initial=0))
        distances = jnp.where(used[:, None] | (distances <= farthest), distances, farthest)
        return interior_point.solve(distances, own_weights, radii[label], max_steps)

    def solve_class(label: Array) -> interior_point.Result:
        if 2 * windows[0] > windows[1]:
            return solve_in(windows[1], label)
        typical, largest = (functools.partial(solve_in, window) for window in windows)
        return lax.cond(sizes[label] <= windows[0], typical, largest, label)

    if samples.num_classes > 1:
        # The backward pass solves again, instead of keeping a transport plan for every class.
        solve_class = jax.checkpoint(solve_class, prevent_cse=False)
    result = lax.map(solve_class, jnp.arange(samples.num_classes))

    # The program divides a point's mass among its copies, though each copy sees all of it.
    copies = lax.map(
        lambda row: ((row == x) | (jnp.isnan(row) & jnp.isnan(x))).all(1).sum(), x
    ).astype(x.dtype)
    gaps = method.takes_gaps()
    valid = are_valid(samples, gaps) & (~jnp.isinf(x) if gaps else jnp.isfinite(x)).all()
    valid &= radii >= 0
    solution = JointSolution(
        checks.nan_unless(valid, result.value + jnp.log(copies).sum()),
        checks.nan_unless(valid[:, None], result.masses * copies),
        checks.nan_unless(valid, result.gap),
        result.steps,
        result.converged & valid,
    )
    return jax.tree.map(lambda a: a[0], solution) if samples.labels is None else solution
