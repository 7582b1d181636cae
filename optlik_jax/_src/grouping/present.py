"""Lets work follow the classes that have rows, when most may have none.

Shapes are fixed before the labels are known. So a program has a branch for each of a few numbers of
classes, and takes the smallest that holds those that are present.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, Shaped

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.grouping.blocks import Blocks, max_blocks
from optlik_jax._src.staging.branching import max_in_batch

T = TypeVar("T")

# An empty class costs about as much as a few rows, so a class for every 32 rows is as good as free.
_ROWS_PER_FREE_CLASS = 32
_FEWEST_PLACES = 64
# A branch has to be this many times smaller than the next, to pay for being compiled.
_STEP = 4


class Kept(NamedTuple):
    """Some classes in a shorter row of places. The last place is empty, and stands for the rest.

    Attributes:
        classes: the class at each place, in increasing order. A spare place has one past the last.
        places: the place of each class.
    """

    classes: Int[Array, " places"]
    places: Int[Array, " classes"]

    @property
    def is_rest(self) -> Bool[Array, " classes"]:
        """Whether each class has no place of its own."""
        return self.places == len(self.classes) - 1

    def take(self, by_class: Shaped[Array, " classes *rest"]) -> Shaped[Array, " places *rest"]:
        """Returns the values of the kept classes, and zeros at the other places."""
        return by_class.at[self.classes].get(mode="fill", fill_value=0)

    def spread(
        self,
        by_place: Shaped[Array, "*batch places"],
        rest: Shaped[Array, "*batch classes"] | None = None,
    ) -> Shaped[Array, "*batch classes"]:
        """Gives each kept class the value at its place. The `rest` get the last one by default."""
        if rest is None:
            rest = jnp.broadcast_to(by_place[..., -1:], (*by_place.shape[:-1], len(self.places)))
        # A gather would write the result transposed, and then copy it.
        columns = jnp.broadcast_to(self.classes, by_place.shape)
        return jnp.put_along_axis(rest, columns, by_place, -1, inplace=False, mode="drop")

    def labels(self, labels: Int[Array, " rows"]) -> Int[Array, " rows"]:
        """Converts labels to places. One that is out of range stays so."""
        return self.places.at[labels].get(mode="fill", fill_value=-1, wrap_negative_indices=False)

    def blocks(self, blocks: Blocks, num_rows: int) -> Blocks:
        """Drops the spare blocks that so few classes cannot need."""
        count = max_blocks(num_rows, len(self.classes))
        groups = self.places[blocks.groups[:count]]
        return replace(
            blocks, slots=blocks.slots[:count], groups=groups, num_classes=len(self.classes)
        )


def with_present_classes(
    function: Callable[[Kept | None], T],
    blocks: Blocks,
    num_rows: int,
    also: Int[Array, " others"] | None = None,
) -> T:
    """Calls a function on the classes that have rows, and `also` some others. None means all."""
    num_extra = 1 + (0 if also is None else len(also))
    sizes = [size + num_extra for size in _sizes(blocks, num_rows)]
    sizes = [size for size in sizes if size < blocks.num_classes]
    if not sizes:
        return function(None)

    is_kept = jnp.zeros(blocks.num_classes, bool).at[blocks.groups].set(True)
    if also is not None:
        is_kept = is_kept.at[also].set(True)
    ranks = jnp.cumsum(is_kept, dtype=jnp.int32) - 1

    def in_places(size: int) -> Callable[[], T]:
        def branch() -> T:
            classes = jnp.searchsorted(ranks, jnp.arange(size), method="scan_unrolled")
            return function(Kept(classes, jnp.where(is_kept, ranks, size - 1)))

        return branch

    branches = list(map(in_places, sizes))
    if sizes[-1] < num_rows + num_extra:
        branches.append(lambda: function(None))
    if len(branches) == 1:
        return branches[0]()
    # Without a checkpoint, each branch would fill what the others keep for the backward pass.
    index = max_in_batch((np.array(sizes) < ranks[-1] + 2).sum())
    return lax.switch(index, [jax.checkpoint(branch, prevent_cse=False) for branch in branches])


def _sizes(blocks: Blocks, num_rows: int) -> list[int]:
    """Returns the numbers of classes, fewer than all, that get a branch."""
    if blocks.mesh_axes or blocks.num_classes < _STEP * _FEWEST_PLACES:
        return []
    largest = num_rows if 2 * num_rows <= blocks.num_classes else blocks.num_classes
    smallest = max(num_rows // _ROWS_PER_FREE_CLASS, _FEWEST_PLACES)
    sizes = [size for size in (smallest, (_STEP + 1) * smallest) if _STEP * size <= largest]
    return sizes if largest == blocks.num_classes else [*sizes, largest]
