import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import joint_program, slope
from scipy.spatial.distance import cdist

import optlik_jax as ol

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.normal(size=(30, 2)), RNG.uniform(0, 2, 30).round(1)
FRESH = RNG.normal(size=(6, 2))
SETS = {
    "fresh": FRESH,
    "samples": POINTS[:6],
    "repeats": np.r_[FRESH[[0, 0, 0, 1]], POINTS[[3, 3]]],
}


def solve(radius, observations, **options):
    samples = ol.Samples(POINTS, weights=WEIGHTS)
    return ol.solve_joint(ol.Wasserstein(radius), samples, observations, **options)


@pytest.mark.parametrize("name", SETS)
def test_values_match_cvxpy_within_the_certified_gap(name, dtype):
    distinct, counts = np.unique(SETS[name], axis=0, return_counts=True)
    for radius in (0.01, 0.3, 1.0, 30.0):
        expected = joint_program(cdist(POINTS, distinct, "cityblock"), WEIGHTS, radius, counts)
        solution = solve(radius, SETS[name])
        assert solution.converged
        assert_allclose(solution.value, expected, atol=1e-3 if dtype == "float32" else 1e-5)
        assert solution.value - 2e-5 <= expected <= solution.value + solution.gap + 2e-5
        assert_allclose(np.log(solution.masses).sum(), solution.value, rtol=1e-5)


def test_extreme_radii(dtype):
    masses = WEIGHTS[:6] / WEIGHTS.sum()
    assert_allclose(solve(0.0, POINTS[:6]).masses, masses, rtol=1e-6)
    assert_allclose(solve(1e-12, POINTS[:6]).masses, masses, rtol=1e-3)
    assert solve(0.0, FRESH).value == -np.inf
    nearest = cdist(POINTS[WEIGHTS > 0], FRESH, "cityblock").min(0)
    assert_allclose(solve(1e-9, FRESH).value, np.log(1e-9 / 6 / nearest).sum(), rtol=1e-5)
    for radius in (1e30, np.inf):
        assert_allclose(solve(radius, FRESH).value, -6 * np.log(6), rtol=1e-4)
    assert all(solve(r, x).converged for r in (0.0, 1e-12, 1e-6) for x in SETS.values())


def test_one_observation_gives_the_log_likelihood_for_classes_of_any_size():
    labels = np.r_[np.zeros(90, int), 1, 1, 3, 4, 4, 4]
    samples = ol.Samples(np.random.default_rng(1).normal(size=96), labels)
    method = ol.Wasserstein([0.1, 0.2, 0.3, 0.05, 9.0])
    expected = ol.log_likelihood(method, samples, 0.3)
    assert_allclose(ol.joint_log_likelihood(method, samples, [0.3]), expected, atol=1e-4)


def test_gradients_match_finite_differences(x64):
    @jax.jit
    def f(flat):
        samples = ol.Samples(flat[4:28].reshape(12, 2), np.arange(12) % 2, weights=flat[28:40])
        method = ol.Wasserstein(flat[:2], ol.L2(flat[2:4]))
        return ol.joint_log_likelihood(method, samples, flat[40:].reshape(3, 2)).sum()

    start = np.r_[0.2, 0.4, 1, 2, POINTS[:12].ravel(), WEIGHTS[:12] + 1, FRESH[:3].ravel()]
    gradient = jax.jit(jax.grad(f))
    assert_allclose(gradient(start), [slope(f, start, e, 1e-4) for e in np.eye(46)], atol=1e-4)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.jvp(gradient, (start,), (start,))


def test_a_run_that_does_not_converge_gives_no_answer():
    solution = solve(0.3, FRESH, max_steps=2)
    assert not solution.converged
    assert solution.steps == 2
    assert solution.value < solve(0.3, FRESH).value < solution.value + solution.gap
    samples = ol.Samples(POINTS, weights=WEIGHTS)
    assert np.isnan(ol.joint_log_likelihood(ol.Wasserstein(0.3), samples, FRESH, max_steps=2))
    assert not solve(0.3, FRESH * np.nan).converged


@pytest.mark.parametrize(
    ("method", "observations", "message"),
    [
        (ol.KL(0.1), FRESH, "Sum log_likelihood"),
        (ol.Wasserstein(0.1), FRESH[0], r"\[L, m\]"),
        (ol.Wasserstein(0.1), np.zeros((2001, 2)), "limits are 2,000"),
    ],
)
def test_errors(method, observations, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ol.joint_log_likelihood(method, POINTS, observations)
