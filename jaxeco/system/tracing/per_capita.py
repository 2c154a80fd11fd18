"""Recognise models in which each population's rate is its own size times a smooth function.

Their per capita rates can be read at a floor, exactly, which is far cheaper than `wide` numbers.
"""

import functools
from typing import Any

import numpy as np

from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import Operation, Program

_SMOOTH = {"exp", "expm1", "tanh", "sin", "cos", "logistic", "reduce_sum", "dot_general"}
_ENTRYWISE = {"neg", "square", "convert_element_type", "copy", "copy_p"}
_RESHAPES = {"squeeze", "reshape", "concatenate", "stack", "unstack", "split", "slice"}


def _moved(op: Operation, inputs: list[Any]) -> list[Any]:
    x, params = inputs[0], op.params
    if op.name == "slice":
        steps = params["strides"] or [1] * x.ndim
        return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
    if op.name == "split":
        return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    if op.name == "unstack":
        return list(np.moveaxis(x, params["axis"], 0))
    if op.name == "squeeze":
        return [x.squeeze(params["dimensions"])]
    if op.name == "reshape" and params["dimensions"] is None:
        return [x.reshape(params["new_sizes"])]
    if op.name == "concatenate":
        return [np.concatenate(inputs, params["dimension"])]
    if op.name == "stack":
        return [np.stack(inputs, params["axis"])]
    return [0] * len(op.outputs)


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
        elif op.name == "broadcast_in_dim":
            shape, kept = op.params["shape"], op.params["broadcast_dimensions"]
            sizes = dict(zip(kept, inputs[0].shape, strict=False))
            results = [inputs[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])]
        elif op.name in _RESHAPES:
            shaped = zip(inputs, op.inputs, strict=True)
            results = _moved(op, [np.broadcast_to(x, program.shapes[i]) for x, i in shaped])
        elif op.name in _SMOOTH:
            results = [0]
        else:
            return False
        factors.update(zip(op.outputs, results, strict=True))
    rates = [
        np.broadcast_to(np.asarray(factors.get(i, 0), object), program.shapes[i])
        for i in program.outputs
    ]
    found = np.concatenate([np.ravel(rate) for rate in rates])
    return all(int(found[i]) >> i & 1 for i in range(n) if populations[i])
