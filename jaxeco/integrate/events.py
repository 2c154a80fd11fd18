"""The rare outcomes of a step: extinction, blow-up, failure, new coordinates or a new tier."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.integrate.field import (
    VectorField,
    absent_in,
    can_fill,
    depth_limit,
    filled_at,
    followed_in,
    largest,
    resolution,
    where,
)
from jaxeco.integrate.state import HANDOVER, SolverState
from jaxeco.integrate.status import Status

_SOON = CRITERIA.extinction_steps
_RARE, _LONG_FALL = 1e-10, 200  # a size, and the logarithm of a fall from it to about 1e-100


def _size(state: SolverState) -> Array:
    """What a slope must be divided by to give a per-capita rate."""
    return jnp.where(state.logged, 1, state.u)


def _too_large(state: SolverState) -> Array:
    limit = 1 / depth_limit(state.u.dtype)
    return jnp.where(state.logged, state.u > float(np.log(limit)), abs(state.u) > limit)


def too_rare(field: VectorField, state: SolverState) -> Array:
    """Which populations have fallen below what this tier can hold."""
    rare = followed_in(field, state) & (state.u > 0) & (state.u < depth_limit(state.u.dtype))
    return rare & (not field.logarithms)


def _outgrown(field: VectorField, state: SolverState, slope: Array, t_end: Any) -> Array:
    """Which populations need another way of stepping. In a community, one that is on course to be
    `too_rare` by the end does so at once, or its fall would set every step until then."""
    if not field.config.logarithms_next:
        return too_rare(field, state)
    falls = (state.u < _RARE) & (slope * (t_end - state.t) < -_LONG_FALL * state.u)
    return too_rare(field, state) | (field.populations & (state.u > 0) & falls)


def _switches(field: VectorField, state: SolverState) -> tuple[Array, Array]:
    """Which populations should become logarithms, and which should stop being so."""
    rare = np.inf if field.config.all_logarithms else depth_limit(state.u.dtype) ** 0.3
    enter = followed_in(field, state) & ~state.logged & (state.u > 0) & (state.u < rare)
    return enter, state.logged & (state.u > float(np.log(rare)) + 5)


def switch_coordinates(field: VectorField, state: SolverState) -> SolverState:
    """Put each population in the coordinate that suits its size."""
    if not field.logarithms:  # a constant, which XLA folds out of every test
        return state._replace(logged=jnp.zeros_like(state.logged))
    enter, leave = _switches(field, state)
    y = jnp.where(enter, state.u, jnp.exp(jnp.where(leave, state.u, 0)))
    u = jnp.where(enter, jnp.log(y), jnp.where(leave, y, state.u))
    factor = jnp.where(enter, 1 / y, y)
    tangent = None if state.tangent is None else state.tangent * state.per_tangent(factor)
    return state._replace(u=u, logged=(state.logged | enter) & ~leave, tangent=tangent)


def _is_sublinear(field: VectorField, state: SolverState, chosen: Array) -> Array:
    """Whether the `chosen` populations' per capita losses keep rising as they get far rarer."""

    def loss(depth: Array) -> Array:
        u = jnp.where(
            chosen, jnp.where(state.logged, state.u - depth, state.u * jnp.exp(-depth)), state.u
        )
        rates = field.rates(state.t, u, state.logged, jnp.zeros_like(chosen))
        return lax.stop_gradient(-rates / jnp.where(state.logged, 1, u))

    rare, rarer = lax.map(loss, jnp.array([35.0, 70.0], state.u.dtype))
    return (rarer > 0) & ((rarer > CRITERIA.sublinear_loss * rare) | _is_capped(state, rarer))


def _is_capped(state: SolverState, loss: Array) -> Array:
    """Whether `VectorField` has limited a logarithm's fall to what a step could follow."""
    return state.logged & (abs(loss * resolution(state.t) - 1) < 1e3 * jnp.finfo(loss.dtype).eps)


def _time_to_zero(
    field: VectorField, old: SolverState, new: SolverState, f0: Array, f1: Array
) -> Array:
    """For populations about to reach zero, how much longer they have; infinite for the rest.

    Where zero comes at a finite time, y/|y'| falls to nothing along a straight line. Under any
    exponential decay, however fast, it does not.
    """
    life0, life1 = -_size(old) / f0, -_size(new) / f1
    left = life1 * (new.t - old.t) / (life0 - life1)
    closing = (life1 > 0) & (life1 < life0) & (jnp.maximum(left, life1) < _SOON * resolution(new.t))
    closing &= _is_sublinear(field, new, field.populations & closing)
    gone = _is_capped(new, -f1) | (~old.logged & (old.u > 0) & (new.u <= 0))
    left = jnp.where(gone, 0, jnp.where(closing, left, jnp.inf))
    return jnp.where(followed_in(field, new) & (new.t > old.t), left, jnp.inf)


