"""Turn rays that end elsewhere until each is the shortest of those around it."""

import numpy as np

from jaxeco.ensemble.members import joined, put, take
from jaxeco.recovery.rays import Rays, Space

_ROUGH, _FINE = 1e-4, 1e-7  # the precision of a crossing, relative to its length
_STEEPEST = 16.0  # the tangent of the most glancing angle that a difference can measure
_ITERATIONS = 40
_DOWNHILL = 2.0 ** np.r_[-9:-3, -3:2.1:0.5]
_ONWARD = 2.0 ** np.arange(-1, 4)
_RANDOM = 16


def distinct(space: Space, rays: Rays, apart: float, most: int) -> np.ndarray:
    """Positions of up to `most` rays of each owner, taken in order, that land `apart` of their
    length from each other. The first ray to each end is taken too, up to as many again."""
    tips, chosen = space.place(rays, rays.length), []
    for owner in np.unique(rays.owner):
        left = own = np.flatnonzero(rays.owner == owner)
        chosen += own[np.sort(np.unique(rays.end[own], return_index=True)[1])][:most].tolist()
        for _ in range(most):
            if len(left):
                chosen.append(left[0])
                gap = space.norm.length(tips[:, left] - tips[:, left[:1]])
                left = left[gap > apart * rays.length[left]]
    return np.unique(np.array(chosen, int))


def _slope(space: Space, rays: Rays, stride: np.ndarray, precision: float) -> np.ndarray:
    """The gradient of the logarithm of each ray's length with respect to its heading.

    Against a flat boundary, the heading less this is the normal.
    """
    axes, slope = np.flatnonzero(space.norm.movable), np.zeros(rays.heading.shape)
    if len(axes) == 1:
        return slope
    parent, nudge = np.repeat(np.arange(len(stride)), len(axes)), 1.6 * precision**0.5
    axis, base = np.tile(axes, len(stride)), take(rays, parent)
    turned = space.aim(base.owner, base.origin, base.heading + nudge * np.eye(len(slope))[:, axis])
    window = _STEEPEST * nudge
    enough = np.maximum(0.02 * nudge * stride[parent], precision)
    turned = space.shortened(
        turned._replace(length=base.length * (1 + window)), enough, 1 - 2 * window
    )
    slope[axis, parent] = (turned.length / base.length - 1) / nudge
    return slope - rays.heading * (slope * rays.heading).sum(0)


def _candidates(space: Space, rays: Rays, earlier: Rays, slope: np.ndarray) -> list[Rays]:
    """Rays to try in place of each: down the slope, onward as it has been moving, and at random
    for the corners that a slope cannot see. On a moving attractor the origin moves too."""
    owner, origin, heading, random = rays.owner, rays.origin, rays.heading, space.random

    def noise(low: float, high: float) -> np.ndarray:
        size = low * (high / low) ** random.random(len(owner)) / np.sqrt(len(origin))
        return size * random.normal(size=origin.shape)

    tried = []
    if space.norm.movable.sum() > 1:
        tried += [(origin, heading - t * slope) for t in _DOWNHILL]
        tried += [(origin, heading + noise(1e-3, 1)) for _ in range(_RANDOM)]
    moves, weights = space.extent[owner].any(), space.norm.weights
    for t in _ONWARD:
        start = space.nearest(owner, origin + t * (origin - earlier.origin)) if moves else origin
        tried.append((start, heading + t * (heading - earlier.heading)))
    if moves:
        tip = space.place(rays, rays.length)
        start = space.nearest(owner, tip)
        tried.append((start, weights * (tip - start)))
        for _ in range(2 * _RANDOM):
            start = space.nearest(owner, origin + space.extent[owner] * noise(3e-4, 0.3) / weights)
            tried.append((start, heading))
    return [space.aim(owner, *pair) for pair in tried]


def _descend(space: Space, rays: Rays, precision: float) -> tuple[Rays, np.ndarray]:
    """The rays at their local minima, and which were still shortening when the search ended.

    A ray is left where it is once it has joined a shorter one, or cannot catch up with it.
    """
    rays = space.shortened(rays, precision)
    count = len(rays.owner)
    history, going = [take(rays, slice(None))] * 2, np.arange(count)
    stride, gains = np.full(count, 100 * precision**0.5), np.tile(rays.length, (2, 1))
    for _ in range(_ITERATIONS):
        least = space.least(rays)[rays.owner]
        hopeful = (rays.length - 10 * gains.max(0) <= least) & (
            gains.max(0) > 10 * precision * rays.length
        )
        hopeful &= least < 1.001 * space.doubt[rays.owner]
        going = going[hopeful[going]]
        going = going[rays.length[going].argsort(kind="stable")]
        going = going[distinct(space, take(rays, going), 0.02, count)]
        if not len(going):
            break
        now = take(rays, going)
        tried = _candidates(
            space, now, take(history[0], going), _slope(space, now, stride[going], precision)
        )
        parent = np.tile(np.arange(len(going)), len(tried))
        trial = joined(tried)._replace(length=now.length[parent] * (1 - 3 * precision))
        trial = trial._replace(end=space.ends(trial, trial.length))
        better = space.elsewhere(trial.owner, trial.end)
        trial, parent = take(trial, better), parent[better]
        trial = space.shortened(trial, precision, race=parent)
        order = trial.length.argsort(kind="stable")
        winners = order[np.unique(parent[order], return_index=True)[1]]
        history = [history[1], take(rays, slice(None))]
        put(rays, going[parent[winners]], take(trial, winners))
        stride[going] = np.linalg.norm(rays.heading[:, going] - now.heading, axis=0)
        gains[:, going] = gains[1, going], now.length - rays.length[going]
    unfinished = np.zeros(count, bool)
    unfinished[going] = gains[:, going].max(0) > 1000 * precision * rays.length[going]
    return rays, unfinished


def descend(space: Space, rays: Rays) -> tuple[Rays, np.ndarray]:
    """The best of each owner's rays at their local minima, and which were still shortening.

    All descend roughly first, because a member lingers the longer the nearer it is to a boundary.
    """
    rays = _descend(space, rays, _ROUGH)[0]
    rays = take(rays, rays.length < 1.005 * space.least(rays)[rays.owner])
    with space.prober.finer(_FINE / 100):
        return _descend(space, rays, _FINE)
