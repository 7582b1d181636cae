"""A sharded classifier from samples that are spread over several processes."""

from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data import precision
from optlik_jax._src.data.resizing import map_rows, padded
from optlik_jax._src.data.samples import Samples, host_points, num_features
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.serving import sharding
from optlik_jax._src.serving.sharding import AxisNames


def shard_local(
    method: Method,
    local_samples: Samples,
    mesh: Mesh,
    *,
    samples: AxisNames,
    queries: AxisNames = None,
    prior: ArrayLike | None = None,
    temperature: ArrayLike = 1.0,
) -> Classifier:
    """Builds one sharded classifier when each process holds only its own samples.

    Call it in every process after `jax.distributed.initialize`, with the same arguments but for
    `local_samples`. No sample leaves its process. Every process then passes the same queries and
    gets the whole answer.

    Args:
        method: as for `Classifier`.
        local_samples: this process's labelled `Samples`. Their number may differ between
            processes, and classes may be missing, but `num_classes` must agree.
        mesh: a `jax.sharding.Mesh` over the devices of all the processes.
        samples: the mesh axis, or axes, that runs across the processes.
        queries: a mesh axis within each process over which to split the queries.
        prior: `[C]`. The default is each class's share of the weight in all the processes.
        temperature: as for `Classifier`.

    Example:
        >>> own = ol.Samples([0.0, 1.0, 4.0], [0, 0, 1], num_classes=2)
        >>> mesh = jax.sharding.Mesh(np.array(jax.devices()), ("hosts",))
        >>> print(ol.shard_local(ol.Wasserstein(0.1), own, mesh, samples="hosts").predict([5.0]))
        [1]
    """
    checks.require_instance(local_samples, "local_samples", Samples, "ol.Samples(points, labels)")
    query_axes, sample_axes = sharding.checked_axes(mesh, queries, samples)
    if not sample_axes:
        raise ValueError(f"samples must name an axis of the mesh, {mesh.axis_names}.")
    layout = NamedSharding(sharding.storage_mesh(mesh), sharding.split(sample_axes))
    num_shards = sharding.count_shards(mesh, sample_axes)
    indices = layout.addressable_devices_indices_map((num_shards,)).values()
    own_shards = sorted({index[0].start or 0 for index in indices if index})
    shard_rows = _agree_on_shard_size(local_samples, len(own_shards), num_shards)

    clf = Classifier(method, local_samples, prior, temperature)
    if prior is None:
        weights = np.asarray(local_samples.weights)
        totals = np.bincount(np.asarray(local_samples.labels), weights, local_samples.num_classes)
        totals = process_allgather(totals.astype(weights.dtype)).sum(0)
        clf = replace(clf, prior=totals / totals.sum())
    local_samples = _with_common_origin(local_samples)

    def shard_of(index: Any) -> int:
        return (index[0].start or 0) // shard_rows

    def distribute(rows: np.ndarray) -> jax.Array:
        parts = dict(zip(own_shards, np.split(rows, len(own_shards)), strict=True))
        shape = (num_shards * shard_rows, *rows.shape[1:])
        return jax.make_array_from_callback(shape, layout, lambda index: parts[shard_of(index)])

    everyone = map_rows(distribute, padded(local_samples, len(own_shards) * shard_rows))
    clf = replace(clf, samples=everyone)
    return sharding.place(clf, mesh, query_axes, sample_axes)


def _agree_on_shard_size(local: Samples, own_shards: int, num_shards: int) -> int:
    """Checks that the processes fit together, and raises in all of them if they do not."""
    rows_needed = -(-len(local.points) // max(own_shards, 1))
    form = [num_features(local), local.points.ndim, local.num_classes, local.points.dtype.itemsize]
    everyone = process_allgather(np.array([rows_needed, own_shards, *form], np.int32))
    if (everyone[:, 2:] != form).any():
        features, _, classes, itemsizes = everyone[:, 2:].T.tolist()
        raise ValueError(
            f"The processes disagree: their samples have {features} features, {classes} classes "
            f"and {itemsizes} bytes a number. Pass the same num_classes to Samples in each."
        )
    if everyone[:, 1].sum() != num_shards or not everyone[:, 1].all():
        raise ValueError(
            f"The processes hold {everyone[:, 1].tolist()} of the {num_shards} sample shards. "
            "Each needs shards of its own: name the mesh axis that runs across the processes."
        )
    return int(everyone[:, 0].max())


def _with_common_origin(local: Samples) -> Samples:
    """Gives every process the origin of the first that needs one."""
    nowhere = precision.split(np.zeros(local.points.shape[1:]), local.points.dtype)
    own = nowhere if local.origin is None else np.asarray(local.origin)
    origins = [origin for origin in process_allgather(own[None], tiled=True) if origin.any()]
    if not origins:
        return replace(local, recentring=None)
    exact = host_points(local, np.longdouble)
    return replace(local, recentring=precision.recentred(exact, origins[0]))
