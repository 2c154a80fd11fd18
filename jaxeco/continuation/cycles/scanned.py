"""Cycles of a flow that no Hopf point in the range leads to, found by following orbits."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from jaxeco.attractors.classify import classify
from jaxeco.attractors.verdict import Kind
from jaxeco.continuation.arclength import ConvergenceError, Node, correct
from jaxeco.continuation.chart import Chart, shares_of
from jaxeco.continuation.cycles.families import grow_through, multipliers_at
from jaxeco.continuation.cycles.flows import Family
from jaxeco.continuation.cycles.probe import Turn
from jaxeco.continuation.diagram import Diagram, distances
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import take
from jaxeco.ensemble.outputs import run_through
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at

_VALUES, _STEPS = 16, 20_000  # of the parameter, at most; and of each orbit
_SAMPLES, _INTERVALS = 4096, (30, 160)  # in one turn
_MOST_TURNS = 32
_TRIES = 4  # orbits that lead to no cycle, as on a continuum of them


def _guess(chart: Chart, turn: Turn, value: float) -> tuple[Family, np.ndarray]:
    """On a mesh that is finer where the orbit bends."""
    from scipy.interpolate import CubicSpline

    chart = chart.with_present(turn.y.any(0) | ~chart.populations)
    rows, shares = (
        chart.coordinates(turn.y, np.full((len(turn.y), 1), value)),
        turn.times / turn.times[-1],
    )
    if not np.isfinite(rows).all() or not (np.diff(shares) > 0).all():
        raise ConvergenceError
    orbit, widths = CubicSpline(shares, rows[:, :-1]), np.diff(shares)
    bends = np.linalg.norm(orbit(shares[:-1] + widths / 2, 2), axis=1) ** 0.5
    along = np.append(0, ((bends + bends @ widths / 4) * widths).cumsum())
    count = int(np.clip(len(shares) // 2, *_INTERVALS))
    mesh = np.interp(np.linspace(0, along[-1], count + 1), along, shares)
    problem = Family(chart, mesh, turns=2)  # it may be one that has doubled
    return problem, problem.pack(orbit(problem.times), turn.times[-1], rows[0, -1])


def _once_round(problem: Family, x: np.ndarray) -> Node:
    """The cycle near a guess. An orbit that spirals in may close best after several turns."""
    fixed = np.arange(len(x)) == len(x) - 1
    x, z = (node := correct(problem, x, fixed)).x, problem.profile(node.x)
    for turns in range(_MOST_TURNS, 1, -1):
        later = problem.rows_at(x, (problem.times + 1 / turns) % 1)[:, :-1]
        if abs(later - z).max() < CRITERIA.exact_return * np.ptp(z, axis=0).max():
            once = problem.rows_at(x, problem.times / turns)[:, :-1]
            node = correct(problem, problem.pack(once, problem.period(x) / turns, x[-1]), fixed)
            break
    return problem.adapt(node)


def _signatures(diagram: Diagram) -> list[tuple[Chart, np.ndarray]]:
    """Of each family: its chart, and its cycles' signatures followed by the parameter."""
    return [
        (x.chart, np.array([np.append(n.problem.signature(n.x), n.q) for n in x.path]))  # type: ignore[attr-defined]
        for x in diagram.branches
        if x.kind == "cycle"
    ]


def _is_isolated(node: Node) -> bool:
    """Newton's method may also have found an equilibrium, one of a continuum of cycles, or one
    that lacks a population which the others feed."""
    assert isinstance(node.problem, Family)
    if node.problem.linearised(node.x).fed.any():
        return False
    neutral = abs(multipliers_at(node)[0] - 1) < CRITERIA.neutral_multiplier
    return node.problem.amplitude(node.x) > CRITERIA.same_cycle and not neutral.any()


def grow_turns(
    diagram: Diagram, grid: Grid, chart: Chart, turns: Iterable[Turn], doublings: int
) -> int:
    """Follow the cycles that those orbits have come near, as `grow_through` does."""
    missed, tries, known = 0, 0, None
    for turn in turns:
        known = _signatures(diagram) if known is None else known
        with contextlib.suppress(ConvergenceError):
            problem, x = _guess(chart, turn, grid.samples[chart.names[0]][turn.cell])
            place, key = np.append(problem.signature(x), x[-1]), problem.chart.key
            gaps = (distances(place, line).min() for own, line in known if own.key == key)
            if min(gaps, default=np.inf) < CRITERIA.seed_return:
                continue
            if (tries := tries + 1) > _TRIES:
                break
            node = _once_round(problem, x)
            assert isinstance(node.problem, Family)
            if _is_isolated(node) and not node.problem.is_known(node, diagram):
                missed += grow_through(diagram, node, doublings)
                known, tries = None, 0
    return missed


def _scanned(flow: Evolution, grid: Grid, cells: np.ndarray) -> Iterator[Turn]:
    """The cycles that the model's start reaches in those `cells`, as `scan` finds them."""
    y0, varied = grid.members(cells)
    members = flow.start(y0, varied, _STEPS)
    verdict = classify(flow.uncounted, members, y0, _STEPS)
    # From the quickest, since those beside an infinite period are the hardest to start from.
    found = np.flatnonzero(verdict.kind == Kind.CYCLE)
    for i in found[np.argsort(verdict.period[found])]:
        own, like = take((verdict, members), np.array([i]))
        times, y = (
            np.linspace(0, own.period[0], _SAMPLES + 1),
            np.full((1, _SAMPLES + 1, len(y0)), np.nan),
        )
        orbit = members_at(own.point, like, flow.populations)
        run_through(flow.tightened(1e-10).engine, orbit, times, _STEPS * 10, y)
        yield Turn(cells[i], times, y[0] * (own.survives[:, 0] | ~flow.populations))


def grow_scanned(
    diagram: Diagram, flow: Evolution, grid: Grid, chart: Chart, cells: np.ndarray, doublings: int
) -> int:
    """As `grow_turns`, by a scan of those `cells` that have no cycle yet. Unlike a `probe` it
    serves stiff and large models, but it compiles kernels of its own."""
    q = shares_of(chart.ranges, grid.samples[chart.names[0]][cells, None])[:, 0]
    wanted = (q > 1e-3) & (q < 1 - 1e-3)
    for branch in (branch for branch in diagram.branches if branch.kind == "cycle"):
        own = [node.q[0] for node in branch.path]
        wanted &= (q < min(own)) | (q > max(own))
    if not len(cells := cells[wanted]):
        return 0
    cells = cells[len(cells) // _VALUES // 2 :: len(cells) // _VALUES + 1]
    turns = list(_scanned(flow, grid, cells))
    missed = grow_turns(diagram, grid, chart, turns, doublings)
    return missed + bool(turns and all(x.kind != "cycle" for x in diagram.branches))
