"""Branches of equilibria along one parameter, with their folds, branch points and Hopf points."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node, Problem, correct, node_at, zeros
from jaxeco.continuation.chart import Chart, Linearisation
from jaxeco.continuation.diagram import Branch, Diagram, Special, both_ways, located
from jaxeco.continuation.normal_forms import critical_pair, first_lyapunov, null_vectors
from jaxeco.criteria import CRITERIA
from jaxeco.local.stability import invasion_groups
from jaxeco.system import scales

_BESIDE = 1e-5  # a step that clears a corner, and no other point


def runs_off(
    chart: Chart, z: np.ndarray, speed: np.ndarray, rate: float, stuck: bool
) -> str | None:
    """Whether a path at coordinates `z`, moving at `speed`, has reached a face or infinity.

    Far out it has, once the `rate` at which its parameters move is all but zero.
    """
    far = (abs(z) > CRITERIA.far_out[stuck]) & (rate < CRITERIA.halted_parameter[stuck])
    moving = (z * speed > 0) & (abs(speed) > CRITERIA.running_off * abs(speed).max(initial=0))
    leaving = moving & (far | (abs(z) > CRITERIA.farthest_state))
    falling = chart.populations[chart.present] & (z < 0)
    return None if not leaving.any() else "unbounded" if (leaving & ~falling).any() else "boundary"


@dataclasses.dataclass(eq=False)
class Steady(Problem):
    """Equilibria of one community."""

    chart: Chart

    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = self.chart.linearised(x[None])
        return linear.velocity[0] + (np.nan if linear.fed[0] else 0), linear.slope[0]

    def longest_step(self, path: list[Node]) -> float:
        return 0.04 if abs(path[-1].tangent[-self.chart.free :]).max() > 1e-4 else 0.15

    def ending(self, path: list[Node]) -> str | None:
        node, chart = path[-1], self.chart
        z, speed = node.x[: chart.size], node.tangent[: chart.size]
        stuck = len(path) > 1 and node is path[-2]
        if (chart.margins(node.x[None]) < 0).any():
            return "corner"
        if stuck and chart.linearised((node.x + 1e-6 * node.tangent)[None]).fed[0]:
            return "fed from outside"
        rate = abs(node.tangent[-chart.free :]).max()
        if stuck:  # rounding has spoilt the tangent, and so a long chord stands for it
            chords = (node.x - before.x for before in path[::-1])
            chord = next((x for x in chords if abs(x).max() > 0.5), node.tangent)
            speed, rate = chord[: chart.size], abs(chord[-chart.free :]).max() / abs(chord).max()
        return runs_off(chart, z, speed, rate, stuck)


def differences(function: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function of rows at `x`, and its Jacobian by central differences. It only steers Newton's
    method: the solution is set by the residual, which comes from exact derivatives."""
    offsets = 1e-6 * np.eye(len(x))
    values = function(np.vstack([x, x + offsets, x - offsets]))
    return values[0], (values[1 : len(x) + 1] - values[len(x) + 1 :]).T / 2e-6


@dataclasses.dataclass(eq=False)
class Crossing(Steady):
    """Moore's equations for two branches that cross within a community.

    After the states come a left null vector and an imperfection, which is zero at a true crossing.
    `along` is the free parameter in which the branches run.
    """

    along: int = 0
    rate: float = 1.0

    @classmethod
    def near(cls, chart: Chart, x: np.ndarray, along: int) -> tuple["Crossing", np.ndarray]:
        """The problem and a guess, from a point close to the crossing."""
        k, slope = chart.size, chart.linearised((x + 1e-3 * np.eye(len(x))[0])[None]).slope[0]
        guess = np.concatenate([x[:k], null_vectors(slope[:, :k])[0], [0], x[k:]])
        return cls(chart, along, float(abs(slope).max()) or chart.rate), guess

    def residuals(self, x: np.ndarray) -> np.ndarray:
        k, linear = self.chart.size, self.chart.linearised(x)
        left, imperfection = x[:, k : 2 * k], x[:, 2 * k, None]
        critical = np.einsum("mi,mij->mj", left, linear.slope[..., [*range(k), k + self.along]])
        unit = (left**2).sum(1, keepdims=True) - 1
        return np.hstack(
            [linear.velocity / self.rate + imperfection * left, critical / self.rate, unit]
        )

    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return differences(self.residuals, x)

    def ending(self, path: list[Node]) -> str | None:
        return (
            "imperfect"
            if abs(path[-1].x[2 * self.chart.size]) > CRITERIA.imperfection
            else super().ending(path)
        )


