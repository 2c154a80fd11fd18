"""The observer of long runs: extrema, means, returns to a section, and Benettin's growth rate.

It keeps only a few numbers for each member. Arrays are `(member,)` or `(state, member)`, and
states are points, as `coordinates` defines them.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine, Recording
from jaxeco.ensemble.members import Members
from jaxeco.evolution.coordinates import point_of, present_in
from jaxeco.integrate.driver import Driver, Run, Step
from jaxeco.integrate.events import switch_coordinates
from jaxeco.integrate.field import VectorField, absent_in, largest, where
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.status import Status
from jaxeco.integrate.steppers.hermite import Hermite, integral
from jaxeco.integrate.steppers.tiers import stepper_of
from jaxeco.system import System
from jaxeco.system.piecewise import piecewise
from jaxeco.system.tracing import elementary

_RESCALE_EVERY = 256  # steps; the tangent cannot overflow in fewer


class Statistics(NamedTuple):
    """What an orbit did."""

    velocity: Any
    """Of its last point."""
    low: Any
    high: Any
    peak: Any
    """Each state's latest local maximum, or NaN."""
    total: Any
    """The integral of the state itself, not of its logarithm."""
    moments: Any
    """Smoothly weighted means of the offset from the anchor and, beneath, of its square."""
    best_time: Any
    best_gap: Any
    """A return to the anchor that no later one has bettered fourfold."""
    first_time: Any
    """The first return within `near`."""
    arrived: Any
    growth: Any
    """The logarithm of what the tangent has been divided by."""


class Observation(NamedTuple):
    """The result of `observe_orbits`."""

    statistics: Statistics
    point: np.ndarray
    elapsed: np.ndarray
    tangent: np.ndarray
    """The perturbation of the last point, divided by `exp(growth)`."""
    growth: np.ndarray
    intact: np.ndarray
    """The member neither failed, nor gained or lost a species."""


class Section(Protocol):
    """Where an orbit's returns are counted. It is a pytree, with members along the last axis."""

    def stop(self, observer: "OrbitObserver", state: SolverState) -> Array:
        """The next time that a step must land on."""

    def visited(self, field: VectorField, ends: Sequence[SolverState], points: Any) -> list[Array]:
        """Which of a step's `points` count for the range: its start, its end, and its extreme."""

    def update(
        self,
        observer: "OrbitObserver",
        field: VectorField,
        record: Statistics,
        before: SolverState,
        step: Step,
        path: Hermite,
    ) -> tuple[SolverState, Statistics]:
        """Count any return within a step, whose points lie along `path`."""


def around_jumps(field: VectorField, ends: Sequence[SolverState], points: Any) -> list[Array]:
    """`Section.visited`: all three, since a pulse has moved the start, and may add a species."""
    gone = [field.populations & ~end.logged & (end.y <= 0) for end in ends]
    gone.append(gone[0] | gone[1])
    return [jnp.where(mask, -jnp.inf, x) for mask, x in zip(gone, points, strict=True)]


def point_and_velocity(field: VectorField, state: SolverState, slope: Array) -> list[Array]:
    """In a kernel. An absent population has zero for both."""
    plain = field.populations & ~state.logged & (state.u > 0)
    size = jnp.where(plain, state.u, 1)
    velocity = jnp.where(absent_in(field, state), 0, slope[: len(size)] / size)
    point = jnp.where(plain, elementary.log(size), state.u)
    return jnp.split(jnp.concatenate([point, velocity]), 2)  # so that XLA forms them only once


