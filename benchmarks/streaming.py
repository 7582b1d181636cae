"""The peak memory of `predict_batches` between memory-mapped files, each size in a new process."""

import resource
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap
from timing import hardware, header, in_new_process, row, seconds

import optlik_jax as ol

FEATURES, SAMPLES, CHUNK = 16, 500, 100_000


def measure(count):
    rng = np.random.default_rng(0)
    samples = ol.Samples(rng.normal(size=(SAMPLES, FEATURES)), np.arange(SAMPLES) % 2)
    clf = ol.Classifier(ol.Wasserstein(0.1), samples)
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "x").open("wb") as file:
            for _ in range(count // CHUNK):
                rng.standard_normal((CHUNK, FEATURES), np.float32).tofile(file)
        x = np.memmap(Path(folder, "x"), np.float32, "r", shape=(count, FEATURES))
        out = open_memmap(Path(folder, "out.npy"), "w+", np.float32, (count, 2))
        time = seconds(lambda: ol.predict_batches(clf, x, out=out))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts KiB.
        np.testing.assert_allclose(out[-5:], clf.predict_proba(x[-5:]), rtol=1e-5)
    return f"{count:,}", f"{x.nbytes / 2**20:.0f}", f"{peak:.0f}", f"{time:.1f}"


if __name__ == "__main__":
    print(hardware())
    header("queries", "input, MiB", "peak resident, MiB", "seconds", name="streaming")
    for count in (10**6, 10**7):
        row(*in_new_process(measure, count))
