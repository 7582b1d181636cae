import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 40, 10, 3)
SAMPLES = ol.Samples(POINTS, LABELS)


def test_new_radii_and_data_of_the_same_shape_compile_nothing(compilations):
    def run(seed, radius):
        rng = np.random.default_rng(seed)
        samples = ol.Samples(rng.normal(size=(41, 2)), rng.integers(3, size=41))
        ol.Classifier(ol.Wasserstein(radius), samples).predict_proba(rng.normal(size=(5, 2)))

    run(0, 0.1)
    assert compilations
    compilations.clear()
    run(1, 2)
    run(2, np.float32(0.7))
    assert not compilations


def test_vmap_scan_and_checkpoint_agree_with_a_loop():
    def total(radius):
        return ol.log_likelihood(ol.Wasserstein(radius), SAMPLES, POINTS[:5]).sum()

    radii = jnp.array([0.01, 0.3, 50.0])
    expected = np.array([jax.value_and_grad(total)(radius) for radius in radii]).T
    assert_allclose(jax.vmap(jax.value_and_grad(total))(radii), expected, rtol=1e-5)
    scanned = jax.grad(lambda radii: jax.lax.map(jax.checkpoint(total), radii).sum())(radii)
    assert_allclose(scanned, expected[1], rtol=1e-5)


def test_a_row_does_not_depend_on_its_batch():
    method, x = ol.Wasserstein(0.3, ol.L2()), np.r_[POINTS, blobs(1, 600, 10, 3)[0]]
    together = ol.likelihood(method, SAMPLES, x)
    assert_allclose(jax.vmap(lambda row: ol.likelihood(method, SAMPLES, row))(x), together, 1e-5)


@pytest.mark.cpu  # `make gpu-check` holds an accelerator's larger tiles to their own bound.
@pytest.mark.parametrize("metric", [ol.L1(), ol.L2()])
def test_memory_does_not_grow_as_queries_times_samples(metric):
    def gradient_memory(queries):
        def total(radius, points, x):
            return ol.log_likelihood(ol.Wasserstein(radius, metric), points, x).sum()

        shapes = [jax.ShapeDtypeStruct(s, np.float32) for s in [(), (20_000, 12), (queries, 12)]]
        compiled = jax.jit(jax.grad(total, (0, 1, 2))).lower(*shapes).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert gradient_memory(20_000) < 4 * 20_000**2 / 50


def lowered(function, platform, *arguments):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    assert "callback" not in text
    return text


@pytest.mark.parametrize(
    "method",
    [
        ol.Wasserstein(0.1),
        ol.Wasserstein(0.1, ol.L2(), "search"),
        ol.Wasserstein(0.1, ol.Mahalanobis(np.eye(10)), "sort"),
        ol.Kernel(1.0, "gaussian", ol.LInf()),
        ol.Kernel(1.0, "epanechnikov", ol.Metric(lambda _, a, b: jnp.abs(a - b).sum())),
        ol.KL(0.1),
        ol.Hellinger(0.1),
        ol.ChiSquared(0.1),
        ol.TotalVariation(0.1),
        ol.FDivergence(0.1, lambda t: (t - 1) ** 2),
        ol.Moment(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_values_and_gradients_lower_for_accelerators(method):
    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        method, points, x = inputs
        return ol.Classifier(method, ol.Samples(points, LABELS)).logits(x).sum()

    for platform in ("cuda", "tpu"):
        text = lowered(loss, platform, (method, POINTS, POINTS[:5]))
        assert [line for line in matrix_products(text) if "HIGHEST" not in line] == []


def matrix_products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.parametrize("method", [ol.Moment(), ol.Wasserstein(0.1, ol.Mahalanobis(np.eye(3)))])
def test_a_program_that_has_matrix_products_asks_for_full_precision(method):
    products = matrix_products(lowered(ol.likelihood, "cuda", method, POINTS[:, :3], POINTS[:, :3]))
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_joint_solver_lowers_for_accelerators(platform):
    def value(radius, x):
        return ol.joint_log_likelihood(ol.Wasserstein(radius), POINTS, x)

    assert "cholesky" in lowered(jax.value_and_grad(value), platform, 0.1, POINTS[:5]).lower()


@pytest.mark.parametrize(
    ("platform", "sorts"),
    [pytest.param("cpu", False, marks=pytest.mark.cpu), ("cuda", True), ("tpu", True)],
)
def test_the_default_solver_follows_the_platform(platform, sorts):
    text = lowered(ol.likelihood, platform, ol.Wasserstein(0.1), SAMPLES, POINTS)
    assert ("stablehlo.sort" in text) == sorts
