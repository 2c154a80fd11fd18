"""Newton's method for the equilibria beside many members at once."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.system import scales

_ITERATIONS = 40
_DAMPING = 1e-8  # of each row's size, so that a continuum of roots is approached, not leapt along


class Roots(NamedTuple):
    """One row for each member."""

    y: np.ndarray
    found: np.ndarray
    free: np.ndarray
    """The states that are not populations at zero."""


def has_converged(size: Any, last: Any) -> Any:
    """Whether a Newton step of this relative size, after the `last`, ends the iteration: it is
    lost in rounding, or small enough for a root and not shrinking."""
    return (size < 1e-11) | ((size < CRITERIA.root) & (size > 0.8 * last))


def nearby_roots(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> Roots:
    """The equilibrium close to each `y (member, state)` that has the same totals, if any.

    A population that the iteration shrinks ten thousandfold is set to zero. `scale` is the size
    of signed states; populations are their own.
    """
    populations, start, y = flow.populations, y, y.copy()
    free, last = (y > 0) | ~populations, np.full(len(y), np.inf)
    going, levels = np.arange(len(y)), flow.level_sets(varied, len(y))
    totals = levels.totals(y)
    for _ in range(_ITERATIONS):
        if not len(going):
            break
        at, kept = y[going], free[going]
        f, jacobian = flow.linearise(at, take(varied, going))
        unit = scales.local_units(populations, at, scale[going])
        with np.errstate(all="ignore"):
            matrix = _linalg.restrict(jacobian * unit[:, None] / unit[..., None], kept, -1.0)
            residual, own = np.where(kept, f / unit, 0), LevelSets(levels.matrix[going])
            if own.number:
                own.constrain(
                    matrix, residual, own.gap(at, totals[going], unit * kept), unit * kept
                )
            rows = abs(matrix).sum(2, keepdims=True) + 1e-300
            step = -_linalg.solve(
                matrix / rows - _DAMPING * np.eye(y.shape[1]), residual / rows[..., 0]
            )
            at = at + step * unit
        vanished = populations & kept & (at < CRITERIA.vanished * start[going])
        y[going], free[going] = np.where(vanished, 0, at), kept & ~vanished
        size = np.where(vanished.any(1), 1, abs(step).max(1))  # the totals must be made up
        fed = (~kept & ~(f <= 0)).any(1)
        if (i := fed & (size < CRITERIA.root)).any():  # unless it is only rounding
            rate, terms = flow.balance(at[i], take(varied, going[i]))
            fed[i] = (~kept[i] & ~(rate <= CRITERIA.rounding * terms)).any(1)
        wandered = (
            np.where(populations, at > 2 * start[going], abs(at - start[going]) > unit)
        ).any(1)
        lost = wandered | ~np.isfinite(size) | (fed & (size < CRITERIA.root))
        settled = has_converged(size, last[going])
        last[going] = np.where(lost, np.inf, size)
        going = going[~lost & ~settled]
    return Roots(y, last < CRITERIA.root, free)


def on_continuum(
    flow: Autonomous, roots: Roots, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> np.ndarray:
    """Whether other equilibria lie right beside each of these, along its flattest direction."""
    populations, n = flow.populations, roots.y.shape[1]
    unit = scales.local_units(populations, roots.y, scale)
    jacobian = flow.linearise(roots.y, varied)[1] * unit[:, None]
    matrix = _linalg.restrict(np.nan_to_num(jacobian, posinf=0, neginf=0), roots.free, 1.0)
    matrix /= abs(matrix).sum(2, keepdims=True) + 1e-300
    normals = flow.level_sets(varied, len(unit)).normals(unit * roots.free)
    flattest = np.linalg.svd(np.hstack([matrix, normals]))[2][:, n - 1] * roots.free
    beside = nearby_roots(flow, roots.y + CRITERIA.continuum_step * flattest * unit, varied, scale)
    return beside.found & (
        np.linalg.norm((beside.y - roots.y) / unit, axis=1) > CRITERIA.continuum_step / 2
    )
