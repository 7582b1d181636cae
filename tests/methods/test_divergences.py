import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import divergence_program, slope

import optlik_jax as ol

GENERATORS = {
    "KL": lambda t: t * jnp.log(t),  # NaN at 0, and a slope at 1.
    "Hellinger": lambda t: 1 - jnp.sqrt(t),
    "ChiSquared": lambda t: (t - 1) ** 2,
    "TotalVariation": lambda t: jnp.abs(t - 1),
}
each_divergence = pytest.mark.parametrize("name", GENERATORS)
MASSES = np.array([0.5, 0.3, 0.15, 0.05, 0])
SAMPLES = ol.Samples([0, 1, 0, 2, 3], weights=[4, 6, 6, 3, 1])
ATOMS = np.arange(5)


def build(name, custom, radius):
    return ol.FDivergence(radius, GENERATORS[name]) if custom else getattr(ol, name)(radius)


@each_divergence
def test_values_match_the_full_convex_program(name, dtype):
    for radius in (0.003, 0.2, 0.9, 2.5):
        expected = [divergence_program(name, MASSES, atom, radius) for atom in ATOMS]
        for custom in (False, True):
            assert_allclose(
                ol.likelihood(build(name, custom, radius), SAMPLES, ATOMS), expected, atol=1e-5
            )


@each_divergence
@pytest.mark.parametrize("custom", [False, True])
def test_extreme_radii_have_right_values_and_finite_gradients(name, custom):
    def value(radius):
        return ol.likelihood(build(name, custom, radius), SAMPLES, ATOMS)

    run = jax.jit(lambda radius: jax.jvp(value, (radius,), (jnp.ones_like(radius),)))
    for radius, expected in [(0.0, MASSES), (1e30, 1), (np.inf, 1)]:
        values, slopes = run(radius)
        assert_allclose(values, expected, rtol=1e-6)
        assert np.isfinite(slopes).all()

    # As the radius vanishes, q - p tends to sqrt(2 radius p (1 - p) / f''(1)) on the support.
    curvature = {"KL": 1, "Hellinger": 0.25, "ChiSquared": 2}.get(name)
    on = np.sqrt(MASSES * (1 - MASSES) / (2e-12 * curvature))[:4] if curvature else [0.5] * 4
    off = {"Hellinger": 2, "TotalVariation": 0.5}.get(name, 1)
    values, slopes = run(1e-12)
    assert_allclose(slopes, [*on, off], rtol=1e-3)
    assert_allclose(values[4], off * 1e-12, rtol=1e-3)


@each_divergence
def test_gradients_match_finite_differences(name, x64):
    @jax.jit
    def f(flat):
        samples = ol.Samples([0, 1, 0, 2, 2, 2], [0, 0, 0, 0, 1, 1], weights=flat[2:])
        return ol.log_likelihood(getattr(ol, name)(flat[:2]), samples, ATOMS).sum()

    start = np.array([0.05, 0.3, 1, 2, 3, 4, 1, 2])
    gradient, direction = jax.jit(jax.grad(f)), np.linspace(-1, 1, 8)
    assert_allclose(gradient(start), [slope(f, start, e) for e in np.eye(8)], atol=1e-6)
    if name == "KL":  # The others have closed forms.
        curvature = jax.jvp(gradient, (start,), (direction,))[1]
        assert_allclose(curvature, slope(gradient, start, direction), rtol=1e-5, atol=1e-6)


def test_a_generator_that_is_infinite_at_zero_keeps_to_the_support():
    reverse_kl = ol.FDivergence(np.log(2), lambda t: -jnp.log(t))
    assert_allclose(ol.likelihood(reverse_kl, SAMPLES, ATOMS)[::4], [1, 0], atol=1e-4)


def test_moved_mass_lies_on_the_ball_and_attains_the_likelihood():
    method, weights = ol.KL(0.2), np.array([4, 6, 6, 3, 1]) / 20
    moved = np.asarray(ol.moved_mass(method, SAMPLES, ATOMS))
    assert_allclose(moved.sum(1), ol.likelihood(method, SAMPLES, ATOMS), rtol=1e-5)
    for atom, row in enumerate(moved):
        measure = np.bincount([0, 1, 0, 2, 3], weights - row, 5) + row.sum() * (atom == ATOMS)
        assert_allclose(MASSES[:4] @ np.log(MASSES[:4] / measure[:4]), 0.2, rtol=1e-4)
