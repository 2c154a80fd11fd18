"""The only ways in which members read and write outside their lanes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax


def looked_up(table: Any, index: Any) -> Any:
    """`table[index]` in NumPy or JAX, for positions that are known to be in the flat `table`."""
    if isinstance(index, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def own_entries(table: Array, index: Array) -> Array:
    """At `index (..., member)`, from a `table (entry, member)`, or from a shared `(entry,)`."""
    if table.ndim > 1:
        index = index * table.shape[1] + np.arange(table.shape[1], dtype=np.int32)
    return looked_up(table.ravel(), index)


def _lane_by_lane(log: Array, starts: Array, windows: Array) -> Array:
    """XLA cannot compile a CPU loop whole if it holds a scatter."""

    def write(lane: Array, log: Array) -> Array:
        window = lax.dynamic_index_in_dim(windows, lane, 1, False, allow_negative_indices=False)
        start = lax.dynamic_index_in_dim(starts, lane, 0, False, allow_negative_indices=False)
        return lax.dynamic_update_slice(log, window, [start], allow_negative_indices=False)

    return lax.fori_loop(0, len(starts), write, log)


def _scattered(log: Array, starts: Array, windows: Array) -> Array:
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return lax.scatter(log, starts[:, None], windows.T, numbers, mode="promise_in_bounds")


@jax.jit
def write_windows(log: Array, starts: Array, windows: Array) -> Array:
    """The flat `log`, with each column of `windows (entry, member)` put at that member's start."""
    return lax.platform_dependent(log, starts, windows, cpu=_lane_by_lane, default=_scattered)


class Log(NamedTuple):
    """A flat array with an equal share for each member."""

    entries: Array
    place: Array
    """`(member,)`: whose share is which."""

    def written(self, share: Array, offset: Array, windows: Array) -> "Log":
        """With `windows (entry, member)` at each member's `offset` into a `share` of that size."""
        starts = self.place * share + offset
        return self._replace(entries=write_windows(self.entries, starts, windows))
