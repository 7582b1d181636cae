"""Likelihood-free inference for the g-and-k distribution, which has no closed-form density."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import optlik_jax as ol

NAMES = ("location", "scale", "skewness", "kurtosis")
TRUTH = np.array([3.0, 1.0, 2.0, 0.5])
GRID = np.array(list(itertools.product([2, 3, 4], [0.4, 1, 2.5], [-2, 0, 2], [0, 0.5, 1.5])))
LEVELS = [0.05, 0.125, 0.25, 0.5, 0.75, 0.875, 0.95]


def g_and_k(key, theta):
    a, b, g, k = theta
    z = jax.random.normal(key)
    return a + b * (1 + 0.8 * jnp.tanh(g * z / 2)) * (1 + z**2) ** k * z


def summary(observations):
    return jnp.quantile(observations, jnp.array(LEVELS))


def main(num_observations=100, num_samples=200, seed=0):
    def simulated_summary(key, theta):
        return summary(jax.vmap(g_and_k, (0, None))(jax.random.split(key, num_observations), theta))

    observation_key, simulation_key = jax.random.split(jax.random.key(seed))
    observations = ol.simulate(observation_key, g_and_k, TRUTH[None], num_observations).points
    samples = ol.simulate(simulation_key, g_and_k, GRID, num_samples)

    # The radius has to pay for moving nearly all the mass, or only the nearest samples count.
    log_likelihood = ol.joint_log_likelihood(ol.Wasserstein(0.1), samples, observations)
    posterior = np.asarray(ol.posterior(log_likelihood))

    estimate = GRID[posterior.argmax()]
    print(f"{'':<10}{'true':>7}{'mode':>7}{'mean':>7}")
    for name, *values in zip(NAMES, TRUTH, estimate, posterior @ GRID, strict=True):
        print(f"{name:<10}" + "".join(f"{value:>7.2f}" for value in values))
    print(f"The mode has posterior {posterior.max():.2f}, of {len(GRID)} grid points.")

    # The synthetic likelihood: a Gaussian for summaries of whole simulated data sets.
    summaries = ol.simulate(simulation_key, simulated_summary, GRID, num_samples)
    synthetic = np.asarray(
        ol.posterior(ol.log_likelihood(ol.Gaussian(0.1), summaries, summary(observations)))
    )
    mode = GRID[synthetic.argmax()]
    print(
        f"Gaussian on {len(LEVELS)} quantiles: mode {mode}, with posterior {synthetic.max():.2f}."
    )
    return estimate, mode


if __name__ == "__main__":
    main()
