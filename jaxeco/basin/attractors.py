"""The attractors of one model at one set of parameter values, gathered from members' verdicts."""

import copy
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxeco.attractors.verdict import POOLED, WANDERING, Kind, Verdict
from jaxeco.basin.carry import to_totals
from jaxeco.basin.cloud import FOREVER, Cloud
from jaxeco.basin.regions import Ellipsoid, Trap, Tube
from jaxeco.basin.traps import trap_of, trapping_ellipsoids, trapping_tube
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, put, take, view
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_state


@dataclasses.dataclass
class Attractor:
    """One attractor, or one continuum."""

    verdict: Verdict
    """Of the first member to reach it."""
    pooled: Verdict
    """The same, but that a continuum, or a family over totals, has the range of all its members."""
    scale: np.ndarray
    member: Members
    """One with the attractor's parameters, and the tier that it needs."""
    make_cloud: Callable[[], Cloud] | None
    periods: int
    """The period of a map's cycle, in steps of the map; otherwise zero."""
    count: int = 0
    """Members pooled so far."""
    reached: int = 0
    """The same, with those of the list that this one was forked from."""
    family: bool = False
    """Whether they differ in their conserved totals."""
    tried: set[bytes] = dataclasses.field(default_factory=set)
    """The sets of species for which a trap has been sought."""

    @property
    def kind(self) -> Kind:
        return Kind(self.verdict.kind[0])

    @property
    def summary(self) -> Verdict:
        """What a result shows of it."""
        return self.pooled._replace(stable=self.verdict.stable, lyapunov=self.verdict.lyapunov)

    @property
    def cloud(self) -> Cloud | None:
        """Points on it, made when first asked for; None for a continuum or a plain equilibrium."""
        return self.make_cloud() if self.make_cloud else None

    @property
    def middle(self) -> list[float]:
        """The means to four digits. One that is lost in the width of the orbit is zero."""
        mean, low, high = (x[:, 0] for x in (self.pooled.mean, self.pooled.low, self.pooled.high))
        centred = (low < 0) & (abs(mean) < 1e-3 * (high - low))
        return [float(f"{x:.4g}") for x in np.where(centred | np.isnan(mean), 0, mean)]

    @property
    def order(self) -> tuple[float, ...]:
        """Stable first, then the richest community. The order of finding plays no part."""
        verdict = self.verdict
        means, alive = (-x for x in self.middle), verdict.survives[:, 0]
        tops = (-float(f"{x:.4g}") for x in verdict.high[:, 0])
        return (
            not verdict.stable[0],
            -int(alive.sum()),
            *(~alive).tolist(),
            self.kind,
            *means,
            *tops,
        )


