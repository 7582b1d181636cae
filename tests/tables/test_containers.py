"""However rows are packed, they give the answers of the clean table."""

import collections
import io

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs, polars

import optlik_jax as ol
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
POINTS, Y = blobs(0, 90, 2, 3, separation=3)
FRAME = pd.DataFrame(POINTS * [1, 10], columns=["a", "b"]).astype(float).round(3)
SWAPPED = FRAME[["b", "a"]]
VECTORS = blobs(1, 90, 5, 3)[0]
Row = collections.namedtuple("Row", "b a")


def record_batch(frame):
    return pa.RecordBatch.from_pandas(frame, preserve_index=False)


def reader(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).to_reader(max_chunksize=32)


PACKINGS = {
    "record batch": record_batch,
    "reader": reader,
    "narwhals": nw.from_native,
    "pandas rows": lambda frame: [row for _, row in frame.iterrows()],
    "rows in both orders": lambda frame: [r[:: (-1) ** i] for i, r in frame.iterrows()],
    "named tuples": lambda frame: [Row(*row) for row in frame.to_numpy()],
    "dicts": lambda frame: frame.to_dict("records"),
    "dict of lists": lambda frame: frame.to_dict("list"),
    "dict of arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "structured array": lambda frame: frame.to_records(index=False),
    "other case": lambda frame: frame.rename(columns={"a": " A", "b": "B"}),
}


@pytest.fixture(scope="module", params=["fit", "Samples"])
def clf(request):
    if request.param == "fit":
        return ol.fit(FRAME, Y)
    return ol.Classifier(ol.Wasserstein(0.1), ol.Samples(FRAME, Y))


@pytest.mark.parametrize("name", PACKINGS)
def test_columns_are_found_by_name(clf, name):
    expected = clf.predict_proba(FRAME.to_numpy())
    assert_allclose(clf.predict_proba(PACKINGS[name](SWAPPED)), expected, atol=1e-6)
    assert_allclose(ol.predict_batches(clf, PACKINGS[name](SWAPPED)), expected, atol=1e-5)
    batches = [PACKINGS[name](part) for part in (SWAPPED[:40], SWAPPED[40:])]
    assert_allclose(ol.predict_batches(clf, batches), expected, atol=1e-5)
    grown = ol.add_samples(clf, PACKINGS[name](SWAPPED), Y)
    assert_allclose(grown.samples.points[90:], FRAME, rtol=1e-6)


@pytest.mark.parametrize("name", PACKINGS)
def test_training_keeps_the_names(name):
    built = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(PACKINGS[name](SWAPPED), Y))
    estimator = OptimisticClassifier().fit(PACKINGS[name](SWAPPED), Y)
    assert estimator.n_features_in_ == 2
    for model in built, estimator.classifier_:
        assert_array_equal(model.encode(FRAME), SWAPPED)


def test_one_row_goes_by_its_names(clf):
    expected = clf.predict_proba(FRAME.to_numpy()[3])
    for row in SWAPPED.iloc[3], SWAPPED.iloc[3].to_dict(), Row(*SWAPPED.iloc[3]):
        assert_allclose(clf.predict_proba(row), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"lacks \['a'\] and adds \['aa'\]"):
        clf.predict(SWAPPED.iloc[3].rename({"a": "aa"}))


def test_names_that_match_in_two_ways_are_refused():
    samples = ol.Samples(FRAME.set_axis(["Ab", "aB"], axis=1), Y)
    clf = ol.Classifier(ol.Wasserstein(0.1), samples)
    with pytest.raises(ValueError, match="must have the training columns"):
        clf.predict(FRAME.set_axis(["ab", "AB"], axis=1))


def test_a_dict_that_does_not_fit_is_called_a_dict(clf):
    unnamed = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(POINTS, Y))
    for model in clf, unnamed:
        with pytest.raises(ValueError, match=r"batch 0.*It is a dict.*'label'"):
            ol.predict_batches(model, iter([{"x": POINTS, "label": Y}]))


