"""The likelihood of each query under each class."""

from typing import Protocol, runtime_checkable

from jax import Array
from jaxtyping import Float, Int, PyTree

from optlik_jax._src.core.types import AnyArray, ArrayLike, Rows
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import Samples, as_samples
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import check_method
from optlik_jax._src.runtime.calls import answer
from optlik_jax._src.runtime.inputs import read_queries
from optlik_jax._src.runtime.model import Model, QueryFunction, call_method, log_likelihoods
from optlik_jax._src.runtime.narrowing import Question, as_likelihoods


@runtime_checkable
class MovesMass(Protocol):
    """A method whose optimum is a measure that takes mass from the samples to the query."""

    def moved_masses(
        self, samples: SampleArrays, state: PyTree, batch: Batch
    ) -> Float[Array, "queries rows"]:
        """Returns the mass that each sample gives to each query."""

    def largest_masses(
        self, samples: SampleArrays, state: PyTree, batch: Batch, k: int
    ) -> tuple[Int[Array, "queries classes k"], Float[Array, "queries classes k"]]:
        """Returns the `k` samples of each class that give most, and what they give."""


def likelihood(method: Method, samples: Samples | ArrayLike, x: Rows) -> Float[Array, "..."]:
    """Returns the largest mass that a distribution near each class's samples puts on `x`.

    This is a bound on probability mass, not a density: it does not integrate to 1.

    Args:
        method: what "near" means, such as `Wasserstein(radius)`.
        samples: `Samples`, or an array of unlabelled points.
        x: queries, `[..., m]`. A query that holds NaN or infinity gets NaN.

    Returns:
        `[..., C]`, or `[...]` for unlabelled samples. A class with no samples gets 0.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 4.0], labels=[0, 0, 1])
        >>> print(ol.likelihood(ol.Wasserstein(0.25), samples, 0.0))
        [0.75   0.0625]
    """
    return _by_class(_likelihood, method, samples, x)


def log_likelihood(method: Method, samples: Samples | ArrayLike, x: Rows) -> Float[Array, "..."]:
    """Returns the logarithm of `likelihood`, with finite gradients where it is minus infinity.

    Example:
        >>> print(ol.log_likelihood(ol.Wasserstein(0.0), [0.0], [0.0, 1.0]))
        [  0. -inf]
    """
    return _by_class(_log_likelihood, method, samples, x)


def moved_mass(
    method: Method, samples: Samples | ArrayLike, x: Rows
) -> Float[Array, "*batch rows"]:
    """Returns the mass that each sample gives to `x` (Propositions 2.2 and 4.2).

    The optimal measure keeps `w_j - moved_j` at sample `j` and puts the rest on `x`. The entries
    of a class add up to its likelihood, so they show which samples support a prediction.

    Args:
        method: `Wasserstein` or a divergence. Other methods have no such measure.
        samples: `Samples`, or an array of unlabelled points.
        x: queries, `[..., m]`.

    Example:
        >>> print(ol.moved_mass(ol.Wasserstein(0.25), [1.0, 0.0], 0.0))
        [0.25 0.5 ]
    """
    samples, queries = _read(method, samples, x)
    # Prepared samples may be padded, and the result has an entry for each row.
    return answer(Question(_moved_mass), Model(method, samples), queries, reuse=False)


def as_mass_mover(method: Method) -> MovesMass:
    """Returns the method, or raises an error if it moves no mass."""
    if not isinstance(method, MovesMass):
        raise TypeError(
            f"{type(method).__name__} has no optimal measure on the samples, so no mass moves. "
            "Use Wasserstein or a divergence."
        )
    return method


def _read(method: Method, samples: Samples | ArrayLike, x: Rows) -> tuple[Samples, AnyArray]:
    samples = as_samples(samples)
    check_method(method, samples)
    return samples, read_queries(method, samples, x)


def _by_class(
    function: QueryFunction[Array], method: Method, samples: Samples | ArrayLike, x: Rows
) -> Float[Array, "..."]:
    """Calls a function that gives a value for each query and class."""
    # A plain array becomes new samples at each call, so nothing prepared would be used again.
    reuse = isinstance(samples, Samples)
    samples, queries = _read(method, samples, x)
    return answer(Question(function, as_likelihoods), Model(method, samples), queries, reuse)


def _likelihood(model: Model, batch: Batch) -> Array:
    values = call_method(model, type(model.method).likelihood, batch)
    return _without_unlabelled_class(model, values)


def _log_likelihood(model: Model, batch: Batch) -> Array:
    return _without_unlabelled_class(model, log_likelihoods(model, batch))


def _moved_mass(model: Model, batch: Batch) -> Array:
    def moved(method: Method, samples: SampleArrays, state: PyTree, batch: Batch) -> Array:
        return as_mass_mover(method).moved_masses(samples, state, batch)

    return call_method(model, moved, batch)


def _without_unlabelled_class(model: Model, values: Float[Array, "*batch classes"]) -> Array:
    return values[..., 0] if model.samples.labels is None else values
