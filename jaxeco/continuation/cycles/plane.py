"""The curves through the bifurcations of cycles that slices across two parameters have met."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, node_at
from jaxeco.continuation.branches import Steady
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles import homoclinic
from jaxeco.continuation.cycles.critical import critical_curve
from jaxeco.continuation.cycles.families import Cycles, multipliers_at
from jaxeco.continuation.cycles.flows import grow_cycles
from jaxeco.continuation.cycles.periodic_points import period_of
from jaxeco.continuation.diagram import Branch, Diagram, Special, distances
from jaxeco.continuation.slices import Slice
from jaxeco.criteria import CRITERIA

_STRIDE = 2.5
_BESIDE = 0.04  # of the ranges: how far from a point on a Hopf curve its cycles are sought
_WITHIN_A_STEP = (2e-3, 4e-4)  # along that curve, since the one that is born may be very short
_BORN = {"generalized-hopf": ("cycle-fold",), "bogdanov-takens": homoclinic.KINDS}
"""The kinds of curve that are sure to begin at such a point."""
_ON_HOPF_CURVES = (*_BORN, "zero-hopf", "double-hopf")


def _place(cycles: Any, x: np.ndarray, long: bool) -> np.ndarray:
    """Where a cycle lies, at any phase; and if it is `long`, whatever its period."""
    if not long:
        return np.append(cycles.signature(x), x[-2:])
    z = cycles.profile(x)  # its troughs deepen with the period, and its peaks rise a little
    return np.hstack([z.max(0) / 5, np.exp(4 * z.min(0)) / 20, x[-2:]])


class CycleCurves:
    """Adds them to a `diagram` that has the curves of equilibria."""

    def __init__(self, diagram: Diagram, chart: Chart) -> None:
        self.diagram, self.chart = diagram, chart.with_stride(_STRIDE)
        self._families: list[tuple[Slice, Branch]] = []
        self._failed: list[tuple[str, Cycles, np.ndarray]] = []

    @property
    def missed(self) -> int:
        """How many points lie on no curve, since none could be started there."""
        barren = [x for _, x in self._births() if not self._has_begun(x)]
        unlocated = sum(branch.unlocated for _, branch in self._families)
        return len(barren) + unlocated + sum(not self._is_known(*point) for point in self._failed)

    def _births(self) -> list[tuple[Branch, Special]]:
        """The points of Hopf curves at which a curve of cycles must begin."""
        return [(b, x) for b, x in self.diagram.specials if b.kind == "hopf" and x.kind in _BORN]

    def _is_known(self, kind: str, cycles: Cycles, x: np.ndarray) -> bool:
        long, period = kind == homoclinic.UNDECIDED, period_of(Node(cycles, x, x))
        for branch in self.diagram.branches:
            if (
                branch.kind in (homoclinic.KINDS if long else (kind,))
                and isinstance(branch.path[0].problem, Cycles)
                and (branch.chart.key, period_of(branch.path[0])) == (cycles.chart.key, period)
            ):
                line = np.array([_place(node.problem, node.x, long) for node in branch.path])
                sag = 0.1 * np.linalg.norm(np.diff(line, axis=0), axis=1) if len(line) > 1 else 0
                if (distances(_place(cycles, x, long), line) < sag + CRITERIA.same_curve).any():
                    return True
        return False

    def _named(self, end: str, node: Node) -> str:
        """Cycles that shrink to an equilibrium do so at a special point of its Hopf curve."""
        near = [
            (abs(special.node.q - node.q).max(), special.kind)
            for _, special in self.diagram.specials
            if end == "hopf" and special.kind in _ON_HOPF_CURVES
        ]
        return min(near)[1] if near and min(near)[0] < _BESIDE else end

    def grow(self, cut: Slice) -> None:
        """Follow the curve through each bifurcation of the slice's cycles."""
        families = [branch for branch in cut.diagram.branches if branch.kind == "cycle"]
        self._families += [(cut, branch) for branch in families]
        for special in (special for branch in families for special in branch.specials):
            node = special.node
            cycles: Any = node.problem.on(self.chart.like(node.problem.chart))
            x = np.append(node.x[:-1], cut.coordinates(node))
            if self._is_known(special.kind, cycles, x):
                continue
            try:
                if special.kind == homoclinic.UNDECIDED:
                    new = [
                        *homoclinic.infinite_period_curves(
                            self.diagram, self.chart.autonomous, cycles, x
                        )
                    ]
                else:
                    new = [critical_curve(special, cycles, x)]
            except ConvergenceError:
                new = []
            if sum(len(branch.path) for branch in new) < 2:
                self._failed.append((special.kind, cycles, x))
                continue
            for branch in new:
                first, last = map(self._named, branch.ends, (branch.path[0], branch.path[-1]))
                branch.ends = first, last
            self.diagram.branches += new

    def _beside(self, branch: Branch, special: Special) -> Iterator[Node]:
        """Nodes of a Hopf curve a little to either side of a point on it, and then nearer."""
        nodes = branch.nodes
        i = next(i for i, node in enumerate(nodes) if node is special.node)
        for reach, side in itertools.product((1, 0.2), (nodes[i + 1 :], nodes[:i][::-1])):
            far = [node for node in side if abs(node.q - special.node.q).max() > reach * _BESIDE]
            yield from far[:1] or side[len(side) // 2 :][:1]
        for step in itertools.product(_WITHIN_A_STEP, (1, -1)):
            with contextlib.suppress(ConvergenceError):
                yield node_at(special.node, step[0] * step[1])

    def _has_begun(self, special: Special) -> bool:
        ends = (
            node.q
            for branch in self.diagram.branches
            for end, node in zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True)
            if branch.kind in _BORN[special.kind] and end == special.kind
        )
        return any(abs(q - special.node.q).max() < _BESIDE for q in ends)

    def grow_from_hopf_curves(self, doublings: int) -> None:
        """Slice again beside each point where a curve must begin, and none yet does."""
        for branch, special in self._births():
            for node in self._beside(branch, special):
                if self._has_begun(special):
                    break
                along = int(abs(node.tangent[-2:]).argmin())
                cut = Slice.through(branch.chart, along, branch.chart.params(node.q)[0])
                x = np.append(node.x[:-2], node.q[along])
                hopf = Special("hopf", Node(Steady(cut.chart), x, x))
                cut.diagram.branches.append(
                    Branch("equilibrium", [hopf.node], ("", ""), [], [hopf])
                )
                grow_cycles(cut.diagram, doublings)
                self.grow(cut)

    def nearest_cycles(self, points: np.ndarray, count: int) -> list[tuple[int, np.ndarray]]:
        """For each of the `points`, by number: a state on each of so many cycles, of different
        families and curves, that are nearest to it and stable or all but stable."""
        paths = [[(cut.coordinates(n), n) for n in branch.path] for cut, branch in self._families]
        paths += [[(n.q, n) for n in branch.path] for branch in self.diagram.branches]
        gaps, states = [], []
        for path in paths:
            if usable := [(q, node) for q, node in path if _may_attract(node)]:
                away = np.linalg.norm(points[:, None] - [q for q, _ in usable], axis=2)
                nodes = [usable[i][1] for i in away.argmin(1)]
                gaps.append(away.min(1))
                states.append([node.problem.chart.state(node.x) for node in nodes])
        nearest = np.argsort(np.reshape(gaps, (-1, len(points))), 0)[:count]
        return [(point, states[path][point]) for (_, point), path in np.ndenumerate(nearest)]


def _may_attract(node: Node) -> bool:
    if not isinstance(node.problem, Cycles):
        return False
    return not (abs(np.concatenate(multipliers_at(node))) > 1 + CRITERIA.unit_modulus).any()