def test_a_stored_index_is_no_feature():
    frame = FRAME.assign(kind=np.arange(90) % 4).iloc[np.argsort(Y, kind="stable")]
    y, csv, parquet = np.sort(Y), frame.to_csv().encode(), frame.to_parquet()
    clean = ol.fit(frame, y, categorical="kind")
    for table, position in [
        (pq.read_table(io.BytesIO(parquet)), 2),
        (polars().read_parquet(parquet), 2),
        (pd.read_csv(io.BytesIO(csv)), 3),
        (polars().read_csv(csv), 3),
        (pyarrow.csv.read_csv(io.BytesIO(csv)), 3),
    ]:
        assert table.shape[1] == 4
        assert_array_equal(clean.encode(table), clean.encode(frame))
        assert ol.fit(table, y, categorical=position).samples.schema == clean.samples.schema
        assert_allclose(ol.Samples(table, y).points, frame, rtol=1e-6)
        estimator = OptimisticClassifier().fit(table, y)
        assert estimator.n_features_in_ == 3
        assert_array_equal(estimator.predict(table), estimator.predict(frame))


def test_a_last_separator_adds_no_column(clf):
    text = SWAPPED.to_csv(index=False, lineterminator="\n").replace("\n", ",\n").encode()
    for table in pd.read_csv(io.BytesIO(text)), polars().read_csv(text):
        assert table.shape[1] == 3
        assert_allclose(clf.encode(table), FRAME)


def test_indexes_in_different_orders_are_ambiguous(clf):
    y, shuffled = pd.Series(Y), FRAME.sample(frac=1, random_state=0)
    for call in (
        lambda: ol.fit(shuffled, y),
        lambda: ol.fit(shuffled, Y, weights=y + 1),
        lambda: ol.Samples(shuffled, y),
        lambda: ol.add_samples(clf, shuffled, y),
        lambda: ol.conformal(clf, shuffled + 0.1, y),
        lambda: ol.tune(clf, validation=(shuffled + 0.1, y)),
    ):
        with pytest.raises(ValueError, match=r"different orders.*\.loc\[.*to_numpy"):
            call()
    assert_array_equal(ol.Samples(FRAME.set_axis(FRAME.index + 1), y).labels, Y)
    assert_array_equal(OptimisticClassifier().fit(shuffled, y).classifier_.samples.labels, Y)


ARROW_VECTORS = {
    "list": pa.array(VECTORS.tolist(), pa.list_(pa.float32())),
    "large list": pa.array(VECTORS.tolist(), pa.large_list(pa.float32())),
    "fixed list": pa.FixedSizeListArray.from_arrays(VECTORS.ravel(), 5),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS),
}


@pytest.mark.parametrize("name", ARROW_VECTORS)
def test_arrows_vectors(name):
    column = ARROW_VECTORS[name]
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(column, Y))
    assert_array_equal(clf.samples.points, VECTORS)
    expected = clf.predict_proba(VECTORS)
    assert_array_equal(clf.predict_proba(column[7:]), expected[7:])
    pq.write_table(pa.table({"v": column}), file := io.BytesIO())
    batches = pq.ParquetFile(file).iter_batches(32)
    assert_allclose(ol.predict_batches(clf, batches), expected, atol=1e-6)


def test_record_batches_with_text_and_vectors():
    frame = pd.DataFrame({"city": np.array(list("xyz"))[Y], "v": list(VECTORS)})
    clf = ol.fit(record_batch(frame), Y)
    expected = clf.predict_proba(frame)
    assert_allclose(ol.predict_batches(clf, reader(frame[["v", "city"]])), expected, atol=1e-5)


def test_a_lazy_column_is_read_in_slices():
    class Lazy:
        def __len__(self):
            return len(POINTS)

        def __getitem__(self, rows):
            assert rows.stop - (rows.start or 0) <= 16
            return POINTS[rows].tolist()

    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(POINTS, Y))
    actual = ol.predict_batches(clf, Lazy(), batch_size=16)
    assert_allclose(actual, clf.predict_proba(POINTS), atol=1e-6)


@pytest.mark.parametrize("container", [list, tuple, np.ma.stack])
def test_masked_cells_are_missing(container):
    clf = ol.fit(FRAME, Y, allow_missing=True)
    masked = np.ma.masked_array(FRAME.to_numpy()[:4], [[0, 0], [1, 0], [0, 1], [0, 0]])
    expected = clf.predict_proba(masked.filled(np.nan))
    assert not np.allclose(expected, clf.predict_proba(masked.data))
    assert_allclose(clf.predict_proba(container(list(masked))), expected, atol=1e-6)
    assert_allclose(ol.predict_batches(clf, container(list(masked))), expected, atol=1e-5)
