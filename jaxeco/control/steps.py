"""Fixed steps through a segment of constant control. Arrays are `(state or control, lane)`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.integrate.field import VectorField
from jaxeco.integrate.pulses import jump_field
from jaxeco.integrate.state import FEW_STATES
from jaxeco.integrate.steppers.iteration import next_field

_NODES, _WEIGHTS = (0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
Controlled = Callable[[Any], VectorField]
"""The field under some controls."""


class Segment(NamedTuple):
    start: Any
    end: Any
    fires: Any
    """Which pulses act at its end, padded so that it is never empty."""


def _in_rows(x: Any, like: Array) -> list[Array]:
    """Arithmetic on an array that is joined from few rows would not vectorise."""
    return jnp.split(x, len(like) if len(like) <= FEW_STATES else 1)


class Substep(NamedTuple):
    """The `number`th `among` so many equal steps through a segment."""

    under: Controlled
    segment: Segment
    among: Array
    number: Array


def _rates(step: Substep, t: Array, rows: Any, u: Any, reversible: bool = False) -> Array:
    field, (start, end, _), y = step.under(u), step.segment, jnp.concatenate(rows)
    margin, never = 2e-13 * jnp.maximum(abs(start), abs(end)), jnp.zeros(y.shape, bool)
    # At a break, each side has its own equations.
    window = (start + margin, end - margin) if field.piecewise else None
    return dataclasses.replace(field, window=window, reversible=reversible).rates(
        t, y, never, never
    )


def _stages(
    step: Substep, y: Array, u: Array, rates: Callable[[Array, Array], Array]
) -> tuple[Array, list[Array], list[Array]]:
    """The step's length, its end, and where that is clipped, from `rates(t, y)` at each stage."""
    h = (step.segment.end - step.segment.start) / step.among
    t, slopes = step.segment.start + step.number * h + 0 * y[0], list[Array]()
    for node in _NODES:
        slopes.append(rates(t + node * h, y + node * h * slopes[-1] if slopes else y))
    parts = (_in_rows(x, y) for x in (y, *slopes))
    ends = [y + h / 6 * (a + 2 * (b + c) + d) for y, a, b, c, d in zip(*parts, strict=True)]
    populations = _in_rows(step.under(u).system.populations[:, None], y)
    return h, ends, [own & (x < 0) for own, x in zip(populations, ends, strict=True)]


def runge_kutta(step: Substep, y: Array, u: Array) -> Array:
    """The classical fourth-order method."""
    _, ends, clipped = _stages(step, y, u, lambda t, y: _rates(step, t, [y], u))
    return jnp.concatenate([jnp.where(c, 0, x) for c, x in zip(clipped, ends, strict=True)])


def runge_kutta_back(step: Substep, y: Array, u: Array, later: Array) -> tuple[Array, Array]:
    """The derivatives of `later` times its end, by `y` and by `u`. What each stage passes back is
    stored. Left to `vjp`, XLA would recompute each stage inside every other."""
    pullbacks = []

    def linearised(t: Array, point: Array) -> Array:
        rates = functools.partial(_rates, step, t, reversible=True)
        slope, pullback = jax.vjp(rates, _in_rows(point, y), [*u])
        pullbacks.append(pullback)
        return lax.optimization_barrier(slope)

    h, _, clipped = _stages(step, y, u, linearised)
    pairs = zip(clipped, _in_rows(later, y), strict=True)
    later, n = jnp.concatenate([jnp.where(c, 0, x) for c, x in pairs]), len(y)
    pulled, onward = [], jnp.zeros(())
    for pullback, node, weight in reversed([*zip(pullbacks, _NODES, _WEIGHTS, strict=True)]):
        by_y, by_u = pullback(h * (weight * later + onward))
        pulled.append(lax.optimization_barrier(jnp.concatenate([*by_y, *(x[None] for x in by_u)])))
        onward = node * pulled[-1][:n]
    whole = functools.reduce(jnp.add, pulled)
    return later + whole[:n], whole[n:]


def generation(step: Substep, y: Array, u: Array) -> Array:
    """A map's segment is one generation, which the first step takes."""
    field = next_field(step.under(u))
    new = field.plain(step.segment.start + 0 * y[0], y)
    return jnp.where(step.number > 0, y, jnp.where(field.populations & (new < 0), 0, new))


def generation_back(step: Substep, y: Array, u: Array, later: Array) -> tuple[Array, Array]:
    return jax.vjp(functools.partial(generation, step), y, u)[1](later)


def pulsed(field: VectorField, segment: Segment, y: Array) -> Array:
    """`y` after the pulses that end a segment."""
    for i in range(len(field.system.jumps)):
        new = jump_field(field, i).plain(segment.end + 0 * y[0], y)
        y = jnp.where(segment.fires[i], jnp.where(field.populations & (new < 0), 0, new), y)
    return y
