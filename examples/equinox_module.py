"""A `Classifier` as a field of an Equinox module, which learns where to put its samples."""

import equinox as eqx
import jax
import numpy as np
import optax
from sklearn.datasets import make_moons

import optlik_jax as ol


class Model(eqx.Module):
    projection: eqx.nn.Linear
    head: ol.Classifier

    def __call__(self, x):
        return self.head.logits(jax.vmap(self.projection)(x))


def main(steps=150):
    x, y = make_moons(600, noise=0.15, random_state=0)
    x, x_test, y, y_test = x[:400], x[400:], y[:400], y[400:]
    prototypes = ol.Samples(np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) % 2)
    head = ol.Classifier(ol.Wasserstein(0.05, ol.L2()), prototypes, temperature=0.3)
    model = Model(eqx.nn.Linear(2, 2, key=jax.random.key(0)), head)

    # Radii, weights, the prior and the temperature are leaves too, but a plain step could make
    # them negative. This trains the leaves that may take any value.
    def free(tree):
        return tree.projection.weight, tree.projection.bias, tree.head.samples.points

    optimizer = optax.adam(0.05)

    @eqx.filter_grad
    def gradient(model):
        return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimizer.update(free(gradient(model)), state)
        return eqx.tree_at(free, model, optax.apply_updates(free(model), updates)), state

    state = optimizer.init(free(model))
    before = np.mean(model(x_test).argmax(1) == y_test)
    for _ in range(steps):
        model, state = step(model, state)
    after = np.mean(model(x_test).argmax(1) == y_test)
    print(f"Held-out accuracy with 12 learned samples: {before:.3f} -> {after:.3f}")
    return before, after


if __name__ == "__main__":
    main()
