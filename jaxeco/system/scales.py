"""The scales of states and of time. Tolerances are measured in them, so units do not matter."""

from typing import Any

import numpy as np


def of_states(values: np.ndarray) -> np.ndarray:
    """`(state,)`: the largest size in `values (state, sample)`, passing over NaN."""
    return or_one(np.fmax.reduce(abs(values), 1))


def or_one(size: np.ndarray) -> np.ndarray:
    """`size`, or 1 for a state that has only been seen at zero."""
    return np.where(size > 0, size, 1.0)


def of_roots(roots: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """`(2, state)`: a small and a large size among `roots (root, state)`; NaN if all are zero.

    They are quantiles, because a branch that runs off to infinity must not set the scale.
    """
    found = np.full((2, len(prior)), np.nan)
    for i, sizes in enumerate(abs(roots).T):
        if len(sizes := sizes[sizes > 1e-12 * prior[i]]):
            found[:, i] = np.quantile(sizes, [0.02, 0.9], method="nearest")
    return found


def sides(values: np.ndarray) -> np.ndarray:
    """`(state,)`: those of the least box that holds zero and `values (state, sample)`."""
    found = np.fmax.reduce(values, 1, initial=0) - np.fmin.reduce(values, 1, initial=0)
    return np.where(found > 0, found, found.max() or 1.0)


def local_units(populations: np.ndarray, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """At `y (..., state)`: a population that is present is its own unit; others have `scale`."""
    return np.where(populations & (y > 0), y, scale)


def root_units(populations: np.ndarray, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """What a move of the root `y (..., state)` is measured in. An absent population has none."""
    return np.where(populations, y, abs(y) + scale)


def fastest_rate(jacobian: Any) -> Any:
    """The inverse of the shortest time scale of `jacobian (state, state, ...)`, in NumPy or JAX.

    The geometric mean of an entry and its mirror image does not depend on the states' units.
    """
    return abs(jacobian * jacobian.swapaxes(0, 1)).max((0, 1)) ** 0.5


def time_to_move(distance: float, speeds: np.ndarray) -> float:
    """At the median of those `speeds` that are above zero; 1 if nothing moves."""
    speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
    return distance / float(np.median(speeds)) if len(speeds) else 1.0
