"""Reverse mode: the gradient of a weighted sum of outputs, at the cost of a few solves.

Over each stretch, the adjoint must predict what the probe did. A member for which it does not, or
whose rates have a kink where a population is absent, gets forward mode for one number at a time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.autodiff.adjoint import Adjoint, is_reversible, over_tape
from jaxeco.integrate.autodiff.checkpoints import there_and_back
from jaxeco.integrate.autodiff.forward import perturbed, unit
from jaxeco.integrate.autodiff.problem import Course, Problem
from jaxeco.integrate.autodiff.tape import Taping, rescaling, tape_shape
from jaxeco.integrate.invaders import has_kink, surviving
from jaxeco.integrate.state import HANDOVER
from jaxeco.integrate.status import Status

_PROBE, _STILL = -2, -1  # the directions that come before those of single numbers
_AGREEMENT = 1e3  # between the adjoint and the probe, in units of `rtol`


def _direction(numbers: Array, turn: Array, signed: bool, dtype: Any) -> Array:
    """The share of their own sizes by which some `numbers` move. The probe's have no pattern."""
    uneven = (numbers + 1) * jnp.asarray(0.6180339887498949, dtype) % 1
    probe = jnp.where(signed & (uneven < 0.5), uneven - 1, jnp.maximum(uneven, 1 - uneven))
    return jnp.where(numbers < 0, 0, jnp.where(turn == _PROBE, probe, numbers == turn))


