import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optlik_jax as ol

KEY = jax.random.key(0)


def normal(key, theta):
    return theta + jax.random.normal(key, jnp.shape(theta))


def test_draws_repeat_with_the_key_and_are_independent():
    first, again, other = (
        ol.simulate(k, normal, [0.0, 9], 400) for k in (KEY, KEY, jax.random.key(1))
    )
    assert_array_equal(first.points, again.points)
    assert not np.array_equal(first.points, other.points)
    draws = np.stack([first.points[first.labels == c] for c in (0, 1)])
    assert_allclose(draws.mean(1), [0, 9], atol=0.2)
    assert abs(np.corrcoef(draws)[0, 1]) < 0.2


def test_a_large_grid_of_vectors_finds_its_parameter():
    grid = 10.0 * np.indices((50, 40)).reshape(2, -1).T
    samples = ol.simulate(KEY, normal, grid, 5)
    assert (samples.points.shape, samples.num_classes) == ((10_000, 2), 2000)
    assert ol.log_likelihood(ol.Wasserstein(0.1), samples, grid[1234]).argmax() == 1234


def test_nan_names_the_grid_point():
    with pytest.raises(ValueError, match=r"grid point 2, theta = -1"):
        ol.simulate(KEY, lambda key, theta: jnp.sqrt(theta), [1.0, 2.0, -1.0], 3)


def test_draws_are_differentiable():
    gradient = jax.grad(lambda grid: ol.simulate(KEY, normal, grid, 3).points.sum())(jnp.ones(2))
    assert_allclose(gradient, [3, 3])
