"""Working memory by peak resident size, since XLA cannot see the kernel's. It needs Linux."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import hardware, header, in_new_process, row, seconds

import optlik_jax as ol

METRICS = {
    "L1": ol.L1(),
    "L2": ol.L2(),
    "LInf": ol.LInf(),
    "Metric": ol.Metric(lambda _, a, b: jnp.abs(a - b).sum()),
}
ORDERS = {"L1": 1, "L2": 2, "LInf": np.inf, "Metric": 1}


def mebibytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def growth(function, *arguments):
    """The seconds that a call takes, and how far the resident size rises during it."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = mebibytes("VmRSS")
    return seconds(function, *arguments), mebibytes("VmHWM") - before


def normal(*shape):
    return jnp.asarray(np.random.default_rng(shape).standard_normal(shape, np.float32))


def likelihoods(metric, queries, count, features, with_gradients):
    def total(radius, x, points):
        samples = ol.Samples(points, np.arange(count) % 2)
        return ol.log_likelihood(ol.Wasserstein(radius, METRICS[metric]), samples, x).sum()

    x, points = normal(queries, features), normal(count, features)
    nearest = np.linalg.norm(points[:2000] - x[0], ORDERS[metric], axis=1).min()
    inputs = jnp.full(2, 20 * nearest / count), x, points  # About 10 samples of a class move.
    function = jax.grad(total, (0, 1, 2)) if with_gradients else total
    return growth(jax.jit(function).lower(*inputs).compile(), *inputs)


def cell(function, *arguments):
    return "{1:.0f} MiB, {0:.1f} s".format(*in_new_process(function, *arguments))


if __name__ == "__main__":
    print(hardware())
    header("queries x samples x features", "metric", "value", "all gradients", name="memory")
    cases = {(100_000, 100_000, 32): ("L1", "L2"), (256, 2000, 5000): ("L1", "LInf", "Metric")}
    for shape, metrics in cases.items():
        for metric in metrics:
            cells = (cell(likelihoods, metric, *shape, gradients) for gradients in (False, True))
            row(" x ".join(f"{size:,}" for size in shape), metric, *cells)
