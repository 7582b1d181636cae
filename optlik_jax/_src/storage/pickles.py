"""Pickles hold a versioned state, and name only `optlik_jax.unpickle`.

Those of the first release name its private modules instead, so these are kept as aliases.
"""

import copyreg
import sys
import types
from typing import Any

import jax
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.pytree import SAVED_CLASSES
from optlik_jax._src.storage.migrations import VERSION, migrated

# The first release's modules that have moved, and the declared names of their classes.
_OLD_MODULES = {
    "classifier": ("Classifier",),
    "samples": ("Samples",),
    "metrics": ("L1", "L2", "LInf", "Hamming", "Mahalanobis", "Metric"),
    "tabular": ("Tabular",),
    "blocks": ("Blocks",),
}


def unpickle(version: int, name: str, fields: dict[str, Any]) -> Any:
    """Rebuilds an object. Pickles call this by its name, so neither it nor its arguments change."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade optlik_jax."
        )

    def on_device(leaf: Any) -> Any:
        return checks.to_device(leaf) if isinstance(leaf, np.ndarray) else leaf

    fields = _map_own(on_device, migrated(name, fields, version))
    return SAVED_CLASSES[name].from_pickled(fields)


unpickle.__module__ = "optlik_jax"


def register() -> None:
    """Sets up pickling, once every class is defined."""
    for cls in SAVED_CLASSES.values():
        copyreg.pickle(cls, _reduce)
    for module, names in _OLD_MODULES.items():
        path = f"optlik_jax._src.{module}"
        alias = sys.modules.setdefault(path, types.ModuleType(path))
        vars(alias).update({name: _old_class(name) for name in names})


def _reduce(value: Any) -> tuple[Any, ...]:
    def on_host(leaf: Any) -> Any:
        is_plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_plain else leaf

    return unpickle, (VERSION, value.saved_as, _map_own(on_host, value.saved_fields()))


def _map_own(function: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """Maps over the leaves, but for those of the library's objects, which see to their own."""
    return jax.tree.map(function, fields, is_leaf=lambda node: hasattr(node, "saved_as"))


def _old_class(name: str) -> type:
    class Old:
        """Turns into today's class when it is given its state."""

        def __setstate__(self, state: dict[str, Any]) -> None:
            if name == "Blocks":  # The samples arrange themselves again.
                return
            fields = {key.removeprefix("_"): value for key, value in state.items()}
            fields = {key: fields[key] for key in fields.keys() - {"blocks", "summary"}}
            current = unpickle(1, name, fields)
            vars(self).update(vars(current))
            self.__class__ = type(current)

    return Old
