"""Solve a batch of control problems from several starts, and check what comes out."""

from typing import Any

import jax
import numpy as np

from jaxeco.control.minimisers import Minimiser
from jaxeco.control.objective import Objective, Problem
from jaxeco.control.rollout import MOST_SUBSTEPS, Lanes
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import take

_ROUNDS = 40
_ROWS = 128  # policies optimised together


def _first_guesses(problem: Problem, starts: int) -> np.ndarray:
    """The middle, each bound, and then smooth random policies."""
    shape = (problem.timeline.pieces, problem.bounds.shape[1])
    waves = np.random.default_rng(0).uniform(0, 1, (2, starts, 1, shape[1]))
    x = 0.5 + 0.5 * np.cos(
        2 * np.pi * (1.5 * waves[0] * np.linspace(0, 1, shape[0])[:, None] + waves[1])
    )
    x[:3] = np.array([0.5, 1, 0])[:starts, None, None]
    # Under a budget the hard choice is when to spend it: evenly, at once, or at the last.
    for limit in (limit for limit in problem.limits if limit.kind == "budget"):
        (low, high), own = problem.bounds[:, limit.which], x[..., limit.which]
        spend = problem.timeline.spend[:, limit.which]
        full = np.clip((limit.level - low * spend.sum()) / (high - low), 0, spend.sum())
        own *= np.minimum(1, full / np.maximum(own @ spend, 1e-300))[:, None]
        for row, before in ((1, spend.cumsum() - spend), (3, spend.sum() - spend.cumsum())):
            own[row : row + 1] = ((full - before) / np.maximum(spend, 1e-300)).clip(0, 1)
    return x


def _resolve(objective: Objective, x: np.ndarray, starts: int) -> bool:
    """Halve the steps until that stops mattering. Returns whether they had to be."""
    first, coarse = objective.substeps, objective.evaluate(x)
    while objective.substeps < MOST_SUBSTEPS // 2:
        objective.substeps *= 2
        fine = objective.evaluate(x)
        drift = abs(fine.ys - coarse.ys)[:, :-1].max(0) / (abs(fine.ys[:, :-1]).max(0) + 1e-300)
        error = np.maximum(
            abs(fine.cost - coarse.cost) / np.maximum(objective.scale, abs(fine.cost)),
            drift.max(0).reshape(len(x), -1).max(1) / 5,
        )
        # A start that fails at every step size is no reason to slow the others.
        failing = ~np.isfinite(error) & (
            np.isfinite(error).reshape(-1, starts).any(1).repeat(starts) | (objective.substeps > 32)
        )
        if (failing | (error < CRITERIA.resolved_cost)).all():
            objective.substeps //= 2
            break
        coarse = fine
    return objective.substeps > first


def _set_scale(objective: Objective, x: np.ndarray, starts: int) -> None:
    """The size of the cost, but not of a constant in it that no control can change."""
    objective.scale, penalty = np.ones(len(x)), objective.penalty
    objective.penalty = np.full(len(x), 1e-30)
    at = objective.evaluate(x)
    reach = objective.optimality(x, objective.gradient(x, at)[0])
    reach, size = (
        np.where(np.isfinite(v), v, np.nan).reshape(-1, starts) for v in (reach, abs(at.cost))
    )
    reach = np.fmax.reduce(reach, 1)
    scale = np.fmin(reach, np.fmax(np.fmin.reduce(size, 1), 0.01 * reach))
    objective.scale, objective.penalty = np.where(scale > 0, scale, 1).repeat(starts), penalty


def _shrink_scale(objective: Objective, costs: np.ndarray, starts: int) -> bool:
    """Wild first guesses overstate the scale, and so loosen every test. Says if it has shrunk."""
    size = np.fmin.reduce(abs(costs).reshape(-1, starts), 1).repeat(starts)
    factor = np.where(size < objective.scale / 2, np.maximum(size / objective.scale, 1e-3), 1)
    objective.scale, objective.penalty = objective.scale * factor, objective.penalty / factor
    return bool((factor < 1).any())


