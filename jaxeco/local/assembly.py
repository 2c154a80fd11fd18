"""The stable equilibria of a community that has too many to list, by invasion and assembly.

As in Law and Morton's "Permanence and the assembly of ecological communities", residents settle,
those that can invade them are let in, and so on until none can.
"""

from typing import NamedTuple

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members, put, take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.local.newton import nearby_roots
from jaxeco.local.stability import spectrum

_ROUNDS, _STEPS = 24, 64
_LOST, _INOCULUM = 1e-12, 1e-4  # of a population's scale


class Assembled(NamedTuple):
    """A row for each sequence of invasions that ended at a stable equilibrium."""

    cell: np.ndarray
    y: np.ndarray


def _starts(flow: Autonomous, own: np.ndarray, scale: np.ndarray, count: int) -> np.ndarray:
    """`(start, state)`: the model's `own`, and then pools of all sizes."""
    random, shape = np.random.default_rng(0), (count, len(own))
    logarithmic = np.arange(count)[:, None] % 2 == 1
    y = scale * np.where(logarithmic, 10 ** random.uniform(-3, 1, shape), 2 * random.random(shape))
    pool = random.random(shape).argsort(1) < len(own) ** random.uniform(0, 1.3, (count, 1))
    y *= np.where(flow.populations, pool, random.choice([-1, 1], shape))
    return np.vstack([own, y[1:]])


def assemble(
    flow: Autonomous, grid: Grid, cells: np.ndarray, scale: np.ndarray, count: int
) -> Assembled:
    """From `count` starts in each of some `cells`."""
    cell, populations = cells.repeat(count), flow.populations
    own, varied = grid.members(cell)
    own[flow.invariants.counters] = 0
    totals = flow.level_sets(varied, len(cell)).totals(own.T)
    y = np.tile(_starts(flow, own[:, 0], scale, count), (len(cells), 1))
    y[:, flow.invariants.counters] = 0

    def started(y: np.ndarray, rows: np.ndarray) -> Members:
        levels = flow.level_sets(some := take(varied, rows), len(rows))
        y = levels.restored(y, totals[rows], populations, scale)
        return Members.starting(0.0, y.T.copy(), some)

    def follow(rows: np.ndarray) -> np.ndarray:
        members, ends, left = started(y[rows], rows), np.full(y[rows].shape, np.nan), rows >= 0
        for number in range(_ROUNDS):
            some = take(members, going := np.flatnonzero(left))
            flow.advance(some, _STEPS << number // 4, 2**30)
            now = np.where(populations & (_LOST * scale > some.state.y.T), 0, some.state.y.T)
            some.state.u[:], some.state.logged[:] = now.T, False
            put(members, going, some)
            roots = nearby_roots(flow, now, some.varied, np.broadcast_to(scale, now.shape))
            at, found = going[roots.found], roots.y[roots.found]
            stable = spectrum(flow, found, take(some.varied, roots.found), scale).stable
            ends[at[stable]], left[at[stable]] = found[stable], False
            left[going[some.state.status != 0]] = False
            # All the absent are let in. Those that cannot invade are soon lost again.
            at, residents = at[~stable], now[roots.found][~stable]
            invaded = np.where(populations & (residents == 0), _INOCULUM * scale, residents)
            put(members, at, started(invaded, rows[at]))
            if not left.any():
                break
        return ends

    batches = flow.engine.job.batches(len(cell), flow.engine.matrices_at_once)
    ends = np.vstack(flow.engine.job.map(lambda x: follow(np.arange(x.start, x.stop)), batches))
    # A small pool may lack the species that a conserved total needs.
    gap = flow.level_sets(varied, len(cell)).gap(ends, totals, np.where(populations, ends, scale))
    settled = np.isfinite(ends).all(1) & (abs(gap) < CRITERIA.same_root).all(1)
    return Assembled(cell[settled], ends[settled])
