"""Solve a grid of control problems, with a quick search where that shows no sign of two optima."""

from typing import Any

import jax
import numpy as np

from jaxeco.control.objective import Problem
from jaxeco.control.policy import Search, solve_batch
from jaxeco.control.rollout import Lanes
from jaxeco.ensemble.grid import Grid
from jaxeco.system import scales

_ROWS = 128  # policies optimised together
_SMALL_GRID = 16  # problems
_PILOTS = 3  # problems of a large grid that are always searched thoroughly
_LEAST_JUMP = 0.1  # of a state's range, in the root mean square over time
_ABRUPT = 3  # times the change between the next pair of neighbours

_Part = tuple[np.ndarray, dict[str, np.ndarray]]
"""The numbers of some problems, and their variables."""


def _has_jump(paths: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether the optimal `paths (problem, member, time, state)` change abruptly between some
    neighbours in a grid of that `shape`, as they do where one optimum takes over from another."""
    for path in np.moveaxis(paths, -1, 0):
        span = np.fmax.reduce(path, None) - np.fmin.reduce(path, None)
        path = path.reshape(*shape, -1) / scales.or_one(span)
        for axis in np.flatnonzero(np.greater(shape, 1)):
            gaps = np.sqrt((np.diff(np.moveaxis(path, axis, 0), axis=0) ** 2).mean(-1))
            # A lone pair has none to be compared with, so any large change counts.
            less, more = np.sort([gaps[:-1], gaps[1:]], 0) if len(gaps) > 1 else (0, gaps)
            if ((more > _LEAST_JUMP) & (more > _ABRUPT * less)).any():
                return True
    return False


def _in_order(parts: list[_Part]) -> dict[str, np.ndarray]:
    numbers, found = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    return jax.tree.map(lambda x: x[numbers.argsort()], found)


def solve_grid(
    problem: Problem, grid: Grid, idle: np.ndarray, search: Search
) -> dict[str, np.ndarray]:
    """Every problem of `grid`, in batches on the threads. The rest is as for one batch.

    A large grid is searched quickly, unless that, or a thorough search of a few of its problems,
    shows a second optimum anywhere: in one problem, or by a jump between two.
    """
    job, members = problem.rollout.engine.job, problem.members
    everyone, batch = np.arange(grid.size // members), max(1, _ROWS // search.starts // members)

    def batches(numbers: np.ndarray, thorough: bool) -> list[Any]:
        parts = np.split(numbers, range(batch, len(numbers), batch))
        return [(some, search._replace(thorough=thorough)) for some in parts]

    def work(task: tuple[np.ndarray, Search]) -> _Part:
        some, own = task
        lanes = Lanes(*grid.members(problem.lanes_of(some)))
        with np.errstate(all="ignore"):  # a trial policy may overflow; it is then rejected
            found = solve_batch(problem, lanes, np.tile(idle, (len(some), 1)), own)
        job.advance(len(some) * members)
        return some, found

    if len(everyone) <= _SMALL_GRID:
        return _in_order(job.map(work, batches(everyone, True)))
    pilots = np.linspace(0, len(everyone) - 1, _PILOTS).round().astype(int)
    first, rest = batches(pilots, True), np.delete(everyone, pilots)
    found = _in_order(parts := job.map(work, first + batches(rest, False)))
    several = (found["costs_differ"] | (found["n_optima"] > 1)).any()
    with np.errstate(all="ignore"):
        if not several and not _has_jump(found["trajectory"], grid.shape[: len(grid.vary)]):
            return found
    job.advance(-len(rest) * members)
    return _in_order(parts[: len(first)] + job.map(work, batches(rest, True)))
