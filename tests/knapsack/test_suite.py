"""One suite for every solver. "sort" is the program that an accelerator gets, with its tiles."""

import functools
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import SOLVERS, greedy, greedy_in_jax, highs
from scipy.spatial.distance import cdist

import optlik_jax as ol
from optlik_jax._src.metrics.tabular import Capped

every_solver = pytest.mark.parametrize("solver", SOLVERS)
ROWS, FEATURES, QUERIES = 5000, 18, 16
SCALE = np.linspace(0.5, 2, FEATURES).astype(np.float32)
FACTOR = np.random.default_rng(0).normal(size=(5, FEATURES)).astype(np.float32)
STEEP = np.r_[np.full(10, 10), np.zeros(8)]


def capped(a, b):
    gaps = np.abs(a[:, None] - b)
    return (gaps + STEEP * np.minimum(gaps, 0.03)) @ SCALE


METRICS = {
    "L1": (ol.L1(SCALE), lambda a, b: cdist(a * SCALE, b * SCALE, "cityblock")),
    "L2": (ol.L2(SCALE), lambda a, b: cdist(a * SCALE, b * SCALE)),
    "LInf": (ol.LInf(SCALE), lambda a, b: cdist(a * SCALE, b * SCALE, "chebyshev")),
    "Mahalanobis": (ol.Mahalanobis(FACTOR), lambda a, b: cdist(a @ FACTOR.T, b @ FACTOR.T)),
    "learned": (Capped(SCALE, [np.ones(FEATURES), STEEP]), capped),
}


def problems():
    """All of one shape, so that they share a program: points, labels, weights and queries."""
    for seed, kind in enumerate(["normal", "ties", "equal", "farthest first", "far clusters"]):
        rng = np.random.default_rng(seed)
        points, x = rng.normal(size=(ROWS, FEATURES)), rng.normal(size=(QUERIES, FEATURES))
        if kind == "ties":
            points, x = 1.0 * (points > 1), 1.0 * (x > 1)
        elif kind == "equal":
            points[:] = x[0]
        elif kind == "farthest first":
            points = points[np.argsort(-np.abs(points).sum(1))]
        elif kind == "far clusters":
            points, x = (a / 64 + 1000 * (np.arange(len(a)) % 2)[:, None] for a in (points, x))
        weights = rng.choice([0, 1, 1, 7], ROWS) if seed % 2 else np.ones(ROWS)
        labels = rng.choice(3, ROWS, p=[0.9, 0.097, 0.003])
        yield points.astype(np.float32), labels, weights.astype(np.float32), x.astype(np.float32)


@functools.cache
def cases_under(name):
    """Samples, queries, a radius and the greedy rule's answer, which every solver shares."""
    cases = []
    for points, labels, weights, x in problems():
        distances = METRICS[name][1](x.astype(float), points.astype(float))
        samples = ol.Samples(points, labels, weights=weights)
        for radius in np.median(distances.min(1) + 1e-3) * np.array([0, 2e-3, 0.3]):
            expected = [
                [greedy(d[own], radius, weights[own]) for own in labels == np.c_[:3]]
                for d in distances
            ]
            cases.append((samples, x, radius, expected))
    return cases


@every_solver
@pytest.mark.parametrize("name", METRICS)
def test_every_metric_order_and_radius_matches_the_greedy_rule(solver, name):
    """The radii lie on both sides of the shortlist's fallback and of the kernel's screen."""
    for samples, x, radius, expected in cases_under(name):
        method = ol.Wasserstein(radius, METRICS[name][0], solver)
        assert_allclose(ol.likelihood(method, samples, x), expected, rtol=1e-4)


def test_the_oracles_agree_with_highs():
    rng = np.random.default_rng(0)
    for radius in (0, 0.01, 0.3, 5):
        distances, weights = rng.integers(6, size=20) / 4, rng.choice([0, 1, 3.5], 20)
        expected = highs(distances, radius, weights)[0]
        value = greedy_in_jax(distances[None], weights[None], np.float32([radius]))
        assert_allclose(value, [[expected]], rtol=1e-5)
        assert_allclose(greedy(distances, radius, weights), expected, rtol=1e-9)


