"""The time of `fit` beside a 300-tree random forest on every core."""

import jax
from common import auc_and_log_loss, hardware, header, row, seconds
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier

import optlik_jax as ol


def compare(rows, features, classes):
    x, y = make_classification(
        rows + 2000, features, n_informative=10, n_classes=classes, random_state=0
    )
    x, x_test, y, y_test = x[:rows], x[rows:], y[:rows], y[rows:]
    forest, fitted = RandomForestClassifier(300, n_jobs=-1, random_state=0), []
    jax.clear_caches()
    first, second = (seconds(lambda: fitted.append(ol.fit(x, y, progress=False))) for _ in range(2))
    peer = seconds(forest.fit, x, y)
    times = (f"{t:.1f}" for t in (first, second, first - second, peer))
    scores = (auc_and_log_loss(y_test, m.predict_proba(x_test)) for m in (fitted[0], forest))
    row(f"{rows:,} x {features}", classes, *times, *(f"{a:.2f} / {b:.3f}" for a, b in scores))


if __name__ == "__main__":
    print(hardware())
    times = "first fit, s", "compiled fit, s", "compiling, s", "forest, s"
    header("size", "classes", *times, "fit: ROC AUC / log loss", "forest")
    for shape in [(2000, 20, 2), (2000, 20, 100), (50_000, 32, 2)]:
        compare(*shape)
