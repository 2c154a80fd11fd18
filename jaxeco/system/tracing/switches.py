"""Find the switches in a traced function, and run it with each of them locked to one side.

A *switch* is a whole number, its *side*, that changes where some smooth argument leaves an
interval: a comparison is 0 or 1, and a floor is any integer. With all sides locked the function is
smooth, even beyond those intervals. A *gap* is how far an argument is inside one end of its own.
"""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.system.tracing.dependencies import rearranged
from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import Operation, Program

_MOST_KINKS = 64  # on the state; more, as in a neural network, are left to the error control
_KINKS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min"}
_FLAT = {"gt", "ge", "lt", "le", "sign", "floor", "ceil", "round", "floor_divide", "searchsorted"}
_KEEP_SIGN = {"add", "mul", "div", "sqrt", "reduce_sum", "integer_pow", "convert_element_type"}
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh", "lgamma"}
WHOLE = frozenset({"remainder", "floor_divide", "searchsorted", "nan_to_num", "sinc"})
"""Functions of `jax.numpy` whose inner comparisons are not the model's."""


class Reading(NamedTuple):
    """A function at one point."""

    outputs: list[Array]
    sides: Array
    """`(switch,)`."""
    gaps: Array
    """`(2, switch)`: above the lower end, and below the upper. Infinite where there is no end."""
    sizes: Array
    """`(switch,)`: of what is compared."""


class _Reader:
    """Decides the switches of one run, in order. A side that is not `given` is as written."""

    def __init__(self, given: Array | None, partial: bool) -> None:
        self.given, self.partial, self.count = given, partial, 0
        self.found: list[tuple[Array, ...]] = []

    def _side(self, x: Array, size: Array, written: Array, ends: Callable[[Array], Any]) -> Array:
        side = written = lax.stop_gradient(written.astype(x.dtype))
        if self.given is not None:
            side = self.given[self.count : self.count + x.size].reshape(x.shape)
            side = jnp.where(side == side, side, written) if self.partial else side
        low, high = ends(side)
        self.found.append(tuple(map(jnp.ravel, (side, x - low, high - x, size))))
        self.count += x.size
        return side

    @staticmethod
    def _nudge(size: Array) -> Array:
        """Switches are moved by a few roundings, so that a round number is clearly on one side."""
        limits = jnp.finfo(size.dtype)
        most, eps, tiny = float(limits.max), float(limits.eps), float(limits.tiny)
        return lax.stop_gradient(4 * eps * jnp.minimum(size, most) + tiny / eps)

    def above(self, a: Any, b: Any, strictly: bool = True) -> Array:
        size = abs(a) + abs(b)
        x = a - b - (1 if strictly else -1) * self._nudge(size)

        def ends(side: Array) -> tuple[Array, Array]:
            return jnp.where(side > 0, 0, -np.inf), jnp.where(side > 0, np.inf, 0)

        return self._side(x, size, x > 0, ends) > 0

    def floor(self, x: Array) -> Array:
        x = x + self._nudge(abs(x))
        return self._side(x, abs(x), jnp.floor(x), lambda side: (side, side + 1))

    def truncated(self, x: Array) -> Array:
        return (side := self.floor(x)) + (side < 0)

    def place(self, table: Array, x: Array) -> Array:
        x = x + self._nudge(abs(x))
        edges = jnp.pad(table.astype(x.dtype), 1, constant_values=(-np.inf, np.inf))

        def ends(side: Array) -> tuple[Array, Array]:
            return edges[side.astype(np.int32)], edges[side.astype(np.int32) + 1]

        return self._side(x, abs(x), jnp.searchsorted(table, x), ends)

    def larger(self, a: Any, b: Any) -> Array:
        return jnp.where(self.above(a, b) | (a != a), a, b)

    def smaller(self, a: Any, b: Any) -> Array:
        return jnp.where(self.above(b, a) | (a != a), a, b)


