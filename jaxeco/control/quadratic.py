"""The quadratic model of an augmented Lagrangian, and its minimum over a box."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

_ITERATIONS = 50
# BLAS spreads even small matrices over threads, which is up to 100 times slower on a busy machine.
# It leaves alone products of tiles of this shape, and factors in packed storage.
_TILE = (192, 34)
_MOST_TILED = 256


class QuadraticModel(NamedTuple):
    """`gradient @ d + d @ hessian @ d / 2 + rates @ e**2 / 2`, with `e = offsets + jacobian @ d`,
    of which only the positive part counts unless the limit is an `equality`."""

    gradient: np.ndarray
    hessian: np.ndarray
    jacobian: np.ndarray
    offsets: np.ndarray
    rates: np.ndarray
    equality: np.ndarray

    def multipliers(self, d: np.ndarray) -> np.ndarray:
        excess = self.offsets + self.jacobian @ d
        return self.rates * np.where(self.equality, excess, np.maximum(excess, 0))

    def value(self, d: np.ndarray) -> float:
        penalty = (self.multipliers(d) ** 2 / self.rates).sum() / 2
        return float(self.gradient @ d + d @ self.hessian @ d / 2 + penalty)

    def minimum(self, low: np.ndarray, high: np.ndarray, tolerance: float) -> np.ndarray:
        """A local one between bounds that enclose zero."""
        fixed, weights = self.jacobian[self.equality], self.rates[self.equality]
        reach = np.maximum(self.jacobian * low, self.jacobian * high).sum(1)
        near = ~self.equality & (self.offsets + reach > 0)
        inequalities = QuadraticModel(
            self.gradient + (weights * self.offsets[self.equality]) @ fixed,
            self.hessian + _gram(fixed * np.sqrt(weights[:, None])),
            *(x[near] for x in (self.jacobian, self.offsets, self.rates, self.equality)),
        )
        return _interior_point(inequalities, low, high, tolerance).clip(low, high)


def _gram(matrix: np.ndarray) -> np.ndarray:
    """`matrix.T @ matrix`."""
    (m, n), (height, width) = matrix.shape, _TILE
    if n > _MOST_TILED or not m:
        return matrix.T @ matrix
    padded = np.zeros((m + -m % height, n + -n % width))
    padded[:m, :n] = matrix
    strips = padded.reshape(len(padded) // height, height, -1, width).swapaxes(1, 2)
    tiles: Any = sum(strip.swapaxes(1, 2)[:, None] @ strip for strip in strips)
    return tiles.swapaxes(1, 2).reshape(padded.shape[1], -1)[:n, :n]


def _factor(matrix: np.ndarray, last: float) -> tuple[np.ndarray | None, float]:
    """Cholesky's factor, packed, after the diagonal is raised enough; and by how much it was."""
    shift, n = 0.0, len(matrix)
    packed, diagonal = matrix[np.tri(n, dtype=bool)], np.arange(1, n + 1).cumsum() - 1
    while np.isfinite(shift):
        packed[diagonal] = matrix.diagonal() + shift
        factor, failed = lapack.dpptrf(n, packed)
        if not failed:
            return factor, shift
        shift = 5 * shift or last / 3
    return None, shift


def _interior_point(
    model: QuadraticModel, low: np.ndarray, high: np.ndarray, tolerance: float
) -> np.ndarray:
    """Mehrotra's predictor and corrector, with the correction of inertia of Wächter and Biegler.

    Each limit and bound has a multiplier `y` and a slack `s = softness*y - offsets - rows(d)`.
    """
    gradient, hessian, jacobian = model[:3]
    m, n = jacobian.shape
    offsets = np.concatenate([model.offsets, -high, low])
    softness, width = np.append(1 / model.rates, np.zeros(2 * n)), high - low

    def rows(d: np.ndarray) -> np.ndarray:
        return np.concatenate([jacobian @ d, d, -d])

    def columns(y: np.ndarray) -> np.ndarray:
        return y[:m] @ jacobian + y[m : m + n] - y[m + n :]

    def newton(aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The changes that bring `s*y` to `aim`, and the share of them that keeps both positive."""
        free = (aim - s * y - y * primal) / (s + softness * y)
        by_d = lapack.dpptrs(n, factor, (-dual - columns(free))[:, None])[0][:, 0]
        moved = rows(by_d)
        by_y = free + weights * moved
        by_s = softness * by_y - moved + primal
        return by_d, by_y, by_s, 1 / max(1, -(by_y / y).min() / 0.995, -(by_s / s).min() / 0.995)

    d, slopes, last = np.zeros(n), abs(jacobian).sum(1), 1e-4 * abs(hessian).max() + 1e-12
    s = np.maximum(abs(offsets), 0.1 * np.concatenate([abs(jacobian) @ width, width, width]))
    s += 1e-12
    pull = abs(gradient) + abs(model.multipliers(d) @ jacobian)
    y = (0.1 * (pull * width).mean() + 1e-6 * tolerance) / s
    for _ in range(_ITERATIONS):
        dual, primal = gradient + hessian @ d + columns(y), softness * y - offsets - rows(d) - s
        # How far the model's own multipliers, and so its gradient, are from these.
        error = (np.minimum(y[:m], s[:m] * model.rates) + abs(primal[:m]) * model.rates) @ slopes
        if error + abs(dual).sum() + 1e5 * (s[m:] @ y[m:]) < tolerance or s @ y < 1e-24:
            break
        weights = y / (s + softness * y)
        matrix = hessian + _gram(jacobian * np.sqrt(weights[:m, None]))
        matrix += np.diag(weights[m : m + n] + weights[m + n :])
        factor, shift = _factor(matrix, last)
        if factor is None:
            break
        last = shift or last
        _, by_y, by_s, length = newton(0 * s)
        centring = ((s + length * by_s) @ (y + length * by_y) / (s @ y)) ** 3
        centring = np.clip(centring, 0.2 if shift else 1e-4, 1)
        by_d, by_y, by_s, length = newton(centring * (s @ y) / len(s) - length * by_s * by_y)
        if not np.isfinite(by_d).all():
            break
        d, y, s = d + length * by_d, y + length * by_y, s + length * by_s
    return d
