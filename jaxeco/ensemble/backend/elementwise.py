"""A kernel rewritten with one vector for each state, and only elementwise operations on those.

In that form XLA makes a whole step one GPU kernel; on arrays `(state, member)` it makes dozens. The
kernel is traced for one member, and run again on NumPy arrays of *entries*, so that slicing and
stacking happen while tracing. An entry is a vector over the lanes, or one number for all.
Large arrays that all members share are left whole.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.ensemble.backend.fusion import fused
from jaxeco.integrate.windows import looked_up, write_windows
from jaxeco.system.tracing.program import ELEMENTWISE

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_ON_POSITIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "lt": np.less,
    "eq": np.equal,
    "convert_element_type": np.asarray,
}
_INSIDE = lax.GatherScatterMode.PROMISE_IN_BOUNDS
_LARGEST = 1024  # entries of an array that is taken apart
_MOST_OPERATIONS = 20_000  # beyond this, compiling takes minutes


class NotElementwise(Exception):
    """The kernel is too large, or has an operation that cannot be taken apart."""


def _array(entries: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _known(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def _position(index: np.ndarray) -> int:
    if not _known(index.item()):
        raise NotElementwise
    return int(index.item())


def _window(x: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[Any, ...]:
    first = np.clip([*map(_position, starts)], 0, np.subtract(x.shape, sizes))
    return (*map(slice, first, first + sizes), ...)


def _updated(x: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    (x := x.copy())[_window(x, starts, new.shape)] = new
    return x


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _gathered(x: np.ndarray, index: np.ndarray, **params: Any) -> np.ndarray:
    """As in `y[[0, 2]]`. JAX shows where each entry goes, by moving its number instead."""
    places = np.array([_position(_array([i], ())) for i in index.flat]).reshape(index.shape)
    numbers = np.arange(x.size).reshape(x.shape)
    with jax.ensure_compile_time_eval():
        moved = np.asarray(lax.gather_p.bind(numbers, places, **params | {"fill_value": -1}))
    if (moved < 0).any():
        raise NotElementwise
    return x.ravel()[moved.ravel()].reshape(moved.shape)


def _constants(value: Any, dtype: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer) or np.size(value) > _LARGEST:
        raise NotElementwise
    return _array(np.asarray(value, dtype).flat, np.shape(value))


_MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["copy", "copy_p", "stop_gradient"], lambda x, **_: x),
    "optimization_barrier": lambda *x: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "dynamic_slice": lambda x, *at, slice_sizes: x[_window(x, at, slice_sizes)],
    "dynamic_update_slice": _updated,
    "gather": _gathered,
    "iota": lambda dtype, shape, dimension, **_: _constants(np.indices(shape)[dimension], dtype),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: x[
        *(np.s_[:: -1 if i in dimensions else 1] for i in range(x.ndim))
    ],
    "slice": lambda x, start_indices, limit_indices, strides: x[
        *map(slice, start_indices, limit_indices, strides or itertools.repeat(1)), ...
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *x, axis: np.stack(x, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}


class _Interpreter:
    def __init__(self, platform: str, lanes: int, unroll: int) -> None:
        self.platform, self.lanes, self.unroll, self.operations = platform, lanes, unroll, 0

    def vector(self, entry: Any) -> Array:
        return entry if entry.shape else lax.broadcast(entry, [self.lanes])

    def vectors(self, value: Any) -> Any:
        return [*map(self.vector, value.flat)] if isinstance(value, np.ndarray) else value

    def each(self, function: Callable[..., Any], *args: np.ndarray) -> np.ndarray:
        together = np.broadcast(*args)
        self.operations += together.size
        if self.operations > _MOST_OPERATIONS:
            raise NotElementwise
        return _array(itertools.starmap(function, together), together.shape)

    def select(self, which: Any, *cases: Any) -> Any:
        if _known(which) or all(x is cases[0] for x in cases):
            return cases[int(which) if _known(which) else 0]
        if any(x.shape for x in (which, *cases)):
            cases = tuple(map(self.vector, cases))
        return lax.select_n(
            which == 1 if len(cases) == 2 and which.dtype != bool else which, *cases
        )

    def evaluate(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            values[var] = _constants(value, var.aval.dtype)

        def read(var: Any) -> Any:
            dtype = var.aval.dtype
            return _constants(var.val, dtype) if isinstance(var, jex.Literal) else values[var]

        for eqn in jaxpr.eqns:
            found = self._apply(eqn, [read(var) for var in eqn.invars])
            found = found if eqn.primitive.multiple_results else [found]
            values.update(zip(eqn.outvars, found, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, eqn: Any, args: list[Any]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit" and params["name"] == "write_windows":
            log, (starts,), windows = map(self.vectors, args)
            return [write_windows(log, starts, jnp.stack(windows))]
        if name in _CALLS:
            closed = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
            return self.evaluate(closed, args)
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(eqn, args)
        if not all(isinstance(x, np.ndarray) for x in args):  # a shared table can only be looked up
            if name != "gather" or (params["slice_sizes"], params["mode"]) != ((1,), _INSIDE):
                raise NotElementwise
            index = jnp.stack(self.vectors(args[1]))  # all at once, so that it is one kernel
            found = looked_up(args[0], index)
            return _array((found[i] for i in range(len(found))), eqn.outvars[0].aval.shape)
        if name in _MOVES:
            return _MOVES[name](*args, **params)
        if name in ELEMENTWISE:
            return self._elementwise(eqn, args)
        if name in _REDUCTIONS and args[0].size:
            return self._reduced(_REDUCTIONS[name], args[0], params["axes"])
        if name == "dot_general" and args[0].size * args[1].size:
            return self._product(*args, *params["dimension_numbers"]).reshape(
                eqn.outvars[0].aval.shape
            )
        if name == "platform_index":
            fits = [names is None or self.platform in names for names in params["platforms"]]
            return _constants(fits.index(True), np.int32)
        raise NotElementwise

    def _elementwise(self, eqn: Any, args: list[np.ndarray]) -> np.ndarray:
        """Positions in arrays are worked out here, so that they can be used while tracing."""
        name, aval = eqn.primitive.name, eqn.outvars[0].aval
        if name == "select_n":
            return self.each(self.select, *args)
        if name in _ON_POSITIONS and all(_known(x) for arg in args for x in arg.flat):
            values = [arg.astype(var.aval.dtype) for arg, var in zip(args, eqn.invars, strict=True)]
            with np.errstate(all="ignore"):
                return _constants(_ON_POSITIONS[name](*values), aval.dtype)
        if name == "add_any":  # it cannot add a number to a vector
            return self.each(lax.add, *args)
        if name == "clamp":
            return self.each(lambda low, x, high: lax.min(lax.max(low, x), high), *args)
        return self.each(functools.partial(eqn.primitive.bind, **eqn.params), *args)

    def _reduced(self, function: Any, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
        parts = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *kept)
        both = functools.partial(self.each, function)
        return functools.reduce(both, (parts[i, ...] for i in range(len(parts))))

    def _product(self, a: np.ndarray, b: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        terms, count = (math.prod(a.shape[i] for i in axes[0]) for axes in (summed, batch))
        a, b = (
            np.moveaxis(x, [*own, *shared], range(len(own) + len(shared))).reshape(terms, count, -1)
            for x, own, shared in zip((a, b), summed, batch, strict=True)
        )
        return self._reduced(jnp.add, self.each(jnp.multiply, a[..., None], b[:, :, None]), [0])

    def _scan(self, eqn: Any, args: list[Any]) -> list[Any]:
        """It is written out. What is scanned over has one more axis outside than inside."""
        jaxpr, length, reverse = (eqn.params[k] for k in ("jaxpr", "length", "reverse"))
        whole, carried = (
            sum(x.aval.ndim == own.ndim for x, own in zip(*pair, strict=True))
            for pair in ((eqn.invars, jaxpr.in_avals), (eqn.outvars, jaxpr.out_avals))
        )
        consts, carry, xs = args[: whole - carried], args[whole - carried : whole], args[whole:]
        if not length or not all(isinstance(x, np.ndarray) for x in xs):
            raise NotElementwise
        rows = {}
        for i in range(length)[:: -1 if reverse else 1]:
            found = self.evaluate(jaxpr, [*consts, *carry, *(x[i, ...] for x in xs)])
            carry, rows[i] = found[:carried], found[carried:]
        return [*carry, *map(np.stack, zip(*(rows[i] for i in range(length)), strict=True))]

    def _cond(self, eqn: Any, args: list[Any]) -> list[Any]:
        """Among so many members some would take each branch, so all are computed. A log is that
        of the last, which must do no harm to the members that take another."""
        (index, *args), branches = args, eqn.params["branches"]
        if _known(index.item()):
            return self.evaluate(branches[_position(index)], args)
        found = zip(*(self.evaluate(branch, args) for branch in branches), strict=True)
        return [self._chosen(index, cases) for cases in found]

    def _chosen(self, index: np.ndarray, cases: Sequence[Any]) -> Any:
        is_log = not isinstance(cases[0], np.ndarray)
        return cases[-1] if is_log else self.each(self.select, index, *cases)

    def _while(self, eqn: Any, args: list[Any]) -> list[Any]:
        """It goes on while any member does. The others keep their values, and rewrite their log."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        tested, consts, start = args[:first], args[first : first + second], args[first + second :]
        if math.prod(test.out_avals[0].shape) != 1:
            raise NotElementwise

        def with_test(values: list[Any]) -> list[Any]:
            return [*map(self.vectors, (*values, *self.evaluate(test, [*tested, *values])))]

        def entries(carry: list[Any]) -> list[Any]:
            pairs = zip(carry, start, strict=False)
            return [_array(x, like.shape) if isinstance(x, list) else x for x, like in pairs]

        def moved(carry: list[Any]) -> list[Any]:
            old, going = entries(carry), _array(carry[-1], ())
            pairs = zip(old, self.evaluate(body, [*consts, *old]), strict=True)
            return with_test([self._chosen(going, pair) for pair in pairs])

        once = jax.jit(functools.partial(fused, moved))

        def turn(carry: list[Any]) -> list[Any]:
            return functools.reduce(lambda x, _: once(x), range(self.unroll), carry)

        return entries(lax.while_loop(lambda x: x[-1][0].any(), turn, with_test(start)))


