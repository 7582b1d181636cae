"""One classifier over several processes, each of which holds only its own samples.

Run it once on each host, or twice on one machine:

    python examples/multi_host.py 127.0.0.1:9876 2 0 &
    python examples/multi_host.py 127.0.0.1:9876 2 1
"""

import argparse

import jax
import numpy as np

import optlik_jax as ol

RADIUS, CLASSES, STEPS = 0.05, 3, 30
QUERIES = np.random.default_rng(99).normal(size=(7, 4)).astype(np.float32)


def read_own_samples(process):
    """Stands for reading this host's files. Hosts differ in size, and lack some classes."""
    rng = np.random.default_rng(process)
    labels = (process + rng.integers(2, size=300 + 51 * process)) % CLASSES
    return rng.normal(labels[:, None] - 1, 1, (len(labels), 4)).astype(np.float32), labels


def main():
    parser = argparse.ArgumentParser(description="Inference and tuning over several processes.")
    parser.add_argument("coordinator", help="host:port of process 0")
    parser.add_argument("num_processes", type=int)
    parser.add_argument("process", type=int)
    parser.add_argument("--out", help="a .npy file for the probabilities; the losses go beside it")
    args = parser.parse_args()
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process,
        coordinator_bind_address=args.coordinator,
    )

    local = ol.Samples(*read_own_samples(args.process), num_classes=CLASSES)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("hosts",))
    clf = ol.shard_local(ol.Wasserstein(RADIUS), local, mesh, samples="hosts")
    probabilities = ol.predict_batches(clf, QUERIES)
    tuned, losses = ol.tune(clf, steps=STEPS)  # Every process gets the same radius and temperature.

    print(f"Process {args.process} holds {len(local.points)} samples:", probabilities.argmax(1))
    print(f"Tuning took the loss from {losses[0]:.3f} to {losses[-1]:.3f}:", tuned.method.radius)
    if args.out:
        np.save(args.out, probabilities)
        np.save(f"{args.out}.losses", losses)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
