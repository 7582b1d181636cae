"""What `fit` does with labelled samples, as named stages. docs/tuning.md gives the reasons."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from optlik_jax._src.core import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import Samples, build, num_features
from optlik_jax._src.fitting import directions, one_shot, standardise, training
from optlik_jax._src.fitting.directions import Directions
from optlik_jax._src.fitting.rows import TrainingRows, merge_copies, split_into_folds, thinned
from optlik_jax._src.fitting.training import Penalties, Training
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.columns import Columns, Expanded
from optlik_jax._src.metrics.learned import InFamilies, Tabular
from optlik_jax._src.solvers.distances.forms import CAP
from optlik_jax._src.tuning import start
from optlik_jax._src.tuning.start import Start
from optlik_jax._src.tuning.tune import with_learned

# More rows than this, or more numbers in one fold's view of them, teach the metric little more.
_MOST_ROWS, _MOST_NUMBERS = 2**17, 2**23
# NumPy expands this many cells at once, which keeps its temporaries in cache.
_CELLS_AT_ONCE = 2**15


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The stages in their order, and the costs that the metric starts from.

    Attributes:
        standardise: measures each column.
        additive: adds directions from the effects of single columns.
        interactions: adds directions from a kernel regression.
        scan: finds a radius, a temperature and a prior.
        search_scales: looks further if the scan has found nothing.
        descend: improves every parameter.
        penalties: what keeps the descent near its start.
        mismatch_cost: what two numbers pay for differing at all, in standard deviations.
        category_cost: what two levels pay.
    """

    standardise: Callable[[TrainingRows, Samples, bool], Columns] = standardise.standardise
    additive: Callable[[Columns, Expanded, TrainingRows, int], Directions] = directions.additive
    interactions: Callable[[Columns, Expanded, TrainingRows, int], Directions] = (
        directions.interactions
    )
    scan: Callable[[Training, PreparedClassifier], Start] = Training.scan
    search_scales: Callable[[Training, Start, int], Start] = training.search_scales
    descend: Callable[[Training, Start], PreparedClassifier] = Training.descend
    penalties: Penalties = dataclasses.field(default_factory=Penalties)
    mismatch_cost: float = 0.3
    category_cost: float = 1.3

    def learn(
        self,
        samples: Samples,
        method: Method | None,
        groups: np.ndarray | None,
        takes_gaps: bool,
        rng: np.random.Generator,
        bar: tqdm,
    ) -> Classifier:
        """A classifier that holds the samples as they are."""
        rows, dtype = TrainingRows.of(samples, groups), samples.points.dtype
        rows = rows if method is not None and method.discrete else merge_copies(rows)
        rows, views = thinned(rows, _MOST_ROWS, rng)[0], None
        if is_default := method is None:
            tabular, in_families, rows, views = self.embed(rows, samples, takes_gaps, rng)
            radii = np.ones(samples.num_classes, dtype)
            method, unit = Wasserstein(radii, in_families), _typical_distance
            own = build(views[0], rows.labels, rows.weights.astype(dtype), samples.num_classes)
        else:
            rows = rows if groups is None else split_into_folds(rows, np.zeros(len(rows.labels)))
            if (metric := method.learnable_metric()) is not None:
                spreads = checks.to_device(standardise.inverse_spreads(rows).astype(dtype))
                method = method.with_metric(metric.standardised(spreads))
            own, unit = rows.as_samples(samples), start.typical_distance

        job = Training.of(method, own, rows, views, self.penalties, unit, rng, bar)
        if can_hold_out := len(job.descent.objective) > 0:
            bar.total = job.steps
            first = self.search_scales(job, self.scan(job, job.given), num_features(samples))
            learned = self.descend(job, first)
        else:  # Nothing can be held out, so it is a nearest-neighbour classifier.
            has_radius = method.radius_field is not None
            learned = start.with_radius(job.given, 1e-3) if has_radius else job.given
        if is_default:
            method = learned.method
            method = method.with_metric(replace(tabular, scale=method.learnable_metric().scale))
            learned = replace(learned, method=method)
        clf = with_learned(Classifier(learned.method, samples, learned.prior), learned)
        return clf if can_hold_out else one_shot.sharpened(clf)

    def embed(
        self, rows: TrainingRows, samples: Samples, takes_gaps: bool, rng: np.random.Generator
    ) -> tuple[Tabular, InFamilies, TrainingRows, list[np.ndarray]]:
        """The starting metric for raw and embedded rows, held-out queries, and each fold's view."""
        columns, dtype = self.standardise(rows, samples, takes_gaps), samples.points.dtype
        expanded = _expand(columns, rows.x.astype(dtype), samples.origin)
        rows = split_into_folds(rows, directions.ordering_keys(expanded))
        count = directions.count_directions(rows, samples.num_classes)
        added = [
            stage(columns, expanded, rows, count) for stage in (self.additive, self.interactions)
        ]

        families = (expanded.features.shape[1], *(size for d in added for size in d.families))
        scale = np.r_[np.ones(families[0]), directions.starting_scales(added, len(columns), count)]
        costs = np.stack([np.ones_like(scale), np.zeros_like(scale)])
        costs[1, : len(columns)] = self.mismatch_cost / CAP
        costs[:, list(columns.categories)] = [[0], [self.category_cost / CAP]]
        rows, kept = thinned(rows, _MOST_NUMBERS // len(scale), rng)
        features = expanded.features[kept]
        views = [
            np.concatenate([features, *(part[kept] for part in parts)], 1, dtype=dtype)
            for parts in zip(*(d.by_fold for d in added), strict=True)
        ]
        queries = np.empty_like(views[0])
        for fold, view in enumerate(views):
            queries[rows.folds == fold] = view[rows.folds == fold]
        fields = {name: array.astype(dtype) for d in added for name, array in d.fields.items()}
        metric = Tabular(scale.astype(dtype), costs.astype(dtype), columns, **fields)
        in_families = InFamilies(metric.scale, metric.costs, families)
        return metric, in_families, rows._replace(x=queries), views


def _expand(columns: Columns, x: np.ndarray, origin: Any) -> Expanded:
    columns, origin = jax.device_get((columns, origin))
    chunks = np.array_split(x, min(-(-x.size // _CELLS_AT_ONCE), len(x)))
    with np.errstate(over="ignore", under="ignore"):
        parts = [columns.expand(chunk, origin) for chunk in chunks]
    return Expanded(*map(np.concatenate, zip(*parts, strict=True)))


def _typical_distance(clf: PreparedClassifier, x: np.ndarray) -> float:
    """`start.typical_distance` for `Capped`, in NumPy, which saves compiling a program."""
    metric = clf.method.learnable_metric()
    scales = np.asarray(metric.scale) * np.asarray(metric.costs)
    x = start.some_rows(x[np.argsort(np.sin(x).sum(1, dtype=np.float64), kind="stable")])
    gaps = (np.abs(row - x[:i]) for i, row in enumerate(x))
    return start.typical(
        np.concatenate([t @ scales[0] + np.minimum(t, CAP) @ scales[1] for t in gaps])
    )
