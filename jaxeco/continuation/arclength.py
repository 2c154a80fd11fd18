"""Keller's pseudo-arclength continuation, and the location of zeros along a path.

One driver serves equilibria, cycles and curves of bifurcations. Each supplies a `Problem`.
"""

import abc
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxeco.continuation.chart import Chart
from jaxeco.criteria import CRITERIA
from jaxeco.local.newton import has_converged

_MOST_NODES = 4000
_PARAMETER_STEP = 0.01
_ACROSS = (1e-5, 1e-4, 1e-3)  # steps to either side of a singular point; the error is their square
_TURN = 0.12  # the most that the tangent may turn in one step, in radians


class ConvergenceError(Exception):
    """Newton's method did not converge."""


class Problem(abc.ABC):
    """Equations with one unknown more than there are of them. The parameters come last."""

    chart: Chart
    weights: Any = 1.0
    """Of each unknown in the inner product."""
    tolerance: float = 0.0
    """A Newton step this small is the last, if the iteration is converging fast."""

    @abc.abstractmethod
    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, Any]:
        """The residual and its Jacobian. `near` is a solution close by, to fix a phase by."""

    def solve(self, jacobian: Any, border: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Solve the Jacobian, with the row or rows `border` beneath it, for the columns `sides`."""
        matrix = np.vstack([jacobian, border])
        size = abs(matrix).max(1, keepdims=True)
        return np.linalg.solve(matrix / size, sides / size)

    def newton_step(
        self, x: np.ndarray, near: np.ndarray, border: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What to take from `x`, for the solution in the plane through `near` across `border`;
        and the direction of the path."""
        residual, jacobian = self.linearise(x, near)
        sides = np.zeros((len(x), 2))
        sides[:-1, 0], sides[-1] = residual, (border @ (x - near), 1)
        change, tangent = self.solve(jacobian, border, sides).T
        return change, tangent

    def longest_step(self, path: list["Node"]) -> float:
        return 0.04

    def adapt(self, node: "Node") -> "Node":
        """The node from which to take the next step, on a better mesh if there is one."""
        return node

    def ending(self, path: list["Node"]) -> str | None:
        """Why the path ends at its last node, if it does."""
        return None

    def as_own(self, node: "Node") -> np.ndarray:
        """A neighbouring node in this problem's unknowns."""
        return node.x

    def equivalents(self, node: "Node") -> list["Node"]:
        """All the ways of writing the same solution."""
        return [node]

    def on(self, chart: Chart) -> Self:
        """The same problem for other parameter values."""
        return dataclasses.replace(self, chart=chart)  # type: ignore[type-var]


@dataclasses.dataclass
class Node:
    """A solution on a path. The next one lies `step` further along `tangent`."""

    problem: Problem
    x: np.ndarray
    tangent: np.ndarray
    step: float = 0.0
    multipliers: Any = None
    """Of a cycle, once they have been asked for."""

    @property
    def q(self) -> np.ndarray:
        """The parameters' coordinates."""
        return self.x[-self.problem.chart.free :]


def correct(
    problem: Problem, guess: np.ndarray, normal: np.ndarray, ahead: np.ndarray | None = None
) -> Node:
    """The solution in the plane through `guess` across `normal`, its tangent facing `ahead`."""
    x, border, last = guess.copy(), problem.weights * normal, np.inf
    for _ in range(12):
        try:
            change, tangent = problem.newton_step(x, guess, border)
        except (np.linalg.LinAlgError, RuntimeError):
            raise ConvergenceError from None
        x -= change
        size = abs(change).max()
        if has_converged(size, last) or size < min(problem.tolerance, last / 100):
            tangent = tangent / np.sqrt((problem.weights * tangent**2).sum())
            facing = (problem.weights * tangent) @ (normal if ahead is None else ahead)
            return Node(problem, x, tangent if facing >= 0 else -tangent)
        if not size < min(1.0, 2 * last):
            break
        last = size
    raise ConvergenceError


def node_at(node: Node, step: float) -> Node:
    """The solution `step` along from `node`."""
    return correct(node.problem, node.x + step * node.tangent, node.tangent) if step else node


def _next(node: Node, step: float) -> tuple[Node, bool]:
    """The next node, and whether it had to be put on the edge of the parameters' range."""
    free, weights = len(node.q), node.problem.weights
    speed = node.tangent[-free:]
    room = np.where(speed == 0, np.inf, (np.where(speed > 0, 1, 0) - node.q) / speed)
    if room.min() > step:
        new = node_at(node, step)
        if ((new.q >= 0) & (new.q <= 1)).all():
            return new, False
        room = np.where((new.q < 0) | (new.q > 1), step, np.inf)
    which = int(room.argmin()) - free
    guess, normal = node.x + room.min() * node.tangent, np.zeros(len(node.x))
    guess[which], normal[which] = round(guess[which]), 1
    new = correct(node.problem, guess, normal, node.tangent)
    new.x[which] = guess[which]
    if (weights * node.tangent) @ (new.x - node.x) > 2 * step:
        raise ConvergenceError
    return new, True


def _closes(starts: list[Node], node: Node, step: float) -> tuple[float, Node] | None:
    """How far ahead of `node` the path comes back to one of its `starts`, if within a step."""
    for start in (x for x in starts if x.problem is node.problem):
        ahead = float(node.tangent @ (start.x - node.x))
        near = 0 < ahead <= step and np.linalg.norm(start.x - node.x) < 1.1 * ahead
        if near and abs(node_at(node, ahead).x - start.x).max() < 1e-7:
            return ahead, start
    return None


def follow(start: Node, step: float = 0.005) -> tuple[list[Node], str]:
    """The path from `start` along its tangent, and why it ends."""
    path, stride = [start], start.problem.chart.stride
    most_turn, starts = _TURN * stride**0.5, start.problem.equivalents(start)
    while len(path) < _MOST_NODES:
        node, problem = path[-1], path[-1].problem
        speed = abs(node.tangent[-len(node.q) :]).max()
        step = min(step, problem.longest_step(path), stride * _PARAMETER_STEP / max(speed, 1e-9))
        try:
            if len(path) > 3 and (closing := _closes(starts, node, step)):
                node.step, last = closing
                return [*path, dataclasses.replace(last, step=0.0)], "closed"
            new, at_edge = _next(node, step)
            along = (problem.weights * node.tangent) @ (new.x - node.x)
            turn = np.arccos(min(1, (problem.weights * node.tangent) @ new.tangent))
            slip = np.sqrt((problem.weights * (new.x - node.x - along * node.tangent) ** 2).sum())
            if turn > most_turn or slip > most_turn * step:
                raise ConvergenceError
        except ConvergenceError:
            step /= 3
            if step < 1e-9:
                began, ended = (abs(x.q - 0.5) > 0.5 - CRITERIA.at_edge for x in (start, node))
                halt = "range" if (ended & ~began).any() else "no convergence"
                return path, problem.ending([*path, node]) or halt
            continue
        if at_edge and along < 1e-13:
            return path, "range"
        node.step = along
        path.append(new if at_edge else problem.adapt(new))
        if reason := problem.ending(path) or ("range" if at_edge else None):
            return path, reason
        step *= min(2, 0.6 * most_turn / max(turn, 1e-3))
    return path, "step limit"


def _root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    from scipy.optimize import brentq

    try:
        return brentq(function, low, high, xtol=tolerance)
    except ValueError:
        raise ConvergenceError from None


def root_between(node: Node, test: Callable[[Node], float], low: float, high: float) -> float:
    """The step from `node`, between `low` and `high`, at which `test` is zero."""
    return _root(lambda s: test(node_at(node, s)), low, high, 1e-13)


def zero_between(
    node: Node, test: Callable[[Node], float], low: float, high: float, tolerance: float
) -> tuple[float, Node]:
    """The same step, and its node. Where another path crosses there, Newton's method may fail on
    the point itself, and it is interpolated from close by on both sides."""
    tried: list[float] = []

    def at(step: float) -> Node:
        tried.append(step)
        return node_at(node, step)

    with contextlib.suppress(ConvergenceError):
        return (step := _root(lambda s: test(at(s)), low, high, tolerance)), at(step)
    for gap in _ACROSS:
        with contextlib.suppress(ConvergenceError):
            steps = np.clip(tried[-1] + np.array([-gap, gap]), low, high)
            a, b = (node_at(node, step) for step in steps)
            if (before := test(a)) * (after := test(b)) < 0:
                share = before / (before - after)
                between = Node(node.problem, a.x + share * (b.x - a.x), node.tangent)
                return float(steps[0] + share * (steps[1] - steps[0])), between
    raise ConvergenceError


def _hidden_pair(path: list[Node], i: int, test: Callable[[Node], float], sign: float) -> list[Any]:
    """Two zeros within the step from node `i`, which a test that dips there may have."""
    from scipy.optimize import minimize_scalar

    node = path[i]
    lowest = minimize_scalar(
        lambda s: sign * test(node_at(node, s)),
        bounds=(0, node.step),
        method="bounded",
        options={"xatol": 1e-5 * node.step},
    )
    return [(i, 0, lowest.x), (i, lowest.x, node.step)] if lowest.fun < 0 else []


def zeros(
    path: list[Node], values: np.ndarray, noise: np.ndarray | float, test: Callable[[Node], float]
) -> list[tuple[int, float, float]]:
    """Brackets `(node, low, high)` round each change of sign of a test with these `values`.

    A value within `noise` has no sign. Where the test dips towards zero between nodes, its
    extreme is sought, so that two zeros within one step are both found.
    """
    signed = np.flatnonzero(abs(values) > noise)
    found, signs = [], np.sign(values[signed])
    for a, b in zip(
        signed[:-1][signs[1:] != signs[:-1]], signed[1:][signs[1:] != signs[:-1]], strict=True
    ):
        i = a + int(np.argmax(np.sign(values[a + 1 : b + 1]) != np.sign(values[a])))
        found += [(i, 0.0, path[i].step)] if np.isfinite(values[a:b]).all() else []
    size = abs(values)
    for i in signed.tolist() if len(path) > 2 else ():
        around = slice(max(i - 1, 0), i + 2)
        steady = (np.sign(values[around]) == np.sign(values[i])).all()
        if steady and size[i] == size[around].min() and size[i] < size[around].max() / 2:
            for j in range(around.start, min(i + 1, len(path) - 1)):
                try:
                    pair = _hidden_pair(path, j, test, np.sign(values[i]))
                    depth = abs(test(node_at(path[j], pair[0][2]))) if pair else 0
                except ConvergenceError:
                    continue
                found += pair if depth > np.broadcast_to(noise, size.shape)[i] else []
    return found