def _solve_batch(
    problem: Problem,
    lanes: Lanes,
    idle: np.ndarray,
    starts: int,
    minimise: Minimiser,
    tolerance: float,
    iterations: int,
) -> dict[str, np.ndarray]:
    """The result's variables, problems first. `lanes` has each problem's members in turn, and
    `idle (problem, control)` is what the controls would be with no policy."""
    problems, members = len(idle), problem.members
    lane_numbers = np.arange(problems * members).reshape(problems, 1, members)
    objective = Objective(
        problem, take(lanes, lane_numbers.repeat(starts, 1).ravel()), problems * starts
    )
    x = np.tile(_first_guesses(problem, starts), (problems, 1, 1))
    objective.scale *= 1e-300
    _resolve(objective, x, starts)
    _set_scale(objective, x, starts)
    constrained, kkt_residual, spent = (
        bool(problem.limits) or problem.worst < 1,
        np.full(len(x), np.inf),
        0,
    )
    rescaled = False
    for number in range(_ROUNDS):
        loose = max(tolerance, 1e-2 / 4**number) if constrained else tolerance
        x, taken = minimise(
            objective, x, loose, min(iterations - spent, 400) if constrained else iterations - spent
        )
        at, spent = objective.evaluate(x), spent + taken
        hopeless = ~np.isfinite(at.value) | (
            (objective.penalty > 1e7) & (at.kkt_residual > kkt_residual * 0.9)
        )
        satisfied = at.kkt_residual < CRITERIA.feasible / 5
        # A start that is stuck outside the constraints need not be waited for, if another is in.
        stuck = (
            (objective.penalty > 1e4)
            & (at.kkt_residual > kkt_residual * 0.9)
            & satisfied.reshape(-1, starts).any(1).repeat(starts)
        )
        settled = (
            loose == tolerance
            and (satisfied | hopeless | stuck).all()
            and (taken < 400 or not constrained)
        )
        if settled and not rescaled:
            rescaled, settled = True, not _shrink_scale(objective, at.cost, starts)
            if not settled:
                continue
        if spent >= iterations or (settled and not _resolve(objective, x, starts)):
            break
        if not settled:
            objective.tighten(at, ~satisfied & (at.kkt_residual > kkt_residual / 4))
            kkt_residual = at.kkt_residual
    return _checked(objective, x, starts, tolerance, idle)


def _checked(
    objective: Objective, x: np.ndarray, starts: int, tolerance: float, idle: np.ndarray
) -> dict[str, np.ndarray]:
    problem, problems = objective.problem, len(idle)
    stepped = objective.evaluate(x)
    gradient, costates = objective.gradient(x, stepped)
    optimality = objective.optimality(x, gradient)
    # One adaptive run serves every policy, and the uncontrolled system beside them.
    us, first = (
        problem.spread(x),
        np.arange(problems)[:, None] * starts * problem.members + np.arange(problem.members),
    )
    count = us.shape[2]
    still = np.broadcast_to(idle.T.repeat(problem.members, 1), (*us.shape[:2], first.size))
    both = take(objective.lanes, np.append(np.arange(count), first))
    ys = problem.rollout.exact(both, np.concatenate([us, still], 2))
    exact = objective.evaluate(x, ys[..., :count])
    feasible = exact.violation <= CRITERIA.passing * CRITERIA.feasible
    resolved = abs(
        exact.cost - stepped.cost
    ) <= CRITERIA.passing * CRITERIA.resolved_cost * np.maximum(objective.scale, abs(exact.cost))
    good = (
        feasible
        & resolved
        & (optimality <= CRITERIA.passing * tolerance)
        & (stepped.kkt_residual <= CRITERIA.passing * CRITERIA.feasible)
    )
    usable = np.isfinite(exact.value)
    merit = np.where(
        feasible,
        exact.cost - good * CRITERIA.passing * tolerance * objective.scale,
        exact.violation,
    )
    rank = np.lexsort([x.reshape(problems, starts) for x in (merit, ~feasible, ~usable)])[:, 0]
    best = np.arange(problems) * starts + rank
    rivals = np.where(usable & feasible, exact.cost, np.nan).reshape(problems, starts)
    worse = (rivals - exact.cost[best, None]) / objective.scale[best, None] > CRITERIA.same_cost
    pulses = np.flatnonzero(problem.timeline.fires.any(1))

    def paths(values: np.ndarray, at: np.ndarray = problem.timeline.edges) -> np.ndarray:
        """`(row, member, time, state)` at some of the segments' edges."""
        values = values[at, :-1].transpose(2, 0, 1)
        return values.reshape(len(values) // problem.members, problem.members, *values.shape[1:])

    return {
        "cost": exact.cost[best],
        "converged": (good & usable)[best],
        "optimality": optimality[best],
        "feasible": (feasible & usable)[best],
        "violation": exact.violation[best],
        "starts_agree": ~worse.any(1),
        "start_cost": rivals,
        "schedule": problem.schedule(x[best]),
        "sample_cost": exact.costs[best],
        "trajectory": paths(ys[..., :count])[best],
        "uncontrolled": paths(ys[..., count:]),
        "costate": paths(costates)[best],
        "pulse_control": problem.schedule(x[best])[:, problem.timeline.piece_of[pulses]],
        "before_pulse": paths(ys[..., :count], pulses)[best],
        "after_pulse": paths(ys[..., :count], pulses + 1)[best],
    }


def solve_grid(
    problem: Problem, grid: Grid, idle: np.ndarray, starts: int, *search: Any
) -> dict[str, np.ndarray]:
    """Every problem of `grid`, in batches on the threads. The rest is as for one batch."""
    job, members = problem.rollout.engine.job, problem.members
    count = grid.size // members
    batch = 1 if count == 1 else max(1, _ROWS // starts // members)

    def work(first: int) -> dict[str, np.ndarray]:
        numbers = np.minimum(np.arange(first, first + batch), count - 1)
        lanes = Lanes(*grid.members((numbers[:, None] * members + np.arange(members)).ravel()))
        with np.errstate(all="ignore"):  # a trial policy may overflow; it is then rejected
            found = _solve_batch(problem, lanes, np.tile(idle, (batch, 1)), starts, *search)
        job.advance(min(batch, count - first) * members)
        return found

    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count], *job.map(work, range(0, count, batch))
    )
