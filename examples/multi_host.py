"""One classifier over several processes, each of which holds only its own samples.

Run it once on each host, or twice on one machine:

    python examples/multi_host.py 127.0.0.1:9876 2 0 &
    python examples/multi_host.py 127.0.0.1:9876 2 1
"""

import argparse

import jax
import numpy as np

import optlik_jax as ol

RADIUS, CLASSES = 0.05, 3
QUERIES = np.random.default_rng(99).normal(size=(7, 4)).astype(np.float32)


def read_own_samples(process):
    """Stands for reading this host's files. Hosts differ in size, and lack some classes."""
    rng = np.random.default_rng(process)
    labels = (process + rng.integers(2, size=300 + 51 * process)) % CLASSES
    return rng.normal(labels[:, None] - 1, 1, (len(labels), 4)).astype(np.float32), labels


def main():
    parser = argparse.ArgumentParser(description="Sharded inference over several processes.")
    parser.add_argument("coordinator", help="host:port of process 0")
    parser.add_argument("num_processes", type=int)
    parser.add_argument("process", type=int)
    parser.add_argument("--out", help="a .npy file for the probabilities")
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

    print(f"Process {args.process} holds {len(local.points)} samples:", probabilities.argmax(1))
    if args.out:
        np.save(args.out, probabilities)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
