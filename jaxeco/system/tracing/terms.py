"""The size of the terms that make up each rate, which says how much of it can be rounding."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeco.system.tracing.expansion import evaluate
from jaxeco.system.tracing.guarded import guards, is_float
from jaxeco.system.tracing.program import Operation, Program
from jaxeco.system.tracing.wide import MOVES

_SUMS = {"add", "add_any", "reduce_sum", "cumsum", "dot_general", "mul", "convert_element_type"}


def term_sizes(program: Program, t: Array, y: Array, params: Sequence[Any]) -> list[Array]:
    """For one member: each output as it would be if none of its terms cancelled."""
    rules = guards(program)
    sizes: dict[int, Any] = {}

    def size(slot: int, values: dict[int, Any], power: int = 1) -> Any:
        return sizes[slot] if slot in sizes and power > 0 else abs(values[slot])

    def apply(op: Operation, values: dict[int, Any]) -> Sequence[Any]:
        results = rules.apply(op, values)
        if not results or not is_float(results[0]) or rules.cancellation(op):
            return results
        given = [size(i, values) if is_float(values[i]) else values[i] for i in op.inputs]
        if (
            op.name in _SUMS
            or op.name in MOVES
            or (op.name == "integer_pow" and op.params["y"] > 0)
        ):
            sizes.update(zip(op.outputs, rules.compute(op, given), strict=True))
        elif op.name in ("sub", "neg"):
            sizes[op.outputs[0]] = sum(given[1:], given[0])
        elif op.name == "div":
            sizes[op.outputs[0]] = rules.compute(op, [given[0], abs(values[op.inputs[1]])])[0]
        if expansion := rules.expansion(op):
            near, terms = evaluate(expansion, values.__getitem__, lambda i, k: size(i, values, k))
            far = size(op.outputs[0], {op.outputs[0]: results[0]})
            sizes[op.outputs[0]] = jnp.where(near, sum(map(abs, terms)), far).astype(far.dtype)
        return results

    outputs = zip(program.outputs, program.run([t, y, *params], apply), strict=True)
    return [abs(sizes.get(slot, value)) for slot, value in outputs]
