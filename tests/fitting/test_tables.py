"""Tables as people have them. Most have one shape, so that they share one compilation."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from oracles import polars
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import optlik_jax as ol
from optlik_jax import plot
from optlik_jax.sklearn import OptimisticClassifier

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1300, 4))
Y = (X[:, 0] * X[:, 1] + 0.5 * X[:, 2] + 0.3 * RNG.normal(size=1300) > 0).astype(int)
TRAIN, TEST = slice(300), slice(300, None)
MIXED = pd.DataFrame(
    {
        "size": np.where(RNG.random(1300) < 0.05, np.nan, X[:, 0]),
        "side": np.where(X[:, 1] > 0, "north", "south"),
        "when": pd.Timestamp("2024-06-01") + pd.to_timedelta((1e3 * X[:, 2]).round(), "s"),
        "flag": X[:, 3] > 0,
    }
)


def accuracy(model, x, y=Y):
    return np.mean(np.asarray(model.predict(x[TEST])) == y[TEST])


@pytest.fixture(scope="module")
def plain():
    return ol.fit(pd.DataFrame(X[TRAIN], columns=list("abcd")), Y[TRAIN])


@pytest.fixture(scope="module")
def mixed():
    return ol.fit(MIXED[TRAIN], Y[TRAIN])


def test_columns_are_matched_by_name(plain):
    frame = pd.DataFrame(X, columns=list("abcd"))
    assert accuracy(plain, frame[list("dcba")]) == accuracy(plain, X) >= 0.83
    assert accuracy(plain, pd.DataFrame(X)) == accuracy(plain, X)
    for bad, message in [
        (frame.drop(columns="b"), "lacks.*'b'"),
        (frame.add_prefix("new"), "by position, pass an array"),
        (frame.assign(e=1), "adds.*'e'"),
        (frame.assign(c="x"), "'c'.*text"),
    ]:
        with pytest.raises(ValueError, match=message):
            plain.predict(bad)
    assert plain.predict([np.nan, 0, 0, 0]) == -1


def test_the_seed_and_the_order_of_the_columns_hardly_matter(plain):
    other = ol.fit(X[TRAIN, ::-1], Y[TRAIN], key=jax.random.key(5))
    assert_allclose(other.predict_proba(X[TEST, ::-1]), plain.predict_proba(X[TEST]), atol=0.1)


@pytest.mark.parametrize("wild", [1e12, 9.97e36, -9.97e36])
def test_wild_cells_do_not_spoil_their_column(wild, plain):
    x = X.copy()
    x[7, 0] = x[11:14, 2] = wild
    assert accuracy(ol.fit(x[TRAIN], Y[TRAIN]), X) > accuracy(plain, X) - 0.02


def test_groups_keep_copies_from_predicting_their_twins():
    x = X[:100].repeat(3, 0) + 0.01 * np.random.default_rng(0).normal(size=(300, 4))
    grouped = ol.fit(x, Y[:100].repeat(3), groups=[f"patient {i // 3}" for i in range(300)])
    models = grouped, ol.fit(X[:100], Y[:100])
    losses = [
        -np.log(np.asarray(m.predict_proba(X))[np.arange(1300), Y])[TEST].mean() for m in models
    ]
    assert losses[0] < losses[1] + 0.04
    assert accuracy(grouped, X) > accuracy(models[1], X) - 0.02


def test_text_gaps_and_dates_in_any_spelling(mixed):
    frame, expected = MIXED[TEST], mixed.predict_proba(MIXED[TEST])
    assert accuracy(mixed, MIXED) > 0.78
    for same in [
        frame.convert_dtypes(),
        frame.assign(side=pd.Categorical(frame.side, ["south", "east", "north"])),
        frame.assign(
            when=frame.when.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.as_unit("ms")
        ),
        frame.assign(size=frame["size"].map(str), when=frame.when.map(str)),
        mixed.encode(frame),
    ]:
        assert_allclose(mixed.predict_proba(same), expected, atol=1e-5)
    assert_allclose(ol.predict_batches(mixed, [frame[:9], frame[9:]]), expected, atol=1e-4)
    with pytest.warns(UserWarning, match="'side'.*'east'"):
        unseen = mixed.predict_proba(frame.assign(side="east", flag=None, when=pd.NaT))
    assert np.isfinite(unseen).all()


def test_a_polars_frame_gets_the_answers_of_a_pandas_one(mixed):
    frame = polars().from_pandas(MIXED[TEST])
    assert_allclose(mixed.predict_proba(frame), mixed.predict_proba(MIXED[TEST]), atol=1e-5)


@pytest.mark.parametrize("read", [pd.read_csv, lambda file: polars().read_csv(file)])
def test_files_as_spreadsheets_save_them(read, mixed):
    def saved(**options):
        return io.BytesIO(MIXED[TEST].to_csv(index=False, **options).encode("utf-8-sig"))

    expected = mixed.predict_proba(MIXED[TEST])
    assert_allclose(mixed.predict_proba(read(saved(na_rep="NA"))), expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"'size'.*decimal comma"):
        ol.fit(read(saved(decimal=",")), Y[TEST])
    with pytest.raises(ValueError, match=r"'when'.*dates as text"):
        ol.fit(read(saved(date_format="%d/%m/%Y")), Y[TEST])
    frame = read(io.BytesIO(b"a,b\n1,u\n2,v\n,\n"))
    with pytest.raises(ValueError, match=r"missing value.*row 2"):
        OptimisticClassifier().fit(frame[["a"]], frame["b"])


@pytest.mark.devices(2)
def test_a_mixed_model_differentiates_shards_and_draws(mixed):
    frame, x = MIXED[300:316], mixed.encode(MIXED[300:316])
    method, to_x = jax.jit(
        jax.grad(lambda m, x: ol.log_likelihood(m, mixed.samples, x).sum(), (0, 1))
    )(mixed.method, x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((method, to_x)))
    assert np.asarray(method.metric.scale).all()
    sharded = ol.shard(mixed, jax.make_mesh((2,), ("d",)), samples="d")
    assert_allclose(sharded.predict_proba(frame), mixed.predict_proba(frame), atol=1e-4)
    ax = plot.supporting_samples(mixed, frame[:1], features=("when", "side"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["north", "south"]
    pyplot.close(ax.figure)


def test_trust_takes_frames_and_new_levels(mixed):
    guard = ol.conformal(mixed, MIXED[300:800], Y[300:800])
    assert np.asarray(guard.predict_set(MIXED[800:]))[np.arange(500), Y[800:]].mean() > 0.86
    strangers = MIXED[:2].assign(side=["east", "west"])
    assert np.max(guard.p_value(strangers)) < 0.01
    grown = ol.add_samples(mixed, strangers, [2, 3])
    assert len(set(grown.encode(strangers)[:, 1])) == 2
    assert_array_equal(np.asarray(ol.support(grown, strangers).rows)[0, 2:, 0], [300, 301])


def test_gaps_and_codes_carry_signal():
    codes = np.random.default_rng(0).integers(12, size=1300)
    y = np.isin(codes, [1, 4, 5, 9]) | (X[:, 0] > 0.8)
    x = np.c_[np.where(X[:, 0] > 0.8, np.nan, X[:, 1]), 10 * codes]
    assert accuracy(ol.fit(x[TRAIN], y[TRAIN], categorical=[1]), x, y) > 0.99
    with pytest.raises(ValueError, match="allow_missing is False"):
        ol.fit(x, y, allow_missing=False)
    with pytest.raises(ValueError, match="categorical holds 'zip'"):
        ol.fit(x, y, categorical=["zip"])


def test_ids_are_left_out_and_other_methods_fill_gaps():
    frame = MIXED[["size", "side"]].assign(id=[f"row {i}" for i in range(1300)])
    with pytest.warns(UserWarning, match="'id'.*left out"):
        clf = ol.fit(frame[TRAIN], Y[TRAIN], ol.Wasserstein(1.0))
    assert accuracy(clf, frame) > 0.65


def test_the_estimator_comes_back_whole():
    names = np.array(["ham", "spam"])[Y]
    model = OptimisticClassifier(categorical=["flag"], class_weight={"spam": 1.0}).fit(
        MIXED[TRAIN], names[TRAIN]
    )
    assert model.feature_scales_.shape == (4,)
    file = io.BytesIO()
    ol.save(file, model)
    assert b"_src" not in pickle.dumps(model)
    for again in (ol.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert_array_equal(again.predict_proba(MIXED), model.predict_proba(MIXED))
        assert_array_equal(again.classes_, model.classes_, strict=True)
        assert_array_equal(again.feature_names_in_, list(MIXED))
        assert again.get_params() == model.get_params()
        assert again.classifier_.samples.schema == model.classifier_.samples.schema


def test_class_weights_move_the_posterior_as_row_weights_do():
    y = (Y * (X[:, 3] > 0))[TRAIN]
    shares = [
        OptimisticClassifier(class_weight=weight)
        .fit(X[TRAIN], y)
        .predict_proba(X[TEST])[:, 1]
        .mean()
        for weight in (None, "balanced", {0: 1, 1: np.mean(y == 0) / y.mean()})
    ]
    assert shares[1] > shares[0] + 0.05
    assert_allclose(shares[1], shares[2], atol=0.01)
    with pytest.raises(ValueError, match="one class, 'spam'"):
        OptimisticClassifier().fit(X[:9], ["spam"] * 9)


def test_sparse_matrices():
    signs = np.sign(X[:, :2])
    pipeline = make_pipeline(OneHotEncoder(), OptimisticClassifier()).fit(signs[TRAIN], Y[TRAIN])
    assert accuracy(pipeline, signs) > 0.68
    with pytest.raises(ValueError, match="too large to hold dense"):
        ol.fit(sparse.csr_matrix((10**6, 10**6)), np.arange(10**6) % 2)


@pytest.mark.parametrize("method", [None, ol.Wasserstein(0.1), ol.Moment()])
def test_an_empty_row_gets_the_frequencies_of_the_classes(method):
    y = (X[:, 0] > 1).astype(int)
    clf = ol.fit(X, y, method, allow_missing=True)
    rows = np.stack([np.full(4, np.nan), X[0]])
    with pytest.warns(UserWarning, match="Row 0 of x is empty"):
        answers = [clf.predict_proba(rows), ol.predict_batches(clf, rows)]
    for answer in *answers, jax.jit(clf.predict_proba)(rows):
        assert_allclose(answer[0], np.bincount(y) / len(y), rtol=1e-5)
        assert_allclose(answer[1], clf.predict_proba(X[0]), atol=1e-4)


def test_a_method_that_would_order_categories_is_refused():
    frame = pd.DataFrame({"a": X[:, 0], "city": np.resize(list("xyz"), len(X))})
    with pytest.raises(ValueError, match=r"levels of \['city'\] as numbers"):
        ol.fit(frame, X[:, 0] > 0, ol.Gaussian(0.1))
