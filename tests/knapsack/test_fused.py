"""What only the fused solver promises. test_suite.py holds it to the oracles with the others."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import greedy
from scipy.spatial.distance import cdist

import optlik_jax as ol
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.knapsack import values
from optlik_jax._src.knapsack.problem import Listing, PointProblem
from optlik_jax._src.knapsack.solvers.fused import plan, threshold
from optlik_jax._src.knapsack.solvers.fused.solver import solve_and_count
from optlik_jax._src.solvers.distances import forms

pytestmark = [pytest.mark.usefixtures("as_accelerator"), pytest.mark.optimised]
SIZES = [6000, 0, 300, 3]
LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(4), SIZES))
POINTS, X = np.split(np.random.default_rng(1).normal(size=(6319, 8)).astype("f4"), [6303])


def problem_of(points, x, budget, labels=LABELS, form=forms.L1, weights=None):
    samples = ol.Samples(np.zeros(len(labels)), labels)
    return PointProblem(
        queries=jnp.asarray(x),
        points=jnp.asarray(points),
        form=form,
        params=jnp.ones((1, x.shape[1])),
        weights=samples.weights if weights is None else jnp.float32(weights),
        budget=jnp.full((len(x), samples.num_classes), np.float32(budget)),
        labels=samples.labels,
        blocks=samples.blocks,
        solver="fused",
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
@with_standard_promotion
def solved(problem, listing=Listing(), chosen=None):  # noqa: B008
    """The mass that moves, the solution, and the passes over shortlists and over all rows."""
    chosen = chosen or plan.plan_for(len(problem.budget), jax.default_backend() == "cpu")
    solution, passes = solve_and_count(problem, listing, chosen)
    moved = solution.cut.weight + values.moved_at_threshold(solution.cut, problem.budget)
    return moved, solution, jnp.stack(passes).max(1)


def exact(distances, budget, labels=LABELS):
    def moved(rows):
        return len(rows) * greedy(rows, budget / len(rows), np.ones(len(rows))) if len(rows) else 0

    return [[moved(d[labels == c]) for c in range(labels.max() + 1)] for d in distances]


def passes_for(points, budget):
    moved, _, passes = solved(problem_of(points, X, budget))
    assert_allclose(moved, exact(cdist(X, points, "cityblock"), budget), rtol=1e-5)
    return np.asarray(passes)


def test_while_few_rows_move_each_is_measured_once():
    over_shortlists, over_rows = passes_for(POINTS, 10.0)
    assert_array_equal(over_shortlists, [1, 0, 0, 0])
    assert_array_equal(over_rows, [0, 1, 1, 1])


def test_the_shortlists_of_a_sorted_table_hold_dozens_of_rows():
    by_distance = POINTS[np.argsort(np.abs(POINTS - X[0]).sum(1))]
    over_shortlists, over_rows = passes_for(by_distance, 100.0)
    assert 1 < over_shortlists[0] < 10
    assert over_rows[0] == 0


def test_thousands_of_moving_rows_take_about_a_dozen_passes():
    assert 1 < passes_for(POINTS, 15_000.0)[1, 0] <= 16


@pytest.mark.parametrize("seed", range(6))
def test_any_numbers_end_within_the_bound(seed):
    """Distances over all of float32's range defeat the guesses, and leave it to the halving."""
    rng = np.random.default_rng(seed)
    points = np.float32(POINTS * 10.0 ** rng.integers(-30, 30, (len(POINTS), 1)))
    x = 0 * X
    budget = 10.0 ** rng.integers(-25, 30)
    moved, _, passes = solved(problem_of(points, x, budget))
    assert_allclose(moved, exact(cdist(x, points, "cityblock"), budget), rtol=1e-4)
    assert passes.max() < threshold._MAX_GUESSES

    points[rng.integers(len(points), size=40), 0] = rng.choice([np.nan, np.inf, 3e38], 40)
    x[:3, 0] = np.nan, np.inf, -3e38
    budget = [np.inf, np.nan, 0, 3e38, 1, -1][seed]
    moved, _, passes = solved(problem_of(points, x, budget))
    assert passes.max() < threshold._MAX_GUESSES
    if 0 <= budget < np.inf:
        assert np.isnan(solved(problem_of(points, x, budget))[1].cut.cost[0, 0])


