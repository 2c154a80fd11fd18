"""The augmented Lagrangian of a batch of control problems, after Hestenes and Powell.

A *row* is one policy being optimised: `x (row, piece, control)` runs from 0 at the lower bound to
1 at the upper. Each row is tried on every member of the uncertain sample, one lane for each.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxeco.control.limits import Limit
from jaxeco.control.rollout import Lanes, Rollout
from jaxeco.control.timeline import Timeline
from jaxeco.ensemble.members import take


@dataclasses.dataclass(frozen=True)
class Problem:
    """What all the problems of one call share."""

    rollout: Rollout
    bounds: np.ndarray
    members: int
    worst: float
    limits: tuple[Limit, ...]
    has_terminal: bool
    states: int
    """How many are the model's own, before the totals."""

    def refined(self, cuts: int) -> "Problem":
        return dataclasses.replace(self, rollout=self.rollout.refined(cuts))

    @property
    def timeline(self) -> Timeline:
        return self.rollout.timeline

    def lanes_of(self, rows: np.ndarray) -> np.ndarray:
        """The positions of all the members of some rows."""
        return (rows[:, None] * self.members + np.arange(self.members)).ravel()

    def blocks(self, rows: int) -> int:
        """How many the members of so many rows take up."""
        return -(-rows * self.members // self.rollout.engine.layout.lanes)

    @functools.cached_property
    def ranges(self) -> np.ndarray:
        """Of the controls."""
        return self.bounds[1] - self.bounds[0]

    @functools.cached_property
    def _bounds_by_piece(self) -> np.ndarray:
        return np.tile(self.bounds[:, None], (self.timeline.pieces, 1))  # a short axis is slow

    def schedule(self, x: np.ndarray) -> np.ndarray:
        """Controls in their own units, exact at both bounds."""
        low, high = self._bounds_by_piece
        return low * (1 - x) + high * x

    def spread(self, x: np.ndarray) -> np.ndarray:
        """`(segment, control, lane)`."""
        us, whole = self.schedule(x).transpose(1, 2, 0), len(self.timeline.piece_of) == x.shape[1]
        us = us if whole else us[self.timeline.piece_of]
        return us if self.members == 1 else us.repeat(self.members, 2)

    def gather(self, by_u: np.ndarray) -> np.ndarray:
        """A gradient by `spread(x)` as one by `x`."""
        whole = len(by_u) == self.timeline.pieces
        parts = by_u if whole else np.add.reduceat(by_u, self.timeline.edges[:-1])
        by_row = parts.reshape(*parts.shape[:2], -1, self.members).sum(3)
        return by_row.transpose(2, 0, 1) * self.ranges


class Evaluation(NamedTuple):
    """The objective at one `x`. The first four have one entry for each row."""

    value: np.ndarray
    cost: np.ndarray
    violation: np.ndarray
    kkt_residual: np.ndarray
    """How far the multipliers would move: zero once the constraints and complementarity hold."""
    costs: np.ndarray
    us: np.ndarray
    """`(segment, control, lane)`."""
    ys: np.ndarray
    """`(segment + 1, state, lane)`."""
    terminal: list[np.ndarray]
    """The gradients of any terminal cost, by the last state and the last controls."""
    weights: np.ndarray
    multipliers: list[np.ndarray]
    excess: list[np.ndarray]
    """For each limit, `(row, member, point)` in its unit. So are the multipliers shaped."""


def _capped_simplex(points: np.ndarray, cap: float) -> np.ndarray:
    """The nearest weights that sum to 1 with none above `cap`."""
    low, high = points.min(1, keepdims=True) - 1, points.max(1, keepdims=True)
    for _ in range(60):
        middle = (low + high) / 2
        heavy = (points - middle).clip(0, cap).sum(1, keepdims=True) > 1
        low, high = np.where(heavy, middle, low), np.where(heavy, high, middle)
    return (points - high).clip(0, cap)


class Objective:
    """The cost with its constraints' penalties. The mean of the worst share is treated likewise,
    with the members' weights as multipliers, which makes it smooth."""

    def __init__(self, problem: Problem, lanes: Lanes, rows: int) -> None:
        self.problem, self.lanes, self.rows, self.substeps = problem, lanes, rows, 1
        self.scale, self.penalty = np.ones(rows), np.full(rows, 10.0)
        self.weights = np.full((rows, problem.members), 1 / problem.members)
        self.multipliers: list[np.ndarray] = [np.zeros((rows, 1, 1)) for _ in problem.limits]
        self._runs: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def of_rows(self, rows: np.ndarray) -> "Objective":
        """The same, for the `rows` at some positions."""
        lanes = take(self.lanes, self.problem.lanes_of(rows))
        part = Objective(self.problem, lanes, len(rows))
        part.substeps, part.weights = self.substeps, self.weights[rows]
        part.scale, part.penalty = self.scale[rows], self.penalty[rows]
        part.multipliers = [x[rows] for x in self.multipliers]
        return part

    def _forward(self, us: np.ndarray) -> np.ndarray:
        """The latest run is kept for each number of steps, since the next stage begins with it."""
        if (run := self._runs.get(self.substeps)) is None or not np.array_equal(run[0], us):
            ys = self.problem.rollout.forward(self.lanes, us, self.substeps)
            run = self._runs[self.substeps] = us, ys
        return run[1]

    def _excess(self, limit: Limit, x: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """`(row, ...)`, in the limit's unit."""
        problem = self.problem
        if limit.kind == "budget":
            quantity = (problem.schedule(x) * problem.timeline.spend)[..., limit.which].sum(1)[
                :, None, None
            ]
        else:
            path = ys[1:, limit.which] if limit.kind == "path" else ys[-1:, limit.which]
            quantity = path.T.reshape(self.rows, problem.members, -1)
        return limit.excess(quantity)

    def rate(self, points: int) -> np.ndarray:
        """Of a limit's penalty. A path's many points together weigh as much as a few limits."""
        return (self.scale * self.penalty)[:, None, None] / np.sqrt(points)

    def evaluate(self, x: np.ndarray, ys: np.ndarray | None = None) -> Evaluation:
        """At `x`, from the trajectories `ys` if they are known."""
        problem, rows, us = self.problem, self.rows, self.problem.spread(x)
        ys = self._forward(us) if ys is None else ys
        costs, terminal = ys[-1, -1], list[np.ndarray]()
        if problem.has_terminal:
            final, *terminal = problem.rollout.terminal(self.lanes, ys[-1], us[-1])
            costs = costs + final
        costs, weights = costs.reshape(rows, -1), self.weights
        value = cost = costs.sum(1) / problem.members
        violation, kkt_residual = np.zeros(rows), np.zeros(rows)
        if problem.worst < 1:
            cap, rate = (
                1 / max(1, problem.worst * problem.members),
                (self.penalty / self.scale)[:, None],
            )
            weights = _capped_simplex(self.weights + rate * (costs - cost[:, None]), cap)
            value = (weights * costs - (weights - self.weights) ** 2 / (2 * rate)).sum(1)
            cost = np.sort(costs)[:, ::-1] @ (1 - cap * np.arange(problem.members)).clip(0, cap)
            kkt_residual = abs(cost - (weights * costs).sum(1)) / self.scale
        multipliers, excesses = [], [self._excess(limit, x, ys) for limit in problem.limits]
        for limit, old, excess in zip(problem.limits, self.multipliers, excesses, strict=True):
            rate, equality = self.rate(excess[0].size), limit.kind == "target"
            new = old + rate * excess if equality else np.maximum(old + rate * excess, 0)
            value = value + ((new**2 - old**2) / (2 * rate)).sum((1, 2))
            violation = np.maximum(violation, (abs(excess) if equality else excess).max((1, 2)))
            kkt_residual = np.maximum(kkt_residual, (abs(new - old) / rate).max((1, 2)))
            multipliers.append(new)
        by_row = (np.where(np.isfinite(value), value, np.inf), cost, violation, kkt_residual)
        return Evaluation(*by_row, costs, us, ys, terminal, weights, multipliers, excesses)

    def partials(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """Of its `value`: by `ys[1:]`, and by `x` where that does not pass through the states."""
        problem, weights, ranges = self.problem, at.weights.ravel(), self.problem.ranges
        by_ys = np.zeros(at.ys[1:].shape)
        direct = np.zeros((self.rows, problem.timeline.pieces, len(ranges)))
        if at.terminal:
            by_ys[-1], by_u = at.terminal
            direct[:, -1] = (by_u * weights).reshape(len(by_u), self.rows, -1).sum(2).T * ranges
        by_ys[-1, -1] = 1
        by_ys[-1] *= weights
        for limit, multiplier in zip(problem.limits, at.multipliers, strict=True):
            force, which = limit.sign / limit.unit * multiplier, limit.which
            if limit.kind == "budget":
                direct[..., which] += force[:, 0] * problem.timeline.spend[:, which] * ranges[which]
            else:
                by_ys[-force.shape[2] :, which] += force.reshape(-1, force.shape[2]).T
        return by_ys, direct

    def gradient(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """By `x`, and the costates `(segment, state, lane)` at the segments' starts."""
        problem, (by_ys, direct) = self.problem, self.partials(at)
        costates, by_u = problem.rollout.backward(self.lanes, at.us, at.ys, by_ys, self.substeps)
        return problem.gather(by_u) + direct, costates

    def optimality(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """What moving every piece's controls to minimise the linearised Hamiltonian would save,
        as a share of the cost's scale. Pontryagin's condition makes it zero."""
        return np.maximum(gradient * x, gradient * (x - 1)).sum((1, 2)) / self.scale

    def slackness(self, at: Evaluation) -> np.ndarray:
        """What going right up to each limit would save, by its multiplier, in the same units."""
        pairs = zip(at.multipliers, at.excess, strict=True)
        return sum(np.maximum(-y * excess, 0).sum((1, 2)) for y, excess in pairs) / self.scale

    def follow(self, row: int, other: int) -> None:
        """Give a row the multipliers and the penalty of another."""
        for values in (self.penalty, self.weights, *self.multipliers):
            values[row] = values[other]

    def refine(self, cuts: int) -> None:
        """Impose floors and ceilings so many times as often. Multipliers stay at their times."""
        self.problem, self.substeps = self.problem.refined(cuts), max(1, self.substeps // cuts)
        for i, old in enumerate(self.multipliers):
            if old.shape[2] > 1:
                self.multipliers[i] = np.zeros((*old.shape[:2], old.shape[2] * cuts))
                self.multipliers[i][..., cuts - 1 :: cuts] = old

    def tighten(self, at: Evaluation, harder: np.ndarray) -> None:
        """Update the multipliers, and raise the penalty of the rows marked `harder`."""
        self.weights, self.multipliers = at.weights, at.multipliers
        self.penalty = np.where(harder, np.minimum(6 * self.penalty, 1e8), self.penalty)
