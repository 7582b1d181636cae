import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import moment, slope

import optlik_jax as ol


def test_badly_scaled_and_correlated_features(dtype):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(5, 5)))[0] * np.geomspace(1, 3e-3, 5)
    points = ((rng.normal(size=(90, 5)) @ mixing.T + 3) * np.geomspace(1e-6, 1e6, 5)).astype(dtype)
    labels, weights, x = np.arange(80) % 2, rng.uniform(1, 3, 80), points[80:]
    values = ol.likelihood(ol.Moment(), ol.Samples(points[:80], labels, weights=weights), x)
    expected = [moment(points[:80][labels == c], weights[labels == c], x) for c in (0, 1)]
    assert_allclose(values.T, expected, rtol=1e-3 if dtype == "float32" else 1e-8)


def test_singular_classes_use_the_pseudo_inverse_on_their_span_and_zero_off_it(dtype):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(4, 6)).astype(dtype)
    samples = ol.Samples(points, [0, 0, 0, 1])
    on_span = np.array([[0.5, 1.5, -1], [1, 0, 0]]) @ points[:3]
    x = np.r_[on_span, on_span[:1] + 0.1, points[3:]].astype(dtype)
    values = np.asarray(ol.likelihood(ol.Moment(), samples, x))
    assert_allclose(values[:2, 0], moment(points[:3], None, on_span), rtol=1e-3)
    assert values[3, 1] == 1
    assert max(values[2:, 0].max(), values[:3, 1].max()) < 1e-6


def test_a_constant_feature():
    values = ol.likelihood(ol.Moment(), [[-1, 0.1], [1, 0.1]], [[2, 0.1], [2, 0.2]])
    assert_allclose(values, [0.2, 0], atol=1e-6)


def test_moment_gradients_match_finite_differences_with_and_without_a_row(x64):
    rng = np.random.default_rng(2)
    square = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])  # Equal eigenvalues.
    start = np.r_[0.3, np.ones(9), square.ravel(), rng.normal(size=10)]

    @jax.jit
    def f(flat):
        samples = ol.Samples(flat[10:].reshape(9, 2), [0] * 4 + [1] * 5, weights=flat[1:10])
        clf = ol.Classifier(ol.Moment(flat[0]), samples)
        return clf.logits(square + 0.3).sum() + clf.leave_one_out_logits().sum()

    assert_allclose(jax.grad(f)(start), [slope(f, start, e) for e in np.eye(28)], atol=1e-6)


def test_a_classifier_factors_once():
    clf = ol.Classifier(ol.Moment(), ol.Samples([[0, 1], [1, 0], [2, 2]], [0, 0, 1]))
    program = jax.jit(clf.logits).lower(np.zeros((3, 2))).as_text()
    assert "lapack" not in program


def test_appendix_b3_has_equal_moments_and_different_wasserstein_likelihoods():
    weights = [0.5, 0.5, 0.1, 0.4, 0.4, 0.1]
    samples = ol.Samples([-1, 1, -2, -0.5, 0.5, 2], [0, 0, 1, 1, 1, 1], weights=weights)
    x = np.array([0.0, 1.0, 3.0])
    assert_allclose(ol.likelihood(ol.Moment(), samples, x), [[1, 1], [0.5, 0.5], [0.1, 0.1]], 1e-5)
    expected = [[0.2, 0.4], [0.6, 0.4], [0.1, 0.14]]
    assert_allclose(ol.likelihood(ol.Wasserstein(0.2), samples, x), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [
        ("exponential", lambda y: np.exp(-y)),
        ("gaussian", lambda y: np.exp(-(y**2) / 2)),
        ("uniform", lambda y: 1.0 * (y <= 1)),
        ("epanechnikov", lambda y: 0.75 * np.maximum(1 - y**2, 0)),
    ],
)
def test_kernels_and_their_bandwidth_gradients(kind, kernel):
    points, weights, x = np.array([0, 1, 3, 9]), np.array([1, 2, 3, 0]), np.array([0, 2.5, 9])

    def expected(bandwidth):
        return kernel(np.abs(x[:, None] - points) / bandwidth) @ weights / 6

    def actual(bandwidth):
        return ol.likelihood(ol.Kernel(bandwidth, kind), ol.Samples(points, weights=weights), x)

    values, pullback = jax.vjp(actual, 2.0)
    assert_allclose(values, expected(2.0), rtol=1e-5)
    assert_allclose(pullback(np.ones(3, np.float32))[0], slope(expected, 2.0, 1).sum(), rtol=1e-4)


def test_kernels_work_in_the_log_domain():
    assert_allclose(ol.log_likelihood(ol.Kernel(0.01), [0, 1], 100), -9900 - np.log(2), rtol=1e-6)
