"""The base of every immutable object in the library."""

import copy
import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import jax

from optlik_jax._src.core.saveable import Fields, Saveable

NodeT = TypeVar("NodeT", bound="PyTreeNode")


def static() -> Any:
    """Declares a field that is part of the tree's structure, and not a leaf.

    Like `dataclasses.field`, it is typed so that it can be the default of a field of any type.
    """
    return dataclasses.field(metadata={"static": True})


class PyTreeNode(Saveable):
    """Makes each subclass a frozen dataclass and a JAX pytree.

    A subclass writes its own `__init__`, which checks its arguments and ends with `set_fields`. JAX
    rebuilds trees with placeholders as leaves, so unflattening does not call it.

    The order and the names of the fields give the leaves' paths, which checkpoints store.
    """

    def __init__(self) -> None:
        """Builds an object that has no fields."""

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        super().__init_subclass__(saved_as=saved_as)
        dataclasses.dataclass(frozen=True, eq=False, init=False)(cls)
        _register_pytree(cls)

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        # Nothing is checked, since a pickle may hold gradients in the shape of a model.
        return assemble(cls, **fields)

    def __copy__(self) -> Self:
        return assemble(type(self), **vars(self))

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return assemble(type(self), **copy.deepcopy(vars(self), memo))


def set_fields(node: PyTreeNode, **fields: object) -> None:
    """Sets the fields of a frozen object that is still being built."""
    vars(node).update(fields)


def assemble(cls: type[NodeT], **fields: object) -> NodeT:
    """Builds an object from its fields, without its constructor's checks."""
    node = object.__new__(cls)
    object.__setattr__(node, "__dict__", fields)
    return node


def replace(node: NodeT, **changes: object) -> NodeT:
    """Copies an object with some fields changed. Their names are checked, and their values not."""
    fields = vars(node)
    if not changes.keys() <= fields.keys():
        unknown = sorted(changes.keys() - fields.keys())
        raise TypeError(f"{type(node).__name__} has no field {unknown[0]!r}, only {list(fields)}.")
    return assemble(type(node), **fields | changes)


def _register_pytree(cls: type[PyTreeNode]) -> None:
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    child_names = [field.name for field in fields if field.name not in static_names]
    keys = [jax.tree_util.GetAttrKey(name) for name in child_names]
    get_statics = _tuple_getter(static_names)
    get_children = _tuple_getter(child_names)

    def flatten(node: PyTreeNode) -> tuple[tuple[object, ...], tuple[object, ...]]:
        return get_children(node), get_statics(node)

    def flatten_with_keys(
        node: PyTreeNode,
    ) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], tuple[object, ...]]:
        return list(zip(keys, get_children(node), strict=True)), get_statics(node)

    def unflatten(statics: tuple[object, ...], children: Iterable[object]) -> PyTreeNode:
        values = zip(static_names + child_names, (*statics, *children), strict=True)
        return assemble(cls, **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _tuple_getter(names: list[str]) -> Callable[[PyTreeNode], tuple[object, ...]]:
    """Returns a quick reader of some fields. Flattening is much of the time of one prediction."""
    if len(names) == 0:
        return lambda node: ()
    if len(names) == 1:  # `attrgetter` would return the value itself, and no tuple.
        return lambda node: (getattr(node, names[0]),)
    return operator.attrgetter(*names)
