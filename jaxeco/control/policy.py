"""Solve a batch of control problems from several starts, and check what comes out."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco.control.checks import best_policies, judge
from jaxeco.control.lbfgs import Curvature
from jaxeco.control.minimisers import Minimiser, quasi_newton
from jaxeco.control.newton import newton, suits_newton
from jaxeco.control.objective import Evaluation, Objective, Problem
from jaxeco.control.rollout import MOST_SUBSTEPS, Lanes
from jaxeco.control.screening import plain_guesses, screened, shortlisted
from jaxeco.criteria import CRITERIA

_ROUNDS = 40
_ROUND = 400  # the most iterations of L-BFGS between updates of the multipliers; half of all
_PATIENCE = 80  # the fewest iterations of L-BFGS in a round, before Newton's method takes over
_NEWTON_STEP = 10  # the iterations that one of its steps counts as
_CANDIDATES = {True: 512, False: 32}  # for each start, in a thorough search and in a quick one
_TRIAL = 10  # iterations that show which of the screened schedules are worth finishing
_NEAR = 1e-2  # the optimality at which such a trial has shown enough
_MET = 1e-3  # starts whose controls have come this close, of their range, go on as one
_ROUGH = CRITERIA.same_cost / 10  # the error of a guess's cost; that of an optimum must be less
_MOST_CUTS = 64  # of a segment, to keep a limit between its ends


class Search(NamedTuple):
    """How each problem is solved."""

    starts: int
    minimise: Minimiser
    tolerance: float
    iterations: int
    thorough: bool = True


@dataclasses.dataclass
class _Starts:
    """How far each row has come."""

    x: np.ndarray
    slow: np.ndarray
    """L-BFGS has left it short of its aim, and from then on it goes to Newton's method."""
    spent: np.ndarray
    """Iterations."""
    known: Curvature | None
    """From a trial. It serves the first round only, since the objective then changes."""

    @classmethod
    def at(cls, x: np.ndarray, known: Curvature | None = None) -> "_Starts":
        return cls(x, np.zeros(len(x), bool), np.zeros(len(x), int), known)


def _resolve(
    objective: Objective,
    x: np.ndarray,
    starts: int,
    coarse: Evaluation,
    allowed: float = CRITERIA.resolved_cost,
) -> Evaluation:
    """Halve the steps until that stops mattering. Gives the evaluation with those that are kept."""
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
        if (failing | (error < allowed)).all():
            objective.substeps //= 2
            break
        coarse = fine
    return coarse


def _set_scale(objective: Objective, x: np.ndarray, starts: int, ys: np.ndarray) -> None:
    """The size of the cost, but not of a constant in it that no control can change."""
    objective.scale, penalty = np.ones(len(x)), objective.penalty
    objective.penalty = np.full(len(x), 1e-30)
    at = objective.evaluate(x, ys)
    reach = objective.optimality(x, objective.gradient(at)[0])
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


def _off_centre(x: np.ndarray) -> np.ndarray:
    """A symmetric guess could rest on a saddle, and pass for an optimum."""
    return x + 0.02 * x * (1 - x) * np.cos(np.arange(1, x.shape[-1] + 1))


def _after_trial(each: Objective, x: np.ndarray, search: Search) -> _Starts:
    """The starts of each problem in turn, from more guesses `(problem, guess, piece, control)`,
    by how they stand after a few iterations."""
    count, x = x.shape[1], x.reshape(-1, *x.shape[2:])
    trial = each.of_rows(np.arange(each.rows).repeat(count))
    _resolve(trial, x, count, trial.evaluate(x), _ROUGH)
    known, rough, far = Curvature.unknown(len(x), x[0].size), x.copy(), np.ones(len(x), bool)

    def awaited(x: np.ndarray, optimality: np.ndarray) -> np.ndarray:
        """Rows are compared where they first came near an optimum. Any nearer, those in one valley
        would be so alike that all else looked equally far."""
        rough[far] = x[far]
        far[optimality <= _NEAR] = False
        return far

    most = min(_TRIAL, search.iterations - 1)
    x = quasi_newton(trial, x, min(search.tolerance, _NEAR), most, known, awaited).x
    picks = shortlisted(trial, rough, each.rows, search.starts)
    return _Starts.at(x[picks], known.of_rows(picks))


def _first_guesses(problem: Problem, lanes: Lanes, search: Search) -> tuple[Objective, _Starts]:
    """The starts of each problem in turn, and their objective."""
    problems, starts = lanes.y0.shape[1] // problem.members, search.starts
    each, everyone = Objective(problem, lanes, problems), np.arange(problems)
    guesses, candidates = plain_guesses(problem, starts), _CANDIDATES[search.thorough] * starts
    plain = np.tile(guesses, (problems, 1, 1))
    objective = each.of_rows(everyone.repeat(starts))
    objective.scale *= 1e-300
    at = _resolve(objective, plain, starts, objective.evaluate(plain))
    _set_scale(objective, plain, starts, at.ys)
    each.scale, each.substeps = objective.scale[::starts], objective.substeps
    if search.thorough and search.minimise is quasi_newton:
        kept = [screened(each, candidates, 3 * starts), plain.reshape(problems, *guesses.shape)]
        rows = _after_trial(each, _off_centre(np.concatenate(kept, 1)), search)
    else:
        rows = _Starts.at(_off_centre(screened(each, candidates, starts)).reshape(plain.shape))
    _resolve(objective, rows.x, starts, objective.evaluate(rows.x), _ROUGH)
    return objective, rows