def _along(x: Array, axes: Sequence[int]) -> list[Array]:
    moved = jnp.moveaxis(x, axes, range(len(axes)))
    return list(moved.reshape(-1, *moved.shape[len(axes) :]))


_RULES: dict[str, Callable[..., Any]] = {
    "gt": lambda r, op, a, b: r.above(a, b),
    "ge": lambda r, op, a, b: r.above(a, b, False),
    "lt": lambda r, op, a, b: r.above(b, a),
    "le": lambda r, op, a, b: r.above(b, a, False),
    "sign": lambda r, op, x: 1.0 * r.above(x, 0) - 1.0 * r.above(0, x),
    "floor": lambda r, op, x: r.floor(x),
    "ceil": lambda r, op, x: -r.floor(-x),
    "round": lambda r, op, x: r.floor(x + 0.5),
    "convert_element_type": lambda r, op, x: r.truncated(x),
    "rem": lambda r, op, a, b: a - b * r.truncated(a / b),
    "remainder": lambda r, op, a, b: a - b * r.floor(a / b),
    "floor_divide": lambda r, op, a, b: r.floor(a / b),
    "searchsorted": lambda r, op, table, x: r.place(table, x),
    "max": lambda r, op, a, b: r.larger(a, b),
    "min": lambda r, op, a, b: r.smaller(a, b),
    "abs": lambda r, op, x: r.larger(x, -x),
    "clamp": lambda r, op, low, x, high: r.smaller(r.larger(x, low), high),
    "reduce_max": lambda r, op, x: functools.reduce(r.larger, _along(x, op.params["axes"])),
    "reduce_min": lambda r, op, x: functools.reduce(r.smaller, _along(x, op.params["axes"])),
}


def _is_real(program: Program, slot: int) -> bool:
    return bool(jnp.issubdtype(program.dtypes[slot] or bool, jnp.floating))


def _not_negative(program: Program, populations: np.ndarray) -> dict[int, Any]:
    """By slot, which entries are sure to be zero or more."""
    known: dict[int, Any] = {1: populations}
    for op in program.operations:
        inputs = [np.asarray(known.get(slot, False)) for slot in op.inputs]
        if op.name in _KEEP_SIGN:
            known[op.outputs[0]] = all(x.all() for x in inputs)
        elif any(x.any() for x in inputs) and (moved := rearranged(program, op, inputs)):
            known.update(zip(op.outputs, moved, strict=True))
    return known


def _is_guard(program: Program, op: Operation, known: dict[int, Any]) -> bool:
    """Whether it only compares a population with zero, which extinction already looks after."""

    def is_zero(slot: int) -> bool:
        while (maker := program.maker.get(slot)) and maker.name == "convert_element_type":
            slot = maker.inputs[0]
        value = program.constants.get(slot, 1)
        return not isinstance(value, jax.core.Tracer) and not np.any(np.asarray(value))

    others = [slot for slot in op.inputs if not is_zero(slot)]
    signs = op.name in ("gt", "ge", "lt", "le", "sign", "max", "min", "abs")
    return signs and len(others) == 1 and bool(np.all(known.get(others[0], False)))


