"""Event location: keep each step within one piece, and end it just past the switch that it meets.

A step aims no further than where a margin's tangent line ends the piece. If it passes that end all
the same, it is taken again to the root of the margin's cubic Hermite interpolant. Both converge
quadratically, and the state at the switch is that of a step, with no error of interpolation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.field import absent_in
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.steppers.hermite import Hermite
from jaxeco.integrate.switching.piece import Piece, moment
from jaxeco.integrate.timing import rounding
from jaxeco.system.piecewise import Mode, Piecewise

_PROBES = (0.381966, 0.707107, 0.540302)  # of a step; no period fits them all
_RESOLVED = 0.05  # of a margin, by which its interpolant may miss it there


def _moving(pieces: Piecewise, at: Any, mode: Mode) -> tuple[Array, Array]:
    (t, y, *params), rates = at, pieces.field(at, mode)
    rates = jnp.where(pieces.system.populations & (y == 0) & (rates < 0), 0, rates)
    return jax.jvp(lambda *x: pieces.margins((*x, *params), mode), (t, y), (1 + 0 * t, rates))


class Margins(NamedTuple):
    """`(margin, member)`: `Piecewise.margins`, with 1 for any that cannot end a piece."""

    value: Array
    speed: Array
    band: Array
    """How far past zero a margin may be at its switch."""

    @classmethod
    def of(cls, piece: Piece, state: SolverState) -> "Margins":
        value, speed = piece.read(_moving, state)
        real, eps = jnp.isfinite(value), float(jnp.finfo(value.dtype).eps)
        value, speed = jnp.where(real, value, 1), jnp.where(real & jnp.isfinite(speed), speed, 0)
        exits = 2 * piece.pieces.slides  # sliding ends smoothly, so that needs less precision
        sizes = [piece.sizes] * ((len(value) - exits) // len(piece.sizes))
        size = jnp.concatenate(sizes + [(abs(value[-2:-1]) + abs(value[-1:])) * eps**-0.3] * exits)
        band = 32 * eps * jnp.where(size < np.inf, size, 0) + abs(speed) * moment(state.t)
        return cls(value, speed, lax.stop_gradient(band))

    def stop(self, state: SolverState, stop: Array) -> Array:
        """The time that the next step may not pass, which is `stop` at the latest."""
        left = jnp.where(self.speed < 0, (self.value + self.band / 2) / -self.speed, np.inf).min(0)
        own = jnp.where(state.h > 0, state.h, np.inf)
        # A step that is being taken again must not be stretched to where it ended before.
        stretched = 1.02 * own > jnp.minimum(left, stop - state.t)
        left = jnp.where(stretched, jnp.minimum(left, own), left)
        aim = lax.stop_gradient(state.t + jnp.maximum(left, moment(state.t) / 2))
        return jnp.where(aim < stop - rounding(stop), aim, stop)


class Passage(NamedTuple):
    """What a step met."""

    share: Array
    """`(member,)`: of the step to take again; 1 if it stands."""
    end: Margins


def _lowest(path: Hermite) -> Array:
    """The time of the local minimum, or NaN."""
    return -path.b / (path.c + jnp.sqrt(path.c**2 - 3 * path.b * path.d))


def _last_root(path: Hermite) -> Array:
    """By Newton's method from the end. If that fails, some time well before it."""
    s = jnp.ones_like(path.a)
    for _ in range(4):
        s = jnp.clip(s - path.at(s) / path.slope(s), 0, 1)
    return jnp.where((s > 0) & (s < 1) & (abs(path.at(s)) < abs(path.at(1)) / 2), s, 0.3)


def passage(
    piece: Piece, first: Margins, start: SolverState, end: SolverState, slopes: tuple[Array, Array]
) -> Passage:
    """Judge the step from `start` to `end`, which has the same coordinates."""
    h, n = lax.stop_gradient(end.t - start.t), len(start.u)
    states = Hermite.through(start.u, end.u, h * slopes[0][:n], h * slopes[1][:n])
    probes = _PROBES if piece.pieces.switches.wavy else _PROBES[:1]

    def at(s: Array) -> Margins:
        exact = (s == 1) | (absent_in(piece.whole, start) & (end.u == 0))
        t, u = jnp.where(s == 1, end.t, start.t + s * h), jnp.where(exact, end.u, states.at(s))
        return Margins.of(piece, start._replace(t=t, u=u))

    found = lax.map(at, jnp.array([*probes, 1], h.dtype))  # so that it is compiled only once
    last = Margins(*(x[-1] for x in found))
    band = jnp.maximum(first.band, last.band)
    path = Hermite.through(
        first.value + band / 2, last.value + band / 2, h * first.speed, h * last.speed
    )
    misses = [
        abs(value + band / 2 - path.at(s)) + abs(h * speed - path.slope(s)) / 8
        for s, value, speed in zip(probes, found.value, found.speed, strict=False)
    ]
    miss = functools.reduce(jnp.maximum, misses)
    miss = jnp.maximum(miss - band, 0)
    vague = miss > _RESOLVED * (abs(first.value) + abs(last.value))
    low = _lowest(path)
    dips = (low > 0) & (low < 1) & (path.at(low) < 64 * (low * (1 - low)) ** 2 * miss - band / 2)
    share = jnp.where(last.value < -band, _last_root(path), 1)
    share = jnp.where(dips, jnp.minimum(share, low), share)
    share = jnp.where(vague, jnp.minimum(share, 0.4), share).min(0)
    return Passage(lax.stop_gradient(jnp.where(h > moment(end.t), share, 1)), last)
