"""What only the greedy solver promises. test_suite.py holds it to the oracles with the others."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs, highs, slope

import optlik_jax as ol

POINTS, LABELS = blobs(0, 100, 40, 20)
X = POINTS[:7] + np.float32(0.3)


def program(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def total(solver, metric, num_classes):
    def function(points, labels, x):
        samples = ol.Samples(points, labels, num_classes=num_classes)
        return ol.likelihood(ol.Wasserstein(0.5, metric, solver), samples, x).sum()

    return function


def branches_in(text):
    return re.findall(r"stablehlo\.(?:case|if)\b", text)


@pytest.mark.parametrize("metric", [ol.L1(), ol.Cosine(), ol.Mahalanobis(np.eye(40))], ids=type)
@pytest.mark.parametrize("num_rows", [100, 3000])
def test_neither_the_value_nor_the_gradient_has_a_branch(metric, num_rows):
    arguments = (*blobs(0, num_rows, 40, 20), X)
    text = program(jax.value_and_grad(total("greedy", metric, 20), (0, 2)), *arguments)
    assert "stablehlo.sort" in text
    assert branches_in(text) == []


def test_auto_takes_it_on_an_accelerator_for_an_episode_and_not_for_many_rows():
    function = total("auto", ol.L2(), 20)
    assert branches_in(program(function, POINTS, LABELS, X)) == []
    assert branches_in(program(function, *blobs(0, 3000, 40, 20), X)) != []


def test_no_array_has_an_entry_for_each_class_and_row():
    points, labels = blobs(0, 3001, 3, 53)
    text = program(total("greedy", ol.L1(), 53), points, labels, points[:7])
    shapes = {tuple(shape.split("x")) for shape in re.findall(r"tensor<([\dx]+)x[a-z]", text)}
    assert ("7", "3001") in shapes
    assert [shape for shape in shapes if {"3001", "53"} <= set(shape)] == []


@pytest.mark.parametrize("num_rows", [40, 700])
def test_traced_labels_with_ties_and_empty_and_light_classes_match_highs(num_rows):
    """The two sizes take the two forms of the cumulative sum."""
    rng = np.random.default_rng(0)
    points, x = rng.integers(4, size=(num_rows, 2)) / 2, np.array([[0.0, 0.5], [3.0, 1.0]])
    labels = rng.choice([0, 2, 3], num_rows, p=[0.7, 0.2, 0.1])
    weights = rng.choice([0, 1, 3], num_rows) * np.array([1e9, 1, 1e-9, 1])[labels]

    @jax.jit
    def values(labels, radius):
        samples = ol.Samples(points, labels, weights=weights, num_classes=4)
        return ol.likelihood(ol.Wasserstein(radius, solver="greedy"), samples, x)

    distances = np.abs(x[:, None] - points).sum(-1)
    for radius in (0.0, 0.07, 0.6, 9.0):
        expected = np.zeros((2, 4))
        for query, label in np.ndindex(2, 4):
            if (is_member := labels == label).any():
                expected[query, label] = highs(
                    distances[query, is_member], radius, weights[is_member]
                )[0]
        assert_allclose(values(labels, radius), expected, rtol=1e-5)


def test_a_second_derivative_matches_finite_differences(x64):
    points, x = POINTS[:30, :3].astype(float), X[0, :3].astype(float)
    gradient = jax.jit(
        jax.grad(lambda x: ol.likelihood(ol.Wasserstein(0.4, ol.L2(), "greedy"), points, x))
    )
    direction = np.array([1.0, -2.0, 0.5])
    curvature = jax.grad(lambda x: gradient(x) @ direction)(x) @ direction
    assert_allclose(curvature, slope(lambda x: gradient(x) @ direction, x, direction), rtol=1e-4)


def test_an_undefined_distance_spoils_its_own_class_alone():
    metric = ol.Metric(lambda _, a, b: jnp.sqrt(a - b).sum())
    samples = ol.Samples([4.0, -1.0, 9.0], [0, 1, 2])
    values = ol.likelihood(ol.Wasserstein(0.6, metric, "greedy"), samples, 0.0)
    assert_allclose(values, [0.3, np.nan, 0.2], rtol=1e-6)
