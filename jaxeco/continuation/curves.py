"""Curves of folds, Hopf points and branch points in two parameters, and their special points."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxeco import _linalg
from jaxeco.continuation.arclength import ConvergenceError, Node, correct, zeros
from jaxeco.continuation.branches import Crossing, Steady, differences, invaders
from jaxeco.continuation.chart import Chart, Linearisation
from jaxeco.continuation.diagram import Branch, Diagram, Special, both_ways, located
from jaxeco.continuation.normal_forms import (
    critical_pair,
    directional,
    first_lyapunov,
    null_vectors,
    scaled_jacobian,
    unit_pair,
    unless_zero,
)
from jaxeco.continuation.slices import Slice
from jaxeco.criteria import CRITERIA


@dataclasses.dataclass(eq=False)
class Critical(Steady):
    """Equilibria at which one more condition holds: that of a `kind`, or invasion by `group`."""

    kind: str = "fold"
    group: np.ndarray | None = None

    def condition(self, linear: Linearisation) -> np.ndarray:
        if self.kind == "fold":
            return np.linalg.det(linear.slope[..., : self.chart.size])
        if self.kind == "period-doubling":
            k = self.chart.size
            return np.linalg.det(linear.slope[..., :k] + 2 * np.eye(k))
        values = self.chart.eigenvalues(linear, self.group)
        if self.kind == "torus":
            return np.array([unit_pair(1 + row)[0] for row in values])
        return (
            np.array([critical_pair(row)[0] for row in values])
            if self.kind == "hopf"
            else values.real.max(1)
        )

    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = super().linearise(x, near)
        value, gradient = differences(
            lambda rows: self.condition(self.chart.linearised(rows))[:, None], x
        )
        return np.append(residual, value), np.vstack([jacobian, gradient])

    def ending(self, path: list[Node]) -> str | None:
        if self.kind == "hopf" and _frequency_squared(path[-1]) < 0:
            return "bogdanov-takens"  # beyond it lie neutral saddles
        if self.kind == "torus" and _sine_squared(path[-1]) < 0:
            return "resonance"  # likewise
        return super().ending(path)


def _frequency_squared(node: Node) -> float:
    chart = node.problem.chart
    return critical_pair(chart.eigenvalues(chart.linearised(node.x[None]))[0])[1]


def _sine_squared(node: Node) -> float:
    """Of the angle by which a map turns at a torus point."""
    chart = node.problem.chart
    return 1 - unit_pair(1 + chart.eigenvalues(chart.linearised(node.x[None]))[0])[1] ** 2


def _second_zero(node: Node) -> float:
    """At a fold, the product of the other eigenvalues."""
    chart = node.problem.chart
    values = _linalg.eigenvalues(chart.linearised(node.x[None]).slope[..., : chart.size])[0]
    if (abs(values) <= CRITERIA.test_noise[1] * abs(values).max()).sum() > 1:
        return 0.0
    return float(sum(np.delete(values / chart.rate, i).prod() for i in range(len(values))).real)


def _fold_curvature(node: Node, facing: np.ndarray) -> tuple[float, np.ndarray]:
    """The fold's quadratic coefficient, with the left null vector on the side of `facing`."""
    first = scaled_jacobian(node.problem.chart, node.x)
    left, right = null_vectors(np.nan_to_num(first))
    left = left if left @ facing >= 0 else -left
    second = directional(node.problem.chart, node.x, right, right)[0]
    terms = abs(left) @ (abs(second) @ abs(right) + 1e-3 * abs(first).sum(1))
    return unless_zero(left @ second @ right, terms), left


def _l1(node: Node) -> float:
    return first_lyapunov(node.problem.chart, node.x) if _frequency_squared(node) > 0 else np.nan


def _mark(branch: Branch, kind: str, test: Callable[[Node], float]) -> None:
    values = np.nan_to_num([test(node) for node in branch.path])
    for i, low, high in zeros(branch.path, values, 1e-9 * np.median(abs(values)), test):
        if found := located(kind, branch.path[i], low, high, test):
            branch.mark(i, *found)


def _other_modes(node: Node) -> tuple[np.ndarray, float]:
    """On a Hopf curve: the other eigenvalues, with invaders', by real part; and the frequency."""
    chart = node.problem.chart
    linear = chart.linearised(node.x[None])
    own = chart.eigenvalues(linear)[0]
    total, product = critical_pair(own)
    for root in np.roots([1, -total, product]):
        own = np.delete(own, abs(own - root).argmin())
    others = np.append(own, chart.eigenvalues(linear, np.flatnonzero(~chart.present)))
    return np.sort(others), abs(product) ** 0.5


