import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import SOLVERS, blobs, greedy, highs, is_interpreted, slope
from scipy.spatial.distance import cdist

import optlik_jax as ol

TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@every_solver
def test_values_and_radius_gradients_match_highs(solver, dtype):
    rng = np.random.default_rng(0)
    distances = rng.exponential(size=(60, 37))
    distances[::2] = np.round(2 * distances[::2])  # Ties and zeros.
    distances[1::4] *= 10 ** rng.uniform(-3, 3, size=(15, 37))
    weights = rng.exponential(size=(60, 37)) ** 2 * (rng.random((60, 37)) > 0.2)
    radii = np.average(distances, 1, weights) * 10 ** rng.uniform(-3, 0.3, 60)
    distances, weights, radii = (a.astype(dtype) for a in (distances, weights, radii))

    values, pullback = jax.vjp(
        lambda r: ol.wasserstein_likelihood(distances, r, weights, solver=solver), radii
    )
    expected = np.array(
        [highs(*problem) for problem in zip(distances, radii, weights, strict=True)]
    )
    assert values.dtype == dtype
    assert_allclose(values, expected[:, 0], rtol=TOLERANCE[dtype])
    assert_allclose(pullback(jnp.ones_like(values))[0], expected[:, 1], rtol=TOLERANCE[dtype])


@every_solver
def test_uneven_weighted_classes_match_highs(solver):
    rng = np.random.default_rng(1)
    labels = rng.permutation(np.repeat([0, 1, 2, 4, 5], [1, 16, 17, 90, 3]))
    points, weights = rng.integers(4, size=(127, 3)), rng.uniform(0.1, 3, 127)
    x, radii = rng.integers(4, size=(5, 3)), np.array([0.3, 0.1, 0.7, 1.0, 0.05, 9.0])
    samples = ol.Samples(points, labels, weights=weights)
    values = np.asarray(ol.likelihood(ol.Wasserstein(radii, solver=solver), samples, x))
    for query, row in zip(x, values, strict=True):
        distances = np.abs(points - query).sum(1)
        for c in (0, 1, 2, 4, 5):
            own = labels == c
            assert_allclose(row[c], highs(distances[own], radii[c], weights[own])[0], rtol=1e-5)
    assert_array_equal(values[:, 3], 0)


@pytest.mark.optimised
@every_solver
def test_float32_holds_at_a_million_samples(solver):
    rng, size = np.random.default_rng(2), 50_000 if is_interpreted(solver) else 10**6
    distances = np.stack([rng.exponential(size=size), 0.1 * rng.integers(1, 4, size)])
    distances, weights = distances.astype(np.float32), rng.choice([1e-6, 3e-7], size)
    for radius in (1e-7, 0.17):
        values = ol.wasserstein_likelihood(distances, radius, weights, solver=solver)
        assert_allclose(values, [greedy(row, radius, weights) for row in distances], rtol=1e-4)


@every_solver
def test_hand_worked_values(solver):
    distances = [[0, 1, 1], [2, 2, 2], [1, np.inf, 3], [1, np.inf, 3], [0, 0, 0], [0, 5, 5]]
    radii = [1 / 6, 1, 1 / 3 + 0.5, np.inf, 0, 0]
    values = ol.wasserstein_likelihood(distances, radii, solver=solver)
    assert_allclose(values, [1 / 2, 1 / 2, 1 / 2, 2 / 3, 1, 1 / 3], rtol=1e-6)


