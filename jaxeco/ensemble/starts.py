"""Members that have yet to start, described so briefly that an accelerator can make them itself."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.ensemble.backend.packing import aligned
from jaxeco.integrate.windows import looked_up

_BRIEF = 8192  # values; the usual room, all of which must be moved to the accelerator


class Starts(NamedTuple):
    """A row for each state and then for each varied parameter. In a row, member i has the value
    `values[i // stride % len(values)]`."""

    states: int
    values: Sequence[np.ndarray]
    strides: Sequence[int]
    size: int

    @classmethod
    def listed(cls, y0: np.ndarray, varied: Sequence[np.ndarray]) -> "Starts":
        """From `y0 (state, member)`. A parameter may have one value for all."""
        return cls(len(y0), [*y0, *varied], [1] * (len(y0) + len(varied)), y0.shape[1])

    def at(self, index: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The starts `(state, member)` of some members, and each varied parameter's values."""

        def row(x: np.ndarray, stride: int) -> np.ndarray:
            if len(x) == 1:
                return np.full(len(index), x[0])
            return x[index if len(x) == self.size else index // stride % len(x)]

        rows = list(map(row, self.values, self.strides))
        return np.array(rows[: self.states], float), tuple(rows[self.states :])

    def _used(self, batch: slice) -> Iterator[tuple[np.ndarray, int, int]]:
        """For a run of members, each row's values, with its phase and its stride.

        Those are kept small, for float32: a stride that is longer than the run ends at most once.
        """
        count = batch.stop - batch.start
        for x, stride in zip(self.values, self.strides, strict=True):
            first, phase = divmod(batch.start, stride)
            first, used = first % len(x), min(len(x), (phase + count - 1) // stride + 1)
            own = x[first : first + used]
            own = own if len(own) == used else np.append(own, x[: used - len(own)])
            yield own, max(0, phase - max(0, stride - count)), min(stride, count)

    def states_of(self, batch: slice) -> np.ndarray:
        """As the first result of `at`, but faster, for a run of members."""
        rows = np.empty((self.states, count := batch.stop - batch.start))
        for row, (x, phase, stride) in zip(rows, self._used(batch), strict=False):
            if 1 < len(x) < count or stride > 1:
                x = np.tile(x, -(-(phase + count) // (stride * len(x)))).repeat(stride)[phase:]
            row[:] = x[:count]
        return rows

    def of(self, batch: slice, dtype: np.dtype, room: int) -> "Recipe":
        """For the members of one call, in which there is `room` for so many."""
        parts, rules, end = [], [], 0
        for x, phase, stride in self._used(batch):
            parts.append(x)
            rules.append((end, phase, stride, len(x)))
            end += len(x)
        size = _BRIEF if end <= _BRIEF else max(_BRIEF, len(rules) * room)
        table = aligned((size,), dtype)
        np.concatenate(parts, out=table[:end], casting="same_kind")
        return Recipe(table, np.array(rules, dtype))


class Recipe(NamedTuple):
    """A part of `Starts`, as arrays of fixed shapes."""

    table: Any
    rules: Any
    """`(row, 4)`: where its values begin in the table, its phase, its stride, and their number."""

    def rows(self, place: Array) -> Array:
        """In a kernel: `(row, member)`. It divides floats, as integers would not vectorise."""
        begin, phase, stride, count = self.rules.T[..., None]
        number = jnp.floor((place + phase + 0.5) * (1 / stride))
        number -= count * jnp.floor((number + 0.5) * (1 / count))
        return looked_up(self.table, begin.astype(np.int32) + number.astype(np.int32))
