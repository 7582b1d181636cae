"""Copies, ties, outliers and tight classes, where a matrix product loses its digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import SOLVERS, greedy, is_interpreted
from scipy.spatial.distance import cdist

import optlik_jax as ol
from optlik_jax._src.solvers.distances import forms, products
from optlik_jax._src.staging.backend import ACCELERATOR


def copies(num_rows, noise):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(7, 33)).astype(np.float32)
    points = rows[rng.integers(7, size=num_rows)]
    return points, np.float32(rows[rng.integers(7, size=48)] + noise * rng.normal(size=(48, 33)))


def tight_classes(num_rows):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(4, 64))
    return tuple(
        np.float32(centres[np.arange(n) % 4] + 0.15 * rng.normal(size=(n, 64)))
        for n in (num_rows, 32)
    )


def few_rows(are_binary):
    """A class so small that the kernel takes its product. Binary rows often tie with each other."""
    rows = np.random.default_rng(0).normal(size=(77, 40))
    return np.split(np.float32(rows > 0 if are_binary else rows), [30])


def exact_gradients(points, x, radius):
    """In float64, from the optimal masses: each pulls the query towards its sample."""
    points, x = points.astype(float), x.astype(float)
    distances = cdist(x, points)
    in_order = np.sort(distances)
    num_whole = (in_order.cumsum(1) <= radius * len(points)).sum(1, keepdims=True)
    threshold = np.take_along_axis(in_order, num_whole, 1)
    moved = (distances < threshold) / len(points)
    is_tied = distances == threshold
    unspent = radius - (moved * distances).sum(1, keepdims=True)
    moved += is_tied / is_tied.sum(1, keepdims=True) * unspent / threshold
    pulls = moved / threshold / distances
    return pulls @ points - pulls.sum(1, keepdims=True) * x


CASES = {
    "copies": lambda: (*copies(3000, 1e-2), 1.5),
    "very near copies": lambda: (*copies(3000, 1e-5), 1.5),
    "many copies": lambda: (*copies(50_000, 1e-2), 1.5),
    "few rows": lambda: (*few_rows(are_binary=False), 2.0),
    "tight classes": lambda: (*tight_classes(20_000), 0.2),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_each_querys_gradient_is_that_of_float64(solver, case):
    points, x, radius = CASES[case]()
    assert_gradients_are_exact(
        solver, points[:3000] if is_interpreted(solver) else points, x, radius
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_distinct_wide_rows_that_tie_share_the_gradient(solver):
    assert_gradients_are_exact(solver, *few_rows(are_binary=True), 1.01)


def assert_gradients_are_exact(solver, points, x, radius):
    gradients = gradient(ol.Wasserstein(radius, ol.L2(), solver), points, x)
    expected = exact_gradients(points, x, radius)
    errors = np.linalg.norm(gradients - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 1e-3


@jax.jit
def gradient(method, points, x):
    return jax.grad(lambda x: ol.likelihood(method, points, x).sum())(x)


LABELS = np.arange(1200) % 100


def bits():
    return np.split(np.float32(np.random.default_rng(0).integers(2, size=(1456, 64))), [1200])


def with_outliers(size, count):
    points, x = np.split(np.random.default_rng(0).normal(size=(1456, 64)).astype("f4"), [1200])
    points[:count] += size
    return points, x


@jax.jit
def log_gradients(method, points, x, chosen):
    """The gradient of each query's log-likelihood under its chosen class."""

    def total(x):
        return jnp.take_along_axis(
            ol.log_likelihood(method, ol.Samples(points, LABELS), x), chosen, 1
        ).sum()

    return jax.grad(total)(x)


MANY_CLASSES = {
    "ties": lambda: (*bits(), 1e-4),
    "ties, and several rows move": lambda: (*bits(), 1.1),
    "an outlier at 1e9": lambda: (*with_outliers(1e9, 1), 1.1),
    "an outlier at 1e10": lambda: (*with_outliers(1e10, 1), 1.1),
    "most rows far away": lambda: (*with_outliers(1e9, 800), 1.1),
}
CHOSEN = np.arange(256)[:, None] % 100


@pytest.mark.usefixtures("as_accelerator_unless_native")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", MANY_CLASSES)
def test_gradients_in_many_classes_are_those_of_float64(solver, case):
    points, x, radius = MANY_CLASSES[case]()
    method = ol.Wasserstein(radius, ol.L2(np.ones(64)), solver)
    gradients = log_gradients(method, points, x, CHOSEN)
    for query, (label,), found in zip(x, CHOSEN, np.asarray(gradients), strict=True):
        rows = points[label == LABELS]
        value = greedy(cdist([query], rows)[0], radius, np.ones(12))
        expected = exact_gradients(rows, query[None], radius)[0] / value
        assert np.linalg.norm(found - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.usefixtures("as_accelerator_unless_native")
@pytest.mark.parametrize("solver", SOLVERS)
def test_ties_that_rounding_breaks_give_no_steeper_gradient_than_the_nearest_row(solver):
    points, x = bits()
    method = ol.Wasserstein(1e-4, ol.L2(np.full(64, 0.7)), solver)
    slopes = np.linalg.norm(log_gradients(method, points, x, CHOSEN), axis=1)
    nearest = cdist(x, points).min(1, where=CHOSEN == LABELS, initial=np.inf)
    assert (slopes * nearest).max() < 1.001


def test_tight_classes_are_repaired_exactly_in_few_trips(monkeypatch):
    trips, fori_loop = [], jax.lax.fori_loop

    def counting(start, stop, body, state):
        jax.debug.callback(lambda stop: trips.append(int(stop)), stop)
        return fori_loop(start, stop, body, state)

    @jax.jit
    def distances(points, x):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return forms.L2.pairwise(
                jnp.ones((1, 64)), points, jnp.ones(len(points), bool), ACCELERATOR
            )(x)

    monkeypatch.setattr(jax.lax, "fori_loop", counting)
    points, x = tight_classes(20_016)  # The slices do not divide it evenly.
    assert_allclose(distances(points, x), cdist(points, x), rtol=2e-6)
    jax.effects_barrier()
    assert 0 < sum(trips) <= products.MAX_REPAIRS <= 32