def _mark_second_modes(branch: Branch) -> None:
    """Where a real eigenvalue, or a second complex pair, crosses too."""
    others, frequency = map(np.array, zip(*map(_other_modes, branch.path), strict=True))
    noise = CRITERIA.zero_eigenvalue * np.fmax(abs(others).max(1, initial=0), frequency)
    for rank, values in enumerate(others.real.T):
        test = functools.partial(lambda k, node: float(_other_modes(node)[0][k].real), rank)
        for i, low, high in zeros(branch.path, values, noise, test):
            if found := located("zero-hopf", branch.path[i], low, high, test, 1e-10):
                turns = abs(_other_modes(found[1].node)[0][rank].imag) > noise[i]
                found[1].kind = "double-hopf" if turns else "zero-hopf"
                branch.mark(i, *found)


def _backward_onset(inwards: list[Node]) -> Iterator[Special]:
    """Where a fold curve, listed from its end, reaches a face: an invasion turns backward there.

    Not so if the residents fold at that point too, since the curve then only crosses the face.
    """
    last = inwards[0]
    chart, x = last.problem.chart, last.x.copy()
    lead = int(np.where(chart.populations[chart.present], x[: chart.size], np.inf).argmin())
    before = next((node for node in inwards if node.x[lead] > x[lead] + 0.25), None)
    if before is None:
        return
    falling = (before.x - x)[: chart.size] > 0.1
    residents = np.flatnonzero(chart.present)[~falling]
    now, then = abs(chart.eigenvalues(chart.linearised(np.array([x, before.x])), residents)).prod(1)
    # The parameters are linear in the vanishing population.
    share = chart.unit(x)[lead] / chart.unit(before.x)[lead]
    x[-2:] += (last.q - before.q) * share / (1 - share)
    x[np.flatnonzero(falling)] = -200  # zero, as a float
    if now > then / 2 and (abs(x[-2:] - 0.5) < 0.5 - CRITERIA.same_point).all():
        yield Special("backward-onset", Node(last.problem, x, last.tangent))


def _find_specials(branch: Branch) -> None:
    path = branch.path
    if branch.kind == "fold":
        xs, facings = np.array([node.x for node in path]), [np.ones(branch.chart.size)]
        for node in path:
            facings.append(_fold_curvature(node, facings[-1])[1])

        def curvature(node: Node) -> float:
            return _fold_curvature(node, facings[1 + abs(xs - node.x).sum(1).argmin()])[0]

        _mark(branch, "cusp", curvature)
        _mark(branch, branch.chart.autonomous.double_zero, _second_zero)
        for end, inwards in zip(branch.ends, (path, path[::-1]), strict=True):
            branch.specials += _backward_onset(inwards) if end == "boundary" else ()
    if branch.kind == "hopf":
        _mark(branch, "generalized-hopf", _l1)
        _mark(branch, "bogdanov-takens", _frequency_squared)
        _mark_second_modes(branch)
    if branch.kind == "torus":
        _mark(branch, "resonance", _sine_squared)
    for special in branch.specials:
        special.l1 = 0.0 if special.kind == "generalized-hopf" else np.nan
    if turning := {"hopf": _frequency_squared, "torus": _sine_squared}.get(branch.kind):
        branch.hidden = [node for node in (path[0], path[-1]) if turning(node) < 0]


def _seeds(chart: Chart, kind: str, x: np.ndarray, along: int) -> Iterator[Node]:
    """The point `x` as a start for a curve of that kind."""
    problem: Steady = Critical(chart, kind)
    if kind == "branch":
        linear = chart.linearised(x[None])
        groups = invaders(chart, linear)
        rates = [abs(chart.eigenvalues(linear, group).real.max()) for group in groups]
        if rates and np.nanmin(rates) < CRITERIA.neutral_invasion * abs(
            linear.jacobian[0, chart.present]
        ).max(initial=chart.rate):
            problem = Critical(chart, kind, groups[int(np.nanargmin(rates))])
        else:
            problem, x = Crossing.near(chart, x, along)
    jacobian = problem.linearise(x, x)[1]
    if np.isfinite(jacobian).all():
        try:
            yield correct(
                problem, x, np.linalg.svd(jacobian / abs(jacobian).max(1)[:, None])[2][-1]
            )
        except (ConvergenceError, np.linalg.LinAlgError):
            return


def grow_curves(diagram: Diagram, chart: Chart, cuts: list[Slice]) -> None:
    """Follow the curve through each special point of the slices' equilibria."""
    waiting = [
        (
            chart.like(branch.chart),
            x.kind,
            np.append(x.node.x[:-1], cut.coordinates(x.node)),
            cut.along,
        )
        for cut in cuts
        for branch, x in cut.diagram.specials
        if x.kind not in ("unresolved", "corner")
    ]
    while waiting:
        own, kind, x, along = waiting.pop(0)
        if diagram.covered(kind, own, x[None])[0]:
            continue
        for seed in _seeds(own, kind, x, along):
            diagram.branches.append(branch := both_ways(kind, seed))
            _find_specials(branch)
            # A fold curve and a Hopf curve meet there, and no slice need have met the other.
            other = "hopf" if kind == "fold" else "fold"
            waiting += [
                (own, other, s.node.x, 0) for s in branch.specials if s.kind == "bogdanov-takens"
            ]
