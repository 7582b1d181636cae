"""The log-likelihoods of held-out rows at any radius, from distances that are sorted once.

While the metric stays the same, so do the distances. For a Wasserstein method, each batch keeps
sorted lists of every class's nearest samples, and is measured again only for a radius that they do
not reach. Other methods, and split samples, are measured at every radius.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import are_split
from optlik_jax._src.data.shards import read_labels_and_weights
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.knapsack import sorted_lists
from optlik_jax._src.knapsack.sorted_lists import SortedLists
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import has_radius, metric_of, radius_of, with_radius
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import Centred
from optlik_jax._src.metrics.base import FormMetric
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.meshes import on_sample_shards
from optlik_jax._src.runtime.model import call_method
from optlik_jax._src.staging.programs import Effort, jitted
from optlik_jax._src.tuning.held_out import Minibatch

# Arithmetic on a shared radius gives a NumPy scalar.
Radius: TypeAlias = Float[AnyArray, "*classes"] | np.floating

# Lists have one of these lengths, so that similar data shares compiled programs. Longer ones would
# cost more to sort than they save.
_LENGTHS = (4, 8, 12, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 192, 256, 384, 512)
# A row's lists may have this many entries in all, even if most are empty, as in a long tail. More
# cost more than measuring again, on 29,000 samples in 1,600 classes.
_CHEAP_ENTRIES = 60_000
# All the lists together hold at most this many bytes. One batch is copied once while it is made.
_MAX_BYTES = 640 * 2**20
# A descent seldom takes a radius beyond this multiple of where a scan left it. Lists are made for
# that, and are kept if they reach the smaller multiple, since a few rows need much longer ones.
HEADROOM = 1.5
_LEAST_HEADROOM = 1.1
# A method with no lists measures the distances once for this many radii, as in the paper's grid.
_RADII_AT_ONCE = 27


class SortedBatch(NamedTuple):
    """A `Minibatch` whose distances have been sorted."""

    lists: SortedLists
    labels: Int[Array, " rows"]
    weights: Float[Array, " rows"]

    def log_likelihoods(self, clf: PreparedClassifier) -> Float[Array, "rows classes"]:
        """Looks the rows up at the classifier's radius, inside a trace."""
        return _look_up(self.lists, radius_of(clf.method))