@pytest.mark.parametrize("budget", [3.0, 25.0, 2000.0])
def test_lists_hold_the_moving_rows_in_order_or_say_that_they_are_too_short(budget):
    """Rounded rows have many ties, which have to continue from one page to the next."""
    points, x = np.round(POINTS), np.round(X)
    _, (cut, tied, counts, rows, distances), _ = solved(problem_of(points, x, budget), Listing(40))
    table = cdist(x, points, "cityblock")
    for query, label in np.ndindex(counts.shape):
        threshold = float(cut.threshold[query, label])
        moving = np.flatnonzero((label == LABELS) & (table[query] <= threshold))
        moving = moving[np.argsort(table[query, moving], kind="stable")]
        assert float(tied[query, label]) == (table[query, moving] == threshold).sum()
        if len(moving) >= 40:
            assert counts[query, label] > 40
        else:
            assert_array_equal(rows[query, label, : counts[query, label]], moving)
            assert_array_equal(distances[query, label, : len(moving)], table[query, moving])


def small_problem(form, width, spoiled=False):
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 2, 3], [37, 5, 1])
    points = rng.normal(size=(43, width)).astype("f4")
    x = np.float32(np.r_[points[:2] + 1e-4, rng.normal(size=(126, width))])
    if spoiled:
        x[2:4, 0] = np.nan, np.inf
    return points, x, labels, problem_of(points, x, 12.0, labels, form)


# A GPU's plan, with so few rows in a piece that this small class is split.
SMALL_PIECES = dataclasses.replace(plan.DEFAULT, lanes=128, depth=4, piece_rows=16, long_pieces=1)


@pytest.mark.skipif(jax.__version_info__ < (0, 11, 2), reason="Mosaic's interpreter is too old")
@pytest.mark.parametrize(("form", "width"), [(forms.L1, 5), (forms.L2, 33)], ids=["L1", "product"])
def test_the_real_kernels_in_mosaics_interpreter(form, width):
    """It raises an error for a load that is out of bounds."""
    from jax.experimental.pallas import mosaic_gpu

    points, x, labels, problem = small_problem(form, width, spoiled=True)
    with mosaic_gpu.force_gpu_interpret_mode():
        moved, solution, _ = solved(problem, Listing(8), SMALL_PIECES)
    table = cdist(x, points, "cityblock" if form is forms.L1 else "euclidean")
    assert_allclose(
        np.delete(moved, [2, 3], 0), exact(np.delete(table, [2, 3], 0), 12.0, labels), 1e-5
    )
    assert_array_equal(solution.rows[4:, 0, 0], table[4:, :37].argmin(1))


@pytest.mark.parametrize("width", [40, 1000])
def test_the_product_keeps_float32s_accuracy_at_any_scale(width):
    points, x, labels, _ = small_problem(forms.L2, width)
    for scale in np.float32([1e-12, 1, 1e12]):
        problem = problem_of(scale * points, scale * x, scale * 12, labels, forms.L2)
        table = cdist(scale * x, scale * points)
        assert_allclose(solved(problem)[0], exact(table, scale * 12, labels), rtol=3e-6)


def lowered(function, *arguments):
    return (
        jax.jit(function)
        .trace(*arguments)
        .lower(lowering_platforms=("cpu",))
        .as_text(debug_info=True)
    )


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it reads the interpreter's program")
def test_it_runs_only_by_name_and_passes_on_what_it_does_not_take():
    def is_used(metric, solver, dtype="f4"):
        method = ol.Wasserstein(0.1, metric, solver)
        text = lowered(ol.likelihood, method, POINTS[:20].astype(dtype), X.astype(dtype))
        return bool(re.search("fused/kernels|optlik_fused", text))

    assert is_used(ol.Cosine(), "fused")
    assert not is_used(ol.Cosine(), "auto")
    assert not is_used(ol.Mahalanobis(np.eye(8)), "fused")
    with jax.enable_x64():
        assert not is_used(ol.L1(), "fused", "f8")
        assert is_used(ol.L1(), "fused")


def test_an_exported_program_does_without_it():
    arguments = ol.Wasserstein(0.25, solver="fused"), ol.Samples([0.0, 1.0]), np.zeros(1, "f4")
    exported = jax.export.export(jax.jit(ol.likelihood), platforms=["cpu", "cuda"])(*arguments)
    assert "mosaic" not in exported.mlir_module()
    assert_allclose(exported.call(*arguments), [0.75])