def handle_events(
    field: VectorField,
    old: SolverState,
    new: SolverState,
    slopes: tuple[Array, Array],
    noise: Any,
    failed: Array,
    ratio: Array,
    t_end: Any,
) -> tuple[SolverState, Array]:
    """Finish the step from `old` to `new`, given the `slopes` at both and their `noise`.

    `failed` marks members whose smallest possible step was rejected, and `ratio` is the step's
    error over the allowed error. Returns the members and their slopes.
    """
    (f0, f1), n, linear = slopes, len(old.u), field.populations & ~old.logged
    if can_fill(field, new):
        filling = new.filling & ~new.logged & (new.u <= filled_at(field, new))
        u = jnp.where(filling & linear & (new.u < 0), 0, new.u)
        new = new._replace(u=u, filling=filling)

    def handle() -> tuple[SolverState, Array]:
        left = _time_to_zero(field, old, new, f0[:n], f1[:n])
        dies = left < jnp.inf
        # A population that rounding took to zero is below what the equations resolve, not extinct.
        first = dies & jnp.isnan(new.extinct_at) & (abs(f0[:n]) >= noise)
        tangent = None if new.tangent is None else jnp.where(new.per_tangent(dies), 0, new.tangent)
        state = new._replace(
            u=jnp.where(dies | (linear & (new.u < 0)), 0, new.u),
            logged=new.logged & ~dies,
            extinct_at=jnp.where(first, new.t + left, new.extinct_at),
            tangent=tangent,
        )
        size = _size(old)
        soaring = largest(f0[:n] * resolution(old.t) * size > CRITERIA.blow_up * size**2)
        cause = jnp.where(jnp.isnan(ratio), Status.NON_FINITE, Status.STALLED)
        status = jnp.where(failed, jnp.where(soaring, Status.UNBOUNDED, cause), Status.OK)
        status = jnp.where(largest(_too_large(state)), Status.UNBOUNDED, status)
        status = jnp.where(largest(_outgrown(field, state, f1[:n], t_end)), HANDOVER, status)
        status = jnp.where(old.status == Status.OK, status, old.status).astype(jnp.int32)
        state = switch_coordinates(field, state._replace(status=status))
        # Under a root the tangent's slope has just been huge. The next step is too short to use it.
        return state, jnp.vstack([jnp.where(dies, 0, f1[:n]), jnp.where(largest(dies), 0, f1[n:])])

    # A cheap test, true whenever `handle` would change anything, keeps all that off the hot path.
    falling = f1[:n] * (_SOON * resolution(new.t)) < -_size(new)
    vanishing = falling | (linear & (new.u <= 0) & (new.u != old.u))
    unusual = (followed_in(field, new) & vanishing) | _too_large(new)
    unusual |= _outgrown(field, new, f1[:n], t_end)
    if field.logarithms:
        unusual |= jnp.logical_or(*_switches(field, new))
    eventful = failed | (largest(unusual) & (new.t > old.t))
    if field.logarithms:
        return lax.cond(eventful.any(), handle, lambda: (new, f1))
    if old.u.dtype == jnp.float32:  # too coarse to judge an event
        return _handed_back(field, old, new, ratio, eventful), f1
    state, slope = lax.cond(eventful.any(), handle, lambda: (new, f1))
    if field.config.minds_invaders:
        state = lax.cond(
            absent_in(field, old).any(),
            lambda: _handed_back(field, old, state, ratio, False),
            lambda: state,
        )
    return switch_coordinates(field, state), slope  # or an observer would compute exponentials


def _handed_back(
    field: VectorField, old: SolverState, new: SolverState, ratio: Array, chosen: Any
) -> SolverState:
    """Leave the step to the next tier, for any `chosen` members and those that need it for their
    tangents."""
    if field.config.minds_invaders:
        absent = new.per_tangent(absent_in(field, old) & (new.u == 0))
        invaded = absent & ((old.tangent != 0) | (new.tangent != 0))
        tried = (new.t > old.t) | (jnp.isnan(ratio) & (new.steps > old.steps))
        chosen |= largest(invaded) & tried
    back = where(chosen, old, new)
    return back._replace(status=jnp.where(chosen, HANDOVER, back.status))
