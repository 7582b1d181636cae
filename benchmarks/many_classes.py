"""A bank with many uneven classes: `top_k` beside FAISS, its memory, and absent classes."""

import argparse
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, hardware, header, in_new_process, row

import optlik_jax as ol

K = 10
# Queries, rows and classes. Each later case has ten times one of them, or a tenth.
BANKS = [
    (256, 120_000, 12_000),
    (2560, 120_000, 12_000),
    (256, 1_200_000, 12_000),
    (256, 120_000, 1200),
]


def zipf_labels(num_rows, num_classes):
    """Each class has a row, and the other rows follow Zipf's law."""
    shares = 1 / np.arange(1, num_classes + 1)
    others = np.random.default_rng(0).choice(
        num_classes, num_rows - num_classes, p=shares / shares.sum()
    )
    return np.r_[np.arange(num_classes), others]


def rows_of(labels, width, seed):
    centres = np.random.default_rng(0).standard_normal((labels.max() + 1, width), np.float32)
    rows = np.random.default_rng(seed).standard_normal((len(labels), width), np.float32)
    rows += centres[labels]
    return rows


def bank(labels, width, num_queries, num_classes=None):
    samples = ol.Samples(rows_of(labels, width, 1), labels, num_classes=num_classes)
    return ol.prepare(ol.few_shot(samples)), rows_of(np.resize(labels[::7], num_queries), width, 2)


@jax.jit
def top_k(model, x):
    return model.top_k(x, K)


@jax.jit
def from_probabilities(model, x):
    return jax.lax.top_k(model.predict_proba(x), K)


@jax.jit
def logits(model, x):
    return model.logits(x)


def speed():
    import faiss

    columns = "top_k: s", "FAISS over top_k", "predict_proba over top_k"
    header("queries x rows x classes", *columns, name="many_classes")
    for num_queries, num_rows, num_classes in BANKS:
        model, x = bank(zipf_labels(num_rows, num_classes), 256, num_queries)
        index = faiss.IndexFlatL2(256)
        index.add(np.asarray(model.samples.points)[:num_rows])
        calls = {
            "ours": functools.partial(top_k, model, x),
            "FAISS": functools.partial(index.search, x, K),
            "all": functools.partial(from_probabilities, model, x),
        }
        ours, *others = best_times(calls, 2).values()
        shape = f"{num_queries:,} x {num_rows:,} x {num_classes:,}"
        row(shape, f"{ours:.2f}", *(f"{other / ours:.2f}" for other in others))


def on_path(path, function):
    os.environ["OPTLIK_JAX_AS_ACCELERATOR"] = str(int(path == "accelerator"))
    return function(path)


def working_memory(path):
    model, _ = bank(zipf_labels(120_000, 12_000), 256, 1)
    shapes = [jax.ShapeDtypeStruct((count, 256), np.float32) for count in (256, 32_768)]
    programs = [f.lower(model, x).compile() for f in (top_k, logits) for x in shapes]
    return [program.memory_analysis().temp_size_in_bytes >> 20 for program in programs]


def memory():
    columns = [
        f"{name}, {count} queries: MiB" for name in ("top_k", "logits") for count in (256, "32,768")
    ]
    header("path", *columns, name="many_classes_memory")
    for path in "cpu", "accelerator":
        row(path, *in_new_process(on_path, path, working_memory))


def slowdowns(path):
    """Times over that of the present classes and of writing the result, or of even classes."""
    labels, num_classes = np.arange(4096) % 100, 50_000 if path == "cpu" else 5000
    few, x = bank(labels, 128, 256)
    many, _ = bank(labels, 128, 256, num_classes)

    @functools.partial(jax.jit, static_argnums=0)
    def traced(num_classes, points, labels, x):
        return ol.few_shot(ol.Samples(points, labels, num_classes=num_classes)).logits(x)

    arrays = jnp.asarray(rows_of(labels, 128, 1)), jnp.asarray(labels), x
    even, _ = bank(np.arange(4096) % 400, 128, 1)
    uneven, _ = bank(zipf_labels(4096, 400), 128, 1)
    write = jax.jit(lambda x: x[:, :1] + jnp.zeros(num_classes))
    calls = [(logits, model, x) for model in (few, many, even, uneven)]
    calls += [(traced, count, *arrays) for count in (100, num_classes)] + [(write, x)]
    times = best_times({i: functools.partial(*call) for i, call in enumerate(calls)}, 5)
    few, many, even, uneven, few_traced, many_traced, writing = times.values()
    return many / (few + writing), many_traced / (few_traced + writing), uneven / even


def absent():
    columns = "absent classes", "with traced labels", "400 classes by Zipf's law"
    header("path", *columns, name="many_classes_absent")
    for path in "cpu", "accelerator":
        row(path, *(f"{ratio:.1f}" for ratio in in_new_process(on_path, path, slowdowns)))


if __name__ == "__main__":
    steps = {step.__name__: step for step in (speed, memory, absent)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps))
    names = parser.parse_args().only
    print(hardware())
    for name in names:
        steps[name]()