def _crossing(chart: Chart, x: np.ndarray) -> np.ndarray:
    """The crossing near `x`, where the ordinary equations are too singular to locate it well."""
    problem, x = Crossing.near(chart, x, 0)
    for _ in range(12):
        residual, jacobian = problem.linearise(x, x)
        if not np.isfinite(jacobian).all():
            break
        x = x - np.linalg.lstsq(jacobian, residual, 1e-9)[0]
        if (
            abs(residual).max() < 1e-13 * max(1, chart.rate / problem.rate)
            and abs(x[2 * chart.size]) < 1e-11
        ):
            return np.append(x[: chart.size], x[-1])
    raise ConvergenceError


def invaders(chart: Chart, linear: Linearisation) -> list[np.ndarray]:
    """The groups of absent states, judged over all the rows of `linear`."""
    return invasion_groups(np.fmax.reduce(abs(linear.jacobian), 0), ~chart.present)


def _tests(
    chart: Chart, groups: list[np.ndarray], nodes: list[Node]
) -> tuple[np.ndarray, np.ndarray]:
    """Columns: crossing, fold, each sorted real part, and each absent group's invasion rate.

    Real parts are used rather than a determinant that a neutral saddle would also annul.
    """
    linear = chart.linearised(np.array([node.x for node in nodes]))
    tangents = np.array([node.tangent for node in nodes])
    bordered = np.concatenate([linear.slope, tangents[:, None]], 1)
    sign, size = np.linalg.slogdet(np.nan_to_num(bordered))
    values = chart.exponents(chart.eigenvalues(linear))
    rates = [chart.eigenvalues(linear, group).real.max(1) for group in groups]
    tests = np.column_stack(
        [sign * np.exp(size.clip(-600, 600)), tangents[:, -1], np.sort(values.real), *rates]
    )
    return tests, abs(values).max(1, initial=0)


def _find_specials(branch: Branch) -> None:
    chart, path = branch.chart, branch.path
    groups = invaders(chart, chart.linearised(np.array([node.x for node in path])))
    table, radius = _tests(chart, groups, path)

    def value(column: int, node: Node) -> float:
        return float(_tests(node.problem.chart, groups, [node])[0][0, column])

    for column, values in enumerate(table.T):
        test, own = functools.partial(value, column), 2 <= column < 2 + chart.size
        fold, real_part, invasion = CRITERIA.test_noise
        others = (0, fold, invasion * np.fmax(radius, abs(values).max()) + 1e-20 * chart.rate)
        noise = real_part * radius if own else others[min(column, 2)]
        for i, low, high in zeros(path, values, noise, test):
            middle = path[i].x + (low + high) / 2 * path[i].tangent
            known = [
                s.node.x for s in branch.specials if s.kind == "branch" and column < 2 + chart.size
            ]
            crossed = any(np.linalg.norm(x - middle) < high - low for x in known)
            if column == 0:
                found = _at_crossing(path[i], low, high, test)
            elif column == 1 and crossed:
                continue  # the side branch of a pitchfork turns round, but does not fold
            else:
                found = located("fold" if column == 1 else "branch", path[i], low, high, test)
            if not found or (own and not _is_new_mode(branch, found[1], column - 2, crossed)):
                continue
            if own and found[1].kind == "branch" and _is_lone_mode(found[1].node, radius.max()):
                _mark_unresolved(branch, i, found, abs(values) > noise)
            else:
                branch.mark(i, *found)


def _is_lone_mode(node: Node, rate: float) -> bool:
    """Whether just one direction is neutral, where symmetry would make two so."""
    chart = node.problem.chart
    sizes = np.linalg.svd(
        chart.linearised(node.x[None]).slope[0, :, : chart.size], compute_uv=False
    )
    return bool(len(sizes) > 1 and sizes[-2] > CRITERIA.second_null * rate)


