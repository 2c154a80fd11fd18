"""What a bifurcation analysis collects: branches, and special points on them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxeco.continuation.arclength import (
    ConvergenceError,
    Node,
    correct,
    follow,
    node_at,
    root_between,
    zero_between,
)
from jaxeco.continuation.chart import Chart
from jaxeco.criteria import CRITERIA

Test = Callable[[Node], float]


@dataclasses.dataclass
class Special:
    """A special point. `drift(chart)` gives its parameters' coordinates under a nearby chart."""

    kind: str
    node: Node
    drift: Callable[[Chart], np.ndarray] | None = None
    l1: float = np.nan


@dataclasses.dataclass
class Branch:
    """A path of equilibria or cycles, or a curve of bifurcations."""

    kind: str
    path: list[Node]
    ends: tuple[str, str]
    marks: list[tuple[int, float, Node]] = dataclasses.field(default_factory=list)
    """Further nodes to report, each after a node of the path and at a step from it."""
    specials: list[Special] = dataclasses.field(default_factory=list)
    hidden: list[Node] = dataclasses.field(default_factory=list)
    """Nodes of the path that lie past its true end."""
    unlocated: int = 0
    """Bifurcations that it is known to pass, but that could not be located."""

    @property
    def chart(self) -> Chart:
        return self.path[0].problem.chart

    @property
    def nodes(self) -> list[Node]:
        """The path with its marks, in order."""
        places = [(i, 0.0, node) for i, node in enumerate(self.path)] + self.marks
        places.sort(key=lambda place: place[:2])
        return [node for *_, node in places if not any(node is past for past in self.hidden)]

    def mark(self, i: int, step: float, special: Special) -> None:
        self.marks.append((i, step, special.node))
        self.specials.append(special)

    def at_value(self, value: float) -> Iterator[tuple[int, float, Node]]:
        """A mark wherever the one parameter's coordinate takes that value."""
        q = np.array([node.q[0] for node in self.path])
        for i in np.flatnonzero((q[:-1] - value) * (q[1:] - value) < 0).tolist():
            with contextlib.suppress(ConvergenceError):
                step = root_between(self.path[i], lambda n: n.q[0] - value, 0, self.path[i].step)
                yield i, step, node_at(self.path[i], step)

    def mark_values(self, values: Iterable[float]) -> None:
        """Add a node at each of those."""
        self.marks += [mark for value in values for mark in self.at_value(value)]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which `points`, as states' and parameters' coordinates, lie on this path."""
        k, free, held = self.chart.size, self.chart.free, np.zeros(len(points), bool)
        plain = [*range(k), *range(-free, 0)]
        xs = np.array([node.x[plain] for node in self.path])
        starts, chords = (xs[:-1], np.diff(xs, axis=0)) if len(xs) > 1 else (xs, 0 * xs)
        for j, point in enumerate(points):
            share = (((point - starts) * chords).sum(1) / ((chords**2).sum(1) + 1e-300)).clip(0, 1)
            gaps = np.linalg.norm(point - starts - share[:, None] * chords, axis=1)
            node = self.path[i := int(gaps.argmin())]
            held[j] = gaps[i] < CRITERIA.same_point
            if not held[j] and gaps[i] < 0.05 * node.step:  # within a chord's sag: look closely
                guess, normal = node.x.copy(), np.zeros(len(node.x))
                guess[plain], normal[plain] = starts[i] + share[i] * chords[i], chords[i]
                try:
                    held[j] = (
                        abs(correct(node.problem, guess, normal).x[plain] - point).max()
                        < CRITERIA.on_curve
                    )
                except ConvergenceError:
                    held[j] = True
        return held


def distances(point: np.ndarray, line: np.ndarray) -> np.ndarray:
    """From a point to each chord of a polyline `(node, coordinate)`, or to its only node."""
    starts, chords = (line[:-1], np.diff(line, axis=0)) if len(line) > 1 else (line, 0 * line)
    share = (((point - starts) * chords).sum(1) / ((chords**2).sum(1) + 1e-300)).clip(0, 1)
    return np.linalg.norm(point - starts - share[:, None] * chords, axis=1)


def _to_its_end(seed: Node) -> tuple[list[Node], str]:
    """As `follow`, with a path that has run past a corner cut short there."""
    path, end = follow(seed)
    if end != "corner" or len(path) < 2:
        return path, end
    chart, node = seed.problem.chart, path[-2]
    passed = chart.margins(path[-1].x[None])[0] < 0
    with contextlib.suppress(ConvergenceError):
        step = root_between(node, lambda n: chart.margins(n.x[None])[0, passed].min(), 0, node.step)
        node.step, path[-1] = step, node_at(node, step)
        return path, end
    node.step = 0.0
    return path[:-1], end


def both_ways(kind: str, seed: Node) -> Branch:
    """The whole branch through `seed`."""
    ahead, last = _to_its_end(seed)
    if last == "closed":
        return Branch(kind, ahead, (last, last))
    behind, first = _to_its_end(Node(seed.problem, seed.x, -seed.tangent))
    turned = [dataclasses.replace(node, tangent=-node.tangent) for node in behind[:0:-1]]
    for node, after in zip(turned, [*turned, seed][1:], strict=True):
        node.step = float(
            (node.problem.weights * node.tangent) @ (node.problem.as_own(after) - node.x)
        )
    return Branch(kind, turned + ahead, (first, last))


def located(
    kind: str, node: Node, low: float, high: float, test: Test, tolerance: float = 1e-13
) -> tuple[float, Special] | None:
    """The zero of `test` in a bracket, unless the change of sign is a jump or a pole."""
    try:
        step, found = zero_between(node, test, low, high, tolerance)
        ends = max(abs(test(node_at(node, s))) for s in (low, high))
        if not abs(test(found)) <= max(CRITERIA.true_zero, 10 * tolerance / (high - low)) * ends:
            return None
    except ConvergenceError:
        return None
    slope: list[tuple[np.ndarray, float]] = []

    def drift(chart: Chart) -> np.ndarray:
        # One Newton step along the path, with the slope that it has under the model's own values.
        if not slope:
            before, after = (node_at(found, s) for s in (-1e-5, 1e-5))
            slope.append((after.q - before.q, test(after) - test(before)))
        moved = correct(found.problem.on(chart), found.x, found.tangent)
        return moved.q - slope[0][0] * test(moved) / slope[0][1]

    return step, Special(kind, found, drift)


class Diagram:
    """The branches found so far."""

    def __init__(self, stable_only: bool = False) -> None:
        self.branches: list[Branch] = []
        self.stable_only = stable_only
        """Whether to leave out the branches that split off where equilibria are unstable."""

    def covered(self, kind: str, chart: Chart, points: np.ndarray) -> np.ndarray:
        """Which `points` of a community lie on a branch of this kind already."""
        held = np.zeros(len(points), bool)
        for branch in self.branches:
            if branch.kind == kind and branch.chart.key == chart.key:
                held[~held] = branch.holds(points[~held])
        return held

    @property
    def specials(self) -> list[tuple[Branch, Special]]:
        return [(branch, special) for branch in self.branches for special in branch.specials]
