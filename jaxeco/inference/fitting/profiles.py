"""Profile likelihood intervals: every unknown, both ways, as one batch."""

from typing import NamedTuple

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.inference.fitting.least_squares import Objective, levenberg_marquardt

_POINTS = 40  # at most, on each side
_STRIDE = 0.3  # of the root of the cutoff, between points
_FAR = 20.0  # e-folds beyond which an interval is open


class Profiles(NamedTuple):
    limits: np.ndarray
    """`(2, unknown)`, as coordinates. NaN where no limit could be established."""
    points: np.ndarray
    """`(unknown, point)`, in order and padded with NaN."""
    rises: np.ndarray
    """Of the deviance at those."""
    lowest: np.ndarray
    """`(unknown,)`: the best point that was met."""


class _Side(NamedTuple):
    """A point on each side of each profile."""

    x: np.ndarray
    distance: np.ndarray
    root: np.ndarray
    """Of the rise in deviance, which is about linear in the distance."""

    def where(self, rows: np.ndarray, new: "_Side") -> "_Side":
        return _Side(
            *(
                np.where(rows.reshape(-1, *[1] * (a.ndim - 1)), b, a)
                for a, b in zip(self, new, strict=True)
            )
        )


def profiles(
    objective: Objective, x: np.ndarray, value: float, errors: np.ndarray, cutoff: float
) -> Profiles:
    """Step out from the optimum `x`, refitting the other unknowns, until the deviance has risen
    by `cutoff`. Then close in on that place."""
    edges, size, goal = objective.predictor.unknowns.edges, len(x), np.sqrt(cutoff)
    own, sign = np.tile(np.eye(size, dtype=bool), (2, 1)), np.repeat([-1.0, 1.0], size)
    origin, zero = np.tile(x, 2), np.zeros(2 * size)
    room = np.minimum(abs(edges.ravel() - origin), _FAR + np.maximum(-sign * origin, 0))
    inside = behind = _Side(np.tile(x, (2 * size, 1)), zero, zero)
    outside = _Side(inside.x, zero + np.inf, zero + np.inf)
    step = np.fmin(np.tile(errors, 2) * _STRIDE * goal, 0.5)
    limits, going, trail = (
        np.where(room > 0, np.nan, edges.ravel()),
        room > 0,
        [(origin[:size], zero[:size])],
    )
    lowest, least = x, value
    for number in range(_POINTS):
        if not going.any():
            break
        closing, width = np.isfinite(outside.distance), outside.distance - inside.distance
        share = (goal - inside.root) / (outside.root - inside.root)
        share = np.where(np.isfinite(outside.root) & (number % 4 < 3), share, 0.5)
        distance = np.minimum(inside.distance + np.where(closing, share * width, step), room)
        # The others follow the line through the last two points that are known to be good.
        ahead = np.nan_to_num(
            (distance - inside.distance) / (inside.distance - behind.distance), posinf=0
        )
        start = (inside.x + ahead[:, None] * (inside.x - behind.x)).clip(*edges)
        held = (origin + sign * distance)[:, None]
        bounds = [np.where(own, held, edge)[going] for edge in edges]
        starts = np.where(own, held, [start, inside.x])[:, going].reshape(-1, size)
        found = levenberg_marquardt(objective, starts, np.tile(bounds, (1, 2, 1)), 60)
        pick = found.value.reshape(2, -1).argmin(0) * going.sum() + np.arange(going.sum())
        new, settled = _Side(start, distance, zero + np.nan), np.zeros_like(going)
        new.x[going], settled[going] = found.x[pick], found.settled[pick]
        new.root[going] = np.sqrt(np.maximum(found.value[pick] - value, 0))
        if found.value.min() < least:
            lowest, least = found.x[found.value.argmin()], found.value.min()
        trail += zip(
            *(
                np.where(np.isfinite(new.root), a, np.nan).reshape(2, -1)
                for a in (held[:, 0], new.root**2)
            ),
            strict=True,
        )
        within = new.root < goal
        pace = (_STRIDE * goal / abs(new.root - inside.root)).clip(0.5, 2)
        step = np.where(within, np.minimum(step * pace, 2.5), step)
        behind = behind.where(within & ~closing, inside)
        inside, outside = inside.where(within, new), outside.where(going & ~within, new)
        # A refit that has not settled overstates the rise, and so would narrow the interval.
        met = going & (abs(new.root - goal) < CRITERIA.profile_limit)
        narrow = going & (outside.distance - inside.distance < 1e-7 * outside.distance)
        limits = np.where(met & settled, held[:, 0], limits)
        limits = np.where(open_ := within & (distance >= room), edges.ravel(), limits)
        going &= ~(met | narrow | open_)
    points, rises = (np.array(part).T for part in zip(*trail, strict=True))
    order = np.argsort(points, 1)[:, : np.isfinite(points).sum(1).max()]
    points, rises = (np.take_along_axis(part, order, 1) for part in (points, rises))
    return Profiles(limits.reshape(2, size), points, rises, lowest)
