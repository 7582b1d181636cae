"""Many small data sets under `vmap`, on the accelerator's path, beside plain JAX and `lax.map`."""

import functools
import os
import time

os.environ["OPTLIK_JAX_AS_ACCELERATOR"] = "1"

import jax
import numpy as np
import plain_jax
from timing import best_times, hardware, header, row

import optlik_jax as ol

EPISODES, CLASSES, SHOTS, FEATURES, QUERIES, RADIUS = 16, 20, 5, 128, 100, 5.0


def compiled(function, *arguments):
    """The compiled function, and the least of three times to trace, lower and compile it."""
    times = []
    for _ in range(3):
        jax.clear_caches()
        start = time.perf_counter()
        program = jax.jit(function).lower(*arguments).compile()
        times.append(time.perf_counter() - start)
    return lambda: program(*arguments), min(times)


def ours(solver, num_classes, radius):
    def likelihood(points, labels, x):
        samples = ol.Samples(points, labels, num_classes=num_classes)
        return ol.likelihood(ol.Wasserstein(radius, ol.L2(), solver), samples, x)

    return likelihood


def episodes():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(EPISODES, CLASSES * SHOTS, FEATURES)).astype("f4")
    x = rng.normal(size=(EPISODES, QUERIES, FEATURES)).astype("f4")
    labels = np.repeat(np.arange(CLASSES, dtype="i4"), SHOTS)
    arguments = jax.device_put((points, np.tile(labels, (EPISODES, 1)), x))

    def plain(function):
        return lambda points, _, x: function(points.reshape(CLASSES, SHOTS, -1), x, RADIUS)

    default = ours("auto", CLASSES, RADIUS)
    functions = {
        "plain JAX": plain(plain_jax.likelihood),
        "plain JAX, by a matrix product": plain(plain_jax.likelihood_by_product),
        "ours, fixed labels": lambda points, _, x: default(points, labels, x),
        "ours, traced labels": default,
    }
    programs = {name: compiled(jax.vmap(f), *arguments) for name, f in functions.items()}
    runs = best_times({name: run for name, (run, _) in programs.items()}, repeats=15)
    expected, compile_time = programs["plain JAX"]
    header("program", "run, ms", "over plain JAX", "compile, s", "over plain JAX", name="episodes")
    for name, (run, seconds) in programs.items():
        np.testing.assert_allclose(run(), expected(), rtol=1e-4)
        run_ratio = runs[name] / runs["plain JAX"]
        row(
            name,
            f"{1e3 * runs[name]:.1f}",
            f"{run_ratio:.2f}",
            f"{seconds:.2f}",
            f"{seconds / compile_time:.1f}",
        )


def sort_under_vmap():
    header("data sets", "rows", "classes", "features", "vmap over lax.map", name="sort_under_vmap")
    rng = np.random.default_rng(0)
    for count, rows, classes, features in (16, 100, 20, 128), (8, 2000, 10, 16), (4, 20_000, 2, 64):
        points = rng.normal(size=(count, rows, features)).astype("f4")
        labels = np.tile(np.arange(rows, dtype="i4") % classes, (count, 1))
        arguments = jax.device_put(
            (points, labels, rng.normal(size=(count, 64, features)).astype("f4"))
        )
        function = ours("sort", classes, 0.02)
        batched = jax.jit(jax.vmap(function))
        looped = jax.jit(lambda *arrays, f=function: jax.lax.map(lambda each: f(*each), arrays))
        times = best_times(
            {
                name: functools.partial(f, *arguments)
                for name, f in [("vmap", batched), ("map", looped)]
            }
        )
        row(count, rows, classes, features, f"{times['vmap'] / times['map']:.2f}")


if __name__ == "__main__":
    print(hardware())
    episodes()
    sort_under_vmap()
