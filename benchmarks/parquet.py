"""`predict_batches` on a Parquet file of embeddings, beside the same rows in one array."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from memory import growth
from timing import hardware, header, row

import optlik_jax as ol

NUM_QUERIES = 100_000
WIDTH = 384
ROUNDS = 5


def from_file(clf, path):
    file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
    return ol.predict_batches(clf, file.iter_batches(4096, columns=["embedding"]), progress=False)


def from_array(clf, queries):
    return ol.predict_batches(clf, queries, progress=False)


def main():
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((77, WIDTH), np.float32)

    def draw(count):
        labels = np.arange(count) % len(centres)
        return centres[labels] + 2 * rng.standard_normal((count, WIDTH), np.float32), labels

    queries, _ = draw(NUM_QUERIES)
    print(hardware())
    header("samples", "array: s", "file: s", "ratio", "file: MiB", name="parquet")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "queries.parquet")
        pq.write_table(pa.table({"embedding": list(queries)}), path)
        for count in 1000, 10_000:
            clf = ol.fit(*draw(count), progress=False)
            np.testing.assert_allclose(from_file(clf, path), from_array(clf, queries), atol=1e-5)
            rounds = [
                (*growth(from_array, clf, queries), *growth(from_file, clf, path))
                for _ in range(ROUNDS)
            ]
            array, _, file, memory = np.median(rounds, 0)
            row(f"{count:,}", f"{array:.2f}", f"{file:.2f}", f"{file / array:.2f}", f"{memory:.0f}")


if __name__ == "__main__":
    main()
