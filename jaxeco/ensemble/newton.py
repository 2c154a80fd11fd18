"""Newton's method for equilibria, on many members at once."""

from typing import NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.ensemble.blocks import take
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.linear import linearise, rates

__all__ = ["TRACE", "Roots", "boundary_jacobian", "nearby_roots", "on_continuum"]

_ITERATIONS = 40
_DAMPING = 1e-8  # of each row's size, so that a continuum of roots is approached, not leapt along
TRACE = 1e-60  # of a population's scale


class Roots(NamedTuple):
    """One row for each member."""

    y: np.ndarray
    found: np.ndarray
    free: np.ndarray
    """The states that are not populations at zero."""


def nearby_roots(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> Roots:
    """The equilibrium close to each `y (member, state)`, if there is one.

    A population that the iteration shrinks ten thousandfold is set to zero. `scale` is the size
    of signed states; populations are their own.
    """
    populations, start, y = engine.method.structure.populations, y, y.copy()
    free, last = (y > 0) | ~populations, np.full(len(y), np.inf)
    going = np.arange(len(y))
    for _ in range(_ITERATIONS):
        if not len(going):
            break
        at, kept = y[going], free[going]
        f, jacobian = linearise(engine, at, take(varied, going))
        unit = np.where(populations & kept, at, scale[going])
        with np.errstate(all="ignore"):
            matrix = _linalg.restrict(jacobian * unit[:, None] / unit[..., None], kept, -1.0)
            rows = abs(matrix).sum(2, keepdims=True) + 1e-300
            damped = matrix / rows - _DAMPING * np.eye(y.shape[1])
            step = -_linalg.solve(damped, np.where(kept, f / unit, 0) / rows[..., 0])
            at = at + step * unit
        vanished = populations & kept & (at < 1e-4 * start[going])
        y[going], free[going] = np.where(vanished, 0, at), kept & ~vanished
        size = abs(step).max(1)
        fed = (~kept & ~(f <= 0)).any(1)
        wandered = (
            np.where(populations, at > 2 * start[going], abs(at - start[going]) > unit)
        ).any(1)
        lost = wandered | ~np.isfinite(size) | (fed & (size < 1e-7))
        settled = (size < 1e-12) | ((size < 1e-7) & (size > 0.8 * last[going]))
        last[going] = np.where(lost, np.inf, size)
        going = going[~lost & ~settled]
    return Roots(y, last < 1e-7, free)


def boundary_jacobian(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> np.ndarray:
    """The Jacobian as seen from inside, where absent populations are present in a trace.

    At zero itself a ratio or a root has no derivative. A population that is held at zero by a
    constant loss gets a row and column that only say that it falls fast.
    """
    absent = engine.method.structure.populations & (y == 0)
    jacobian = linearise(engine, np.where(absent, TRACE * scale, y), varied)[1]
    held = absent & (rates(engine, y, varied) < 0)
    return _linalg.restrict(jacobian, ~held, -abs(jacobian).sum((1, 2)) - 1e-100)


def on_continuum(
    engine: Engine, roots: Roots, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> np.ndarray:
    """Whether other equilibria lie right beside each of these, along its flattest direction."""
    populations, n = engine.method.structure.populations, roots.y.shape[1]
    unit = np.where(populations & roots.free, roots.y, scale)
    jacobian = linearise(engine, roots.y, varied)[1] * unit[:, None]
    matrix = _linalg.restrict(np.nan_to_num(jacobian, posinf=0, neginf=0), roots.free, 1.0)
    matrix /= abs(matrix).sum(2, keepdims=True) + 1e-300
    flattest = np.linalg.svd(matrix)[2][:, n - 1] * roots.free
    beside = nearby_roots(engine, roots.y + 0.01 * flattest * unit, varied, scale)
    return beside.found & (np.linalg.norm((beside.y - roots.y) / unit, axis=1) > 0.005)
