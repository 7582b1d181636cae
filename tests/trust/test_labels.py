import datetime
import enum
import io
import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs, polars
from scipy import sparse

import optlik_jax as ol
from optlik_jax import plot
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
POINTS, NUMBERS = blobs(0, 420, 2, 2, separation=4)
NAMES = np.array(["no", "yes"])[NUMBERS]
X, CODES, Y = POINTS[:120], NUMBERS[:120], NAMES[:120]
QUERIES, ANSWERS = POINTS[120:], NAMES[120:]


@pytest.fixture(scope="module")
def clf():
    return ol.fit(X, Y)


@pytest.fixture(scope="module", params=["classifier", "estimator"])
def model(request, clf):
    return clf if request.param == "classifier" else OptimisticClassifier().fit(X, Y)


def reloaded(model):
    ol.save(file := io.BytesIO(), model)
    return ol.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "y",
    [
        list(Y),
        pd.Series(Y, dtype="category"),
        lambda: polars().Series(Y),
        Y.astype("S"),
        2 * CODES - 1,
        CODES + 10**12,
        np.array(["2024-01-01", "2025-01-01"], "M8[D]")[CODES],
    ],
)
def test_labels_of_any_kind_come_back(clf, y):
    y = y() if callable(y) else y
    fitted = reloaded(ol.fit(X, y))
    assert_array_equal(fitted.classes, np.unique(np.asarray(y)))
    assert_array_equal(fitted.predict(X), fitted.classes[np.asarray(clf.logits(X)).argmax(1)])


@pytest.mark.devices(2)
def test_labels_outlast_everything_that_keeps_the_model(clf):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("d",))
    tuned = ol.tune(clf, validation=(QUERIES, ANSWERS), steps=2).classifier
    others = (
        tuned,
        ol.shard(clf, mesh, samples="d"),
        ol.prepare(clf),
        pickle.loads(pickle.dumps(clf)),
    )
    for other in others:
        assert other.classes.tolist() == ["no", "yes"]
        assert np.mean(other.predict(QUERIES) == ANSWERS) > 0.9


def test_errors_name_the_label(clf):
    with pytest.raises(TypeError, match="logits"):
        jax.jit(clf.predict)(X)
    with pytest.raises(ValueError, match="Row 1 of x has no posterior"):
        clf.predict([[0, 0], [np.inf, 0]])
    with pytest.raises(ValueError, match="the label 'maybe'"):
        ol.conformal(clf, X[:2], ["no", "maybe"])
    with pytest.raises(ValueError, match="only one class, 'no'"):
        ol.fit(X, ["no"] * 120)
    with pytest.raises(TypeError, match="labels are like 'no'"):
        ol.add_samples(clf, X[:1], [2])
    with pytest.warns(UserWarning, match=r"\[' drop ', 'DROP', 'drop'\]"):
        ol.fit(X, np.array(["drop", " drop ", "DROP"])[np.arange(120) % 3])


def test_sparse_whole_numbers_are_names(clf):
    codes = np.array([10001, 90210])
    named = ol.fit(X, codes[CODES])
    assert_array_equal(named.classes, codes)
    assert_array_equal(named.predict(X), codes[(clf.predict(X) == "yes").astype(int)])
    assert_allclose(named.predict_proba(X[:9]), clf.predict_proba(X[:9]), atol=1e-5)


def test_the_label_of_a_row_without_weight_is_no_class():
    for y, dropped in (CODES.copy(), -1), (Y.astype(object), "unknown"), (Y.astype(object), None):
        weights = np.arange(len(y)) % 7 > 0
        expected = ol.fit(X, y, weights=weights)
        y[::7] = dropped
        actual = ol.fit(X, y, weights=weights)
        assert_array_equal(actual.classes, expected.classes)
        assert_allclose(actual.predict_proba(QUERIES), expected.predict_proba(QUERIES), atol=1e-5)
        assert_array_equal(ol.add_samples(actual, X, y, weights=weights).classes, expected.classes)


