"""The one loop that steps a block of members. It owns stops, events and statuses.

A `Stepper` supplies each step, and an `Observer` says where to stop and records what it needs.
Both are chosen while tracing, so neither costs anything at run time.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.integrate.events import handle_events, switch_coordinates
from jaxeco.integrate.field import VectorField, absent_in, largest, resolution, where
from jaxeco.integrate.pulses import apply_events, cut_off, refill
from jaxeco.integrate.state import SolverState, Tolerances
from jaxeco.integrate.status import Status
from jaxeco.integrate.step_control import ErrorControl, with_first_step
from jaxeco.integrate.steppers.iteration import Iteration
from jaxeco.integrate.steppers.tiers import STAGES, Stepper, stepper_of
from jaxeco.integrate.switching.crossing import after_switches, pinned
from jaxeco.integrate.switching.location import Margins, passage
from jaxeco.integrate.switching.piece import Piece
from jaxeco.integrate.timing import clocks, rounding, window
from jaxeco.system.piecewise import piecewise


class Step(NamedTuple):
    """The outcome of one attempt. Members lie along the last axis."""

    state: SolverState
    slope: Array
    """The slope where the members now are, to be passed to the next attempt."""
    stages: Sequence[Array]
    """The slopes that the step was made of. The first is that at the start."""
    start: SolverState
    """The members as the stepper got them."""
    end: Array
    """`u` after the step, before any pulse, extinction or change of coordinates."""
    unpulsed: SolverState
    """The members after all of that but the pulses."""
    accepted: Array
    arrived: Array
    field: VectorField
    """The smooth one that the step followed."""


class Run(NamedTuple):
    """What the loop carries."""

    state: SolverState
    slope: Any
    record: Any
    """What the observer has seen of each member, as a pytree."""
    log: Any = None
    """A `Log` that the observer writes to."""

    def after(self, step: Step, record: Any) -> "Run":
        return Run(step.state, step.slope, record, self.log)


class Observer(Protocol):
    """Follows members from inside the loop."""

    def waiting(self, record: Any) -> Array:
        """`(member,)`: who must go on."""

    def stop(self, run: Run) -> Array:
        """`(member,)`: the next time that a step must land on."""

    def update(self, driver: "Driver", before: Run, step: Step) -> Run:
        """The members and the record after an attempt."""


class Arrival(NamedTuple):
    """The observer that only waits for a time. Its record is who has yet to arrive."""

    time: Array

    def waiting(self, record: Array) -> Array:
        return record

    def stop(self, run: Run) -> Array:
        return self.time

    def update(self, driver: "Driver", before: Run, step: Step) -> Run:
        return before.after(step, before.record & ~step.arrived)


def is_active(run: Run, observer: Observer, step_limit: Any) -> Any:
    """`(member,)`, in NumPy or JAX: who is still to be stepped."""
    going = (run.state.status == Status.OK.value) & (run.state.steps < step_limit)
    return going & observer.waiting(run.record)


class Driver(NamedTuple):
    """One block's equations under one error control."""

    field: VectorField
    tolerances: Tolerances
    chosen: Stepper | None = None
    """In place of the stepper of the field's tier."""

    @property
    def stepper(self) -> Stepper:
        return self.chosen or stepper_of(self.field)

    def init(self, state: SolverState) -> tuple[SolverState, Array]:
        """Ready members for `advance`, and give the slope to pass to it."""
        stepper = Iteration() if self.field.system.discrete else self.stepper
        return (self.field.config.scheme or stepper).init(self.field, self.tolerances, state)

    def advance(self, run: Run, observer: Observer, step_limit: Array) -> Run:
        """Step each member until the observer is done with it, or it fails or is at its limit."""

        attempt = self._iterate if self.field.system.discrete else self._attempt

        def once(run: Run) -> Run:
            active = is_active(run, observer, step_limit)
            step = attempt(run.state, run.slope, observer.stop(run), active)
            return observer.update(self, run, step)

        return lax.while_loop(lambda run: is_active(run, observer, step_limit).any(), once, run)

    def _iterate(self, state: SolverState, slope: Array, stop: Array, active: Array) -> Step:
        """To an observer, a map stands still for a unit of time, and then has a pulse."""
        if self.field.config.scheme:
            return self._noisy_attempt(state, slope, stop, active)
        new, accepted, arrived = Iteration().step(self.field, state, stop, active)
        still, stages = state._replace(t=new.t), [jnp.zeros_like(slope)] * STAGES
        return Step(new, slope, stages, state, state.u, still, accepted, arrived, self.field)

    def _attempt(self, state: SolverState, slope: Array, stop: Array, active: Array) -> Step:
        """Try one step for each `active` member, as far as `stop` or the next pulse or break."""
        scheme = self.field.config.scheme
        within = Driver._noisy_attempt if scheme else Driver._piecewise_attempt
        if not (system := self.field.system).schedule:
            return within(self, state, slope, stop, active)
        before = clocks(system, self.field.params, state.t)
        field = dataclasses.replace(self.field, window=window(before, state.t))
        due = functools.reduce(jnp.minimum, [clock.next for clock in before])
        early, lost = due < stop - rounding(stop) / 2, active & jnp.isnan(due)
        if system.schedule.pulses:
            last = functools.reduce(jnp.maximum, [clock.last for clock in before])
            state = where(active, refill(field, state, last), state)
        aim = jnp.where(early, due, stop)
        step = within(self._replace(field=field), state, slope, aim, active & ~lost)
        new = step.state._replace(
            steps=step.state.steps + (step.arrived & early),
            status=jnp.where(lost, Status.STALLED, step.state.status).astype(jnp.int32),
        )
        new = apply_events(field, before, state.t, new)
        if scheme and system.schedule.pulses:
            new = scheme.after_pulses(field, new)
        return step._replace(state=new, arrived=step.arrived & ~early)

    def _noisy_attempt(self, state: SolverState, fixed: Any, stop: Array, active: Array) -> Step:
        """A noisy path has no slope, and nothing can be interpolated along it."""
        field = self.field
        new, accepted, arrived = field.config.scheme.step(field, state, fixed, stop, active)
        return Step(new, fixed, (), state, new.u, new, accepted, arrived, field)

    def _piecewise_attempt(
        self, state: SolverState, slope: Array, stop: Array, active: Array
    ) -> Step:
        """As far as the next switch, too."""
        if not piecewise(self.field.system):
            return self._smooth_attempt(state, slope, stop, active)
        state = where(active, cut_off(self.field, switch_coordinates(self.field, state)), state)
        piece = Piece.at(self.field, state)
        state = where(active, piece.projected(state), state)
        first = Margins.of(piece, state)
        aim = first.stop(state, stop)
        stepper = self.stepper.compact if piece.pieces.slides else self.stepper
        within = Driver(piece.field, self.tolerances, stepper)
        step = within._smooth_attempt(state, slope, aim, active)
        start, new = step.start, step.state
        end = start._replace(t=new.t, u=step.end)
        share, last = passage(piece, first, start, end, (step.stages[0], step.slope))
        undone, early = step.accepted & (share < 1), aim < stop
        again = start._replace(h=share * lax.stop_gradient(new.t - start.t), steps=start.steps + 1)
        # The last steps to a switch may have been tiny, which says nothing about the next.
        fresh = with_first_step(piece.field, self.tolerances, end._replace(h=0 * end.h), step.slope)
        new = pinned(piece, new, step.slope, last)
        new = new._replace(
            u=jnp.where(step.accepted, piece.projected(new._replace(tangent=None)).u, new.u),
            h=jnp.where(step.accepted & largest(last.value < 0), jnp.fmax(new.h, fresh.h), new.h),
            steps=new.steps + (step.arrived & early),
        )
        new = where(undone, again, new)
        return step._replace(
            state=after_switches(piece, start, first, new, last),
            unpulsed=new,
            accepted=step.accepted & ~undone,
            arrived=step.arrived & ~early & ~undone,
        )

    def _smooth_attempt(self, state: SolverState, slope: Array, stop: Array, active: Array) -> Step:
        field, stepper, n = self.field, self.stepper, len(state.u)
        state, slope, noise = stepper.prepare(field, self.tolerances, state, slope)
        absent, floor = absent_in(field, state), lax.stop_gradient(resolution(state.t))
        control = ErrorControl(field, self.tolerances, state, stuck=state.h <= floor)
        reach = jnp.maximum(state.h, floor)
        lands = state.t + 1.01 * reach >= stop
        t1 = jnp.where(lands, stop, state.t + reach)
        # Under `jit` the model is traced once, not once for each stage. XLA inlines it.
        rates = jax.jit(lambda t, z: field.joint_rates(t, z, state.logged, absent))
        trial = stepper.step(
            control, diffrax.ODETerm(lambda t, z, _: rates(t, z)), t1, slope, noise
        )
        ratio = control.ratio(trial.z, trial.error, trial.slope, trial.slack)
        ratio = control.without_dips(ratio, t1 - state.t, trial.z, trial.stages, trial.slope)
        accepted, h = active & (ratio <= 1), lax.stop_gradient(t1 - state.t)
        next_h = control.next_size(h, stepper.root(ratio), accepted & lands, t1, slope)
        moved = jnp.where(accepted, trial.z, state.z)
        new = state._replace(
            t=jnp.where(accepted, t1, state.t),
            h=jnp.where(active, next_h, state.h),
            u=moved[:n],
            steps=state.steps + (active & ~(accepted & lands)),
            tangent=None if state.tangent is None else moved[n:],
        )
        failed = active & control.stuck & ~accepted
        slopes = (slope, jnp.where(accepted, trial.slope, slope))
        t_end = self.tolerances.t_end
        new, end_slope = handle_events(field, state, new, slopes, abs(noise), failed, ratio, t_end)
        accepted &= new.t == t1  # unless the step is left to the next tier
        arrived = accepted & lands
        return Step(new, end_slope, trial.stages, state, moved[:n], new, accepted, arrived, field)
