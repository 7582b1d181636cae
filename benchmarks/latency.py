"""One row through a fitted model beside FAISS, and few features beside SciPy's k-d tree."""

import itertools
import time

import faiss
import jax
import numpy as np
from inference import knapsack
from scipy.spatial import KDTree
from sklearn.datasets import make_classification
from timing import best_times, geometric_mean, hardware, header, row

import optlik_jax as ol


def one_row():
    x, y = make_classification(20_500, 24, n_informative=10, random_state=0)
    x, queries = np.split(x.astype(np.float32), [20_000])
    clf, index = ol.fit(x, y[:20_000], progress=False), faiss.IndexFlat(24, faiss.METRIC_L1)
    index.add(x)
    unusable = np.full_like(queries[:1], np.inf)  # The kernel skips it, and all the rest runs.
    closed_over = jax.jit(clf.predict_proba)
    contenders = {
        "predict_proba": lambda query: np.asarray(clf.predict_proba(query)),
        "the same, with no search": lambda _: np.asarray(clf.predict_proba(unusable)),
        "jax.jit(predict_proba)": lambda query: np.asarray(closed_over(query)),
        "FAISS, L1, k = 10": lambda query: index.search(query, 10),
    }
    times = {name: [] for name in contenders}
    for _, name in itertools.product(range(5), contenders):
        for query in queries[:, None]:
            start = time.perf_counter()
            contenders[name](query)
            times[name].append(time.perf_counter() - start)
    header("one row, 20,000 x 24", "median, ms", name="one_row")
    for name, found in times.items():
        row(name, f"{1e3 * np.median(found):.3f}")


def beside_the_tree(features, count, movers, num_queries=8192):
    rng = np.random.default_rng(0)
    points, x = (rng.normal(size=(n, features)).astype(np.float32) for n in (count, num_queries))
    x = x if features < 8 else x[:2048]
    tree = KDTree(points)
    radius = np.median(tree.query(x[:256], movers, p=1)[0].sum(1)) / count
    costs = tree.query(x, 8 * movers, p=1, workers=-1)[0].cumsum(1)
    k = 1 + (costs < radius * count).sum(1).max()  # The least that is exact.
    method, samples = ol.Wasserstein(radius), ol.Samples(points)
    contenders = {
        "ours": lambda: ol.likelihood(method, samples, x),
        "tree": lambda: knapsack(tree.query(x, k, p=1, workers=-1)[0], radius, count)[0],
        "our build": lambda: ol.likelihood(method, ol.Samples(points), x[:1]),
        "its build": lambda: KDTree(points),
    }
    np.testing.assert_allclose(contenders["ours"](), contenders["tree"](), rtol=1e-3)
    times = best_times(contenders, repeats=3)
    speed, building = times["tree"] / times["ours"], times["our build"] / times["its build"]
    each = (f"{1e6 * times[name] / len(x):.1f}" for name in ("ours", "tree"))
    row(features, f"{count:,}", movers, *each, f"{speed:.1f}", f"{building:.2f}")
    return speed, building


def few_features():
    header(
        "features",
        "samples",
        "moving",
        "µs a query",
        "KDTree",
        "speed ratio",
        "build time ratio",
        name="few_features",
    )
    cases = itertools.product((2, 4, 8), (50_000, 1_000_000), (10, 100))
    speeds, builds = np.array([beside_the_tree(*case) for case in cases]).T
    row(
        "geometric mean",
        *[""] * 4,
        f"{geometric_mean(speeds):.1f}",
        f"{geometric_mean(builds):.2f}",
    )


if __name__ == "__main__":
    print(hardware())
    one_row()
    jax.clear_caches()
    few_features()
