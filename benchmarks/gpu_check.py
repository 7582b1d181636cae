"""Compiles inference, a gradient and a tuning step for three NVIDIA GPUs, with no device.

It fails if a forward pass sorts whole rows or scatters floating-point numbers. Nothing runs.
"""

import os
import re
import sys

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
import optax
from jax.experimental import topologies

import optlik_jax as ol

QUERIES, ROWS, FEATURES, CLASSES = 1024, 100_000, 24, 3
# Embeddings in many classes, each small enough to be sorted whole.
WIDE_ROWS, WIDE_FEATURES, MANY_CLASSES = 15_000, 384, 150
MOST_MEBIBYTES = 1024
# From NVIDIA's data sheets: compute capability, multiprocessors, shared memory in KiB, L2 in MiB.
DEVICES = {"T4": (7, 5, 40, 64, 4), "A100": (8, 0, 108, 164, 40), "H100": (9, 0, 132, 228, 50)}


def device(name):
    major, minor, cores, shared, cache = DEVICES[name]
    facts = {
        "core_count": cores,
        "fpus_per_core": 128 if major >= 9 else 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048 if major >= 8 else 1024,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": (shared - 1 if major >= 8 else shared) << 10,
        "shared_memory_per_core": shared << 10,
        "registers_per_core_limit": 1 << 16,
        "registers_per_block_limit": 1 << 16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": 2 * 10**12,
        "l2_cache_size": cache << 20,
        "device_memory_size": 80 << 30,
    }
    info = " ".join(f"{key}: {value}" for key, value in facts.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA {name}" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: {major} minor: {minor} }} {info} }}"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def compiled_for(target, function, *arguments):
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=target), arguments
    )
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


def faults(program, forward):
    """What the compiled program does that it should not."""
    found = set()
    for line in program.as_text().splitlines():
        if not (op := re.search(r"= \(?(\w+)\[([\d,]*)\].*? (sort|scatter|custom-call)\(", line)):
            continue
        sizes = [int(size) for size in op[2].split(",") if size]
        is_sort = op[3] == "sort" or re.search(r'custom_call_target="[^"]*[sS]ort', line)
        if is_sort and np.prod(sizes) >= 16 * ROWS and max(sizes) >= ROWS // CLASSES:
            found.add("sorts whole rows")
        if forward and op[3] == "scatter" and op[1].startswith(("f", "bf")):
            found.add("scatters floating-point numbers")
    if program.memory_analysis().temp_size_in_bytes >> 20 > MOST_MEBIBYTES:
        found.add(f"needs more than {MOST_MEBIBYTES} MiB")
    return sorted(found)


def programs():
    """Each function, its arguments, and whether it is a forward pass."""
    rng = np.random.default_rng(0)
    points, labels = rng.normal(size=(ROWS, FEATURES)).astype("f4"), np.arange(ROWS) % CLASSES
    samples, x, y = ol.Samples(points, labels), points[:QUERIES], np.int32(labels[:QUERIES])
    scale, optimizer = np.ones(FEATURES, "f4"), optax.adam(0.1)
    learned = ol.fit(points[:256], labels[:256]).method.metric

    def predict(clf, x):
        return clf.predict_proba(x)

    def loss(parameters, samples, x, y):
        method = ol.Wasserstein(jax.numpy.exp(parameters[0]), ol.L2(parameters[1]))
        logits = ol.Classifier(method, samples).logits(x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def step(parameters, state, samples, x, y):
        updates, state = optimizer.update(jax.grad(loss)(parameters, samples, x, y), state)
        return optax.apply_updates(parameters, updates), state

    def input_gradient(clf, x):
        return jax.grad(lambda x: clf.logits(x)[:, 0].sum())(x)

    def classifier(method):
        return ol.Classifier(method, samples)

    parameters = np.zeros(CLASSES, "f4"), scale
    vectors = rng.normal(size=(WIDE_ROWS, WIDE_FEATURES)).astype("f4")
    wide = ol.Samples(vectors, np.arange(WIDE_ROWS) % MANY_CLASSES)
    episode = ol.Samples(vectors[:100], np.arange(100) % 20)
    many = ol.Classifier(ol.Wasserstein(0.1, ol.L2()), wide), vectors[:4096]
    return {
        "inference, L1": (predict, (classifier(ol.Wasserstein(0.1)), x), True),
        "inference, L2": (predict, (classifier(ol.Wasserstein(0.1, ol.L2())), x), True),
        "inference, learned metric": (predict, (classifier(ol.Wasserstein(0.1, learned)), x), True),
        "inference, kernel": (predict, (classifier(ol.Kernel(1.0, metric=ol.L2())), x), True),
        "inference, many classes": (predict, many, True),
        "inference, small": (
            predict,
            (ol.Classifier(ol.Wasserstein(0.1, ol.L2()), episode), vectors[:100]),
            True,
        ),
        "gradient, many classes": (input_gradient, many, False),
        "gradient": (input_gradient, (classifier(ol.Wasserstein(0.1)), x), False),
        "tuning step": (step, (parameters, optimizer.init(parameters), samples, x, y), False),
    }


def main():
    def careless(distances, labels):
        return jax.ops.segment_sum(jax.numpy.sort(distances).T, labels, CLASSES)

    bad = compiled_for(device("A100"), careless, np.zeros((64, ROWS), "f4"), np.zeros(ROWS, "i4"))
    if len(faults(bad, forward=True)) != 2:
        sys.exit("The check no longer sees a sort of whole rows and a scatter. Has XLA changed?")
    failed = False
    for label, (function, arguments, forward) in programs().items():
        for name in DEVICES:
            program = compiled_for(device(name), function, *arguments)
            found, size = faults(program, forward), program.memory_analysis().temp_size_in_bytes
            print(f"{name}, {label}: {size >> 20} MiB, {'; '.join(found) or 'passes'}", flush=True)
            failed |= bool(found)
    sys.exit(failed)


if __name__ == "__main__":
    main()
