"""Lets `jax.export` serialise a program that takes or returns the library's objects.

JAX stores a tree's structure beside the program, so each kind of node needs a lasting name, and a
way to write its static fields. Those are written as the JSON nodes of a saved file.
"""

import functools
import json
import sys
from typing import Any

import jax

from optlik_jax._src.core.pytree import PyTreeNode
from optlik_jax._src.core.saveable import SAVED_CLASSES
from optlik_jax._src.data.recentring import CoarseRecentring, Recentring
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.inference.joint import JointSolution
from optlik_jax._src.knapsack.problem import Index
from optlik_jax._src.methods.class_factors import ScoreSums
from optlik_jax._src.methods.class_weights import RelativeWeights
from optlik_jax._src.methods.wasserstein import ScoredState, WassersteinState
from optlik_jax._src.runtime.model import MeshLayout, Preparation
from optlik_jax._src.solvers.covariance import Moments
from optlik_jax._src.storage import nodes
from optlik_jax._src.storage.migrations import VERSION
from optlik_jax._src.trust.evidence import Support

# Serialised programs hold these names, so they cannot change.
_NAMED_TUPLES = {
    "CoarseRecentring": CoarseRecentring,
    "Index": Index,
    "JointSolution": JointSolution,
    "Moments": Moments,
    "Preparation": Preparation,
    "Recentring": Recentring,
    "RelativeWeights": RelativeWeights,
    "ScoreSums": ScoreSums,
    "ScoredState": ScoredState,
    "Support": Support,
    "WassersteinState": WassersteinState,
}


def register() -> None:
    """Tells JAX of every kind of node, once they are all defined."""
    for name, cls in (SAVED_CLASSES | {"Blocks": Blocks}).items():
        if issubclass(cls, PyTreeNode):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"optlik_jax.{name}",
                serialize_auxdata=_write_static_fields,
                deserialize_auxdata=functools.partial(_read_static_fields, name),
            )
    for name, named_tuple in _NAMED_TUPLES.items():
        jax.export.register_namedtuple_serialization(
            named_tuple, serialized_name=f"optlik_jax.{name}"
        )


def _write_static_fields(fields: tuple[object, ...]) -> bytes:
    if any(isinstance(field, MeshLayout) for field in fields):
        raise TypeError(
            "A sharded model holds devices, so it cannot be the argument of a serialised program. "
            "Export a function of the original, and shard its queries."
        )
    writer = nodes.Writer()
    header: dict[str, object] = {"version": VERSION, "fields": writer.encode(fields, "fields")}
    # The program holds the function's work. Its name only lets the trees match when it is called.
    for function in writer.functions:
        name = [getattr(function, "__module__", ""), getattr(function, "__qualname__", "")]
        if _find_function(*name) is not function:
            raise TypeError(
                f"Cannot serialise a model whose function, {function!r}, cannot be found by its "
                "name. Define it with def, at the top level of a module."
            )
        header["function"] = name
    return json.dumps(header).encode()


def _read_static_fields(class_name: str, serialised: bytes | bytearray) -> object:
    header = json.loads(serialised)
    function = None
    if name := header.get("function"):
        function = _find_function(*name)
        if function is None:
            raise ValueError(f"The program's model uses {'.'.join(name)}. Import it first.")
    fields: Any = nodes.Reader(header["version"], {}, function).decode(header["fields"])
    lacks_weight_unit = class_name == "Samples" and header["version"] < 5
    return (*fields, 1.0) if lacks_weight_unit else fields


def _find_function(module: str, name: str) -> nodes.UserFunction | None:
    """Looks among the modules that are loaded already. A file does not get to import anything."""
    try:
        function = functools.reduce(getattr, name.split("."), sys.modules[module])
    except (AttributeError, KeyError):
        return None
    return function if callable(function) else None
