"""Which paths the compiled kernel takes for users' models, and what it checks at its door."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.knapsack.problem import Listing
from optlik_jax._src.knapsack.solvers.native import calls

pytestmark = pytest.mark.kernel


def problem_of(clf, x):
    """The problem that a prepared classifier hands to the kernel."""
    model = ol.prepare(clf)
    problems = []
    samples = ol._src.runtime.inputs.to_arrays(model.method, model.samples, np.float32)[1]
    batch = ol._src.methods.base.Batch(jnp.asarray(x, np.float32))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        state = model.preparation.by_method
        model.method._solve(lambda problem, _: problems.append(problem), samples, state, batch)
    return problems[0]


def plain(rows, features, classes, metric, radius):
    x, y = blobs(0, rows + 64, features, classes)
    return ol.Classifier(ol.Wasserstein(radius, metric), ol.Samples(x[64:], y[64:])), x[:64]


def fitted(rows, features, classes, separation):
    x, y = blobs(0, rows + 64, features, classes, separation=separation)
    return ol.fit(x[64:], y[64:]), x[:64]


PATHS = {
    "few features": ("tree", lambda: plain(40_000, 2, 2, ol.L1(), 1e-5)),
    "L1": ("filtered", lambda: plain(8000, 16, 2, ol.L1(), 0.01)),
    "L2": ("filtered", lambda: plain(8000, 16, 2, ol.L2(), 0.005)),
    "Mahalanobis": ("filtered", lambda: plain(8000, 16, 2, ol.Mahalanobis(np.eye(16)), 0.005)),
    "no bound": ("scanned", lambda: plain(8000, 16, 2, ol.LInf(), 0.005)),
    "small classes": ("bisected", lambda: plain(600, 64, 12, ol.L2(), 5.0)),
    "fit on embeddings": ("nearest_few", lambda: fitted(240, 64, 12, 1.0)),
}


@pytest.mark.parametrize("name", PATHS)
def test_each_fast_path_is_used_where_it_should_be(name):
    path, make = PATHS[name]
    problem = problem_of(*make())
    counts = jax.device_get(calls.count_paths(problem))._asdict()
    assert counts[path] >= 0.95 * problem.budget.size, counts
    assert sum(counts.values()) == problem.budget.size


def test_the_metric_of_a_fitted_table_is_filtered():
    clf, x = fitted(2000, 8, 2, 0.5)
    problem = problem_of(ol.Classifier(ol.Wasserstein(0.01, clf.method.metric), clf.samples), x)
    assert calls.count_paths(problem).filtered == problem.budget.size


WRONG_OPERANDS = {
    "queries": (lambda x: x[0], r"queries must have shape \[any, any\], got \[4\]"),
    "left_out": (lambda x: x[1:], r"left_out must have shape \[64\], got \[63\]"),
    "points": (lambda x: x[:, 1:], r"points must have shape \[any, 4\]"),
    "params": (lambda x: x[:, 1:], r"scales must have shape \[1, 4\]"),
    "weights": (lambda x: x.astype(np.int32), "weights must be float32"),
    "slots": (lambda x: x + 1000, "slots names a row that the samples do not have"),
    "block_classes": (lambda x: x.astype(np.float32), "block_classes must be int32"),
    "panels": (lambda x: x[1:], "panels must have shape"),
    "boxes": (lambda x: np.ones(3, np.float32), "boxes must have shape"),
}


@pytest.mark.parametrize("name", WRONG_OPERANDS)
def test_a_wrong_operand_is_an_error_with_its_name(name, monkeypatch):
    problem = problem_of(*plain(100, 4, 2, ol.L1(), 0.1))
    operands = {key: np.asarray(array) for key, array in calls._operands(problem).items()}
    spoil, message = WRONG_OPERANDS[name]
    monkeypatch.setattr(calls, "_operands", lambda _: operands | {name: spoil(operands[name])})
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(calls.solve(problem, Listing()))