class Switches:
    """Those of a program that the inputs in `moving` can change. 0 is t, and 1 the states."""

    def __init__(self, program: Program, populations: np.ndarray, moving: Iterable[int]) -> None:
        self.program, self.smooth = program, set(moving)
        """`smooth` holds the slots that vary between switches."""
        self.operations: list[Operation] = []
        on_state, known = {1}, _not_negative(program, populations)
        for op in program.operations:
            if self.smooth.isdisjoint(op.inputs):
                continue
            real = [slot for slot in op.outputs if _is_real(program, slot)]
            cast = op.name == "convert_element_type"
            to_integer = cast and jnp.issubdtype(op.params["new_dtype"], jnp.integer)
            if op.name in _RULES and (to_integer or not cast) and not _is_guard(program, op, known):
                self.operations.append(op)
            if op.name not in _FLAT:
                self.smooth.update(real)
                on_state.update(() if on_state.isdisjoint(op.inputs) else real)
        kinks = [op for op in self.operations if op.name in _KINKS and on_state & {*op.inputs}]
        if sum(max(np.prod(program.shapes[i]) for i in op.inputs) for op in kinks) > _MOST_KINKS:
            self.operations = [op for op in self.operations if not any(op is x for x in kinks)]
        self._on_state, self._own = on_state, {op.outputs[0] for op in self.operations}

    def read(
        self,
        arguments: Sequence[Any],
        sides: Any = None,
        partial: bool = False,
        plain: bool = False,
    ) -> Reading:
        """The program with these `sides`, or as written. If they are `partial`, NaN is as written.

        Other operations are guarded, unless they are to be `plain` for another trace.
        """
        reader, outputs, _ = self._run(arguments, sides, partial, plain)
        sides, low, high, sizes = map(jnp.concatenate, zip(*reader.found, strict=True))
        return Reading(outputs, sides, jnp.stack([low, high]), sizes)

    def _run(self, arguments: Sequence[Any], sides: Any, partial: bool, plain: bool) -> Any:
        reader, program, ends = _Reader(sides, partial), self.program, [0]

        def apply(op: Operation, values: dict[int, Any]) -> Sequence[Any]:
            inputs = [values[slot] for slot in op.inputs]
            if self._own.isdisjoint(op.outputs):
                return op.bind(*inputs) if plain else guards(program).apply(op, values)
            result = _RULES[op.name](reader, op, *map(jnp.asarray, inputs))
            ends.append(reader.count)
            return [result.astype(program.dtypes[op.outputs[0]])]

        return reader, program.run(arguments, apply), ends

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        ends: list[int] = []
        run = functools.partial(self._run, sides=None, partial=False, plain=True)
        jax.eval_shape(lambda *x: ends.extend(run(x)[2]), *self.program.closed.in_avals)
        return np.diff(ends)

    def _each(self, test: Callable[[Operation], Any]) -> np.ndarray:
        return np.repeat([bool(test(op)) for op in self.operations], self._counts)

    @property
    def kinks(self) -> np.ndarray:
        """`(switch,)`: where the function is sure to be continuous, as a minimum is."""
        return self._each(lambda op: op.name in _KINKS)

    @property
    def on_state(self) -> np.ndarray:
        """`(switch,)`: whose argument depends on the states."""
        return self._each(lambda op: self._on_state & {*op.inputs})

    def feeding(self, outputs: Iterable[int]) -> np.ndarray:
        """`(switch,)`: which act on any of those slots."""
        slots = set(outputs)
        return self._each(lambda op: self.program.downstream({*op.outputs}) & slots)

    @property
    def nested(self) -> bool:
        """Whether the argument of one depends on the side of another that is on the states."""
        inner = {op.outputs[0] for op in self.operations if self._on_state & {*op.inputs}}
        reached = self.program.downstream(inner)
        return any(reached & {*op.inputs} for op in self.operations)

    def _applies(self, names: Container[str]) -> bool:
        return any(
            op.name in names and self.smooth & {*op.inputs} for op in self.program.operations
        )

    @property
    def wavy(self) -> bool:
        """Whether an argument may turn many times where the states hardly do."""
        return self._applies(("sin", "cos", "tan"))

    @property
    def may_be_undefined(self) -> bool:
        """Whether a side may have no value beyond its interval, as a root has not."""
        return self._applies(_PARTIAL)


@functools.lru_cache(maxsize=256)
def may_switch(program: Program) -> bool:
    """A quick test, which is false for most smooth functions."""
    names = _RULES.keys() - {"convert_element_type"} | {"gather", "dynamic_slice"}
    return any(op.name in names for op in program.operations)
