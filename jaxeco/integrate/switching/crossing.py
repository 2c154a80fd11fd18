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


def has_met(piece: Piece, margins: Margins) -> Array:
    """`(margin, member)`: the switches just passed, at which the rates may jump."""
    return _rows(piece, margins, ~piece.pieces.kinks) & (margins.value < 0)


def _delay(piece: Piece, margins: Margins, change: Array) -> Array:
    """`(member,)`, from a `change` in the margins. A derivative is NaN where two switches coincide
    and would move apart."""
    met = has_met(piece, margins) & (margins.speed < 0)
    delays = jnp.where(met, change, 0) / jnp.where(met, -margins.speed, 1)
    mean = delays.sum(0) / jnp.maximum(met.sum(0), 1).astype(delays.dtype)
    apart = largest(met & (abs(delays - mean) > CRITERIA.same_delay * abs(mean)))
    return jnp.where(apart & (piece.whole.config.moving is not None), np.nan, mean)


def pinned(piece: Piece, state: SolverState, slope: Array, margins: Margins) -> SolverState:
    """The same members. Differentiated once more, those at a switch move in time with it."""
    late, n = _delay(piece, margins, margins.value - lax.stop_gradient(margins.value)), len(state.u)
    z = state.z + jnp.where(jnp.isfinite(slope), slope, 0) * late
    tangent = None if state.tangent is None else z[n:]
    return state._replace(t=state.t + late, u=z[:n], tangent=tangent)


def _endless(piece: Piece, first: Margins, last: Margins, after: Margins, h: Array) -> Array:
    """Whether a pulse has left the orbit so near its own switch that it can never get away."""
    met = _rows(piece, last, piece.pieces.triggering) & (last.value < 0)
    room, turning = CRITERIA.endless * last.band, abs(last.speed - first.speed) / h
    returns = (after.value > 0) & (after.speed < 0)
    rebounds = (after.value < 0) & (after.speed > 0) & (after.speed**2 < room * turning)
    return largest(met & (abs(after.value) < room) & (returns | rebounds))


def _pushed_back(piece: Piece, last: Margins, following: Piece, state: SolverState) -> Array:
    """Whether a member that slides has crossed a second surface, only to be sent straight back."""
    ahead, rows = Margins.of(following, state), _rows(piece, last, piece.pieces.surfaces)
    back = largest(rows & (ahead.value < 2 * ahead.band) & (ahead.speed < 0))
    return back & following.sliding & largest(rows & (last.value < 0))


def crossed(piece: Piece, start: SolverState, state: SolverState, last: Margins) -> SolverState:
    """Members that stepped from `start` to a switch, where they have the margins `last`."""
    field, delay = piece.whole, None
    if state.tangent is not None:
        delay = _delay(piece, last, piece.varied(Piecewise.margins, state)[1])
        state = drifted(piece.field, state, delay)
    if field.system.triggers:
        state = triggered(field, conditions(field, start), state, delay)
    return state if delay is None else drifted(Piece.at(field, state).field, state, -delay)


def after_switches(
    piece: Piece, start: SolverState, first: Margins, state: SolverState, last: Margins
) -> SolverState:
    """`crossed`, for any members that met a switch, with a status for those that cannot go on."""
    met = largest(has_met(piece, last)) & (state.t > start.t) & (state.status <= Status.OK)

    def cross() -> SolverState:
        new = crossed(piece, start, state, last)
        status = new.status
        if piece.whole.system.triggers.pulses:
            endless = _endless(piece, first, last, Margins.of(piece, new), state.t - start.t)
            status = jnp.where(endless & largest(new.u != state.u), Status.ENDLESS_PULSES, status)
        if piece.pieces.surfaces.sum() > 1:
            caught = _pushed_back(piece, last, Piece.at(piece.whole, new), new)
            status = jnp.where(caught, Status.TWO_SURFACES, status)
        return where(met, new._replace(status=status.astype(jnp.int32)), state)

    return state if piece.pieces.kinks.all() else lax.cond(met.any(), cross, lambda: state)