def _mark_unresolved(
    branch: Branch, first: int, found: tuple[float, Special], readable: np.ndarray
) -> None:
    """An eigenvalue changed sign, but at no fold, crossing or visible complex pair.

    That is how a Hopf point looks once its frequency is lost to rounding. The eigenvalue then reads
    zero over a whole stretch, on which the sum of the pair still places the point.
    """
    path, where = branch.path, first

    def total(node: Node) -> float:
        own = node.problem.chart
        return critical_pair(own.eigenvalues(own.linearised(node.x[None]))[0])[0]

    for i in range(first, first + 1 + int(np.argmax(readable[first + 1 :]))):
        if total(path[i]) * total(path[i + 1]) <= 0 and (
            better := located("unresolved", path[i], 0, path[i].step, total)
        ):
            where, found = i, better
            break
    found[1].kind = "unresolved"
    if not any(abs(s.node.x - found[1].node.x).max() < CRITERIA.together for s in branch.specials):
        branch.mark(where, *found)


def _at_crossing(node: Node, low: float, high: float, test: Any) -> tuple[float, Special] | None:
    chart = node.problem.chart
    try:
        ends = [node_at(node, s) for s in (low, high)]
        share = test(ends[0]) / (test(ends[0]) - test(ends[1]))
        guess = ends[0].x + share * (ends[1].x - ends[0].x)
        x = _crossing(chart, guess)
    except ConvergenceError:
        return located("branch", node, low, high, test, 1e-7)
    special = Special(
        "branch", Node(node.problem, x, node.tangent), lambda other: _crossing(other, x)[-1:]
    )
    return (
        (low + share * (high - low), special) if abs(x - guess).max() < 2 * (high - low) else None
    )


def _is_new_mode(branch: Branch, special: Special, rank: int, crossed: bool) -> bool:
    """Name the point where an eigenvalue crosses, and say whether another test has not had it."""
    chart, x = branch.chart, special.node.x
    values = chart.exponents(chart.eigenvalues(chart.linearised(x[None]))[0])
    value = values[np.argsort(values.real)[rank]]
    if abs(value.imag) > CRITERIA.hopf_frequency * abs(values).max():
        special.kind = chart.autonomous.oscillation(value)
        if special.kind == "hopf":
            special.l1 = first_lyapunov(chart, x)
        same = (s.node.x for s in branch.specials if s.kind == special.kind)
        return not any(abs(other - x).max() < 1e-9 for other in same)
    # Otherwise it is a fold or a crossing, unless symmetry makes two eigenvalues cross together.
    return not crossed and not any(
        abs(s.node.x - x).max() < CRITERIA.together for s in branch.specials
    )


def _offshoots(branch: Branch, special: Special) -> Iterator[Node]:
    """Starts on the other branch at a branch point."""
    chart, x = branch.chart, special.node.x
    linear, y, params = chart.linearised(x[None]), chart.state(x), chart.params(x[-1:])[0]
    unit = chart.scale.copy()
    unit[chart.present] = chart.unit(x)
    matrix = linear.jacobian[0] * unit / unit[:, None]
    guesses = []
    for group in invaders(chart, linear):
        block = matrix[np.ix_(group, group)]
        if abs(
            np.linalg.eigvals(np.nan_to_num(block)).real.max()
        ) < CRITERIA.neutral_invasion * abs(matrix[chart.present]).max(initial=chart.rate):
            joined, entering = y.copy(), np.isin(range(len(y)), group)
            for _ in y:  # with those that the invaders feed, as the infected do the recovered
                entering |= ~chart.present & (abs(matrix[:, entering]) > 1e-30 * chart.rate).any(1)
            mode = null_vectors(np.nan_to_num(matrix[np.ix_(entering, entering)]))[1]
            joined[entering] = 1e-5 * unit[entering] * abs(mode)
            wider = chart.with_present(chart.present | entering)
            guesses.append(
                (wider, wider.coordinates(joined, params), np.append(entering[wider.present], 0.0))
            )
    if not guesses and chart.size:
        plane = np.linalg.svd(linear.slope[0])[2][-2:]
        a, b = plane @ special.node.tangent
        across = (b * plane[0] - a * plane[1]) / np.hypot(a, b)
        guesses = [(chart, x + side * across, across) for side in (3e-3, -3e-3)]
    for own, guess, normal in guesses:
        try:
            yield correct(Steady(own), guess, normal)
        except ConvergenceError:
            continue


