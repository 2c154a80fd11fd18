"""The cycles of a flow, from its Hopf points: how their families begin and end."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, correct, follow
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.collocation import PERIOD_STRETCH, Periodic
from jaxeco.continuation.cycles.families import (
    Cycles,
    closes,
    find_specials,
    first_doubled,
    grow_offshoots,
    multipliers_at,
    with_invaders,
)
from jaxeco.continuation.cycles.multipliers import of_invaders, within
from jaxeco.continuation.diagram import Branch, Diagram, Special
from jaxeco.continuation.normal_forms import hopf_mode
from jaxeco.continuation.pieces import Piece
from jaxeco.criteria import CRITERIA
from jaxeco.local.floquet import Cycle, by_modulus

_FIRST_AMPLITUDES = (1e-3, 1e-4, 1e-5, 1e-6)  # in a slow-fast model only tiny cycles are round
_CRAWL = 0.02  # ten long strides that go no further than this have all but halted
_SMALL = 1e-2  # a family that began with a larger amplitude may have been slow already


@dataclasses.dataclass(eq=False)
class Family(Periodic, Cycles):
    """Cycles that may shrink to a Hopf point, or slow down for ever."""

    def multipliers(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        linear = self.linearised(node.x)
        return within(self, node.x, linear, checked=True), of_invaders(self, node.x, linear)

    def trial_multipliers(self, xs: np.ndarray, invaders: bool) -> list[np.ndarray]:
        find: Any = of_invaders if invaders else functools.partial(within, checked=False)
        return [find(self, x, self.linearised(x)) for x in xs]

    def cycle(self, node: Node) -> Cycle:
        values, (mean, low, high) = np.concatenate(multipliers_at(node)), self.extent(node.x)
        return Cycle(self.period(node.x), mean, low, high, by_modulus(values))

    def split(self, x: np.ndarray) -> float:
        if self.turns == 1:
            return np.inf
        later = self.rows_at(x, (self.times + 0.5) % 1)[:, : self.chart.size]
        return float(abs(later - self.profile(x)).max())

    def doubled(self, node: Node) -> Node:
        """The new mode changes sign in each turn. One step of inverse iteration finds it."""
        mesh, z = np.append(self.mesh[:-1], 1 + self.mesh) / 2, self.profile(node.x)
        problem = dataclasses.replace(self, mesh=mesh, turns=2 * self.turns)
        x = problem.pack(np.vstack([z, z]), 2 * self.period(node.x), node.x[-1])
        push, border = np.cos(np.arange(z.size) ** 2.0), np.arange(len(x)) == len(x) - 1
        sides = np.concatenate([push, -push, [0, 0]])[:, None]
        first, second = np.split(
            problem.solve(problem.linearise(x, x)[1], border, sides)[:-2, 0], 2
        )
        away = np.concatenate([first - second, second - first, [0, 0]]) / abs(first - second).max()
        return first_doubled(problem, x, 3 * away)

    def shortened(self, node: Node) -> Node:
        edges = np.arange(len(self.mesh))
        first = np.linspace(0, np.interp(0.5, self.mesh, edges), len(edges) // 2 + 1)
        problem = dataclasses.replace(self, mesh=2 * np.interp(first, edges, self.mesh))
        once = self.rows_at(node.x, problem.times / 2)[:, :-1]
        x = problem.pack(once, self.period(node.x) / 2, node.x[-1])
        return problem.adapt(correct(problem, x, np.arange(len(x)) == len(x) - 1))

    def invaded(self, node: Node) -> Node:
        from scipy.linalg import expm

        chart, x, gaps = self.chart, node.x, np.diff(self.times, append=1)
        absent = np.flatnonzero(~chart.present)
        rates = chart.linearised(self.rows_at(x, self.times + gaps / 2)).jacobian
        transfers = expm(rates[:, absent[:, None], absent] * (self.period(x) * gaps)[:, None, None])
        wider, z, joined = with_invaders(chart, _knots(node), transfers)
        return correct(self.on(wider), np.append(z, x[-2:]), np.append(joined, [0, 0]))

    def branch(self, start: Node, origin: str) -> Branch:
        path, end = follow(start)
        return _branch(path[:-1] if end == "switch" else path, origin, end)

    def through(self, seed: Node) -> Branch:
        whole = super().through(seed)
        return _branch(whole.path, *whole.ends)

    def is_known(self, node: Node, diagram: Diagram) -> bool:
        """Cycles are compared by their signatures, at the same value of the parameter. Beside a
        face that says little of a rare species, so there a branch's end is compared."""
        key, own = self.chart.key, _signature(node)
        for branch in (x for x in diagram.branches if x.kind == "cycle" and x.chart.key == key):
            near = (other for *_, other in branch.at_value(node.q[0]))
            if any(abs(_signature(other) - own).max() < CRITERIA.same_cycle for other in near):
                return True
            for end, last in zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True):
                if end == "boundary" and abs(_place(last) - _place(node)).max() < CRITERIA.same_end:
                    return True
        return False

    def longest_step(self, path: list[Node]) -> float:
        node = path[-1]
        size = self.amplitude(node.x)
        shrinking = self.amplitude(node.x + 1e-3 * size * node.tangent) < size
        by_size = min(0.04 * self.chart.stride * max(1, size), size / 2 if shrinking else 2 * size)
        return min(by_size, self.step_by_split(node))

    def ending(self, path: list[Node]) -> str | None:
        node, first = path[-1], path[0]
        own: Family = node.problem  # type: ignore[assignment]
        size, least = own.amplitude(node.x), first.problem.amplitude(first.x)  # type: ignore[attr-defined]
        halted = len(path) > 1 and node is path[-2]
        if len(path) > 3 and size < min(CRITERIA.shrunk_cycle, np.inf if halted else least / 2):
            return "hopf"
        if self.has_merged(path):
            return self.merger(node.x)
        if closes(path):
            return "closed"
        z, drift = own.profile(node.x), own.profile(node.tangent)
        if (own.chart.margins(_knots(node)) < 0).any():
            return "switch"
        peak = (z.argmax(0), np.arange(own.chart.size))
        rate, slowing = abs(node.tangent[-own.chart.free :]).max(), node.tangent[-own.tail]
        if end := own.runs_off(path, z[peak], drift[peak]):
            return end
        depth = (z * own.chart.populations[own.chart.present]).min()
        crawls = (
            own.chart.stride > 1 and len(path) > 20 and sum(n.step for n in path[-10:]) < _CRAWL
        )
        stuck = depth < CRITERIA.deepest_trough or halted or crawls
        longer = own.period(node.x) / min(own.period(n.x) for n in (first, path[len(path) // 2]))
        # How far the parameter would still move, were the period to grow by as much again.
        remaining = rate / slowing / PERIOD_STRETCH if slowing > 0 else np.inf
        rough, large = bool(stuck or own.chart.stride > 1), bool(least >= _SMALL)
        if remaining < CRITERIA.halted_family[rough] and longer > CRITERIA.slowed_family[large]:
            y = own.chart.state(own.profile(node.x))
            travel = (abs(np.roll(y, -1, 0) - y) / (np.ptp(y, axis=0) + 1e-300)).max(1)
            speed = travel / np.diff(own.times, append=1)
            # A canard's parameter stands still too, but it does not linger at an equilibrium.
            if speed.min() < CRITERIA.lingering[bool(stuck)] * speed.max():
                return "infinite-period"
        return "below 1e-280" if depth < CRITERIA.deepest_trough else None


def _signature(node: Node) -> np.ndarray:
    assert isinstance(node.problem, Periodic)
    return node.problem.signature(node.x)


def _place(node: Node) -> np.ndarray:
    """The coordinates of the period and the parameter, and the means in units of their scales."""
    problem: Any = node.problem
    return np.append(node.x[-2:], problem.extent(node.x)[0] / problem.chart.scale)


def _branch(path: list[Node], *ends: str) -> Branch:
    last = zip(ends, (path[0], path[-1]), strict=True)
    specials = [Special(end, node) for end, node in last if end == "infinite-period"]
    return Branch("cycle", path, (ends[0], ends[1]), specials=specials)


def _knots(node: Node) -> np.ndarray:
    """A cycle's points, as rows of coordinates."""
    assert isinstance(node.problem, Periodic)
    return node.problem.chart.rows_of(node.problem.profile(node.x), node.x)


def _past_kink(node: Node) -> Piece | None:
    """If the rates do not jump at the switch that a cycle has met: its piece, with that free."""
    chart, knots = node.problem.chart, _knots(node)
    inside, outside = knots[chart.margins(knots).min(1).argsort()[[-1, 0]]]
    for _ in range(50):
        middle = (inside + outside) / 2
        within = (chart.margins(middle[None]) > 0).all()
        inside, outside = (middle, outside) if within else (inside, middle)
    assert chart.piece
    crossed = chart.piece.switches_of(chart.margins(outside[None])[0] <= 0)
    free = chart.piece.unlocked(crossed)
    here, beyond = (x.linearised(outside[None]) for x in (chart, chart.with_piece(free)))
    jump = abs(here.velocity - beyond.velocity).max() / abs(here.slope).max()
    return free if crossed.any() and jump < CRITERIA.balanced else None


def _family(hopf: Special) -> tuple[list[Node], str]:
    """Through any kinks, and as far as the first jump."""
    chart = hopf.node.problem.chart
    piece = chart.piece and chart.piece.unlocked(chart.piece.pieces.kinks)
    while True:
        path, end = follow(*_first_cycle(chart.with_piece(piece), hopf.node.x))
        if end != "switch":
            return path, end
        if not (piece := _past_kink(path[-1])):
            return path[:-1], end  # the last cycle is of a field that the model has left


def _first_cycle(chart: Chart, x: np.ndarray) -> tuple[Node, float]:
    """A small one about the Hopf point `x`, and its amplitude."""
    omega, _, mode = hopf_mode(chart.linearised(x[None]).slope[0, :, :-1])
    problem = Family.uniform(chart)
    wave = np.sqrt(2) * (mode * np.exp(2j * np.pi * problem.times)[:, None]).real
    for amplitude in _FIRST_AMPLITUDES:
        guess = problem.pack(x[:-1] + amplitude * wave, 2 * np.pi / omega, x[-1])
        with contextlib.suppress(ConvergenceError):
            return correct(problem, guess, np.append(wave, [0, 0])), amplitude
    raise ConvergenceError


def grow_cycles(diagram: Diagram, doublings: int) -> int:
    """Follow the cycles of every Hopf point, as `grow_family` does."""
    waiting, missed = [special for _, special in diagram.specials if special.kind == "hopf"], 0
    while waiting:
        try:
            path, end = _family(waiting.pop(0))
        except ConvergenceError:
            missed += 1
            continue
        diagram.branches.append(branch := _branch(path, "hopf", end))
        find_specials(branch)
        last, chart = path[-1], branch.chart
        if end == "hopf":  # that Hopf point's cycles are these
            centre = np.append(last.x[: chart.size], last.q)
            gaps = [
                abs(h.node.x - centre).max()
                if (h.node.problem.chart.present == chart.present).all()
                else 1
                for h in waiting
            ]
            if gaps and min(gaps) < 0.01:
                waiting.pop(int(np.argmin(gaps)))
    # Only now, since a family that is born on a cycle may be one of those.
    return missed + grow_offshoots(diagram, [special for _, special in diagram.specials], doublings)
