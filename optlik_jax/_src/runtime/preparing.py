"""Pads samples to a standard size and prepares them, to the same shapes in and out of a trace."""

import jax
from jax import Array
from jaxtyping import PyTree

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import ACCELERATOR, backend_of, default_backend
from optlik_jax._src.core.programs import Effort, jitted
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.meshes import prepare_shards
from optlik_jax._src.runtime.model import MeshLayout, Model, Preparation, prepare_samples
from optlik_jax._src.runtime.spare_classes import with_num_classes

# Preparing visits each number of the points about this often.
_VISITS = 4


def prepare_anew(
    method: Method, samples: Samples, mesh_layout: MeshLayout | None
) -> tuple[Samples, Preparation | None]:
    """Returns the padded samples and their preparation. Anything may be traced."""
    if is_outside_meshes() and is_immutable((method, samples)):
        return prepare_concrete(method, samples, mesh_layout, samples.num_classes)

    # So that `jax.eval_shape` gives a template for a checkpoint.
    mirrors_concrete = is_outside_meshes() and checks.has_tracer((method, samples))
    if mesh_layout is not None:
        return samples, prepare_shards(method, samples, mesh_layout) if mirrors_concrete else None
    if mirrors_concrete:
        samples = to_standard_size(samples)
    # An accelerator's preparation has no index, so it suits any device.
    backend = default_backend() if mirrors_concrete else ACCELERATOR
    prepare = jitted(prepare_samples, Effort.FULL, reused=True, backend=backend)
    return samples, prepare(method, samples)


def prepare_concrete(
    method: Method, samples: Samples, mesh_layout: MeshLayout | None, num_classes: int
) -> tuple[Samples, Preparation]:
    """Prepares JAX's own arrays. If they are padded, their classes are too, to `num_classes`."""
    # The call may lie inside someone's trace, which must not capture this work.
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        if mesh_layout is not None:
            return samples, prepare_shards(method, samples, mesh_layout)
        # Samples that someone has placed stay as they are, and checkpoints hold those shapes.
        is_placed = samples.points.committed or len(samples.points.sharding.device_set) > 1
        if not is_placed:
            samples = to_standard_size(with_num_classes(samples, num_classes))
        effort = effort_for(Model(method, samples), _VISITS * samples.points.size)
        prepare = jitted(prepare_samples, effort, reused=True, backend=backend_of(samples.points))
        return samples, prepare(method, samples)


def is_outside_meshes() -> bool:
    """Returns whether no mesh is set. Under one, arrays have other types than outside it."""
    return jax.sharding.get_abstract_mesh().empty


def is_immutable(tree: PyTree) -> bool:
    """Returns whether every leaf is a concrete JAX array. NumPy's can be changed in place."""
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)
