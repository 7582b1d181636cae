import dataclasses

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
        ol.simulate(
            KEY, lambda key, theta: jnp.sqrt(theta) + jax.random.normal(key), [1.0, 2.0, -1.0], 3
        )


def test_draws_are_differentiable():
    gradient = jax.grad(lambda grid: ol.simulate(KEY, normal, grid, 3).points.sum())(jnp.ones(2))
    assert_allclose(gradient, [3, 3])


@dataclasses.dataclass
class Noisy:
    sigma: float

    def __call__(self, key, theta):
        return theta["mean"] + self.sigma * theta["gain"] * jax.random.normal(key)


def test_a_dataclass_with_a_dict_grid_is_read_anew_each_time():
    simulator, grid = Noisy(1.0), {"mean": np.zeros(2), "gain": [1.0, 2.0]}
    first = np.asarray(ol.simulate(KEY, simulator, grid, 5).points)
    simulator.sigma = 10.0
    np.testing.assert_allclose(ol.simulate(KEY, simulator, grid, 5).points, 10 * first, rtol=1e-5)
    with pytest.raises(ValueError, match="one length"):
        ol.simulate(KEY, simulator, grid | {"gain": [1.0]}, 5)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, theta: theta + np.random.default_rng(0).normal(),
        lambda key, theta: (
            theta + jax.random.normal(key) + np.random.default_rng().normal(size=2).astype("f4")[0]
        ),
    ],
)
def test_numpys_generator_is_named(simulator):
    with pytest.raises(ValueError, match="NumPy's"):
        ol.simulate(KEY, simulator, [0.0, 1.0], 3)