def _following(problem: Problem, weights: Array) -> Array:
    """For `Taping`. Times without a weight are passed over, unless the rates read t."""
    count, timed = len(weights), problem.field.system.trace(weights.dtype).uses_time

    def earlier(following: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(inputs[1] | (timed & (following < count)), inputs[0], following), following

    inputs = (np.arange(count, dtype=np.int32), (weights != 0).any(1))
    return lax.scan(earlier, jnp.full(weights.shape[2], count, np.int32), inputs, reverse=True)[1]


def _inner(these: Sequence[Array], those: Sequence[Array]) -> Array:
    """`(2, member)`: the sum of their products, and that of the products' sizes."""
    products = [
        jnp.where(y == 0, 0, x * y).reshape(-1, x.shape[-1])
        for x, given in zip(these, those, strict=True)
        for y in [given if given.ndim == x.ndim else given[..., None]]
    ]
    return sum(jnp.stack([x.sum(0), abs(x).sum(0)]) for x in products)


class _Found(NamedTuple):
    """By one run in one direction."""

    status: Array
    slope: Array
    """Of the weighted sum, in that direction. It is void for the probe."""
    adjoint: Adjoint
    verified: Array


def _run(problem: Problem, taping: Taping, tangent: Array, active: Array) -> _Found:
    """Take the `active` members to their last weighted time, and if the tangent is the probe, back."""
    field, lanes, dtype = problem.field, len(active), tangent.dtype
    start = problem.start(taping.first(active), tangent)
    lasting = surviving(field, start.state)
    start = start._replace(state=start.state._replace(tangent=lasting))

    def advance(point: tuple[Course, Array], tape: Array) -> tuple[Any, Array, Any]:
        state, record = taping.renewed(field, point[0].state, point[0].record)
        before = Course(state, point[0].tier, record)
        tier = problem.next_tier(before)
        ready, after, tape = problem.stretch(tier, before, lambda _: taping, tape)
        slope = point[1] + after.record.total[0]
        return (problem.reviewed(before, after), slope), tape, (tier, state, ready, after)

    def retreat(tape: Array, notes: Any, carry: tuple[Adjoint, Array]) -> tuple[Adjoint, Array]:
        (tier, before, ready, after), (later, verified) = notes, carry
        own = later._replace(by_values=[jnp.zeros_like(x) for x in later.by_values])
        own = problem.in_tier(tier, over_tape, tape, after.record.attempts[0], own)
        found = _inner([later.by_state], [after.state.tangent]) + after.record.total
        predicted = _inner([own.by_state, *own.by_values], [ready.tangent, *field.pushes])
        allowed = _AGREEMENT * problem.tolerances.rtol * (found[1] + predicted[1])
        verified &= abs(found[0] - predicted[0]) <= allowed
        verified &= ~has_kink(field, [ready, after.state])
        by_values = list(map(jnp.add, later.by_values, own.by_values))
        return Adjoint(own.by_state * rescaling(before, ready), by_values), verified

    shapes = [field.system.param_shapes[i] for i in field.moving]
    zero = Adjoint(jnp.zeros_like(tangent), [jnp.zeros((*x, lanes), dtype) for x in shapes])
    reversible = is_reversible(field.system, dtype)
    (end, slope), (adjoint, verified) = there_and_back(
        advance,
        lambda point: ~problem.running(point[0]).any(),
        retreat if reversible else lambda *x: x[-1],
        (start, jnp.zeros(lanes, dtype)),
        jnp.zeros((*tape_shape(field.system), lanes), dtype),
        (zero, (lasting == tangent).all(0) & reversible),
        taping.probing & reversible,
    )
    status = jnp.where(end.record.done >= len(problem.ts) - 1, 0, end.state.status)
    return _Found(status, slope, adjoint, verified)


def gradients(
    problem: Problem, states: tuple[int, ...], moving: tuple[int, ...], weights: Array
) -> tuple[list[Array], Array]:
    """Of the sum of the outputs by `weights (time, state, member)`: the gradients by the starts,
    and by each moving parameter; and the statuses. NaN if a time with a weight is not reached."""
    field, (n, lanes), dtype = problem.field, problem.y0.shape, weights.dtype
    shapes = [field.system.param_shapes[i] for i in moving]
    ends = np.cumsum([len(states), *map(math.prod, shapes)]).tolist()
    units = [unit(problem.y0), *(unit(field.params[i]) for i in moving)]
    numbers = [jnp.array([states.index(i) if i in states else -3 for i in range(n)], np.int32)]
    numbers += [
        jnp.arange(*ends[i : i + 2], dtype=np.int32).reshape(x) for i, x in enumerate(shapes)
    ]
    taping = Taping(
        problem.ts,
        _following(problem, weights),
        weights,
        units[0],
        True,
        tape_shape(field.system)[0],
    )

    def one(carry: Any) -> Any:
        turn, active, status, found = carry
        tangent, *pushes = (
            size * _direction(x if x.ndim == size.ndim else x[..., None], turn, i > 0, dtype)
            for i, (x, size) in enumerate(zip(numbers, units, strict=True))
        )
        own = taping._replace(probing=turn == _PROBE)
        run = _run(perturbed(problem, moving, pushes), own, tangent, active)
        slope = jnp.where(run.status == Status.OK, run.slope, np.nan)
        found = [
            jnp.where(
                own.probing,
                new,
                jnp.where(active & (x[..., None] == turn), slope / size.reshape(*x.shape, -1), old),
            )
            for new, old, x, size in zip(
                [run.adjoint.by_state, *run.adjoint.by_values], found, numbers, units, strict=True
            )
        ]
        # A probe may fail where single numbers do not. If the states fail too, nothing is left to try.
        hopeless = (run.status == Status.STEP_LIMIT) | (run.status == HANDOVER)
        settled = jnp.where(
            run.status == Status.OK, own.probing & run.verified, hopeless | ~own.probing
        )
        status = jnp.where(active & ((turn < 0) | (run.status == HANDOVER)), run.status, status)
        return turn + 1, active & ~((turn < 0) & settled), status, found

    finite = jnp.isfinite(weights).all((0, 1))
    blank = [jnp.zeros((*x.shape, lanes), dtype) for x in numbers]
    start = (
        jnp.int32(_PROBE),
        finite,
        jnp.where(finite, 0, Status.NON_FINITE).astype(np.int32),
        blank,
    )
    _, _, status, found = lax.while_loop(lambda x: (x[0] < ends[-1]) & x[1].any(), one, start)
    found[0] += weights[0]
    return [jnp.where(status == Status.OK, x, np.nan) for x in found], status
