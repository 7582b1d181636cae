import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs, slope
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal

import optlik_jax as ol

both = pytest.mark.parametrize("kind", [ol.Gaussian, ol.MomentBall])
POINTS, LABELS = blobs(0, 60, 3, 2)


def moments(points):
    return points.mean(0, dtype=float), np.cov(points.T.astype(float), bias=True)


def full_problem(kind, points, x, radius):
    """SLSQP over the mean and a Cholesky factor of the precision."""
    (mean, covariance), d = moments(points), len(x)

    def parts(v):
        factor = np.diag(np.exp(v[d : 2 * d]))
        factor[np.tril_indices(d, -1)] = v[2 * d :]
        return v[:d], factor @ factor.T

    def slack(v):
        mu, precision = parts(v)
        product = covariance @ precision
        spread = np.trace(product) - np.linalg.slogdet(product)[1] - d
        return radius - (mu - mean) @ precision @ (mu - mean) - spread

    def loss(v):
        mu, precision = parts(v)
        square = (x - mu) @ precision @ (x - mu)
        if kind is ol.MomentBall:
            return np.log1p(square)
        return (square - np.linalg.slogdet(precision)[1] + d * np.log(2 * np.pi)) / 2

    factor = np.linalg.cholesky(np.linalg.inv(covariance))
    start = np.r_[mean, np.log(np.diag(factor)), factor[np.tril_indices(d, -1)]]
    options = {
        "constraints": {"type": "ineq", "fun": slack},
        "options": {"ftol": 1e-12, "maxiter": 500},
    }
    return -minimize(loss, start, method="SLSQP", **options).fun


def scalar_problem(kind, square, radius, d):
    """The authors' formulas for an identity covariance, in long double."""

    def dual(log_g):
        g = np.exp(np.longdouble(log_g))
        if kind is ol.MomentBall:
            return g * radius - g * np.log1p(square / (1 + g))
        return g * radius + (1 + g) * (d * np.log1p(1 / g) - np.log1p(square / (1 + g)))

    least = float(minimize_scalar(dual, bounds=(-40, 50), options={"xatol": 1e-9}).fun)
    return -np.log1p(-least) if kind is ol.MomentBall else (least - d - d * np.log(2 * np.pi)) / 2


@both
def test_values_match_a_general_solver(kind, dtype):
    points, x = POINTS.astype(dtype), np.array([[0.5, 1, -2], [6, -5, 3]], dtype)
    for radius in (0.01, 0.5, 2):
        expected = [full_problem(kind, POINTS, row.astype(float), radius) for row in x]
        assert_allclose(ol.log_likelihood(kind(radius), points, x), expected, rtol=1e-4, atol=1e-5)


def test_radius_0_is_the_normal_density_and_moment():
    x = POINTS[:5] * 3
    expected = multivariate_normal(*moments(POINTS)).logpdf(x)
    assert_allclose(ol.log_likelihood(ol.Gaussian(0), POINTS, x), expected, rtol=1e-5)
    assert_allclose(
        ol.likelihood(ol.MomentBall(0), POINTS, x), ol.likelihood(ol.Moment(), POINTS, x), 1e-6
    )


@both
@pytest.mark.parametrize("d", [1, 500])
def test_float32_values_and_gradients_at_the_extremes(kind, d):
    samples = ol.Samples(np.float32(d**0.5) * np.r_[np.eye(d, dtype="f4"), -np.eye(d, dtype="f4")])

    @jax.jit
    @jax.value_and_grad
    def ours(at):
        return ol.log_likelihood(kind(at[0]), samples, at[1] * np.eye(d, dtype="f4")[0])

    for radius in (1e-6, 0.1, 100):
        for length in (0, 3, 1e6):
            at = np.array([radius, length])
            value, gradient = ours(at.astype("f4"))

            def exact(at):
                return scalar_problem(kind, at[1] ** 2, at[0], d)

            assert_allclose(value, exact(at), rtol=2e-5, atol=2e-5)
            in_logs = [slope(exact, at, step, 1e-3) for step in np.diag(at)]
            assert_allclose(np.asarray(gradient) * at, in_logs, rtol=2e-3, atol=1e-5)


@both
def test_first_and_second_derivatives_match_finite_differences(kind, x64):
    @jax.jit
    def value(v):
        samples = ol.Samples(
            POINTS.astype(float) * v[3], LABELS, weights=1 + v[4] * np.arange(60.0)
        )
        clf = ol.Classifier(kind(v[:2], v[2]), samples)
        return clf.logits(v[5:] * 4).sum()

    at, direction = np.array([0.2, 0.5, 0.1, 1.2, 0.02, 1, -1, 2]), np.linspace(1, 0.1, 8)
    gradient = jax.jit(jax.grad(value))
    assert_allclose(gradient(at) @ direction, slope(value, at, direction), rtol=1e-6)
    curvature = jax.jvp(gradient, (at,), (direction,))[1]
    assert_allclose(curvature, slope(gradient, at, direction), rtol=1e-4, atol=1e-6)


@both
def test_leaving_one_out_equals_dropping_the_row(kind):
    method, weights = kind([0.1, 0.4], 0.3), np.linspace(1, 3, 60)

    def classifier(weights):
        return ol.Classifier(method, ol.Samples(POINTS, LABELS, weights=weights), [1, 1])

    expected = [classifier(weights * (np.arange(60) != i)).logits(POINTS[i]) for i in range(4)]
    assert_allclose(classifier(weights).leave_one_out_logits()[:4], expected, rtol=1e-4)


@both
@pytest.mark.devices(2)
def test_it_fits_searches_shards_and_saves(kind):
    clf = ol.fit(POINTS, LABELS, kind([1.0, 1.0]))
    assert np.mean(np.asarray(clf.predict(POINTS)) == LABELS) > 0.8
    assert ol.grid_search(clf, [0.01, 1.0], folds=2).scores.min() > 0.8
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("d",))
    assert_allclose(
        ol.shard(clf, mesh, samples="d").predict_proba(POINTS), clf.predict_proba(POINTS), atol=1e-4
    )
    ol.save(file := io.BytesIO(), clf)
    assert_array_equal(ol.load(io.BytesIO(file.getvalue())).logits(POINTS), clf.logits(POINTS))


@both
def test_singular_and_empty_classes_have_defined_answers(kind):
    samples = ol.Samples([[0.0, 0], [1, 1], [2, 2], [5, 0]], [0, 0, 0, 1], num_classes=3)
    on_line, off_line = np.asarray(ol.log_likelihood(kind(0.1), samples, [[0.5, 0.5], [0.5, 1.5]]))
    assert np.isfinite([on_line[:2], off_line[:2]]).all()
    assert on_line[0] > off_line[0] + 10
    assert on_line[2] == -np.inf
