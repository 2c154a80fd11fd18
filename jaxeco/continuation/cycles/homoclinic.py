"""Curves on which a flow's cycles end with an infinite period, approximated by long cycles.

Doedel and Kernevez, *AUTO: Software for continuation and bifurcation problems in ordinary
differential equations*, fix a long period. Here it is lengthened while that still moves the curve.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco import _linalg
from jaxeco.continuation.arclength import ConvergenceError, Node, correct
from jaxeco.continuation.cycles.collocation import PERIOD_STRETCH
from jaxeco.continuation.cycles.critical import CycleCurve, curve_through, plain, start_of
from jaxeco.continuation.cycles.flows import Family
from jaxeco.continuation.diagram import Branch, Diagram, distances
from jaxeco.criteria import CRITERIA
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.local.newton import nearby_roots
from jaxeco.local.stability import spectrum

UNDECIDED, _ON_FOLD = "infinite-period", "saddle-node-on-cycle"
KINDS = ("homoclinic", "heteroclinic", _ON_FOLD, UNDECIDED)
_GROWTH = 0.15  # of the period's logarithm, at a time
_MOST_GROWTHS = 12
_NEEDLESS = 0.01  # of the error allowed; with less, a shorter period is easier to follow


@dataclasses.dataclass(eq=False)
class LongCycles(CycleCurve):
    """Cycles whose period has the coordinate `length`."""

    cycles: Family
    length: float
    error: float = np.inf
    """That of the node for which `adapt` made this problem, as a share of what is allowed."""

    faint = (CRITERIA.faint_cycle[0] / 10, CRITERIA.faint_cycle[1])  # no multiplier is needed

    def condition(self, xs: np.ndarray) -> np.ndarray:
        return xs[:, -self.cycles.tail] - self.length

    def fault(self, node: Node) -> str | None:
        return None if self.error <= 1 else "period too short"

    def lengthening(self, node: Node) -> np.ndarray:
        """How the unknowns move with the logarithm of the period, at one place along the curve."""
        try:
            across = self.on_surface(node.x, node.x, _heading(node))[1]
        except (np.linalg.LinAlgError, RuntimeError):
            raise ConvergenceError from None
        return across / across[-self.cycles.tail] / PERIOD_STRETCH

    def _measured(self, node: Node) -> tuple[Node, np.ndarray]:
        """The node on a good mesh and with its `error`, and its `lengthening`."""
        node = CycleCurve.adapt(node.problem, node)  # type: ignore[arg-type]
        own: Any = node.problem
        drift = np.hypot(*(move := own.lengthening(node))[-2:])
        approach = _approach(own.cycles, node.x)[1].min()
        error = max(drift / CRITERIA.homoclinic_drift, approach / CRITERIA.homoclinic_approach[0])
        return Node(dataclasses.replace(own, error=error), node.x, node.tangent), move

    def _stretched(self, node: Node, move: np.ndarray, growth: float) -> tuple[Node, np.ndarray]:
        own: Any = node.problem
        for size in (growth, growth / 4):
            other = dataclasses.replace(own, length=own.length + size / PERIOD_STRETCH)
            with contextlib.suppress(ConvergenceError):
                guess = node.x + size * move
                return self._measured(correct(other, guess, _heading(node), node.tangent))
        raise ConvergenceError

    def adapt(self, node: Node) -> Node:
        """With a period that is long enough, but not needlessly so."""
        best: Any = Node(dataclasses.replace(self, error=np.inf), node.x, node.tangent)
        with contextlib.suppress(ConvergenceError):
            best, move = self._measured(node)
            if best.problem.error < _NEEDLESS:
                shorter: Any = self._stretched(best, move, -_GROWTH)[0]
                return shorter if shorter.problem.error <= 1 else best
            for _ in range(_MOST_GROWTHS):
                if best.problem.error <= 1:
                    break
                best, move = self._stretched(best, move, _GROWTH)
        return best


def _heading(node: Node) -> np.ndarray:
    """The tangent's part in the parameters alone."""
    return np.append(np.zeros(len(node.x) - 2), node.tangent[-2:] / np.hypot(*node.tangent[-2:]))