class Likelihoods:
    """Gives the log-likelihoods of some batches at any radius.

    Attributes:
        clf: the classifier, whose own radius is not used.
        batches: the batches, which all have one size.
        length: the length of new lists, or 0 if there are none.
    """

    def __init__(
        self, clf: PreparedClassifier, batches: Sequence[Minibatch], length: int | None = None
    ) -> None:
        """Lists get about this length, or by default the longest that is of use and fits."""
        self.clf = clf
        self.batches = batches
        labels, weights = read_labels_and_weights(clf.samples)
        self._class_sizes = np.bincount(labels[weights > 0], minlength=clf.samples.num_classes)
        counts = [batch.sample_counts for batch in batches if batch.sample_counts is not None]
        has_repeats = any(count.max() > 1 for count in counts)
        self._has_equal_weights = bool(np.ptp(weights[weights > 0]) == 0) and not has_repeats

        has_lists = isinstance(clf.method, Wasserstein) and not are_split(clf.samples)
        self._lengths = self._lengths_that_fit() if has_lists else []
        if length is None:
            mean_size = int(self._class_sizes.mean())
            length = max(_CHEAP_ENTRIES // len(self._class_sizes), 2 * mean_size + 1)
        self.length = self._length_for(length) if length else 0
        self._sorted: list[SortedBatch | None] = [None] * len(batches)
        self._reach = np.zeros((len(batches), clf.samples.num_classes))

    def at(self, radius: Radius | None, index: int) -> Float[Array, "rows classes"]:
        """Returns one batch's log-likelihoods. The radius is None for a method that has none."""
        if radius is None or not self.length:
            clf = _at_radius(self.clf, radius)
            batch = self.batches[index]
            return jitted(Minibatch.log_likelihoods, effort_for(clf))(batch, clf)
        if (kept := self._sorted[index]) is not None and self._reaches(radius, index):
            return jitted(_look_up, effort_for(self.clf))(kept.lists, radius)
        return self._sort(radius, index)

    def at_radii(
        self, radii: Float[np.ndarray, " radii *classes"], index: int
    ) -> Float[np.ndarray, "radii rows classes"]:
        """Returns one batch's log-likelihoods at each of some radii."""
        # A metric of the user's is slow, and each radius beyond the lists would call it again.
        is_slow = not isinstance(metric_of(self.clf.method), FormMetric)
        if not self.length or (is_slow and not self._holds(int(self._class_sizes.max()) + 1)):
            return np.asarray(jitted(_at_radii, Effort.FULL)(self.clf, self.batches[index], radii))
        # The largest goes first, since its lists may serve all the others.
        order = np.argsort(-radii.reshape(len(radii), -1).max(1), kind="stable")
        tables = [self.at(radius, index) for radius in radii[order]]
        return np.stack(tables)[np.argsort(order)]

    def length_needed(self, radius: Float[np.ndarray, "*classes"]) -> int:
        """Estimates how long lists have to be, for a descent that starts at a radius."""
        indices = range(len(self.batches))
        return max(self._count_rows(self.at(HEADROOM * radius, i), i) for i in indices)

    def may_hold(self, length_needed: int) -> bool:
        """Returns whether lists may reach far enough, if they should have had this length."""
        return self._holds(int(length_needed * _LEAST_HEADROOM / HEADROOM))

    def reaches(self, radius: Radius) -> bool:
        """Returns whether the lists of every batch are exact at a radius."""
        return all(self._reaches(radius, index) for index in range(len(self.batches)))

    def sorted_batches(self, radius: Float[np.ndarray, "*classes"]) -> list[SortedBatch] | None:
        """Returns the batches with lists that reach past a radius, or None if those do not fit."""
        for index in range(len(self.batches)):
            while self.length and not self._reaches(_LEAST_HEADROOM * radius, index):
                table = self._sort(HEADROOM * radius, index)
                if not self._reaches(_LEAST_HEADROOM * radius, index):
                    self._lengthen(self._count_rows(table, index))
        return [batch for batch in self._sorted if batch is not None] if self.length else None

    def _sort(self, radius: Radius, index: int) -> Float[Array, "rows classes"]:
        """Measures a batch, keeps its lists, and returns its log-likelihoods."""
        self._sorted[index] = None  # The old lists go before the new ones come.
        clf = _at_radius(self.clf, radius)
        batch = self.batches[index]
        sort = jitted(
            _sort, effort_for(clf), length=self.length, has_equal_weights=self._has_equal_weights
        )
        table, self._sorted[index], reach = sort(clf, batch)
        self._reach[index] = reach
        return table

    def _reaches(self, radius: Radius, index: int) -> bool:
        reach = self._reach[index]
        return bool(np.all((np.asarray(radius) < reach) | np.isinf(reach)))

    def _count_rows(self, log_likelihoods: Float[Array, "rows classes"], index: int) -> int:
        """A likelihood is the share of its class that moves. One more row moves in part."""
        shares = np.exp(np.asarray(log_likelihoods)[np.asarray(self.batches[index].queries.wanted)])
        sizes = self._class_sizes
        if isinstance(metric := metric_of(self.clf.method), Centred):
            sizes = sizes * np.asarray(metric.weight_factors(jnp.asarray(sizes, np.float32)))
        return int(np.nan_to_num(shares * sizes).max()) + 1

    def _holds(self, num_rows: int) -> bool:
        return bool(self.length >= np.clip(num_rows, 1, self._class_sizes.max() + 1))

    def _lengthen(self, num_rows: int) -> None:
        """Makes new lists longer, to hold this many rows, or gives lists up if they cannot."""
        shorter = self.length  # Ties may need more rows than was estimated, so it at least doubles.
        self.length = self._length_for(max(num_rows, 2 * shorter))
        if self.length == shorter or not self.may_hold(num_rows):
            self.length = 0
            self._sorted = [None] * len(self.batches)

    def _length_for(self, num_rows: int) -> int:
        """Returns the least length for this many rows, or else the greatest that fits, or 0."""
        # A list with a spare place shows that it holds its whole class.
        needed = min(num_rows, self._class_sizes.max() + 1)
        return next((n for n in self._lengths if n >= needed), max(self._lengths, default=0))

    def _lengths_that_fit(self) -> list[int]:
        num_lists = (len(self.batches) + 1) * len(self.batches[0].labels) * len(self._class_sizes)
        num_numbers = _MAX_BYTES // self.batches[0].queries.x.dtype.itemsize // num_lists
        num_sums = 1 if self._has_equal_weights else 2
        # Beside its sums, a list has its class's weight and its reach.
        return [length for length in _LENGTHS if num_sums * length + 2 <= num_numbers]


def radius_or_none(clf: PreparedClassifier) -> Float[Array, "*classes"] | None:
    """Returns the radius of a classifier, as `Likelihoods.at` takes it."""
    return radius_of(clf.method) if has_radius(clf.method) else None


def _at_radius(clf: PreparedClassifier, radius: Radius | None) -> PreparedClassifier:
    if radius is None:
        return clf
    return replace(clf, method=with_radius(clf.method, checks.as_numbers(radius, "radius")))


def _look_up(lists: SortedLists, radius: Float[Array, "*#classes"]) -> Float[Array, "rows classes"]:
    return safe_log(sorted_lists.optimal_values(lists, radius.astype(lists.costs.dtype)))


def _sort(
    clf: PreparedClassifier, batch: Minibatch, length: int, has_equal_weights: bool
) -> tuple[Float[Array, "rows classes"], SortedBatch, Float[Array, " classes"]]:
    """Returns a batch's log-likelihoods, its lists, and the radii that all of those reach."""
    sort_once = functools.partial(
        Wasserstein.sort_once, length=length, has_equal_weights=has_equal_weights
    )
    likelihoods, lists = call_method(batch.view_of(clf), sort_once, batch.queries)
    return (
        safe_log(likelihoods),
        SortedBatch(lists, batch.labels, batch.weights),
        lists.reach.min(0),
    )


def _at_radii(
    clf: PreparedClassifier, batch: Minibatch, radii: Float[Array, " radii *classes"]
) -> Float[Array, "radii rows classes"]:
    def at_every_radius(
        radii: Array, method: Method, samples: SampleArrays, state: PyTree, queries: Batch
    ) -> Array:
        def at_radius(radius: Array) -> Array:
            return with_radius(method, radius).log_likelihood(samples, state, queries)

        return lax.map(at_radius, radii, batch_size=min(_RADII_AT_ONCE, len(radii)))

    def on_device(clf: PreparedClassifier, arguments: tuple[Batch, Array]) -> Array:
        queries, radii = arguments
        return call_method(clf, functools.partial(at_every_radius, radii), queries)

    return on_sample_shards(on_device, batch.view_of(clf), (batch.queries, radii))
