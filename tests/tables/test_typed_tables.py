"""A table as people type it gives the numbers of the clean one, or a message."""

import io
import re
import unicodedata
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import polars
from sklearn.base import clone

import optlik_jax as ol
from optlik_jax._src.tables import training_table
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
V = np.random.default_rng(0).uniform(1, 90, 60).round(1)
Y = (V > 45) * 1


def table(a):
    return pd.DataFrame({"a": a, "n": np.arange(len(a)) % 7})


def read(first, later=None, categorical=None):
    """Column `a` in training, or else in a later table."""
    values, schema = training_table.read(table(first), categorical)
    return (values if later is None else schema.encode(table(later), "x"))[:, 0]


@pytest.mark.parametrize(
    "form",
    ["{}%", "${}", "{} kg", "{}\u00a0€", "{}°C", "{} km/h", "{} m²", "US${}", "Â£{}", " {} KG "],
)
def test_numbers_with_one_unit(form):
    cells = [form.format(v) for v in V]
    assert_allclose(read(cells), V)
    assert_allclose(read(cells, cells[::-1]), V[::-1])
    if "%" not in form:
        assert_allclose(read(cells, V), V)


def test_amounts_as_accountants_write_them():
    assert_allclose(
        read(["$1,200", "-$3.50", "($40)", "$1,234,567.25", "0"]), [1200, -3.5, -40, 1234567.25, 0]
    )


def test_unclear_units_get_a_message():
    with pytest.raises(ValueError, match="column 'a' of x mixes units"):
        read([f"{v % 9:.0f} {'kg' if i % 2 else 'lb'}" for i, v in enumerate(V)])
    with pytest.raises(
        ValueError, match="numbers in 'kg' in training, but row 0 holds the text '3 lb'"
    ):
        read(["1 kg", "2 kg"], ["3 lb"])
    with pytest.raises(ValueError, match="decimal comma"):
        read(["1,5 kg", "2 kg"])
    for later in [0.1, 0.2], [0.7, 1.05], ["70%", "0.7"]:
        with pytest.raises(ValueError, match="may be a fraction or not"):
            read(["10%", "20%"], later)


def test_encoded_percentages_are_read_again():
    values, schema = training_table.read(table(["10%", "0.5%"]), None)
    assert_allclose(schema.encode(values, "x"), values)


@pytest.mark.parametrize(("form", "stray"), [("{}", "4.l2"), ("{} kg", "140 lb"), ("{} kg", "?x")])
def test_one_stray_cell_is_named(form, stray):
    cells = [form.format(v) for v in V]
    cells[7] = stray
    with pytest.raises(ValueError, match=re.escape(stray)):
        read(cells)


def test_case_tells_units_apart_only_where_it_can():
    assert_allclose(read(["5 KG", "6 kg", "7 Kg"]), [5, 6, 7])
    with pytest.raises(ValueError, match="mixes units"):
        read([f"{v} {'mW' if i % 2 else 'MW'}" for i, v in enumerate(V)])
    with pytest.raises(ValueError, match=r"'5.0 MW'"):
        read(["5.0 mW", "6.0 mW"], ["5.0 MW"])


def test_times_in_two_forms_are_ambiguous():
    with pytest.raises(ValueError, match=r"'59:30' beside '1:02:10'. That is ambiguous"):
        read(["59:30", "1:02:10"])
    with pytest.raises(ValueError, match="59:30"):
        read(["0:58:00", "1:02:10"], ["59:30"])


def test_a_level_is_matched_if_exactly_one_resembles_it():
    cities = ["York", "Bath", "Málaga"]
    assert_array_equal(
        read(cities, ["YORK", " bath", unicodedata.normalize("NFD", "Málaga")]), read(cities)
    )
    with pytest.warns(UserWarning, match=r"\['York', 'york'\]"):
        codes = read(["York", "york"], ["York", "york", "YORK"], categorical="a")
    assert_array_equal(codes, [-1.5, -2.5, -0.5])


