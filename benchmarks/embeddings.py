"""`fit` on sentence embeddings of BANKING77 and CLINC150, beside a linear probe and FAISS."""

import argparse
import functools
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import plain_jax
from flat_index import nearest_ten
from flax import nnx
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from timing import best_times, hardware, header, in_new_process, row

import optlik_jax as ol

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from sentences import embed

SETS = "banking77", "clinc150"
# Rows a class, and the seeds of their draws.
DRAWS = {5: (0, 1), 10: (0, 1), "all": (0,)}


@functools.cache
def splits(folder, name):
    """`{split: (vectors, labels)}` from a CSV with the columns split, label and text."""
    table = pd.read_csv(folder / f"{name}.csv.gz", keep_default_na=False)
    x, names = embed(table.text), sorted(set(table.label[table.split == "train"]))
    y = pd.Index(names).get_indexer(table.label)
    return {split: (x[table.split == split], y[table.split == split]) for split in set(table.split)}


def case(folder, name, shots, seed=0):
    (x, y), rng = splits(folder, name)["train"], np.random.default_rng(seed)
    if shots != "all":
        rows = np.concatenate(
            [rng.permutation(np.flatnonzero(y == c))[:shots] for c in np.unique(y)]
        )
        x, y = x[rows], y[rows]
    return x, y, *splits(folder, name)["test"]


def linear_probe(x, y, queries):
    x, queries = (
        a / np.linalg.norm(a, axis=1, keepdims=True) for a in (x - x.mean(0), queries - x.mean(0))
    )
    grid = {"C": [10, 100, 1000]}
    search = GridSearchCV(LogisticRegression(max_iter=300), grid, scoring="neg_log_loss", cv=3)
    return search.fit(x, y).predict_proba(queries)


def optimistic(x, y, queries):
    return ol.fit(x, y, progress=False).predict_proba(queries)


def scores(p, y):
    return 100 * np.mean(p.argmax(1) == y), -np.log(
        np.maximum(p[np.arange(len(y)), y], 1e-4)
    ).mean()


def first_fit(model, x, y, queries, answers):
    start = time.perf_counter()
    probabilities = np.asarray(model(x, y, queries))
    return *scores(probabilities, answers), time.perf_counter() - start


def accuracy(folder):
    """Each fit and first prediction runs in a new process, so compiling counts."""
    kinds = [
        f"{model} {what}"
        for model in ("fit", "probe")
        for what in ("accuracy", "log loss", "seconds")
    ]
    header("set", "rows a class", *kinds, "speed ratio", name="embeddings_accuracy")
    results = []
    for name in SETS:
        for shots, seeds in DRAWS.items():
            runs = [
                [
                    in_new_process(first_fit, m, *case(folder, name, shots, s))
                    for m in (optimistic, linear_probe)
                ]
                for s in seeds
            ]
            results.append(found := np.mean(runs, 0).ravel())
            row(name, shots, *found.round(3), f"{found[5] / found[2]:.2f}")
    row("mean", "", *np.mean(results, 0).round(3), "")


def speed(folder):
    models = "fit", "L2", "Cosine"
    header(
        "set",
        "rows a class",
        "FAISS ms",
        *(f"{m} over FAISS" for m in models),
        name="embeddings_speed",
    )
    for name in SETS:
        for shots in (10, "all"):
            x, y, queries, _ = case(folder, name, shots)
            samples, radius = ol.Samples(x, y), 4 * (y.max() + 1) / len(y)  # About 4 rows move.
            plain = (
                ol.Classifier(ol.Wasserstein(radius, m), samples) for m in (ol.L2(), ol.Cosine())
            )
            classifiers = dict(zip(models, [ol.fit(x, y, progress=False), *plain], strict=True))
            calls = {m: functools.partial(c.predict_proba, queries) for m, c in classifiers.items()}
            times = best_times({"FAISS": nearest_ten(x, queries), **calls}, repeats=7)
            row(
                name,
                shots,
                f"{1e3 * times['FAISS']:.0f}",
                *(f"{times['FAISS'] / times[m]:.2f}" for m in models),
            )


