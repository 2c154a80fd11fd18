"""Step-size control and positivity, for every member of a block.

A population's error is held relative to its own size, however small: that is what prevents
false extinction. `atol` applies to signed states, and to a population that is leaving zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.events import escalate, handle_events
from jaxeco.integrate.field import Field, depth_limit, largest, resolution
from jaxeco.integrate.status import Status
from jaxeco.integrate.trial import explicit_trial, implicit_trial
from jaxeco.integrate.walker import Control, Tier, Walker
from jaxeco.model import elementary

__all__ = ["Step", "absent_in", "attempt", "begin", "rounding_noise", "speed"]


class Step(NamedTuple):
    """The outcome of one attempt."""

    walker: Walker
    slope: Array
    """The slope where the members now are, to be passed to the next attempt."""
    start_slope: Array
    accepted: Array
    arrived: Array


def absent_in(field: Field, w: Walker) -> Array:
    """Which populations are exactly zero."""
    return field.populations & ~w.logged & (w.u == 0)


def _joint(w: Walker) -> Array:
    return w.u if w.tangent is None else jnp.concatenate([w.u, w.tangent])


def _slope(field: Field, w: Walker) -> Array:
    return field.joint_rates(w.t, _joint(w), w.logged, absent_in(field, w))


def speed(field: Field, control: Control, w: Walker, slope: Array) -> Array:
    """How fast each state is changing, relative to its size."""
    present = field.populations & (w.u > 0)
    size = abs(w.u) + jnp.where(present, 0, control.atol / control.rtol + depth_limit(w.u.dtype))
    return abs(slope[: len(w.u)]) / jnp.where(w.logged, 1, size)


def rounding_noise(field: Field, w: Walker, slope: Array) -> Array:
    """How much rounding the states could change each rate, as in `R' = k*(1 - S - R)`."""
    eps = float(jnp.finfo(w.u.dtype).eps)
    nudge = np.sqrt(eps) * (0.5 + np.arange(1, len(w.u) + 1)[:, None] * 0.618034 % 1)
    u = w.u + nudge.astype(w.u.dtype) * jnp.where(w.logged, 1, w.u)
    change = abs(field.rates(w.t, u, w.logged, absent_in(field, w)) - slope[: len(u)])
    return lax.stop_gradient(jnp.where(jnp.isfinite(change), 8 * eps**0.5 * change, 0))


def _switch_coordinates(field: Field, w: Walker) -> Walker:
    if field.method.tier == Tier.FAST:  # a constant, which XLA folds out of every test
        return w._replace(logged=jnp.zeros_like(w.logged))
    rare = np.inf if field.method.all_logs else depth_limit(w.u.dtype) ** 0.3
    enter = field.populations & ~w.logged & (w.u > 0) & (w.u < rare)
    leave = w.logged & (w.u > float(np.log(rare)) + 5)
    y = jnp.where(enter, w.u, jnp.exp(jnp.where(leave, w.u, 0)))
    u = jnp.where(enter, elementary.log(y), jnp.where(leave, y, w.u))
    tangent = None if w.tangent is None else jnp.where(enter, w.tangent / y, w.tangent * y)
    return w._replace(u=u, logged=(w.logged | enter) & ~leave, tangent=tangent)


def begin(field: Field, control: Control, w: Walker) -> tuple[Walker, Array]:
    """Ready members for `attempt`: choose coordinates, find the slope and a first step size."""
    w = _switch_coordinates(field, w)
    slope = _slope(field, w)
    span = jnp.minimum(control.t_end - control.t0, 1e5)
    first = jnp.fmin(0.2 / largest(speed(field, control, w, slope)), 0.01 * span)
    trouble = jnp.where(largest(~jnp.isfinite(slope[: len(w.u)])), Status.NON_FINITE, Status.OK)
    status = jnp.where(w.status == Status.OK, escalate(field, w, trouble), w.status)
    h = lax.stop_gradient(jnp.where(w.h > 0, w.h, first))
    return w._replace(h=h, status=status.astype(jnp.int32)), slope


def _allowed_error(field: Field, control: Control, w: Walker, z1: Array, slack: Any) -> Array:
    n = len(w.u)
    size = jnp.maximum(abs(w.u), abs(z1[:n]))
    scale = control.rtol * size + slack
    if field.method.tier != Tier.FAST:
        scale = jnp.where(w.logged, control.rtol * jnp.maximum(1, size / 100) + slack, scale)
    if w.tangent is None:
        return scale
    return jnp.concatenate([scale, scale + control.rtol * jnp.maximum(abs(w.tangent), abs(z1[n:]))])


def _slack(field: Field, control: Control, w: Walker, slope: Array, h: Array, stuck: Array) -> Any:
    """The absolute part of each state's allowed error."""
    atol = control.atol + depth_limit(w.u.dtype) ** 2
    slack = jnp.where(field.populations & (w.u != 0) & ~stuck, 0, atol)
    if field.method.tier == Tier.FAST:
        return slack
    in_logs = atol * jnp.exp(-jnp.maximum(w.u, np.log(depth_limit(w.u.dtype)) / 2))
    most = jnp.where(w.logged, in_logs, atol)
    slack = jnp.where(w.logged, jnp.where(stuck, most, 0), slack)
    return slack + jnp.minimum(h * rounding_noise(field, w, slope), most)


