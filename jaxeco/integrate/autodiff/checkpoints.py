"""Go back over a run of unknown length in fixed memory, by checkpoints on several levels.

After Griewank and Walther, "Evaluating Derivatives". Stretches are numbered in base 16.
The start of each is kept in a slot named by its last digit that is not zero, and by the place of
that digit. So every start that is needed to go back is still there, and each stretch is repeated at
most once for each digit in the number of stretches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

_BITS = 4  # in a digit
_SLOTS = 8 << _BITS  # enough for any int32


def _last_place(number: Array) -> Array:
    """Of the last digit that is not zero."""
    return jnp.where(number > 0, lax.population_count((number & -number) - 1) // _BITS, 0)


def _slot(number: Array) -> Array:
    place = _last_place(number)
    return (place << _BITS) + (number >> (_BITS * place)) % (1 << _BITS)


class _Sweep(NamedTuple):
    number: Array
    """Of the stretch that is to be run."""
    goal: Array
    """The next to be gone back over; negative until the end has been found."""
    saved: Array
    end: Array
    tape: Any
    adjoint: Any


def there_and_back(
    advance: Callable[[Any, Any], tuple[Any, Any, Any]],
    finished: Callable[[Any], Array],
    retreat: Callable[[Any, Any, Any], Any],
    start: Any,
    tape: Any,
    adjoint: Any,
    returning: Any,
) -> tuple[Any, Any]:
    """The point at which a run is `finished`, and the `adjoint` after going back to its `start`.

    `advance(point, tape)` runs one stretch, and gives the next point, the tape and any notes.
    `retreat(tape, notes, adjoint)` gives the adjoint before that stretch. Unless `returning`, it
    is never called.
    """

    first, unpacked = ravel_pytree(start)

    def turn(sweep: _Sweep) -> _Sweep:
        number, outward = sweep.number, sweep.goal < 0
        point, tape, notes = advance(unpacked(sweep.saved[_slot(number)]), sweep.tape)
        turning, packed = (
            jnp.where(outward, finished(point), number == sweep.goal),
            ravel_pytree(point)[0],
        )
        earlier = jnp.where(returning, number - (1 << _BITS * _last_place(number)), -1)
        return _Sweep(
            number=jnp.where(turning, earlier, number + 1),
            goal=jnp.where(turning, number - 1, sweep.goal),
            # The slot of the next stretch holds no start that is still needed.
            saved=lax.dynamic_update_index_in_dim(sweep.saved, packed, _slot(number + 1), 0),
            end=jnp.where(outward, packed, sweep.end),
            tape=tape,
            adjoint=lax.cond(
                turning & returning, retreat, lambda *x: x[-1], tape, notes, sweep.adjoint
            ),
        )

    saved = jnp.broadcast_to(first, (_SLOTS, len(first)))
    sweep = _Sweep(jnp.int32(0), jnp.int32(-1), saved, first, tape, adjoint)
    sweep = lax.while_loop(lambda x: x.number >= 0, turn, sweep)
    return unpacked(sweep.end), sweep.adjoint
