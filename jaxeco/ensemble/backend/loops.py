"""The two loops that take all the members of a call through a kernel's lanes.

Members are in *tables*, arrays `(row, capacity)`. `run(block, place, logs)` is the kernel, on
arrays `(row, lane)`, where `place (lane,)` is each member's column.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxeco.ensemble.backend.devices import Layout

_INSIDE = "promise_in_bounds"
Run = Callable[[list[Array], Array, list[Array]], tuple[list[Array], list[Array]]]


def _read(table: Array, first: Array, lanes: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, lanes, 1)


def _write(table: Array, block: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, block, first, 1)


def _apart(function: Callable[..., Array], layout: Layout) -> Callable[..., Array]:
    """As a call of its own. JAX 0.12 will not compile a loop into one function if two of its
    operations on whole tables could run at once, and then it is half as fast."""
    if layout.wide:
        return function
    return lambda *args: set_xla_metadata(jax.jit(function)(*args), inlineable="false")


def block_by_block(
    run: Run, layout: Layout, tables: list[Array], size: Array, logs: list[Array]
) -> tuple[list[Array], list[Array]]:
    """When all the members of a block are finished, the next block takes the lanes."""
    lanes = layout.lanes
    read, write = (_apart(x, layout) for x in (functools.partial(_read, lanes=lanes), _write))

    def one(first: Any, logs: list[Array]) -> Any:
        block = [read(x, first) for x in tables]
        return run(block, jnp.minimum(first + np.arange(lanes, dtype=np.int32), size - 1), logs)

    def turn(carry: Any) -> Any:
        first, results, logs = carry
        found, logs = one(first, logs)
        pairs = zip(results, found, strict=True)
        return first + lanes, [write(*x, first) for x in pairs], logs

    kinds = jax.eval_shape(one, size, logs)[0]
    empty = [jnp.zeros((len(x), layout.capacity), x.dtype) for x in kinds]
    return lax.while_loop(lambda x: x[0] < size, turn, (np.int32(0), empty, logs))[1:]


def lane_by_lane(
    run: Run, layout: Layout, tables: list[Array], size: Array, logs: list[Array]
) -> tuple[list[Array], list[Array]]:
    """A member that is finished retires, and its lane is refilled at once.

    The kernel takes a few steps. It returns the first tables' new columns, and last a row that says
    who must go on. Each lane has every so many of the members, so that no queue is needed.
    """
    own = lax.iota(np.int32, lanes := layout.lanes)

    def turn(carry: Any) -> Any:
        due, moving, logs = carry
        # A lane with none left keeps its last, which no further step can change.
        place = jnp.minimum(jnp.where(due < size, due, jnp.maximum(due - lanes, own)), size - 1)
        block = [x.at[:, place].get(mode=_INSIDE) for x in (*moving, *tables[len(moving) :])]
        (*found, going), logs = run(block, place, logs)
        moving = [x.at[:, place].set(y, mode=_INSIDE) for x, y in zip(moving, found, strict=True)]
        return jnp.where((due < size) & (going[0] == 0), due + lanes, due), moving, logs

    count = len(jax.eval_shape(run, [x[:, :lanes] for x in tables], own, logs)[0]) - 1
    return lax.while_loop(lambda x: (x[0] < size).any(), turn, (own, tables[:count], logs))[1:]
