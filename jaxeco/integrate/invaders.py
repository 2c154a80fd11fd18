"""Perturbations that introduce a population which is absent."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.integrate.field import VectorField, absent_in, depth_limit, introduced
from jaxeco.integrate.state import SolverState


def surviving(field: VectorField, state: SolverState) -> Array:
    """The part of a starting perturbation that lasts beyond the first instant.

    A trace of an absent population is gone at once under a constant harvest. Under a root it is
    eaten at once, and what is left is its effect on the eaters.
    """
    if field.config.per_capita:
        return state.tangent
    field = field.during(state.t)
    absent = field.populations & (state.u == 0) & (state.tangent != 0)

    def effect(depth: Array) -> Array:
        point, push = jnp.where(absent, depth, state.u), jnp.where(absent, state.tangent, 0)
        return jax.jvp(lambda y: field.plain(state.t, y), (point,), (push,))[1]

    limit = depth_limit(state.u.dtype)
    near, nearer = lax.map(effect, jnp.array([limit**0.5, limit], state.u.dtype))
    own, less = ((x * state.tangent * absent).sum(0) for x in (nearer, near))
    eaten = (own < 0) & (own < 10 * less) & (own < -1e3 * (state.tangent**2 * absent).sum(0))
    used = nearer * (state.tangent**2 * absent).sum(0) / jnp.where(eaten, own, 1)
    tangent = jnp.where(eaten, jnp.where(absent, 0, state.tangent - used), state.tangent)
    return jnp.where(absent & (field.plain(state.t, state.u) < 0), 0, tangent)


def has_kink(field: VectorField, states: Sequence[SolverState]) -> Array:
    """`(member,)`: whether, at any of some `states`, the rates respond to the invaders in a tangent
    otherwise than their Jacobian says. A ratio or a minimum of absent populations does."""
    if not field.config.minds_invaders:
        return jnp.zeros_like(states[0].t, bool)
    pushes = [jnp.where(absent_in(field, x), x.tangent, 0) for x in states]

    def response(at: tuple[Array, Array, Array]) -> Array:
        return jax.jvp(functools.partial(field.during(at[0]).plain, at[0]), at[1:2], at[2:])[1]

    def compared() -> Array:
        cases = [
            (x.t, x.y + near * introduced(v), v)
            for near in (0, 1)
            for x, v in zip(states, pushes, strict=True)
        ]
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *cases)
        at, inside = jnp.split(lax.map(response, stacked), 2)
        size = abs(jnp.stack(pushes)).max(1, keepdims=True)
        allowed = 1e-6 * (abs(at) + abs(inside)) + depth_limit(size.dtype) * size
        return ((size > 0) & ~(abs(at - inside) <= allowed)).any((0, 1))

    return lax.cond(jnp.stack(pushes).any(), compared, lambda: jnp.zeros_like(states[0].t, bool))
