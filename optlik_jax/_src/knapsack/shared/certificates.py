"""Shortlists, and the proof that a cut found from one is the cut of the whole class.

A shortlist holds some rows of a class, and a floor at or below the distances of all the others. If
its threshold lies below that floor, no row that was left out would have moved.

If the samples are split across devices, each lists its own rows. The devices exchange those lists,
and each solves on their union, whose floor is the lowest of theirs. No point leaves its device.

Distances are "keys" here: their bits, which sort as they do. One more key stands for no row at all.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.knapsack.problem import NO_ROW, SKIP, Cut, CutAndTied, Problem, Solution
from optlik_jax._src.knapsack.shared import bisection
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.branching import all_in_batch

# No threshold lies below this floor, so it certifies nothing.
UNKNOWN_FLOOR = 0


class Shortlist(NamedTuple):
    """Some rows of each class, for each query.

    Attributes:
        keys: their distances, or `absent_key` in an unused entry.
        rows: their row numbers.
        weights: their weights, which mean nothing in an unused entry.
        floor: a key at or below those of all other rows, or `absent_key` if there are none.
    """

    keys: UInt[Array, "queries classes length"]
    rows: Int[Array, "#queries classes length"]
    weights: Float[Array, "#queries classes length"]
    floor: UInt[Array, "queries classes"]


def absent_key(like: UInt[Array, "..."]) -> np.unsignedinteger:
    """Returns the key that stands for no row. It sorts after every distance, and after NaN."""
    return ~like.dtype.type(0)


def exchange(
    shortlist: Shortlist, mesh_axes: tuple[str, ...]
) -> tuple[
    UInt[Array, "queries classes joined"],
    Float[Array, "#queries classes joined"],
    UInt[Array, "queries classes"],
]:
    """Returns the keys and the weights of every device's lists together, and their lowest floor."""
    if not mesh_axes:
        return shortlist.keys, shortlist.weights, shortlist.floor
    length = shortlist.keys.shape[-1]
    weights = jnp.broadcast_to(shortlist.weights, shortlist.keys.shape)
    message = jnp.concatenate([shortlist.keys, to_bits(weights), shortlist.floor[..., None]], -1)

    # One collective carries it all: each device fills its own slot, and the sum has every slot.
    num_shards = math.prod(map(lax.axis_size, mesh_axes))
    is_this_device = jnp.arange(num_shards) == lax.axis_index(mesh_axes)
    messages = lax.psum(jnp.where(is_this_device[:, None], message[:, :, None], 0), mesh_axes)

    keys = messages[..., :length].reshape(*shortlist.floor.shape, -1)
    weights = from_bits(messages[..., length:-1]).reshape(keys.shape)
    return keys, weights, messages[..., -1].min(-1)


def certify(
    shortlist: Shortlist, cut: Cut, tied: Float[Array, "queries classes"], list_length: int
) -> tuple[Solution, Bool[Array, "queries classes"]]:
    """Returns the solution that a shortlist's cut gives, and whether it is certain to be right.

    The rows that move must come first in the shortlist, unless `list_length` is 0.
    """
    floor = shortlist.floor
    threshold = to_bits(cut.threshold)
    certified = (floor == absent_key(floor)) | (threshold < floor)
    if list_length == 0:  # More rows tied at the threshold would not change the value.
        certified |= (threshold == floor) & jnp.isfinite(cut.threshold)

    distances = from_bits(shortlist.keys)
    moves = (shortlist.keys <= threshold[..., None]) & jnp.isfinite(distances)

    def as_list(values: Array, filler: float) -> Array:
        padding = [(0, 0), (0, 0), (0, max(list_length - values.shape[-1], 0))]
        values = jnp.pad(jnp.where(moves, values, filler), padding, constant_values=filler)
        return values[..., :list_length]

    # A count beyond the length marks a list as useless.
    counts = jnp.where(certified, moves.sum(-1, dtype=jnp.int32), list_length + 1)
    rows = as_list(shortlist.rows, NO_ROW)
    return Solution(cut, tied, counts, rows, as_list(distances, np.inf)), certified


def with_fallback(
    problem: Problem,
    solution: Solution,
    certified: Bool[Array, "queries classes"],
    backend: Backend,
) -> Solution:
    """Finds the cuts that are not certified by a bisection over all the rows, if there are any."""
    is_done = certified | ~(problem.budget >= 0)
    from_lists = solution.cut, solution.tied

    def repaired() -> CutAndTied:
        unsolved = replace(problem, budget=jnp.where(is_done, SKIP, problem.budget))
        from_fallback = bisection.solve(unsolved, backend)
        return jax.tree.map(
            lambda old, new: jnp.where(is_done, old, new), from_lists, from_fallback
        )

    cut, tied = lax.cond(all_in_batch(is_done), lambda: from_lists, repaired)
    return solution._replace(cut=cut, tied=tied)
