import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optlik_jax as ol

W = ol.Wasserstein
POINTS, LABELS = np.array([[0.0, 0], [1, 0], [4, 1], [5, 1]], np.float32), np.array([0, 0, 1, 1])
SAMPLES = ol.Samples(POINTS, LABELS)
CLASSIFIER = ol.Classifier(W(0.2), SAMPLES)


@pytest.mark.parametrize(
    ("method", "samples", "x", "expected"),
    [
        (W(0.25), [0, 1], 0, 0.75),
        (W(0.25, ol.L2()), [10001], 10000, 0.25),
        (W(51), np.array([255], np.uint8), np.uint8(0), 0.2),
        (W(51), jnp.array([255], jnp.uint8), jnp.uint8(0), 0.2),
        (W(2**39), np.array([2**40]), 0, 0.5),
        (W(0.25), [False, True], False, 0.75),
        (W(3e4), np.array([6e4], np.float16), np.float16(-6e4), 0.25),
        (W(0.25), jnp.array([0, 1], jnp.bfloat16), 0, 0.75),
        (W(1), ol.Samples([0, 1, 3], weights=[0, 2, 1]), 0, 7 / 9),
        (W(1), ol.Samples([0, 1, 3], weights=[0, 2e30, 1e30]), 0, 7 / 9),
        (W(1), [1, 1, 3], 0, 7 / 9),
        (W(0), [0, 0, 3], 0, 2 / 3),
        (W(0.25), 1.7e9 + np.array([0, 1]), 1.7e9, 0.75),
        (W(0.25), 2**40 + np.array([0, 1]), 2**40, 0.75),
    ],
)
def test_hand_worked_inputs(method, samples, x, expected):
    value = ol.likelihood(method, samples, x)
    assert (value.shape, value.dtype) == ((), np.float32)
    assert_allclose(value, expected, rtol=1e-6)


@pytest.mark.parametrize("radius", [5 / 3, 2, 1e30, np.inf])
def test_a_radius_of_the_mean_distance_gives_exactly_one(radius):
    assert ol.likelihood(W(radius), [1, 1, 3], 0) == 1


def test_the_data_decides_the_precision(x64):
    assert ol.Classifier(W(0.2), SAMPLES).predict_proba(POINTS).dtype == np.float32
    assert ol.likelihood(W(0.2), SAMPLES, POINTS.astype(float)).dtype == np.float64


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batch_shapes(batch):
    assert CLASSIFIER.predict_proba(np.zeros((*batch, 2))).shape == (*batch, 2)


@pytest.mark.parametrize("method", [W(0.2), ol.Kernel(1.0), ol.Hellinger(0.1), ol.Moment(0.1)])
def test_an_empty_class_and_bad_queries_leave_the_other_gradients_finite(method):
    x = np.array([[1, 0], [np.nan, 0], [0, np.inf]], np.float32)

    def first_row(method, points, temperature):
        samples = ol.Samples(points, 2 * LABELS)
        probabilities = ol.Classifier(method, samples, [1, 1, 1], temperature).predict_proba(x)
        return probabilities[0, 0], probabilities

    gradients, p = jax.jit(jax.grad(first_row, (0, 1, 2), has_aux=True))(method, POINTS, 1.0)
    assert p[0, 0] > p[0, 2] > p[0, 1] == 0
    assert np.isnan(p[1:]).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_predict_gives_minus_one_for_a_bad_query():
    assert_array_equal(
        CLASSIFIER.predict([[0, 0], [np.nan, 0], [5, 0], [np.inf, 0]]), [0, -1, 1, -1]
    )
    masked = np.ma.masked_equal([[0, 0], [9, 0], [5, 0], [5, 9]], 9)
    assert_array_equal(CLASSIFIER.predict(masked), [0, -1, 1, -1])


def test_the_posterior_is_the_prior_when_every_likelihood_is_zero():
    assert_allclose(ol.Classifier(W(0.0), SAMPLES, [1, 3]).predict_proba([9, 9]), [0.25, 0.75])


@pytest.mark.parametrize("labels", [LABELS.astype(bool), LABELS.astype(float), list(LABELS)])
def test_labels_may_be_booleans_or_whole_floats(labels):
    assert_array_equal(ol.Samples(POINTS, labels).labels, LABELS)


