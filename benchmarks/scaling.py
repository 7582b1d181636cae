"""How time and compilation grow with gradients, sizes and classes."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, hardware, header, row

import optlik_jax as ol

RNG = np.random.default_rng(0)
METRICS = {"L1": ol.L1(), "L2": ol.L2()}


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), jnp.float32)


def skewed_labels(count, classes):
    """Class sizes in proportion to 1 / rank, with none empty."""
    shares = 1 / np.arange(1, classes + 1)
    return np.r_[np.arange(classes), RNG.choice(classes, count - classes, p=shares / shares.sum())]


def total(metric, labels, radius, scale, x, points):
    method = ol.Wasserstein(radius, type(metric)(scale))
    return ol.log_likelihood(method, ol.Samples(points, labels), x).sum()


def gradients():
    """About 10 samples of each class move, as after `fit`."""
    wanted = {"radius": 0, "scales": 1, "queries": 2, "all, samples too": (0, 1, 2, 3)}
    header("metric", "samples", "features", *wanted, name="gradients")
    for name, metric in METRICS.items():
        for count, features in [(10_000, 16), (100_000, 32), (10_000, 128)]:
            x, points = normal(1024, features), normal(count, features)
            nearest = np.sort(np.linalg.norm(points[::2] - x[0], int(name[1]), axis=1))[:10]
            inputs = jnp.full(2, 2 * nearest.sum() / count), jnp.ones(features), x, points
            value = functools.partial(total, metric, np.arange(count) % 2)
            functions = {key: jax.value_and_grad(value, which) for key, which in wanted.items()}
            functions = {key: jax.jit(f) for key, f in (functions | {"value": value}).items()}
            calls = {key: functools.partial(f, *inputs) for key, f in functions.items()}
            times = best_times(calls, repeats=10)
            row(name, count, features, *(f"{times[key] / times['value']:.2f}" for key in wanted))


def sizes():
    def case(queries, count, classes):
        samples = ol.Samples(normal(count, 32), skewed_labels(count, classes))
        return functools.partial(ol.likelihood, ol.Wasserstein(0.05), samples, normal(queries, 32))

    shapes = [(1024, 10_000, 2), (10_240, 10_000, 2), (1024, 100_000, 2), (1024, 100_000, 1000)]
    base, more_queries, more_samples, more_classes = best_times(
        {s: case(*s) for s in shapes}
    ).values()
    header("change", "time ratio", name="growth")
    row("10 times the queries", f"{more_queries / base:.1f}")
    row("10 times the samples", f"{more_samples / base:.1f}")
    row("1,000 skewed classes over 2", f"{more_classes / more_samples:.2f}")


def compilation():
    header("metric", "classes", "features", "seconds to compile", name="compiling")
    for name, metric in METRICS.items():
        for classes, features in [(2, 32), (1000, 32), (2, 1024)]:
            samples = ol.Samples(normal(20_000, features), skewed_labels(20_000, classes))
            arguments = ol.Wasserstein(0.05, metric), samples, normal(1024, features)
            start = time.perf_counter()
            jax.jit(ol.likelihood).lower(*arguments).compile()
            row(name, classes, features, f"{time.perf_counter() - start:.1f}")


if __name__ == "__main__":
    print(hardware())
    print("\nThe time of value_and_grad over the time of the value:")
    gradients()
    sizes()
    compilation()
