import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import greedy, slope
from scipy.spatial.distance import cdist

import optlik_jax as ol


def weighted_norm(scale, a, b):
    return jnp.linalg.norm(scale * (a - b))


def mixing(scale):
    return scale[None] * np.cos(np.arange(3 * len(scale)).reshape(3, -1))


# Each entry builds the metric from a scale, and gives its distances by SciPy.
METRICS = {
    "L1": (ol.L1, lambda a, b, s: cdist(a * s, b * s, "cityblock")),
    "L2": (ol.L2, lambda a, b, s: cdist(a * s, b * s)),
    "LInf": (ol.LInf, lambda a, b, s: cdist(a * s, b * s, "chebyshev")),
    "Hamming": (ol.Hamming, lambda a, b, s: s.sum() * cdist(a, b, "hamming", w=s)),
    "Mahalanobis": (
        lambda s: ol.Mahalanobis(mixing(s)),
        lambda a, b, s: cdist(a @ mixing(s).T, b @ mixing(s).T),
    ),
    "Metric": (lambda s: ol.Metric(weighted_norm, s), lambda a, b, s: cdist(a * s, b * s)),
}


@pytest.mark.parametrize(("name", "features"), [*((name, 11) for name in METRICS), ("L2", 3)])
def test_values_and_gradients_with_a_query_equal_to_a_sample(name, features, x64):
    build, reference = METRICS[name]
    rng = np.random.default_rng(0)
    points, x = rng.normal(size=(21, features)), rng.normal(size=(4, features))
    points[:, 0], x[:, 0] = points[:, 0].round(), x[:, 0].round()
    x[0], scale = points[5], rng.uniform(0.5, 2, features)

    def expected(points, x, scale):
        return sum(greedy(row, 0.3, np.ones(21)) for row in reference(x, points, scale))

    def actual(points, x, scale):
        return ol.likelihood(ol.Wasserstein(0.3, build(scale)), points, x).sum()

    arguments = [points, x, scale]
    value, gradients = jax.jit(jax.value_and_grad(actual, (0, 1, 2)))(*arguments)
    assert_allclose(value, expected(*arguments), rtol=1e-10)
    for i, gradient in enumerate(gradients):
        direction = rng.normal(size=gradient.shape)

        def varied(argument, i=i):
            return expected(*arguments[:i], argument, *arguments[i + 1 :])

        difference = slope(varied, arguments[i], direction, 1e-7)
        assert_allclose(np.vdot(gradient, direction), difference, atol=1e-6)


@pytest.mark.parametrize("name", ["L1", "L2", "Mahalanobis"])
def test_tight_clusters_far_apart(name):
    build, reference = METRICS[name]
    rng = np.random.default_rng(1)
    points = (rng.normal(size=(70, 40)) / 8 + rng.choice([-1e4, 1e4], (70, 1))).astype(np.float32)
    x, scale = np.r_[points[:3], points[:3] + np.float32(0.0625)], np.full(40, 0.3)
    values = ol.likelihood(ol.Wasserstein(0.01, build(scale)), points, x)
    distances = reference(x.astype(float), points.astype(float), scale)
    assert_allclose(values, [greedy(row, 0.01, np.ones(70)) for row in distances], rtol=1e-4)
    at_rest = ol.likelihood(ol.Wasserstein(0.0, build(scale)), points, x)
    assert_allclose(at_rest, [1 / 70] * 3 + [0] * 3, rtol=1e-6)


@pytest.mark.parametrize("radius", [0.1, 6.0], ids=["few move", "most move"])
def test_l1_derivatives_with_many_samples(radius, x64):
    rng = np.random.default_rng(2)
    start, direction = rng.normal(size=(2, 1105, 10))

    def expected(rows):
        distances = METRICS["L1"][1](rows[1:5], rows[5:], rows[0])
        return sum(greedy(row, radius, np.ones(1100)) for row in distances)

    gradient, curvature = l1_gradient_and_curvature(start, direction, radius)
    assert_allclose(np.vdot(gradient, direction), slope(expected, start, direction, 1e-8), 1e-5)
    change = slope(lambda at: l1_gradient_and_curvature(at, at, radius)[0], start, direction, 1e-8)
    assert_allclose(curvature, change, atol=1e-6)


@jax.jit
def l1_gradient_and_curvature(rows, direction, radius):
    def total(rows):
        return ol.likelihood(ol.Wasserstein(radius, ol.L1(rows[0])), rows[5:], rows[1:5]).sum()

    return jax.jvp(jax.grad(total), (rows,), (direction,))


def test_a_negative_distance_gives_nan():
    signed = ol.Wasserstein(0.1, ol.Metric(lambda _, a, b: (a - b).sum()))
    assert_allclose(ol.likelihood(signed, [1.0, 2.0], [0.0, 1.5]), [0.1, np.nan])


def test_gradients_reach_values_that_a_metric_closes_over():
    def value(factor):
        metric = ol.Metric(lambda _, a, b: factor * jnp.abs(a - b).sum())
        return ol.likelihood(ol.Wasserstein(0.5, metric), [2.0], 0.0)

    assert_allclose(jax.grad(value)(1.0), -0.25)
