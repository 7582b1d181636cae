"""The base of the classes that files and pickles can hold. `storage/` reads and writes them."""

from typing import Any, ClassVar, Self, TypeAlias

# An object's fields by name. What a file holds is unchecked until a constructor has seen it.
Fields: TypeAlias = dict[str, Any]

# Files name classes by these declared names, so a class can move or be renamed.
SAVED_CLASSES: dict[str, type["Saveable"]] = {}


class Saveable:
    """A class that declares its name in files, as in `class L1(ScaledMetric, saved_as="L1")`.

    The name is not inherited: a subclass that declares none cannot be saved. By default an object
    is saved as its attributes, which are then its constructor's arguments.
    """

    __saved_as__: ClassVar[str | None] = None

    def __init_subclass__(cls, saved_as: str | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.__saved_as__ = saved_as
        if saved_as is not None:
            SAVED_CLASSES[saved_as] = cls

    def __saved_fields__(self) -> Fields:
        """Returns what a file or a pickle keeps."""
        return dict(vars(self))

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        """Rebuilds an object from a file, and checks it."""
        return cls(**fields)

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        """Rebuilds an object from a pickle."""
        return cls.__from_file__(fields)
