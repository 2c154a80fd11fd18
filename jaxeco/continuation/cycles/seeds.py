"""Cycles of a map, or of a stroboscopic map, found by following orbits until they settle."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, correct
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.families import FIRST_SPLITS, grow_through
from jaxeco.continuation.cycles.periodic_points import PeriodicPoints, period_of
from jaxeco.continuation.cycles.starts import scattered_states, starts_in
from jaxeco.continuation.diagram import Diagram
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.base import Evolution
from jaxeco.system import scales

_STEPS_FOR_A_VALUE = 7500  # where transients take more, only every so many values are tried
_STARTS = 3  # at each value of the parameter
_TRIES = 8  # for an orbit of one period, among those that do not settle


class Settled(NamedTuple):
    """Orbits after a transient."""

    y: np.ndarray
    """`(orbit, period, state)`. A population that is dying out is zero."""
    cell: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        return scales.or_one(
            np.nan_to_num(scales.of_roots(abs(self.y).max(1), np.zeros(self.y.shape[2]))[1])
        )


def settle(evolution: Evolution, grid: Grid, communities: np.ndarray, longest: int) -> Settled:
    """From the model's start and others round it at many values, and from each of some
    `communities (community, state)` at a few. They show cycles of up to `longest` periods."""
    some, populations = np.arange(4, grid.size, 40), evolution.populations
    steps = evolution.steps_to_settle
    stride = max(1, steps // _STEPS_FOR_A_VALUE)
    most = np.append(np.arange(0, grid.size - 1, stride), grid.size - 1)
    cells = np.append(np.tile(most, _STARTS), np.tile(some, len(communities)))
    y = scattered_states(evolution, len(cells), sizes := evolution.engine.sizes)
    y[: len(most)] = np.nan
    y[_STARTS * len(most) :] *= (communities | ~populations).repeat(len(some), 0)
    y, varied, totals = starts_in(evolution, grid, cells, y)
    members = evolution.start(y.T, varied, 4 * steps)
    evolution.advance(members, steps, 4 * steps)
    top, count = np.maximum(y.max(0), sizes), 2 * longest
    duration = count * evolution.time_step(members)
    y = evolution.orbit_diagram(members, duration, np.zeros(0), count, 8 * steps).T
    falling = (y[:, longest:] < 0.99 * y[:, :longest]).all(1) & (y.max(1) < 1e-8 * top)
    y *= ~(populations & (falling | (y.max(1) < CRITERIA.faded * top)))[:, None]
    usable = np.isfinite(y).all((1, 2)) & (members.state.status == 0)
    # A small community may lack the species that a conserved total needs.
    gap = evolution.level_sets(varied, len(y)).gap(
        y[:, 0], totals, np.where(populations, y[:, 0], top)
    )
    usable &= (abs(gap) < CRITERIA.same_cycle).all(1)
    return Settled(y[usable], cells[usable])


def _guesses(
    chart: Chart, y: np.ndarray, values: np.ndarray, shortest: int
) -> Iterator[tuple[PeriodicPoints, np.ndarray]]:
    """The shortest come first. An orbit that does not return is tried as a fixed point."""
    present = ~chart.populations | y.any(1)
    unit, known = np.where(chart.populations, y[:, 0], chart.scale), np.zeros(len(y), bool)

    def guess(i: int, period: int, count: int) -> tuple[PeriodicPoints, np.ndarray]:
        own = chart.with_present(present[i])
        rows = own.coordinates(y[i, :count], np.full((count, 1), values[i]))
        z = rows[:, :-1].reshape(count // period, period, own.size).mean(0)
        return PeriodicPoints(own, period), np.append(z, rows[0, -1])

    for period in range(1, y.shape[1] // 2 + 1):
        returns = (abs(y[:, period] - y[:, 0]) <= CRITERIA.seed_return * unit).all(1) & ~known
        known |= returns
        if period >= shortest:
            yield from (guess(i, period, period) for i in np.flatnonzero(returns).tolist())
        if period == shortest == 1 and len(rest := np.flatnonzero(~known).tolist()):
            yield from (guess(i, 1, y.shape[1]) for i in rest[:: len(rest) // _TRIES + 1])


def _is_near(diagram: Diagram, problem: PeriodicPoints, x: np.ndarray) -> bool:
    """Whether a guess lies beside a branch whose period divides its own."""
    for branch in diagram.branches:
        period = period_of(branch.path[0])
        if branch.chart.key == problem.chart.key and not problem.period % period:
            rows = np.vstack([PeriodicPoints(branch.chart, period).rows(n.x) for n in branch.path])
            if abs(rows - problem.rows(x)[:, None]).max(2).min(1).max() < CRITERIA.seed_return:
                return True
    return False


def grow_settled(
    diagram: Diagram, grid: Grid, chart: Chart, orbits: Settled, doublings: int, shortest: int = 1
) -> int:
    """Follow the cycles of at least the `shortest` period that `orbits` have come near, as
    `grow_through` does. On a slice across two parameters, none is doubled beyond the longest that
    they can show."""
    missed, longest = 0, orbits.y.shape[1] // 2 if grid.names[1:] else np.inf
    values = grid.samples[chart.names[0]][orbits.cell]
    for problem, x in _guesses(chart, orbits.y, values, shortest):
        with contextlib.suppress(ConvergenceError):
            if np.isfinite(x).all() and not _is_near(diagram, problem, x):
                node = correct(problem, x, np.eye(len(x))[-1])
                if problem.split(node.x) > FIRST_SPLITS[0] and not problem.is_known(node, diagram):
                    own = int(min(doublings, np.log2(longest / problem.period)))
                    missed += grow_through(diagram, node, own)
    return missed
