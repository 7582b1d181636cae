import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import optlik_jax as ol

THETAS, TRIALS, OBSERVATION, REPEATS = np.array([0.3, 0.5, 0.7]), 4, 2, 2000
TRUE_ELBO = np.log(binom.pmf(OBSERVATION, TRIALS, THETAS).mean())


def optimistic_elbos(method, count):
    """The optimal ELBO for many seeded data sets of `count` samples a class."""
    rng = np.random.default_rng(count)
    masses = binom.pmf(np.arange(TRIALS + 1), TRIALS, THETAS[:, None])
    counts = rng.multinomial(count, masses, (REPEATS, 3))
    atoms, labels = np.tile(np.arange(TRIALS + 1), 3 * REPEATS), np.arange(3 * REPEATS).repeat(5)
    samples = ol.Samples(atoms, labels, weights=counts.ravel())
    return np.asarray(ol.elbo(ol.log_likelihood(method, samples, OBSERVATION).reshape(-1, 3)))


def disappointment(method, count):
    return np.mean(optimistic_elbos(method, count) < TRUE_ELBO)


@pytest.mark.parametrize("count", [5, 50, 500])
@pytest.mark.parametrize("beta", [0.05, 0.3])
def test_disappointment_is_at_most_beta(count, beta):
    assert disappointment(ol.KL(ol.kl_radius(count, beta, 3)), count) <= beta
    radius = ol.wasserstein_radius(count, beta, 3, diameter=TRIALS)
    assert disappointment(ol.Wasserstein(radius), count) <= beta
    assert disappointment(ol.Wasserstein(0.0), count) > beta  # So the radii are what achieves it.


def test_disappointment_falls_with_the_samples_at_a_fixed_kl_radius():
    rates = [disappointment(ol.KL(0.005), count) for count in (10, 100, 400)]
    assert rates[0] > rates[1] > rates[2]
    assert rates[2] <= 3 * np.exp(-400 * 0.005)


def test_the_optimistic_elbo_approaches_the_true_one():
    def error(count):
        radius = ol.light_tail_radius(count, 1 / count**2, 3, dim=1, a=2, k1=1, k2=1)
        return np.abs(optimistic_elbos(ol.Wasserstein(radius), count) - TRUE_ELBO).mean()

    errors = [error(count) for count in (10**2, 10**4, 10**6, 10**8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.005


def test_radii_by_hand():
    assert_allclose(ol.kl_radius([10, 100], 2 / np.e**3, 2), [0.3, 0.03], rtol=1e-6)
    assert_allclose(ol.wasserstein_radius(100, np.e**-2, diameter=3), 0.3, rtol=1e-6)
    radii = ol.light_tail_radius([1, 4, 32], np.e**-7, dim=3, a=2, k1=np.e, k2=2)
    assert_allclose(radii, [2, 1, 0.5], rtol=1e-6)
    assert np.isnan(jax.jit(lambda beta: ol.kl_radius(10, beta))(2.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.kl_radius(10, 1.0), "beta"),
        (lambda: ol.kl_radius(0, 0.1), "num_samples"),
        (lambda: ol.wasserstein_radius(10, 0.1, diameter=-1), "diameter"),
        (lambda: ol.light_tail_radius(10, 0.1, dim=2, a=2, k1=1, k2=1), "excludes dim=2"),
        (lambda: ol.light_tail_radius(10, 0.1, dim=3, a=1, k1=1, k2=1), "a must be > 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
