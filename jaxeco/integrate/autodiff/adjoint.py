"""The discrete adjoint of the steps on a tape: the transpose of what they do to a tangent.

For Runge-Kutta methods see Sandu, "On the properties of Runge-Kutta discrete adjoints". Arrays have
members along their last axis.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco._linalg import inverse_of, with_jacobian
from jaxeco.integrate.autodiff.problem import MANY
from jaxeco.integrate.autodiff.tape import Entry
from jaxeco.integrate.field import VectorField, absent_in, largest, where
from jaxeco.integrate.pulses import apply_events
from jaxeco.integrate.state import SolverState, initial_state
from jaxeco.integrate.steppers.dense import mixed
from jaxeco.integrate.steppers.dopri8 import combine
from jaxeco.integrate.steppers.iteration import image
from jaxeco.integrate.steppers.tiers import STAGES
from jaxeco.integrate.switching.crossing import crossed, has_met
from jaxeco.integrate.switching.location import Margins
from jaxeco.integrate.switching.piece import Piece
from jaxeco.integrate.timing import clocks
from jaxeco.system import System
from jaxeco.system.piecewise import piecewise
from jaxeco.system.tracing.guarded import run_guarded

_FEW = 4  # states


class Adjoint(NamedTuple):
    """The derivatives of a weighted sum of later outputs."""

    by_state: Array
    """By `u`, which for a very rare population is its logarithm."""
    by_values: list[Array]
    """By each moving parameter."""

    def plus(self, by_values: list[Array]) -> "Adjoint":
        return self._replace(by_values=list(map(jnp.add, self.by_values, by_values)))


@functools.lru_cache(maxsize=256)
def is_reversible(system: System, dtype: Any) -> bool:
    """Whether JAX can differentiate a model in reverse. It cannot if that holds a `while_loop`."""

    def total(t: Array, y: Array, *params: Array) -> Any:
        programs = [part.trace(dtype) for part in system.parts]
        return sum(x.sum() for program in programs for x in run_guarded(program, t, y, params))

    shapes = [(), (system.size,), *system.param_shapes]
    try:
        jax.eval_shape(
            jax.grad(total, range(len(shapes))), *(jax.ShapeDtypeStruct(x, dtype) for x in shapes)
        )
    except (ValueError, NotImplementedError):
        return False
    return True


def _butcher(tableau: Any) -> np.ndarray:
    """A, with the rows b and c beneath it, padded to `STAGES` stages with zeros."""
    table = np.zeros((STAGES + 2, STAGES + 1))
    for i, row in enumerate(tableau.a_lower[: STAGES - 1], 1):
        table[i, :i] = row
    if tableau.a_diagonal is not None:
        table[np.diag_indices(tableau.num_stages)] = tableau.a_diagonal
    table[-2:, : tableau.num_stages] = tableau.b_sol, np.append(0, tableau.c)
    return table[:, :STAGES]


_EXPLICIT, _IMPLICIT = _butcher(diffrax.Dopri8.tableau), _butcher(diffrax.Kvaerno5.tableau)


def _by_values(field: VectorField, *stages: Array) -> list[Array]:
    """The derivatives of the weighted rates, summed over the stages.

    For each member, the stages take the place of a block's members. A parameter that is a matrix
    then gets one product of matrices, and no outer product for each stage.
    """

    def one(
        params: Sequence[Array], window: Any, t: Array, u: Array, w: Array, *masks: Array
    ) -> Any:
        config = dataclasses.replace(field.config, varied=())
        own = dataclasses.replace(field, config=config, params=params, window=window)
        logged, absent = (x[:, None] for x in masks)
        pull = jax.vjp(lambda x: own.rates(t, u, logged, absent, own.with_values(x)), own.values)[1]
        return pull(w)[0]

    axes = [-1 if i in field.config.varied else None for i in range(len(field.params))]
    return jax.vmap(one, (axes, *[-1] * 6), -1)(list(field.params), field.window, *stages)


def _all_jacobians(field: VectorField, times: Array, points: Array, absent: Array) -> Array:
    """`(state, rate, stage, member)`, from a block with a lane for each stage of each member."""
    tiled = functools.partial(jax.tree.map, lambda x: jnp.concatenate([x] * STAGES, -1))
    params = [tiled(x) if i in field.config.varied else x for i, x in enumerate(field.params)]
    field, n = dataclasses.replace(field, params=params, window=tiled(field.window)), len(absent)
    u = jnp.concatenate([x.reshape(1, -1) for x in points])
    absent = tiled(absent)
    push = jax.linearize(lambda u: field.rates(times.ravel(), u, absent & False, absent), u)[1]
    columns = [push(jnp.broadcast_to(x[:, None], u.shape)) for x in np.eye(n, dtype=u.dtype)]
    return lax.optimization_barrier(jnp.concatenate(columns)).reshape(n, n, STAGES, -1)


def _by_jacobians(jacobians: Array, h: Array, later: Array) -> Any:
    """As `_stage_by_stage`, for an explicit step. Quicker for many members with few states."""
    columns, pulled = _EXPLICIT[STAGES::-1].T, [later]
    for i in reversed(range(STAGES)):
        w = h * combine(columns[i, : len(pulled)], pulled)
        entries: Any = [sum(map(jnp.multiply, column, w)) for column in jacobians[:, :, i]]
        pulled.append(lax.optimization_barrier(jnp.concatenate([x[None] for x in entries])))
    return mixed(columns, [h * x for x in pulled]), sum(pulled)


def _stage_by_stage(
    rates: Callable[..., Array],
    times: Array,
    points: Array,
    h: Array,
    later: Array,
    table: Array,
    stiff: Array | None,
) -> Any:
    """The weight `(stage, state, member)` of each stage's rates, and the earlier adjoint."""
    a, b = table[:-2, :, None, None], table[-2, :, None, None]
    count = (
        STAGES if stiff is None else jnp.where(stiff, diffrax.Kvaerno5.tableau.num_stages, STAGES)
    )

    def stage(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, u, row, w = (
            lax.dynamic_index_in_dim(x, count - 1 - done, 0, False, allow_negative_indices=False)
            for x in (times, points, a, carry[0])
        )
        own = functools.partial(rates, t)

        def implicit() -> Array:
            eye, diagonal = np.eye(len(u), dtype=u.dtype)[..., None], row[count - 1 - done]
            return (inverse_of(eye - diagonal * h * with_jacobian(own, u)[1]) * w[:, None]).sum(0)

        (pulled,) = jax.vjp(own, u)[1](w if stiff is None else lax.cond(stiff, implicit, lambda: w))
        return carry[0] + row * h * pulled, carry[1] + pulled

    return lax.fori_loop(0, count, stage, (b * h * later, later))


def _over_step(field: VectorField, stiff: Array | None, entry: Entry, later: Array) -> Adjoint:
    h, logged = entry.t1 - entry.t0, entry.logged & field.logarithms
    table = jnp.asarray(
        _EXPLICIT if stiff is None else jnp.where(stiff, _IMPLICIT, _EXPLICIT), h.dtype
    )
    absent = absent_in(field, initial_state(entry.t0, entry.u)._replace(logged=logged))
    times = jnp.where(table[-1, :, None] == 1, entry.t1, entry.t0 + table[-1, :, None] * h)
    rates = functools.partial(field.rates, logged=logged, absent=absent)
    if stiff is None and len(later) <= _FEW and len(h) >= MANY:
        points = mixed(np.c_[np.ones(STAGES), _EXPLICIT[:-2]], [entry.u, *h * entry.slopes])
        ws, earlier = _by_jacobians(
            _all_jacobians(field, times, points.swapaxes(0, 1), absent), h, later
        )
    else:
        points = entry.u + h * jnp.tensordot(table[:-2], entry.slopes, 1, precision="highest")
        ws, earlier = _stage_by_stage(rates, times, points, h, later, table, stiff)
    points, ws = (x.swapaxes(0, 1) for x in (points, ws))
    return Adjoint(
        earlier, _by_values(field, times, points, ws, logged, absent) if field.moving else []
    )


def _over_iteration(field: VectorField, start: SolverState, later: Array) -> Adjoint:
    field = field.with_own(field.moving, len(start.t))
    pull = jax.vjp(functools.partial(image, field, start), start.u, field.values, has_aux=True)[1]
    return Adjoint(*pull(later))


def _transposed(
    moved: Callable[[VectorField, Array], Array], field: VectorField, chosen: Array, later: Array
) -> Adjoint:
    """Of what `moved(field, tangent)` does to the tangents of the `chosen` members."""
    field = field.with_own(field.moving, len(chosen))
    unchanged = Adjoint(later, [jnp.zeros_like(x) for x in field.pushes])

    def pushed(tangent: Array, pushes: list[Array]) -> Array:
        return moved(dataclasses.replace(field, pushes=pushes), tangent)

    def pulled() -> Adjoint:
        pull = jax.vjp(pushed, jnp.zeros_like(later), list(field.pushes))[1]
        return where(chosen, Adjoint(*pull(later)), unchanged)

    return lax.cond(chosen.any(), pulled, lambda: unchanged)


def _over_events(
    field: VectorField, piece: Piece | None, start: SolverState, entry: Entry, later: Array
) -> Adjoint:
    """The switches, pulses and breaks at the end of a step. NaN if they cannot be repeated here."""
    end = initial_state(entry.t1, entry.events[1])._replace(logged=entry.events[2] > 0)
    met = fired = twice = jnp.zeros(len(end.t), bool)
    if piece and not piece.pieces.kinks.all():
        met = largest(has_met(piece, last := Margins.of(piece, end))) & (end.t > start.t)
    if field.system.schedule:
        before, since = (clocks(field.system, field.params, x.t) for x in (start, end))
        passed = jnp.stack([b.passed - a.passed for a, b in zip(before, since, strict=True)])
        fired, twice = passed.any(0), (passed[: len(field.system.schedule.pulses)] > 1).any(0)

    def moved(own: VectorField, tangent: Array) -> Array:
        state = end._replace(tangent=tangent)
        if piece and not piece.pieces.kinks.all():
            state = where(met, crossed(piece._replace(whole=own), start, state, last), state)
        if field.system.schedule:
            state = apply_events(own, before, start.t, state)
        return state.tangent

    found = _transposed(moved, field, met | fired, later)
    return found._replace(by_state=jnp.where(twice, np.nan, found.by_state))


def _over_projection(piece: Piece, start: SolverState, later: Array) -> Adjoint:
    def moved(own: VectorField, tangent: Array) -> Array:
        return piece._replace(whole=own).projected(start._replace(tangent=tangent)).tangent

    return _transposed(moved, piece.whole, piece.sliding, later)


def over_tape(
    field: VectorField, stiff: Array | None, tape: Array, attempts: Array, later: Adjoint
) -> Adjoint:
    """From the adjoint after so many `attempts`, that before them."""

    def back(i: Array, adjoint: Adjoint) -> Adjoint:
        rows = lax.dynamic_index_in_dim(
            tape, attempts - 1 - i, 0, False, allow_negative_indices=False
        )
        entry, (by_state, by_values) = Entry.unpacked(rows, field.system.size), adjoint
        own = dataclasses.replace(field.during(entry.t0), reversible=True)
        start = initial_state(entry.t0, entry.u)._replace(logged=entry.logged)
        piece = Piece.at(own, start) if piecewise(field.system) else None
        by_state += entry.weight
        if entry.events:
            by_state, by_values = _over_events(own, piece, start, entry, by_state).plus(by_values)
        by_state = jnp.where(entry.factor == 0, 0, by_state * entry.factor)
        earlier = (
            _over_iteration(own, start, by_state)
            if field.system.discrete
            else _over_step(piece.field if piece else own, stiff, entry, by_state)
        ).plus(by_values)
        by_state, by_values = where(entry.t1 > entry.t0, earlier, Adjoint(by_state, by_values))
        if piece and piece.pieces.slides:
            by_state, by_values = _over_projection(piece, start, by_state).plus(by_values)
        return Adjoint(
            jnp.where(entry.events[0], 0, by_state) if entry.events else by_state, by_values
        )

    return lax.fori_loop(0, attempts, back, later)
