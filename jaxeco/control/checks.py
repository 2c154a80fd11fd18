"""What is claimed of optimised policies, checked by an independent run under error control."""

from typing import NamedTuple

import numpy as np

from jaxeco.control.objective import Evaluation, Objective
from jaxeco.control.transcription import transcription_of
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take

_CUTS = (8, 128)  # the fewest and most samples of a segment


class Verdict(NamedTuple):
    """For each row."""

    exact: Evaluation
    uncontrolled: np.ndarray
    costates: np.ndarray
    optimality: np.ndarray
    violation: np.ndarray
    """At any time, whereas `exact` has that at the segments' ends."""
    bulging: np.ndarray
    """It passes a limit only between those, so imposing that more often would help."""
    feasible: np.ndarray
    converged: np.ndarray


def _highest(samples: np.ndarray, cuts: int) -> np.ndarray:
    """Over the first axis, with a parabola through each peak inside a segment."""
    before, here, after = samples[:-2], samples[1:-1], samples[2:]
    inside = (np.arange(1, len(samples) - 1) % cuts > 0)[:, None]
    rise = (after - before) ** 2 / (8 * (2 * here - before - after))
    peaks = np.where(inside & (here > np.maximum(before, after)), here + rise, here)
    return np.maximum(samples.max(0), peaks.max(0))


def _path_violation(objective: Objective, x: np.ndarray) -> np.ndarray:
    """The most by which each row passes a floor or a ceiling, between the segments' ends too."""
    problem, found = objective.problem, np.zeros(len(x))
    paths = [limit for limit in problem.limits if limit.kind == "path"]
    if paths and transcription_of(problem.rollout.engine.system).has_between:
        cuts = int(np.clip(4 * objective.substeps, *_CUTS))
        dense, watched = problem.refined(cuts), [limit.which for limit in paths]
        ys = dense.rollout.exact(objective.lanes, dense.spread(x), watched)
        for limit, path in zip(paths, ys.swapaxes(0, 1), strict=True):
            excess = _highest(limit.excess(path), cuts)
            found = np.maximum(found, excess.reshape(len(x), -1).max(1))
    return found


def judge(objective: Objective, x: np.ndarray, tolerance: float, idle: np.ndarray) -> Verdict:
    """`idle (problem, control)` is what the controls would be with no policy."""
    problem, passing = objective.problem, CRITERIA.passing
    stepped = objective.evaluate(x)
    gradient, costates = objective.gradient(stepped)
    # The gap of the Lagrangian, and what its multipliers claim for limits that are not reached.
    optimality = objective.optimality(x, gradient) + objective.slackness(stepped)
    # One adaptive run serves every policy, and the uncontrolled system beside them.
    us = problem.spread(x)
    count = us.shape[2]
    first = np.arange(count).reshape(len(idle), -1)[:, : problem.members]
    still = np.broadcast_to(idle.T.repeat(problem.members, 1), (*us.shape[:2], first.size))
    both = take(objective.lanes, np.append(np.arange(count), first))
    ys = problem.rollout.exact(both, np.concatenate([us, still], 2))
    exact = objective.evaluate(x, ys[..., :count])
    allowed, at_start = passing * CRITERIA.feasible, np.zeros(count)
    for limit in (limit for limit in problem.limits if limit.kind == "path"):
        at_start = np.maximum(at_start, limit.excess(objective.lanes.y0[limit.which]))
    at_nodes = np.maximum(exact.violation, at_start.reshape(len(x), -1).max(1))
    violation = np.maximum(at_nodes, _path_violation(objective, x))
    bulging = (at_nodes <= allowed) & (violation > allowed)
    feasible = np.isfinite(exact.value) & (violation <= allowed)
    size = np.maximum(objective.scale, abs(exact.cost))
    converged = (
        feasible
        & (abs(exact.cost - stepped.cost) <= passing * CRITERIA.resolved_cost * size)
        & (optimality <= passing * tolerance)
        & (stepped.kkt_residual <= allowed)
    )
    costates = np.concatenate([costates, objective.partials(stepped)[0][-1:]])
    idling = ys[..., count:]
    return Verdict(exact, idling, costates, optimality, violation, bulging, feasible, converged)


def count_optima(objective: Objective, x: np.ndarray, verdict: Verdict, starts: int) -> np.ndarray:
    """Converged policies are one optimum if they cost the same, and so does the one midway."""
    rows, margin = np.arange(len(x)), CRITERIA.same_cost * objective.scale
    cost, repeated = np.where(verdict.converged, verdict.exact.cost, np.nan), np.zeros(len(x), bool)
    for back in range(1, starts):
        earlier = np.maximum(rows - back, 0)
        same = (rows % starts >= back) & (abs(cost - cost[earlier]) <= margin) & ~repeated
        if len(some := np.flatnonzero(same)):
            midway = objective.of_rows(some).evaluate((x[some] + x[earlier[some]]) / 2)
            repeated[some] = midway.value <= verdict.exact.value[some] + 2 * margin[some]
    return (verdict.converged & ~repeated).reshape(-1, starts).sum(1)


def best_policies(
    objective: Objective, x: np.ndarray, verdict: Verdict, starts: int, tolerance: float
) -> dict[str, np.ndarray]:
    """The result's variables, problems first."""
    problem, exact, feasible = objective.problem, verdict.exact, verdict.feasible
    bonus = verdict.converged * CRITERIA.passing * tolerance * objective.scale
    merit = np.where(feasible, exact.cost - bonus, verdict.violation)
    keys = [key.reshape(-1, starts) for key in (merit, ~feasible, ~np.isfinite(exact.value))]
    best = np.arange(0, len(x), starts) + np.lexsort(keys)[:, 0]
    rivals = np.where(feasible, exact.cost, np.nan).reshape(-1, starts)
    worse = (rivals - exact.cost[best, None]) / objective.scale[best, None] > CRITERIA.same_cost
    optima, schedule = count_optima(objective, x, verdict, starts), problem.schedule(x[best])
    pulses = np.flatnonzero(problem.timeline.fires.any(1))
    spent = [
        excess[best].max((1, 2)) * limit.unit + limit.level
        for limit, excess in zip(problem.limits, exact.excess, strict=True)
        if limit.argument == "budget"
    ]

    def paths(values: np.ndarray, at: np.ndarray = problem.timeline.edges) -> np.ndarray:
        """`(row, member, time, state)` at some of the segments' edges."""
        values = values[at, : problem.states].transpose(2, 0, 1)
        return values.reshape(len(values) // problem.members, problem.members, *values.shape[1:])

    return {
        "cost": exact.cost[best],
        "converged": verdict.converged[best],
        "optimality": verdict.optimality[best],
        "feasible": feasible[best],
        "violation": verdict.violation[best],
        "starts_agree": np.isfinite(rivals).all(1) & ~worse.any(1) & (optima <= 1),
        "n_optima": optima,
        "start_cost": rivals,
        "schedule": schedule,
        "spent": np.reshape(spent, (len(spent), len(best))).T,
        "sample_cost": exact.costs[best],
        "trajectory": paths(exact.ys)[best],
        "uncontrolled": paths(verdict.uncontrolled),
        "costate": paths(verdict.costates)[best],
        "pulse_control": schedule[:, problem.timeline.piece_of[pulses]],
        "before_pulse": paths(exact.ys, pulses)[best],
        "after_pulse": paths(exact.ys, pulses + 1)[best],
        # Only for the warnings:
        "costs_differ": worse.any(1),
        "feasible_at_nodes": exact.violation[best] <= CRITERIA.passing * CRITERIA.feasible,
    }
