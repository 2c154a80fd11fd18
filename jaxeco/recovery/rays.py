"""Feasible displacements from attractors, and how far each can go before it ends elsewhere."""

from typing import NamedTuple

import numpy as np

from jaxeco.basin.bisection import Bracket, narrow
from jaxeco.basin.probes import UNKNOWN, Prober
from jaxeco.ensemble.members import take

SPARED = 1e-9
"""The share of a population that is left by a shock that stops short of removing it."""


class Norm(NamedTuple):
    """How displacements are measured, and which are allowed."""

    weights: np.ndarray
    """`(state, 1)`: a displacement's length is the Euclidean one of its product with these."""
    movable: np.ndarray
    """`(state, 1)`."""
    removal: bool
    """Whether a shock may leave nothing of a species."""

    def length(self, displacement: np.ndarray) -> np.ndarray:
        """Of each column."""
        return np.hypot.reduce(self.weights * displacement, 0, initial=0)


class Rays(NamedTuple):
    """Rays along the last axis. One that meets a face, where a population is zero, slides on."""

    owner: np.ndarray
    origin: np.ndarray
    """A state on the owner's attractor."""
    heading: np.ndarray
    """A unit vector in weighted states."""
    spared: np.ndarray
    """The share of each population at which the ray slides."""
    length: np.ndarray
    end: np.ndarray
    """Where a shock of that length ends."""


def points_of(prober: Prober, number: int) -> np.ndarray:
    """`(state, point)` on one of the prober's attractors."""
    attractor = prober.mapper.attractors.found[number]
    return attractor.cloud.y if attractor.cloud else attractor.verdict.mean


