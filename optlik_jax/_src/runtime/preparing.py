"""Pads samples to a standard size and prepares them, to the same shapes in and out of a trace."""

from typing import TypeVar

import jax
from jax import Array
from jaxtyping import PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import require_original_labels, without_names
from optlik_jax._src.methods.parameters import without_radius
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.meshes import prepare_shards
from optlik_jax._src.runtime.model import Model, prepare_samples
from optlik_jax._src.staging.backend import ACCELERATOR, backend_of, default_backend
from optlik_jax._src.staging.programs import Effort, jitted

ModelT = TypeVar("ModelT", bound=Model)


def prepared(model: ModelT) -> ModelT:
    """Returns a model with its preparation, and without names. Anything in it may be traced."""
    require_original_labels(model.samples)
    model = replace(model, samples=without_names(model.samples))
    if can_be_kept(model):
        # The call may lie inside someone's trace, which must not capture this work.
        with jax.core.eval_context(), jax.transfer_guard("allow"):
            return _prepared_now(model)

    method = without_radius(model.method)
    samples = model.samples
    # So that `jax.eval_shape` gives a template for a checkpoint.
    mirrors_concrete = is_outside_meshes() and checks.has_tracer((method, samples))
    if model.mesh_layout is not None:
        return _prepared_now(model) if mirrors_concrete else model
    if mirrors_concrete:
        samples = to_standard_size(samples)
    # An accelerator's preparation has no index, so it suits any device.
    backend = default_backend() if mirrors_concrete else ACCELERATOR
    prepare = jitted(prepare_samples, Effort.FULL, reused=True, backend=backend)
    return replace(model, samples=samples, preparation=prepare(method, samples))


def can_be_kept(model: Model) -> bool:
    """Returns whether a preparation of the model would hold beyond this call."""
    return is_outside_meshes() and is_immutable((without_radius(model.method), model.samples))


def is_padded(model: Model) -> bool:
    """Concrete samples that someone has placed stay as they are. Checkpoints hold those shapes."""
    points = model.samples.points
    return model.mesh_layout is None and not points.committed and len(points.devices()) == 1


def is_outside_meshes() -> bool:
    """Returns whether no mesh is set. Under one, arrays have other types than outside it."""
    return jax.sharding.get_abstract_mesh().empty


def is_immutable(tree: PyTree) -> bool:
    """Returns whether every leaf is a concrete JAX array. NumPy's can be changed in place."""
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _prepared_now(model: ModelT) -> ModelT:
    method = without_radius(model.method)
    if model.mesh_layout is not None:
        return replace(model, preparation=prepare_shards(method, model.samples, model.mesh_layout))
    samples = to_standard_size(model.samples) if is_padded(model) else model.samples
    backend = backend_of(samples.points)
    prepare = jitted(prepare_samples, effort_for(model), reused=True, backend=backend)
    return replace(model, samples=samples, preparation=prepare(method, samples))