class TestProperties:
    @pytest.fixture(params=range(3))
    def problem(self, request):
        points, labels = blobs(request.param, 48, 3, 3)
        weights = np.random.default_rng(request.param).uniform(0.2, 2, 48)
        return np.round(points * 4) / 4, labels, weights, np.round(points[:8] * 2) / 2

    @staticmethod
    def value(points, labels, weights, x, radius=0.2):
        return ol.likelihood(ol.Wasserstein(radius), ol.Samples(points, labels, weights=weights), x)

    def test_monotone_and_concave_in_the_radius(self, problem):
        values = np.stack([self.value(*problem, radius) for radius in np.linspace(0, 12, 40)])
        assert np.diff(values, axis=0).min() >= 0
        assert np.diff(values, 2, axis=0).max() <= 1e-6
        assert values.max() == 1

    def test_row_order(self, problem):
        order = np.random.default_rng(0).permutation(48)
        shuffled = [array[order] for array in problem[:3]]
        assert_allclose(self.value(*shuffled, problem[3]), self.value(*problem), rtol=1e-5)

    def test_zero_weight_rows(self, problem):
        points, labels, weights, x = problem
        padded = np.r_[x, points], np.r_[labels[:8], labels], np.r_[np.zeros(8), weights]
        assert_allclose(self.value(*padded, x), self.value(*problem), rtol=1e-5)

    @pytest.mark.parametrize(("shift", "factor"), [(4096, 1), (0, 1e-12), (0, 1e12)])
    def test_translation_and_scaling(self, problem, shift, factor):
        points, labels, weights, x = problem
        moved = self.value(
            factor * points + shift, labels, weights, factor * x + shift, 0.2 * factor
        )
        assert_allclose(moved, self.value(*problem), rtol=1e-5)


@every_solver
def test_first_and_second_derivatives_match_finite_differences(solver, x64):
    rng = np.random.default_rng(3)
    labels, sizes = np.arange(20) % 2, [2, 2, 40, 20, 8]
    start = np.r_[
        0.3, 0.5, 1.0, 1.5, rng.normal(size=40), rng.uniform(1, 2, 20), rng.normal(size=8)
    ]

    @jax.jit
    def f(flat):
        radius, scale, points, weights, x = jnp.split(flat, np.cumsum(sizes)[:-1])
        samples = ol.Samples(points.reshape(20, 2), labels, weights=weights)
        method = ol.Wasserstein(radius, ol.L2(scale), solver)
        return ol.log_likelihood(method, samples, x.reshape(4, 2)).sum()

    gradient, direction = jax.jit(jax.grad(f)), rng.normal(size=len(start))
    assert_allclose(gradient(start), [slope(f, start, e) for e in np.eye(len(start))], atol=1e-7)
    assert_allclose(jax.jvp(f, (start,), (direction,))[1], slope(f, start, direction), rtol=1e-6)
    curvature = jax.jvp(gradient, (start,), (direction,))[1]
    assert_allclose(curvature, slope(gradient, start, direction), atol=1e-6)


def test_ties_share_the_gradient_by_weight():
    gradient = jax.grad(ol.wasserstein_likelihood)(jnp.array([2.0, 1, 2, 5]), 0.7, [1, 2, 3, 4])
    # A mass of 0.25 moves from distance 2, and each derivative is -T / 2.
    assert_allclose(gradient, [-0.25 / 8, -0.1, -0.75 / 8, 0], rtol=1e-5)


def test_gradient_at_radius_zero_is_one_over_the_nearest_distance():
    assert jax.grad(lambda r: ol.likelihood(ol.Wasserstein(r), [4.0, 9.0], 0.0))(0.0) == 0.25


def test_moved_mass_is_feasible_and_attains_the_likelihood():
    points, labels = blobs(4, 48, 3, 3)
    points, weights = np.round(points), np.linspace(0, 2, 48)
    samples = ol.Samples(points, labels, weights=weights)
    method = ol.Wasserstein([0.0, 0.4, 50.0])
    moved = np.asarray(ol.moved_mass(method, samples, points[:8]))
    members = labels[:, None] == np.arange(3)
    assert_allclose(moved @ members, ol.likelihood(method, samples, points[:8]), rtol=1e-5)
    assert (moved >= 0).all()
    assert (moved <= weights / (weights @ members)[labels] + 1e-7).all()
    costs = (moved * cdist(points[:8], points, "cityblock")) @ members
    assert (costs <= np.asarray(method.radius) + 1e-6).all()