def attempt(
    field: Field, control: Control, w: Walker, slope: Array, t_stop: Array, active: Array
) -> Step:
    """Try one step towards `t_stop` for each `active` member. The others are left as they are."""
    tier, n = field.method.tier, len(w.u)
    if tier == Tier.FAST:
        w = _switch_coordinates(field, w)
    else:
        slope = _slope(field, w)  # the last step may have switched coordinates
    absent = absent_in(field, w)
    floor = lax.stop_gradient(resolution(w.t))
    stuck = w.h <= floor
    reach = jnp.maximum(w.h, floor)
    lands = w.t + 1.01 * reach >= t_stop
    t1 = jnp.where(lands, t_stop, w.t + reach)
    h, z0 = lax.stop_gradient(t1 - w.t), _joint(w)
    slack = _slack(field, control, w, slope, h, stuck)
    if tier == Tier.STIFF:
        scale = lax.stop_gradient(_allowed_error(field, control, w, z0, slack))
        z1, error, slope1 = implicit_trial(field, w.t, t1, z0, scale, w.logged, absent)
    else:
        z1, error, slope1 = explicit_trial(field, w.t, t1, z0, slope, w.logged, absent)

    # The quotient comes last, because XLA computes a division once but cheaper things in every use.
    feasible = ~(field.populations & ~w.logged & (z1[:n] <= -slack))
    if w.tangent is not None:
        feasible = jnp.concatenate([feasible, feasible])
    error = jnp.where(feasible, abs(error), jnp.inf) + 0 * slope1  # NaN if either is not finite
    ratio = lax.stop_gradient(largest(error / _allowed_error(field, control, w, z1, slack)))
    accepted = active & (ratio <= 1)
    next_h = h * _growth(ratio, 5 if tier == Tier.STIFF else 8)
    next_h = jnp.where(accepted & lands & (next_h > h) & (next_h < w.h), w.h, next_h)
    moved = jnp.where(accepted, z1, z0)
    new = w._replace(
        t=jnp.where(accepted, t1, w.t),
        h=jnp.where(active, next_h, w.h),
        u=moved[:n],
        steps=w.steps + (active & ~(accepted & lands)),
        tangent=None if w.tangent is None else moved[n:],
    )
    failed = active & stuck & ~accepted
    new, slope1 = handle_events(
        field, control, w, new, slope, jnp.where(accepted, slope1, slope), failed, ratio
    )
    return Step(_switch_coordinates(field, new), slope1, slope, accepted, accepted & lands)


def _growth(ratio: Array, order: int) -> Array:
    """By how much to change the step size, given its error over the allowed error."""
    if order == 8:
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))
    else:
        root = jnp.exp(elementary.log(ratio) / order)
    return jnp.where(root < 4.5, jnp.minimum(0.9 / root, 10), 0.2)