def test_every_function_takes_the_model_and_its_labels(model):
    sets = ol.conformal(model, QUERIES[:150], ANSWERS[:150]).predict_set(QUERIES[150:])
    assert 0.8 < np.mean(sets[np.arange(150), NUMBERS[270:]]) < 0.98
    assert_array_equal(CODES[ol.support(model, X[:1], k=1).rows[0, :, 0]], [0, 1])
    assert_allclose(ol.predict_batches(model, X), model.predict_proba(X), atol=1e-4)
    legend = plot.decision_regions(model, resolution=5).get_legend_handles_labels()[1]
    assert legend == ["no", "yes"]
    grown = reloaded(ol.add_samples(model, [[40.0, 40.0]], ["maybe"]))
    assert type(grown) is type(model)
    is_estimator = isinstance(model, OptimisticClassifier)
    expected = ["maybe", "no", "yes"] if is_estimator else ["no", "yes", "maybe"]
    assert ol.prepare(grown).classes.tolist() == expected
    assert grown.predict([[40.0, 40.0]]).tolist() == ["maybe"]


def test_removed_rows_leave_the_model_of_the_others(model):
    smaller = reloaded(ol.remove_samples(model, np.arange(0, 120, 3)))
    assert type(smaller) is type(model)
    own, kept = getattr(smaller, "classifier_", smaller), np.arange(120) % 3 > 0
    assert_array_equal(own.samples.points, X[kept])
    built = ol.Classifier(own.method, ol.Samples(X[kept], CODES[kept]), own.prior, own.temperature)
    assert_allclose(smaller.predict_proba(X), built.predict_proba(X), atol=1e-5)
    assert set(ol.remove_samples(model, Y == "yes").predict(X)) == {"no"}
    for rows, cause in ([-1], "pads support"), (np.arange(120), "at least one"):
        with pytest.raises(ValueError, match=cause):
            ol.remove_samples(model, rows)


def test_a_default_prior_follows_the_remaining_rows():
    def classifier(rows):
        return ol.Classifier(ol.Wasserstein(0.3), ol.Samples(X[rows], CODES[rows]))

    removed = ol.remove_samples(classifier(slice(None)), np.arange(50))
    assert_allclose(removed.logits(X), classifier(slice(50, None)).logits(X), rtol=1e-5)


def test_each_class_is_covered_and_one_without_enough_rows_is_in_every_set():
    rng = np.random.default_rng(0)
    y = 1 * (rng.random(12_000) < 0.06)
    x = rng.normal(size=(12_000, 4)) + 0.8 * y[:, None]
    samples = ol.Samples(x[:1000], y[:1000])
    clf = ol.Classifier(ol.Wasserstein(0.2), samples, temperature=0.3)

    def coverage(per_class):
        predictor = reloaded(ol.conformal(clf, x[1000:6000], y[1000:6000], per_class=per_class))
        sets = np.asarray(predictor.predict_set(x[6000:]))
        assert_array_equal(jax.jit(ol.Conformal.predict_set)(predictor, x[6000:6064]), sets[:64])
        return [sets[y[6000:] == c, c].mean() for c in (0, 1)]

    assert coverage(False)[1] < 0.2
    assert_allclose(coverage(True), 0.9, atol=0.05)
    few = np.r_[np.flatnonzero(y == 0)[-100:], np.flatnonzero(y == 1)[-8:]]
    sets = ol.conformal(clf, x[few], y[few], per_class=True).predict_set(x[:300])
    assert sets.all(0).tolist() == [False, True]


class Colour(str, enum.Enum):  # noqa: UP042
    RED = "red"
    GREEN = "green"


DAYS = pd.to_datetime(["2024-03-30 09:30", "2024-10-27 12:00"])
PAIRS = {
    "members of a (str, Enum)": [Colour.GREEN, Colour.RED],
    "dates": [day.date() for day in DAYS],
    "datetimes": list(DAYS.to_pydatetime()),
    "datetimes in a zone": list(DAYS.tz_localize("Europe/Paris").to_pydatetime()),
    "datetimes at an offset": list(DAYS.tz_localize(datetime.UTC).to_pydatetime()),
    "nanoseconds in a zone": list(pd.to_datetime([1, 2], utc=True).tz_convert("Asia/Tokyo")),
    "times": [datetime.time(9, 30), datetime.time(12)],
    "quarters": list(DAYS.to_period("Q-MAR")),
    "weeks": list(DAYS.to_period("W")),
    "beyond int64": [7, 2**63 + 1],
    "beyond uint64": [-(2**63) - 1, 2**63 + 1],
}


