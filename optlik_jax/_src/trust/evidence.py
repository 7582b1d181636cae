"""The samples that carry a prediction."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.types import Rows
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import require_unsharded
from optlik_jax._src.inference.classifier import as_model
from optlik_jax._src.inference.likelihood import as_mass_mover
from optlik_jax._src.inference.models import AnyModel, classifier_in
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.runtime.calls import answer
from optlik_jax._src.runtime.inputs import read_queries
from optlik_jax._src.runtime.model import QueryFunction, call_method
from optlik_jax._src.runtime.narrowing import Question


class Support(NamedTuple):
    """The result of `support`.

    Attributes:
        rows: positions among the classifier's samples, padded with -1.
        masses: what each gives to the query, largest first and padded with 0.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(ol.support(clf, 0.9, k=1).rows[:, 0])
        [1 2]
    """

    rows: Int[Array, "*batch classes k"]
    masses: Float[Array, "*batch classes k"]


def support(clf: AnyModel, x: Rows, k: int = 5) -> Support:
    """Finds the `k` samples of each class that give most mass to each query.

    These are the largest entries of `moved_mass`, found at about the cost of a prediction. Among
    samples that give equally, the nearest come first. A query with no posterior gets -1 and NaN.

    Args:
        clf: a classifier, plain or prepared, or a fitted estimator. Its method must be
            `Wasserstein` or a divergence.
        x: queries, in any form that the classifier takes.
        k: how many to list for each class.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.25), ol.Samples([1.0, 0.0, 5.0], [0, 0, 1]))
        >>> rows, masses = ol.support(clf, 0.0, k=2)
        >>> print(rows[0], masses[0], rows[1], masses[1])
        [1 0] [0.5  0.25] [ 2 -1] [0.05 0.  ]
    """
    clf = classifier_in(clf)
    require_unsharded(clf.samples)
    function = _support_function(checks.as_count(k, "k"))
    return answer(Question(function), as_model(clf), read_queries(clf.method, clf.samples, x))


@functools.lru_cache(maxsize=32)
def _support_function(k: int) -> QueryFunction[Support]:
    """Returns the same function for the same `k`, so that it is compiled once."""

    def of_batch(method: Method, samples: SampleArrays, state: PyTree, batch: Batch) -> Support:
        num_found = min(k, len(samples.points))
        rows, masses = as_mass_mover(method).largest_masses(samples, state, batch, num_found)
        padding = ((0, 0), (0, 0), (0, k - num_found))
        rows = jnp.pad(jnp.where(masses > 0, rows, -1), padding, constant_values=-1)
        return Support(rows, jnp.pad(masses, padding))

    return lambda model, batch: call_method(model, of_batch, batch)
