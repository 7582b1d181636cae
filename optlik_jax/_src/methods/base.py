"""What a method has to provide."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from optlik_jax._src.core.pytree import PyTreeNode
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.grouping.present import Kept
from optlik_jax._src.staging.backend import Backend


class Batch(NamedTuple):
    """Queries whose values the method can take.

    Attributes:
        x: the queries.
        left_out: a row of the samples that each does not see, for leave-one-out.
        wanted: false where any finite answer will do, as for padding.
        class_factors: what multiplies each query's distances to the samples of each class.
        is_empty: true for a row of which nothing is known. Only a classifier reads it.
    """

    x: Float[Array, "queries features"]
    left_out: Int[Array, " queries"] | None = None
    wanted: Bool[Array, " queries"] | None = None
    class_factors: Float[Array, "queries classes"] | None = None
    is_empty: Bool[Array, " queries"] | None = None


class Method(PyTreeNode, abc.ABC):
    """The base of the ways to turn a class's samples into a likelihood, for annotations.

    Example:
        >>> isinstance(ol.Wasserstein(0.1), ol.Method)
        True
    """

    def prepare(self, samples: SampleArrays, reused: bool, backend: Backend | None) -> PyTree:
        """Returns the state: whatever is costly, and depends on neither the queries nor the radius.

        Args:
            samples: the samples.
            reused: whether the state will serve many queries, so that more work may pay.
            backend: where it will be used, if that is known.
        """
        return None

    def narrowed(self, state: PyTree, kept: Kept, num_blocks: int) -> PyTree:
        """Returns the state for only some classes, which lie in the first so many blocks."""
        return jax.tree.map(kept.take, state)

    @abc.abstractmethod
    def log_likelihood(
        self, samples: SampleArrays, state: PyTree, batch: Batch
    ) -> Float[Array, "queries classes"]:
        """Returns each query's log-likelihood under each class, or NaN for bad parameters."""

    def likelihood(
        self, samples: SampleArrays, state: PyTree, batch: Batch
    ) -> Float[Array, "queries classes"]:
        """Returns the likelihood itself. A method that has derivatives at 0 overrides this."""
        return jnp.exp(self.log_likelihood(samples, state, batch))
