"""Trains a small Flax adapter on frozen sentence embeddings, for classes that it never sees.

    python examples/flax_adapter.py texts.csv

The CSV has a column `text`, and a column `label` or `category`. BANKING77 (Casanueva et al., 2020)
has this form, and is published at github.com/PolyAI-LDN/task-specific-datasets as
banking_data/train.csv. Install what this needs with `pip install ".[examples,embeddings]"`.

Each training step is an episode: a few classes, with support rows that classify some query rows.
The test gives five rows each of the held-out classes, and classifies the rest of their rows.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from flax import nnx
from sentences import embed

import optlik_jax as ol

SHOTS, WAYS, HIDDEN = 5, 20, 64


class Adapter(nnx.Module):
    """Adds a learned correction to each vector. It starts as the identity."""

    def __init__(self, features, rngs):
        self.down = nnx.Linear(features, HIDDEN, rngs=rngs)
        self.up = nnx.Linear(HIDDEN, features, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.log_radius = nnx.Param(jnp.log(0.5))
        self.log_sharpness = nnx.Param(jnp.log(15.0))

    def __call__(self, x):
        x = x + self.up(self.down(x))
        return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


# A head gives logits for `[Q, m]` queries from `[classes, SHOTS, m]` support rows.
def optimistic(adapter, support, x):
    labels = np.repeat(np.arange(len(support)), SHOTS)
    samples = ol.Samples(support.reshape(len(labels), -1), labels)
    method = ol.Wasserstein(jnp.exp(adapter.log_radius[...]), ol.L2())
    temperature = jnp.exp(-adapter.log_sharpness[...])
    return ol.Classifier(method, samples, temperature=temperature).logits(x)


def prototypes(adapter, support, x):
    means = support.mean(1)
    half_norms = jnp.square(means).sum(1)[None] / 2
    return jnp.exp(adapter.log_sharpness[...]) * (x @ means.T - half_norms)


def soft_neighbours(adapter, support, x):
    cosines = jnp.einsum("qm,csm->qcs", x, support)
    return jax.nn.logsumexp(jnp.exp(adapter.log_sharpness[...]) * cosines, -1)


HEADS = optimistic, prototypes, soft_neighbours


@functools.partial(nnx.jit, static_argnums=0)
def train_step(head, adapter, optimizer, episode):
    """An episode is `[classes, 2 * SHOTS, m]`: each class's support rows, then its queries."""

    def loss(adapter):
        rows = adapter(episode)
        logits = head(adapter, rows[:, :SHOTS], rows[:, SHOTS:].reshape(-1, rows.shape[-1]))
        labels = np.repeat(np.arange(len(episode)), SHOTS)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    value, gradients = nnx.value_and_grad(loss)(adapter)
    optimizer.update(adapter, gradients)
    return value


def train(head, classes, steps, seed):
    """The adapter and its loss at each step. `classes` holds an array of rows for each class."""
    adapter, rng = Adapter(classes[0].shape[1], nnx.Rngs(seed)), np.random.default_rng(seed)
    schedule = optax.cosine_decay_schedule(1e-3, max(steps, 1))
    optimizer, losses = nnx.Optimizer(adapter, optax.adam(schedule), wrt=nnx.Param), []
    for _ in range(steps):
        chosen = rng.permutation(len(classes))[:WAYS]
        episode = np.stack([rng.choice(classes[c], 2 * SHOTS, replace=False) for c in chosen])
        losses.append(train_step(head, adapter, optimizer, episode))
    return adapter, np.array(losses)


def accuracy(head, adapter, classes, draws=10):
    """In percent, over random draws of the support rows. All the other rows are the queries."""
    x, sizes = np.asarray(adapter(np.concatenate(classes))), [len(rows) for rows in classes]
    y, rng, shares = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(0), []
    for _ in range(draws):
        rows = np.stack(
            [rng.permutation(np.flatnonzero(y == c))[:SHOTS] for c in range(len(sizes))]
        )
        is_right = np.asarray(head(adapter, x[rows], x).argmax(1)) == y
        shares.append(np.delete(is_right, rows.ravel()).mean())
    return 100 * np.mean(shares)


def split_classes(x, labels, seed):
    """Two thirds of the classes to train on, and the rest. Each needs rows for an episode."""
    classes = [x[labels == label] for label in np.unique(labels)]
    classes = [rows for rows in classes if len(rows) >= 2 * SHOTS]
    if len(classes) < 6:
        raise SystemExit(f"At least 6 labels need {2 * SHOTS} rows each. Only {len(classes)} do.")
    classes = [classes[i] for i in np.random.default_rng(seed).permutation(len(classes))]
    return classes[: 2 * len(classes) // 3], classes[2 * len(classes) // 3 :]


def main(x, labels, steps=600, seeds=5):
    """Prints and returns each head's `[seeds, 2]` accuracies, without and with an adapter."""
    results = {head.__name__: np.zeros((seeds, 2)) for head in HEADS}
    for seed in range(seeds):
        seen, unseen = split_classes(x, labels, seed)
        for head in HEADS:
            adapters = (train(head, seen, count, seed)[0] for count in (0, steps))
            results[head.__name__][seed] = [accuracy(head, a, unseen) for a in adapters]
    print(f"{'head':<16}{'no adapter':>11}{'adapter':>9}  gain, with its standard error")
    for name, scores in results.items():
        (before, after), gains = scores.mean(0), np.diff(scores)[:, 0]
        error = gains.std() / max(seeds - 1, 1) ** 0.5
        print(f"{name:<16}{before:>11.2f}{after:>9.2f}  {gains.mean():+.2f} ± {error:.2f}")
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("csv", help="a file with texts and labels")
    table = pd.read_csv(parser.parse_args().csv, keep_default_na=False)
    table = table.rename(columns={"category": "label"})
    if not {"text", "label"} <= set(table):
        raise SystemExit(f"The file needs the columns text and label, but has {list(table)}.")
    main(embed(table.text), table.label.to_numpy(str))
