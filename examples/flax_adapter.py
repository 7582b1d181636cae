"""Trains a small Flax adapter on frozen sentence embeddings, for classes that it never sees.

    python examples/flax_adapter.py texts.csv

The CSV has a column `text`, and a column `label` or `category`. BANKING77 (Casanueva et al., 2020)
has this form, and is published at github.com/PolyAI-LDN/task-specific-datasets as
banking_data/train.csv. Install what this needs with `pip install ".[examples,embeddings]"`.

Each step trains on one episode for each device: a few classes, whose support rows classify others.
The test gives five rows each of the held-out classes, and classifies the rest of their rows.
docs/accuracy.md has the measured table.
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

SHOTS = 5  # Support rows of each class, and as many queries.
WAYS = 20  # Classes in an episode.
HIDDEN = 64


class Adapter(nnx.Module):
    """Adds a learned correction to each vector. It starts as the identity."""

    def __init__(self, features, rngs):
        self.down = nnx.Linear(features, HIDDEN, rngs=rngs)
        self.up = nnx.Linear(HIDDEN, features, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.log_k = nnx.Param(jnp.log(2.5))
        self.log_sharpness = nnx.Param(jnp.log(15.0))

    @property
    def k(self):
        return jnp.exp(self.log_k[...])

    @property
    def sharpness(self):
        return jnp.exp(self.log_sharpness[...])

    def __call__(self, x):
        x = x + self.up(self.down(x))
        return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


# A head gives logits for `[Q, m]` queries from `[classes, shots, m]` support rows.
def few_shot(adapter, support, x):
    num_classes, shots, features = support.shape
    samples = ol.Samples(support.reshape(-1, features), np.repeat(np.arange(num_classes), shots))
    return ol.few_shot(samples, k=adapter.k, sharpness=adapter.sharpness).logits(x)


def prototypes(adapter, support, x):
    means = support.mean(1)
    half_norms = jnp.square(means).sum(1)[None] / 2
    return adapter.sharpness * (x @ means.T - half_norms)


def soft_neighbours(adapter, support, x):
    cosines = jnp.einsum("qm,csm->qcs", x, support)
    return jax.nn.logsumexp(adapter.sharpness * cosines, -1)


HEADS = few_shot, prototypes, soft_neighbours


@functools.partial(nnx.jit, static_argnums=0)
def train_step(head, adapter, optimizer, episodes):
    """An episode is `[classes, 2 * SHOTS, m]`: each class's support rows, then its queries."""

    def of_episode(adapter, episode):
        rows = adapter(episode)
        logits = head(adapter, rows[:, :SHOTS], rows[:, SHOTS:].reshape(-1, rows.shape[-1]))
        labels = np.repeat(np.arange(len(episode)), SHOTS)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def loss(adapter):
        return jax.vmap(functools.partial(of_episode, adapter))(episodes).mean()

    value, gradients = nnx.value_and_grad(loss)(adapter)
    optimizer.update(adapter, gradients)
    return value


def train(head, classes, steps, seed):
    """Returns the adapter and its loss at each step. `classes` has an array for each class."""
    rng = np.random.default_rng(seed)
    adapter = Adapter(classes[0].shape[1], nnx.Rngs(seed))
    optimizer = nnx.Optimizer(adapter, adam_with_decay(steps), wrt=nnx.Param)
    mesh = jax.sharding.Mesh(jax.devices(), ("episodes",))
    by_episode = jax.NamedSharding(mesh, jax.P("episodes"))
    losses = []
    for _ in range(steps):
        episodes = np.stack([draw_episode(classes, rng) for _ in range(mesh.size)])
        losses.append(train_step(head, adapter, optimizer, jax.device_put(episodes, by_episode)))
    return adapter, np.array(losses)


@functools.cache  # With the same optimiser object, the step is not compiled again.
def adam_with_decay(steps):
    return optax.adam(optax.cosine_decay_schedule(1e-3, max(steps, 1)))


def draw_episode(classes, rng):
    chosen = rng.permutation(len(classes))[:WAYS]
    return np.stack([rng.choice(classes[c], 2 * SHOTS, replace=False) for c in chosen])


def evaluate(head, adapter, classes, draws=10):
    """Returns the accuracy in percent and the log loss, over random draws of the support rows."""
    rng = np.random.default_rng(0)
    x = np.asarray(adapter(np.concatenate(classes)))
    y = np.repeat(np.arange(len(classes)), [len(rows) for rows in classes])
    results = []
    for _ in range(draws):
        support = np.stack(
            [rng.permutation(np.flatnonzero(y == c))[:SHOTS] for c in range(len(classes))]
        )
        queries = np.delete(np.arange(len(y)), support.ravel())
        results.append(score(head(adapter, x[support], x[queries]), y[queries]))
    return np.mean(results, 0)


def score(logits, labels):
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return 100 * np.mean(logits.argmax(1) == labels), losses.mean()


def split_classes(x, labels, seed):
    """Returns two thirds of the classes to train on, and the rest. Small ones are dropped."""
    classes = [x[labels == label] for label in np.unique(labels)]
    classes = [rows for rows in classes if len(rows) >= 2 * SHOTS]
    if len(classes) < 6:
        raise SystemExit(f"At least 6 labels need {2 * SHOTS} rows each. Only {len(classes)} do.")
    classes = [classes[i] for i in np.random.default_rng(seed).permutation(len(classes))]
    return classes[: 2 * len(classes) // 3], classes[2 * len(classes) // 3 :]


def compare(x, labels, steps=600, seeds=5):
    """Returns a table with a row for each head and seed: its scores before and after training."""
    rows = []
    for seed in range(seeds):
        seen, unseen = split_classes(x, labels, seed)
        for head in HEADS:
            untrained, _ = train(head, seen, 0, seed)
            trained, _ = train(head, seen, steps, seed)
            scores = [*evaluate(head, untrained, unseen), *evaluate(head, trained, unseen)]
            rows.append([head.__name__, *scores])
    columns = ["head", "accuracy before", "log loss before", "accuracy after", "log loss after"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("csv", help="a file with texts and labels")
    table = pd.read_csv(parser.parse_args().csv, keep_default_na=False)
    table = table.rename(columns={"category": "label"})
    if not {"text", "label"} <= set(table):
        raise SystemExit(f"The file needs the columns text and label, but has {list(table)}.")
    results = compare(embed(table.text), table.label.to_numpy(str))
    print(results.groupby("head").mean().round(3))