def _approach(cycles: Family, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each collocation point: the states, and the length of Newton's step towards an
    equilibrium, in units of the cycle's range."""
    chart, linear, z = cycles.chart, cycles.linearised(x), cycles.collocated(x)
    y, present = chart.state(z), np.flatnonzero(chart.present)
    span = np.ptp(y[:, present], axis=0) + CRITERIA.at_rest * abs(y[:, present]).max(0) + 1e-300
    jacobian = linear.jacobian[:, present[:, None], present] * span / span[:, None]
    step = _linalg.solve(jacobian, linear.velocity * chart.unit(z) / span)
    return y, np.nan_to_num(abs(step).max(1), nan=np.inf)


def _resting_places(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """`(place, state)`: where the cycle would spend the time that a longer period adds; and the
    size of those places. There are none unless they account for that time."""
    problem: Any = node.problem
    cycles, radius = problem.cycles, CRITERIA.homoclinic_approach[1]
    y, approach = _approach(cycles, node.x)
    size = radius * (np.ptp(y, axis=0) + CRITERIA.at_rest * abs(y).max(0)) + 1e-300
    times = np.interp(
        np.arange(0, len(cycles.mesh) - 0.99, 1 / 32), range(len(cycles.mesh)), cycles.mesh
    )
    longer = node.x + 1e-5 * problem.lengthening(node)

    def time_near(x: np.ndarray, place: np.ndarray) -> float:
        gaps = (cycles.chart.state(cycles.rows_at(x, times)) - place) / size
        return cycles.period(x) * np.trapezoid(np.exp(-((gaps**2).sum(1) ** 2)), times)

    places, shares, added = [], [], cycles.period(longer) - cycles.period(node.x)
    while approach.min() < radius:
        places.append(place := y[approach.argmin()])
        shares.append((time_near(longer, place) - time_near(node.x, place)) / added)
        approach[(abs(y - place) < 3 * size).all(1)] = np.inf
    least, whole = CRITERIA.resting_share
    counted = np.array(shares) > least
    counted &= np.array(shares)[counted].sum() > whole
    return np.reshape(places, (-1, len(size)))[counted], size


def _kind(flow: Autonomous, node: Node, folds: list[np.ndarray]) -> str | None:
    """What the cycle tends to; None if it rests at no saddle or fold. `folds` are their curves."""
    chart = node.problem.chart
    try:
        places, size = _resting_places(node)
    except ConvergenceError:
        return None
    if not len(places):
        return None
    params = chart.params(node.q)[0][np.argsort(chart.derivatives.free)]
    varied = tuple(np.full(len(places), value) for value in params)
    roots = nearby_roots(flow, places, varied, np.broadcast_to(chart.scale, places.shape))
    found = roots.found & (abs(roots.y - places) < 2 * size).all(1)
    if len(places) > 1:
        return "heteroclinic" if found.all() else UNDECIDED
    if not found[0]:
        to_fold = min((distances(node.q, x).min() for x in folds), default=np.inf)
        return _ON_FOLD if to_fold < CRITERIA.same_curve else None
    linear = spectrum(flow, roots.y, varied, chart.scale)
    if linear.singular[0] or linear.marginal.any():
        return UNDECIDED
    if linear.stable[0] or (linear.eigenvalues.real > 0).all():
        return None
    # No orbit leaves an invariant face and returns to the same hyperbolic saddle on it.
    return "heteroclinic" if (chart.present & ~roots.free[0]).any() else "homoclinic"


def _without_crossings(kinds: list[str | None]) -> list[str | None]:
    """A curve of canards slows down where it crosses a curve of folds. One node there is no proof
    of a fold on the cycle, whose curve would run along that one."""

    def crosses(i: int) -> bool:
        around = kinds[max(i - 1, 0) : i + 2]
        return kinds[i] == _ON_FOLD and around.count(_ON_FOLD) == 1 and None in around

    return [None if crosses(i) else kind for i, kind in enumerate(kinds)]


def infinite_period_curves(
    diagram: Diagram, flow: Autonomous, cycles: Family, x: np.ndarray
) -> Iterator[Branch]:
    """The curve through the long cycle `x`, in stretches of one kind each."""
    start = start_of(LongCycles(cycles, x[-cycles.tail]), x)
    # A canard's period grows at one parameter value too, but not for ever, nor by resting.
    if not len(_resting_places(start)[0]):
        raise ConvergenceError
    whole = curve_through(UNDECIDED, start)
    folds = [np.array([n.q for n in b.path]) for b in diagram.branches if b.kind == "fold"]
    found = _without_crossings([_kind(flow, node, folds) for node in whole.path])
    # The curve may run on among canards, so it is cut at its outermost cycles that rest.
    resting = np.flatnonzero([kind is not None for kind in found])
    first, last = (resting[0], resting[-1] + 1) if len(resting) else (0, 0)
    cut = (first > 0, last < len(found))
    outer = [
        "period too short" if gone and end != "hopf" else end
        for gone, end in zip(cut, whole.ends, strict=True)
    ]
    path, kinds = whole.path[first:last], [kind or UNDECIDED for kind in found[first:last]]
    # A step from one kind to another is not known to be of either.
    steps = [a if a == b else UNDECIDED for a, b in itertools.pairwise(kinds)]
    cuts = [0, *(i for i in range(1, len(steps)) if steps[i] != steps[i - 1]), len(steps)]
    for a, b in itertools.pairwise(cuts) if steps else ():
        ends = (steps[a - 1] if a else outer[0], steps[b] if steps[b:] else outer[1])
        yield Branch(steps[a], [*map(plain, path[a : b + 1])], ends)