def _descend(
    objective: Objective, own: _Starts, search: Search, aim: float, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One round: where each row ends, and the iterations that it took of its `most`. A method that
    the caller chose runs alone."""
    x, slow, known, own.known = own.x, own.slow, own.known, None
    if search.minimise is not quasi_newton or not suits_newton(objective.problem):
        x, count, _ = search.minimise(objective, x, aim, most.max())
        return x, np.full(len(x), count)
    x, taken = x.copy(), np.zeros(len(x), int)
    if len(rows := np.flatnonzero(~slow)):
        part = objective.of_rows(rows) if slow.any() else objective
        # Rows share each pass of L-BFGS, whereas a Newton step takes a lane for each unknown.
        patience = min(most[rows].max(), _ROUND, max(_PATIENCE, 10 * len(rows), x[0].size * 3 // 4))
        x[rows], taken[rows], slow[rows] = quasi_newton(part, x[rows], aim, patience, known)
    allowed, before = np.maximum(-((taken - most) // _NEWTON_STEP), 0), x.copy()
    for row in np.flatnonzero(slow).tolist():
        others = np.arange(row - row % search.starts, row)
        met = others[slow[others] & (abs(before[others] - before[row]).max((1, 2)) < _MET)]
        if len(met):
            x[row], taken[row] = x[met[0]], taken[met[0]]
            objective.follow(row, met[0])
            continue
        x[[row]], steps = newton(objective.of_rows(np.array([row])), x[[row]], aim, allowed[row])
        taken[row] += _NEWTON_STEP * steps
    return x, taken


def _optimise(objective: Objective, own: _Starts, search: Search) -> None:
    """The method of multipliers."""
    x, spent = own.x, own.spent
    problem, starts, tolerance = objective.problem, search.starts, search.tolerance
    constrained, kkt_residual = bool(problem.limits) or problem.worst < 1, np.full(len(x), np.inf)
    rescaled, first = bool(spent.any()), 1e-2 * (constrained and not spent.any())
    for number in range(_ROUNDS):
        loose, left = max(tolerance, first / 4**number), np.maximum(search.iterations - spent, 0)
        most = np.minimum(left, 2 * _ROUND) if constrained else left
        x[:], taken = _descend(objective, own, search, loose, most)
        at = objective.evaluate(x)
        spent += taken
        hopeless = ~np.isfinite(at.value) | (
            (objective.penalty > 1e7) & (at.kkt_residual > kkt_residual * 0.9)
        )
        satisfied = (at.kkt_residual < CRITERIA.feasible / 5) & (
            objective.slackness(at) < CRITERIA.passing / 2 * tolerance
        )
        # A start that is stuck outside the constraints need not be waited for, if another is in.
        stuck = (
            (objective.penalty > 1e4)
            & (at.kkt_residual > kkt_residual * 0.9)
            & satisfied.reshape(-1, starts).any(1).repeat(starts)
        )
        done, exhausted = satisfied & (taken < most) | hopeless | stuck, spent >= search.iterations
        settled = loose == tolerance and (done | exhausted).all()
        if settled and not rescaled:
            rescaled, settled = True, not _shrink_scale(objective, at.cost, starts)
            if not settled:
                continue
        if exhausted.all() or (settled and _resolve(objective, x, starts, at) is at):
            break
        if not settled:
            objective.tighten(at, ~satisfied & (at.kkt_residual > kkt_residual / 4))
            kkt_residual = at.kkt_residual


def solve_batch(
    problem: Problem, lanes: Lanes, idle: np.ndarray, search: Search
) -> dict[str, np.ndarray]:
    """The result's variables, problems first. `lanes` has each problem's members in turn, and
    `idle (problem, control)` is what the controls would be with no policy."""
    objective, rows = _first_guesses(problem, lanes, search)
    allowed = CRITERIA.passing * CRITERIA.feasible
    while True:
        _optimise(objective, rows, search)
        verdict = judge(objective, rows.x, search.tolerance, idle)
        bulging = verdict.bulging & (rows.spent < search.iterations)
        room = _MOST_CUTS // objective.problem.rollout.calls
        if not bulging.any() or room < 2:
            return best_policies(objective, rows.x, verdict, search.starts, search.tolerance)
        # A bulge between two times falls with the square of the gap.
        cuts = np.sqrt(1.5 * verdict.violation[bulging].max() / allowed)
        objective.refine(int(min(room, 2 ** np.ceil(np.log2(cuts)))))
