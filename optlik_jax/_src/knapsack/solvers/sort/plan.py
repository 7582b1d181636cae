"""The sort solver's choices, which follow from shapes. They change its speed, never its answer.

The sizes suit an accelerator. They come from counts of the memory that an A100's program moves, and
were never timed on a device.
"""

import dataclasses
import math

from jax import lax

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.knapsack.problem import PointProblem, Problem
from optlik_jax._src.knapsack.shared import dense
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.staging.backend import ACCELERATOR
from optlik_jax._src.staging.tiling import tile_size

# The longest list, in blocks. Its 1,024 rows are what a GPU sorts in one pass.
_MAX_LIST_BLOCKS = 64
# A list certifies about one moving row for each of its blocks, and seldom do fewer rows move.
_MIN_USEFUL_BLOCKS = 4
# A table of distances, its lists and a centred copy of the rows then stay under 1 GiB in float32.
_TABLE_ELEMENTS = 7 * 2**25


@dataclasses.dataclass(frozen=True, kw_only=True)
class ListPlan:
    """How one stage lists rows.

    Attributes:
        num_classes: how many classes get a list.
        list_blocks: the blocks in each list.
        run_blocks: blocks are chosen in two rounds, first by runs of this many. At 1 there is one.
        keeps_distances: whether a tile's distances are kept in a table, or measured again.
        tile_queries: how many queries are taken at once.
    """

    num_classes: int
    list_blocks: int
    run_blocks: int
    keeps_distances: bool
    tile_queries: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class SortPlan:
    """The plan of every stage. A stage that is None cannot help a problem of these shapes.

    Attributes:
        whole_classes: lists that hold every row of a class of average size.
        nearest_blocks: lists of the most promising blocks, for every class.
        long_lists: longer such lists, for a few large classes.
        max_unlisted: if more classes than this outgrow `nearest_blocks`, as in a long tail, the
            bisection would run anyway, so it runs alone. None if lists are always worth trying.
    """

    whole_classes: ListPlan | None
    nearest_blocks: ListPlan
    long_lists: ListPlan | None
    max_unlisted: int | None


def plan_for(problem: Problem) -> SortPlan:
    """Plans every stage of the sort solver."""
    num_rows = problem.num_rows
    num_classes = problem.blocks.num_classes
    average_blocks = min(_MAX_LIST_BLOCKS, ceil_div(num_rows, BLOCK_SIZE * num_classes))
    longest_blocks = min(_MAX_LIST_BLOCKS, ceil_div(num_rows, BLOCK_SIZE))
    # One block more than the average lets the classes just above it fit too.
    nearest_blocks = min(average_blocks + 1, longest_blocks)

    whole_classes = None
    if num_classes * average_blocks * BLOCK_SIZE >= num_rows:
        whole_classes = _plan_lists(problem, num_classes, average_blocks)
        whole_classes = dataclasses.replace(whole_classes, keeps_distances=True)

    long_lists = None
    max_unlisted = None
    if nearest_blocks < longest_blocks:
        # Together, the long lists hold half the rows.
        num_long = min(num_classes, ceil_div(num_rows, 2 * longest_blocks * BLOCK_SIZE))
        long_lists = _plan_lists(problem, num_long, longest_blocks)
        # With split samples, each step of a bisection is a sum across the devices.
        if nearest_blocks < _MIN_USEFUL_BLOCKS and not problem.blocks.mesh_axes:
            max_unlisted = num_long

    return SortPlan(
        whole_classes=whole_classes,
        nearest_blocks=_plan_lists(problem, num_classes, nearest_blocks),
        long_lists=long_lists,
        max_unlisted=max_unlisted,
    )


def _plan_lists(problem: Problem, num_classes: int, list_blocks: int) -> ListPlan:
    blocks = problem.blocks
    num_listed = num_classes * list_blocks * BLOCK_SIZE
    # Every device holds the lists of all of them.
    num_shards = math.prod(lax.axis_size(axis) for axis in blocks.mesh_axes)

    if isinstance(problem, PointProblem) and dense.table_is_cheaper(problem, num_listed):
        keeps_distances = True
        tile_queries = _tile_size_with_table(problem, num_listed, num_shards)
    else:
        keeps_distances = False
        if isinstance(problem, PointProblem) and problem.form is forms.MAPPED:
            num_listed *= problem.points.shape[1]  # The map needs its differences written out.
        tile_queries = tile_size(ACCELERATOR, num_shards * max(len(blocks.groups), num_listed))

    # The two rounds sort about equally many keys when a run is the square root of this ratio.
    lists_in_a_class = len(blocks.groups) / (_MAX_LIST_BLOCKS * blocks.num_classes)
    return ListPlan(
        num_classes=num_classes,
        list_blocks=list_blocks,
        run_blocks=2 ** round(math.log2(max(lists_in_a_class, 1)) / 2),
        keeps_distances=keeps_distances,
        tile_queries=tile_queries,
    )


def _tile_size_with_table(problem: PointProblem, num_listed: int, num_shards: int) -> int:
    """Returns the size of the fewest equal tiles that fit, since each tile reads all the rows."""
    num_queries, num_features = problem.queries.shape
    num_slots = problem.blocks.slots.size
    available = max(_TABLE_ELEMENTS - num_slots * num_features, _TABLE_ELEMENTS // 4)
    # A query needs its row of the table, and about one and a half copies of its lists.
    per_query = num_shards * (max(num_slots, num_listed) + 3 * num_listed // 2)
    num_tiles = ceil_div(num_queries * per_query, available)
    return ceil_div(num_queries, num_tiles)
