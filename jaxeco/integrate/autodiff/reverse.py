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

from jaxeco._sequences import GOLDEN
from jaxeco.integrate.autodiff.adjoint import Adjoint, is_reversible, over_tape
from jaxeco.integrate.autodiff.checkpoints import there_and_back
from jaxeco.integrate.autodiff.forward import perturbed, unit
from jaxeco.integrate.autodiff.problem import Course, Problem
from jaxeco.integrate.autodiff.tape import Taping, rescaling, tape_shape
from jaxeco.integrate.field import where
from jaxeco.integrate.invaders import has_kink, surviving
from jaxeco.integrate.state import HANDOVER
from jaxeco.integrate.status import Status

_PROBE = -2
"""The first turn. The next has no perturbation, and from zero on each is that of one number."""


class _Input(NamedTuple):
    """The starts, or a parameter. Arrays have a last axis over members if those differ in it."""

    numbers: Array
    """The turn of each entry. Those that do not move have a negative one that never comes."""
    units: Array
    signed: bool

    def push(self, turn: Array) -> Array:
        """Each entry moves by a share of its own size. The probe's shares have no pattern."""
        numbers = self.numbers if self.numbers.ndim == self.units.ndim else self.numbers[..., None]
        uneven = (numbers + 1) * jnp.asarray(GOLDEN, self.units.dtype) % 1
        probe = jnp.maximum(uneven, 1 - uneven) * jnp.where(self.signed & (uneven < 0.5), -1, 1)
        return self.units * jnp.where(turn == _PROBE, probe * (numbers >= 0), numbers == turn)

    def entered(self, gradient: Array, turn: Array, slope: Array, active: Array) -> Array:
        """With the `slope (member,)` that a turn has found for one number."""
        units = self.units.reshape(*self.numbers.shape, -1)
        return jnp.where(active & (self.numbers[..., None] == turn), slope / units, gradient)


def _inputs(
    problem: Problem, states: tuple[int, ...], moving: tuple[int, ...]
) -> tuple[list[_Input], int]:
    """And how many numbers move."""
    numbers, count = np.full(len(problem.y0), _PROBE - 1, np.int32), len(states)
    numbers[list(states)] = range(count)
    inputs = [_Input(jnp.asarray(numbers), unit(problem.y0), signed=False)]
    for i in moving:
        size = math.prod(shape := problem.field.system.param_shapes[i])
        own = count + lax.iota(np.int32, size).reshape(shape)
        inputs.append(_Input(own, unit(problem.field.params[i]), signed=True))
        count += size
    return inputs, count


def _following(problem: Problem, weights: Array) -> Array:
    """For `Taping`. Times without a weight are passed over, unless the rates read t."""
    count, timed = len(weights), problem.field.system.trace(weights.dtype).uses_time

    def earlier(following: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(inputs[1] | (timed & (following < count)), inputs[0], following), following

    inputs: Any = (np.arange(count, dtype=np.int32), (weights != 0).any(1))
    return lax.scan(earlier, jnp.full(weights.shape[2], count, np.int32), inputs, reverse=True)[1]


def _inner(adjoints: Sequence[Array], changes: Sequence[Array]) -> Array:
    """`(2, member)`: the sum of their products, and that of the products' sizes."""
    total = jnp.zeros((2, 1), adjoints[0].dtype)
    for x, change in zip(adjoints, changes, strict=True):
        y = change if change.ndim == x.ndim else change[..., None]
        products = jnp.where(y == 0, 0, x * y).reshape(-1, x.shape[-1])
        total += jnp.stack([products.sum(0), abs(products).sum(0)])
    return total


class _Found(NamedTuple):
    """By one run in one direction."""

    status: Array
    slope: Array
    """Of the weighted sum, in that direction. It is void for the probe."""
    adjoint: Adjoint
    verified: Array


def _run(problem: Problem, taping: Taping, tangent: Array, active: Array) -> _Found:
    """Take the `active` members to their last weighted time; and with the probe, back again."""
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
        found = after.record.total + taping.weighed(field, after.state, later.by_state)
        predicted = _inner([own.by_state, *own.by_values], [ready.tangent, *field.pushes])
        allowed = jnp.sqrt(problem.tolerances.rtol) / 10 * (found[1] + predicted[1])
        verified &= abs(found[0] - predicted[0]) <= allowed
        verified &= ~has_kink(field, [ready, after.state])
        own = own._replace(by_state=own.by_state * rescaling(before, ready))
        return own.plus(later.by_values), verified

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
    (inputs, count), lanes = _inputs(problem, states, moving), weights.shape[2]
    following, length = _following(problem, weights), tape_shape(problem.field.system)[0]
    flat = weights.reshape(-1, lanes)

    def one(carry: Any) -> Any:
        turn, active, status, found = carry
        (tangent, *pushes), probing = (x.push(turn) for x in inputs), turn == _PROBE
        taping = Taping(problem.ts, following, flat, inputs[0].units, probing, length)
        run = _run(perturbed(problem, moving, pushes), taping, tangent, active)
        slope = jnp.where(ended := run.status == Status.OK, run.slope, np.nan)
        found = [x.entered(old, turn, slope, active) for x, old in zip(inputs, found, strict=True)]
        found = where(probing, [run.adjoint.by_state, *run.adjoint.by_values], found)
        # The probe may fail where single numbers do not. If the states fail too, all is lost.
        hopeless = (run.status == Status.STEP_LIMIT) | (run.status == HANDOVER) | ~probing
        settled = (turn < 0) & jnp.where(ended, probing & run.verified, hopeless)
        status = jnp.where(active & ((turn < 0) | (run.status == HANDOVER)), run.status, status)
        return turn + 1, active & ~settled, status, found

    finite = jnp.isfinite(weights).all((0, 1))
    status = jnp.where(finite, Status.OK, Status.NON_FINITE).astype(np.int32)
    blank = [jnp.zeros((*x.numbers.shape, lanes), weights.dtype) for x in inputs]
    start = (jnp.int32(_PROBE), finite, status, blank)
    _, _, status, found = lax.while_loop(lambda x: (x[0] < count) & x[1].any(), one, start)
    found[0] += weights[0]
    return [jnp.where(status == Status.OK, x, np.nan) for x in found], status
