"""Places a classifier on a mesh of devices. `runtime/meshes.py` runs it there."""

from typing import TypeAlias, TypeVar

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import round_up
from optlik_jax._src.data.resizing import map_rows, padded
from optlik_jax._src.data.samples import Samples, require_unsharded
from optlik_jax._src.grouping.blocks import Blocks, arrange_by_class
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods.parameters import MethodT
from optlik_jax._src.runtime.meshes import count_shards, split_over, with_auto_axes
from optlik_jax._src.runtime.model import Axes, MeshLayout
from optlik_jax._src.staging.programs import bounded_jit

AxisNames: TypeAlias = str | tuple[str, ...] | list[str] | None
Tree = TypeVar("Tree")


def shard(
    clf: Classifier[MethodT], mesh: Mesh, *, queries: AxisNames = None, samples: AxisNames = None
) -> Classifier[MethodT]:
    """Splits a classifier's work over a mesh. Sizes need not divide evenly.

    Split samples are never gathered. Under the Wasserstein method the devices exchange short lists
    of distances, or a few sums, so it stays exact and differentiable.

    Args:
        clf: a `Classifier`. With several processes, each passes the same one.
        mesh: a `jax.sharding.Mesh`.
        queries: the mesh axis, or axes, over which to split the queries.
        samples: the mesh axis, or axes, over which to split the samples.

    Returns:
        A classifier with the same `logits`, `predict_proba` and `predict`. If its samples are
        split, it can also be tuned, but not saved or edited, so keep the original.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
        >>> print(ol.shard(clf, mesh, samples="devices").predict([0.2, 5.0]))
        [0 1]
    """
    check_classifier(clf)
    require_unsharded(clf.samples)
    layout = checked_layout(mesh, queries, samples)
    if layout.sample_axes:
        num_rows = round_up(len(clf.samples.points), count_shards(mesh, layout.sample_axes))
        sharding = row_sharding(layout)
        rows = map_rows(
            lambda array: jax.device_put(array, sharding), padded(clf.samples, num_rows)
        )
        clf = replace(clf, samples=rows)
    return checks.unshared(place(clf, layout))


def checked_layout(mesh: Mesh, queries: AxisNames, samples: AxisNames) -> MeshLayout:
    """Checks the axes that a user has named against their mesh."""
    checks.require_instance(mesh, "mesh", Mesh, "jax.make_mesh((4,), ('devices',))")
    layout = MeshLayout(
        mesh, _as_axes(queries, "queries", mesh), _as_axes(samples, "samples", mesh)
    )
    axes = layout.query_axes + layout.sample_axes
    if not axes:
        raise ValueError(f"Name an axis of the mesh, {mesh.axis_names}, in queries or samples.")
    if len(set(axes)) < len(axes):
        raise ValueError(
            f"queries={queries!r} and samples={samples!r} use a mesh axis twice. "
            "Use a mesh with an axis for each."
        )
    return layout


def row_sharding(layout: MeshLayout) -> NamedSharding:
    """Returns the sharding of an array that has an entry for each sample."""
    return NamedSharding(_storage_mesh(layout.mesh), split_over(layout.sample_axes))


def place(clf: Classifier[MethodT], layout: MeshLayout) -> Classifier[MethodT]:
    """Finishes a classifier whose rows, if they are to be split, already lie on their devices."""
    mesh = _storage_mesh(layout.mesh)

    def replicate(tree: Tree) -> Tree:
        if mesh.is_multi_process and not checks.is_traced(tree):
            tree = jax.device_get(tree)  # Only a host's array can be put on other hosts' devices.
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))

    samples = clf.samples
    if layout.sample_axes:
        samples = replace(samples, blocks=_arrange_shards(samples, mesh, layout.sample_axes))
        if (recentring := samples.recentring) is not None:
            recentring = recentring._replace(origin=replicate(recentring.origin))
            samples = replace(samples, recentring=recentring)
    else:
        samples = replicate(samples)
    return replace(
        clf,
        method=replicate(clf.method),
        samples=samples,
        prior=replicate(clf.prior),
        temperature=replicate(clf.temperature),
        mesh_layout=layout,
    )


def _as_axes(names: AxisNames, argument: str, mesh: Mesh) -> Axes:
    if names is None:
        return ()
    axes = tuple(names) if isinstance(names, list | tuple) else (names,)
    for axis in axes:
        checks.require_option(axis, argument, mesh.axis_names)
    return axes


def _storage_mesh(mesh: Mesh) -> Mesh:
    """Returns the mesh on which to place a model. Its axes stay explicit only if the user's are."""
    return mesh if jax.sharding.get_abstract_mesh().explicit_axes else with_auto_axes(mesh)


@bounded_jit("mesh", "axes")
def _arrange_shards(samples: Samples, mesh: Mesh, axes: Axes) -> Blocks:
    """Has each device arrange its own rows by class."""

    def on_device(labels: Array) -> Blocks:
        return replace(arrange_by_class(labels, samples.num_classes), mesh_axes=axes)

    spec = split_over(axes)
    arrange = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return arrange(samples.labels)  # type: ignore[arg-type]
