"""What `fit` does with a table, as named stages. docs/tuning.md gives the reasons."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.data.resizing import take_rows
from optlik_jax._src.data.samples import Samples, build_samples, num_features
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import (
    TrainingRows,
    folds_of,
    merge_copies,
    thin,
    warn_that_none_is_held_out,
)
from optlik_jax._src.fitting.tables import directions, standardise, training
from optlik_jax._src.fitting.tables.directions import Directions, Regressors
from optlik_jax._src.fitting.tables.training import Task, Training
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.divergences import Divergence
from optlik_jax._src.methods.kernel import Kernel
from optlik_jax._src.methods.parameters import chosen_metric, has_radius
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.metrics.columns import Columns, Expanded
from optlik_jax._src.metrics.norms import Hamming
from optlik_jax._src.metrics.tabular import Capped, Tabular
from optlik_jax._src.runtime.inputs import measured_from_zero
from optlik_jax._src.solvers.distances.forms import CAP
from optlik_jax._src.tuning import scan
from optlik_jax._src.tuning.scan import Start

# More rows than this, or more numbers in one fold's view of them, teach the metric little more.
_MAX_ROWS = 2**17
_MAX_VIEW_ELEMENTS = 2**23
# NumPy expands this many cells at once, which keeps its temporaries in cache.
_CELLS_AT_ONCE = 2**15
# With nothing held out, this share of the typical distance makes a nearest-neighbour classifier.
_NEAREST_NEIGHBOUR_RADIUS = 1e-3
# A class then gets even odds against all the others if its log-likelihood leads theirs by about
# this much, as when its row is a quarter nearer. It was chosen on seven real and three made tables.
_LEAD_FOR_EVEN_ODDS = 0.3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The stages in their order, and the costs that the metric starts from.

    Each is a field so that benchmarks/ablation.py can measure what it adds.

    Attributes:
        additive: adds directions from the effects of single columns.
        interactions: adds directions from a kernel regression.
        descend: improves every parameter, after a scan has found a radius to start from.
        penalties: what keeps the descent near its start.
        mismatch_cost: what two numbers pay for differing at all, in standard deviations.
        category_cost: what two levels pay.
    """

    additive: Callable[[Regressors], Directions] = directions.additive
    interactions: Callable[[Regressors], Directions] = directions.interactions
    descend: Callable[[Training, Start], PreparedClassifier] = Training.descend
    penalties: Penalties = dataclasses.field(default_factory=Penalties)
    mismatch_cost: float = 0.3
    category_cost: float = 1.3

    def learn(
        self,
        samples: Samples,
        method: Method | None,
        groups: Int[np.ndarray, " rows"] | None,
        takes_missing: bool,
        rng: np.random.Generator,
        bar: tqdm,
    ) -> Classifier:
        """Returns a classifier that holds the samples as they are."""
        rows = TrainingRows.of(samples, groups)
        if not isinstance(method, Divergence):  # To those, copies are all the evidence there is.
            rows = merge_copies(rows)
        rows, _ = thin(rows, _MAX_ROWS, rng)

        tabular = None
        if method is None:
            tabular, task = self._embed(rows, samples, takes_missing, rng)
        else:
            task = _task_for_given_method(method, rows, samples)
        job = Training.of(task, self.penalties, rng, bar)
        if job.num_rows:
            learned = self._train(job, num_features(samples))
        else:
            learned = _by_rule_of_thumb(job)

        method = learned.method
        if tabular is not None:  # Its scales were learned on rows that were embedded beforehand.
            method = replace(method, metric=replace(tabular, scale=learned.method.metric.scale))
        return Classifier(method, samples, learned.prior, learned.temperature)

    def _train(self, job: Training, num_columns: int) -> PreparedClassifier:
        job.bar.total = job.steps
        first = training.search_scales(job, job.scan(job.initial), num_columns)
        return self.descend(job, first)

    def _embed(
        self, rows: TrainingRows, samples: Samples, takes_missing: bool, rng: np.random.Generator
    ) -> tuple[Tabular, Task]:
        """Returns the metric to start from, and the task of learning its scales."""
        dtype = samples.points.dtype
        columns = standardise.standardise(rows, samples, takes_missing)
        expanded = _expand(columns, rows.x.astype(dtype))
        folds = folds_of(rows, directions.ordering_keys(expanded))
        num_directions = directions.count_directions(rows, samples.num_classes)
        regressors = Regressors(columns, expanded, rows, folds, num_directions)
        stages = [self.additive(regressors), self.interactions(regressors)]

        num_own = expanded.features.shape[1]
        added_scales = directions.starting_scales(stages, len(columns), num_directions)
        scale = np.concatenate([np.ones(num_own), added_scales]).astype(dtype)
        costs = self._costs(columns, len(scale)).astype(dtype)
        fields = {name: array.astype(dtype) for s in stages for name, array in s.fields.items()}
        tabular = Tabular(scale, costs, measured_from_zero(columns, samples), **fields)

        rows, kept = thin(rows, _MAX_VIEW_ELEMENTS // len(scale), rng)
        folds = folds[kept]
        views = [
            np.concatenate([part[kept] for part in (expanded.features, *added)], 1, dtype=dtype)
            for added in zip(*(stage.by_fold for stage in stages), strict=True)
        ]
        queries = np.empty_like(views[0])
        for fold, view in enumerate(views):
            queries[folds == fold] = view[folds == fold]
        return tabular, Task(
            method=Wasserstein(np.ones(samples.num_classes, dtype), Capped(scale, costs)),
            samples=build_samples(
                views[0], rows.labels, rows.weights.astype(dtype), samples.num_classes
            ),
            rows=rows._replace(x=queries),
            folds=folds,
            views=views,
            families=(num_own, *(size for stage in stages for size in stage.families)),
        )

    def _costs(self, columns: Columns, width: int) -> Float[np.ndarray, "2 width"]:
        """Returns the `costs` of `Capped`. Its second term reaches `CAP`, so is divided by that."""
        proportional = np.ones(width)
        fixed = np.zeros(width)
        fixed[: len(columns)] = self.mismatch_cost / CAP
        proportional[list(columns.categories)] = 0
        fixed[list(columns.categories)] = self.category_cost / CAP
        return np.stack([proportional, fixed])


def _by_rule_of_thumb(job: Training) -> PreparedClassifier:
    """Sets the radius and the temperature when no row can be held out to choose them."""
    warn_that_none_is_held_out()
    clf = job.initial
    if has_radius(clf.method):
        # Either way, the log-likelihood then falls about as the logarithm of the distance rises.
        share = 1 if isinstance(clf.method, Kernel) else _NEAREST_NEIGHBOUR_RADIUS
        clf = scan.at_radius(clf, share * scan.typical_distance(clf, job.compared_rows))
    if chosen_metric(clf.method) is None:  # Its likelihood is no function of a distance.
        return clf
    temperature = _LEAD_FOR_EVEN_ODDS / np.log(max(clf.samples.num_classes, 2))
    return replace(clf, temperature=temperature.astype(clf.temperature.dtype))


def _task_for_given_method(method: Method, rows: TrainingRows, samples: Samples) -> Task:
    """Starts a metric that has no scales yet from those that standardise the columns."""
    metric = chosen_metric(method)
    if isinstance(metric, ScaledMetric) and metric.scale is None:
        if isinstance(metric, Hamming):  # A mismatch has no units.
            scale = np.ones(rows.x.shape[1])
        else:
            scale = standardise.inverse_spreads(rows)
        metric = replace(metric, scale=checks.to_device(scale.astype(samples.points.dtype)))
        method = replace(method, metric=metric)
    folds = None if rows.groups is None else folds_of(rows)
    families = (
        (metric.zero_update(rows.x.shape[1]).size,) if isinstance(metric, ScaledMetric) else None
    )
    return Task(
        method, take_rows(samples, rows.sources, rows.weights), rows, folds, families=families
    )


def _expand(columns: Columns, x: Float[np.ndarray, "rows columns"]) -> Expanded:
    columns = jax.device_get(columns)
    chunks = np.array_split(x, min(ceil_div(x.size, _CELLS_AT_ONCE), len(x)))
    with np.errstate(over="ignore", under="ignore"):
        parts = [columns.expand(chunk) for chunk in chunks]
    return Expanded(*map(np.concatenate, zip(*parts, strict=True)))
