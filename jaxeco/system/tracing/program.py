"""A traced model function as a flat list of operations that can be run under other rules."""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import numpy as np

_TIME, _STATE = 0, 1
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_logical sign sin sinh sqrt square sub tan tanh xor
    """.split()  # noqa: SIM905
)


class Operation(NamedTuple):
    """One primitive. `inputs` and `outputs` number the program's slots."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: dict[str, Any]
    bind: Callable[..., Sequence[Any]]
    caller: str
    """The innermost `jit` call that it was taken from, if any."""


class Program:
    """The operations from `(t, y, *params)` to the rates, with nested `jit` calls opened.

    What is written twice is computed once. Calls with a name in `whole` stay one operation.
    """

    def __init__(self, closed: Any, whole: Container[str] = ()) -> None:
        self.closed, self._whole = closed, whole
        self.written = closed
        """The trace before it was vectorised, by which stores know a function."""
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._slots = len(closed.jaxpr.invars)
        self.shapes = {i: var.aval.shape for i, var in enumerate(closed.jaxpr.invars)}
        self.dtypes = {i: var.aval.dtype for i, var in enumerate(closed.jaxpr.invars)}
        self._known: dict[Any, Any] = {}
        self.outputs = self._inline(closed, list(range(self._slots)))
        self.maker = {slot: op for op in self.operations for slot in op.outputs}
        self.on_state = self.downstream({_STATE})
        self.uses_time = not self.downstream({_TIME}).isdisjoint(self.outputs)

    def known(self, slot: int) -> np.ndarray:
        """The value of a constant; NaN for any other slot."""
        value = self.constants.get(slot, np.nan)
        return np.asarray(np.nan if isinstance(value, jax.core.Tracer) else value)

    def is_real(self, op: Operation) -> bool:
        """Whether `op` takes and gives nothing but floats."""
        return all(getattr(self.dtypes[x], "kind", "") == "f" for x in (*op.inputs, *op.outputs))

    def downstream(self, slots: set[int]) -> set[int]:
        """`slots` and every slot computed from them."""
        reached = set(slots)
        for op in self.operations:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def upstream(self, slots: set[int]) -> set[int]:
        """`slots` and every slot that they are computed from."""
        reached = set(slots)
        for op in reversed(self.operations):
            if not reached.isdisjoint(op.outputs):
                reached.update(op.inputs)
        return reached

    def run(
        self, arguments: Sequence[Any], apply: Callable[[Operation, dict[int, Any]], Sequence[Any]]
    ) -> list[Any]:
        """The outputs, where `apply(operation, values)` gives each operation's results."""
        values = {**self.constants, **dict(enumerate(arguments))}
        for op in self.operations:
            values.update(zip(op.outputs, apply(op, values), strict=True))
        return [values[slot] for slot in self.outputs]

    def _new(self, constant: Any = None, var: Any = None) -> int:
        self._slots += 1
        if constant is not None:
            self.constants[self._slots - 1] = constant
            self.shapes[self._slots - 1] = np.shape(constant)
            self.dtypes[self._slots - 1] = var.aval.dtype
        return self._slots - 1

    def _inline(self, closed: Any, inputs: list[int], caller: str = "") -> list[int]:
        jaxpr = closed.jaxpr
        slots = dict(
            zip(jaxpr.constvars, map(self._new, closed.consts, jaxpr.constvars), strict=True)
        )
        slots.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> int:
            if not isinstance(var, jex.Literal):
                return slots[var]
            key = (repr(var.aval), np.asarray(var.val).tobytes())
            if key not in self._known:
                self._known[key] = self._new(var.val, var)
            return self._known[key]

        for eqn in jaxpr.eqns:
            ins = [read(var) for var in eqn.invars]
            call = eqn.primitive.name in ("jit", "pjit")
            name = eqn.params["name"] if call else eqn.primitive.name
            if call and name not in self._whole:
                outs = self._inline(eqn.params["jaxpr"], ins, name)
            elif (key := _key(eqn, ins)) in self._known:
                outs = self._known[key]
            else:
                outs = self._known[key] = [self._new() for _ in eqn.outvars]
                op = Operation(name, tuple(ins), tuple(outs), eqn.params, _binder(eqn), caller)
                self.operations.append(op)
            for slot, var in zip(outs, eqn.outvars, strict=True):
                self.shapes[slot] = getattr(var.aval, "shape", ())
                self.dtypes[slot] = getattr(var.aval, "dtype", None)
            slots.update(zip(eqn.outvars, outs, strict=True))
        return [read(var) for var in jaxpr.outvars]


def _key(eqn: Any, inputs: list[int]) -> Any:
    """Equal for operations that are sure to give the same."""
    plain = all(value is None or type(value) is int for value in eqn.params.values())
    same = plain and not eqn.effects
    return (eqn.primitive, *inputs, *eqn.params.items()) if same else object()


def _binder(eqn: Any) -> Callable[..., Sequence[Any]]:
    def bind(*inputs: Any) -> Sequence[Any]:
        found = eqn.primitive.get_bind_params(eqn.params)
        functions, params = found if isinstance(found, tuple) else ((), found)
        out = eqn.primitive.bind(*functions, *inputs, **params)
        return out if eqn.primitive.multiple_results else [out]

    return bind