def test_overwriting_the_arrays_leaves_the_model_alone():
    arrays = [POINTS.copy(), LABELS.astype(np.int32), np.ones(4, np.float32), np.float32([0.2] * 2)]
    clf = ol.Classifier(W(arrays[3]), ol.Samples(*arrays[:2], weights=arrays[2]))
    for array in arrays:
        array[:] = 1
    assert_allclose(clf.predict_proba(POINTS), CLASSIFIER.predict_proba(POINTS), rtol=1e-6)
    with pytest.raises(AttributeError):
        clf.temperature = 2.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.Samples([[0, 1], [2, np.nan]]), "row 1"),
        (lambda: ol.Samples([0, 1e300]), "float32.*row 1"),
        (lambda: ol.Samples(np.zeros((0, 2))), "no samples"),
        (lambda: ol.Samples(np.zeros((2, 2, 2))), r"\(2, 2, 2\)"),
        (lambda: ol.Samples([[0, 1], [2]]), "rectangular"),
        (lambda: ol.Samples(["1", "2"]), "real numbers"),
        (lambda: ol.Samples([1j]), "complex"),
        (lambda: ol.Samples([0, 1], weights=[1, -1]), r"weights\[1\] is -1"),
        (lambda: ol.Samples([0, 1], weights=[0, 0]), "all zero"),
        (lambda: ol.Samples([0, 1], weights=[1]), r"\(2,\)"),
        (lambda: ol.Samples([0, 1], [0]), r"\(2,\)"),
        (lambda: ol.Samples([0, 1], [0, 2], num_classes=2), r"labels\[1\] is 2"),
        (lambda: ol.Samples([0, 1], ["a", "b"]), "OptimisticClassifier"),
        (lambda: ol.Samples([0, 1], [0, 0.5]), "OptimisticClassifier"),
        (lambda: ol.Samples([0, 1], [-1, 1]), "OptimisticClassifier"),
        (lambda: ol.Samples([0, 1], [0, 2**40]), "limit is 1,000,000"),
        (lambda: jax.jit(lambda y: ol.Samples(POINTS, y))(LABELS), "num_classes"),
        (lambda: W([0.1, -0.1]), r"radius\[1\]"),
        (lambda: W(np.nan), "radius is nan"),
        (lambda: W([[0.1]]), "one value per class"),
        (lambda: W(0.1, solver="fast"), "'sort', 'search'"),
        (lambda: W(0.1, ol.L1), "the class L1"),
        (lambda: ol.Kernel(0.0), "bandwidth must be > 0"),
        (lambda: ol.Kernel(1.0, "cosine"), "'gaussian'"),
        (lambda: ol.Moment(-1), "ridge"),
        (lambda: ol.FDivergence(0.1, lambda t: t**2), r"f\(1\) = 0"),
        (lambda: ol.likelihood("w", SAMPLES, POINTS), "method must be"),
        (lambda: ol.likelihood(W([1, 1, 1]), SAMPLES, POINTS), "2 classes"),
        (lambda: ol.likelihood(W(1), SAMPLES, np.zeros((5, 3))), r"\(5, 3\).*\(4, 2\)"),
        (lambda: ol.likelihood(W(1, ol.L1([1, 1, 1])), SAMPLES, POINTS), "2 features"),
        (lambda: ol.likelihood(W(1, ol.Mahalanobis(np.eye(3))), SAMPLES, POINTS), "2 features"),
        (lambda: ol.likelihood(W(1, ol.Metric(lambda _, a, b: a)), SAMPLES, POINTS), "scalar"),
        (lambda: ol.wasserstein_likelihood([1, -1], 1), r"distances\[1\]"),
        (lambda: ol.wasserstein_likelihood(np.ones((3, 2)), [1, 1]), "broadcast"),
        (lambda: ol.moved_mass(ol.Moment(), SAMPLES, POINTS), "no optimal measure"),
        (lambda: ol.moved_mass(ol.Kernel(1), SAMPLES, POINTS), "no optimal measure"),
        (lambda: ol.Classifier(W(1), ol.Samples(POINTS)), "no labels"),
        (lambda: ol.Classifier(W(1), SAMPLES, [1, 1, 1]), "2 classes"),
        (lambda: ol.Classifier(W(1), SAMPLES, [0, 0]), "zero for every class"),
        (lambda: ol.Classifier(W(1), SAMPLES, temperature=0), "temperature must be > 0"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@jax.jit
def traced_probabilities(points, labels, weights, radius, prior, temperature):
    samples = ol.Samples(points, labels, weights=weights, num_classes=2)
    return ol.Classifier(W(radius), samples, prior, temperature).predict_proba(POINTS)


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("points", np.nan),
        ("points", np.inf),
        ("labels", 2),
        ("labels", -1),
        ("labels", 0.5),
        ("weights", -1),
        ("radius", -0.1),
        ("radius", np.nan),
        ("prior", -0.1),
        ("temperature", -1),
    ],
)
def test_a_bad_traced_value_gives_nan(name, bad):
    good = {"points": POINTS, "labels": LABELS, "weights": [1] * 4, "radius": [0.2] * 2}
    good |= {"prior": [1, 1], "temperature": 1}
    arguments = {key: np.array(value, np.float32) for key, value in good.items()}
    assert_allclose(traced_probabilities(**arguments), CLASSIFIER.predict_proba(POINTS), rtol=1e-6)
    arguments[name].flat[0] = bad
    assert np.isnan(traced_probabilities(**arguments)).all()


def test_importing_starts_no_backend_and_changes_no_setting():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import optlik_jax
assert dict(jax.config.values) == before
assert not {"sklearn", "matplotlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)
