"""Batch inference beside FAISS, plain JAX and NumPy, in ns for each (query, sample) pair."""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from flat_index import faiss
from scipy.spatial.distance import cdist
from sklearn.datasets import make_classification
from timing import best_times, geometric_mean, hardware, header, row

import optlik_jax as ol

METRICS = {
    "L1": (ol.L1(), faiss.METRIC_L1, "cityblock"),
    "L2": (ol.L2(), faiss.METRIC_L2, "euclidean"),
}
# The sorts and the NumPy loop cost the same for every query, so they get only this many pairs.
SLOW_PAIRS = 400_000


def knapsack(ordered, radius, count, xp=np):
    """The likelihood from a class's nearest distances in order, and whether they were enough."""
    costs = xp.cumsum(ordered, -1)
    taken = xp.clip((radius * count - costs + ordered) / ordered, 0, 1)
    return taken.sum(-1) / count, (costs[..., -1] >= radius * count) | (ordered.shape[-1] == count)


def numpy_loop(classes, radii, x, metric):
    def one(query, points, radius):
        differences = np.abs(points - query)
        squares = metric == "L2"
        distances = np.sqrt((differences**2).sum(1)) if squares else differences.sum(1)
        return knapsack(np.sort(distances), radius, len(points))[0]

    return np.array([[one(q, *pair) for pair in zip(classes, radii, strict=True)] for q in x])


@functools.partial(jax.jit, static_argnames="metric")
def plain_jax(classes, radii, x, metric):
    def one(query, points, radius):
        distances = jnp.linalg.norm(points - query, 1 if metric == "L1" else 2, axis=1)
        return knapsack(jnp.sort(distances), radius, len(points), jnp)[0]

    pairs = zip(classes, radii, strict=True)
    return jnp.stack([jax.vmap(one, (0, None, None))(x, *pair) for pair in pairs], 1)


def faiss_peer(classes, radii, x, metric):
    """Builds an index for each class, and finds the smallest k that is exact for these queries."""

    def nearest(index, k):
        distances = index.search(x, k)[0]
        return np.sqrt(distances) if metric == "L2" else distances

    plans = []
    for points, radius in zip(classes, radii, strict=True):
        index = faiss.IndexFlat(points.shape[1], METRICS[metric][1])
        index.add(points)
        k = min(64, len(points))
        while not knapsack(ordered := nearest(index, k), radius, len(points))[1].all():
            k = min(8 * k, len(points))
        needed = 1 + (ordered.cumsum(1) < radius * len(points)).sum(1).max()
        plans.append((index, int(min(needed, k)), radius))
    return lambda: np.stack([knapsack(nearest(i, k), r, i.ntotal)[0] for i, k, r in plans], 1)


