"""Error control for each member of a block, after Hairer, Norsett and Wanner.

A population's error is held relative to its own size, however small: that is what prevents
false extinction. `atol` applies to signed states, and to a population that is leaving zero.
Arrays are `(state, member)`, with any tangent stacked beneath the states in `z`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.field import (
    VectorField,
    absent_in,
    can_fill,
    depth_limit,
    filled_at,
    followed_in,
    largest,
)
from jaxeco.integrate.state import SolverState, Tolerances
from jaxeco.system.tracing.per_capita import rests_at_zero


def speed(field: VectorField, tolerances: Tolerances, state: SolverState, slope: Array) -> Array:
    """How fast each state is changing, relative to its size."""
    present = followed_in(field, state) & (state.u > 0)
    floor = tolerances.atol * tolerances.unit / tolerances.rtol + depth_limit(state.u.dtype)
    size = abs(state.u) + jnp.where(present, 0, floor)
    return abs(slope[: len(size)]) / jnp.where(state.logged, 1, size)


def with_first_step(
    field: VectorField, tolerances: Tolerances, state: SolverState, slope: Array
) -> SolverState:
    """Give a step size to the members that have none yet."""
    span = jnp.minimum(tolerances.t_end - tolerances.t0, 1e5)
    first = jnp.fmin(0.2 / largest(speed(field, tolerances, state, slope)), 0.01 * span)
    first = jnp.where(largest(~jnp.isfinite(slope)), 0, first)  # it fails at once
    return state._replace(h=lax.stop_gradient(jnp.where(state.h > 0, state.h, first)))


class ErrorControl(NamedTuple):
    """For one step from `state`."""

    field: VectorField
    tolerances: Tolerances
    state: SolverState
    stuck: Array
    """`(member,)`: the step is the smallest that the time can resolve."""

    def slack(self, noise: Any) -> Any:
        """The absolute part of each state's allowed error, given the step's rounding `noise`."""
        field, u, logged = self.field, self.state.u, self.state.logged
        atol = self.tolerances.atol * self.tolerances.unit + depth_limit(u.dtype) ** 2
        slack = jnp.where(field.populations & (u != 0) & ~self.stuck, 0, atol)
        if can_fill(field, self.state):
            slack += self.state.filling * self.tolerances.rtol * filled_at(field, self.state)
        if not field.logarithms or field.config.all_logarithms:
            return slack
        in_logs = atol * jnp.exp(-jnp.maximum(u, np.log(depth_limit(u.dtype)) / 2))
        most = jnp.where(logged, in_logs, atol)
        slack = jnp.where(logged, jnp.where(self.stuck, most, 0), slack)
        return slack + jnp.fmin(noise, most)

    def apart(self, x: Array) -> list[Array]:
        """The rows of the states `(1, state, member)`, and of any tangents, with an axis over them.
        Arithmetic on rows that were joined again would not vectorise."""
        u = self.state.u
        return [part.reshape(-1, *u.shape) for part in (x[: len(u)], x[len(u) :]) if len(part)]

    def _allowed(self, z: Array, slack: Any) -> list[Array]:
        """In the form that `apart` gives."""
        u, tangent, rtol = self.state.u, self.state.tangent, self.tolerances.rtol
        size = jnp.maximum(abs(u), abs(z[: len(u)]))
        scale = rtol * size + slack
        if self.field.logarithms:
            in_logs = rtol * jnp.maximum(1, size / 100)
            if not self.field.config.all_logarithms:
                # A logarithm's slack is that at the start; it shrinks as the population grows.
                in_logs += slack * jnp.exp(jnp.minimum(u - z[: len(u)], 0))
            scale = jnp.where(self.state.logged, in_logs, scale)
        if tangent is None:
            return [scale[None]]
        own = rtol * jnp.maximum(abs(tangent), abs(z[len(u) :]))
        return [scale[None], scale + own.reshape(-1, *u.shape)]

    def allowed(self, z: Array, slack: Any) -> Array:
        """The error allowed in a step that ends at `z`."""
        return jnp.concatenate(self._allowed(z, slack)).reshape(z.shape)

    def share(self, errors: Sequence[Array], z: Array, slack: Any) -> Array:
        """`(member,)`: the most that any of the sizes `errors`, taken apart, is of that."""
        # The quotient comes last: XLA computes a division once, but cheaper things in every use.
        pairs = zip(errors, self._allowed(z, slack), strict=True)
        return functools.reduce(jnp.maximum, [largest(largest(x / most)) for x, most in pairs])

    def ratio(self, z: Array, error: Array, slope: Array, slack: Any) -> Array:
        """`(member,)`: the error over what is allowed. Infinite if a population went negative."""
        feasible = ~(
            self.field.populations & ~self.state.logged & (z[: len(self.state.u)] <= -slack)
        )
        pairs = zip(self.apart(error), self.apart(slope), strict=True)
        errors = [jnp.where(feasible, abs(x), jnp.inf) + 0 * f for x, f in pairs]  # or NaN
        return lax.stop_gradient(self.share(errors, z, slack))

    def without_dips(
        self, ratio: Array, h: Array, z: Array, stages: Sequence[Array], slope: Array
    ) -> Array:
        """`ratio`, but too large if a population may have dipped through zero within the step.

        A cubic is positive if its Bernstein coefficients are. A forced one need be no cubic.
        """
        field, u = self.field, self.state.u
        program = field.system.trace(u.dtype)
        if rests_at_zero(program, tuple(field.system.populations.tolist())):
            return ratio
        fall, rise = stages[0][: len(u)], slope[: len(u)]
        if program.uses_time:
            own = [k[: len(u)] for k in stages]
            fall, rise = (1.5 * functools.reduce(x, own) for x in (jnp.minimum, jnp.maximum))
        dips = jnp.minimum(u + h / 3 * fall, z[: len(u)] - h / 3 * rise) < 0
        dips &= followed_in(field, self.state) & ~self.state.logged & (u > 0)
        return jnp.where(largest(dips) & ~self.stuck & (ratio <= 1), 100, ratio)

    def next_size(self, h: Array, root: Array, landed: Array, t1: Array, slope: Array) -> Array:
        """After a step of size `h` to `t1`. `root` is its ratio, to the power of one over order."""
        field, state = self.field, self.state
        next_h = h * jnp.where(root < 4.5, jnp.minimum(0.9 / root, 10), 0.2)
        next_h = jnp.where(landed & (next_h >= h) & (next_h < state.h), state.h, next_h)
        if field.config.ends:
            return next_h
        # With no end time, a creep towards a double root would reach the tolerance in a few huge
        # steps and slip across. Steps in proportion to the time leave room to notice the root.
        endless = (self.tolerances.t_end == jnp.inf) & (state.steps > 24)
        if field.window is None:
            size = jnp.where(state.logged, 1, abs(state.u))
            creeps = ~largest(1e3 * h * abs(slope[: len(size)]) > size)  # as from a start beside it
            held = endless | ((self.tolerances.t_end == jnp.inf) & creeps)
            longest = jnp.maximum(h, t1 / 7)
            next_h = jnp.where(held & (next_h > h), jnp.minimum(next_h, longest), next_h)
        if field.logarithms:  # when all fade together, their ratios must not be lost to rounding
            fading = endless & ~largest(~state.logged & ~absent_in(field, state))
            most = 5 / largest(abs(slope[: len(state.u)]))
            next_h = jnp.where(fading, jnp.fmin(next_h, most), next_h)
        return next_h
