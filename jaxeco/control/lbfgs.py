"""The limited-memory BFGS direction for many rows at once, by Nocedal's two-loop recursion.

optax's would work on every row in every pass, and be compiled for each number of rows. That took
longer than the trajectories.
"""

import numpy as np

_PAIRS = 8


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", a, b)[:, None]


class Curvature:
    """Each row's latest steps, and the changes of its gradient over them."""

    def __init__(self, rows: int, unknowns: int) -> None:
        self.pairs, self.count = np.zeros((_PAIRS, rows, 2, unknowns)), np.zeros(rows, int)

    def direction(
        self,
        rows: np.ndarray,
        step: np.ndarray,
        change: np.ndarray,
        gradient: np.ndarray,
        forget: np.ndarray,
    ) -> np.ndarray:
        """Downhill `(row, unknown)` for some `rows`, each with its newest pair. One that must
        `forget`, or whose pair shows no curvature, goes a unit's length down its gradient."""
        self.pairs[self.count[rows] % _PAIRS, rows] = np.stack([step, change], 1)
        forget = forget[:, None] | ~((curvature := _dot(step, change)) > 0)
        self.count[rows] = count = np.where(forget[:, 0], 0, self.count[rows] + 1)
        direction, used = -gradient, []
        for age in range(min(_PAIRS, count.max())):
            s, y = self.pairs[(count - 1 - age) % _PAIRS, rows].swapaxes(0, 1)
            weight = np.divide(1, _dot(s, y), np.zeros((len(rows), 1)), where=age < count[:, None])
            share = weight * _dot(s, direction)
            direction -= share * y
            used.append((s, y, weight, share))
        steepest = 1 / (abs(gradient).max(1, keepdims=True) + 1e-300)
        direction *= np.where(forget, steepest, curvature / (_dot(change, change) + 1e-300))
        for s, y, weight, share in reversed(used):
            direction += (share - weight * _dot(y, direction)) * s
        return direction