def measure(metric, features, sizes, movers, num_queries, everything):
    """Checks that the contenders agree, then gives their ns for each pair."""
    rng = np.random.default_rng(0)
    classes = [rng.normal(size=(size, features)).astype(np.float32) for size in sizes]
    x = rng.normal(size=(num_queries, features)).astype(np.float32)

    def radius_for(points):
        ordered = np.sort(cdist(x[:32], points, METRICS[metric][2]))
        count = 10 if movers == "small" else max(1, len(points) // 25)
        return np.median(ordered[:, :count].sum(1)) / len(points)

    radii = np.float32([radius_for(points) for points in classes])
    samples = ol.Samples(np.concatenate(classes), np.repeat(np.arange(len(sizes)), sizes))
    on_device, few = jnp.asarray(x), x[: max(8, SLOW_PAIRS // sum(sizes))]

    def library(solver, queries):
        method = ol.Wasserstein(radii, METRICS[metric][0], solver)
        return lambda: ol.likelihood(method, samples, queries)

    contenders = {
        "default": library("auto", on_device),
        "FAISS": faiss_peer(classes, radii, x, metric),
    }
    if everything:
        contenders["search"] = library("search", on_device)
        contenders["sort"] = library("sort", x if jax.default_backend() != "cpu" else few)
        contenders["plain JAX"] = lambda: plain_jax(classes, radii, few, metric)
        contenders["NumPy loop"] = lambda: numpy_loop(classes, radii, few, metric)
    answers = {name: np.asarray(contender()) for name, contender in contenders.items()}
    for name, answer in answers.items():
        np.testing.assert_allclose(answer, answers["default"][: len(answer)], 2e-3, err_msg=name)

    times = best_times(contenders, repeats=3)
    return {name: 1e9 * t / sum(sizes) / len(answers.get(name, x)) for name, t in times.items()}


def headline():
    """1,024 queries x 10,000 samples x 16 features under L1, every contender on every query."""
    rng = np.random.default_rng(0)
    points, x = (rng.normal(size=(n, 16)).astype(np.float32) for n in (10_000, 1024))
    contenders = {
        "default": lambda: ol.likelihood(ol.Wasserstein(0.1), points, x),
        "plain JAX": lambda: plain_jax([points], [0.1], x, "L1")[:, 0],
        "NumPy loop": lambda: numpy_loop([points], [0.1], x, "L1")[:, 0],
    }
    answers = [contender() for contender in contenders.values()]
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, rtol=1e-4)
    times = best_times(contenders, repeats=2)
    header("1,024 x 10,000 x 16, L1", "ms", "times the default", name="plain_code")
    for name, time in times.items():
        row(name, f"{1e3 * time:.0f}", f"{time / times['default']:.1f}")


def fitted_table():
    """The model that `fit` makes, beside one flat search for 10 neighbours in the raw columns."""
    header(
        "table",
        "fit's model, ms",
        "FAISS L2, ms",
        "FAISS L1, ms",
        "over L2",
        "over L1",
        name="fitted_table",
    )
    for rows, features in (2000, 20), (20_000, 32):
        x, y = make_classification(rows + 4096, features, n_informative=10, random_state=0)
        x, queries = np.split(x.astype(np.float32), [rows])
        calls = {
            "fit": functools.partial(ol.fit(x, y[:rows], progress=False).predict_proba, queries)
        }
        for name in "L2", "L1":
            index = faiss.IndexFlat(features, METRICS[name][1])
            index.add(x)
            calls[name] = functools.partial(index.search, queries, 10)
        ours, *peers = best_times(calls).values()
        row(
            f"{rows:,} x {features}",
            *(f"{1e3 * t:.0f}" for t in (ours, *peers)),
            *(f"{t / ours:.2f}" for t in peers),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="the other solvers and plain code too")
    args = parser.parse_args()
    print(hardware(), f"; FAISS {faiss.__version__} on {faiss.omp_get_max_threads()} threads")
    headline()

    others = ["search", "sort", "plain JAX", "NumPy loop"] if args.all else []
    columns = ["default", "FAISS", *others]
    header(
        "metric",
        "features",
        "samples",
        "classes",
        "radius",
        *columns,
        "FAISS / default",
        name="inference",
    )
    results = {}
    sizes = (8, 32, 128), (2000, 20_000, 100_000), (1, 20)
    for case in itertools.product(METRICS, *sizes, ("small", "large")):
        metric, features, total, ratio, movers = case
        classes = [total - total // (ratio + 1), total // (ratio + 1)]
        queries = 4096 if total < 10_000 else 1024 if total < 50_000 else 512
        ns = results[case] = measure(metric, features, classes, movers, queries, args.all)
        cells = [f"{ns[name]:.2f}" for name in columns]
        row(*case[:3], f"{ratio}:1", movers, *cells, f"{ns['FAISS'] / ns['default']:.2f}")

    header("speed over FAISS", "geometric mean", "least", "most", name="inference_summary")
    for movers in ("small", "large"):
        ratios = [ns["FAISS"] / ns["default"] for c, ns in results.items() if c[-1] == movers]
        summary = geometric_mean(ratios), min(ratios), max(ratios)
        row(f"{movers} radius", *(f"{value:.2f}" for value in summary))

    fitted_table()


if __name__ == "__main__":
    main()