@pytest.mark.parametrize("categorical", [None, ["a"]])
def test_codes_that_a_reader_turned_into_numbers(categorical):
    codes = ["01", "02", "X3"]
    assert_array_equal(read(codes, [1, 2], categorical), read(codes)[:2])
    assert_array_equal(read([1, 2], ["01", "02"], ["a"]), [1, 2])


def test_a_batch_of_mostly_unseen_levels_warns_once():
    clf = ol.fit(table(np.where(Y, "York", "Bath")), Y)
    with pytest.warns(UserWarning, match="column 'a' of x.*'Leeds'") as seen:
        clf.predict(table(["Leeds"] * 30))
    with pytest.warns(UserWarning, match="'Leeds'") as in_batches:
        ol.predict_batches(clf, table(["Leeds"] * 90), batch_size=32)
    assert len(seen) == len(in_batches) == 1
    clf.predict(table(["Leeds"]))
    assert ol.add_samples(clf, table(["YORK"]), [1]).samples.schema == clf.samples.schema


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#VALUE!", "?", "-"])
def test_placeholders_among_numbers_are_missing_values(cell):
    for arguments in ([cell, *V.astype(str)],), (V, [cell, *V.astype(str)]):
        with pytest.warns(UserWarning, match="read as missing values"):
            assert_allclose(read(*arguments), [np.nan, *V])


def test_a_typeset_minus():
    assert_allclose(read(["\u22128.5", "3", "1e\u22122"]), [-8.5, 3, 0.01])


def test_times_of_day():
    assert_allclose(read(["13:45", "9:05", "12:30 AM", "1:45:30 pm"]), [49500, 32700, 1800, 49530])


def test_a_column_that_was_empty_takes_anything():
    assert_array_equal(read([np.nan] * 3, ["text", "more"]), 0)


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="column 'a' holds infinity in row 3"):
        ol.fit(table(np.where(np.arange(60) == 3, np.inf, V)), Y)
    for fit in ol.fit, OptimisticClassifier().fit:
        with pytest.raises(ValueError, match="has no rows"):
            fit(table([]), [])


@pytest.mark.parametrize("library", [lambda: pd, polars], ids=["pandas", "Polars"])
def test_a_file_from_a_spreadsheet_on_windows(tmp_path, library):
    lines = [f'"£{100 * v:,.2f}",{v:.0f}%,{int(v) % 24}:15,0{y}' for v, y in zip(V, Y, strict=True)]
    text = "\r\n".join(["price,share,time,code", *lines, "£1.00,1%,1:15,X3", ""])
    first = pd.read_csv(io.BytesIO(text.encode("cp1252")), encoding="cp1252")
    ol.save(tmp_path / "model.npz", ol.fit(first, [*Y, 0]))
    later = text.rsplit("£", 1)[0].encode("utf-8-sig")
    rows = (clf := ol.load(tmp_path / "model.npz")).encode(library().read_csv(io.BytesIO(later)))
    assert_allclose(rows, clf.samples.points[:60], rtol=1e-6)
    assert_allclose(rows[:, 0], 100 * V)


@pytest.mark.parametrize(
    ("first", "later"),
    [(["3G", "4G", "5G"], "LTE"), (["2wd", "4wd"], "awd"), (["720p", "1080p", "N/A"], "4K")],
)
def test_a_few_numbered_names_are_a_category(first, later):
    assert_array_equal(read(first, [first[1], later]), [read(first)[1], -0.5])
    assert_allclose(read(["5kg", "10kg"], ["7kg"]), 7)
    assert_allclose(read([f"{v}G" for v in V]), V)


VECTORS = np.random.default_rng(0).normal(size=(60, 12))
WRITTEN_VECTORS = {
    "arrays": list(VECTORS),
    "lists": VECTORS.tolist(),
    "lists of NumPy's floats": [list(vector) for vector in VECTORS.astype(np.float32)],
    "tuples": [tuple(vector) for vector in VECTORS.tolist()],
    "shortened arrays": list(np.tile(VECTORS, 100)),
}


