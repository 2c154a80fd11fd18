"""What analyses know of a system's motion. None of them asks which kind of system it is."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members, take
from jaxeco.ensemble.starts import Starts
from jaxeco.evolution.averages import Averaging
from jaxeco.evolution.coordinates import to_point, to_state
from jaxeco.evolution.invariants import Invariants
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.evolution.statistics import Observation
from jaxeco.evolution.transients import Arrivals, Passing, Regions
from jaxeco.integrate.field import VectorField
from jaxeco.integrate.status import Status
from jaxeco.system import System
from jaxeco.system.schedule import Series


@dataclasses.dataclass(frozen=True)
class Evolution(abc.ABC):
    """A dynamical system on an engine. Members lie along the last axis of every array."""

    engine: Engine
    invariants: Invariants
    transient: System | None = None
    """The whole system, if it has events that do not recur. Members pass those first."""
    counting: "Evolution | None" = None
    """If counters are frozen here: the same evolution with them running."""
    regions: Regions | None = None
    """Members that `advance` into one of these may stop there."""

    continuous: ClassVar[bool]
    """Whether time is continuous, so that an orbit is a curve, and not a sequence of points."""
    chaotic_dimension: ClassVar[int]
    """The fewest states in which orbits can wander, or pass each other."""
    averaging: ClassVar[type[Averaging]] = Averaging
    """The observer of outputs along an orbit."""
    rounds_onto_cycles: ClassVar[bool] = False
    """Whether rounding alone can put an orbit exactly on an unstable cycle, and keep it there."""
    steps_to_settle: ClassVar[int] = 30_000
    """That bring most orbits near their attractors, where no test waits for them."""
    flags: ClassVar[Mapping[str, Any]] = {}
    variables: ClassVar[Mapping[str, Callable[[Any, Members], np.ndarray]]] = {}
    """What a result records: once, and for each member of a scan."""
    phase: ClassVar[str] = ""
    """When the states are looked at, in words, if not at all times."""

    @property
    def populations(self) -> np.ndarray:
        """`(state,)`: which cannot be negative."""
        return self.engine.system.populations

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records about it."""
        return {**self.flags, **self.invariants.described(self.engine.system.state_names)}

    def level_sets(self, varied: tuple[np.ndarray, ...], members: int) -> LevelSets:
        """The planes of the conserved totals, for members with these varied parameters."""
        return self.invariants.level_sets(varied, members)

    def has_room(self, present: np.ndarray) -> np.ndarray:
        """Whether orbits of the states `present (state, member)` can wander, or pass each other."""
        # A cylinder has more room than a plane, and so has a plane in which orbits jump.
        system = self.engine.system
        roomier = present[system.is_angle].any(0) | bool(system.triggers.pulses)
        return present.sum(0) + roomier - self.invariants.count >= self.chaotic_dimension

    def totals_at(self, point: np.ndarray, like: Members) -> np.ndarray:
        """`(member, total)`, at `point (state, member)`."""
        return self.level_sets(like.varied, like.size).totals(to_state(point, self.populations).T)

    def on_level(self, point: np.ndarray, totals: np.ndarray, like: Members) -> np.ndarray:
        """`point (state, member)`, moved to where it has these `totals (member, total)`."""
        if not self.invariants.count:
            return point
        y = to_state(point, self.populations)
        moved = (
            self.level_sets(like.varied, like.size)
            .restored(y.T, totals, self.populations, self.engine.sizes)
            .T
        )
        return np.where(
            self.populations[:, None] & (y == 0), point, to_point(moved, self.populations)
        )

    def normals(self, point: np.ndarray, like: Members, weight: np.ndarray) -> np.ndarray:
        """`(member, state, total)`: of the level sets, among points multiplied by `weight`."""
        size = np.where(self.populations[:, None], to_state(point, self.populations), 1)
        unit = size / np.where(weight > 0, weight, np.inf)
        return self.level_sets(like.varied, like.size).normals(unit.T).mT

    def with_engine(self, **changes: Any) -> Self:
        """The same, with some settings of its engine changed."""
        return dataclasses.replace(self, engine=dataclasses.replace(self.engine, **changes))

    def tightened(self, rtol: float, atol: float | None = None) -> Self:
        """The same, with at most these errors in a step. By default `atol` is `rtol / 100`."""
        old, atol = self.engine.tolerances, atol or rtol / 100
        return self.with_engine(
            tolerances=old._replace(rtol=min(old.rtol, rtol), atol=min(old.atol, atol))
        )

    @property
    def uncounted(self) -> Self:
        """The same, for side work that is no part of the job's progress."""
        return self.with_engine(job=self.engine.job.uncounted())

    @property
    def aside(self) -> Self:
        """The same, for side work on a few members at a time, which stays on the CPU."""
        return dataclasses.replace(self, engine=self.engine.on_cpu).uncounted

    def series(self, system: System, members: Members) -> list[Series]:
        """The members' own times of the events of `system`."""
        params = VectorField.of_block(self.engine.config, self.engine.params, members.varied).params
        return system.schedule.series(dict(zip(system.param_names, params, strict=True)))

    def period_at_rest(self, system: System, members: Members) -> np.ndarray:
        """`(member,)`: after which the outputs of `system` repeat, for a member that is at rest.
        A model may declare a period for its outputs alone."""
        if system.schedule.period is None:
            return self.time_step(members)
        return np.full(members.size, self.series(system, members)[-1].every, float)

    def check(self, grid: Grid) -> None:  # noqa: B027
        """Refuse a grid whose members do not evolve in this way."""

    def start(self, y0: np.ndarray, varied: tuple[np.ndarray, ...], max_steps: int) -> Members:
        """Members from `y0 (state, member)` at t = 0, taken past the initial transient."""
        members = Members.starting(0.0, y0.copy(), varied)
        if self.transient is not None:
            last, period = np.zeros(members.size), self.time_step(members)
            for firsts, every, endless in self.series(self.transient, members):
                for first in () if endless else firsts:
                    last = np.maximum(last, np.asarray(first) - (0 if every is None else every))
            ends = np.where(np.isnan(period), last, period * np.ceil(last / period))
            if ends.any():
                engine = self.engine.for_system(self.transient)
                run_to_ends(engine, members, Passing.of(ends), max_steps)
        (
            members.state.u[self.invariants.counters],
            members.state.logged[self.invariants.counters],
        ) = 0, False
        return members

    @abc.abstractmethod
    def time_step(self, members: Members) -> np.ndarray:
        """`(member,)`: the time from one point of an orbit to the next; NaN if there is none."""

    @abc.abstractmethod
    def advance(self, members: Members, steps: Any, max_steps: Any) -> Arrivals:
        """Move `members` on in place by about that many steps, as in discarding a transient."""

    def advance_new(
        self, starts: Starts, batch: slice, steps: int, max_steps: int
    ) -> tuple[Arrivals, Members]:
        """`start` and `advance` for one of the engine's batches. The members are only those that
        stopped in no region."""
        members = self.start(*starts.at(np.arange(batch.start, batch.stop)), max_steps)
        arrivals = self.advance(members, steps, max_steps)
        return arrivals, take(members, arrivals.stopped_in < 0)

    @abc.abstractmethod
    def observe(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        """Move `members` on in place for `duration`, or at most `steps`, and report their orbits.

        The options are those of `observe_orbits`.
        """

    def survey(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        """As `observe`, for a caller that reads neither moments nor returns."""
        return self.observe(members, duration, steps, **options)

    @abc.abstractmethod
    def window(self, pace: np.ndarray, steps: int, left: np.ndarray) -> tuple[Any, Any]:
        """A duration of about so many `steps` at each member's `pace`, its time per step or NaN;
        and how many of the steps that are `left` it may take."""

    def allowance(self, members: Members, duration: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps to allow for a `duration` that should take about `steps`."""
        return steps

    def set_apart(self, copies: Members, pace: np.ndarray, shares: np.ndarray) -> None:
        """Give copies of an orbit errors of their own, by `shares` that differ, so that in chaos
        they soon part. Here they get different first steps."""
        copies.state.h[:] = pace * shares

    def change_of_fall(self, now: np.ndarray, later: np.ndarray) -> np.ndarray:
        """How much it tells against a species' dying out, that its rate per head is `later` when
        it is far rarer than `now`."""
        return abs(later - now)

    @abc.abstractmethod
    def range_floor(self, largest: np.ndarray) -> Any:
        """The least relative range to measure a state by, beside the `largest` of any state."""

    @abc.abstractmethod
    def neutral_directions(self, velocity: np.ndarray) -> np.ndarray:
        """`(member, state, direction)`: unit vectors along orbits with `velocity (state, member)`.

        Each has a trivial Floquet multiplier of 1. A flow has one, and a map none.
        """

    @abc.abstractmethod
    def sample_times(self, like: Members, duration: float, periodic: bool) -> np.ndarray:
        """Times whose states outline one member's attractor, which it covers in `duration`."""

    @abc.abstractmethod
    def time_to_move(self, members: Members, length: Callable[[np.ndarray], np.ndarray]) -> float:
        """A time in which typical members move by 1, where `length` measures `(state, member)`."""

    @abc.abstractmethod
    def orbit_diagram(
        self, orbits: Members, duration: np.ndarray, ends: np.ndarray, count: int, max_steps: int
    ) -> np.ndarray:
        """`(state, count, member)`: what an orbit diagram shows of members on their attractors,
        which they cover in `duration`. `ends (2, state, member)` is each state's range.
        The members move on in place."""

    def monodromy(
        self, orbits: Members, duration: np.ndarray, steps: Any, weight: np.ndarray, **options: Any
    ) -> tuple[Observation, np.ndarray]:
        """The linearisation `(member, state, state)` of moving on for `duration (member,)`.

        It acts on points multiplied by `weight (state, member)`. Each column takes a lane.
        """
        n, size = weight.shape
        given = (orbits, duration, steps + np.zeros(size, int), weight, options)
        orbits, duration, steps, weight, options = take(given, np.repeat(np.arange(size), n))
        seeds = np.tile(np.eye(n), size) / np.where(weight > 0, weight, np.inf)
        found = self.observe(orbits, duration, steps, weight=weight, tangent=seeds, **options)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = weight * found.tangent * np.exp(found.growth)
        whole = (found.intact & found.statistics.arrived).reshape(size, n).all(1)
        first = take(found, np.arange(size) * n)._replace(intact=whole)
        return first, columns.reshape(n, size, n).transpose(1, 0, 2)


def run_to_ends(engine: Engine, members: Members, passing: Passing, max_steps: int) -> None:
    """Take each member to its own end and restart its clock; out of steps, it is `undecided`."""
    engine.drive(members, passing, max_steps)
    state = members.state
    state.status[passing.record.waiting & (state.status == Status.OK)] = Status.UNDECIDED
    state.t[:] = 0