class OrbitObserver(NamedTuple):
    """An `Observer` whose record is `Statistics`."""

    start: Any
    duration: Any
    anchor: Any
    """Where the orbit starts. Returns are measured from here."""
    weight: Any
    """The inverse of each state's range, or zero to ignore that state."""
    near: Any
    stop_at_peak: Any
    section: Section
    shared: None = None

    def waiting(self, record: Statistics) -> Any:
        """In NumPy or JAX."""
        peaked = functools.reduce(operator.or_, list(record.peak == record.peak))
        return ~record.arrived & ~(self.stop_at_peak & peaked)

    def stop(self, run: Run) -> Array:
        return self.section.stop(self, run.state)

    def update(self, driver: Driver, run: Run, step: Step) -> Run:
        field, before, record = driver.field, run.state, run.record
        before = before if field.logarithms else switch_coordinates(field, before)
        # The end slope is in the coordinates of the start, whatever the step's events changed.
        end, h = before._replace(t=step.state.t, u=step.end), step.state.t - before.t
        x0, v0 = point_and_velocity(field, before, step.stages[0])
        x1, v1 = point_and_velocity(field, end, step.slope)
        path, turns = stepper_of(field).interpolate(h, x0, x1, v0, v1), (v0 * v1 <= 0) & (v0 != 0)
        extreme = jnp.where(turns, path.at(path.turning_point()), x1)
        y0, y1 = before.y, end.y
        f0, f1 = (v * jnp.where(field.populations, y, 1) for v, y in ((v0, y0), (v1, y1)))
        (m0, d0), (m1, d1) = (
            self.weighted(field, before.t, x0, v0),
            self.weighted(field, end.t, x1, v1),
        )
        visited = self.section.visited(field, (before, end), (x0, x1, extreme))
        new: Any = record._replace(
            velocity=v1,
            low=functools.reduce(jnp.minimum, visited, record.low),
            high=functools.reduce(jnp.maximum, visited, record.high),
            peak=jnp.where(turns & (v0 > 0) & (self.weight > 0), extreme, record.peak),
            total=record.total + integral(h, y0, y1, f0, f1),
            moments=record.moments + integral(h, m0, m1, d0, d1),
            arrived=step.arrived,
        )
        if piecewise(field.system):
            new = self._peaked_at_switch(record, new, step, (x0, v0), (x1, v1))
        state, new = self.section.update(self, field, new, before, step, path)
        due = (state.steps & _RESCALE_EVERY - 1 == 0) & (state.steps > before.steps)
        return self.rescaled(field, due, Run(state, step.slope, where(step.accepted, new, record)))

    def _peaked_at_switch(
        self, old: Statistics, new: Statistics, step: Step, *ends: Any
    ) -> Statistics:
        """A state also peaks where it jumps down, or where its rate jumps to a fall."""
        (x0, v0), (x1, v1), counted = *ends, self.weight > 0
        peak = jnp.where((old.velocity > 0) & (v0 <= 0) & counted, x0, new.peak)
        jump = step.state.y - step.unpulsed.y
        peak = jnp.where((jump < 0) & (v1 >= 0) & counted, x1, peak)
        return new._replace(peak=peak, velocity=jnp.where(jump * v1 < 0, -v1, v1))

    def rescaled(self, field: VectorField, due: Array, run: Run) -> Run:
        """The tangents that are `due` get unit length, as Benettin, Galgani, Giorgilli and Strelcyn
        give them."""
        (state, slope, record, _), n = run, len(run.state.u)

        def rescaled() -> tuple[Array, Array, Array]:
            length = jnp.where(due, tangent_length(state, field.populations, self.weight), 1)
            return (
                state.tangent / length,
                slope[n:] / length,
                record.growth + elementary.log(length),
            )

        tangent, push, growth = lax.cond(
            due.any(), rescaled, lambda: (state.tangent, slope[n:], record.growth)
        )
        slope = jnp.concatenate([slope[:n], push])
        return Run(state._replace(tangent=tangent), slope, record._replace(growth=growth))

    def weighted(
        self, field: VectorField, t: Array, x: Array, velocity: Array
    ) -> tuple[Array, Array]:
        """The integrand of a weighted Birkhoff average, and its derivative. A weight that vanishes
        smoothly at both ends makes it converge fast on a torus; chaos gains nothing."""
        if (angle := field.system.is_angle[:, None]).any():  # its sine has a mean, if it rotates
            x, velocity = (
                jnp.where(angle, jnp.sin(x), x),
                jnp.where(angle, jnp.cos(x), 1) * velocity,
            )
        s = (t - self.start) / self.duration
        bump, offset = s * (1 - s), x - self.anchor
        weight = 630 * bump**4 / self.duration
        change = 2520 * bump**3 * (1 - 2 * s) / self.duration**2
        value = jnp.concatenate([offset, offset**2])
        slope = jnp.concatenate([velocity, 2 * offset * velocity])
        return weight * value, change * value + weight * slope

    def returned(
        self, field: VectorField, record: Statistics, crossed: Array, t: Array, point: Array
    ) -> Statistics:
        """The record after the members that `crossed` the section did so at `t` and `point`."""
        return self.came_within(record, crossed, t, self.gap(field, point))

    def gap(self, field: VectorField, point: Array) -> Array:
        """From the anchor, in units of the range."""
        return largest(abs(self.weight * field.system.wrapped(point - self.anchor)))

    def came_within(self, record: Statistics, crossed: Any, t: Array, gap: Array) -> Statistics:
        """As `returned`, given the `gap`."""
        time = t - self.start
        better = crossed & (gap < record.best_gap / 4) & (record.best_gap > CRITERIA.exact_return)
        first = crossed & (gap < self.near) & jnp.isnan(record.first_time)
        return record._replace(
            best_time=jnp.where(better, time, record.best_time),
            best_gap=jnp.where(better, gap, record.best_gap),
            first_time=jnp.where(first, time, record.first_time),
        )


