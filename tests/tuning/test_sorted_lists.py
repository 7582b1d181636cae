"""Distances are sorted once, and what is read from the lists is what the solvers give."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracles import blobs
from scipy.optimize import linprog

import optlik_jax as ol
from optlik_jax._src.inference.classifier import unprepared
from optlik_jax._src.tuning import likelihoods
from optlik_jax._src.tuning.held_out import Minibatch, leave_one_out_rows
from optlik_jax._src.tuning.likelihoods import Likelihoods

RNG = np.random.default_rng(0)
# Uneven classes, one of them empty and one of a single row, with copies among the rows.
LABELS = RNG.permutation(np.repeat([0, 1, 3, 4], [70, 20, 5, 1]))
POINTS = RNG.normal(size=(96, 40)).astype("f4")
POINTS[10:20] = POINTS[:10]
WEIGHTS = RNG.integers(0, 4, 96) * 0.7 + (LABELS > 1)
SOLVERS = [pytest.param("native", marks=pytest.mark.kernel), "search", "sort", "fused", "greedy"]
BY_FUNCTION = ol.Metric(lambda _, a, b: jnp.abs(a - b).sum() / 6)


def sorted_once(method, weights, length):
    samples = ol.Samples(POINTS, LABELS, weights=weights)
    clf = ol.Classifier(method, samples, prior=np.ones(5))
    rows = leave_one_out_rows(method, samples)
    return Likelihoods(unprepared(clf), [Minibatch.of(rows, 96)], length), rows.positions


def by_solver(method, weights, radius, positions):
    method = ol.Wasserstein(radius, method.metric, "search")
    clf = ol.Classifier(method, ol.Samples(POINTS, LABELS, weights=weights), prior=np.ones(5))
    return 5 * np.exp(clf.leave_one_out_logits(positions))


@pytest.fixture
def sorts(monkeypatch):
    """The length of the lists in each call that measures a batch."""
    lengths, sort = [], Likelihoods._sort

    def counted(self, radius, index):
        lengths.append(self.length)
        return sort(self, radius, index)

    monkeypatch.setattr(Likelihoods, "_sort", counted)
    return lengths


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("metric", "weights"), [(ol.L2(), None), (ol.L2(), WEIGHTS), (BY_FUNCTION, WEIGHTS)]
)
def test_one_sort_gives_every_radius(solver, metric, weights, sorts):
    method = ol.Wasserstein(1.0, metric, solver)
    lists, positions = sorted_once(method, weights, None)
    radii = np.float32([1e-4, 0.3, np.inf, 3, 8.5, 30])
    tables = np.exp(lists.at_radii(radii, 0))[:, : len(positions)]
    for radius, table in zip(radii, tables, strict=True):
        assert_allclose(table, by_solver(method, weights, radius, positions), rtol=2e-5)
    assert len(sorts) == 1


@pytest.mark.parametrize("solver", SOLVERS[:-1])
@pytest.mark.parametrize("metric", [ol.L2(), ol.L1(np.full(40, 0.2))])
def test_a_radius_that_outgrows_its_lists_is_still_exact(solver, metric, sorts):
    method = ol.Wasserstein(1.0, metric, solver)
    lists, positions = sorted_once(method, WEIGHTS, 12)
    for radius in np.float32([0.3, 0.1, np.inf, 4, 0.2, 2]):
        table = np.exp(lists.at(radius, 0))[: len(positions)]
        assert_allclose(table, by_solver(method, WEIGHTS, radius, positions), rtol=2e-5)
    assert 3 < len(sorts) < 6


def test_values_and_slopes_agree_with_highs():
    lists, positions = sorted_once(ol.Wasserstein(1.0, ol.L2()), WEIGHTS, None)
    (batch,) = lists.sorted_batches(np.float32(2))

    @jax.jit
    @jax.value_and_grad
    def value_and_slope(radius, row):
        return jnp.exp(likelihoods._look_up(batch.lists, radius))[row, 0]

    for row, position in enumerate(positions[:12]):
        others = np.flatnonzero((LABELS == 0) & (np.arange(96) != position))
        distances = np.linalg.norm(POINTS[others] - POINTS[position].astype(float), axis=1)
        bounds = [(0, weight) for weight in WEIGHTS[others] / WEIGHTS[others].sum()]
        optimum = linprog(-np.ones(len(others)), [distances], [2], bounds=bounds)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            actual = value_and_slope(jnp.float32(2), row)
        assert_allclose(actual, (-optimum.fun, -optimum.ineqlin.marginals[0]), rtol=1e-4)


SAMPLES = ol.Samples(*blobs(0, 600, 3, 3))
CLASSIFIER = ol.Classifier(ol.Wasserstein(np.ones(3)), SAMPLES, temperature=0.3)


def test_more_steps_measure_no_more_distances(sorts, monkeypatch, nothing_compiled):
    monkeypatch.setattr(Minibatch, "log_likelihoods", None)  # The solver's own path.
    ol.tune(CLASSIFIER, steps=50)
    after_few = len(sorts)
    ol.tune(CLASSIFIER, steps=300)
    assert len(sorts) == 2 * after_few <= 8


def test_the_lists_of_a_descent_also_give_the_loss_at_a_smaller_radius(monkeypatch):
    radii, sort = [], Likelihoods._sort

    def recorded(self, radius, index):
        radii.append(float(radius))
        return sort(self, radius, index)

    monkeypatch.setattr(Likelihoods, "_sort", recorded)
    clf = ol.Classifier(ol.Wasserstein(2.0**-30), CLASSIFIER.samples, temperature=0.3)
    losses = ol.tune(clf, learn="radius", steps=5).losses
    assert 2.0**-30 not in radii
    logits = clf.leave_one_out_logits()
    expected = optax.softmax_cross_entropy_with_integer_labels(logits, clf.samples.labels).mean()
    assert_allclose(losses[0], expected, rtol=1e-4)


@pytest.mark.parametrize("max_bytes", [2**30, 600 * 2 * 3 * 4 * 70], ids=["longer", "none"])
def test_a_descent_that_outgrows_its_lists_is_exact(max_bytes, sorts, monkeypatch):
    """An optimiser that raises the radius by a fixed factor visits radii that are known."""
    monkeypatch.setattr(likelihoods, "_MAX_BYTES", max_bytes)
    tight = ol.Samples(np.repeat(RNG.normal(size=(200, 3)), 3, 0) + RNG.normal(size=(600, 3)) / 99,
                       np.repeat(np.arange(200) % 3, 3))  # fmt: skip
    clf = ol.Classifier(ol.Wasserstein(1e3), tight, temperature=0.3)
    scanned = ol.tune(clf, learn="radius", optimizer=optax.set_to_zero(), steps=1)
    start = scanned.classifier.method.radius
    sorts.clear()
    step = np.log(1.5 / start) / 9
    grow = optax.stateless(lambda grad, _: jax.tree.map(lambda g: jnp.full_like(g, step), grad))
    losses = ol.tune(clf, learn="radius", optimizer=grow, steps=10).losses

    for index in range(1, 10):
        moved = ol.Classifier(ol.Wasserstein(start * np.exp(index * step)), tight, temperature=0.3)
        logits = moved.leave_one_out_logits()
        expected = optax.softmax_cross_entropy_with_integer_labels(logits, tight.labels).mean()
        assert_allclose(losses[index], expected, rtol=1e-4)
    assert min(sorts) < 32


def test_the_host_reads_nothing_between_steps(monkeypatch):
    array_type, reads = type(jnp.zeros(1)), []
    for name in ("__float__", "__bool__", "__int__", "__array__"):
        read = getattr(array_type, name)
        counted = lambda *args, read=read, **options: reads.append(1) or read(*args, **options)  # noqa: E731
        monkeypatch.setattr(array_type, name, counted)
    between_steps = []

    class Bar:
        disable = True

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def update(self):
            between_steps.append(len(reads))

    monkeypatch.setattr("optlik_jax._src.tuning.tune.progress_bar", lambda *_: Bar())
    ol.tune(CLASSIFIER, steps=20, batch_size=100)
    assert len(between_steps) == 20
    assert 0 < between_steps[1] == between_steps[-1]
