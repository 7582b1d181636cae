"""A table as people type it gives the numbers of the clean one, or a message."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optlik_jax as ol
from optlik_jax._src.tables import training_table
from optlik_jax.sklearn import OptimisticClassifier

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
    assert_allclose(read(cells, V), V)


def test_amounts_as_accountants_write_them():
    assert_allclose(
        read(["$1,200", "-$3.50", "($40)", "$1,234,567.25", "0"]), [1200, -3.5, -40, 1234567.25, 0]
    )


def test_unclear_units_get_a_message():
    with pytest.warns(UserWarning, match="column 'a' of x mixes units"):
        read([f"{v % 9:.0f} {'kg' if i % 2 else 'lb'}" for i, v in enumerate(V)])
    with pytest.raises(
        ValueError, match="numbers in 'kg' in training, but row 0 holds the text '3 lb'"
    ):
        read(["1 kg", "2 kg"], ["3 lb"])
    with pytest.raises(ValueError, match="decimal comma"):
        read(["1,5 kg", "2 kg"])
    with pytest.warns(UserWarning, match="held percentages"):
        read(["10%", "20%"], [0.1, 0.2])


def test_a_level_is_matched_if_exactly_one_resembles_it():
    cities = ["York", "Bath", "Málaga"]
    assert_array_equal(
        read(cities, ["YORK", " bath", unicodedata.normalize("NFD", "Málaga")]), read(cities)
    )
    with pytest.warns(UserWarning, match=r"\['York', 'york'\]"):
        assert_array_equal(read(["York", "york"], ["York", "york", "YORK"]), [-1.5, -2.5, -0.5])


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


def test_a_file_from_a_spreadsheet_on_windows(tmp_path):
    lines = [f'"£{100 * v:,.2f}",{v:.0f}%,{int(v) % 24}:15,0{y}' for v, y in zip(V, Y, strict=True)]
    text = "\r\n".join(["price,share,time,code", *lines, "£1.00,1%,1:15,X3", ""])
    first = pd.read_csv(io.BytesIO(text.encode("cp1252")), encoding="cp1252")
    ol.save(tmp_path / "model.npz", ol.fit(first, [*Y, 0]))
    later = text.rsplit("£", 1)[0].encode("utf-8-sig")
    for reader in pd.read_csv, pl.read_csv:
        rows = (clf := ol.load(tmp_path / "model.npz")).encode(reader(io.BytesIO(later)))
        assert_allclose(rows, clf.samples.points[:60], rtol=1e-6)
        assert_allclose(rows[:, 0], 100 * V)
