"""Batch inference beside FAISS, plain JAX and NumPy, in ns for each (query, sample) pair."""

import argparse
import functools
import itertools

import faiss
import jax
import jax.numpy as jnp
import numpy as np
from common import best_times, hardware, header, row
from scipy.spatial.distance import cdist

import optlik_jax as ol
from optlik_jax._src.core.tiling import map_tiles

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


@jax.jit
def floor(metric, points, x):
    """The library's own distances, tiled, with only a minimum to keep them from being dropped."""
    distances = metric.bind(points, None)

    def on_tile(tile):
        bits = jax.lax.bitcast_convert_type(distances(tile), jnp.int32)
        return bits.reshape(-1, 16, len(tile)).min(1).min(0)

    return map_tiles(on_tile, x, len(points))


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
        "search": library("search", on_device),
        "FAISS": faiss_peer(classes, radii, x, metric),
    }
    if everything:
        contenders["sort"] = library("sort", x if jax.default_backend() != "cpu" else few)
        contenders["plain JAX"] = lambda: plain_jax(classes, radii, few, metric)
        contenders["NumPy loop"] = lambda: numpy_loop(classes, radii, few, metric)
    answers = {name: np.asarray(contender()) for name, contender in contenders.items()}
    for name, answer in answers.items():
        np.testing.assert_allclose(answer, answers["search"][: len(answer)], 2e-3, err_msg=name)

    contenders["floor"] = lambda: floor(METRICS[metric][0], samples.points, on_device)
    times = best_times(contenders, repeats=2)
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
    header("1,024 x 10,000 x 16, L1", "ms", "times the default")
    for name, time in times.items():
        row(name, f"{1e3 * time:.0f}", f"{time / times['default']:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the search, FAISS and the floor")
    everything = not parser.parse_args().quick
    print(hardware(), f"; FAISS {faiss.__version__} on {faiss.omp_get_max_threads()} threads")
    headline()

    columns = ["search", "sort", "plain JAX", "NumPy loop", "FAISS", "floor"]
    header("metric", "features", "samples", "classes", "radius", *columns, "FAISS / search")
    speeds, overheads = {"small": [], "large": []}, []
    cases = itertools.product(METRICS, (8, 32, 128), (2000, 20_000, 100_000), (1, 20), speeds)
    for metric, features, total, ratio, movers in cases:
        sizes = [total - total // (ratio + 1), total // (ratio + 1)]
        queries = 4096 if total < 10_000 else 1024 if total < 50_000 else 512
        ns = measure(metric, features, sizes, movers, queries, everything)
        speeds[movers].append(ns["FAISS"] / ns["search"])
        overheads.append(ns["search"] / ns["floor"])
        cells = [f"{ns[name]:.1f}" if name in ns else "" for name in columns]
        row(metric, features, total, f"{ratio}:1", movers, *cells, f"{speeds[movers][-1]:.2f}")

    header("ratio", "geometric mean", "least", "most")
    summary = {f"speed over FAISS, {name} radius": ratios for name, ratios in speeds.items()}
    for name, ratios in (summary | {"time over the floor": overheads}).items():
        row(name, *(f"{v:.2f}" for v in (np.exp(np.log(ratios).mean()), min(ratios), max(ratios))))


if __name__ == "__main__":
    main()
