"""Families of cycles from Hopf points: their bifurcations and ends."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, correct, follow, zeros
from jaxeco.continuation.branches import runs_off
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.collocation import Periodic
from jaxeco.continuation.diagram import Branch, Diagram, Special, located
from jaxeco.continuation.multipliers import multipliers
from jaxeco.continuation.normal_forms import hopf_mode
from jaxeco.continuation.pieces import Piece
from jaxeco.criteria import CRITERIA

_FIRST_AMPLITUDES = (1e-3, 1e-4, 1e-5, 1e-6)  # in a slow-fast model only tiny cycles are round


@dataclasses.dataclass(eq=False)
class Family(Periodic):
    """Cycles that may shrink to a Hopf point, or slow down for ever."""

    def longest_step(self, path: list[Node]) -> float:
        node = path[-1]
        size = self.amplitude(node.x)
        shrinking = self.amplitude(node.x + 1e-3 * size * node.tangent) < size
        return min(0.04 * max(1, size), size / 2 if shrinking else 2 * size)

    def ending(self, path: list[Node]) -> str | None:
        node, first = path[-1], path[0]
        own: Family = node.problem  # type: ignore[assignment]
        size, least = own.amplitude(node.x), first.problem.amplitude(first.x)  # type: ignore[attr-defined]
        halted = len(path) > 1 and node is path[-2]
        if len(path) > 3 and size < (_FIRST_AMPLITUDES[0] if halted else least / 2):
            return "hopf"
        z, drift = own.profile(node.x), own.profile(node.tangent)
        if (own.chart.margins(_knots(node)) < 0).any():
            return "switch"
        peak = (z.argmax(0), np.arange(own.chart.size))
        if end := runs_off(own.chart, z[peak], drift[peak], abs(node.tangent[-1]), halted):
            return end
        depth = (z * own.chart.populations[own.chart.present]).min()
        stuck = depth < -160 or halted
        longer = own.period(node.x) / min(own.period(n.x) for n in (first, path[len(path) // 2]))
        # How far the parameter would still move, were the period to grow by as much again.
        remaining = abs(node.tangent[-1] / node.tangent[-2]) / 5 if node.tangent[-2] > 0 else np.inf
        if remaining < CRITERIA.halted_family[bool(stuck)] and longer > 2:
            y = own.chart.state(own.profile(node.x))
            travel = (abs(np.roll(y, -1, 0) - y) / (np.ptp(y, axis=0) + 1e-300)).max(1)
            speed = travel / np.diff(own.times, append=1)
            # A canard's parameter stands still too, but it does not linger at an equilibrium.
            if speed.min() < CRITERIA.lingering[bool(stuck)] * speed.max():
                return "infinite-period"
        return "below 1e-280" if depth < -160 else None


def _tests(within: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """A multiplier at 1, one at -1, a pair whose product is 1, and each invader's at 1.

    A test that is NaN has no sign, and no point is located beside it.
    """
    i, j = np.triu_indices(len(within), 1)
    squashed = [
        (x / (abs(x) + 2)).prod().real for x in (within - 1, within + 1, within[i] * within[j] - 1)
    ]
    return np.append(squashed, np.tanh(np.log(abs(outside) + 1e-300)))


def find_specials(branch: Branch, multipliers: Callable[[Node], Any]) -> None:
    """`multipliers` gives a node's own, and those of its invaders."""
    path = branch.path
    table = np.array([_tests(*multipliers(node)) for node in path])
    for column, values in enumerate(table.T):
        test = functools.partial(lambda c, node: float(_tests(*multipliers(node))[c]), column)
        for i, low, high in zeros(path, values, CRITERIA.multiplier_noise, test):
            turns = any(
                a.tangent[-1] * path[i].tangent[-1] < 0 for a in path[max(i - 1, 0) : i + 3]
            )
            kinds = (
                "cycle-fold" if turns or high - low < path[i].step else "cycle-branch",
                "period-doubling",
                "torus",
            )
            found = located(
                (*kinds, "cycle-branch")[min(column, 3)], path[i], low, high, test, 1e-10
            )
            if not found:
                continue
            within = multipliers(found[1].node)[0]
            # Two real multipliers whose product is 1 are no torus.
            if (
                column != 2
                or ((within.imag != 0) & (abs(abs(within) - 1) < CRITERIA.unit_modulus)).any()
            ):
                branch.mark(i, *found)


def _knots(node: Node) -> np.ndarray:
    """A cycle's points, as rows of coordinates."""
    z = node.problem.profile(node.x)  # type: ignore[attr-defined]
    return np.column_stack([z, np.full(len(z), node.x[-1])])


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


def grow_cycles(diagram: Diagram) -> int:
    """Follow the cycles of every Hopf point. Returns how many families could not be started."""
    waiting, missed = [special for _, special in diagram.specials if special.kind == "hopf"], 0
    while waiting:
        try:
            path, end = _family(waiting.pop(0))
        except ConvergenceError:
            missed += 1
            continue
        diagram.branches.append(branch := Branch("cycle", path, ("hopf", end)))
        find_specials(branch, multipliers)
        last, chart = path[-1], branch.chart
        if end == "infinite-period":
            branch.specials.append(Special(end, last))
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
    return missed
