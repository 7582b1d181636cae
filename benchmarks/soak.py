"""A server that gains classes, and a sweep over optimisers. Maps and memory should level off."""

import argparse
import time
from pathlib import Path

import numpy as np
import optax
from timing import hardware, header, in_new_process, row

import optlik_jax as ol

REPORTS = 10
FEATURES = 64


def adding_classes():
    """Each step adds a class of five rows to `fit`'s model for embeddings, and classifies a row."""
    rng = np.random.default_rng(0)

    def draw_class():
        rows = rng.normal(size=FEATURES) + 0.3 * rng.normal(size=(6, FEATURES))
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    x = np.concatenate([draw_class() for _ in range(20)])
    clf = ol.fit(x, np.repeat([f"class {i}" for i in range(20)], 6), progress=False)
    while True:
        *rows, query = draw_class()
        clf = ol.add_samples(clf, rows, [f"class {len(clf.classes)}"] * 5)
        yield clf.predict(query)


def sweeping_optimisers():
    """Each step tunes the same classifier with a new object for Adam."""
    rng = np.random.default_rng(0)
    y = np.arange(90) % 3
    samples = ol.Samples(y[:, None] + rng.normal(size=(90, 4)), y)
    clf = ol.Classifier(ol.Wasserstein([1.0, 1.0, 1.0]), samples)
    while True:
        yield ol.tune(clf, optimizer=optax.adam(rng.uniform(0.01, 0.1)), steps=5, progress=False)


def soak(job, num_steps):
    """Returns the steps so far, the maps, the resident MiB and the seconds a step, at intervals."""
    steps, interval, reports = job(), num_steps // REPORTS, []
    next(steps)
    for done in range(interval, num_steps + 1, interval):
        start = time.perf_counter()
        for _ in range(interval):
            next(steps)
        seconds = (time.perf_counter() - start) / interval
        maps = Path("/proc/self/maps").read_text().count("\n")
        resident = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
        reports.append((done, maps, int(resident) // 1024, f"{seconds:.3f}"))
    return reports


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    num_steps = parser.parse_args().steps
    print(hardware())
    header("job", "steps", "memory maps", "resident MiB", "seconds a step", name="soak")
    for job in adding_classes, sweeping_optimisers:
        for report in in_new_process(soak, job, num_steps):
            row(job.__name__.replace("_", " "), *report)
