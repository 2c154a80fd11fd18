"""How long starts take to come near their attractor for good."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco.basin.rare_species import hold_rare_species, worth_holding
from jaxeco.ensemble.members import Members, take
from jaxeco.ensemble.outputs import run_through
from jaxeco.evolution.base import Evolution
from jaxeco.recovery.rays import Norm

_TIMES = 48  # in each window; a window is as long as all before it
_WINDOWS = 100
_MOST_POINTS = 2**18


def _outline(points: np.ndarray, within: float, curve: bool) -> Any:
    """A tree of weighted `points`, filled in along a cycle so that its gaps do not matter."""
    from scipy.spatial import KDTree  # slow to import

    if curve and points.shape[1] > 1:
        along = np.append(0, np.linalg.norm(np.diff(points), axis=0).cumsum())
        even = np.linspace(0, along[-1], int(np.clip(16 * along[-1] / within, 2, _MOST_POINTS)))
        points = np.array([np.interp(even, along, row) for row in points])
    return KDTree(points.T)


def _observe(
    evolution: Evolution, members: Members, ts: np.ndarray, log_offset: np.ndarray, max_steps: int
) -> np.ndarray:
    """Advance `members` in place, and give `(member, time, state)`; NaN after a failure."""
    y, holding = np.full((members.size, len(ts), len(log_offset)), np.nan), worth_holding(evolution)
    stride = 2 if holding else len(ts)
    for k in range(0, len(ts), stride):
        run_through(evolution.engine, members, ts[k : k + stride], max_steps, y[:, k : k + stride])
        if holding:
            hold_rare_species(evolution.populations, members.state, log_offset)
    return y


def try_settling(evolution: Evolution, start: np.ndarray) -> None:
    """Take one step of the kind that `settling_times` does, from a `start (state, 1)`."""
    _observe(evolution, Members.starting(0.0, start.copy(), ()), np.arange(1.0, 3), 0 * start, 1)


def settling_times(
    evolution: Evolution,
    starts: np.ndarray,
    owner: np.ndarray,
    attractors: Sequence[np.ndarray],
    patience: np.ndarray,
    norm: Norm,
    within: float,
    max_steps: int,
) -> np.ndarray:
    """For each attractor, the median of the last times that its starts are beyond `within` of it.

    `owner` is a position among `attractors`, each given as `(state, point)`. A member is followed
    until it has stayed near for half of its time, and for its owner's `patience` at least. One
    that runs out of steps counts as infinite.
    """
    curves, members = evolution.continuous, evolution.start(starts, (), max_steps)
    trees = [_outline(norm.weights * y, within, curves) for y in attractors]

    def excess(y: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The logarithm of the distance over `within`, for `y (member, time, state)`."""
        distance, y = np.empty(y.shape[:2]), evolution.engine.system.wrapped(y.T).T
        for i in np.unique(owner):
            own = np.nan_to_num(y[owner == i] * norm.weights.T, nan=1e100)
            distance[owner == i] = trees[i].query(own, distance_upper_bound=8 * within)[0]
        return np.log(np.clip(distance / within, 1e-300, 8))

    step = evolution.time_to_move(members, lambda x: 16 * norm.length(x) / within)
    times, index = np.zeros(len(owner)), np.arange(len(owner))
    now, before = 0.0, excess(members.state.y.T[:, None], owner)
    log_offset = np.zeros(starts.shape)
    for _ in range(_WINDOWS):
        if not len(index):
            break
        ts = now + step * np.arange(_TIMES + 1)
        y = _observe(evolution, members, ts[1:], log_offset, max_steps)
        failed = np.isnan(y).any((1, 2))
        seen = np.hstack([before, excess(y, owner[index])])
        out, rows = (seen > 0).any(1), np.arange(len(index))
        last = _TIMES - (seen[:, ::-1] > 0).argmax(1)
        above, below = seen[rows, last], seen[rows, np.minimum(last + 1, _TIMES)]
        share = above / np.where(above > below, above - below, np.inf) if curves else 1.0
        times[index[out]] = (ts[last] + share * step)[out]
        times[index[failed]] = np.inf
        going = ~failed & (out | (ts[-1] < patience[owner[index]]))
        # Those that are already later than the median of their basin cannot change it.
        latest = times.copy()
        latest[index[going]] = np.inf
        for i in np.unique(owner[index]):
            going &= (owner[index] != i) | (times[index] <= np.median(latest[owner == i]))
        members, index, log_offset = take((members, index, log_offset), going)
        before = seen[going, -1:]
        now, step = ts[-1], ts[-1] / _TIMES
    times[index] = np.inf
    return np.array([np.median(times[owner == i]) for i in range(len(attractors))])