def _tangent_unit(state: SolverState, populations: np.ndarray) -> Any:
    """How far `u` moves for a unit move of the point, in NumPy or JAX."""
    xp = np if isinstance(state.u, np.ndarray) else jnp
    return xp.where(populations & ~state.logged & (state.u > 0), state.u, 1.0)


def tangent_length(
    state: SolverState, populations: np.ndarray, weight: Any, otherwise: float = 1
) -> Any:
    """Of the tangent, in NumPy or JAX; `otherwise` if that is zero or not finite."""
    xp = np if isinstance(state.u, np.ndarray) else jnp
    parts = xp.where(weight > 0, weight, 1) * state.tangent / _tangent_unit(state, populations)
    length = abs(parts).max(0)
    return xp.where((length > 0) & (length < np.inf), length, otherwise)


def _wrap_ranges(system: System, record: Statistics, elapsed: np.ndarray) -> None:
    """Centre the range of each angle within one turn. One that rotates covers it all."""
    if not system.angles:
        return
    middle = np.where(system.is_angle[:, None], record.low / 2 + record.high / 2, 0)
    shift = middle - system.wrapped(middle)
    for i in np.flatnonzero(system.is_angle):
        rotates = record.high[i] - record.low[i] > CRITERIA.whole_turn * np.pi
        record.total[i] = np.where(rotates, 0, record.total[i] - shift[i] * elapsed)
        for end, sign in ((record.low, -1), (record.high, 1)):
            end[i] = np.where(rotates, sign * np.pi, end[i] - shift[i])


def observe_orbits(
    engine: Engine,
    members: Members,
    duration: Any,
    steps: Any,
    section: Section,
    *,
    weight: Any = 0.0,
    tangent: Any = 0.0,
    near: Any = 0.0,
    stop_at_peak: bool = False,
    kind: type[OrbitObserver] = OrbitObserver,
    lanes: int = 16,
) -> Observation:
    """Advance `members` in place for `duration`, or at most `steps`.

    `weight` is the inverse of each state's range; zeros switch off the search for returns.
    `tangent` is a perturbation of the starting point.
    """
    layout = engine.layout.lighter(lanes if engine.system.size <= 16 else 8, 4)
    engine = dataclasses.replace(engine, dtype=np.dtype(float), layout=layout)
    populations, state = engine.system.populations, members.state
    present, point = present_in(state, populations), point_of(state, populations)
    row, zeros = np.ones(members.size), np.zeros(point.shape)
    observer = kind(
        start=state.t.copy(),
        duration=duration * row,
        anchor=np.where(present, point, 0),
        weight=weight + zeros,
        near=near * row,
        stop_at_peak=row * stop_at_peak > 0,
        section=section,
    )
    record = Statistics(
        *(zeros.copy(), point, point.copy(), zeros + np.nan, zeros.copy()),
        *(np.vstack([zeros, zeros]), row * np.nan, row * np.inf, row * np.nan, row < 0, 0 * row),
    )
    mask = populations[:, None]
    state = state._replace(tangent=present * tangent * _tangent_unit(state, mask))
    engine.drive(members._replace(state=state), Recording(observer, record), state.steps + steps)
    length = tangent_length(state, mask, observer.weight)
    state.u[:] = engine.system.wrapped(state.u)
    _wrap_ranges(engine.system, record, state.t - observer.start)
    return Observation(
        statistics=record,
        point=point_of(state, populations),
        elapsed=state.t - observer.start,
        tangent=state.tangent / length / _tangent_unit(state, mask),
        growth=record.growth + np.log(length),
        intact=(state.status == Status.OK) & (present_in(state, populations) == present).all(0),
    )
