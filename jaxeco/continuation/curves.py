"""Curves of folds, Hopf points and branch points in two parameters, and their special points."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxeco import _linalg
from jaxeco.continuation.arclength import ConvergenceError, Node, correct, zeros
from jaxeco.continuation.branches import Crossing, Steady, differences, invaders
from jaxeco.continuation.chart import Chart, Linearisation
from jaxeco.continuation.diagram import Branch, Diagram, Special, both_ways, located
from jaxeco.continuation.normal_forms import critical_pair, first_lyapunov, null_vectors, tensors
from jaxeco.criteria import CRITERIA


@dataclasses.dataclass(eq=False)
class Critical(Steady):
    """Equilibria at which one more condition holds: `fold`, `hopf`, or invasion by `group`."""

    kind: str = "fold"
    group: np.ndarray | None = None

    def condition(self, linear: Linearisation) -> np.ndarray:
        if self.kind == "fold":
            return np.linalg.det(linear.slope[..., : self.chart.size])
        values = self.chart.eigenvalues(linear, self.group)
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
        return super().ending(path)


def _frequency_squared(node: Node) -> float:
    chart = node.problem.chart
    return critical_pair(chart.eigenvalues(chart.linearised(node.x[None]))[0])[1]


def _second_zero(node: Node) -> float:
    """At a fold, the product of the other eigenvalues."""
    chart = node.problem.chart
    values = _linalg.eigenvalues(chart.linearised(node.x[None]).slope[..., : chart.size])[0]
    return float(sum(np.delete(values, i).prod() for i in range(len(values))).real)


def _fold_curvature(node: Node, facing: np.ndarray) -> tuple[float, np.ndarray]:
    """The fold's quadratic coefficient, with the left null vector on the side of `facing`."""
    first, second, _ = tensors(node.problem.chart, node.x)
    left, right = null_vectors(np.nan_to_num(first))
    left = left if left @ facing >= 0 else -left
    return float(left @ (second @ right @ right)), left


def _l1(node: Node) -> float:
    return first_lyapunov(node.problem.chart, node.x) if _frequency_squared(node) > 0 else np.nan


def _mark(branch: Branch, kind: str, test: Callable[[Node], float]) -> None:
    values = np.nan_to_num([test(node) for node in branch.path])
    for i, low, high in zeros(branch.path, values, 1e-9 * np.median(abs(values)) + 1e-14, test):
        if found := located(kind, branch.path[i], low, high, test):
            branch.mark(i, *found)


def _find_specials(branch: Branch) -> None:
    path = branch.path
    if branch.kind == "fold":
        xs, facings = np.array([node.x for node in path]), [np.ones(branch.chart.size)]
        for node in path:
            facings.append(_fold_curvature(node, facings[-1])[1])

        def curvature(node: Node) -> float:
            return _fold_curvature(node, facings[1 + abs(xs - node.x).sum(1).argmin()])[0]

        _mark(branch, "cusp", curvature)
        _mark(branch, "bogdanov-takens", _second_zero)
    if branch.kind == "hopf":
        _mark(branch, "generalized-hopf", _l1)
        _mark(branch, "bogdanov-takens", _frequency_squared)
    for special in branch.specials:
        special.l1 = 0.0 if special.kind == "generalized-hopf" else np.nan
    branch.hidden = [
        n for n in (path[0], path[-1]) if branch.kind == "hopf" and _frequency_squared(n) < 0
    ]


def _seeds(chart: Chart, kind: str, x: np.ndarray, along: int) -> Iterator[Node]:
    """The point `x` as a start for a curve of that kind."""
    problem: Steady = Critical(chart, kind)
    if kind == "branch":
        linear = chart.linearised(x[None])
        groups = invaders(chart, linear)
        rates = [abs(chart.eigenvalues(linear, group).real.max()) for group in groups]
        if rates and np.nanmin(rates) < CRITERIA.neutral_invasion * abs(
            linear.jacobian[0, chart.present]
        ).max(initial=1):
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


def grow_curves(
    diagram: Diagram, chart: Chart, found: list[tuple[Special, np.ndarray, int]]
) -> None:
    """Follow the curve through each special point that a slice across the plane has met.

    Each comes with both parameters' values, and the one along which its slice ran.
    """
    waiting = []
    for special, params, along in found:
        old = special.node.problem.chart
        own = chart.with_present(old.present)
        waiting.append(
            (own, special.kind, own.coordinates(old.state(special.node.x), params), along)
        )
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
