"""Timing, tables and data for the benchmark scripts."""

import argparse
import csv
import gzip
import multiprocessing
import os
import platform
import re
import time
from pathlib import Path

import jax
import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

RESULTS = Path(__file__).parent / "results"
_open_table = []


def hardware():
    """One line that names the device and the versions."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = found[1] if found else platform.processor()
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}; host: {cpu}, {os.cpu_count()} cores"


def seconds(function, *arguments):
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def best_times(functions, repeats=3):
    """The least time of each function after a warm-up. They take turns, so noise hits them all."""

    def after_a_rest(function):
        time.sleep(0.05)  # OpenMP's threads spin for a while after their work, and would slow it.
        return seconds(function)

    rounds = [{n: after_a_rest(f) for n, f in functions.items()} for _ in range(repeats + 1)]
    return {name: min(times[name] for times in rounds[1:]) for name in functions}


def in_new_process(function, *arguments):
    """Calls a function where nothing has been compiled or allocated yet."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def row(*cells):
    """Prints a row of a Markdown table, and adds it to the table's file if it has one."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    for path in _open_table:
        with path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(cells)


def header(*cells, name=None):
    """Starts a Markdown table. With a name, it is also written to results/<name>.csv."""
    _open_table[:] = [RESULTS / f"{name}.csv"] if name else []
    for path in _open_table:
        RESULTS.mkdir(exist_ok=True)
        path.write_text("")
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def data_parser(description):
    """Arguments for a script that reads the paper's data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the 18 LIBSVM files; see docs/accuracy.md")
    parser.add_argument("--splits", type=int, default=10)
    return parser


def read_datasets(folder):
    """Each LIBSVM file of the folder by name, with its larger label as class 1."""
    paths = sorted(folder.glob("*.txt"))
    if not paths:
        raise SystemExit(f"{folder} holds no .txt files. docs/accuracy.md says where to get them.")
    datasets = {}
    for path in paths:
        x, y = load_svmlight_file(path)
        datasets[path.stem] = x.toarray(), (y == y.max()).astype(int)
    return datasets


def fashion_mnist(train, test):
    """The first images as pixels / 255, from Debian's dataset-fashion-mnist (Zalando Research)."""
    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    if not folder.is_dir():
        raise SystemExit(
            "Install dataset-fashion-mnist, or set FASHION_MNIST to its four .gz files."
        )

    def read(name, offset):
        return np.frombuffer(gzip.decompress((folder / f"{name}-ubyte.gz").read_bytes()), "u1")[
            offset:
        ]

    parts = {"train": train, "t10k": test}
    images = [read(f"{p}-images-idx3", 16).reshape(-1, 784)[:n] / 255 for p, n in parts.items()]
    return *images, *(read(f"{p}-labels-idx1", 8)[:n].astype(int) for p, n in parts.items())


def splits(x, y, count):
    """The authors' splits: `x, x_test, y, y_test` for each."""
    return [train_test_split(x, y, test_size=0.25, random_state=1000 + i) for i in range(count)]


def auc_and_log_loss(y, probabilities):
    """ROC AUC in percent, one class against the rest, and log loss with a floor of 1e-4."""
    p = np.asarray(probabilities, float)
    classes = [1] if p.shape[1] == 2 else np.unique(y)
    auc = np.mean([roc_auc_score(y == c, p[:, c]) for c in classes])
    return 100 * auc, -np.log(np.maximum(p[np.arange(len(y)), y], 1e-4)).mean()
