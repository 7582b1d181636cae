"""The base of every immutable object in the library."""

import copy
import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeVar

import jax

T = TypeVar("T", bound="Pytree")

# The classes that files and pickles may hold, by their declared names.
SAVED_CLASSES: dict[str, type["Pytree"]] = {}


def static() -> Any:
    """Declares a field that is part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


class Pytree:
    """Makes each subclass a frozen dataclass and a JAX pytree.

    JAX rebuilds trees with placeholder leaves, so unflattening skips `__init__`. A class that can
    be saved declares its name in files: `class L1(ScaledMetric, saved_as="L1")`.
    """

    saved_as: ClassVar[str | None] = None

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init=False)(cls)
        cls.saved_as = saved_as
        if saved_as is not None:
            SAVED_CLASSES[saved_as] = cls
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        statics = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in statics]
        keys = [jax.tree_util.GetAttrKey(name) for name in children]
        children_of, statics_of = _getter(children), _getter(statics)

        def flatten(tree: Pytree) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return children_of(tree), statics_of(tree)

        def flatten_with_keys(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, structure = flatten(tree)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            values = zip(statics + children, (*structure, *leaves), strict=True)
            return assemble(cls, **dict(values))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def saved_fields(self) -> dict[str, Any]:
        """What a file or a pickle keeps. By default every field, as the constructor's arguments."""
        return fields_of(self)

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        """Rebuilds an object from a file, and checks it."""
        return cls(**fields)

    @classmethod
    def from_pickled(cls, fields: dict[str, Any]) -> Self:
        """Rebuilds an object unchecked, since a pickle may hold gradients in its shape."""
        return assemble(cls, **fields)

    def __copy__(self) -> Self:
        return assemble(type(self), **vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return assemble(type(self), **copy.deepcopy(vars(self), memo))


def fields_of(tree: Pytree) -> dict[str, Any]:
    """The object's fields by name."""
    return dict(vars(tree))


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
    return assemble(type(tree), **vars(tree) | fields)


def _getter(names: list[str]) -> Callable[[Pytree], tuple[Any, ...]]:
    """Reads some fields quickly, since flattening is much of the time of a single prediction."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return (lambda tree: (getattr(tree, names[0]),)) if names else (lambda _: ())
