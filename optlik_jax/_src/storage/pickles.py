"""Pickles hold the same fields as files, and name only `optlik_jax.unpickle`.

Some older pickles name private modules and classes instead. Those names are kept here as aliases.
"""

import copyreg
import sys
import types
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import set_fields
from optlik_jax._src.core.saveable import SAVED_CLASSES, Fields, Saveable
from optlik_jax._src.storage.migrations import VERSION, migrated

# The classes that version 1 pickles name in modules that have since moved. They also name the
# methods in `methods.wasserstein`, `.kernel`, `.moment` and `.divergences`, which have to stay.
_MOVED_CLASSES = {
    "classifier": ("Classifier",),
    "samples": ("Samples",),
    "metrics": ("L1", "L2", "LInf", "Hamming", "Mahalanobis", "Metric"),
    "tabular": ("Tabular",),
}
# What older pickles hold that is now computed again when they are opened.
_DISCARDED_CLASSES = {
    "blocks": ("Blocks",),
    "methods.moment": ("_Factored",),
    "methods.wasserstein": ("_Arranged", "_Masses"),
    "runtime.evaluation": ("Preparation",),
    "solvers.knapsack.problem": ("Index",),
}


def unpickle(version: int, name: str, fields: Fields) -> Saveable:
    """Rebuilds an object. Pickles call this by its name, so neither it nor its arguments change."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade optlik_jax."
        )

    def to_device(leaf: object) -> object:
        return checks.to_device(leaf) if isinstance(leaf, np.ndarray) else leaf

    return SAVED_CLASSES[name].__from_pickle__(
        _map_arrays(to_device, migrated(name, fields, version))
    )


unpickle.__module__ = "optlik_jax"


def register() -> None:
    """Sets up pickling, once every class is defined."""
    for cls in SAVED_CLASSES.values():
        copyreg.pickle(cls, _reduce)
    for module, names in _MOVED_CLASSES.items():
        _add_aliases(module, {name: _version_1_class(name) for name in names})
    for module, names in _DISCARDED_CLASSES.items():
        _add_aliases(module, dict.fromkeys(names, _Discarded))


def _reduce(value: Saveable) -> tuple[Callable[..., Saveable], tuple[int, str | None, Fields]]:
    def to_host(leaf: object) -> object:
        # A random key has no NumPy dtype, and pickles as itself.
        is_plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_plain else leaf

    return unpickle, (VERSION, value.__saved_as__, _map_arrays(to_host, value.__saved_fields__()))


def _map_arrays(function: Callable[[object], object], fields: Fields) -> Fields:
    """Maps over the leaves, but for those of the library's objects, which see to their own."""
    return jax.tree.map(function, fields, is_leaf=lambda node: isinstance(node, Saveable))


def _add_aliases(module: str, classes: dict[str, type]) -> None:
    path = f"optlik_jax._src.{module}"
    vars(sys.modules.setdefault(path, types.ModuleType(path))).update(classes)


class _Discarded:
    """Takes whatever a pickle gives it, and keeps nothing."""

    def __new__(cls, *fields: object) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


def _version_1_class(name: str) -> type:
    # Python changes an object's class only to one with the same layout, as its base has.
    class Version1(SAVED_CLASSES[name]):  # type: ignore[misc,valid-type]
        """Turns into today's class when it is given its attributes."""

        def __setstate__(self, state: Fields) -> None:
            fields = {key.removeprefix("_"): value for key, value in state.items()}
            for derived in ("blocks", "summary"):
                fields.pop(derived, None)
            current = unpickle(1, name, fields)
            set_fields(self, **vars(current))
            object.__setattr__(self, "__class__", type(current))

    return Version1
