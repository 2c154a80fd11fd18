"""Trapping regions: a member that enters one belongs to its attractor, and so can stop."""

from typing import Any

import numpy as np

from jaxeco import _linalg
from jaxeco._sequences import weyl_sequence
from jaxeco.attractors.lyapunov_function import QuadraticLyapunov, slow_spiral
from jaxeco.attractors.verdict import WANDERING, Verdict
from jaxeco.basin.cloud import FOREVER, Cloud
from jaxeco.basin.regions import Ellipsoid, Trap, Tube
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_point, to_state
from jaxeco.local.stability import eigenvalues_within, jacobian_from_inside
from jaxeco.system import scales

_RAYS = 4096
_STATES_AT_ONCE = 16  # of all the sinks that are tested together; more would not fit a cache
_RADII = 0.2 / 2.0 ** np.arange(8)  # of a tube, in units of the orbit's range


def trap_of(
    shape: Ellipsoid | Tube, attractor: int, evolution: Evolution, verdict: Verdict, like: Members
) -> Trap:
    """Only for members with the totals of the one it was made for, and no further species."""
    tube, totals = isinstance(shape, Tube), evolution.invariants.count > 0
    return Trap(
        shape=shape,
        residents=tube & evolution.populations[:, None] & np.isfinite(verdict.point),
        invaders=~verdict.support,
        levels=evolution.level_sets(like.varied, 1).matrix[0] if totals else None,
        totals=evolution.totals_at(verdict.point, like).T if totals else None,
        attractor=attractor,
        visits=CRITERIA.trap_visits if tube and verdict.kind[0] in WANDERING else 1,
    )


def trapping_ellipsoids(
    flow: Any, verdict: Verdict, like: Members, scale: np.ndarray
) -> list[Ellipsoid | None]:
    """For each member's equilibrium, the largest level set of a quadratic Lyapunov function that
    contracts at thousands of points spread through its volume, less a margin."""
    n, some = len(scale), np.flatnonzero(verdict.support.any(0))
    # With no species at all, nothing can move.
    shapes: list[Ellipsoid | None] = [Ellipsoid(x, np.zeros((n, n))) for x in verdict.mean.T]
    most = max(1, _STATES_AT_ONCE // n)
    for index in (some[i : i + most] for i in range(0, len(some), most)):
        centre, support, size, varied = take(
            (verdict.mean, verdict.support, scale, like.varied), index
        )
        function = _lyapunov_functions(flow, centre.T, support.T, size.T, varied)
        reach = CRITERIA.trap_margin * _contracting_radii(flow, function)[:, None] * function.unit
        matrices = _linalg.restrict(
            function.matrix / (reach[:, None] * reach[..., None]), support.T, 0
        )
        for i, y, matrix, known in zip(index, centre.T, matrices, reach[:, 0] > 0, strict=True):
            shapes[i] = Ellipsoid.of(y, matrix) if known else None
    return shapes


def _lyapunov_functions(
    flow: Any, centre: np.ndarray, support: np.ndarray, scale: np.ndarray, varied: Any
) -> QuadraticLyapunov:
    """Arrays are `(sink, state)`."""
    unit = scales.local_units(flow.populations, centre, scale)
    jacobian = jacobian_from_inside(flow, centre, varied, scale * support)
    levels = flow.level_sets(varied, len(centre))
    spiral = slow_spiral(_linalg.leading(eigenvalues_within(jacobian, support, levels)))
    return QuadraticLyapunov.around(centre, varied, jacobian, unit, support, spiral, levels)


def _contracting_radii(flow: Any, function: QuadraticLyapunov) -> np.ndarray:
    """For each sink, the root of a level within which its function falls; NaN if none is found."""
    width, found = abs(function.axes).max((1, 2)), np.full(len(function.centre), np.nan)
    with np.errstate(all="ignore"):
        going = np.isfinite(function.matrix).all((1, 2))
        going = np.flatnonzero(going & (width > 1e-12 * function.matrix.max((1, 2)) ** -0.5))
    rays = (function := function.only(going)).rays(_RAYS)
    radius, shares = 0.5 / abs(rays).max((1, 2)), 0.02 + 0.98 * weyl_sequence(rays.shape[2], 0)
    for _ in range(6):
        if not len(going):
            break
        depth = radius[:, None] * shares
        falls = function.contracts(flow, depth[:, None] * rays) | ~rays.any(1)
        done = falls.all(1)
        found[going[done]] = radius[done]
        radius = 0.9 * np.where(falls, np.inf, depth).min(1)[~done]
        going, rays, function = going[~done], rays[~done], function.only(~done)
    return found


def _trial_starts(cloud: Cloud, support: np.ndarray, reach: np.ndarray, random: Any) -> np.ndarray:
    """Points `(state, trial)` at each distance in `reach` from the cloud, along the `support`."""
    y, logs = cloud.y[:, random.integers(cloud.y.shape[1], size=len(reach))], cloud.logs
    push = random.normal(size=y.shape) * support[:, None]
    push *= reach / np.linalg.norm(push, axis=0)
    unit = cloud.unit[: len(y), None] * np.ones_like(y)
    # A population moves by whichever of its two measures allows less.
    y[logs] = np.maximum(y[logs], 1e-300)
    unit[logs] = np.minimum(unit[logs] / y[logs], cloud.unit[len(y) : len(y) + logs.sum(), None])
    moved = np.where(cloud.populations[:, None], abs(y + push * unit), y + push * unit)
    point = to_point(np.where(logs[:, None], y, moved), cloud.populations)
    point[logs] += (push * unit)[logs]
    return point


def trapping_tube(
    evolution: Evolution, verdict: Verdict, like: Members, cloud: Cloud, patience: int
) -> Tube | None:
    """Half the widest tube from within which hundreds of trial starts all come much closer."""
    populations, support, random = (
        cloud.populations,
        verdict.support[:, 0],
        np.random.default_rng(0),
    )
    if not len(radii := _RADII[2 * cloud.grain < _RADII]):
        return None
    reach = np.repeat(radii, 192) * random.uniform(0.5, 1, 192 * len(radii))
    totals, like = evolution.totals_at(verdict.point, like), take(like, np.zeros(len(reach), int))
    point = evolution.on_level(_trial_starts(cloud, support, reach, random), totals, like)
    trials = members_at(point, like, populations)
    goal = np.maximum(
        CRITERIA.trap_approach * cloud.distance(to_state(point, populations)), cloud.grain
    )
    away, steps, spent = np.arange(len(reach)), 16, 0
    while len(away) and spent < patience:
        evolution.advance(trials, steps, FOREVER)
        away, trials = take((away, trials), ~(cloud.distance(trials.state.y, 0.1) <= goal[away]))
        spent += steps
        steps = max(steps, spent // 6 | 1)
    safe = radii[radii < reach[away].min(initial=np.inf)]
    return Tube.around(cloud, safe[0] / 2) if len(safe) else None
