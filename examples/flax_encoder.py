"""A Flax NNX encoder trained end to end through the likelihood, beside a nearest-mean head.

Each step splits a random minibatch into support rows and queries, so a class may be missing.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import optlik_jax as ol

CLASSES, SUPPORT, QUERIES = 10, 40, 64


class Encoder(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.output = nnx.Linear(64, 128, rngs=rngs), nnx.Linear(128, 16, rngs=rngs)
        self.log_temperature = nnx.Param(jnp.array(-1.0))

    def __call__(self, x):
        return self.output(nnx.relu(self.hidden(x)))


class Optimistic(Encoder):
    def __init__(self, rngs):
        super().__init__(rngs)
        self.log_radii = nnx.Param(jnp.full(CLASSES, -1.0))

    def logits(self, support, labels, x):
        samples = ol.Samples(self(support), labels, num_classes=CLASSES)
        method = ol.Wasserstein(jnp.exp(self.log_radii[...]), ol.L2())
        temperature = jnp.exp(self.log_temperature[...] - 1)
        return ol.Classifier(method, samples, jnp.ones(CLASSES), temperature).logits(self(x))


class NearestMean(Encoder):
    def logits(self, support, labels, x):
        members = jax.nn.one_hot(labels, CLASSES)
        means = members.T @ self(support) / jnp.maximum(members.sum(0), 1)[:, None]
        squares = jnp.square(self(x)[:, None] - means[None]).sum(-1)
        return jnp.where(members.any(0), -squares / jnp.exp(self.log_temperature[...]), -jnp.inf)


@nnx.jit
def train_step(model, optimizer, x, y):
    def loss(model):
        logits = model.logits(x[:SUPPORT], y[:SUPPORT], x[SUPPORT:])
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, y[SUPPORT:])
        # A query whose class has no support row has an infinite loss, and nothing to teach.
        return losses.mean(where=jnp.isin(y[SUPPORT:], y[:SUPPORT]))

    value, gradients = nnx.value_and_grad(loss)(model)
    optimizer.update(model, gradients)
    return value


def train(head, x, y, steps, seed=0):
    """Returns the trained model and its loss at each step."""
    model, rng = head(nnx.Rngs(seed)), np.random.default_rng(seed)
    optimizer = nnx.Optimizer(
        model, optax.adam(optax.cosine_decay_schedule(5e-3, steps)), wrt=nnx.Param
    )
    batches = (rng.choice(len(x), SUPPORT + QUERIES, replace=False) for _ in range(steps))
    return model, np.array([train_step(model, optimizer, x[rows], y[rows]) for rows in batches])


@nnx.jit
def accuracy(model, support, labels, x, y):
    return jnp.mean(model.logits(support, labels, x).argmax(1) == y)


def few_shot_accuracy(model, x, y, x_test, y_test, shots, episodes=50):
    """The mean held-out accuracy when only `shots` random rows of each class are the support."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(episodes):
        rows = np.concatenate(
            [rng.permutation(np.flatnonzero(y == c))[:shots] for c in range(CLASSES)]
        )
        scores.append(accuracy(model, x[rows], y[rows], x_test, y_test))
    return float(np.mean(scores))


def digits():
    """Training and held-out rows: `x, x_test, y, y_test`."""
    x, y = load_digits(return_X_y=True)
    return train_test_split((x / 16).astype(np.float32), y, random_state=0, stratify=y)


def main(steps=1500, shots=(1, 5)):
    x, x_test, y, y_test = digits()
    results = {}
    print(f"{'head':<14}{'held out':>10}" + "".join(f"{f'{n}-shot':>10}" for n in shots))
    for head in (Optimistic, NearestMean):
        model, _ = train(head, x, y, steps)
        scores = [float(accuracy(model, x, y, x_test, y_test))]
        scores += [few_shot_accuracy(model, x, y, x_test, y_test, n) for n in shots]
        print(f"{head.__name__:<14}" + "".join(f"{score:>10.3f}" for score in scores))
        results[head.__name__] = model, scores
    return results


if __name__ == "__main__":
    main()
