"""Newton's method in a trust region, for the policies on which L-BFGS is slow.

A limit that binds along a stretch of the path, or a singular arc, makes the objective so
ill-conditioned that a step's gain is lost in rounding before the gradient is small.
"""

import numpy as np

from jaxeco.control.objective import Evaluation, Objective, Problem
from jaxeco.control.quadratic import QuadraticModel

_NUDGE = 1e-7
_MOST_UNKNOWNS = 1000
_MOST_ENTRIES = 2e7  # of the limits' Jacobian
_MOST_STATES = 4_000_000  # in the trajectories that are run together
_ROUNDING = 1e-13


def suits_newton(problem: Problem) -> bool:
    """Whether the dense matrices are small enough."""
    unknowns = problem.timeline.pieces * problem.bounds.shape[1]
    paths = sum(limit.kind == "path" for limit in problem.limits)
    entries = unknowns * problem.members * len(problem.timeline.times) * max(paths, 1)
    return unknowns <= _MOST_UNKNOWNS and entries <= _MOST_ENTRIES


def _flat(parts: list[np.ndarray], rows: int = 1) -> np.ndarray:
    """`(row, point)`: all the points of all the limits."""
    return np.concatenate([np.empty((rows, 0)), *(x.reshape(rows, -1) for x in parts)], 1)


def _multipliers(objective: Objective, at: Evaluation) -> np.ndarray:
    """The objective's own, at every point, in units of the cost's scale."""
    pairs = zip(objective.multipliers, at.excess, strict=True)
    return _flat([old + 0 * excess for old, excess in pairs])[0] / objective.scale


def _model(
    objective: Objective, x: np.ndarray, at: Evaluation, gradient: np.ndarray, held: np.ndarray
) -> QuadraticModel:
    """In units of the cost's scale. The Hessian is the Lagrangian's for the multipliers `held`.

    It and the Jacobian are differences, with a lane for each unknown. The gradient is exact.
    """
    scale, sizes = objective.scale[0], [excess.size for excess in at.excess]
    parts = np.split(held * scale, np.cumsum(sizes, dtype=int))
    multipliers = [parts[i].reshape(excess.shape) for i, excess in enumerate(at.excess)]
    nudges = np.where(x.ravel() > 0.5, -_NUDGE, _NUDGE)
    points = x + np.vstack([0 * nudges, np.diag(nudges)]).reshape(-1, *x.shape[1:])
    found, batch = [], max(1, _MOST_STATES // at.ys.size)
    for some in np.split(points, range(batch, len(points), batch)):
        copies = objective.of_rows(np.zeros(len(some), int))
        there = copies.evaluate(some)
        same = [y.repeat(len(some), 0) for y in multipliers]
        slopes = copies.gradient(there._replace(multipliers=same))[0] / scale
        found.append(_flat([slopes, *there.excess], len(some)))
    table = np.concatenate(found)
    hessian, jacobian = np.split(((table[1:] - table[0]) / nudges[:, None]).T, [x.size])
    rates = np.repeat([objective.rate(size).item() / scale for size in sizes], sizes)
    targets = np.array([limit.kind == "target" for limit in objective.problem.limits], bool)
    return QuadraticModel(
        gradient=(gradient.ravel() - _flat(at.multipliers)[0] @ jacobian) / scale,
        hessian=(hessian + hessian.T) / 2,
        jacobian=jacobian,
        offsets=_flat(at.excess)[0] + _multipliers(objective, at) / rates,
        rates=rates,
        equality=targets.repeat(sizes),
    )


def _step(
    objective: Objective,
    x: np.ndarray,
    at: Evaluation,
    model: QuadraticModel,
    radius: float,
    tolerance: float,
) -> tuple[np.ndarray, Evaluation, np.ndarray, float]:
    """A trial point, its evaluation and multipliers, and its share of the promised gain.

    If that is poor, the step is corrected for the limits' curvature, as Fletcher does.
    """
    box = np.maximum(-x.ravel(), -radius), np.minimum(1 - x.ravel(), radius)
    noise, bent, best = _ROUNDING * max(1, abs(at.value[0] / objective.scale[0])), model, None
    for attempt in range(3):
        d = bent.minimum(*box, tolerance / 20)
        if not attempt:
            promised = model.value(0 * d) - model.value(d)
        trial = x + d.reshape(x.shape)
        trial = np.where(trial < 1e-10, 0, np.where(trial > 1 - 1e-10, 1, trial))
        there = objective.evaluate(trial)
        gain = (at.value[0] - there.value[0]) / objective.scale[0]
        share = (gain + noise) / (max(promised, 0) + noise)
        if best is not None and not share > best[3]:
            break
        best = trial, there, bent.multipliers(d), share
        if share > 0.7 or promised < -noise or not np.isfinite(share) or not best[2].any():
            break
        missed = (_flat(there.excess) - _flat(at.excess))[0] - model.jacobian @ d
        bent = model._replace(offsets=model.offsets + missed)
    assert best is not None
    return best


def newton(
    objective: Objective, x: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """For an objective of one row."""
    at, radius, model, idle = objective.evaluate(x), 0.1, None, 0
    gradient, held = objective.gradient(at)[0], _multipliers(objective, at)
    for iteration in range(most):
        if not objective.optimality(x, gradient)[0] > tolerance or radius < 1e-10 or idle > 3:
            return x, iteration
        if model is None:
            model = _model(objective, x, at, gradient, held)
            if not all(np.isfinite(part).all() for part in model):
                return x, iteration
        trial, there, multipliers, share = _step(objective, x, at, model, radius, tolerance)
        length = abs(trial - x).max()
        if share > 0.01 and np.isfinite(slope := objective.gradient(there)[0]).all():
            idle = idle + 1 if at.value - there.value < _ROUNDING * objective.scale else 0
            x, at, gradient, held, model = trial, there, slope, multipliers, None
        else:
            share = 0
        radius = length / 4 if share < 0.25 else max(radius, 2 * length * (share > 0.7))
    return x, most
