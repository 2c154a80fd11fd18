"""Run a model so that it stays right when populations are zero or tiny.

- A ratio 0/0 whose numerator depends on the state is 0, and so is 0 times infinity
  (`N*log(K/N)` at N = 0): nothing happens to a population that is not there.
- `1 - exp(x)`, `exp(x) - 1` and `log(1 + x)` keep their digits for tiny x. As written, an Ivlev
  response would vanish below 1e-16, and prey that rare would escape predation.
- Other differences that vanish with a state, and removable singularities, keep theirs by the
  expansions of `jaxeco.system.tracing.cancellation`.
- Slopes stay finite through the `saturation` of an exponential.
- Powers, roots and logarithms are those of `jaxeco.system.tracing.elementary`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco._linalg import total
from jaxeco.system.tracing import elementary
from jaxeco.system.tracing.cancellation import find_expansions
from jaxeco.system.tracing.expansion import Expansion, evaluate
from jaxeco.system.tracing.program import Operation, Program
from jaxeco.system.tracing.saturation import saturating, with_finite_slopes

_SHORT_SUM = 16
_COSTLY = {"pow", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "atan", "erf"}


def is_float(value: Any) -> bool:
    """Whether `value` holds floating-point numbers."""
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def as_matrix_product(op: Operation, inputs: Sequence[Any]) -> tuple[int, int] | None:
    """If a `dot_general` is an array times a vector: which input the array is, and its axis."""
    summed, batch = op.params["dimension_numbers"]
    for which in (0, 1):
        if not batch[0] and len(summed[0]) == 1 and jnp.ndim(inputs[1 - which]) == 1:
            return which, summed[which][0]
    return None


class Guards:
    """The rules above, for one program."""

    def __init__(self, program: Program) -> None:
        self.program = program
        singular = {
            op.outputs[0]
            for op in program.operations
            if op.name in ("log", "div", "rsqrt") and op.inputs[-1] in program.on_state
            if not self.is_offset(op.inputs[-1])
        }
        singular.update(
            op.outputs[0]
            for op in program.operations
            if op.name == "pow" or (op.name == "integer_pow" and op.params["y"] < 0)
        )
        self._may_be_infinite = program.downstream(singular)
        self._shared = {
            op.outputs[0]
            for op in program.operations
            if op.name in _COSTLY
            and len(program.downstream({*op.outputs}) & {*program.outputs}) > 1
        } & program.downstream({0, 1})
        self._saturating = saturating(program, self._may_be_infinite)
        self._expansions = find_expansions(program)

    def is_offset(self, slot: int) -> bool:
        """Whether `slot` is a positive constant plus something, as in `1 + N`."""
        while (op := self.program.maker.get(slot)) and op.name in ("slice", "gather"):
            slot = op.inputs[0]
        op = self._made_by(slot, "add")
        return op is not None and any(np.all(self.program.known(i) > 0) for i in op.inputs)

    def _constant(self, slot: int) -> float:
        return np.nan if self.program.shapes[slot] else float(self.program.known(slot))

    def _made_by(self, slot: int, name: str) -> Operation | None:
        op = self.program.maker.get(slot)
        return op if op is not None and op.name == name else None

    def cancellation(self, op: Operation) -> tuple[str, int, int] | None:
        """`(function, slot, sign)` if `op` is better computed as `sign * function(slot)`."""
        if op.name == "sub":
            for one, other, sign in ((*op.inputs, -1), (*op.inputs[::-1], 1)):
                if self._constant(one) == 1 and (inner := self._made_by(other, "exp")):
                    return "expm1", inner.inputs[0], sign
        if op.name == "log" and (inner := self._made_by(op.inputs[0], "add")):
            for one, other in (inner.inputs, inner.inputs[::-1]):
                if self._constant(one) == 1:
                    return "log1p", other, 1
        return None

    def expansion(self, op: Operation) -> Expansion | None:
        """What stands in for `op` where it cancels, if no single function can."""
        found = self._expansions.get(op.outputs[0]) if op.outputs else None
        return None if not found or self.cancellation(op) else found

    def compute(self, op: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
        """The results of `op` on plain numbers."""
        if self._saturating.isdisjoint(op.outputs):
            return self._compute(op, inputs)
        return [with_finite_slopes(lambda *x: self._compute(op, x)[0], *inputs)]

    def _compute(self, op: Operation, inputs: Sequence[Any]) -> Sequence[Any]:
        if self.program.on_state.isdisjoint(op.inputs) or not all(map(is_float, inputs)):
            return op.bind(*inputs)
        if op.name == "div":
            top, bottom = inputs
            if self.program.on_state.issuperset(op.inputs) and not self.is_offset(op.inputs[1]):
                bottom = jnp.where((top == 0) & (bottom == 0), 1, bottom)
            return [elementary.quotient(top, bottom)]
        if op.name == "mul" and self.program.on_state.issuperset(op.inputs):
            a, b = inputs
            if op.inputs[0] in self._may_be_infinite:
                a = jnp.where((inputs[1] == 0) & jnp.isinf(a), 0, a)
            if op.inputs[1] in self._may_be_infinite:
                b = jnp.where((inputs[0] == 0) & jnp.isinf(b), 0, b)
            return [a * b]
        if op.name == "pow":
            dtype = jnp.result_type(*inputs)
            return [elementary.power(*(x.astype(dtype) for x in jnp.broadcast_arrays(*inputs)))]
        if op.name == "dot_general" and (matrix := as_matrix_product(op, inputs)):
            a, y = inputs[matrix[0]], inputs[1 - matrix[0]]
            if not 0 < len(y) <= _SHORT_SUM:  # in the one form that every compiler does well
                return [jnp.moveaxis(a, matrix[1], -1) @ y]
            columns = jnp.moveaxis(a, matrix[1], 0)  # written out, it fuses with the rest of a step
            return [sum(column * x for column, x in zip(columns, y, strict=True))]
        if op.name == "reduce_sum" and len(axes := op.params["axes"]) == 1:
            return [total(jnp.moveaxis(inputs[0], axes[0], 0))]
        if op.name in ("sqrt", "log", "expm1"):
            return [getattr(elementary, op.name)(inputs[0])]
        return op.bind(*inputs)

    def apply(self, op: Operation, values: dict[int, Any]) -> Sequence[Any]:
        """The results of `op`, given every earlier value."""
        if better := self.cancellation(op):
            function, slot, sign = getattr(elementary, better[0]), *better[1:]
            if self._saturating.isdisjoint(op.inputs):
                return [sign * function(values[slot])]
            return [sign * with_finite_slopes(function, values[slot])]
        inputs = [values[slot] for slot in op.inputs]
        if expansion := self.expansion(op):
            near, terms = evaluate(expansion, values.__getitem__)
            far = self.compute(op, [jnp.where(near, 1, x) for x in inputs])[0]
            return [jnp.where(near, sum(terms), far).astype(far.dtype)]
        return self.compute(op, inputs)

    def apply_once(self, op: Operation, values: dict[int, Any]) -> Sequence[Any]:
        """As `apply`, storing what is costly and goes into several rates."""
        results = self.apply(op, values)
        if not self._shared.isdisjoint(op.outputs) and not jnp.ndim(results[0]):
            return [elementary.stored(results[0])]
        return results


guards = functools.lru_cache(maxsize=256)(Guards)


def run_guarded(program: Program, t: Array, y: Array, params: Sequence[Array]) -> list[Array]:
    """The program's outputs for one member."""
    return program.run([t, y, *params], guards(program).apply)


def run_in_block(program: Program, t: Array, y: Array, params: Sequence[Array]) -> list[Array]:
    """As `run_guarded`, but faster, for use directly under a `vmap` over a block's members."""
    return program.run([t, y, *params], guards(program).apply_once)
