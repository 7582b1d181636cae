"""Turns a model into a JSON tree of nodes and a dict of arrays, and back. See docs/saving.md.

Nodes hold declared class names and their fields, never internal layouts, so that they outlive
changes to the code. A change to what is written needs a new version and a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from optlik_jax._src.core.pytree import SAVED_CLASSES
from optlik_jax._src.storage.migrations import migrated

# The one class that lives in an optional module, which registers it when it is imported.
ESTIMATOR = "OptimisticClassifier"
# The package's top level says here how to import such a module.
IMPORTERS: dict[str, Callable[[], None]] = {}
_DEEPEST = 100


class FunctionNeeded(Exception):
    """The model has a function of the user's own, whose name this holds."""


@dataclasses.dataclass
class Writer:
    """Collects the arrays and the functions of what it encodes."""

    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    functions: list[Callable[..., Any]] = dataclasses.field(default_factory=list)

    def encode(self, value: Any, name: str) -> Any:
        """The node of a value. Its arrays are stored under names that start with `name`."""
        kind = type(value)
        if value is None or kind in (str, int, float, bool):
            return value
        if SAVED_CLASSES.get(saved_as := getattr(kind, "saved_as", "")) is kind:
            return self.encode_object(saved_as, value.saved_fields(), name)
        if kind in (list, tuple):
            return {kind.__name__: [self.encode(v, f"{name}.{i}") for i, v in enumerate(value)]}
        if kind is dict and all(type(key) in (str, int, float, bool) for key in value):
            values = self.encode(list(value.values()), name)["list"]
            return {"dict": [list(pair) for pair in zip(value, values, strict=True)]}
        is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
        if is_array and getattr(value.dtype, "kind", "V") in "biufc":
            self.arrays[name] = np.asarray(value)
            return {"array": name}
        if callable(value):
            self.functions.append(value)
            return {"function": getattr(value, "__name__", kind.__name__)}
        raise TypeError(
            f"Cannot save {name}, a {getattr(value, 'dtype', kind.__name__)}. A file holds the "
            "library's own classes, and dicts, lists and tuples of arrays with NumPy's dtypes."
        )

    def encode_object(self, saved_as: str, fields: dict[str, Any], name: str) -> Any:
        """The node of an object with these fields."""
        return {
            "class": saved_as,
            "args": {k: self.encode(v, f"{name}.{k}") for k, v in fields.items()},
        }


@dataclasses.dataclass
class Reader:
    """Rebuilds objects through their checks, as the current version has them."""

    version: int
    arrays: dict[str, np.ndarray]
    function: Callable[..., Any] | None
    used: set[str] = dataclasses.field(default_factory=set)

    def decode(self, node: Any, depth: int = 0) -> Any:
        """The value of a node."""
        if depth > _DEEPEST:
            raise ValueError(f"it nests more than {_DEEPEST} deep")

        def decode(child: Any) -> Any:
            return self.decode(child, depth + 1)

        match node:
            case None | str() | int() | float():
                return node
            case {"array": str(name)} if name not in self.used:
                self.used.add(name)  # Or a short header could have one array copied many times.
                return self.arrays[name]
            case {"list": list(items)}:
                return [decode(item) for item in items]
            case {"tuple": list(items)}:
                return tuple(decode(item) for item in items)
            case {"dict": list(pairs)}:
                return {key: decode(item) for key, item in pairs}
            case {"function": name}:
                if self.function is None:
                    raise FunctionNeeded(name)
                return self.function
            case {"class": str(name), "args": dict(arguments), **beside}:
                if name in IMPORTERS:
                    IMPORTERS[name]()
                fields = {str(key): decode(child) for key, child in (arguments | beside).items()}
                return SAVED_CLASSES[name].from_saved(migrated(name, fields, self.version))
        raise ValueError("it has a node of no known kind")
