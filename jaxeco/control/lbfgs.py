"""The limited-memory BFGS direction for many rows at once, by Nocedal's two-loop recursion.

optax's would work on every row in every pass, and be compiled for each number of rows. That took
longer than the trajectories.
"""

import functools
from typing import NamedTuple

import numpy as np

_PAIRS = 8
_FIRST_REACH = 0.1  # of the range: a short first step keeps each start in its own valley
_dot = functools.partial(np.vecdot, keepdims=True)


class Curvature(NamedTuple):
    """What each row has learnt on its way down. It is updated in place."""

    pairs: np.ndarray
    """`(row, 2, age, unknown)`: the latest steps, and the changes of the gradient over them."""
    counts: np.ndarray
    """Of the pairs since it last forgot them; -1 before its first step."""
    last: np.ndarray
    """`(row, 2, unknown)`: the point that its latest step left, and the gradient there."""

    @classmethod
    def unknown(cls, rows: int, unknowns: int) -> "Curvature":
        pairs = np.zeros((rows, 2, _PAIRS, unknowns))
        return cls(pairs, np.full(rows, -1), np.zeros((rows, 2, unknowns)))

    def of_rows(self, rows: np.ndarray) -> "Curvature":
        return Curvature(*(x[rows] for x in self))

    def direction(
        self, rows: np.ndarray, here: np.ndarray, free: np.ndarray, forget: np.ndarray
    ) -> np.ndarray:
        """Downhill in the `free (row, unknown)`, for some `rows`. `here` is their new `last`. One
        that must `forget`, or whose step showed no curvature, goes down its gradient."""
        pair, self.last[rows], count = here - self.last[rows], here, self.counts[rows]
        step, change, direction = pair[:, 0], pair[:, 1], -here[:, 1] * free
        change *= free
        self.pairs[rows, :, count % _PAIRS] = pair
        first, curvature = count[:, None] < 0, _dot(step, change)
        forget = forget[:, None] | first | ~(curvature > 0)
        steepest = np.where(first, _FIRST_REACH, 1) / (abs(direction).max(1)[:, None] + 1e-300)
        self.counts[rows] = count = np.where(forget[:, 0], 0, count + 1)
        ages = np.arange(min(_PAIRS, count.max()))[:, None]
        steps, changes = self.pairs[rows, :, (count - 1 - ages) % _PAIRS].transpose(2, 0, 1, 3)
        weights = 1 / np.where((ages < count)[..., None], _dot(steps, changes), np.inf)
        used = []
        for s, y, weight in zip(steps, changes, weights, strict=True):
            share = weight * _dot(s, direction)
            direction -= share * y
            used.append((s, y, weight, share))
        direction *= np.where(forget, steepest, curvature / (_dot(change, change) + 1e-300))
        for s, y, weight, share in reversed(used):
            direction += (share - weight * _dot(y, direction)) * s
        return direction * free