@pytest.mark.parametrize("container", [list, pd.Series])
@pytest.mark.parametrize("name", PAIRS)
def test_ordinary_labels_are_predicted_saved_and_matched(name, container):
    y = container([PAIRS[name][code] for code in CODES])
    for fitted in ol.fit(X, y), OptimisticClassifier().fit(X, y):
        for model in reloaded(fitted), pickle.loads(pickle.dumps(fitted)):
            assert np.mean(pd.Series(model.predict(X)) == pd.Series(list(y))) > 0.9
        assert len(ol.prepare(ol.add_samples(model, X[:2], y[:2])).classes) == 2
        assert (
            ol.conformal(model, X + 0.01, y).predict_set(X + 0.01)[np.arange(120), CODES].mean()
            > 0.85
        )
    assert model.score(X, y) > 0.9


def test_a_saved_label_keeps_its_zone_and_a_date_matches_in_any_form():
    zoned = reloaded(ol.fit(X, pd.Series(DAYS.tz_localize("Europe/Paris")[CODES])))
    assert [str(label.tzinfo) for label in zoned.classes] == ["Europe/Paris"] * 2
    with pytest.raises(TypeError, match="labels are like"):
        ol.add_samples(zoned, X[0], DAYS[0])

    dated = ol.fit(X, np.array(["2024-01-01", "2025-01-01"], "M8[D]")[CODES])
    new_year = pd.Timestamp("2025-01-01")
    for same in new_year, new_year.date(), new_year.as_unit("ns").to_datetime64():
        assert ol.add_samples(dated, X[0], same).samples.labels.tolist()[-1] == 1


@pytest.mark.parametrize("added", [7, -7, 7.0, np.int64(7)])
def test_large_labels_stay_apart_when_a_small_one_is_added(added):
    large = [2**63 + 1, 2**63 + 2]
    clf = ol.fit(X, np.array(large, np.uint64)[CODES])
    grown = reloaded(ol.add_samples(clf, [[40.0, 40.0]], [added]))
    assert grown.classes.tolist() == [*large, added]
    assert grown.predict(X).tolist() == clf.predict(X).tolist()


def test_booleans_are_predicted_as_a_mask():
    is_yes, frame = Y == "yes", pd.DataFrame(X)
    built = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(X, is_yes))
    for clf in built, reloaded(ol.fit(X, is_yes)):
        expected = np.asarray(clf.logits(X)).argmax(1) == 1
        assert frame[clf.predict(X)].index.tolist() == np.flatnonzero(expected).tolist()
        assert_array_equal(np.asarray(jax.jit(clf.predict)(X)), expected, strict=True)
        assert ol.add_samples(clf, X[0], 1).predict(X).dtype == bool
    with pytest.raises(ValueError, match="Row 0 of x has no posterior"):
        clf.predict([np.inf, 0])
    assert jax.jit(ol.add_samples(clf, [40.0, 40.0], 3).predict)(np.float32([40, 40])) == 3


SEVERAL = {
    "lists": [["a", "b"], ["a"]] * 60,
    "pairs": [("a", "b"), ("a", "c")] * 60,
    "a series of sets": pd.Series([{1, 2}, {3}] * 60),
    "a Polars list": lambda: polars().Series([[1, 2], [3]] * 60),
    "a matrix": np.eye(3, dtype=int)[CODES],
    "a frame": pd.get_dummies(Y),
    "a sparse matrix": sparse.csr_matrix(np.eye(3)[CODES]),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_labels_for_a_row_are_refused(name, clf):
    y = SEVERAL[name]() if callable(SEVERAL[name]) else SEVERAL[name]
    fits = ol.fit, ol.Samples, OptimisticClassifier().fit
    for function in *fits, partial(ol.add_samples, clf), partial(ol.conformal, clf):
        with pytest.raises(ValueError, match="posterior is over one label"):
            function(X, y)


def test_a_class_that_is_added_at_a_tiny_weight_keeps_its_prior():
    x, y, weights = np.arange(6.0), np.array([0, 0, 0, 1, 2, 2]), np.full(6, np.exp(-200))
    first = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(x[:4], y[:4], weights=weights[:4]))
    for clf in first, pickle.loads(pickle.dumps(first)):
        grown = ol.add_samples(clf, x[4:], y[4:], weights=weights[4:])
        assert_allclose(grown.prior, [3 / 6, 1 / 6, 2 / 6], rtol=1e-5)
