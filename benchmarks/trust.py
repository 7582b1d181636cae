"""Prediction sets beside MAPIE, on real tables and for a rare class."""

import collections
import warnings

import numpy as np
import peers
from mapie.classification import SplitConformalClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split
from tables import TABLES, table_splits
from timing import hardware, header, row

import optlik_jax as ol

ALPHA = 0.1


def our_sets(x, y, x_calibration, y_calibration, x_test):
    predictor = ol.conformal(ol.fit(x, y, progress=False), x_calibration, y_calibration)
    return np.asarray(predictor.predict_set(x_test, ALPHA))


def mapie_sets(x, y, x_calibration, y_calibration, x_test):
    encode = peers.one_hot_encoder(x)
    forest = RandomForestClassifier(300, n_jobs=-1, random_state=0).fit(encode(x), y)
    predictor = SplitConformalClassifier(forest, confidence_level=1 - ALPHA, prefit=True)
    predictor.conformalize(encode(x_calibration), y_calibration)
    return predictor.predict_set(encode(x_test))[1][..., 0]


def coverage_and_size(sets_of, x, x_test, y, y_test):
    x, x_calibration, y, y_calibration = train_test_split(x, y, random_state=0, stratify=y)
    sets = sets_of(x, y, x_calibration, y_calibration, x_test)
    return 100 * sets[np.arange(len(y_test)), y_test].mean(), sets.sum(1).mean()


def prediction_sets():
    header(
        "table",
        "coverage, % / set size",
        "MAPIE",
        "standard error of a coverage",
        name="prediction_sets",
    )
    table = []
    for name in TABLES:
        parts = table_splits(name)
        scores = [[coverage_and_size(f, *p) for p in parts] for f in (our_sets, mapie_sets)]
        table.append(np.mean(scores, 1))
        # The calibration rows and the test rows both vary.
        calibrating, testing = len(parts[0][0]) / 4, len(parts[0][1])
        error = 100 * np.sqrt(ALPHA * (1 - ALPHA) * (1 / calibrating + 1 / testing) / len(parts))
        row(name, *(f"{c:.1f} / {size:.2f}" for c, size in table[-1]), f"{error:.1f}")
    row("mean", *(f"{c:.1f} / {size:.3f}" for c, size in np.mean(table, 0)), "")


def rare_class(draws=30):
    """A class of 6%. Each draw has 1,000 rows to fit, to calibrate and to test."""
    kinds = "all rows, %", "common class, %", "rare class, %", "set size"
    header("sets", *kinds, name="rare_class")
    results = collections.defaultdict(list)
    for rng in map(np.random.default_rng, range(draws)):
        y = 1 * (rng.random((3, 1000)) < 0.06)
        x = rng.normal(size=(3, 1000, 4)) + 0.8 * y[..., None]
        clf = ol.fit(x[0], y[0], progress=False)
        forest = RandomForestClassifier(300, n_jobs=-1, random_state=0).fit(x[0], y[0])

        def mapie(rows, forest=forest, x=x, y=y):
            peer = SplitConformalClassifier(forest, confidence_level=1 - ALPHA, prefit=True)
            with warnings.catch_warnings(action="ignore"):  # It notices a lone class.
                return peer.conformalize(x[1][rows], y[1][rows]).predict_set(x[2])[1][..., 0]

        found = {
            "conformal": ol.conformal(clf, x[1], y[1]).predict_set(x[2], ALPHA),
            "conformal, per_class": ol.conformal(clf, x[1], y[1], True).predict_set(x[2], ALPHA),
            "MAPIE": mapie(slice(None)),
            "MAPIE on each class": np.stack([mapie(y[1] == c)[:, c] for c in (0, 1)], 1),
        }
        for name, sets in found.items():
            covered = 100 * np.asarray(sets)[np.arange(1000), y[2]]
            parts = covered, covered[y[2] == 0], covered[y[2] == 1], np.sum(sets, 1)
            results[name].append([float(part.mean()) for part in parts])
    for name, table in results.items():
        errors = np.std(table, 0, ddof=1) / draws**0.5
        row(name, *(f"{m:.2f} ± {e:.2f}" for m, e in zip(np.mean(table, 0), errors, strict=True)))


if __name__ == "__main__":
    print(hardware())
    prediction_sets()
    rare_class()