def embeddings(sizes, offset, seed=0):
    """Unit vectors in clusters. The first queries are copies and near copies of samples."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    points = rng.normal(size=(len(sizes), 64))[labels] + rng.normal(size=(len(labels), 64))
    points[:40] = points[0] + 1e-3 * rng.normal(size=(40, 64))
    nudges = np.r_[0, 0, np.geomspace(1e-4, 3, 14)][:, None] * rng.normal(size=(16, 64))
    points, x = ((a / 11 + offset).astype(np.float32) for a in (points, points[::7][:16] + nudges))
    return points, labels, rng.choice([0, 1, 1, 7], len(labels)).astype(np.float32) + 1e-3, x


# Of one size, so that they share a program. Each takes another path through the sort solver.
CLASS_SIZES = {
    "equal": [30] * 80,
    "uneven": [10, 50] * 40,
    "long tail": [1215] + [15] * 79,
    "one row each": [2321] + [1] * 79,
}


@functools.cache
def cases_with_many_classes(name):
    """Samples, queries, a radius and the reference's answer, which every solver shares."""
    cases = []
    for sizes, offset in zip(CLASS_SIZES.values(), [0, 30, 3, 0], strict=True):
        points, labels, weights, x = embeddings(sizes, offset)
        distances = cdist(x, points, {"L2": "euclidean", "L1": "cityblock"}[name])
        samples = ol.Samples(points, labels, weights=weights)
        by_class = weights.astype(float) * (labels == np.c_[:80])
        for radius in np.median(distances) * np.array([1e-7, 0.005, 0.5]):
            with jax.enable_x64():
                expected = np.asarray(greedy_in_jax(distances, by_class, np.full(80, radius)))
            cases.append((samples, x, radius, expected))
    return cases


@pytest.mark.optimised
@every_solver
@pytest.mark.parametrize("name", ["L2", "L1"])
def test_many_classes_of_wide_rows_match_the_reference(solver, name):
    for samples, x, radius, expected in cases_with_many_classes(name):
        method = ol.Wasserstein(radius, getattr(ol, name)(), solver)
        assert_allclose(ol.likelihood(method, samples, x), expected, rtol=1e-4)


@pytest.mark.parametrize("solver", ["greedy", "sort", "search", "fused"])
def test_gradients_in_many_classes_match_those_of_the_reference(solver):
    points, labels, weights, x = embeddings(CLASS_SIZES["uneven"], 0)
    arguments = np.full(80, 0.1, np.float32), points, x[8:]

    def ours(radii, points, x):
        samples = ol.Samples(points, labels, weights=weights)
        return ol.likelihood(ol.Wasserstein(radii, ol.L2(), solver), samples, x).sum()

    def plain(radii, points, x):
        distances = jnp.linalg.norm(x[:, None] - points[None], axis=-1)
        return greedy_in_jax(distances, weights * (labels == np.c_[:80]), radii).sum()

    found, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(*arguments) for f in (ours, plain))
    for actual, wanted in zip(found, expected, strict=True):
        assert_allclose(actual, wanted, atol=1e-3 * np.abs(wanted).max())


def dual_gradients(points, x, radius):
    """Those of the summed L1 likelihoods in the queries and the points, from the threshold."""
    signs = np.sign(x[:, None] - points)
    distances = np.abs(x[:, None].astype(float) - points).sum(-1)
    ordered = np.sort(distances)
    tau = np.take_along_axis(
        ordered, (ordered.cumsum(1) <= radius * len(points)).sum(1)[:, None], 1
    )
    moved = (distances < tau) / len(points)
    tied = distances == tau
    left = radius - (moved * distances).sum(1, keepdims=True)
    moved += tied / tied.sum(1, keepdims=True) * left / tau
    slopes = (moved / tau)[..., None] * signs
    return -slopes.sum(1), slopes.sum(0)


