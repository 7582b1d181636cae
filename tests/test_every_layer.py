"""A short tour of the library, in which no two axes have the same length.

test_types.py runs it under jaxtyping's runtime checker, so that the annotated shapes are tested.
"""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import blobs, greedy

import optlik_jax as ol
from optlik_jax._src.core import numerics

pytestmark = pytest.mark.skipif(
    not hasattr(numerics.safe_log, "__wrapped__"), reason="test_types.py runs it under the checker"
)
POINTS, LABELS = blobs(0, 67, 5, 3)
X = POINTS[:7] + np.float32(0.3)
SAMPLES = ol.Samples(POINTS, LABELS)


def test_the_checker_refuses_a_wrong_shape():
    with pytest.raises(TypeError):
        numerics.normalised(jnp.ones(()))


@pytest.mark.parametrize("solver", ["auto", "greedy", "sort", "search", "fused"])
def test_each_solver_with_its_derivatives_and_masses(solver):
    method = ol.Wasserstein(0.2, ol.L2(), solver)
    distances = np.linalg.norm(X[:, None] - POINTS[LABELS == 0], axis=-1)
    expected = [greedy(row, 0.2, np.ones(len(row))) for row in distances]
    values, pull_back = jax.vjp(lambda x: ol.likelihood(method, SAMPLES, x), X)
    assert_allclose(values[:, 0], expected, rtol=1e-4)
    assert pull_back(values)[0].any()
    masses = ol.support(ol.Classifier(method, SAMPLES), X, k=30).masses
    assert_allclose(masses.sum(-1), values, rtol=1e-4)


@pytest.mark.parametrize("method", [ol.Kernel(1.0), ol.KL(0.1), ol.Gaussian(0.1)])
def test_other_methods_leave_a_row_out(method):
    logits = ol.Classifier(method, SAMPLES, [1, 1, 1]).leave_one_out_logits()
    others = ol.Classifier(method, ol.Samples(POINTS[1:], LABELS[1:]), [1, 1, 1])
    assert_allclose(logits[0], others.logits(POINTS[0]), rtol=1e-3)


def test_one_observation_has_its_own_likelihood_jointly():
    method = ol.Wasserstein(0.2)
    joint = ol.joint_log_likelihood(method, SAMPLES, X[:1])
    assert_allclose(joint, ol.log_likelihood(method, SAMPLES, X[0]), atol=1e-3)


@pytest.mark.brief_fits
def test_a_table_is_fitted_guarded_and_saved():
    table = pd.DataFrame(POINTS).assign(time=1.7e9 + LABELS, city=np.where(LABELS, "York", "Bath"))
    guard = ol.conformal(ol.fit(table[:45], LABELS[:45]), table[45:], LABELS[45:])
    ol.save(file := io.BytesIO(), guard)
    clf = ol.load(io.BytesIO(file.getvalue())).classifier
    assert np.mean(ol.predict_batches(clf, table[45:]).argmax(1) == LABELS[45:]) > 0.9


def test_radii_are_tuned_from_sorted_lists_and_in_a_loop_of_ones_own():
    clf = ol.Classifier(ol.Wasserstein(np.ones(3)), SAMPLES)
    tuned, losses = ol.tune(clf, learn=("radius", "temperature"), steps=5, penalty=1.0)
    assert losses[-1] < losses[0]
    params, build = ol.trainable(tuned, ("radius", "prior"))
    logits = build(params).leave_one_out_logits([0, 1])
    assert_allclose(logits, tuned.leave_one_out_logits()[:2], rtol=1e-4)
    assert ol.grid_search(clf, [0.1, 1.0], folds=2).scores.shape == (2, 2, 2)


def test_few_shot_ignores_padding():
    padded = ol.Samples(POINTS, [*LABELS[:-1], -1], weights=[1] * 66 + [0])
    expected = ol.few_shot(ol.Samples(POINTS[:-1], LABELS[:-1])).logits(X)
    assert_allclose(ol.few_shot(padded).logits(X), expected, rtol=1e-4)
