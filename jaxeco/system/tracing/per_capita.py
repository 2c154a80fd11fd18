"""Recognise models in which each population's rate is its own size times a smooth function.

Their per capita rates can be read at a floor, exactly, which is far cheaper than `wide` numbers.
"""

import functools
from typing import Any

import numpy as np

from jaxeco.system.tracing.dependencies import by_output, rearranged
from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import Program

_SMOOTH = {"exp", "expm1", "tanh", "sin", "cos", "logistic", "reduce_sum", "dot_general"}
_ENTRYWISE = {"neg", "square", "convert_element_type", "copy", "copy_p"}


@functools.lru_cache(maxsize=256)
def is_per_capita(program: Program, populations: tuple[bool, ...]) -> bool:
    """It is judged from the operations alone, so that it holds for all values. If in doubt, no."""
    rules, n = guards(program), len(populations)
    # For each entry of each value, a bit for every state that is a factor of it.
    factors: dict[int, Any] = {1: np.array([1 << i for i in range(n)], object)}
    for op in program.operations:
        if program.on_state.isdisjoint(op.inputs):
            continue
        inputs = [np.asarray(factors.get(slot, 0), object) for slot in op.inputs]
        divisor = op.inputs[-1]
        results: Any
        if op.name == "mul":
            results = [inputs[0] | inputs[1]]
        elif op.name in ("add", "sub", "add_any"):
            results = [inputs[0] & inputs[1]]
        elif op.name == "div" and (divisor not in program.on_state or rules.is_offset(divisor)):
            results = inputs[:1]
        elif op.name in _ENTRYWISE or (op.name == "integer_pow" and op.params["y"] > 0):
            results = inputs
        elif op.name in _SMOOTH:
            results = [0]
        elif (results := rearranged(program, op, inputs)) is None:
            return False
        factors.update(zip(op.outputs, results, strict=True))
    return all(x >> i & 1 for i, x in enumerate(by_output(program, factors)) if populations[i])
