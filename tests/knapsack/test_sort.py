"""Which path the sort solver takes. All give the same answer, so only these tests see it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.knapsack.problem import Listing, PointProblem
from optlik_jax._src.knapsack.shared import bisection
from optlik_jax._src.knapsack.solvers.sort.solver import Stage, solve_from_lists
from optlik_jax._src.solvers.distances import forms


def stages(sizes, moving_rows, num_features=8):
    """The stages that settle normal data, at a budget that moves about this many of each class."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    samples = ol.Samples(rng.normal(size=(len(labels), num_features)), labels)
    budget = np.sqrt(num_features) * np.broadcast_to(moving_rows, (16, len(sizes)))
    problem = PointProblem(
        queries=jnp.asarray(rng.normal(size=(16, num_features)), jnp.float32),
        points=samples.points,
        form=forms.L2,
        params=jnp.ones((1, num_features)),
        weights=samples.weights,
        budget=jnp.asarray(budget, jnp.float32),
        labels=samples.labels,
        blocks=samples.blocks,
        solver="sort",
    )
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        stage = jax.jit(lambda problem: solve_from_lists(problem, Listing()).stage)(problem)
    return set(np.unique(stage).tolist())


def test_even_small_classes_are_listed_whole():
    assert stages([48] * 40, moving_rows=20, num_features=64) == {Stage.WHOLE_CLASSES}


def test_a_few_large_classes_need_only_their_nearest_blocks():
    assert stages([10_000] * 2, moving_rows=5) == {Stage.NEAREST_BLOCKS}


def test_one_large_class_among_small_ones_needs_no_bisection():
    assert stages([2000] + [10] * 99, [15] + [2] * 99) == {Stage.NEAREST_BLOCKS, Stage.LONG_LISTS}


def test_a_long_tail_goes_straight_to_the_bisection():
    """Its short lists would leave the larger classes for that anyway."""
    assert stages(600 // np.arange(1, 401), moving_rows=3) == {Stage.BISECTION}


def test_a_radius_that_moves_thousands_of_rows_takes_the_bisection():
    assert stages([10_000] * 2, moving_rows=3000) == {Stage.BISECTION}


def test_under_vmap_the_fallback_runs_only_if_some_data_set_needs_it(monkeypatch):
    calls, solve = [], bisection.solve

    def recording(*arguments):
        jax.debug.callback(lambda: calls.append("bisection"))
        return solve(*arguments)

    def value(points, radius):
        return ol.likelihood(
            ol.Wasserstein(radius, ol.L2(), "sort"), points, np.zeros((4, 3), "f4")
        )

    monkeypatch.setattr(bisection, "solve", recording)
    points = np.stack([blobs(seed, 4001, 3, 1, separation=0)[0] for seed in range(2)])
    batched = jax.jit(jax.vmap(value))
    for radii, falls_back in [([1e-4, 1e-4], False), ([1e-4, 0.9], True)]:
        values = jax.block_until_ready(batched(points, np.float32(radii)))
        jax.effects_barrier()
        assert bool(calls) == falls_back
        method = ol.Wasserstein(radii[1], ol.L2(), "search")
        assert_allclose(values[1], ol.likelihood(method, points[1], np.zeros((4, 3))), rtol=1e-4)


@pytest.mark.parametrize("solver", ["greedy", "sort", "search"])
@pytest.mark.parametrize("as_function", [False, True], ids=["L1", "Metric"])
def test_distances_that_xla_could_compute_twice_are_rounded_once(solver, as_function):
    """With little optimisation, copies of a scaled sum differ in where they fuse a product."""
    rng = np.random.default_rng(0)
    points, x = rng.normal(size=(2, 300, 9)).astype("f4")
    labels = np.arange(300) % 2
    scale = rng.uniform(0.5, 2, 9).astype("f4")
    unrolled = ol.Metric(lambda s, a, b: sum(s[f] * abs(a[f] - b[f]) for f in range(9)), scale)
    method = ol.Wasserstein(2.0, unrolled if as_function else ol.L1(scale), solver)
    lowered = jax.jit(ol.likelihood).lower(method, samples := ol.Samples(points, labels), x)
    likelihoods = lowered.compile({"xla_backend_optimization_level": 0})(method, samples, x)

    distances = np.sort((np.abs(x[:, None] - points[labels == 0]) * scale).sum(-1, dtype=float))
    spent_on_nearer = (distances.cumsum(1) - distances) / 150
    expected = np.clip((2.0 - spent_on_nearer) / distances, 0, 1 / 150).sum(1)
    np.testing.assert_allclose(likelihoods[:, 0], expected, rtol=1e-5)
