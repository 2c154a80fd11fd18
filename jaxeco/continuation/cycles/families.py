"""Families of cycles of any kind: their bifurcations, and the families that are born at those."""

import abc
import contextlib
import functools
from collections.abc import Iterable
from typing import Any, Self, cast

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, Problem, correct, zeros
from jaxeco.continuation.branches import runs_off
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.diagram import Branch, Diagram, Special, both_ways, located
from jaxeco.continuation.normal_forms import null_vectors
from jaxeco.criteria import CRITERIA
from jaxeco.local.floquet import Cycle, scaled_product

FIRST_SPLITS = (1e-3, 1e-4)
"""To try, between the halves of a cycle that has just doubled."""
FOLD, DOUBLING, TORUS, INVASION = range(4)
"""The columns of `tests`. Each further invader has one after the last."""
KINDS = ("cycle-fold", "period-doubling", "torus", "cycle-branch")
"""The bifurcation that each of those finds."""


class Cycles(Problem):
    """A problem whose solutions are cycles. With two free parameters they form a surface."""

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        return 1e-8 * self.chart.stride**3

    @abc.abstractmethod
    def multipliers(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """Those within the community and its level set, less any trivial one; and invaders'."""

    @abc.abstractmethod
    def trial_multipliers(self, xs: np.ndarray, invaders: bool) -> list[np.ndarray]:
        """Either of those two sets, unchecked, at each of some rows of unknowns."""

    @abc.abstractmethod
    def signature(self, x: np.ndarray) -> np.ndarray:
        """Numbers that tell cycles apart, and are the same at any phase."""

    @abc.abstractmethod
    def cycle(self, node: Node) -> Cycle:
        """In the model's own terms."""

    @abc.abstractmethod
    def split(self, x: np.ndarray) -> float:
        """How far it is from being two turns of a shorter cycle."""

    @abc.abstractmethod
    def doubled(self, node: Node) -> Node:
        """From a period doubling, a start on the cycles of twice the period."""

    @abc.abstractmethod
    def shortened(self, node: Node) -> Node:
        """From where it merges into a shorter cycle, that one."""

    @abc.abstractmethod
    def invaded(self, node: Node) -> Node:
        """From where an absent species can just invade, a start on the cycles that it joins."""

    @abc.abstractmethod
    def branch(self, start: Node, origin: str) -> Branch:
        """The family that leads away from the point of the kind `origin`."""

    def through(self, seed: Node) -> Branch:
        """The whole family of a cycle."""
        return both_ways("cycle", seed)

    @abc.abstractmethod
    def is_known(self, node: Node, diagram: Diagram) -> bool:
        """Whether it lies on one of the branches."""

    def remeshed(self, x: np.ndarray) -> Self:
        """The problem on a better mesh, if it has a mesh and there is one."""
        return self

    def resampled(self, x: np.ndarray, other: Any) -> np.ndarray:
        """As the unknowns of the same problem on another mesh."""
        return x

    def amplitude(self, x: np.ndarray) -> float:
        """How far it is from an equilibrium, if it can shrink to one."""
        return np.inf

    def merger(self, x: np.ndarray) -> str:
        """The kind of point at which it would become the shorter cycle that it is nearest."""
        return "period-doubling"

    def step_by_split(self, node: Node) -> float:
        """The longest that cannot pass through a shorter cycle."""
        if (size := self.split(node.x)) == np.inf:
            return size
        # A step is a mean over the cycle, so the split may close several times as fast.
        fall = size - self.split(node.x + 1e-3 * size * node.tangent)
        return size / max(3, 2 * fall / (1e-3 * size)) if fall > 0 else 2 * size

    def runs_off(self, path: list[Node], z: np.ndarray, drift: np.ndarray) -> str | None:
        """Whether its last cycle has reached a face or infinity with the coordinates `z`, which
        move at `drift`. With long strides, tangents are too rough to wait for a full stop."""
        rates = [abs(node.tangent[-self.chart.free :]).max() for node in path[-4:]]
        crawls = self.chart.stride > 1 and len(rates) == 4
        crawls &= max(rates) < CRITERIA.halted_parameter[1]
        halted = len(path) > 1 and path[-1] is path[-2]
        return runs_off(self.chart, z, drift, rates[-1], bool(halted or crawls))

    def has_merged(self, path: list[Node]) -> bool:
        halted = len(path) > 1 and path[-1] is path[-2]
        problem: Any = path[-1].problem
        return bool(
            problem.split(path[-1].x) < (FIRST_SPLITS[0] if halted else CRITERIA.merged_cycle)
        )


def multipliers_at(node: Node) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(node.problem, Cycles)
    node.multipliers = node.multipliers or node.problem.multipliers(node)
    return node.multipliers


def _has_strayed(start: Node) -> bool:
    """A cycle that has just doubled has a multiplier beside 1, unless it is so sensitive that
    another bifurcation may already lie between."""
    return bool(abs(multipliers_at(start)[0] - 1).min() > CRITERIA.newborn_multiplier)


def first_doubled(problem: Cycles, x: np.ndarray, away: np.ndarray) -> Node:
    """A cycle whose halves differ by a little of `away`, from two turns `x` of a doubling."""
    found = None
    for size in FIRST_SPLITS:
        with contextlib.suppress(ConvergenceError):
            found = correct(problem, x + size * away, away)
            if not _has_strayed(found):
                break
    if found is None:
        raise ConvergenceError
    return found


def closes(path: list[Node]) -> bool:
    """Whether the last step goes through the path's first cycle, whatever their phases."""
    if len(path) <= 10:
        return False
    problems: list[Any] = [path[i].problem for i in (0, -2, -1)]
    goal, a, b = (
        np.append(problem.signature(path[i].x), path[i].q)
        for problem, i in zip(problems, (0, -2, -1), strict=True)
    )
    share = (goal - a) @ (b - a) / ((b - a) @ (b - a) + 1e-300)
    sag = CRITERIA.closed_family * path[0].problem.chart.stride ** 0.5 * abs(b - a).max()
    return bool(0 < share <= 1 and abs(a + share * (b - a) - goal).max() < sag)


def mode_along(factors: np.ndarray, multiplier: float) -> np.ndarray:
    """`(point, state)`: the mode that has this multiplier, before each of a cycle's `factors`."""
    product, size = scaled_product(factors)
    if not np.isfinite(whole := product * np.exp(size)).all():
        raise ConvergenceError
    modes = [null_vectors(whole - multiplier * np.eye(len(whole)))[1]]
    for factor in factors[:-1]:
        modes.append(factor @ modes[-1])
    return np.array(modes) / abs(np.array(modes)).max()


def with_invaders(
    chart: Chart, rows: np.ndarray, transfers: np.ndarray
) -> tuple[Chart, np.ndarray, np.ndarray]:
    """A cycle's `rows` of coordinates with a trace of the invaders, which `transfers (row, absent,
    absent)` take to the next row. Gives the wider chart, its states' rows, and who has joined."""
    absent, y = ~chart.present, chart.state(rows)
    sizes = chart.scale[absent]
    mode = abs(mode_along(transfers * sizes / sizes[:, None], 1.0))
    y[:, absent] = 1e-5 * sizes * mode * (mode.max(0) > 1e-9)
    wider = chart.with_present(chart.present | y.any(0))
    z = wider.coordinates(y, chart.params(rows[:, -1:])[0])[:, :-1]
    return wider, z, absent[wider.present] + np.zeros(z.shape)


def tests(within: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """For a multiplier at 1, one at -1, a pair whose product is 1, and each invader's at 1.

    A test that is NaN has no sign, and no point is located beside it.
    """
    i, j = np.triu_indices(len(within), 1)
    squashed = [
        (x / (abs(x) + 2)).prod().real for x in (within - 1, within + 1, within[i] * within[j] - 1)
    ]
    return np.append(squashed, np.tanh(np.log(abs(outside) + 1e-300)))


def _tests(node: Node) -> np.ndarray:
    return tests(*multipliers_at(node))


def _attracts(node: Node) -> bool:
    return bool((abs(np.concatenate(multipliers_at(node))) < 1).all())


def find_specials(branch: Branch) -> None:
    """Mark the bifurcations of its cycles."""
    path = branch.path
    table = np.array([_tests(node) for node in path])
    # Beside the cycle that it has doubled from, a multiplier is too near 1 to have a side.
    problems: list[Any] = [node.problem for node in path]
    table[[x.split(n.x) < FIRST_SPLITS[0] for x, n in zip(problems, path, strict=True)], FOLD] = (
        np.nan
    )
    for column, values in enumerate(table.T):
        test = functools.partial(lambda c, node: float(_tests(node)[c]), column)
        for i, low, high in zeros(path, values, CRITERIA.multiplier_noise, test):
            turns = any(
                a.tangent[-1] * path[i].tangent[-1] < 0 for a in path[max(i - 1, 0) : i + 3]
            )
            turns |= abs(path[i].tangent[-1]) < CRITERIA.vertical_family
            crosses = column == FOLD and not (turns or high - low < path[i].step)
            kind = KINDS[INVASION if crosses else min(column, INVASION)]
            found = located(kind, path[i], low, high, test, 1e-10 * branch.chart.stride**6)
            if not found:
                branch.unlocated += _attracts(path[i]) != _attracts(path[i + 1])
                continue
            within = multipliers_at(found[1].node)[0]
            # Two real multipliers whose product is 1 are no torus.
            if (
                column != TORUS
                or ((within.imag != 0) & (abs(abs(within) - 1) < CRITERIA.unit_modulus)).any()
            ):
                branch.mark(i, *found)


def grow_family(diagram: Diagram, branch: Branch, doublings: int) -> int:
    """Add a branch, and those born on it. Returns how many of them could not be started."""
    diagram.branches.append(branch)
    find_specials(branch)
    return grow_offshoots(diagram, branch.specials, doublings)


def grow_through(diagram: Diagram, seed: Node, doublings: int) -> int:
    """The same for the family of a `seed`, and for any shorter cycles that it was born from."""
    assert isinstance(seed.problem, Cycles)
    missed = grow_family(diagram, branch := seed.problem.through(seed), doublings)
    for end, node in zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True):
        if end in ("period-doubling", "resonance"):
            try:
                parent = cast(Any, node.problem).shortened(node)
            except ConvergenceError:
                missed += 1
                continue
            if not parent.problem.is_known(parent, diagram):
                missed += grow_through(diagram, parent, doublings)
    return missed


def grow_offshoots(diagram: Diagram, specials: Iterable[Special], doublings: int) -> int:
    """The same for the families born at some `specials`, through so many `doublings` in a row."""
    missed = 0
    for special in specials:
        problem: Any = (node := special.node).problem
        doubles = special.kind == "period-doubling" and doublings > 0
        if not doubles and not (special.kind == "cycle-branch" and is_invasion(node)):
            continue
        try:
            start = problem.doubled(node) if doubles else problem.invaded(node)
        except ConvergenceError:
            missed += 1
            continue
        if not start.problem.is_known(start, diagram):
            branch = start.problem.branch(start, special.kind)
            # Its multipliers are born as squares, so one below -1 has been through a doubling.
            passed = doubles and _has_strayed(start) and _tests(start)[DOUBLING] < 0
            branch.unlocated += bool(passed)
            missed += grow_family(diagram, branch, doublings - doubles)
    return missed


def is_invasion(node: Node) -> bool:
    """Whether an absent species can just invade the cycle."""
    return bool((abs(abs(multipliers_at(node)[1]) - 1) < CRITERIA.unit_modulus).any())
