"""The times of a model's switches, for methods that do not locate them as they step."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco.integrate.field import VectorField
from jaxeco.integrate.switching.piece import each
from jaxeco.system.piecewise import Piecewise, piecewise

_TIMES, _MOST = 2**16, 1024


def _sides(pieces: Piecewise, at: Any) -> Any:
    return pieces.read(at).sides


def switch_times(field: VectorField, y: np.ndarray, start: float, end: float) -> np.ndarray:
    """Those between `start` and `end`, with the states held at `y (state,)`; none if there are very
    many. They are sought on a grid, so of two within 1/65,536 of the span, one may be missed."""
    if not (piecewise(field.system) and field.system.uses_time):
        return np.zeros(0)

    def sides(t: np.ndarray) -> np.ndarray:
        return np.asarray(each(field, _sides, jnp.asarray(t), jnp.tile(y[:, None], len(t))))

    t = np.linspace(start, end, _TIMES)
    changes = np.flatnonzero(np.diff(sides(t)).any(0))
    if not 0 < len(changes) <= _MOST:
        return np.zeros(0)
    # The first change in each interval, and the last: both ends of a window that it holds.
    here, there = t[np.append(changes, changes + 1)], t[np.append(changes + 1, changes)]
    own = sides(here)
    for _ in range(64):
        middle = (here + there) / 2
        same = (sides(middle) == own).all(0)
        here, there = np.where(same, middle, here), np.where(same, there, middle)
    found = np.sort(here)
    return found[np.diff(found, prepend=-np.inf) > 1e-12 * max(abs(start), abs(end))]
