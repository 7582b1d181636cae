"""A sharded classifier from samples that are spread over several processes."""

import jax
import numpy as np
from jax import Array
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.data.recentring import CoarseRecentring
from optlik_jax._src.data.resizing import map_rows, padded
from optlik_jax._src.data.samples import (
    Samples,
    class_weights,
    num_features,
    origin_of,
    with_origin,
)
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.parameters import MethodT
from optlik_jax._src.runtime.meshes import count_shards
from optlik_jax._src.serving.sharding import AxisNames, checked_layout, place, row_sharding


def shard_local(
    method: MethodT,
    local_samples: Samples,
    mesh: Mesh,
    *,
    samples: AxisNames,
    queries: AxisNames = None,
    prior: ArrayLike | None = None,
    temperature: ArrayLike = 1.0,
) -> Classifier[MethodT]:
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
        >>> local = ol.Samples([0.0, 1.0, 4.0], [0, 0, 1], num_classes=2)
        >>> mesh = jax.sharding.Mesh(np.array(jax.devices()), ("hosts",))
        >>> print(ol.shard_local(ol.Wasserstein(0.1), local, mesh, samples="hosts").predict([5.0]))
        [1]
    """
    checks.require_instance(local_samples, "local_samples", Samples, "ol.Samples(points, labels)")
    layout = checked_layout(mesh, queries, samples)
    if not layout.sample_axes:
        raise ValueError(f"samples must name an axis of the mesh, {mesh.axis_names}.")
    sharding = row_sharding(layout)
    num_shards = count_shards(mesh, layout.sample_axes)
    indices = sharding.addressable_devices_indices_map((num_shards,)).values()
    local_shards = sorted({index[0].start or 0 for index in indices if index})
    shard_size = _agree_on_shard_size(local_samples, len(local_shards), num_shards)

    clf = Classifier(method, local_samples, prior, temperature)
    if prior is None:
        local_totals = class_weights(local_samples).astype(local_samples.weights.dtype)
        totals = process_allgather(local_totals).sum(0)
        clf = replace(clf, prior=totals / totals.sum())

    def distribute(rows: AnyArray) -> Array:
        """Makes one global array from every process's rows."""
        parts = dict(zip(local_shards, np.split(np.asarray(rows), len(local_shards)), strict=True))

        def part_at(index: tuple[slice, ...] | None) -> np.ndarray:
            first_row = index[0].start if index else None
            return parts[(first_row or 0) // shard_size]

        shape = (num_shards * shard_size, *rows.shape[1:])
        return jax.make_array_from_callback(shape, sharding, part_at)

    local_samples = padded(_with_common_origin(local_samples), len(local_shards) * shard_size)
    return place(replace(clf, samples=map_rows(distribute, local_samples)), layout)


def _agree_on_shard_size(local: Samples, num_local_shards: int, num_shards: int) -> int:
    """Checks that the processes fit together, and raises in all of them if they do not."""
    rows_needed = ceil_div(len(local.points), max(num_local_shards, 1))
    form = [num_features(local), local.points.ndim, local.num_classes, local.points.dtype.itemsize]
    reports = process_allgather(np.array([rows_needed, num_local_shards, *form], np.int32))
    needs, shard_counts, features, _, classes, itemsizes = reports.T.tolist()
    if (reports[:, 2:] != form).any():
        raise ValueError(
            f"The processes disagree: their samples have {features} features, {classes} classes "
            f"and {itemsizes} bytes a number. Pass the same num_classes to Samples in each."
        )
    if sum(shard_counts) != num_shards or not all(shard_counts):
        raise ValueError(
            f"The processes hold {shard_counts} of the {num_shards} sample shards. "
            "Each needs shards of its own: name the mesh axis that runs across the processes."
        )
    return max(needs)


def _with_common_origin(local: Samples) -> Samples:
    """Measures every process's samples from the origin of the first that needs one."""
    origins = process_allgather(origin_of(local)[None], tiled=True)
    local = with_origin(local, next((origin for origin in origins if origin.any()), None))
    # Every process has to build a pytree of the same type.
    is_coarse = process_allgather(np.array(isinstance(local.recentring, CoarseRecentring))).any()
    return (
        replace(local, recentring=CoarseRecentring(*local.recentring or ())) if is_coarse else local
    )