@every_solver
def test_gradients_on_both_sides_of_the_lists(solver):
    """With 2,048 queries the kernel builds a tree, and gives it up at the larger radius."""
    rng = np.random.default_rng(0)
    count = 2048 if solver == "native" else 8
    points, x = (np.round(2**16 * rng.normal(size=(n, 3))) / 2**16 for n in (4000, 8))

    @jax.jit
    def gradients(x, points, radius):
        def total(x, points):
            many = jnp.tile(x, (count // 8, 1))
            return ol.likelihood(ol.Wasserstein(radius, solver=solver), points, many)[:8].sum()

        return jax.grad(total, (0, 1))(x, points)

    for radius in (0.001, 0.4):
        expected = dual_gradients(points, x, radius)
        for actual, wanted in zip(gradients(x, points, radius), expected, strict=True):
            assert_allclose(actual, wanted, atol=1e-4 * np.abs(wanted).max())


@every_solver
def test_leave_one_out_matches_highs(solver):
    rng = np.random.default_rng(1)
    points, labels, weights = (
        rng.integers(3, size=(30, 2)),
        np.arange(30) % 2,
        rng.uniform(1, 3, 30),
    )
    clf = ol.Classifier(
        ol.Wasserstein(0.2, solver=solver), ol.Samples(points, labels, weights=weights), [1, 1]
    )
    values = 2 * np.exp(clf.leave_one_out_logits())
    for row, c in np.ndindex(6, 2):
        own = (labels == c) & (np.arange(30) != row)
        distances = np.abs(points[own] - points[row]).sum(1)
        assert_allclose(values[row, c], highs(distances, 0.2, weights[own])[0], rtol=1e-5)


@pytest.mark.parametrize("name", ["L1", "L2", "LInf"])
def test_the_tree_is_exact(name):
    rng = np.random.default_rng(2)
    points, x = rng.normal(size=(30_000, 2)).round(2), 2 * rng.normal(size=(16, 2))
    samples, scale = ol.Samples(points), np.array([1, 30])
    distances = cdist(
        x * scale, points * scale, {"L1": "cityblock", "L2": "euclidean", "LInf": "chebyshev"}[name]
    )
    for radius in (1e-4, 1e-2, 3):
        values = ol.likelihood(ol.Wasserstein(radius, getattr(ol, name)(scale)), samples, x)
        assert_allclose(values, [greedy(d, radius, np.ones(len(d))) for d in distances], rtol=1e-4)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_hand_worked_value(self):
        value = self.variant(ol.likelihood)(
            ol.Wasserstein(0.25), ol.Samples([0.0, 1.0]), np.zeros(1)
        )
        assert_allclose(value, [0.75])


def test_vmap_over_the_points_and_the_scales():
    def value(points, scale):
        return ol.likelihood(ol.Wasserstein(0.25, ol.L1(scale)), points, jnp.zeros(1))

    points, scales = jnp.array([[[0.0], [1]], [[2], [4]]]), jnp.array([[1.0], [2]])
    assert_allclose(jax.vmap(value)(points, scales), [0.75, 0.0625])
    assert_allclose(jax.vmap(jax.grad(value, 1))(points, scales), [[-0.25], [-1 / 32]])


def test_an_exported_program_needs_no_kernel():
    arguments = ol.Wasserstein(0.25), ol.Samples([0.0, 1.0]), np.zeros(1, np.float32)
    exported = jax.export.export(jax.jit(ol.likelihood), platforms=["cpu"])(*arguments)
    assert "optlik_jax_kernel" not in exported.mlir_module()
    assert_allclose(exported.call(*arguments), [0.75])


def test_several_threads_get_the_same_answers():
    points, labels, _, x = next(problems())
    clf = ol.Classifier(ol.Wasserstein(0.05, ol.L1(SCALE)), ol.Samples(points, labels))
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: np.asarray(clf.logits(x)), range(16)))
    assert_array_equal(answers, [clf.logits(x)] * 16)


@every_solver
def test_episodes_under_vmap_with_traced_labels_and_a_budget_for_each_query(solver):
    rng = np.random.default_rng(3)
    points, x = np.float32(rng.normal(size=(2, 3, 30, 40)))
    labels, radii = rng.integers(4, size=(3, 30)), np.float32(rng.uniform(0, 9, (3, 30)))

    def episode(points, labels, x, radii):
        samples = ol.Samples(points, labels, num_classes=5)
        return jax.vmap(lambda q, r: ol.likelihood(ol.Wasserstein(r, ol.L2(), solver), samples, q))(
            x, radii
        )

    values = np.asarray(jax.jit(jax.vmap(episode))(points, labels, x, radii))
    for e, q, c in np.ndindex(3, 30, 4):
        distances = cdist(x[e, q, None], points[e, labels[e] == c])[0]
        assert_allclose(
            values[e, q, c], greedy(distances, radii[e, q], np.ones(len(distances))), 1e-5
        )
    assert_array_equal(values[..., 4], 0)