def novelty(folder):
    """Half the test rows calibrate. The others are told apart from those that are out of scope."""
    header("rows a class", "p_value ROC AUC", "nearest cosine", name="embeddings_novelty")
    outside = splits(folder, "clinc150")["outside"][0]
    for shots in (5, "all"):
        x, y, queries, answers = case(folder, "clinc150", shots)
        predictor = ol.conformal(ol.fit(x, y, progress=False), queries[::2], answers[::2])
        mixed = np.r_[queries[1::2], outside]
        known = np.arange(len(mixed)) < len(queries[1::2])
        found = np.asarray(predictor.p_value(mixed)), (mixed @ x.T).max(1)
        row(shots, *(f"{100 * roc_auc_score(known, values):.2f}" for values in found))


def exactness(folder):
    """The largest relative error of float32 under L2, against the paper's rule in float64."""
    header("vectors", "queries", "sort", "default", name="embeddings_exactness")
    x, y, others, _ = case(folder, "banking77", "all")
    rng, radius = np.random.default_rng(0), 0.02
    noise, direction = (rng.standard_normal(s, np.float32) for s in ((32, x.shape[1]), x.shape[1]))
    copies = x[rng.permutation(len(x))[:32]]
    kinds = {"new": others[::97], "copies": copies, "near copies": copies + 1e-4 * noise}
    for vectors, offset in {"as encoded": 0, "with a common direction": 5 * direction}.items():
        for kind, queries in kinds.items():
            points, queries = x + offset, queries + offset
            with jax.enable_x64():
                distances = cdist(queries, points)
                by_class = [plain_jax.greedy(distances[:, y == c], radius) for c in np.unique(y)]
                exact = np.stack(by_class, 1)
            found = (
                ol.likelihood(ol.Wasserstein(radius, ol.L2(), s), ol.Samples(points, y), queries)
                for s in ("sort", "auto")
            )
            row(vectors, kind, *(f"{np.abs(np.asarray(f) / exact - 1).max():.0e}" for f in found))


def as_argument(folder):
    """64 queries against a model that is an argument of `jit`, over the same model closed over."""
    header("transform", "prepared", "not prepared", name="embeddings_as_argument")
    x, y, queries, _ = case(folder, "banking77", "all")
    clf, queries = ol.fit(x, y, progress=False), jax.device_put(queries[:64])
    for name, jit in {"jax": jax.jit, "Flax": nnx.jit, "Equinox": eqx.filter_jit}.items():
        passed = jit(lambda model, x: model.logits(x))
        calls = {
            "closed over": functools.partial(jit(lambda x: clf.logits(x)), queries),
            "prepared": functools.partial(passed, ol.prepare(clf), queries),
            "not prepared": functools.partial(passed, clf, queries),
        }
        closed_over, *others = best_times(calls, repeats=20).values()
        row(name, *(f"{time / closed_over:.2f}" for time in others))


def added_classes(folder):
    """With 10 rows a class, the accuracy on a fifth of the classes if they come after `fit`."""
    header("set", "added later, %", "fitted with the rest, %", name="embeddings_added_classes")
    for name in SETS:
        x, y, queries, answers = case(folder, name, 10)
        is_new, asked = y % 5 == 0, answers % 5 == 0
        grown = ol.add_samples(ol.fit(x[~is_new], y[~is_new], progress=False), x[is_new], y[is_new])
        found = (clf.predict(queries[asked]) for clf in (grown, ol.fit(x, y, progress=False)))
        row(name, *(f"{100 * np.mean(labels == answers[asked]):.1f}" for labels in found))


def export(folder):
    """Writes the file that `device_check.py --embeddings` reads."""
    (path := Path("build/banking77.npz")).parent.mkdir(exist_ok=True)
    x, y, queries, answers = case(folder, "banking77", "all")
    np.savez(path, x=x, y=y, queries=queries, answers=answers)
    print(f"Wrote {path}.")


if __name__ == "__main__":
    steps = accuracy, speed, novelty, added_classes, as_argument, exactness, export
    parts = {step.__name__: step for step in steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the two CSV files; see docs/accuracy.md")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    print(hardware())
    for part in args.only:
        parts[part](args.folder)
