"""A block of initial value problems inside a JAX program, where tiers change without the host."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxeco.integrate.autodiff.primitive import Plan, in_lanes
from jaxeco.integrate.driver import Driver, Observer, Run
from jaxeco.integrate.field import Configuration, VectorField, where
from jaxeco.integrate.state import HANDOVER, SolverState, Tier, Tolerances, initial_state
from jaxeco.integrate.status import Status
from jaxeco.integrate.steppers.tiers import Either, Fast
from jaxeco.integrate.stiffness import DETECT_EVERY, choose_tier
from jaxeco.system import System

MANY = 16
"""Members from which it pays to compile each stage of a step by itself."""
FIRST_PARAMETER = 5
"""An operation's arguments are `ts (time,)`, `y0 (state,)`, `rtol`, `atol (state,)`, `max_steps`,
each parameter, and then any of its own."""


class Course(NamedTuple):
    """Members between two stretches of steps."""

    state: SolverState
    tier: Array
    record: Any
    """The observer's. Its field `done` counts the times after the first that have been reached."""


class Problem(NamedTuple):
    """Members lie along the last axis."""

    field: VectorField
    tolerances: Tolerances
    limit: Array
    ts: Array
    """`(time,)`, or `(time, member)`."""
    y0: Array
    tiers: tuple[Tier, ...]

    @classmethod
    def of(cls, system: System, plan: Plan, arguments: Sequence[Array]) -> "Problem":
        ts, y0, rtol, atol, limit = arguments[:FIRST_PARAMETER]
        params = list(arguments[FIRST_PARAMETER:][: len(system.param_names)])
        varied = tuple(i for i in range(len(params)) if plan.mapped[FIRST_PARAMETER + i])
        tolerances = Tolerances(rtol, atol.reshape(len(atol), -1), ts[0], ts[-1])
        field = VectorField(Configuration(system, varied), params)
        return cls(
            field, tolerances, limit, ts, in_lanes(y0, plan.mapped[1], plan.lanes), plan.tiers
        )

    def start(self, record: Any, tangent: Array | None = None) -> Course:
        state = initial_state(self.ts[0], self.y0)._replace(tangent=tangent)
        return Course(state, jnp.zeros_like(state.status), record)

    def running(self, course: Course) -> Array:
        """`(member,)`: who has further to go."""
        return (course.state.status == Status.OK) & (course.record.done < len(self.ts) - 1)

    def next_tier(self, course: Course) -> Array:
        """The lowest that any running member is in."""
        return jnp.where(self.running(course), course.tier, self.tiers[-1]).min()

    def field_in(self, tier: Tier) -> VectorField:
        return dataclasses.replace(
            self.field, config=dataclasses.replace(self.field.config, tier=tier)
        )

    def in_tier(self, tier: Array, function: Callable[..., Any], *operands: Any) -> Any:
        """`function(field, stiff, *operands)` for a tier. The others are not run.

        The careful and the stiff tier share a field, and `stiff` tells which. Otherwise it is None.
        """
        fast = functools.partial(function, self.field_in(Tier.FAST), None)
        if self.tiers == (Tier.FAST,):
            return fast(*operands)
        slow = functools.partial(function, self.field_in(Tier.CAREFUL), tier == Tier.STIFF)
        return lax.cond(tier == Tier.FAST, fast, slow, *operands)

    def stretch(
        self, tier: Array, course: Course, observer: Callable[[Tier], Observer], log: Any
    ) -> tuple[SolverState, Course, Any]:
        """Step the members of a tier until its observer lets them go, or to their next review.
        Gives the block as it was readied, as it ends, and the log."""
        own, old = self.running(course) & (course.tier == tier), course.state
        pause = jnp.minimum((old.steps // DETECT_EVERY + 1) * DETECT_EVERY, self.limit)
        state = old._replace(status=jnp.where(own, old.status, Status.PENDING))

        def advance(field: VectorField, stiff: Array | None, log: Any) -> tuple[SolverState, Run]:
            driver = Driver(
                field, self.tolerances, Fast(len(own) >= MANY) if stiff is None else Either(stiff)
            )
            start = Run(*driver.init(state), course.record, log)
            return start.state, driver.advance(start, observer(field.config.tier), pause)

        ready, run = self.in_tier(tier, advance, log)
        moved = course._replace(state=where(own, run.state, old), record=run.record)
        return where(own, ready, old), moved, run.log

    def reviewed(self, before: Course, course: Course) -> Course:
        """After a stretch: each member in the tier that it needs now, or given up at its limit."""
        state, running = course.state, self.running(course)
        due = running & (state.steps // DETECT_EVERY > before.state.steps // DETECT_EVERY)

        def review() -> Array:
            field = self.field_in(min(self.tiers[-1], Tier.CAREFUL))
            params, tolerances, at = lax.stop_gradient((field.params, self.tolerances, state))
            field = dataclasses.replace(field, params=params)
            return choose_tier(field, tolerances, at, course.tier)

        due &= course.tier != Tier.STIFF
        tier = jnp.where(due, lax.cond(due.any(), review, lambda: course.tier), course.tier)
        tier = jnp.where(handed := state.status == HANDOVER, jnp.maximum(tier, Tier.CAREFUL), tier)
        status = jnp.where(tier > self.tiers[-1], HANDOVER, jnp.where(handed, 0, state.status))
        status = jnp.where(running & (state.steps >= self.limit), Status.STEP_LIMIT, status)
        return Course(
            state._replace(status=status.astype(jnp.int32)), tier.astype(jnp.int32), course.record
        )
