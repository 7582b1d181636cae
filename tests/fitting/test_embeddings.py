import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import SOLVERS, blobs, highs, polars, slope
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_wine, make_classification

import optlik_jax as ol
from optlik_jax._src.metrics.angular import ProjectedByClass
from optlik_jax._src.tuning.held_out import HeldOutRows, Minibatch
from optlik_jax._src.tuning.likelihoods import Likelihoods
from optlik_jax.sklearn import OptimisticClassifier

POINTS, LABELS = blobs(0, 600, 64, 12, separation=0.6)
X, Y, QUERIES, ANSWERS = POINTS[:120], LABELS[:120], POINTS[120:], LABELS[120:]


@pytest.fixture(scope="module")
def clf():
    return ol.fit(X, Y)


def kind_of(clf):
    return repr(clf.method.metric).partition("(")[0]


def log_loss(probabilities, labels):
    return -np.log(np.asarray(probabilities)[np.arange(len(labels)), labels]).mean()


@pytest.mark.parametrize("solver", SOLVERS)
def test_cosine_matches_highs_at_any_length(solver):
    scale, lengths = np.linspace(1, 2, 64), np.geomspace(1e-25, 1e25, 30)[:, None]
    points, x = X[:30].copy(), QUERIES[:4]
    distances = np.sqrt(2 * cdist(x * scale, points * scale, "cosine"))
    points[3], distances[:, 3] = 0, 1
    method = ol.Wasserstein(0.2, ol.Cosine(scale), solver)
    values = ol.likelihood(method, (points * lengths).astype(np.float32), x)
    assert_allclose(values, [highs(d, 0.2, np.ones(30))[0] for d in distances], rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_under_cosine_a_copy_is_at_distance_0_in_any_batch(solver):
    points = np.random.default_rng(0).normal(size=(300, 33)).astype(np.float32)
    labels = np.arange(300) % 2
    method, samples = ol.Wasserstein(0.0, ol.Cosine(), solver), ol.Samples(points, labels)
    inside_jit = jax.jit(lambda x: ol.likelihood(method, samples, x))
    for count in 1, 200:
        for values in ol.likelihood(method, samples, points[:count]), inside_jit(points[:count]):
            assert_allclose(np.asarray(values)[np.arange(count), labels[:count]], 1 / 150, 1e-5)


def test_a_zero_row_has_finite_gradients():
    def value(x):
        return ol.likelihood(ol.Wasserstein(0.5, ol.Cosine()), jnp.eye(2), x)

    assert_allclose(value(jnp.zeros(2)), 0.5)
    assert_array_equal(jax.grad(value)(jnp.zeros(2)), 0)


def test_fit_tells_embeddings_from_tables(clf):
    assert kind_of(clf) == "Projected"
    few_columns_tell = make_classification(400, 80, n_informative=4, random_state=0)
    pixels, digits = load_digits(return_X_y=True)
    for x, y in few_columns_tell, (pixels[:100], digits[:100]), (X * np.geomspace(1, 1e4, 64), Y):
        assert kind_of(ol.fit(x, y)) == "Tabular"


ENCODERS = {
    "any length": lambda x: x * np.exp(3 * np.sin(100 * x[:, :1])),
    "nearly parallel": lambda x: x + 300,
    "float16": np.float16,
    "bfloat16": lambda x: x.astype(jnp.bfloat16),
    "int8": lambda x: np.int8(20 * x),
    "wide": lambda x: x @ np.linalg.qr(np.random.default_rng(0).normal(size=(700, 64)))[0].T,
}


@pytest.mark.parametrize("name", ENCODERS)
def test_any_encoder_does_as_well(clf, name):
    other = OptimisticClassifier().fit(ENCODERS[name](X), Y)
    assert kind_of(other.classifier_) == "Projected"
    usual = log_loss(clf.predict_proba(QUERIES), ANSWERS)
    # Other digits make other folds, and so few rows may then choose other settings.
    assert log_loss(other.predict_proba(ENCODERS[name](QUERIES)), ANSWERS) < 1.35 * usual < 0.42


def test_it_stays_a_wasserstein_likelihood_that_saves_and_grows(clf, tmp_path):
    values = ol.likelihood(clf.method, clf.samples, QUERIES[:8])
    assert_allclose(ol.support(clf, QUERIES[:8], k=16).masses.sum(-1), values, rtol=1e-5)
    ol.save(tmp_path / "model.npz", clf)
    assert_array_equal(ol.load(tmp_path / "model.npz").logits(QUERIES), clf.logits(QUERIES))
    x, y = blobs(1, 400, 64, 8, separation=1.0)
    known, new = y[:80] < 7, y[:80] == 7
    grown = ol.add_samples(ol.fit(x[:80][known], y[:80][known]), x[:80][new], y[:80][new])
    assert np.mean(grown.predict(x[80:][y[80:] == 7]) == 7) > 0.8


def accuracy_after(count, x, y):
    clf = ol.fit(x[:count], y[:count])
    return kind_of(clf), np.mean(clf.predict(x[count:]) == y[count:])


NOISE, TWO = np.random.default_rng(0).normal(size=(460, 100)), np.arange(460) % 2
IN_THE_LENGTH = {
    "an offset": 10 + 2 * TWO[:, None] + NOISE,
    "a spectrum's gain": (1 + 0.3 * TWO[:, None]) * (5 + np.sin(np.arange(100) / 5) + 0.3 * NOISE),
    "a trace's gain": (1 + TWO[:, None]) * NOISE,
}


@pytest.mark.parametrize("name", IN_THE_LENGTH)
def test_a_signal_in_the_length_is_kept(name):
    assert accuracy_after(60, IN_THE_LENGTH[name], TWO)[1] > 0.98


def test_lengths_that_say_nothing_change_nothing(clf):
    assert_allclose(clf.logits(7 * QUERIES), clf.logits(QUERIES), atol=1e-3)


def test_held_out_rows_overrule_the_look_of_embeddings():
    """One class has two gains, with the other's between them, so their mean lengths are alike."""
    gains = np.where(TWO == 0, 2, np.where(np.arange(460) % 4 == 1, 1, 4))
    kind, accuracy = accuracy_after(60, gains[:, None] * (5 + NOISE), TWO)
    assert kind == "Tabular"
    assert accuracy > 0.95


def test_repeating_every_row_changes_nothing(clf):
    repeated = ol.fit(np.repeat(X, 2, 0), np.repeat(Y, 2))
    assert_allclose(repeated.predict_proba(QUERIES), clf.predict_proba(QUERIES), atol=1e-3)
    vectors = X[:4] / np.linalg.norm(X[:4], axis=1, keepdims=True)
    assert kind_of(fit_one_row_a_class(np.tile(vectors, (2, 1)), np.arange(8) % 4)) == "Centred"


def test_packed_bits_are_refused_and_other_bytes_are_not():
    x, y = blobs(0, 200, 128, 4, separation=0.6)
    method = ol.Wasserstein(1.0)
    packed = np.packbits(x > 0, axis=1)
    for rows in packed, (packed.astype(int) - 128).astype(np.int8):
        with pytest.raises(ValueError, match=r"unpackbits.*floats"):
            ol.fit(rows, y, method)
    measured = np.clip(128 + 40 * x[:, :16], 0, 255).astype(np.uint8)
    pixels = measured * (measured > 128)
    for rows in measured, pixels, packed.astype(float):
        assert ol.fit(rows, y, method).samples.points.shape == rows.shape


def test_an_embedding_of_nan_is_no_evidence():
    x = X.copy()
    x[3] = np.nan
    with pytest.warns(UserWarning, match="only NaN, the first in row 3"):
        model = OptimisticClassifier().fit(x, Y)
    assert kind_of(model.classifier_) == "Projected"
    assert model.classifier_.samples.weights[3] == 0
    assert model.score(QUERIES, ANSWERS) > 0.8

    queries = QUERIES[:4].copy()
    queries[1] = queries[2, 5:] = queries[3, :5] = np.nan
    has_no_posterior = np.isnan(model.classifier_.predict_proba(queries)).any(1)
    assert_array_equal(has_no_posterior, [False, True, True, False])
    with pytest.raises(ValueError, match="Row 1 of X has no posterior"):
        model.predict_proba(queries)


def scored_metric():
    """A metric with every part, from random numbers, and its costs written out in float64."""
    rng = np.random.default_rng(0)
    projection, centres, mixing = (rng.normal(size=s) for s in ((64, 40), (9, 40), (9, 5)))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    metric = ProjectedByClass(
        scale=np.ones(64),
        centre=np.full(64, 0.01),
        projection=projection,
        landmarks=centres,
        mixing=mixing,
        shares=[0.6, 4.0, 8.0],
        length_line=[2.0, 2.2],
    )

    def parts(rows):
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        directions = (rows / lengths - 0.01) @ projection
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        scores = np.exp(-cdist(directions, centres, "sqeuclidean")) @ mixing
        scores /= np.sqrt(np.square(scores).sum(1, keepdims=True) + 0.25)
        return directions, np.c_[0.5**0.5 * scores, 2 * (np.log(lengths) - 2.2)]

    def costs(x, points, weights):
        (x_directions, x_scores), (directions, scores) = parts(x), parts(points)
        mean = np.average(scores, 0, weights)
        factors = np.sqrt(1 + np.square(x_scores - mean).sum(1, keepdims=True))
        return factors * np.sqrt(8 + 0.6 * cdist(x_directions, directions, "sqeuclidean"))

    return metric, costs


THREE, WEIGHTS = np.arange(30) % 3, np.r_[1e9, np.linspace(1, 3, 29)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_scores_by_class_are_an_exact_wasserstein_likelihood(solver):
    metric, costs = scored_metric()
    weights = WEIGHTS.clip(max=2)
    samples = ol.Samples(X[:30], THREE, weights=weights)
    values = ol.likelihood(ol.Wasserstein(1.0, metric, solver), samples, QUERIES[:5])
    for label in range(3):
        members = label == THREE
        distances = costs(QUERIES[:5], X[:30][members], weights[members])
        expected = [highs(d, 1.0, weights[members])[0] for d in distances]
        assert_allclose(values[:, label], expected, rtol=1e-5)


def test_every_use_of_the_metric_has_its_class_factors():
    metric, costs = scored_metric()
    samples, method = ol.Samples(X[:30], THREE), ol.Wasserstein(1.0, metric)
    distances = costs(QUERIES[:5], X[:30:3], np.ones(10))
    kernel = ol.likelihood(ol.Kernel(2.0, metric=metric), samples, QUERIES[:5])
    assert_allclose(kernel[:, 0], np.exp(-distances / 2).mean(1), rtol=1e-5)
    joint = ol.joint_log_likelihood(method, samples, QUERIES[:1])
    assert_allclose(joint, ol.log_likelihood(method, samples, QUERIES[0]), rtol=1e-3)

    # Tuning sorts at one radius, and looks the likelihoods at others up in the lists.
    model = ol.prepare(ol.Classifier(method, samples))
    rows = HeldOutRows(QUERIES[:5], np.zeros(5, np.int32), np.ones(5), None)
    likelihoods = Likelihoods(model, [Minibatch.of(rows, 5)])
    likelihoods.at(np.float32(1.0), 0)
    assert likelihoods.reaches(np.float32(0.7))
    expected = [highs(d, 0.7, np.ones(10))[0] for d in distances]
    assert_allclose(np.exp(likelihoods.at(np.float32(0.7), 0))[:, 0], expected, rtol=1e-5)


def test_a_row_that_is_left_out_leaves_its_class_mean():
    """The first row holds nearly all the weight of its class."""
    clf = ol.Classifier(
        ol.Wasserstein(1.0, scored_metric()[0]), ol.Samples(X[:30], THREE, weights=WEIGHTS)
    )
    for row, logits in zip((0, 1, 3), clf.leave_one_out_logits([0, 1, 3]), strict=True):
        others = ol.Samples(X[:30], THREE, weights=WEIGHTS * (np.arange(30) != row))
        assert_allclose(logits, ol.Classifier(clf.method, others, clf.prior).logits(X[row]), 1e-5)


def test_gradients_match_finite_differences(x64):
    clf, x = ol.fit(X.astype(float), Y), QUERIES[0].astype(float)
    gradient = jax.grad(lambda x: clf.logits(x)[0])(x)
    assert_allclose(
        gradient @ X[0].astype(float),
        slope(lambda x: clf.logits(x)[0], x, X[0].astype(float)),
        1e-4,
    )


def test_scales_show_which_features_matter_and_the_estimator_takes_missing_values():
    x = np.c_[POINTS, np.random.default_rng(0).normal(size=(600, 16))]
    model = OptimisticClassifier().fit(x[:120], Y)
    assert model.feature_scales_.shape == (80,)
    assert model.feature_scales_[:64].mean() > model.feature_scales_[64:].mean()
    x[:, 5] = np.nan
    assert model.score(x[120:], ANSWERS) > 0.8


def fit_one_row_a_class(x, y, *method):
    with pytest.warns(UserWarning, match="No row can be held out"):
        return ol.fit(x, y, *method)


def accuracy_and_confidence(clf, queries, answers):
    p = np.asarray(clf.predict_proba(queries))
    return np.mean(p.argmax(1) == answers), p.max(1).mean()


@pytest.mark.parametrize("features", [16, 128], ids=["a table", "embeddings"])
def test_one_row_a_class_warns_and_is_about_as_sure_as_it_is_right(features):
    """The rows vary in 16 directions. As with some encoders, wide ones share a large one too."""
    rng = np.random.default_rng(0)
    answers = np.arange(800) % 200
    x = rng.normal(size=(200, 16))[answers] + 0.6 * rng.normal(size=(800, 16))
    if features > 16:
        x = x @ np.linalg.qr(rng.normal(size=(features, 16)))[0].T + 2
    clf = fit_one_row_a_class(x[:200], answers[:200])
    assert kind_of(clf) == ("Tabular" if features == 16 else "Centred")
    accuracy, confidence = accuracy_and_confidence(clf, x[200:], answers[200:])
    assert accuracy > 0.6
    assert abs(confidence - accuracy) < 0.2


@pytest.mark.parametrize("method", [None, ol.Kernel(1.0), ol.Kernel(1.0, "epanechnikov")])
def test_one_row_of_each_wine_is_not_taken_as_proof(method):
    x, y = load_wine(return_X_y=True)
    rows = [0, 70, 150]
    accuracy, confidence = accuracy_and_confidence(
        fit_one_row_a_class(x[rows], y[rows], method), x, y
    )
    assert accuracy > 0.7
    assert -0.2 < confidence - accuracy < 0.08


VECTORS = {
    "pandas arrays": lambda x: pd.DataFrame({"text": list(x)}),
    "pandas lists": lambda x: pd.DataFrame({"text": x.tolist()}),
    "pandas series": lambda x: pd.Series(list(x)),
    "Polars array": lambda x: polars().DataFrame({"text": x}),
    "Polars list": lambda x: polars().DataFrame({"text": x.tolist()}),
    "Polars series": lambda x: polars().Series(x),
    "Arrow list": lambda x: pa.table({"text": list(x)}),
}


@pytest.mark.parametrize("name", VECTORS)
def test_cells_that_are_vectors_are_taken_as_their_numbers(clf, name):
    wrapped, expected = VECTORS[name], clf.predict_proba(QUERIES)
    for model in clf, ol.fit(wrapped(X), Y), OptimisticClassifier().fit(wrapped(X), Y):
        assert_allclose(model.predict_proba(wrapped(QUERIES)), expected, atol=0.02)


def test_vectors_beside_other_columns_and_ragged_ones(tmp_path):
    table = pd.DataFrame({"v": list(X[:, :3]), "city": np.where(Y % 2, "York", "Bath")})
    ol.save(tmp_path / "model.npz", OptimisticClassifier().fit(table, Y))
    model = ol.load(tmp_path / "model.npz")
    assert_array_equal(model.classifier_.encode(table)[:, :3], X[:, :3])
    new = pd.DataFrame({"v": list(QUERIES[:, :3]), "city": np.where(ANSWERS % 2, "York", "Bath")})
    assert np.mean(model.predict(new) % 2 == ANSWERS % 2) > 0.95
    for cell in X[0, :2], None:
        table.at[7, "v"] = cell
        with pytest.raises(ValueError, match=r"column 'v' of x.*row 7"):
            ol.fit(table, Y)