def _repels(special: Special) -> bool:
    """Whether some direction other than the critical one is unstable."""
    chart = special.node.problem.chart
    jacobian = chart.linearised(special.node.x[None]).jacobian
    values = chart.exponents(np.linalg.eigvals(np.nan_to_num(jacobian[0])))
    return bool(values.real.max() > CRITERIA.neutral_invasion * abs(values).max())


def _past_corner(corner: Node) -> Iterator[Node]:
    """Starts on the branches of the other pieces that meet at the end of a branch."""
    chart, x = corner.problem.chart, corner.x
    assert chart.piece
    ends = chart.margins(x + _BESIDE * np.outer([-1, 1], corner.tangent))
    ended = ends[0] * ends[1] < 0
    for piece in chart.piece.around(chart.derivatives.params, chart.row(x), chart.scale, ended):
        own = chart.with_piece(piece)
        if np.isfinite(slope := own.linearised(x[None]).slope[0]).all():
            along = np.linalg.svd(slope / scales.or_one(abs(slope).max(1, keepdims=True)))[2][-1]
            for side in (_BESIDE, -_BESIDE):
                with contextlib.suppress(ConvergenceError):
                    node = correct(Steady(own), x + side * along, along)
                    yield from [node] * bool((own.margins(node.x[None]) > 0).all())


def _mark_corners(branch: Branch) -> list[Node]:
    """Gives starts beyond them. A switch that makes no difference to the branch is no corner."""
    starts = []
    for end, node in zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True):
        if end == "corner":
            starts += (beyond := list(_past_corner(node)))
            slopes = [x.problem.chart.linearised(node.x[None]).slope for x in (node, *beyond)]
            if not any(np.allclose(x, slopes[0], 1e-9, 0) for x in slopes[1:]):
                branch.specials.append(Special(end, node, functools.partial(_corner_under, node)))
    return starts


def _corner_under(corner: Node, chart: Chart) -> np.ndarray:
    """One Newton step to where a corner lies under a nearby chart."""
    before, after = (node_at(corner, side) for side in (-_BESIDE, _BESIDE))
    low, high = corner.problem.chart.margins(np.array([before.x, after.x]))
    moved, i = (
        correct(corner.problem.on(chart), corner.x, corner.tangent),
        np.argmax(low * high < 0),
    )
    return moved.q - (after.q - before.q) * chart.margins(moved.x[None])[0, i] / (high - low)[i]


def grow_branches(
    diagram: Diagram, chart: Chart, y: np.ndarray, params: np.ndarray, surfaces: np.ndarray
) -> int:
    """Follow the branch through each equilibrium `y`, and all that meet them. Each slides on one of
    the `surfaces`, or has -1 there.

    Returns how many of the equilibria could not be continued.
    """

    def grow(seed: Node) -> None:
        waiting = [seed]
        while waiting:
            node = waiting.pop()
            if (
                0 <= node.q[0] <= 1
                and not diagram.covered("equilibrium", node.problem.chart, node.x[None])[0]
            ):
                diagram.branches.append(branch := both_ways("equilibrium", node))
                _find_specials(branch)
                waiting += _mark_corners(branch)
                for special in branch.specials:
                    if special.kind == "branch" and not (diagram.stable_only and _repels(special)):
                        waiting += _offshoots(branch, special)

    presence, missed = (y != 0) | ~chart.populations, 0
    pieces = list(map(chart.piece_at, y, params, surfaces))
    groups = [(x.tobytes(), piece and piece.key) for x, piece in zip(presence, pieces, strict=True)]
    for group in sorted(set(groups)):
        rows = [i for i, key in enumerate(groups) if key == group]
        own = chart.with_present(presence[rows[0]]).with_piece(pieces[rows[0]])
        points, stuck = own.coordinates(y[rows], params[rows]), []
        # From the middle outwards: the ends of a range are often special, as zero is.
        points = points[np.argsort(abs(points[:, -1] - 0.487))]
        points = points[~diagram.covered("equilibrium", own, points)]
        while len(points):
            point, points, count = points[0], points[1:], len(diagram.branches)
            try:
                grow(correct(Steady(own), point, np.eye(len(point))[-1]))
            except ConvergenceError:
                stuck.append(point)
            if len(diagram.branches) > count:
                points = points[~diagram.covered("equilibrium", own, points)]
        missed += int(
            (~diagram.covered("equilibrium", own, np.reshape(stuck, (-1, own.size + 1)))).sum()
        )
    return missed
