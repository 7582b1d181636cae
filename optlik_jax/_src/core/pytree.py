"""The base of every immutable object in the library."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax

T = TypeVar("T", bound="Pytree")


def static() -> Any:
    """Declares a field that is part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


class Pytree:
    """Makes each subclass a frozen dataclass and a JAX pytree.

    JAX rebuilds trees with placeholder leaves, so unflattening skips `__init__`.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        statics = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in statics]

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in children]
            return keyed, tuple(getattr(tree, name) for name in statics)

        def unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            values = zip(statics + children, (*structure, *leaves), strict=True)
            return assemble(cls, **dict(values))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def assign(tree: Pytree, **fields: Any) -> None:
    """Sets the fields of an object that is being built."""
    vars(tree).update(fields)


def assemble(cls: type[T], **fields: Any) -> T:
    """Builds an object from its fields, unchecked."""
    tree = object.__new__(cls)
    assign(tree, **fields)
    return tree


def replace(tree: T, **fields: Any) -> T:
    """Copies an object with some fields changed, unchecked."""
    changed = copy.copy(tree)
    assign(changed, **fields)
    return changed
