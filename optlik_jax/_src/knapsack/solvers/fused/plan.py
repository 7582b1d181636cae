"""The fused solver's choices. They change its speed, never its answer.

They were set from counts of instructions and registers, and never timed on a device.
`make device-tune` times others.
"""

import dataclasses

from optlik_jax._src.core.sizes import ceil_div, round_up

# Mosaic GPU runs a program on one warpgroup.
THREADS = 128
# The interpreter takes about as long for this many queries as for one.
_INTERPRETED_QUERIES = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """How the work is cut up.

    Attributes:
        lanes: the queries of one program. More of them share each load of a row.
        depth: the nearest rows that each query keeps in registers.
        piece_rows: a long class is split into pieces of at most this many rows.
        long_pieces: a class is long if it would fill more pieces than this.
        unrolled_rows: the rows that are measured together, and so share each load of a query.
        unrolled_features: the features that are added up in one step.
        tile_numbers: what a tile of queries may write to memory, as its table and its shortlists.
        is_interpreted: whether the kernels run in Pallas' interpreter.
    """

    lanes: int = 2 * THREADS
    depth: int = 8
    piece_rows: int = 256
    long_pieces: int = 8
    unrolled_rows: int = 4  # Twice as many save a tenth of the instructions, and compile slowly.
    unrolled_features: int = 4
    tile_numbers: int = 2**28  # 1 GiB of float32.
    is_interpreted: bool = False

    @property
    def long_rows(self) -> int:
        return self.long_pieces * self.piece_rows

    def max_pieces(self, num_rows: int) -> int:
        """Returns enough pieces for any labels. Each long class may have one that is not full."""
        if num_rows <= self.long_rows:
            return 0
        return ceil_div(num_rows, self.piece_rows) + num_rows // self.long_rows

    def tile_queries(self, numbers_per_query: int) -> int:
        """Returns how many queries to take at once, as a whole number of programs."""
        return max(self.tile_numbers // numbers_per_query // self.lanes, 1) * self.lanes


DEFAULT = Plan()


def plan_for(num_queries: int, is_interpreted: bool) -> Plan:
    """Returns the default, with no more lanes than the queries fill."""
    if not is_interpreted:
        return dataclasses.replace(
            DEFAULT, lanes=min(DEFAULT.lanes, round_up(num_queries, THREADS))
        )
    # XLA compiles unrolled rows slowly, and runs a loop over features slowly.
    return dataclasses.replace(
        DEFAULT,
        lanes=min(num_queries, _INTERPRETED_QUERIES),
        unrolled_rows=1,
        unrolled_features=32,
        is_interpreted=True,
    )
