"""The minimal shock: the shortest feasible displacement from an attractor that ends elsewhere.

A few rays bound it, many survey the ball within twice that bound, the most promising descend to
local minima, and fresh random shocks then look for anything shorter.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxeco.basin.probes import UNKNOWN, Prober
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import joined, put, take
from jaxeco.recovery.descent import descend, distinct
from jaxeco.recovery.rays import SPARED, Norm, Rays, Space, points_of

_RUNGS = 4.0 ** np.arange(6)
_AUDITS = 4
_CHECK_RTOL = 1e-11


class Shock(enum.StrEnum):
    """The values of `shock_kind`."""

    TIPPING = "tipping"
    REMOVAL = "removal"
    ANY = "any"
    NONE_FOUND = "none-found"
    UNFINISHED = "unfinished"
    UNDECIDED = "undecided"
    UNCONFIRMED = "unconfirmed"


class Shocks(NamedTuple):
    """Attractors along the last axis."""

    length: np.ndarray
    direction: np.ndarray
    """In the states' own units, and of length one in the norm."""
    origin: np.ndarray
    end: np.ndarray
    kind: np.ndarray
    checked: np.ndarray
    radius: np.ndarray
    """Within it, every shock that was tried came back."""


def _seeds(space: Space, owner: int, starts: np.ndarray, ends: np.ndarray) -> Rays:
    """Rays along each axis, towards zero, and towards the nearest states known to end elsewhere."""
    points, weights, prober = space.points[owner], space.norm.weights, space.prober
    axes = np.eye(len(points))[:, space.norm.movable[:, 0]]
    extremes = points[:, np.unique([points.argmin(1), points.argmax(1)])]
    rays = [space.aim(owner, y[:, None], np.hstack([axes, -axes])) for y in extremes.T]
    rays.append(space.aim(owner, extremes, -weights * extremes))
    away = space.elsewhere(np.array(owner), ends)
    others = set(range(len(prober.mapper.attractors.found))) - {space.homes[owner]}
    goals = np.hstack([starts[:, away], *(points_of(prober, i)[:, :1] for i in others)])
    groups = np.concatenate([ends[away], -3 - np.arange(len(others))])
    origins = space.nearest(np.full(len(groups), owner), goals)
    order = space.norm.length(goals - origins).argsort(kind="stable")
    near = np.concatenate([order[:0], *(order[groups[order] == g][:4] for g in np.unique(groups))])
    return joined([*rays, space.aim(owner, origins[:, near], weights * (goals - origins)[:, near])])


def _removals(space: Space) -> Rays:
    """Each species taken away when it is rarest, if that ends elsewhere."""
    parts = []
    for owner, points in enumerate(space.points):
        origin = points[:, points.argmin(1)]
        rays = space.aim(owner, origin, -np.eye(len(points)))
        # A total spreads the shock over others, which makes it longer.
        share = -rays.heading.diagonal()
        length = space.room(rays).diagonal() / np.where(share > 0, share, np.nan)
        parts.append(rays._replace(length=length * np.where(share == 1, 1, 1 + 1e-12)))
    rays = joined(parts)
    rays = take(rays, rays.heading.any(0) & np.isfinite(rays.length))
    rays = space.leaving(rays, rays.length[:, None])
    # No other way to these faces is shorter, and each corner of them has attractors of its own.
    gone = (space.place(rays, rays.length) <= rays.spared * rays.origin) & (rays.origin > 0)
    space.spared[(gone & space.populations).argmax(0), rays.owner] = SPARED
    return rays


def _climb(space: Space, seeds: Rays, found: Rays, least: float, radius: float) -> Rays:
    """Add to `found` the first seeds to leave, going out from the length `least` by fours."""
    while least < 4 * radius:
        bound = np.minimum(space.least(found), space.doubt)[seeds.owner, None]
        rungs = np.unique(np.minimum(least * _RUNGS, radius))
        found = joined([found, space.leaving(seeds, np.where(rungs < bound, rungs, np.nan))])
        least *= 4 * _RUNGS[-1]
    return found


def _promising(space: Space, rays: Rays) -> Rays:
    """The rays to descend from."""
    rays = take(rays, rays.length.argsort(kind="stable"))
    rays = take(rays, distinct(space, rays, 0.05, 16 + int(32 * space.prober.effort)))
    rays = space.shortened(rays, 0.04)
    rays = take(rays, rays.length < 2 * space.least(rays)[rays.owner])
    rays = take(rays, rays.length.argsort(kind="stable"))
    most = min(3 + int(space.norm.movable.sum()), 8) + 4 * bool(space.extent.any())
    return take(rays, distinct(space, rays, 0.3, most))


def _survey(space: Space, seeds: Rays, owners: np.ndarray, reach: np.ndarray) -> Rays:
    """The rays, among the seeds and many more, that leave within each owner's `reach`."""
    free, effort = int(space.norm.movable.sum()), space.prober.effort
    counts = effort**0.5 * (min(256 * (free - 1), 512) + 256 * (space.extent > 0))
    rays = [take(seeds, np.isin(seeds.owner, owners))]
    rays = joined(rays + [space.scatter(i, int(counts[i])) for i in owners])
    places = int(np.clip(effort * 8192 / free * len(owners) / len(rays.owner), 3, 1024))
    # Staggered, so that a thin shell cannot lie between the places of every ray.
    shares = (np.arange(1, places + 1) - space.random.random((len(rays.owner), 1))) / places
    shares[:, -1] = 1
    return space.leaving(rays, reach[rays.owner, None] * shares)


