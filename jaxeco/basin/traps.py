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
from jaxeco.local.stability import jacobian_from_inside
from jaxeco.system import scales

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


def trapping_ellipsoid(
    flow: Any, verdict: Verdict, like: Members, scale: np.ndarray
) -> Ellipsoid | None:
    """The largest level set of a quadratic Lyapunov function that contracts at thousands of
    points spread through its volume, less a margin. The arguments are those of one member."""
    centre, support, scale, n = verdict.mean.T, verdict.support.T, scale.T, len(scale)
    unit = scales.local_units(flow.populations, centre, scale)
    if not support.any():
        return Ellipsoid(centre[0], np.zeros((n, n)))
    jacobian = jacobian_from_inside(flow, centre, like.varied, scale * support)
    levels, values = (
        flow.level_sets(like.varied, 1),
        _linalg.eigenvalues(jacobian[:, support[0]][:, :, support[0]]),
    )
    spiral = slow_spiral(_linalg.leading(levels.without_zeros(values, support)))
    function = QuadraticLyapunov.around(
        centre, like.varied, jacobian, unit, support, spiral, levels
    )
    if (
        not np.isfinite(function.matrix).all()
        or not abs(function.axes).max() > 1e-12 * function.matrix.max() ** -0.5
    ):
        return None
    rays = function.rays(4096)
    radius, shares = 0.5 / abs(rays).max(), 0.02 + 0.98 * weyl_sequence(rays.shape[2], 0)
    for _ in range(6):
        depth = radius * shares
        falls = function.contracts(flow, depth * rays)[0] | ~rays[0].any(0)
        if falls.all():
            shape = (
                function.matrix[0]
                * support
                * support.T
                / (unit * unit.T * (CRITERIA.trap_margin * radius) ** 2)
            )
            return Ellipsoid.of(centre[0], shape)
        radius = 0.9 * depth[~falls].min()
    return None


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
