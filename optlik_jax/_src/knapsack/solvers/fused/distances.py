"""Where a kernel's distances come from: differences, a product on tensor cores, or the user.

Each kind is a pytree. Outside a kernel its leaves are arrays with the queries last, and inside they
are references to those, from which `measure` reads.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.sizes import round_up
from optlik_jax._src.knapsack.problem import DistanceProblem, PointProblem, Problem
from optlik_jax._src.knapsack.solvers.fused.program import Program, Ref, Scalar, in_any_lane, where
from optlik_jax._src.solvers.distances import forms, products
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.staging.backend import ACCELERATOR

Rows: TypeAlias = list[Int[Array, ""]]
Vectors: TypeAlias = list[Float[Array, " lanes"]]

# Tensor cores truncate as they add, so their error grows with the width. A product is trusted down
# to `products.TRUSTED_SHARE` up to this width, and to proportionally more beyond it.
_TRUSTED_WIDTH = 384
# A row is scaled to lie below this power of two, which float16 holds with all its digits.
_SCALED_EXPONENT = 14
# Tensor cores take rows whose length is a multiple of this.
_ALIGNMENT = 8


class Given(NamedTuple):
    """Distances that are written out, as `[rows, queries]`."""

    table: Ref

    def measure(self, program: Program, rows: Rows) -> Vectors:
        """Returns the distances from the program's queries to some rows."""
        return [jnp.abs(program.load(self.table, row)) for row in rows]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences:
    """Distances from `[rows, features]` points and `[features, queries]`, term by term."""

    points: Ref
    params: Ref
    queries: Ref
    form: Form = dataclasses.field(metadata={"static": True})

    def measure(self, program: Program, rows: Rows) -> Vectors:
        """Returns the distances from the program's queries to some rows."""
        num_kinds, width = self.params.shape
        step = min(program.plan.unrolled_features, width)

        def add_features(first: Scalar, count: int, totals: Vectors) -> Vectors:
            for feature in (first + offset for offset in range(count)):
                x = program.load(self.queries, feature)
                scales = [self.params[kind, feature] for kind in range(num_kinds)]
                sizes = [jnp.abs(x - self.points[row, feature]) for row in rows]
                terms = [self.form.of_size(size, scales) for size in sizes]
                totals = list(map(self.form.combine, totals, terms))
            return totals

        totals = [program.full(0)] * len(rows)
        totals = lax.fori_loop(
            0, width // step, lambda i, t: add_features(i * step, step, t), totals
        )
        totals = add_features(width // step * step, width % step, totals)
        return list(map(jnp.sqrt, totals)) if isinstance(self.form, forms.Euclidean) else totals


class _Sizes(NamedTuple):
    """The squared norm of each centred row, and the power of two by which it was divided."""

    squares: Ref
    units: Ref


class Product(NamedTuple):
    """Euclidean distances as `|p|^2 + |x|^2 - 2 p.x`, and from differences where that cancels."""

    table: Ref
    of_points: _Sizes
    of_queries: _Sizes
    exact: Differences

    def measure(self, program: Program, rows: Rows) -> Vectors:
        """Returns the distances from the program's queries to some rows."""
        query_squares, query_units = (program.load(ref) for ref in self.of_queries)
        width = self.exact.params.shape[1]
        least_trusted = query_squares * products.TRUSTED_SHARE * max(width / _TRUSTED_WIDTH, 1)

        def square_to(row: Int[Array, ""]) -> Array:
            product = program.load(self.table, row) * query_units * self.of_points.units[row]
            return (query_squares + self.of_points.squares[row]) - 2 * product

        squares = list(map(square_to, rows))
        # Marked by -1, since NaN would not survive every minimum.
        squares = [where(square > least_trusted, square, -1) for square in squares]

        def repaired() -> Vectors:
            pairs = zip(squares, self.exact.measure(program, rows), strict=True)
            return [where(square < 0, exact, jnp.sqrt(square)) for square, exact in pairs]

        has_suspect = in_any_lane(functools.reduce(jnp.minimum, squares) < 0)
        return lax.cond(has_suspect, repaired, lambda: list(map(jnp.sqrt, squares)))


Distances: TypeAlias = Given | Differences | Product


def uses_product(problem: Problem) -> bool:
    """Returns whether a problem's rows are so wide that tensor cores measure them faster."""
    if not isinstance(problem, PointProblem) or not isinstance(problem.form, forms.Euclidean):
        return False
    return problem.form.uses_product(problem.width, ACCELERATOR)


def bind(problem: Problem) -> Callable[[Any], Distances]:
    """Does what all tiles share, and returns a function from a part of the problem to its kind."""
    if isinstance(problem, DistanceProblem):
        return lambda part: Given(part.distances.T)

    def differences(part: PointProblem) -> Differences:
        return Differences(problem.points, problem.params, part.queries.T, problem.form)

    if not uses_product(problem):
        return differences
    centre = products.rough_median(problem.points, problem.weights > 0)
    scales = problem.params[0]
    high, low, of_points = _split(scales * (problem.points - centre))
    # The three products that matter are one of three times the width. The small ones come first.
    point_parts = jnp.hstack([high, low, high])

    def product(part: PointProblem) -> Product:
        high, low, of_queries = _split(scales * (part.queries - centre))
        query_parts = jnp.hstack([low, high, high])
        table = jnp.matmul(point_parts, query_parts.T, preferred_element_type=jnp.float32)
        return Product(table, of_points, of_queries, differences(part))

    return product


def _split(
    rows: Float[Array, "rows features"],
) -> tuple[Float[Array, "rows width"], Float[Array, "rows width"], _Sizes]:
    """Splits scaled rows into two float16 parts, which together keep 22 of their 24 bits."""
    _, exponents = jnp.frexp(jnp.abs(rows).max(1))
    exponents = jnp.clip(exponents - _SCALED_EXPONENT, -126, 126)
    scaled = rows * _power_of_two(-exponents)[:, None]
    scaled = jnp.pad(scaled, ((0, 0), (0, round_up(rows.shape[1], _ALIGNMENT) - rows.shape[1])))
    # Unlike a round trip through float16, this cannot be optimised away.
    high = lax.reduce_precision(scaled, exponent_bits=5, mantissa_bits=10)
    sizes = _Sizes(jnp.square(rows).sum(1), _power_of_two(exponents))
    return high.astype(jnp.float16), (scaled - high).astype(jnp.float16), sizes


def _power_of_two(exponents: Int[Array, " rows"]) -> Float[Array, " rows"]:
    """Builds it from its bits, since a GPU's `exp2` is approximate."""
    return lax.bitcast_convert_type((exponents + 127) << 23, jnp.float32)