@pytest.mark.parametrize("num_rows", [12, 60])
@pytest.mark.parametrize("name", WRITTEN_VECTORS)
def test_vectors_that_a_file_turned_into_text_are_named(name, num_rows):
    frame = pd.DataFrame({"v": WRITTEN_VECTORS[name][:num_rows]})
    as_text = pd.read_csv(io.StringIO(frame.to_csv(index=False)))
    message = "column 'v' .*vectors that were written as text"
    with pytest.raises(ValueError, match=message):
        ol.fit(as_text, Y[:num_rows])
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(VECTORS, Y))
    with pytest.raises(TypeError, match=message):
        clf.predict(as_text)


def test_intervals_stay_categories():
    assert_array_equal(read(["[0, 5]", "[5, 9]"] * 3), [-1.5, -2.5] * 3)
    assert_array_equal(read(["(0, 5]", "(5, 9]"]), [-1.5, -2.5])


CITIES = table(np.where(Y, "York", "Bath"))


@pytest.fixture(scope="module", params=["classifier", "estimator"])
def by_city(request):
    return (ol.fit if request.param == "classifier" else OptimisticClassifier().fit)(CITIES, Y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_empty_rows_get_one_warning_for_a_call(by_city):
    sheet = pd.read_csv(io.StringIO(CITIES.to_csv(index=False) + ",\n" * 20))
    calls = [
        by_city.predict,
        lambda x: ol.predict_batches(by_city, x, batch_size=16),
        lambda x: ol.predict_batches(by_city, [x[:70], x[70:]]),
        lambda x: ol.conformal(by_city, x, np.arange(80) % 2),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="Row 60 of [xX] is empty.*20 in all") as seen:
            call(sheet)
        assert len(seen) == 1
    by_city.predict(sheet.assign(n=1))  # A warning would be an error here.


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_a_wrong_separator_is_named_for_new_rows(by_city, separator):
    unsplit = pd.read_csv(io.StringIO(CITIES.to_csv(index=False, sep=separator)))
    no_schema = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(VECTORS[:, :2], Y))
    for model in by_city, no_schema:
        for call in (
            model.predict,
            partial(ol.predict_batches, model),
            partial(ol.add_samples, model, y=Y),
        ):
            with pytest.raises((TypeError, ValueError), match="check the separator"):
                call(unsplit)


def test_a_line_that_names_the_separator_gets_the_hint():
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(VECTORS[:, :3], Y))
    with pytest.raises((TypeError, ValueError), match="check the separator"):
        clf.predict(pd.read_csv(io.StringIO("sep=,\na,b,c\n1,2,3\n")))


@pytest.mark.parametrize("name", ["column_names", "columns", "dtype", "keys", "shape", "detach"])
def test_a_column_may_have_the_name_of_an_attribute(by_city, name):
    renamed = CITIES.rename(columns={"n": name})
    model = (clone(by_city).fit if hasattr(by_city, "fit") else ol.fit)(renamed, Y)
    assert_array_equal(model.predict_proba(renamed), by_city.predict_proba(CITIES))
    assert_allclose(ol.predict_batches(model, renamed), by_city.predict_proba(CITIES), atol=1e-5)


def test_threads_leave_the_warning_filters_alone():
    """`warnings.catch_warnings` swaps the filters of the whole process, so no module may use it."""
    clf = ol.fit(CITIES, Y)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        grown = pool.map(lambda i: ol.add_samples(clf, table([f"city {i}"]), [1]), range(16))
        assert [len(model.samples.points) for model in grown] == [61] * 16
    assert warnings.filters == filters
    sources = Path(ol.__file__).parent.rglob("*.py")
    assert not [path.name for path in sources if "catch_warnings" in path.read_text()]


def test_a_word_that_is_typed_in_several_ways_is_one_level():
    clean = ["New York", "Zürich", "no"] * 4
    typed = [*clean[:9], "NEW  YORK", "Zu\u0308rich", "No"]
    assert_allclose(read(typed), read(clean))
    for cells, categorical in (typed, "a"), (["AA", "Aa", "aa"], None), (["AaBb", "AABB"], None):
        with pytest.warns(UserWarning, match="Each is taken as different"):
            assert len(set(read(cells, categorical=categorical))) == len(set(cells))
