"""A GPU divides and takes roots approximately, and by default multiplies matrices in TF32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optlik_jax as ol
from optlik_jax._src.tuning.objective import row_losses

POINTS = np.float32([[1, 2], [3, 1], [0, 1]])


def cosine(_, a, b):
    return 1 - a @ b / jnp.sqrt((a @ a) * (b @ b))


def squared_by_product(t):
    return jnp.stack([t - 1, 0 * t]) @ jnp.stack([t - 1, 0 * t])


USERS_FUNCTIONS = {
    "a metric": lambda x: ol.likelihood(ol.Wasserstein(0.1, ol.Metric(cosine)), POINTS, x).sum(),
    "a generator": lambda x: ol.likelihood(
        ol.FDivergence(x[0, 0], squared_by_product), POINTS, x[0]
    ),
    "a loss": lambda x: row_losses(lambda z, y: z @ x[0], x, jnp.zeros(3, int)).sum(),
    "a simulator": lambda x: ol.simulate(
        jax.random.key(0), lambda key, theta: theta @ jax.random.normal(key, (2,)), x, 2
    ).points.sum(),
}


@pytest.mark.parametrize("name", USERS_FUNCTIONS)
def test_a_users_function_multiplies_matrices_at_full_precision(name):
    traced = jax.jit(jax.value_and_grad(USERS_FUNCTIONS[name])).trace(POINTS)
    products = re.findall(r"dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.fixture(params=[-1, 1], ids=["low", "high"])
def approximate(request, monkeypatch, as_accelerator, nothing_compiled):
    """Makes every root and ratio wrong by a unit in the last place, unless it divides by 1."""
    factor = np.float32(1 + request.param * 2.0**-23)
    sqrt, divide = jnp.sqrt, jax.core.Tracer.__truediv__

    def approximate_ratio(a, b):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jnp.where(b == 1, divide(a, b), divide(a, b) * factor)

    monkeypatch.setattr(jnp, "sqrt", lambda x: sqrt(x) * factor)
    monkeypatch.setattr(jax.core.Tracer, "__truediv__", approximate_ratio)


@pytest.mark.usefixtures("approximate")
@pytest.mark.parametrize("metric", [ol.L1(), ol.L2()], ids=type)
def test_a_sample_at_the_bandwidth_lies_on_the_kernels_edge(metric):
    edges = np.arange(1, 129, dtype=np.float32)
    samples = ol.Samples(edges, np.arange(128))
    assert_array_equal(ol.likelihood(ol.Kernel(edges, "epanechnikov", metric), samples, 0.0), 0)
    assert_allclose(ol.likelihood(ol.Kernel(edges, "uniform", metric), samples, 0.0), 1, 1e-6)


def test_the_kernel_keeps_its_digits_just_inside_the_edge():
    distance = np.nextafter(np.float32(41), np.float32(0))
    value = ol.likelihood(ol.Kernel(41.0, "epanechnikov"), [distance], 0.0)
    assert_allclose(value, 0.75 * (1 - (float(distance) / 41) ** 2), rtol=1e-5)


@pytest.mark.usefixtures("approximate")
def test_a_class_whose_samples_all_equal_the_query_has_likelihood_one():
    assert ol.likelihood(ol.ChiSquared(0.5), [2.0] * 3, 2.0) == pytest.approx(1)
    assert ol.likelihood(ol.TotalVariation(0.0), [2.0] * 3, 2.0) == 1


@pytest.mark.usefixtures("approximate")
def test_leaving_out_the_only_row_of_a_class_empties_it():
    samples = ol.Samples([0.0, 1.0, 2.0, 5.0], [0, 0, 0, 1], weights=[1, 1, 1, 3])
    for method in ol.Moment(0.1), ol.Wasserstein(0.1):
        assert ol.Classifier(method, samples).leave_one_out_logits(3)[1] == -np.inf


@pytest.mark.usefixtures("approximate")
def test_a_p_value_is_its_exact_fraction():
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 9.0], [0, 1]))
    predictor = ol.conformal(clf, np.linspace(0.1, 1.9, 19), np.zeros(19, int))
    assert_array_equal(jax.jit(predictor.p_value)(np.float32([0.01, 99])), np.float32([1, 0.05]))
