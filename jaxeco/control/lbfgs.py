"""The limited-memory BFGS direction for many rows at once, by Nocedal's two-loop recursion.

optax's would work on every row in every pass, and be compiled for each number of rows. That took
longer than the trajectories.
"""

import numpy as np

_PAIRS = 8


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[..., None, :] @ b[..., None])[..., 0]


class Curvature:
    """Each row's latest steps, and the changes of its gradient over them."""

    def __init__(self, rows: int, unknowns: int) -> None:
        self.pairs, self.count = np.zeros((2, _PAIRS, rows, unknowns)), np.zeros(rows, int)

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
        self.pairs[:, self.count[rows] % _PAIRS, rows] = step, change
        forget = forget[:, None] | ~((curvature := _dot(step, change)) > 0)
        self.count[rows] = count = np.where(forget[:, 0], 0, self.count[rows] + 1)
        ages = np.arange(min(_PAIRS, count.max()))[:, None]
        steps, changes = self.pairs[:, (count - 1 - ages) % _PAIRS, rows]
        weights = 1 / np.where((ages < count)[..., None], _dot(steps, changes), np.inf)
        direction, used = -gradient, []
        for s, y, weight in zip(steps, changes, weights, strict=True):
            share = weight * _dot(s, direction)
            direction -= share * y
            used.append((s, y, weight, share))
        steepest = 1 / (abs(gradient).max(1, keepdims=True) + 1e-300)
        direction *= np.where(forget, steepest, curvature / (_dot(change, change) + 1e-300))
        for s, y, weight, share in reversed(used):
            direction += (share - weight * _dot(y, direction)) * s
        return direction
