"""An Equinox module that learns an encoder, and also its classifier's radii and temperature."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import optax
from sklearn.datasets import make_moons

import optlik_jax as ol


class Model(eqx.Module):
    """Encodes each row, and classifies it by a few fixed samples."""

    encoder: eqx.nn.MLP
    # A radius or a temperature must stay positive, but these parameters may take any values.
    head_params: dict[str, jax.Array]
    build_head: Callable[[dict[str, jax.Array]], ol.Classifier]  # A pytree, with the samples.

    def __init__(self, head, key):
        self.encoder = eqx.nn.MLP(2, 2, width_size=16, depth=1, key=key)
        self.head_params, self.build_head = ol.trainable(head, learn=("radius", "temperature"))

    @property
    def head(self):
        return jax.lax.stop_gradient(self.build_head)(self.head_params)

    def __call__(self, x):
        return self.head.logits(jax.vmap(self.encoder)(x))


def loss(model, x, y):
    return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()


@eqx.filter_jit
def step(model, optimizer, state, x, y):
    updates, state = optimizer.update(eqx.filter_grad(loss)(model, x, y), state)
    return eqx.apply_updates(model, updates), state


def main(steps=200):
    """Returns the model before and after training, and the held-out accuracy of each."""
    x, y = make_moons(600, noise=0.15, random_state=0)
    train = slice(400)
    test = slice(400, None)

    anchors = ol.Samples([[-1, -1], [-1, 1], [1, -1], [1, 1]], labels=[0, 0, 1, 1])
    head = ol.Classifier(ol.Wasserstein([0.2, 0.2], ol.L2()), anchors, temperature=0.5)
    untrained = Model(head, jax.random.key(0))

    model = untrained
    optimizer = optax.adam(0.03)
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(steps):
        model, state = step(model, optimizer, state, x[train], y[train])

    before, after = (np.mean(m(x[test]).argmax(1) == y[test]) for m in (untrained, model))
    print(f"Held-out accuracy: {before:.3f} -> {after:.3f}")
    print(f"Radii: {model.head.method.radius}, temperature: {model.head.temperature:.3f}")
    return (untrained, model), (before, after)


if __name__ == "__main__":
    main()
