"""Where each member stands among its model's pulses and breaks.

Nothing is counted along the way: which events are past follows from the time alone. An event
within rounding of a time has happened by then, so the third pulse of `every=0.1` is in the
output at 0.3.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxeco.system import System


def rounding(t: Any) -> Any:
    """How far apart two times may be and still be the same."""
    return (64 if t.dtype == jnp.float64 else 4) * float(jnp.finfo(t.dtype).eps) * abs(t)


class Clock(NamedTuple):
    """One series of events, for each member."""

    passed: Array
    """It rises by one at each event."""
    last: Array
    next: Array
    """NaN if the events are too dense to tell apart, or their times are no numbers."""
    due: Array
    """`(entry, member)`: the next event of each of the series' times."""


def clocks(system: System, params: Sequence[Any], t: Array) -> list[Clock]:
    """One for each of the schedule's series."""
    found = []
    for firsts, every, endless in system.schedule.series(
        dict(zip(system.param_names, params, strict=True))
    ):
        first = jnp.concatenate([(x + jnp.zeros_like(t))[None] for x in firsts]).astype(t.dtype)
        ahead = lax.stop_gradient(t + rounding(abs(t) + abs(first)) - first)
        if every is None:
            count = (ahead >= 0).astype(t.dtype)
            last, due = (
                jnp.where(ahead >= 0, first, -jnp.inf),
                jnp.where(ahead >= 0, jnp.inf, first),
            )
        else:
            count = jnp.floor(ahead / lax.stop_gradient(every)) + 1
            count = count if endless else jnp.maximum(count, 0)
            last = jnp.where(endless | (count > 0), first + (count - 1) * every, -jnp.inf)
            due = jnp.where(every > 8 * rounding(t), first + count * every, jnp.nan)
        found.append(Clock(count.sum(0), last.max(0), due.min(0), due))
    return found


def window(found: Sequence[Clock], t: Array) -> tuple[Array, Array]:
    """The times between the last event and the next, less a margin. A model that is only asked
    about these is smooth, on whichever side its own comparisons put the ends."""
    last = functools.reduce(jnp.maximum, [clock.last for clock in found])
    due = functools.reduce(jnp.minimum, [clock.next for clock in found])
    size = abs(t) + jnp.where(due < jnp.inf, abs(due), 0)
    margin = lax.stop_gradient(jnp.minimum(rounding(size), (due - last) / 4))
    return last + margin, due - margin
