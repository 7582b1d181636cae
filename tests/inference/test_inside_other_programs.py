"""No silent wrong number, and no refusal, under transformations and at the edges of float32."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 24, 12, 2)
X = POINTS[:4] + np.float32(0.3)
MANHATTAN = ol.Metric(lambda _, a, b: jnp.abs(a - b).sum())
COSINE = ol.Metric(lambda _, a, b: 1 - a @ b / jnp.linalg.norm(a) / jnp.linalg.norm(b))


def value_and_gradient(method, samples, x):
    def total(x):
        values = ol.likelihood(method, samples, x)
        return values[:4].sum(), values

    return jax.jit(jax.grad(total, has_aux=True))(x)[::-1]


def test_timestamps_that_are_closed_over():
    samples = ol.Samples([[1.7e9 + t, 0] for t in (0, 10, 30, 50)], [0, 0, 1, 1])
    clf, x = ol.Classifier(ol.Wasserstein(1.0), samples), np.array([1.7e9 + 5, 0])

    def value(radius):
        return ol.likelihood(ol.Wasserstein(radius), samples, x)

    assert_allclose(jax.jit(value)(1.0), [0.2, 0.04], rtol=1e-6)
    assert_allclose(jax.lax.map(value, jnp.ones(1)), [[0.2, 0.04]], rtol=1e-6)
    assert_allclose(2 * np.exp(jax.jit(clf.leave_one_out_logits)()[0]), [0.1, 1 / 30], rtol=1e-5)


def test_what_float32_cannot_hold_is_exact_or_an_error():
    big = 1_700_000_050_000_000
    assert_allclose(ol.likelihood(ol.Wasserstein(0.25), [big, big + 1], big), 0.75)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        ol.likelihood(ol.Wasserstein(1, MANHATTAN), [1.7e9, 1.7e9 + 10], 1.7e9 + 20)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        ol.likelihood(ol.KL(0), [1, 5, 20_000_000, 40_000_000], 20_000_001)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (ol.Wasserstein(0.25), 0.75),
        (ol.Kernel(0.5, "uniform"), 0.5),
        (ol.TotalVariation(0), 0.5),
        (ol.Moment(), 0.5),
    ],
)
def test_huge_and_tiny_weights(method, expected):
    for weight in (1e38, 1e-40):
        samples = ol.Samples([0.0, 1.0], weights=np.float32([weight, weight]))
        assert_allclose(ol.likelihood(method, samples, 0.0), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "wild"),
    [
        *(
            (ol.Wasserstein(0.5, ol.L2(), solver), (1e9, 1e20))
            for solver in ("auto", "greedy", "sort", "search", "fused")
        ),
        (ol.Kernel(3.0, metric=ol.L2()), (1e9, 1e20)),
        (ol.Moment(0.1), (1e9, 1e20)),
        (ol.Wasserstein(0.05, COSINE), (0,)),
    ],
)
def test_a_row_of_weight_0_or_a_wild_query_changes_nothing_else(method, wild):
    def run(row, query):
        samples = ol.Samples(np.r_[POINTS, [row]], np.r_[LABELS, 0], weights=np.arange(25) < 24)
        values, gradient = compiled(method, samples, np.r_[X, [query]])
        return values[:4], gradient[:4]

    compiled = jax.jit(value_and_gradient)
    expected = run(POINTS[0], X[0])
    assert_allclose(expected[0], ol.likelihood(method, ol.Samples(POINTS, LABELS), X), rtol=1e-4)
    for value in wild:
        far = np.full(12, value, np.float32)
        for actual in (run(far, X[0]), run(POINTS[0], np.full(12, 1e20, np.float32))):
            chex.assert_trees_all_close(actual, expected, rtol=1e-3, atol=1e-7)


def poincare(scale, a, b):
    return scale * jnp.arccosh(1 + 2 * jnp.square(a - b).sum() / (1 - a @ a) / (1 - b @ b))


@pytest.mark.parametrize(
    "metric",
    [
        ol.Metric(lambda s, a, b: jnp.linalg.norm(s * (a - b)), jnp.ones(2)),
        ol.Metric(poincare, 1.0),
    ],
)
def test_a_metric_has_finite_gradients_where_a_query_equals_a_sample(metric):
    points = np.float32([[-0.5, -0.5], [0.1, 0.2], [0.3, -0.4]])

    def total(metric, points, x):
        return ol.likelihood(ol.Wasserstein(0.1, metric), points, x).sum()

    gradients = jax.jit(jax.grad(total, (0, 1, 2)))(metric, points, points[:2])
    chex.assert_tree_all_finite(gradients)
    assert np.any(gradients[0].params)


@pytest.mark.parametrize(
    "method", [ol.Wasserstein(0.5), ol.Kernel(3.0, metric=ol.L2()), ol.Moment(0.1)]
)
@pytest.mark.devices(2)
def test_inside_a_users_shard_map(method):
    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("d",)), PartitionSpec("d")

    def loss(points, x):
        return ol.Classifier(method, ol.Samples(points, LABELS)).logits(x)[:, 0].sum()

    def on_device(points, x):
        return jax.value_and_grad(lambda points: jax.lax.psum(loss(points, x), "d"))(points)

    whole = PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole)
    expected = jax.jit(jax.value_and_grad(loss))(POINTS, X)
    chex.assert_trees_all_close(
        *jax.device_get((jax.jit(sharded)(POINTS, X), expected)), rtol=1e-3, atol=1e-5
    )


@pytest.mark.devices(2)
def test_queries_that_are_sharded_already():
    clf = ol.Classifier(ol.Wasserstein(0.5), ol.Samples(POINTS, LABELS))
    x = jax.device_put(X, NamedSharding(jax.make_mesh((2,), ("d",)), PartitionSpec("d")))
    assert_allclose(clf.predict_proba(x), clf.predict_proba(X), rtol=1e-5)
    assert_array_equal(jax.jit(clf.predict)(x), clf.predict(X))


def test_with_debug_nans_and_no_jit():
    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0), 0.75)


def test_what_is_prepared_never_outlives_a_change():
    clf = ol.Classifier(ol.Wasserstein(0.5, ol.L1(np.ones(12))), ol.Samples(POINTS, LABELS))
    before = clf.logits(X)
    doubled = jax.tree.map(lambda leaf: 2 * leaf if leaf.shape == POINTS.shape else leaf, clf)
    assert_allclose(
        doubled.logits(X), ol.Classifier(clf.method, ol.Samples(2 * POINTS, LABELS)).logits(X)
    )
    mapped = [ol.Wasserstein(0.5 * size, ol.Mahalanobis(size * np.eye(12))) for size in (1, 2)]
    near, far = (ol.likelihood(method, clf.samples, X) for method in mapped)
    assert_allclose(far, near, rtol=1e-5)
    assert_array_equal(clf.logits(X), before)


def test_every_batch_size_shares_a_few_programs(compilations):
    clf = ol.Classifier(ol.Wasserstein(0.5), ol.Samples(POINTS[:, :5], LABELS))
    clf.predict(X[:1, :5])
    compilations.clear()
    for size in range(1, 150):
        assert clf.predict(np.resize(X, (size, 5))).shape == (size,)
    assert len(compilations) <= 2


def test_many_wide_queries_come_back_in_order():
    x = np.random.default_rng(0).normal(size=(4100, 200)).astype(np.float32)
    found = ol.likelihood(ol.Wasserstein(0.5, ol.L2()), np.zeros((1, 200)), x)
    np.testing.assert_allclose(found, 0.5 / np.linalg.norm(x, axis=1), rtol=1e-5)


def test_new_values_trace_nothing():
    @jax.jit
    @chex.assert_max_traces(1)
    def predict(clf, x):
        return clf.predict(x)

    for radius, labels in [(0.1, LABELS), (2, 1 - LABELS)]:
        assert_array_equal(
            predict(ol.Classifier(ol.Wasserstein(radius), ol.Samples(POINTS, labels)), X),
            labels[:4],
        )


@pytest.mark.parametrize("count", [16, 7])
def test_under_a_transfer_guard(count):
    method, x = ol.Wasserstein(0.1), jnp.asarray(POINTS[:count])
    clf, other = (ol.Classifier(method, ol.Samples(POINTS, LABELS)) for _ in range(2))
    with jax.transfer_guard("disallow"):
        guarded = clf.logits(x)
    assert_allclose(guarded, other.logits(POINTS[:count]))


def test_a_check_of_closed_over_samples_raises_the_same_error_under_jit():
    points = np.array([[3e8, 1.0], [3e8 + 2, 4.0]])
    samples = ol.Samples(points)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        jax.jit(lambda r: ol.likelihood(ol.Wasserstein(r, MANHATTAN), samples, points + 0.5))(0.5)


def test_samples_outlive_the_donation_of_their_arrays():
    points, weights = jnp.array([0.0, 1.0]), jnp.ones(2)
    samples = ol.Samples(points, weights=weights)
    jax.jit(lambda *arrays: [a + 1 for a in arrays], donate_argnums=(0, 1))(points, weights)
    assert_allclose(ol.likelihood(ol.Wasserstein(0.25), samples, 0.0), 0.75)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: ol.likelihood(ol.Wasserstein(0.1), x, x),
        lambda x: ol.likelihood(ol.Moment(), x, x),
        lambda x: ol.joint_log_likelihood(ol.Wasserstein(0.1), x, x),
        lambda x: ol.posterior(x, x),
    ],
)
def test_float64_for_a_tpu_is_a_clear_error(function, x64):
    with pytest.raises(TypeError, match="float64 on a TPU"):
        jax.export.export(jax.jit(function), platforms=["tpu"])(np.ones(3))
