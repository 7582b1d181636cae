"""The likelihood of several observations under one distribution (Theorem B.5)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, safe_divisor
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import AnyArray, ArrayLike, Rows
from optlik_jax._src.data.arrays import SampleArrays, are_valid
from optlik_jax._src.data.samples import Samples, as_samples, require_original_labels
from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.methods.class_factors import with_class_factors
from optlik_jax._src.methods.parameters import check_method, radius_per_class, takes_missing
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.runtime.inputs import read_queries, to_arrays
from optlik_jax._src.solvers import interior_point
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.backend import PORTABLE
from optlik_jax._src.staging.primitive import refuse_float64_on_tpu
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.varying import vary_together

# Each Newton step factors a matrix with a row for each observation, and holds about a dozen arrays
# with an entry for each pair of an observation and a sample.
MAX_OBSERVATIONS = 2_000
MAX_PAIRS = 20_000_000
# Up to this many pairs the labels are not consulted, so new labels never cause a new trace.
_FEW_PAIRS = 2**20
# A class of up to this many times the average size counts as typical.
_TYPICAL_SIZE = 1.25


class JointSolution(NamedTuple):
    """The result of `solve_joint`. With labelled samples each field has a leading class axis.

    Attributes:
        value: the log-likelihood of a measure in the ball. It is the only field with gradients.
        masses: the mass that this measure puts on each observation.
        gap: the optimum lies between `value` and `value + gap`, up to rounding.
        steps: the Newton steps taken.
        converged: whether `gap` is at most `1e-4 * L` in float32, or `1e-7 * L` in float64.

    Example:
        >>> solution = ol.solve_joint(ol.Wasserstein(0.5), [0.0], [-1.0, 1.0])
        >>> print(f"{solution.value:.2f}", solution.converged)
        -2.77 True
    """

    value: Float[Array, "*classes"]
    masses: Float[Array, "*classes observations"]
    gap: Float[Array, "*classes"]
    steps: Int[Array, "*classes"]
    converged: Bool[Array, "*classes"]


class _Windows(NamedTuple):
    """Numbers of blocks that hold a typical class and the largest. Each class is solved in one."""

    typical: int
    largest: int


def solve_joint(
    method: Wasserstein,
    samples: Samples | ArrayLike,
    observations: Rows,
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
            "Sum log_likelihood(method, samples, observations) over the observations instead, at a "
            "small radius, since a large one biases the sum."
        )
    x = read_queries(method, samples, observations, "observations")
    if x.ndim != 2 or len(x) == 0:
        raise ValueError(
            "observations must have shape [L, m], or [L] for scalar samples, with L >= 1; got "
            f"batch shape {x.shape[:-1]}. Use jax.vmap for several sets."
        )
    require_original_labels(samples)
    windows = _choose_windows(samples, len(x))
    return _solve(method, samples, x, windows, checks.as_count(max_steps, "max_steps"))


def joint_log_likelihood(
    method: Wasserstein,
    samples: Samples | ArrayLike,
    observations: Rows,
    *,
    max_steps: int = 1000,
) -> Float[Array, "*classes"]:
    """Returns the optimal value of `solve_joint`, which is a scalar for unlabelled samples.

    One distribution has to serve all the observations, so this is at most the sum of their
    log-likelihoods. Prefer it to that sum, whose posterior is biased at a large radius. It has
    first derivatives in the radius, the data and the metric. A class for which the solver does not
    converge gets NaN.

    Example:
        >>> value = ol.joint_log_likelihood(ol.Wasserstein(0.5), [0.0], [-1.0, 1.0])
        >>> print(f"{jnp.exp(value):.4f}")
        0.0625
    """
    solution = solve_joint(method, samples, observations, max_steps=max_steps)
    return nan_unless(solution.converged, solution.value)


def _choose_windows(samples: Samples, num_observations: int) -> _Windows:
    num_rows = len(samples.points)
    largest = num_rows
    has_known_labels = samples.labels is not None and not checks.is_traced(samples.labels)
    if has_known_labels and num_rows * num_observations > _FEW_PAIRS:
        largest = int(np.bincount(np.asarray(samples.labels)).max())
    if num_observations > MAX_OBSERVATIONS or largest * num_observations > MAX_PAIRS:
        raise ValueError(
            f"The joint problem has {num_observations:,} observations and up to {largest:,} "
            f"samples in a class. The limits are {MAX_OBSERVATIONS:,} observations and "
            f"{MAX_PAIRS:,} pairs. Use fewer. You can sum log_likelihood over the observations "
            "instead, but a large radius biases that sum."
        )
    typical = min(largest, math.ceil(_TYPICAL_SIZE * num_rows / samples.num_classes))
    return _Windows(ceil_div(typical, BLOCK_SIZE), ceil_div(largest, BLOCK_SIZE))


@bounded_jit("windows", "max_steps")
@automatic_axes()
def _solve(
    method: Wasserstein, samples: Samples, x: AnyArray, windows: _Windows, max_steps: int
) -> JointSolution:
    method, samples, x = vary_together((method, samples, x))
    dtype = jnp.result_type(samples.points, x, jnp.float32)
    method, arrays = to_arrays(method, samples, dtype)
    x = refuse_float64_on_tpu(jnp.asarray(x, dtype))
    result = _solve_each_class(method, arrays, x, windows, max_steps)

    valid = are_valid(arrays, takes_missing(method))
    valid &= checks.is_usable(x, takes_missing(method)).all()
    valid &= radius_per_class(method, samples.num_classes, dtype) >= 0
    # The program divides a point's mass among its copies, though each copy sees all of it.
    copies = _count_copies(x).astype(dtype)
    solution = JointSolution(
        value=nan_unless(valid, result.value + jnp.log(copies).sum()),
        masses=nan_unless(valid[:, None], result.masses * copies),
        gap=nan_unless(valid, result.gap),
        steps=result.steps,
        converged=result.converged & valid,
    )
    return jax.tree.map(lambda field: field[0], solution) if samples.labels is None else solution


def _solve_each_class(
    method: Wasserstein,
    samples: SampleArrays,
    x: Float[Array, "observations features"],
    windows: _Windows,
    max_steps: int,
) -> interior_point.Result:
    """Solves one class after another, each from a window of a fixed number of blocks."""
    blocks = samples.blocks
    weights = blocks.pack_weights(samples.weights)
    shares = (weights / blocks.spread(safe_divisor(blocks.sum(weights))))[..., 0]
    radii = radius_per_class(method, samples.num_classes, x.dtype)
    bounds = blocks.filled_bounds()
    sizes = jnp.diff(bounds)
    factors = with_class_factors(Batch(x), method.metric, samples).class_factors

    def solve_in(window: int, label: Array) -> interior_point.Result:
        # Past the end of its class, a window repeats the last block with no weight.
        steps = jnp.arange(window)
        chosen = bounds[label] + jnp.minimum(steps, sizes[label] - 1)
        weights = jnp.where((steps < sizes[label])[:, None], shares[chosen], 0).ravel()
        is_used = weights > 0
        points = samples.points[blocks.rows[chosen].ravel()]
        distances = method.metric.distances_from(points, is_used, PORTABLE)(x)
        if factors is not None:
            distances *= factors[:, label]
        # A row of weight 0 may be undefined, or far enough to ruin the solver's scaling.
        farthest = lax.stop_gradient(distances.max(where=is_used[:, None], initial=0))
        distances = jnp.where(is_used[:, None] | (distances <= farthest), distances, farthest)
        return interior_point.solve(distances, weights, radii[label], max_steps)

    def solve_class(label: Array) -> interior_point.Result:
        if 2 * windows.typical > windows.largest:  # A second program would save too little.
            return solve_in(windows.largest, label)
        in_typical = functools.partial(solve_in, windows.typical)
        in_largest = functools.partial(solve_in, windows.largest)
        return lax.cond(sizes[label] <= windows.typical, in_typical, in_largest, label)

    if samples.num_classes > 1:
        # The backward pass solves again, instead of keeping a transport plan for every class.
        solve_class = jax.checkpoint(solve_class, prevent_cse=False)
    return lax.map(solve_class, jnp.arange(samples.num_classes))


def _count_copies(x: Float[Array, "observations features"]) -> Int[Array, " observations"]:
    """Counts the observations that equal each one, itself included. NaN equals NaN."""

    def count(row: Array) -> Array:
        return ((row == x) | (jnp.isnan(row) & jnp.isnan(x))).all(1).sum()

    return lax.map(count, x)
