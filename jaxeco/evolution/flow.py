"""The flow of an autonomous differential equation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, put, take
from jaxeco.ensemble.starts import Starts
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.coordinates import present_in, to_point, to_state
from jaxeco.evolution.statistics import (
    Observation,
    OrbitObserver,
    Statistics,
    around_jumps,
    observe_orbits,
)
from jaxeco.evolution.transients import Arrivals, Passing
from jaxeco.integrate.driver import Step
from jaxeco.integrate.field import VectorField
from jaxeco.integrate.state import SolverState, Tier
from jaxeco.integrate.status import Status
from jaxeco.integrate.steppers.hermite import Hermite
from jaxeco.integrate.stiffness import next_review
from jaxeco.system import scales


class _PoincareSection(NamedTuple):
    """The plane through the anchor across `normal (state, member)`, crossed in one direction."""

    normal: Any

    def stop(self, observer: OrbitObserver, state: SolverState) -> Array:
        return observer.start + observer.duration

    def visited(self, field: VectorField, ends: Any, points: Any) -> list[Array]:
        return around_jumps(field, ends, points) if field.system.triggers else points[1:]

    def update(
        self,
        observer: OrbitObserver,
        field: VectorField,
        record: Statistics,
        before: SolverState,
        step: Step,
        path: Hermite,
    ) -> tuple[SolverState, Statistics]:
        h, offset = (
            step.state.t - before.t,
            path._replace(a=field.system.wrapped(path.a - observer.anchor)),
        )
        side = Hermite(*(sum(self.normal * x, jnp.zeros_like(h)) for x in offset))
        crossed, s = (side.a < 0) & (sum(side) >= 0) & (before.t > observer.start), side.zero()
        return step.state, observer.returned(field, record, crossed, before.t + s * h, path.at(s))


class Flow(Autonomous):
    """Its orbits are curves."""

    continuous, chaotic_dimension = True, 3  # by Poincare and Bendixson's theorem
    double_zero = "bogdanov-takens"

    def exponents(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues

    def oscillation(self, exponent: complex) -> str:
        return "hopf"

    def of_law(self, linear: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return linear, exponents

    def time_step(self, members: Members) -> np.ndarray:
        return np.full(members.size, np.nan)

    @property
    def _far(self) -> float:
        """A time that only a member at rest can reach."""
        return 1e200 if self.engine.dtype == np.float64 else 1e30

    def advance(self, members: Members, steps: Any, max_steps: Any) -> Arrivals:
        state, passing = (
            members.state,
            Passing.of(np.full(members.size, self._far), None, self.regions),
        )
        goal = np.minimum(state.steps + steps, max_steps)
        while (n := len(state.u)) > 8:  # an implicit step is then worth many others
            fewer = np.minimum(goal, state.steps + -(-4 * steps // n))
            goal = np.where(members.tier == Tier.STIFF, fewer, goal)
            review = np.minimum(next_review(state.steps, Tier.CAREFUL), goal)
            self.engine.drive(members, passing, review)
            if not ((state.steps >= review) & (review < goal)).any():
                break
        self.engine.drive(members, passing, goal)
        self._restart_clocks(state)
        return passing.record

    def advance_new(
        self, starts: Starts, batch: slice, steps: int, max_steps: int
    ) -> tuple[Arrivals, Members]:
        """Members are made on the device, and those that stop never leave it."""
        frozen = np.flatnonzero(self.invariants.counters)
        values = [np.zeros(1) if i in frozen else x for i, x in enumerate(starts.values)]
        starts, end = (
            starts._replace(values=values),
            np.broadcast_to(self._far, batch.stop - batch.start),
        )
        passing = Passing.of(end, None, self.regions)
        launched = self.engine.launch(starts, batch, 0.0, passing, min(steps, max_steps))
        members = self.engine.resume(starts, batch, launched, np.flatnonzero(passing.record.visits))
        self._restart_clocks(members.state)
        return passing.record, members

    def _restart_clocks(self, state: SolverState) -> None:
        # The model is autonomous, so the clock can restart: at rest, where steps grow without
        # limit, and after a wait so long that the time could not resolve what came next.
        restart, state.u[:] = state.t > 0.99 * self._far, self.engine.system.wrapped(state.u)
        if state.status.any():
            late = np.isin(state.status, (Status.STALLED, Status.UNBOUNDED)) & (state.t > 1e6)
            late &= abs(state.y).max(0) < 1e99
            state.status[late], restart = Status.OK, restart | late
        if restart.any():
            state.t[restart] = state.h[restart] = 0
            state.steps[restart] += 1

    def observe(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        """Returns are counted across `velocity (state, member)`, which is that at the start."""
        absent = ~present_in(members.state, self.populations)
        normal = options.get("weight", 0.0) ** 2 * options.pop("velocity", 0.0)
        section = _PoincareSection(normal + np.zeros(absent.shape))
        found = observe_orbits(self.engine, members, duration, steps, section, **options)
        found.statistics.high[absent] = -np.inf
        return found

    def window(self, pace: np.ndarray, steps: int, left: np.ndarray) -> tuple[Any, Any]:
        duration = np.minimum(np.where(pace > 0, pace * steps, np.inf), 1e150)
        return duration, np.minimum(np.where(pace > 0, 2 * steps, steps), left)

    def range_floor(self, largest: np.ndarray) -> Any:
        return 1e-3 * largest + 1e-9

    def neutral_directions(self, velocity: np.ndarray) -> np.ndarray:
        return (velocity / np.linalg.norm(velocity, axis=0)).T[..., None]

    def sample_times(self, like: Members, duration: float, periodic: bool) -> np.ndarray:
        return np.linspace(0, duration, 4097) if periodic else np.linspace(0, 4 * duration, 32769)

    def time_to_move(self, members: Members, length: Callable[[np.ndarray], np.ndarray]) -> float:
        return scales.time_to_move(1, length(self.residual(members.state.y.T, members.varied).T))

    def orbit_diagram(
        self, orbits: Members, duration: np.ndarray, ends: np.ndarray, count: int, max_steps: int
    ) -> np.ndarray:
        """The local maxima. A constant state has just one."""
        populations, (low, high) = self.populations, ends
        peaks = np.full((len(populations), count, orbits.size), np.nan)
        with np.errstate(invalid="ignore"):
            extent = to_point(high, populations) - to_point(low, populations)
        varies = extent > CRITERIA.constant * np.where(populations[:, None], 1, abs(high))
        peaks[:, 0], seen = np.where(varies, np.nan, high), np.where(varies, 0, count)
        going = np.flatnonzero(varies.any(0))
        while len(going):
            some, wanted = take(orbits, going), seen[:, going] < count
            left, steps = 1.001 * duration[going] - some.state.t, max_steps - some.state.steps
            found = self.observe(some, left, steps, weight=wanted, stop_at_peak=True).statistics
            put(orbits, going, some)
            states, which = np.nonzero(peaked := ~np.isnan(found.peak))
            places = states, seen[states, going[which]], going[which]
            peaks[places] = to_state(found.peak, populations)[states, which]
            seen[states, going[which]] += 1
            going = going[peaked.any(0) & ~found.arrived & (seen[:, going] < count).any(0)]
        return peaks
