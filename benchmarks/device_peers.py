"""What a user would otherwise run on a device: the paper's rule in JAX, and a search in PyTorch.

Each arranges and normalises the samples beforehand, and takes the queries in chunks that fit.
"""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import plain_jax

# The distances of one chunk of queries: 1 GiB of float32.
CHUNK_PAIRS = 2**28
# Finite, so that padding times no mass is 0.
FAR = 1e30


def chunk_size(num_queries, num_rows):
    return min(num_queries, 2 ** int(np.log2(max(CHUNK_PAIRS // num_rows, 1))))


def unit_length(rows):
    return rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)


def sorting_rule(metric, points, labels, radii):
    """Returns a jitted function of a bank and queries, and that bank.

    Classes whose sizes are within a factor of two are padded to one size, and sorted together.
    """
    sizes = np.bincount(labels)
    starts, order = sizes.cumsum() - sizes, np.argsort(labels, kind="stable")
    octaves = np.ceil(np.log2(sizes))
    groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    points = np.asarray(unit_length(points) if metric == "Cosine" else points)
    bank = []
    for classes in groups:
        places = np.minimum(np.arange(sizes[classes].max()), sizes[classes, None] - 1)
        rows = points[order[starts[classes, None] + places]]
        bank.append((np.moveaxis(rows, -1, 0), sizes[classes, None], radii[classes, None]))

    def of_query(bank, x):
        values = []
        for by_feature, sizes, radii in bank:
            if metric == "L1":  # Unrolled, the sum is one elementwise kernel.
                distances = sum(jnp.abs(x[f] - by_feature[f]) for f in range(len(x)))
            else:
                cosines = jnp.tensordot(unit_length(x), by_feature, 1, precision="highest")
                distances = jnp.sqrt(jnp.maximum(2 - 2 * cosines, 0))
            is_real = jnp.arange(distances.shape[1]) < sizes
            values.append(plain_jax.greedy(jnp.where(is_real, distances, FAR), radii, sizes))
        return jnp.concatenate(values)[np.argsort(np.concatenate(groups))]

    @jax.jit
    def likelihoods(bank, queries):
        size = chunk_size(len(queries), len(labels))
        return jax.lax.map(functools.partial(of_query, bank), queries, batch_size=size)

    return likelihoods, jax.device_put(bank)


def torch_searches(metric, points, queries):
    """Returns exact float32 searches for 10 neighbours by name, if PyTorch can use this device."""
    if importlib.util.find_spec("torch") is None:
        return {}
    import torch

    device = {"gpu": "cuda", "cpu": "cpu"}.get(jax.default_backend())
    if device is None or (device == "cuda" and not torch.cuda.is_available()):
        return {}
    torch.set_float32_matmul_precision("highest")
    points, queries = (torch.tensor(np.asarray(a), device=device) for a in (points, queries))

    def search_by(scores, largest):
        @torch.inference_mode()
        def search():
            chunks = queries.split(chunk_size(len(queries), len(points)))
            found = [scores(chunk).topk(10, largest=largest).indices for chunk in chunks]
            if device == "cuda":
                torch.cuda.synchronize()
            return found

        return search

    if metric == "Cosine":  # A query's own length does not change its neighbours.
        bank = torch.nn.functional.normalize(points)
        return {"PyTorch search": search_by(lambda x: x @ bank.T, largest=True)}

    by_feature = points.T.contiguous()

    # Compiled, this is one elementwise kernel. `torch.cdist` gives each pair a block of threads.
    @torch.compile(dynamic=False)
    def manhattan(x):
        return sum((x[:, f, None] - by_feature[f]).abs() for f in range(len(by_feature)))

    return {"PyTorch search": search_by(manhattan, largest=False)}
