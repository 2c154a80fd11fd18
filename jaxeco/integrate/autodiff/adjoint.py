"""The discrete adjoint of the steps on a tape: the transpose of what they do to a tangent.

For Runge-Kutta methods see Sandu, "On the properties of Runge-Kutta discrete adjoints". Arrays have
members along their last axis.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco._linalg import inverse_of, with_jacobian
from jaxeco.integrate.autodiff.tape import Entry
from jaxeco.integrate.field import VectorField, absent_in, where
from jaxeco.integrate.pulses import apply_events
from jaxeco.integrate.state import initial_state
from jaxeco.integrate.steppers.dense import mixed
from jaxeco.integrate.steppers.dopri8 import weighted
from jaxeco.integrate.steppers.tiers import stepper_of
from jaxeco.integrate.timing import clocks
from jaxeco.system import System
from jaxeco.system.tracing.guarded import run_guarded


class Adjoint(NamedTuple):
    """The derivatives of a weighted sum of later outputs."""

    by_state: Array
    """By `u`, which for a very rare population is its logarithm."""
    by_values: list[Array]
    """By each moving parameter."""


@functools.lru_cache(maxsize=256)
def is_reversible(system: System, dtype: Any) -> bool:
    """Whether JAX can differentiate a model in reverse. It cannot if that holds a `while_loop`."""

    def total(t: Array, y: Array, *params: Array) -> Array:
        programs = [part.trace(dtype) for part in (system, *system.jumps)]
        return sum(x.sum() for program in programs for x in run_guarded(program, t, y, params))

    shapes = [(), (system.size,), *system.param_shapes]
    try:
        jax.eval_shape(jax.grad(total, range(len(shapes))), *(jax.ShapeDtypeStruct(x, dtype) for x in shapes))
    except (ValueError, NotImplementedError):
        return False
    return True


def _coefficients(field: VectorField) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Butcher's A, b and c, for the stages that have any effect."""
    tableau = stepper_of(field).tableau
    b = np.trim_zeros(tableau.b_sol, "b")
    a = np.diag(np.zeros(len(b)) if tableau.a_diagonal is None else tableau.a_diagonal)
    for i, row in enumerate(tableau.a_lower[: len(b) - 1], 1):
        a[i, :i] = row
    return a, b, np.append(0, tableau.c)[: len(b)]


def _by_values(field: VectorField, *stages: Array) -> list[Array]:
    """The derivatives of the weighted rates, summed over the stages.

    For each member, the stages take the place of a block's members. A parameter that is a matrix
    then gets one product of matrices, and no outer product for each stage.
    """

    def one(params: Sequence[Array], window: Any, t: Array, u: Array, w: Array, *masks: Array) -> Any:
        config = dataclasses.replace(field.config, varied=())
        own = dataclasses.replace(field, config=config, params=params, window=window)
        logged, absent = (x[:, None] for x in masks)
        pull = jax.vjp(lambda x: own.rates(t, u, logged, absent, own.with_values(x)), own.values)[1]
        return pull(w)[0]

    axes = [-1 if i in field.config.varied else None for i in range(len(field.params))]
    return jax.vmap(one, (axes, *[-1] * 6), -1)(list(field.params), field.window, *stages)


def _over_step(field: VectorField, entry: Entry, later: Array) -> Adjoint:
    (a, b, c), h, dtype = _coefficients(field), entry.t1 - entry.t0, entry.u.dtype
    logged = entry.logged & field.logarithms
    absent = absent_in(field, initial_state(entry.t0, entry.u)._replace(logged=logged))
    points = entry.u + h * mixed(a, list(entry.slopes[: len(b)]))
    times = jnp.where(c[:, None] == 1, entry.t1, entry.t0 + c[:, None].astype(dtype) * h)

    def stage(pulled: Array, inputs: Any) -> tuple[Array, Array]:
        i, t, u, share, column, diagonal = inputs
        rates = functools.partial(field.rates, t, logged=logged, absent=absent)
        w = h * (share * later + weighted(column, pulled))
        if a.diagonal().any():
            eye = np.eye(len(u), dtype=dtype)[..., None]
            w = (inverse_of(eye - diagonal * h * with_jacobian(rates, u)[1]) * w[:, None]).sum(0)
        return lax.dynamic_update_index_in_dim(pulled, jax.vjp(rates, u)[1](w)[0], i, 0), w

    constants = (x.astype(dtype) for x in (b, np.tril(a, -1).T, a.diagonal()))
    inputs = (np.arange(len(b), dtype=np.int32), times, points, *constants)
    pulled, ws = lax.scan(stage, jnp.zeros_like(points), inputs, reverse=True)
    points, ws = (x.swapaxes(0, 1) for x in (points, ws))
    by_values = _by_values(field, times, points, ws, logged, absent) if field.moving else []
    return Adjoint(later + pulled.sum(0), by_values)


def _over_events(field: VectorField, entry: Entry, later: Array) -> Adjoint:
    """The pulses and breaks at the end of a step. NaN if they cannot be repeated here."""
    (_, u, logged), field = entry.events, field.with_own(field.moving, len(entry.t0))
    state = initial_state(entry.t1, u)._replace(logged=logged > 0)
    before, since = (clocks(field.system, field.params, t) for t in (entry.t0, entry.t1))
    passed = jnp.stack([new.passed - old.passed for old, new in zip(before, since, strict=True)])
    unchanged = Adjoint(later, [jnp.zeros_like(x) for x in field.pushes])

    def moved(tangent: Array, pushes: list[Array]) -> Array:
        own = dataclasses.replace(field, pushes=pushes)
        return apply_events(own, before, entry.t0, state._replace(tangent=tangent)).tangent

    def pulled() -> Adjoint:
        found = Adjoint(*jax.vjp(moved, jnp.zeros_like(u), list(field.pushes))[1](later))
        twice = (passed[: len(field.system.jumps)] > 1).any(0)
        return where(passed.any(0), found._replace(by_state=jnp.where(twice, np.nan, found.by_state)), unchanged)

    return lax.cond(passed.any(), pulled, lambda: unchanged)


def over_tape(field: VectorField, tape: Array, attempts: Array, later: Adjoint) -> Adjoint:
    """From the adjoint after so many `attempts`, that before them."""

    def back(i: Array, adjoint: Adjoint) -> Adjoint:
        rows = lax.dynamic_index_in_dim(tape, attempts - 1 - i, 0, False)
        entry, (by_state, by_values) = Entry.unpacked(rows, field.system.size), adjoint
        own, by_state = dataclasses.replace(field.during(entry.t0), reversible=True), by_state + entry.weight
        if entry.events:
            by_state, more = _over_events(own, entry, by_state)
            by_values = list(map(jnp.add, by_values, more))
        by_state = jnp.where(entry.factor == 0, 0, by_state * entry.factor)
        earlier, more = _over_step(own, entry, by_state)
        earlier = Adjoint(earlier, list(map(jnp.add, by_values, more)))
        by_state, by_values = where(entry.t1 > entry.t0, earlier, Adjoint(by_state, by_values))
        return Adjoint(jnp.where(entry.events[0], 0, by_state) if entry.events else by_state, by_values)

    return lax.fori_loop(0, attempts, back, later)
