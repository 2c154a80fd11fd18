"""The observer that records a stretch of steps, so that reverse mode can go back over them.

Arrays are `(state, member)`. Members carry one tangent, the *probe*. It makes the steps short
enough for the derivatives, even where the states stand still.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.driver import Driver, Run, Step
from jaxeco.integrate.field import VectorField, absent_in, is_eventful, largest
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.steppers.tiers import STAGES
from jaxeco.integrate.windows import own_entries
from jaxeco.system import System

_GROWTH = 1e3  # of a probe, beyond which its fastest mode could hide the errors of others


class Entry(NamedTuple):
    """One attempt at a step."""

    t0: Array
    t1: Array
    """The same as `t0`, unless the step was accepted."""
    u: Array
    logged: Array
    slopes: Array
    """`(stage, state, member)`."""
    factor: Array
    """What extinctions and changes of coordinates at its end did to a tangent."""
    weight: Array
    """Of the tangent after it, in the sum that is being differentiated."""
    events: tuple[Array, ...]
    """For a model with events: whose tangent was lost at its start, by a refill or a cutoff; and
    `u` and `logged` before the switches and pulses at its end."""

    def packed(self) -> Array:
        parts = (*self[:-1], *self.events)
        return jnp.concatenate([x.reshape(-1, len(self.t0)).astype(self.u.dtype) for x in parts])

    @classmethod
    def unpacked(cls, rows: Array, states: int) -> "Entry":
        parts = rows[2:].reshape(-1, states, rows.shape[1])
        (u, logged), slopes, (factor, weight, *events) = jnp.split(parts, [2, 2 + STAGES])
        return cls(rows[0], rows[1], u, logged > 0, slopes, factor, weight, tuple(events))


def tape_shape(system: System) -> tuple[int, int]:
    """For one member: the attempts in a stretch, and the numbers in an `Entry`."""
    rows = 2 + system.size * (STAGES + (7 if is_eventful(system) else 4))
    return min(max(2**17 // rows, 32), 256), rows


def rescaling(before: SolverState, after: SolverState) -> Array:
    """What a change of coordinates does to a tangent."""
    enter, leave = after.logged & ~before.logged, before.logged & ~after.logged
    return jnp.exp(jnp.where(leave, before.u, 0)) / jnp.where(enter, before.u, 1)


def _sizes(field: VectorField, state: SolverState, units: Array) -> Array:
    """Those of `u`, against which a tangent is large or small."""
    present = field.populations & (state.u > 0)
    return jnp.where(state.logged, 1, jnp.where(present, state.u, jnp.maximum(abs(state.u), units)))


class Taped(NamedTuple):
    """The record. All but its first two fields count from the start of a stretch."""

    done: Array
    """The next time that has a weight is the one after so many."""
    bound: Array
    """On the size of the probe; zero until a step has shown how large it is by nature."""
    grown: Array
    attempts: Array
    total: Array
    """Of `Taping.weighed`, over the outputs."""


class Taping(NamedTuple):
    """An `Observer`, whose log is the tape `(attempt, row, member)`. Steps land on the times that
    have a weight."""

    ts: Array
    following: Array
    """`(time, member)`: the next time that must be landed on, or the number of times."""
    weights: Array
    """`(time * state, member)`."""
    units: Array
    probing: Any
    """Whether the tangent is a probe, which may be altered."""
    length: int

    def first(self, active: Array) -> Taped:
        """The record at the start, where only the `active` have anywhere to go."""
        done, zeros = (
            jnp.where(active, self.following[0], len(self.ts)) - 1,
            jnp.zeros_like(self.units[0]),
        )
        return Taped(done, zeros, zeros > 0, 0 * done, jnp.stack([zeros, zeros]))

    def renewed(
        self, field: VectorField, state: SolverState, record: Taped
    ) -> tuple[SolverState, Taped]:
        """For a new stretch. A probe that has grown is cut down to the sizes of the states."""
        size = _sizes(field, state, self.units)
        tangent = jnp.where(record.grown, jnp.clip(state.tangent, -size, size), state.tangent)
        fresh = self.first(record.grown)._replace(
            done=record.done, bound=record.bound * ~record.grown
        )
        return state._replace(tangent=tangent), fresh

    def weighed(self, field: VectorField, state: SolverState, weight: Array) -> Array:
        """`(2, member)`: the weighted sum of the tangent, and a scale for the error in that."""
        size = abs(state.tangent) + _sizes(field, state, self.units) / 100
        return jnp.where(
            weight != 0, jnp.stack([weight * state.tangent, abs(weight) * size]), 0
        ).sum(1)

    def _next(self, record: Taped) -> Array:
        return jnp.minimum(record.done + 1, len(self.ts) - 1)

    def waiting(self, record: Taped) -> Array:
        return (record.done < len(self.ts) - 1) & (record.attempts < self.length) & ~record.grown

    def stop(self, run: Run) -> Array:
        return own_entries(self.ts, self._next(run.record))

    def update(self, driver: Driver, before: Run, step: Step) -> Run:
        field, record, state, start = driver.field, before.record, step.state, step.start
        rows = self._next(record) * len(state.u) + np.arange(len(state.u), dtype=np.int32)[:, None]
        weight = jnp.where(step.arrived, own_entries(self.weights, rows), 0)
        if field.logarithms:
            weight *= jnp.where(state.logged, state.y, 1)
        dies = absent_in(field, step.unpulsed) & ~absent_in(field, start)
        factor = jnp.where(dies, 0, rescaling(start._replace(u=step.end), step.unpulsed))
        slopes = [k[: len(start.u)] for k in step.stages[:STAGES]]
        lost = absent_in(field, start) != absent_in(field, before.state)
        events = (lost, step.unpulsed.u, step.unpulsed.logged)
        entry = Entry(
            t0=start.t,
            t1=jnp.where(step.accepted, state.t, start.t),
            u=start.u,
            logged=start.logged,
            slopes=jnp.concatenate(slopes),
            factor=jnp.where(step.accepted, factor, 1),
            weight=weight,
            events=events if field.piecewise else (),
        )
        level = lax.stop_gradient(largest(abs(state.tangent) / _sizes(field, state, self.units)))
        bound = jnp.where(
            step.accepted & (record.bound == 0), _GROWTH * jnp.maximum(level, 1), record.bound
        )
        new = Taped(
            done=jnp.where(
                step.arrived, own_entries(self.following, self._next(record)) - 1, record.done
            ),
            bound=bound,
            grown=record.grown | (step.accepted & self.probing & (level > bound)),
            attempts=record.attempts + 1,
            total=record.total + self.weighed(field, state, weight),
        )
        tape = lax.dynamic_update_index_in_dim(before.log, entry.packed(), record.attempts[0], 0)
        return Run(state, step.slope, new, tape)
