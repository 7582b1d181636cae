"""Turns a model into a JSON tree of nodes and a dict of arrays, and back. See docs/saving.md.

Nodes hold declared class names and their fields, never internal layouts, so that they outlive
changes to the code. A change to what is written needs a new version and a migration.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import numpy as np

from optlik_jax._src.core.saveable import SAVED_CLASSES, Fields, Saveable
from optlik_jax._src.storage.migrations import migrated

Scalar: TypeAlias = str | int | float | bool
Node: TypeAlias = Scalar | dict[str, object] | None
UserFunction: TypeAlias = Callable[..., object]

ESTIMATOR = "OptimisticClassifier"
_SCALAR_TYPES = (str, int, float, bool)
# No model nests this deep, and Python's stack can.
_MAX_DEPTH = 100


class FunctionNeededError(Exception):
    """The model has a function of the user's own, whose name this holds."""


@dataclasses.dataclass
class Writer:
    """Collects the arrays and the functions of what it encodes."""

    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    functions: list[UserFunction] = dataclasses.field(default_factory=list)

    def encode(self, value: object, path: str) -> Node:
        """Returns the node of a value. Its arrays are stored under names that start with `path`."""
        # Types are matched exactly, since a subclass would not come back as itself.
        if value is None or (isinstance(value, Scalar) and type(value) in _SCALAR_TYPES):
            return value
        if isinstance(value, enum.Enum) and isinstance(value, str):  # A label equals its text.
            return str.__str__(value)
        if isinstance(value, Saveable) and value.__saved_as__ is not None:
            return self.encode_object(value.__saved_as__, value.__saved_fields__(), path)
        if type(value) is list or type(value) is tuple:
            return {type(value).__name__: self._encode_items(value, path)}
        if type(value) is dict and all(type(key) in _SCALAR_TYPES for key in value):
            nodes = self._encode_items(value.values(), path)
            return {"dict": [list(pair) for pair in zip(value, nodes, strict=True)]}
        is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
        dtype = getattr(value, "dtype", None)
        if is_array and isinstance(dtype, np.dtype) and dtype.kind in "biufc":
            self.arrays[path] = np.asarray(value)
            return {"array": path}
        if callable(value):
            self.functions.append(value)
            return {"function": getattr(value, "__name__", type(value).__name__)}
        raise TypeError(
            f"Cannot save {path}, a {type(value).__name__ if dtype is None else dtype}. A file "
            "holds the library's own classes, and dicts, lists and tuples of arrays with NumPy's "
            "dtypes."
        )

    def encode_object(self, saved_as: str, fields: Fields, path: str) -> Node:
        """Returns the node of an object with these fields."""
        nodes = {name: self.encode(value, f"{path}.{name}") for name, value in fields.items()}
        return {"class": saved_as, "args": nodes}

    def _encode_items(self, items: Iterable[object], path: str) -> list[Node]:
        return [self.encode(item, f"{path}.{position}") for position, item in enumerate(items)]


@dataclasses.dataclass
class Reader:
    """Rebuilds objects through their checks, as the current version has them."""

    version: int
    arrays: dict[str, np.ndarray]
    function: UserFunction | None
    used_arrays: set[str] = dataclasses.field(default_factory=set)

    def decode(self, node: object, depth: int = 0) -> object:
        """Returns the value of a node."""
        if depth > _MAX_DEPTH:
            raise ValueError(f"it nests more than {_MAX_DEPTH} deep")

        def decode(child: object) -> object:
            return self.decode(child, depth + 1)

        match node:
            case None | str() | int() | float():
                return node
            # An array serves once, or a short header could have it copied many times.
            case {"array": str(name)} if name not in self.used_arrays:
                self.used_arrays.add(name)
                return self.arrays[name]
            case {"list": list(items)}:
                return [decode(item) for item in items]
            case {"tuple": list(items)}:
                return tuple(decode(item) for item in items)
            case {"dict": list(pairs)}:
                return {key: decode(item) for key, item in pairs}
            case {"function": name}:
                if self.function is None:
                    raise FunctionNeededError(name)
                return self.function
            # Version 1 kept some fields beside the arguments.
            case {"class": str(name), "args": dict(arguments), **others}:
                cls = _saved_class(name)
                fields = {str(key): decode(child) for key, child in (arguments | others).items()}
                return cls.__from_file__(migrated(name, fields, self.version))
        raise ValueError("it has a node of no known kind")


def _saved_class(name: str) -> type[Saveable]:
    if name == ESTIMATOR:  # It needs scikit-learn, so it is imported only for a file that has one.
        from optlik_jax._src.fitting.estimator import OptimisticClassifier

        return OptimisticClassifier
    return SAVED_CLASSES[name]