def taken_apart(shared: Sequence[Array]) -> list[Any]:
    """Small vectors as lists of numbers. Do it outside any loop, where each would be a kernel."""
    return [x if len(x) > _LARGEST else [x[i] for i in range(len(x))] for x in shared]


def as_elementwise(
    function: Callable[..., tuple[list[Array], list[Array]]],
    platform: str,
    unroll: int,
    blocks: list[Array],
    shared: list[Any],
    logs: list[Array],
) -> tuple[list[Array], list[Array]]:
    """`function(blocks, shared, logs)`, whose members must not affect one another.

    It gives arrays `(row, lane)`, as `blocks` are, and the logs, which it changes only through
    `write_windows`. Here `shared` has been `taken_apart`. Loops take `unroll` turns for each test
    of whether any member goes on.
    """
    one = [jax.ShapeDtypeStruct((len(x), 1), x.dtype) for x in blocks]
    whole = [jax.ShapeDtypeStruct((len(x),), x[0].dtype) for x in shared]
    closed = jax.make_jaxpr(function)(one, whole, logs)
    interpreter = _Interpreter(platform, blocks[0].shape[1], unroll)

    def run(given: Any) -> list[Any]:
        rows, others = given
        args = [_array(x, (len(x), 1)) for x in rows]
        args += [_array(x, (len(x),)) if isinstance(x, list) else x for x in others]
        return [interpreter.vectors(x) for x in interpreter.evaluate(closed, args)]

    results = fused(run, ([[x[i] for i in range(len(x))] for x in blocks], [*shared, *logs]))
    count = len(results) - len(logs)
    return [jnp.stack(rows) for rows in results[:count]], results[count:]
