"""Trains an encoder against a memory bank: an array of fixed size that fills with past batches.

Each step classifies a batch by the rows in the bank, and then writes that batch over the oldest.
An empty place has weight 0, so the shapes never change, and the step is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import optlik_jax as ol

NUM_CLASSES = 10
BANK_SIZE = 256
BATCH_SIZE = 32
WIDTH = 8
OPTIMIZER = optax.adam(0.01)


class Bank(NamedTuple):
    """The latest rows, newest first. An empty place has the label -1."""

    points: jax.Array
    labels: jax.Array

    def logits(self, x):
        weights = self.labels >= 0
        samples = ol.Samples(self.points, self.labels, weights=weights, num_classes=NUM_CLASSES)
        return ol.few_shot(samples).logits(x)

    def with_batch(self, points, labels):
        return Bank(
            points=jnp.concatenate([points, self.points])[:BANK_SIZE],
            labels=jnp.concatenate([labels, self.labels])[:BANK_SIZE],
        )


def loss(encoder, bank, x, y):
    losses = optax.softmax_cross_entropy_with_integer_labels(bank.logits(x @ encoder), y)
    # A row whose class is not yet in the bank has an infinite loss, so it is left out.
    return jnp.where(jnp.isin(y, bank.labels), losses, 0).mean()


@jax.jit
def step(encoder, state, bank, x, y):
    updates, state = OPTIMIZER.update(jax.grad(loss)(encoder, bank, x, y), state)
    encoder = optax.apply_updates(encoder, updates)
    return encoder, state, bank.with_batch(x @ encoder, y)


def main(steps=300):
    """Returns the held-out accuracy when the bank has just filled, and at the end."""
    x, y = load_digits(return_X_y=True)
    x = (x - x.mean(0)) / x.std()
    rng = np.random.default_rng(0)
    test, train = np.split(rng.permutation(len(y)), [400])

    encoder = 0.1 * jax.random.normal(jax.random.key(0), (x.shape[1], WIDTH))
    state = OPTIMIZER.init(encoder)
    bank = Bank(points=jnp.zeros((BANK_SIZE, WIDTH)), labels=jnp.full(BANK_SIZE, -1))
    accuracies = []
    for count in range(1, steps + 1):
        rows = rng.choice(train, BATCH_SIZE)
        encoder, state, bank = step(encoder, state, bank, x[rows], y[rows])
        if count in (BANK_SIZE // BATCH_SIZE, steps):
            accuracies.append(np.mean(bank.logits(x[test] @ encoder).argmax(1) == y[test]))
            print(f"Held-out accuracy after {count} steps: {accuracies[-1]:.3f}")
    return accuracies


if __name__ == "__main__":
    main()
