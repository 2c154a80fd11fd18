"""Cycles of a map, by multiple shooting with one unknown for each of their points.

They are followed from each period doubling, from each invasion of a cycle, and from those that
orbits settle on.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, Problem, correct
from jaxeco.continuation.branches import runs_off
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles import find_specials
from jaxeco.continuation.diagram import Diagram, Special, both_ways
from jaxeco.continuation.normal_forms import null_vectors
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.outputs import run_through
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.local.floquet import Cycle, by_modulus
from jaxeco.local.stability import invasion_groups

_FIRST_SPLITS = (1e-3, 1e-4)  # between the halves of a cycle that has just doubled
_MERGED = 5e-5
_TRANSIENT = 2000  # generations


class _Images(NamedTuple):
    """Of a cycle's points, `(point, ...)`."""

    z: np.ndarray
    slope: np.ndarray
    """By the coordinates of a point, and last by that of the parameter."""
    jacobian: np.ndarray
    """The model's own, over all states."""


@dataclasses.dataclass(eq=False)
class PeriodicPoints(Problem):
    """The unknowns are the coordinates of each point in turn, and then that of the parameter."""

    chart: Chart
    period: int

    def points(self, x: np.ndarray) -> np.ndarray:
        """`(point, present state)`."""
        return x[:-1].reshape(self.period, -1)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Each point, followed by the parameter."""
        return np.column_stack([self.points(x), np.full(self.period, x[-1])])

    def images(self, x: np.ndarray) -> _Images:
        chart, rows = self.chart, self.rows(x)
        y, derivative, fed = chart.iterated(rows)
        z, keep = chart.coordinates(y, chart.params(rows[:, -1:])[0])[:, :-1], chart.present
        units = np.column_stack([chart.unit(rows), chart.params(rows[:, -1:])[1]])
        slope = derivative[:, keep][..., np.append(keep, True)] * units[:, None]
        slope /= chart.unit(z)[..., None]
        return _Images(np.where(fed[:, None], np.nan, z), slope, derivative[..., :-1])

    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (z, slope, _), k, each = self.images(x), self.chart.size, np.arange(self.period)
        blocks = np.zeros((self.period, k, self.period, k))
        blocks[each, :, each] = slope[..., :k]
        blocks[each, :, np.roll(each, -1)] -= np.eye(k)
        matrix = np.column_stack([blocks.reshape(z.size, z.size), slope[..., k].ravel()])
        return (z - np.roll(self.points(x), -1, 0)).ravel(), matrix

    def splits(self, x: np.ndarray) -> dict[int, float]:
        """How far it is from having each shorter period that divides its own."""
        z, shorter = self.points(x), (d for d in range(1, self.period) if not self.period % d)
        return {d: float(abs(z - np.roll(z, d, 0)).max()) for d in shorter}

    def longest_step(self, path: list[Node]) -> float:
        node = path[-1]
        size = min(self.splits(node.x).values())
        shrinking = min(self.splits(node.x + 1e-3 * size * node.tangent).values()) < size
        return min(0.04 * self.period**0.5, size / 3 if shrinking else 2 * size)

    def ending(self, path: list[Node]) -> str | None:
        node, halted = path[-1], len(path) > 1 and path[-1] is path[-2]
        for shorter, size in self.splits(node.x).items():
            if size < (_FIRST_SPLITS[0] if halted else _MERGED):
                return "period-doubling" if 2 * shorter == self.period else "resonance"
        z, drift = self.points(node.x), self.points(node.tangent)
        peak = (z.argmax(0), np.arange(self.chart.size))
        deep = (z * self.chart.populations[self.chart.present]).min() < -160
        end = runs_off(self.chart, z[peak], drift[peak], abs(node.tangent[-1]), halted)
        return end or ("below 1e-280" if deep else None)

    def cycle(self, node: Node) -> Cycle:
        y, values = self.chart.state(self.points(node.x)), np.concatenate(_multipliers(node))
        return Cycle(float(self.period), y.mean(0), y.min(0), y.max(0), by_modulus(values))


def _product(factors: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda done, factor: factor @ done, factors)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    finite = np.isfinite(matrix).all()
    return by_modulus(np.linalg.eigvals(matrix) + 0j) if finite else np.diag(matrix) * np.nan + 0j


def _multipliers(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """Those within the community and its level set, and the leading one of each invader."""
    problem: Any = node.problem
    chart, (_, slope, jacobian) = problem.chart, problem.images(node.x)
    normals = chart.normals(problem.rows(node.x)[:1])[0]
    free = chart.size - (int(np.linalg.matrix_rank(normals)) if normals.size else 0)
    groups = invasion_groups(np.fmax.reduce(abs(jacobian), 0), ~chart.present)
    outside = [_eigenvalues(_product(jacobian[:, group[:, None], group]))[0] for group in groups]
    return _eigenvalues(_product(slope[..., :-1]))[:free], np.array(outside, complex)


def _along(factors: np.ndarray, multiplier: float) -> np.ndarray:
    """`(point, state)`: the mode that has this multiplier, at each point of a cycle."""
    modes = [null_vectors(_product(factors) - multiplier * np.eye(factors.shape[1]))[1]]
    for factor in factors[:-1]:
        modes.append(factor @ modes[-1])
    return np.array(modes) / abs(np.array(modes)).max()


def _doubled(node: Node) -> Node:
    """A start on the cycle of twice the period."""
    chart, x = node.problem.chart, node.x
    old = PeriodicPoints(chart, (len(x) - 1) // chart.size)
    mode = _along(old.images(x).slope[..., :-1], -1.0)
    problem, away = PeriodicPoints(chart, 2 * old.period), np.append([mode, -mode], 0)
    for size in _FIRST_SPLITS:
        with contextlib.suppress(ConvergenceError):
            return correct(problem, np.append([x[:-1]] * 2, x[-1]) + size * away, away)
    raise ConvergenceError


def _invaded(node: Node) -> Node:
    """A start on the cycle that an absent species has joined."""
    problem: Any = node.problem
    chart, absent = problem.chart, np.flatnonzero(~problem.chart.present)
    if not (abs(abs(_multipliers(node)[1]) - 1) < CRITERIA.unit_modulus).any():
        raise ConvergenceError  # a symmetry breaks
    sizes, jacobian = chart.scale[absent], problem.images(node.x).jacobian
    mode = abs(_along(jacobian[:, absent[:, None], absent] * sizes / sizes[:, None], 1.0))
    y = chart.state(problem.points(node.x))
    y[:, absent] = 1e-5 * sizes * mode * (mode.max(0) > 1e-9)
    wider = chart.with_present(chart.present | y.any(0))
    rows = wider.coordinates(y, np.tile(chart.params(node.q)[0], (len(y), 1)))
    entering = np.append(np.tile(~chart.present[wider.present], len(y)), 0.0)
    return correct(PeriodicPoints(wider, len(y)), np.append(rows[:, :-1], node.q), entering)


def _settled(flow: Autonomous, grid: Grid, chart: Chart, longest: int) -> Iterator[tuple[Any, Any]]:
    """Problems and guesses for the cycles of up to that period which orbits come near, from the
    model's start and from others about the size of the equilibria. The shortest come first."""
    y0, varied = grid.members(np.tile(np.arange(grid.size), 4))
    sizes = chart.scale[:, None] * 10 ** np.random.default_rng(0).uniform(-1.5, 0.5, y0.shape)
    if not flow.invariants.count:
        y0 = np.where(np.arange(y0.shape[1]) < grid.size, y0, sizes)
    members, y = (
        flow.start(y0, varied, _TRANSIENT),
        np.full((y0.shape[1], 2 * longest, len(y0)), np.nan),
    )
    run_through(flow.engine, members, _TRANSIENT + np.arange(2.0 * longest), 2 * _TRANSIENT, y)
    present = ~chart.populations | (y.max(1) > CRITERIA.trace**0.1 * chart.scale)
    unit, known = np.where(chart.populations, y[:, 0], chart.scale), np.zeros(len(y), bool)
    for period in range(1, longest + 1):
        returns = ((abs(y[:, period] - y[:, 0]) < 1e-4 * unit) | ~present).all(1)
        for i in np.flatnonzero(returns & ~known & np.isfinite(y).all((1, 2)) & (period > 1)):
            own = chart.with_present(present[i])
            rows = own.coordinates(y[i, :period], np.full((period, 1), varied[0][i]))
            yield PeriodicPoints(own, period), np.append(rows[:, :-1], rows[0, -1])
        known |= returns


def grow_periodic_points(
    diagram: Diagram, flow: Autonomous, grid: Grid, chart: Chart, doublings: int
) -> int:
    """Follow each family through so many `doublings`. Returns how many could not be started."""

    def follow(start: Node, left: int) -> int:
        problem: Any = start.problem
        if diagram.covered("cycle", problem.chart, problem.rows(start.x)).any():
            return 0
        diagram.branches.append(branch := both_ways("cycle", start))
        find_specials(branch, _multipliers)
        return offshoots(branch.specials, left)

    def offshoots(specials: list[Special], left: int) -> int:
        missed = 0
        for special in specials:
            try:
                if special.kind == "period-doubling" and left:
                    missed += follow(_doubled(special.node), left - 1)
                if special.kind == "cycle-branch":
                    missed += follow(_invaded(special.node), left)
            except ConvergenceError:
                missed += 1
        return missed

    missed = offshoots([special for _, special in diagram.specials], doublings)
    for problem, guess in _settled(flow, grid, chart, 2**doublings):
        with contextlib.suppress(ConvergenceError):
            node = correct(problem, guess, np.eye(len(guess))[-1])
            if min(problem.splits(node.x).values()) > _FIRST_SPLITS[0]:
                missed += follow(node, doublings)
    return missed
