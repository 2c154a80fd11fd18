"""What happens at a switch: pulses, extinctions, and the saltation of a tangent.

A perturbed orbit meets the switch later by some delay, and so has more of the field before it and
less of that after. That is the saltation matrix of Aizerman and Gantmakher, for any jump too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.integrate.field import largest, where
from jaxeco.integrate.pulses import drifted, triggered
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.status import Status
from jaxeco.integrate.switching.location import Margins
from jaxeco.integrate.switching.piece import Piece, conditions
from jaxeco.system.piecewise import Piecewise


def _rows(piece: Piece, margins: Margins, switches: np.ndarray) -> np.ndarray:
    """`(margin, 1)`: which are gaps of some `switches`."""
    count = len(margins.value)
    gaps = np.arange(count) < count - 2 * piece.pieces.slides
    return (np.resize(switches, count) & gaps)[:, None]


def _delay(piece: Piece, margins: Margins, state: SolverState) -> Array:
    """`(member,)`. A derivative is NaN where two switches coincide and would move apart."""
    met = _rows(piece, margins, ~piece.pieces.kinks) & (margins.value < 0) & (margins.speed < 0)
    change = piece.varied(Piecewise.margins, state)[1]
    delays = jnp.where(met, change, 0) / jnp.where(met, -margins.speed, 1)
    mean = delays.sum(0) / jnp.maximum(met.sum(0), 1).astype(delays.dtype)
    apart = largest(met & (abs(delays - mean) > 1e-6 * abs(mean)))
    return jnp.where(apart & (piece.whole.config.moving is not None), np.nan, mean)


def _endless(piece: Piece, first: Margins, last: Margins, after: Margins, h: Array) -> Array:
    """Whether a pulse has left the orbit so near its own switch that it can never get away."""
    met = _rows(piece, last, piece.pieces.triggering) & (last.value < 0)
    room, turning = CRITERIA.endless * last.band, abs(last.speed - first.speed) / h
    returns = (after.value > 0) & (after.speed < 0)
    rebounds = (after.value < 0) & (after.speed > 0) & (after.speed**2 < room * turning)
    return largest(met & (abs(after.value) < room) & (returns | rebounds))


def crossed(
    piece: Piece, start: SolverState, first: Margins, state: SolverState, last: Margins
) -> SolverState:
    """Members that stepped from `start` to the margins `last`, after any switch that they met."""
    field, pieces, met = piece.whole, piece.pieces, largest(last.value < 0)
    met &= (state.t > start.t) & (state.status <= Status.OK)

    def cross() -> SolverState:
        new = state
        delay = None if state.tangent is None else _delay(piece, last, state)
        if delay is not None:
            new = drifted(piece.field, new, delay)
        if field.system.triggers:
            new = triggered(field, conditions(field, start), new, delay)
        if field.system.triggers.pulses:
            after, fired = Margins.of(piece, new), largest(new.u != state.u)
            endless = fired & _endless(piece, first, last, after, state.t - start.t)
            new = new._replace(status=jnp.where(endless, Status.ENDLESS_PULSES, new.status))
        following = Piece.at(field, new)
        if delay is not None:
            new = drifted(following.field, new, -delay)
        if pieces.surfaces.sum() > 1:
            ahead, rows = Margins.of(following, new), _rows(piece, last, pieces.surfaces)
            back = largest(rows & (ahead.value < 2 * ahead.band) & (ahead.speed < 0))
            caught = back & following.sliding & largest(rows & (last.value < 0))
            new = new._replace(status=jnp.where(caught, Status.TWO_SURFACES, new.status))
        return new._replace(status=new.status.astype(jnp.int32))

    if not pieces.kinks.all():
        state = lax.cond(met.any(), lambda: where(met, cross(), state), lambda: state)
    # Its last steps may have been tiny, so it starts afresh.
    return state._replace(h=jnp.where(met, 0, state.h))