class Space:
    """The surroundings of some attractors, the *owners*, which are probed together."""

    def __init__(self, prober: Prober, homes: np.ndarray, norm: Norm) -> None:
        from scipy.spatial import KDTree  # slow to import

        self.prober, self.homes, self.norm = prober, homes, norm
        self.populations = prober.mapper.evolution.populations[:, None]
        evolution = prober.mapper.evolution
        self.normals = evolution.level_sets((), 1).normals((norm.movable / norm.weights).T)[0]
        """`(total, state)`: no shock changes a conserved total."""
        self.points = [points_of(prober, number) for number in homes]
        self.trees = [KDTree((norm.weights * y).T) for y in self.points]
        self.extent = np.array([norm.length(np.ptp(y, axis=1)[:, None])[0] for y in self.points])
        self.doubt = np.full(len(homes), np.inf)
        """For each owner, the shortest shock that was followed without a verdict."""
        self.spared = np.full((len(norm.weights), len(homes)), 0.0 if norm.removal else SPARED)
        """`(state, owner)`, for the rays that are yet to be aimed."""
        self.random = np.random.default_rng(0)

    def aim(self, owner: np.ndarray | int, origin: np.ndarray, heading: np.ndarray) -> Rays:
        """Rays with as much of `heading` as is allowed, and no length yet."""
        heading = heading * self.norm.movable
        heading = np.where(self.populations & (origin == 0), np.maximum(heading, 0), heading)
        if len(self.normals):
            kept = heading - np.linalg.pinv(self.normals) @ self.normals @ heading
            heading = np.where(abs(kept) > 1e-12 * abs(heading).max(0), kept, 0)
        size = np.hypot.reduce(heading, 0, initial=0)
        row = np.zeros(len(size), int)
        unit = heading / np.where(size > 0, size, 1)
        spared = self.spared[:, owner + row]
        return Rays(owner + row, origin + 0 * unit, unit, spared, row + np.inf, row + UNKNOWN)

    def scatter(self, owner: int, count: int) -> Rays:
        """Random rays from all over an attractor. Half of them move only some of the species."""
        points, random = self.points[owner], self.random
        origin = points[:, random.integers(points.shape[1], size=count)]
        heading = random.normal(size=origin.shape)
        heading = np.where(self.populations & (origin == 0), abs(heading), heading)
        if self.norm.movable.sum() > 2:
            draw = np.where(self.norm.movable, random.random(origin.shape), np.inf)
            share = np.maximum(2 * random.random(count), np.sort(draw, 0)[1])
            heading *= draw <= share
        return self.aim(owner, origin, heading)

    def nearest(self, owner: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The point of each owner's attractor that is nearest to `y`."""
        found = np.empty(y.shape)
        for i in np.unique(owner):
            index = self.trees[i].query((self.norm.weights * y[:, owner == i]).T)[1]
            found[:, owner == i] = self.points[i][:, index]
        return found

    def room(self, rays: Rays) -> np.ndarray:
        """How far each weighted state can fall."""
        room = self.norm.weights * rays.origin * (1 - rays.spared)
        return np.where(self.populations, room, np.inf)

    def _slide(self, heading: np.ndarray, held: np.ndarray, room: np.ndarray) -> np.ndarray:
        """A step of length 1, in which those that are `held` use up their `room`."""
        base, onward = np.where(held, -room, 0), np.where(held, 0, heading)
        if len(self.normals):  # the others make up for them
            inverse = np.linalg.pinv(self.normals * ~held.T[:, None])
            base, onward = (
                x - np.einsum("rst,tr->sr", inverse, self.normals @ x) for x in (base, onward)
            )
        free, rest = (onward**2).sum(0), np.maximum(1 - (base**2).sum(0), 0)
        return base + onward * np.where(free > 1e-24, np.sqrt(rest / free), 0)

    def place(self, rays: Rays, length: np.ndarray) -> np.ndarray:
        """The states that lie `length` from the origins, or as far as each ray goes."""
        with np.errstate(all="ignore"):
            room, held = self.room(rays) / length, np.zeros(rays.origin.shape, bool)
            for _ in range(len(room) + 1):
                step = self._slide(rays.heading, held, room)
                more = ~held & (step < 0) & (step <= -room)
                if not more.any():
                    break
                held |= more
            y = rays.origin + step * length / self.norm.weights
        return np.where(held | (self.populations & (y < 0)), rays.spared * rays.origin, y)

    def removes(self, rays: Rays) -> np.ndarray:
        """Which shocks leave nothing of a species."""
        gone = self.place(rays, rays.length) == 0
        return (gone & self.populations & (rays.origin > 0)).any(0)

    def ends(self, rays: Rays, length: np.ndarray, thorough: bool = False) -> np.ndarray:
        """Where each shock ends. Unless `thorough`, a straggler may be left as unknown."""
        self.prober.mapper.holds, self.prober.mapper.hurried = True, not thorough
        ends = self.prober.ends(self.place(rays, length))
        if thorough:
            np.minimum.at(self.doubt, rays.owner[ends == UNKNOWN], length[ends == UNKNOWN])
        return ends

    def elsewhere(self, owner: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which ends are known not to be their owner's attractor."""
        return (ends != self.homes[owner]) & (ends != UNKNOWN)

    def leaving(self, rays: Rays, lengths: np.ndarray) -> Rays:
        """The rays that end elsewhere from any of `lengths (ray, place)`, each with its first.

        A length may be NaN, to be passed over. So is a shock that all but removes a species
        whose removal is known to be enough: it is slow to follow, and cannot be the shortest.
        """
        ends, tried = self.homes[rays.owner, None] + np.zeros(lengths.shape, int), lengths >= 0
        if self.norm.removal:
            each = take(rays, np.nonzero(tried)[0])
            least = each.spared * each.origin
            tried[tried] = ~((self.place(each, lengths[tried]) <= least) & (least > 0)).any(0)
        ends[tried] = self.ends(take(rays, np.nonzero(tried)[0]), lengths[tried], thorough=True)
        away = self.elsewhere(rays.owner[:, None], ends)
        first = (np.arange(len(away)), np.where(away, lengths, np.inf).argmin(1))
        return take(rays._replace(length=lengths[first], end=ends[first]), away.any(1))

    def shortened(
        self,
        rays: Rays,
        precision: np.ndarray | float,
        low: float = 0.0,
        race: np.ndarray | None = None,
    ) -> Rays:
        """Rays cut back to their first crossing above the share `low` of their length."""
        found = narrow(
            lambda paths, places: self.ends(take(rays, paths), places),
            self.homes[rays.owner],
            Bracket(low * rays.length, rays.length, rays.end),
            precision * rays.length,
            int(self.prober.effort * max(128, 1024 // len(self.populations))),
            race,
        )
        return rays._replace(length=found.high, end=found.end)

    def least(self, rays: Rays) -> np.ndarray:
        """For each owner, the length of its shortest ray."""
        least = np.full(len(self.homes), np.inf)
        np.minimum.at(least, rays.owner, rays.length)
        return least