class Attractors:
    """A growing list of attractors, each with the traps that lead to it."""

    def __init__(self, evolution: Evolution, max_steps: int) -> None:
        self.evolution, self.max_steps = evolution, max_steps
        self.found: list[Attractor] = []
        self.traps: list[Trap] = []
        self.incomplete = False
        """Whether some start is known to have reached none of them."""

    def fork(self) -> "Attractors":
        """A copy that can grow and change without touching this one."""
        other = copy.copy(self)
        other.traps = list(self.traps)
        other.found = [
            dataclasses.replace(
                a,
                verdict=take(a.verdict, slice(None)),
                pooled=take(a.verdict, slice(None)),
                family=False,
                tried=set(a.tried),
                count=0,
            )
            for a in self.found
        ]
        return other

    @property
    def semi_stable(self) -> bool:
        """Whether members are drawn to an isolated equilibrium with a zero eigenvalue."""
        verdicts = (a.verdict for a in self.found if a.kind == Kind.EQUILIBRIUM)
        return any((f.non_hyperbolic & f.stable & f.survives.all()).item() for f in verdicts)

    def register(
        self,
        verdict: Verdict,
        members: Members,
        scale: np.ndarray,
        patience: int = 0,
        weights: np.ndarray | None = None,
        pooled: Verdict | None = None,
    ) -> np.ndarray:
        """Each member's attractor, adding those that are new; -1 without a verdict.

        Traps are sought if there is `patience`, in steps, to test them. `weights` says how many
        members each stands for, and `pooled` gives their range.
        """
        weights = np.ones(members.size, int) if weights is None else weights
        labels, number = np.full(members.size, -1, np.int32), 0
        while len(waiting := np.flatnonzero(verdict.known & (labels < 0))):
            new = number == len(self.found)
            if new:
                first = waiting[:1]
                self.add(take(verdict, first), take(members, first), scale[:, first])
            attractor = self.found[number]
            # Tiles bring many copies of the first to be found, and those need no test.
            same = (verdict.point[:, waiting] == attractor.verdict.point).all(0)
            same &= (verdict.kind[waiting] == attractor.kind) & (attractor.kind not in POOLED)
            same[0] |= new
            if len(others := waiting[~same]):
                same[~same] = self._same(attractor, *take((verdict, members), others))
            reached = waiting[same]
            if len(reached):
                labels[reached] = number
                self._pool(
                    attractor, *take((verdict, pooled or verdict, members, weights), reached)
                )
            number += 1
        if patience:
            self._set_traps(labels, verdict, members, patience)
        return labels

    def identify(self, verdict: Verdict, member: Members) -> int | None:
        """The attractor of one member, if it is among those found."""
        return next(
            (i for i, a in enumerate(self.found) if self._same(a, verdict, member)[0]), None
        )

    def add(self, verdict: Verdict, member: Members, scale: np.ndarray) -> int:
        """Add the attractor of one member, and give its position."""
        make = functools.cache(functools.partial(Cloud, self.evolution, verdict, member, scale))
        moves = verdict.kind[0] not in POOLED and verdict.duration[0] > 0
        periods = np.nan_to_num(verdict.period / self.evolution.time_step(member))[0]
        self.found.append(
            Attractor(
                verdict,
                take(verdict, slice(None)),
                scale,
                member,
                make if moves else None,
                round(periods),
            )
        )
        return len(self.found) - 1

    def _untried(self, labels: np.ndarray, verdict: Verdict, members: Members) -> np.ndarray:
        """One member for each attractor and set of species for which no trap has been sought."""
        chosen = []
        for number in np.unique(labels[labels >= 0]):
            attractor, reached = self.found[number], np.flatnonzero(labels == number)
            if attractor.kind in POOLED:
                continue
            off = self._off_level(attractor, *take((verdict, members), reached))
            level = reached[off < CRITERIA.same_total]
            firsts = {verdict.support[:, i].tobytes(): i for i in level[::-1]}
            chosen += [firsts[key] for key in sorted(firsts.keys() - attractor.tried)]
            attractor.tried.update(firsts)
        return np.array(chosen, int)

    def _set_traps(
        self, labels: np.ndarray, verdict: Verdict, members: Members, patience: int
    ) -> None:
        if not len(chosen := self._untried(labels, verdict, members)):
            return
        labels, verdict, members = take((labels, verdict, members), chosen)
        found = [self.found[number] for number in labels]
        still = np.array([x.make_cloud is None for x in found]) | ~verdict.support.any(0)
        sinks = take((verdict, members, np.hstack([x.scale for x in found])), still)
        ellipsoids = iter(trapping_ellipsoids(self.evolution, *sinks))
        for i, (number, attractor) in enumerate(zip(labels.tolist(), found, strict=True)):
            own, like = view((verdict, members), slice(i, i + 1))
            if still[i] or attractor.cloud is None:
                shape: Ellipsoid | Tube | None = next(ellipsoids)
            else:
                shape = trapping_tube(self.evolution, own, like, attractor.cloud, patience)
            if shape is not None:
                self.traps.append(trap_of(shape, number, self.evolution, own, like))

    def _off_level(self, attractor: Attractor, verdict: Verdict, members: Members) -> np.ndarray:
        """`(member,)`: how far their totals are from the attractor's, relatively."""
        if not self.evolution.invariants.count:
            return np.zeros(members.size)
        levels = self.evolution.level_sets(members.varied, members.size)
        y = to_state(verdict.point, self.evolution.populations).T
        totals = self.evolution.totals_at(attractor.verdict.point, attractor.member)
        unit = np.where(self.evolution.populations, y, abs(y) + attractor.scale.T)
        return abs(levels.gap(y, totals, unit)).max(1, initial=0)

    def _same(self, attractor: Attractor, verdict: Verdict, members: Members) -> np.ndarray:
        known, populations = attractor.verdict, self.evolution.populations
        same = (verdict.kind == known.kind) & (verdict.survives == known.survives).all(0)
        if attractor.kind in POOLED:
            same &= (verdict.duration > 0) == (known.duration > 0)
            return same & (verdict.stable == known.stable)
        if (
            away := same & (self._off_level(attractor, verdict, members) > CRITERIA.conserved)
        ).any():
            verdict, totals = (
                take(verdict, slice(None)),
                self.evolution.totals_at(known.point, attractor.member),
            )
            some, like = take((verdict, members), away)
            put(verdict, away, to_totals(self.evolution, some, like, totals, self.max_steps))
            same &= verdict.kind == known.kind
        if attractor.make_cloud is None:
            size = np.where(populations[:, None], known.mean, abs(known.mean) + attractor.scale)
            tolerance = np.where(
                verdict.non_hyperbolic | known.non_hyperbolic, *CRITERIA.same_equilibrium[::-1]
            )
            return same & (abs(verdict.mean - known.mean) <= tolerance * size).all(0)
        if attractor.kind == Kind.CYCLE:
            same &= abs(verdict.period / known.period - 1) < CRITERIA.same_period
            for ours, theirs in ((verdict.low, known.low), (verdict.high, known.high)):
                size = known.high - known.low + 1e-3 * abs(known.high)
                same &= (abs(ours - theirs) <= CRITERIA.same_extent * size).all(0)
        # In a plane, two cycles with the same range would have to cross.
        if not same.any() or not self.evolution.has_room(known.survives)[0]:
            return same
        # Mirror images agree in all of that, so the orbits themselves must meet.
        cloud = attractor.make_cloud()
        orbits = members_at(verdict.point[:, same], take(members, same), populations)
        distances = [cloud.distance(orbits.state.y)]
        for _ in range(16 if attractor.kind in WANDERING else 0):
            self.evolution.advance(orbits, 37, FOREVER)
            distances.append(cloud.distance(orbits.state.y))
        same[same] = np.median(distances, 0) <= CRITERIA.same_cloud * cloud.widest
        return same

    def _pool(
        self,
        attractor: Attractor,
        verdict: Verdict,
        pooled: Verdict,
        members: Members,
        weights: np.ndarray,
    ) -> None:
        known, own, before = attractor.verdict, attractor.pooled, attractor.count
        attractor.count += int(weights.sum())
        attractor.reached += int(weights.sum())
        if verdict.stable.any() and not known.stable[0]:
            known.stable[0], known.lyapunov[0] = True, verdict.lyapunov[verdict.stable.argmax()]
        off_level = self._off_level(attractor, verdict, members) > CRITERIA.same_total
        wider = (pooled.low != verdict.low) | (pooled.high != verdict.high)
        attractor.family |= bool(off_level.any() or wider.any())
        if attractor.kind in POOLED or attractor.family:
            own.low[:, 0] = np.minimum(own.low[:, 0], pooled.low.min(1))
            own.high[:, 0] = np.maximum(own.high[:, 0], pooled.high.max(1))
            own.mean[:, 0] = (before * own.mean[:, 0] + pooled.mean @ weights) / attractor.count
            if not np.allclose(pooled.period, own.period, rtol=1e-6, atol=0):
                own.period[0] = np.nan
