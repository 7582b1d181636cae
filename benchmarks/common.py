"""Data and scores for the benchmark scripts."""

import argparse
import gzip
import os
from pathlib import Path

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split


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
