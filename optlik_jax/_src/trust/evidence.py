"""The samples that carry a prediction."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.data.samples import require_unsharded
from optlik_jax._src.inference.classifier import Classifier, as_classifier
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.runtime import cache, calls, evaluation
from optlik_jax._src.runtime.evaluation import Likelihood


class Support(NamedTuple):
    """The result of `support`.

    Attributes:
        rows: `[..., C, k]`, positions among the classifier's samples, padded with -1.
        masses: `[..., C, k]`, what each gives to the query, largest first and padded with 0.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(ol.support(clf, 0.9, k=1).rows[:, 0])
        [1 2]
    """

    rows: Array
    masses: Array


def support(clf: Classifier, x: Any, k: int = 5) -> Support:
    """The `k` samples of each class that give most mass to each query.

    These are the largest entries of `moved_mass`, found at about the cost of a prediction. Among
    samples that give equally, the nearest come first. A query with no posterior gets -1 and NaN.

    Args:
        clf: a classifier whose method is `Wasserstein` or a divergence.
        x: queries, in any form that the classifier takes.
        k: how many to list for each class.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.25), ol.Samples([1.0, 0.0, 5.0], [0, 0, 1]))
        >>> rows, masses = ol.support(clf, 0.0, k=2)
        >>> print(rows[0], masses[0], rows[1], masses[1])
        [1 0] [0.5  0.25] [ 2 -1] [0.05 0.  ]
    """
    clf = as_classifier(clf)
    require_unsharded(clf.samples)
    k, x = checks.as_count(k, "k"), calls.read_queries(clf.method, clf.samples, x)
    return calls.over_queries(_finder(k), cache.prepared_likelihood(clf.method, clf.samples), x)


@functools.lru_cache(maxsize=32)
def _finder(k: int) -> calls.RowFunction:
    def find(model: Likelihood, x: Array, wanted: Array | None) -> Support:
        count = min(k, len(model.samples.points))

        def of_batch(batch: Batch) -> Support:
            rows, masses = evaluation.apply(
                model, functools.partial(model.method.support, k=count), batch
            )
            padding = (0, 0), (0, 0), (0, k - count)
            rows = jnp.pad(jnp.where(masses > 0, rows, -1), padding, constant_values=-1)
            return Support(rows, jnp.pad(masses, padding))

        return evaluation.on_usable_rows(model, of_batch, x, wanted)

    return find