def _audit(space: Space, best: Rays, owners: np.ndarray, radius: float) -> Rays:
    """Fresh shocks that are shorter than the best, and yet end elsewhere."""
    parts, random, count = [], space.random, 4 * int(256 * space.prober.effort)
    for owner in owners:
        own, limit = take(best, np.full(count // 4, owner)), min(best.length[owner], radius)
        blur = random.normal(size=own.heading.shape) * random.random(count // 4) / 2
        beside = space.aim(owner, own.origin, own.heading + blur)
        rays = joined([space.scatter(owner, count), beside, own])
        # Half lie on the sphere itself; the best ray is tried all along.
        shares = np.minimum(2 * random.random(count + count // 4), 1) ** 0.5
        shares = np.concatenate([shares, np.linspace(0, 1, count // 4 + 1)[1:]])
        parts.append(rays._replace(length=limit * (1 - CRITERIA.shock_margin) * shares))
    rays = joined(parts)
    return space.leaving(rays, rays.length[:, None])


def _keep_shortest(best: Rays, rays: Rays) -> None:
    for i in range(len(rays.owner)):
        if rays.length[i] < best.length[rays.owner[i]]:
            put(best, rays.owner[i : i + 1], take(rays, slice(i, i + 1)))


def _check(space: Space, best: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Whether shocks just inside come back, and where one just outside ends if not at home.

    These are followed to a verdict at a finer tolerance, so they owe nothing to the search's
    traps. The nearer places outside are for a basin that is thinner than the margin.
    """
    shares = 1 + CRITERIA.shock_margin * np.array([-10, -1, 0.001, 0.01, 0.1, 1])
    rays = take(best, np.repeat(np.arange(len(best.owner)), len(shares)))
    y = space.place(rays, np.outer(best.length, shares).ravel())
    with space.prober.finer(_CHECK_RTOL):
        ends = space.prober.followed(y).reshape(-1, len(shares))
    away = space.elsewhere(best.owner[:, None], ends[:, 2:])
    outside = np.where(away.any(1), ends[np.arange(len(ends)), 2 + away.argmax(1)], UNKNOWN)
    return (ends[:, :2] == space.homes[best.owner, None]).all(1), outside


def minimal_shocks(
    prober: Prober,
    homes: np.ndarray,
    norm: Norm,
    radius: float,
    sizes: np.ndarray,
    known: tuple[np.ndarray, np.ndarray],
) -> Shocks:
    """The minimal shock of each of the prober's attractors `homes`, up to the length `radius`.

    `sizes (state, 1)` are typical of the states, and `known` is some states and their ends.
    """
    space, owners = Space(prober, homes, norm), np.arange(len(homes))
    nothing = CRITERIA.no_shock * min((norm.weights * sizes)[norm.movable].min(), radius)
    removals = _removals(space)
    seeds = joined([_seeds(space, i, *known) for i in range(len(homes))])
    removals = take(removals, removals.length <= radius)
    found = _climb(space, seeds, removals, nothing, radius)
    best = space.aim(owners, np.hstack([y[:, :1] for y in space.points]), np.zeros((1, len(homes))))
    _keep_shortest(best, found)
    at_once, unfinished = best.length == nothing, np.zeros(len(homes), bool)
    if len(open_ := owners[~at_once]):
        reach = np.where(space.doubt < best.length, space.doubt, 2 * best.length)
        found = take(found, ~at_once[found.owner])
        surveyed = _survey(space, seeds, open_, np.minimum(reach, radius))
        starts = _promising(space, joined([found, surveyed]))
        # A thin basin often lines a face, and is met first by the straight way there.
        starts = joined(
            [starts, take(removals, removals.length < 1.5 * best.length[removals.owner])]
        )
        starts = take(starts, ~at_once[starts.owner])
        for _ in range(_AUDITS):
            rays, moving = descend(space, starts)
            _keep_shortest(best, rays)
            starts = _promising(space, _audit(space, best, open_, radius))
            unfinished[open_] = np.isin(open_, [*starts.owner, *rays.owner[moving]])
            if not len(open_ := np.unique(starts.owner)):
                break
        _keep_shortest(best, starts)
    return _verdicts(space, best, at_once, unfinished, radius)


def _verdicts(
    space: Space, best: Rays, at_once: np.ndarray, unfinished: np.ndarray, radius: float
) -> Shocks:
    finite = np.isfinite(best.length)
    inside, end = np.zeros(len(finite), bool), best.end.copy()
    inside[finite], end[finite] = _check(space, take(best, finite))
    checked = finite & (end != UNKNOWN) & (inside | at_once)
    usable = best._replace(length=np.where(finite, best.length, 1))
    cases = {
        Shock.UNDECIDED: space.doubt < (1 - 10 * CRITERIA.shock_margin) * best.length,
        Shock.NONE_FOUND: ~finite,
        Shock.UNCONFIRMED: ~checked,
        Shock.ANY: at_once,
        Shock.UNFINISHED: unfinished,
        Shock.REMOVAL: space.removes(usable),
    }
    kind = np.select(list(cases.values()), [k.value for k in cases], Shock.TIPPING.value)
    checked &= kind != Shock.UNDECIDED
    length = np.where(at_once, 0, best.length)
    direction = (space.place(usable, usable.length) - best.origin) / usable.length
    direction = np.where(at_once, best.heading / space.norm.weights, direction)
    return Shocks(
        np.where(checked | (kind == Shock.NONE_FOUND), length, np.nan),
        np.where(checked, direction, np.nan),
        np.where(checked, best.origin, np.nan),
        np.where(checked, end, UNKNOWN),
        kind,
        checked,
        np.minimum(np.minimum(length, space.doubt), radius),
    )
