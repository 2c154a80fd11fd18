"""Periodic orbits and their Floquet multipliers, whichever method found them."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA


class Cycle(NamedTuple):
    """One cycle, or several along the last axis. An equilibrium is one with a period of NaN."""

    period: Any
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """`(state, ...)`, over time."""
    multipliers: np.ndarray
    """`(mode, ...)`, by falling modulus, without the trivial one."""

    @property
    def neutral(self) -> np.ndarray:
        """`(mode, ...)`: which multipliers cannot be told from the unit circle by shooting."""
        return abs(abs(self.multipliers) - 1) < CRITERIA.neutral_multiplier

    @property
    def stable(self) -> Any:
        """Whether all multipliers are clearly inside it."""
        return (abs(self.multipliers) < 1 - CRITERIA.stable_multiplier).all(0)


def transverse(transfers: np.ndarray, neutral: np.ndarray) -> np.ndarray:
    """The linear maps `(stretch, ..., state, state)` of a cycle's stretches, across the orbit.

    `neutral (stretch, ..., state, direction)` is the orbit's own direction at the start of each.
    Taking it out at every one keeps the trivial multiplier, and its huge transients near a saddle,
    from swamping the others.
    """
    if not (count := neutral.shape[-1]):
        return transfers
    across = np.linalg.qr(neutral, "complete")[0][..., count:]
    return np.roll(across, -1, 0).swapaxes(-1, -2) @ transfers @ across


def _product(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of matrices along the first axis, the first acting first; and the logarithm of a factor that
    has been taken out, since a whole turn may contract by more than a float can hold."""
    size = np.zeros(factors.shape[1:-2])
    while len(factors) > 1:
        pairs = factors[1::2] @ factors[: len(factors) & ~1 : 2]
        norms = abs(pairs).max((-2, -1), keepdims=True) + 1e-300
        size = size + np.log(norms).sum((0, -2, -1))
        factors = np.concatenate([pairs / norms, factors[len(factors) & ~1 :]])
    return factors[0], size


def multipliers_of(factors: np.ndarray) -> np.ndarray:
    """`(..., mode)`: the eigenvalues of the product of `factors (stretch, ..., state, state)`."""
    product, size = _product(factors)
    values = _linalg.eigenvalues(product.reshape(np.size(size), *product.shape[-2:]))
    return by_modulus(values.reshape(product.shape[:-1]) * np.exp(np.minimum(size, 600))[..., None])


def by_modulus(values: np.ndarray) -> np.ndarray:
    """`values (..., mode)`, the largest first."""
    return np.take_along_axis(values, np.argsort(-abs(values), -1, "stable"), -1)


def floquet_exponent(factors: np.ndarray, period: float) -> float:
    """The leading one of a single cycle, however strongly it attracts."""
    product, size = _product(factors)
    return float((size + np.log(abs(_linalg.eigenvalues(product[None])).max())) / period)
