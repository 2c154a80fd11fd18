"""The smooth piece of a switching model that each member of a block is in.

Nothing is remembered between steps. A step that meets a switch ends a few roundings past it, so
the piece always follows from the time and the states.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.integrate.field import Configuration, VectorField, depth_limit, resolution
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.timing import rounding
from jaxeco.system.piecewise import Mode, Piecewise, locked_system, piecewise

_DEEP = -300.0  # a logarithm below which populations are read in order, but not in proportion


def moment(t: Array) -> Array:
    """The time within which a switch is located."""
    return 4 * rounding(t) + 2 * resolution(t)


def readable(field: VectorField, state: SolverState) -> Array:
    """The states, with none negative that cannot be, and none lost to underflow."""
    y = jnp.where(field.populations & (state.u < 0), 0, state.u)
    if not field.logarithms:
        return y
    u, deep = jnp.where(state.logged, state.u, 0), _DEEP if y.dtype == jnp.float64 else -40.0
    u = jnp.where(u < deep, deep + deep / 20 * jnp.log1p(jnp.maximum(u / deep - 1, 0) * 20), u)
    return jnp.where(state.logged, jnp.exp(u), y)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each(function: Any, config: Configuration, t: Array, y: Array, params: Any, own: Any) -> Any:
    pieces = piecewise(config.system, t.dtype)
    axes = [-1 if i in config.varied else None for i in range(len(params))]

    def one(t: Array, y: Array, params: Any, own: Any) -> Any:
        return function(pieces, (t, y, *params), *own)

    return jax.vmap(one, (0, -1, axes, -1), -1)(t, y, params, own)


def each(field: VectorField, function: Callable[..., Any], t: Array, y: Array, *own: Any) -> Any:
    """`function(piecewise, at, *own)` for each member. It is traced once for all its uses."""
    if field.window is not None:  # the time still passes, even where it is held off an event
        t = t + lax.stop_gradient(jnp.clip(t, *field.window) - t)
    config = Configuration(field.system, field.config.varied)
    return _each(function, config, t, y, list(field.params), own)


def _found(pieces: Piecewise, at: Any, slack: Array) -> tuple[Mode, Array]:
    t, y = at[:2]
    site = pieces.site(at, abs(y) + depth_limit(y.dtype))
    (here, beyond), reach = site.speeds, max(CRITERIA.sliding, 100 * float(jnp.finfo(y.dtype).eps))
    near = abs(site.gap) <= (reach + slack) * site.size + 4 * abs(site.speeds).max() * moment(t)
    attracts = jnp.maximum(here, -beyond) < slack * (beyond - here)
    return site.chosen(attracts & near), site.sizes


def _holding(pieces: Piecewise, at: Any) -> Array:
    return pieces.read(at).outputs[1]


def _retreat(pieces: Piecewise, at: Any, mode: Mode) -> Array:
    """The move of the states that closes the gap by 1: as if more time were spent on this side."""
    (here, beyond), speeds = pieces.both(at, mode)
    return jnp.where(mode.lead.sum() > 0, (here - beyond) / (speeds[1] - speeds[0]), 0)


def _astride(pieces: Piecewise, at: Any, mode: Mode, sizes: Array) -> tuple[Array, Array, Array]:
    clear = 1e3 * jnp.finfo(sizes.dtype).eps * jnp.where(mode.lead > 0, sizes, 0).sum()
    move, gap = _retreat(pieces, at, mode), pieces.gap(at, mode)
    share = jnp.where(mode.lead.sum() > 0, pieces.mixture(at, mode)[1], 0)
    return at[1] + move * (gap - clear), at[1] + move * (gap + clear), share


class Piece(NamedTuple):
    """Members lie along the last axis."""

    whole: VectorField
    mode: Mode
    sizes: Array
    """`(switch, member)`: the yardstick of each gap."""

    @classmethod
    def at(cls, field: VectorField, state: SolverState, slack: float = 0.0) -> "Piece":
        """With some `slack`, a member slides if it is within that share of doing so."""
        return cls(
            field, *each(field, _found, state.t, readable(field, state), slack + 0 * state.t)
        )

    @property
    def pieces(self) -> Piecewise:
        found = piecewise(self.whole.system, self.sizes.dtype)
        assert found
        return found

    @property
    def field(self) -> VectorField:
        """Its rates, which are smooth."""
        whole, own = self.whole, len(self.whole.params)
        if not self.pieces.in_rates.any():
            return dataclasses.replace(whole, locked=True)
        config = dataclasses.replace(
            whole.config,
            system=locked_system(whole.system, len(self.sizes)),
            varied=(*whole.config.varied, *range(own, own + len(self.mode))),
        )
        params = [*whole.params, *self.mode]
        return dataclasses.replace(whole, config=config, params=params, locked=True)

    @property
    def sliding(self) -> Array:
        return self.mode.lead.sum((0, 1)) > 0

    def read(self, function: Callable[..., Any], state: SolverState) -> Any:
        """`function(piecewise, at, mode)`."""
        return each(self.whole, function, state.t, readable(self.whole, state), self.mode)

    def varied(self, function: Callable[..., Any], state: SolverState) -> tuple[Array, Array]:
        """As `read`, with the change that the members' perturbation makes to it."""

        def value(u: Array, values: list[Any]) -> Array:
            return self._replace(whole=self.whole.under(values)).read(function, state._replace(u=u))

        return jax.jvp(value, (state.u, self.whole.values), (state.tangent, [*self.whole.pushes]))

    def mixed(self, function: Callable[[Array], Array], t: Array, y: Array) -> Array:
        """`function(y)`. For those that slide, its values on both sides are mixed as the rates."""
        *sides, share = each(self.whole, _astride, t, y, self.mode, self.sizes)
        here, beyond = (jnp.where(self.whole.populations & (x < 0), 0, x) for x in sides)
        here, beyond = function(here), function(beyond)
        return jnp.where(self.sliding, here + share * (beyond - here), here)

    def projected(self, state: SolverState) -> SolverState:
        """With the members that slide, and their tangents, exactly on the surface."""
        if not self.pieces.slides:
            return state
        move = self.read(_retreat, state) / jnp.where(state.logged, readable(self.whole, state), 1)
        if state.tangent is None:
            gap, tangent = self.read(Piecewise.gap, state), None
        else:
            gap, change = self.varied(Piecewise.gap, state)
            tangent = state.tangent + move * change
        u = state.u + move * gap
        kept = self.whole.populations & ~state.logged & ((state.u == 0) | (u <= 0))
        return state._replace(u=jnp.where(kept, state.u, u), tangent=tangent)


def field_at(field: VectorField, state: SolverState) -> VectorField:
    """The smooth field that moves each member now."""
    return Piece.at(field, state).field if piecewise(field.system, state.t.dtype) else field


def conditions(field: VectorField, state: SolverState) -> Array:
    """`(trigger, member)`: whether each pulse's condition holds, then who is below each cutoff."""
    return each(field, _holding, state.t, readable(field, state))
