"""Recognise models in which each population's rate is its own size times a smooth function.

Their per capita rates can be read at a floor, exactly, which is far cheaper than `wide` numbers.
"""

import functools
import operator
from typing import Any

import numpy as np

from jaxeco.system.tracing.dependencies import by_output, rearranged, reduced
from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import Operation, Program

_SMOOTH = {"exp", "expm1", "tanh", "sin", "cos", "logistic", "dot_general"}
_ENTRYWISE = {"neg", "square", "convert_element_type", "copy", "copy_p"}
_JOINED = {"mul": operator.or_} | dict.fromkeys(("add", "sub", "add_any"), operator.and_)


def _keeps_factors(op: Operation) -> bool:
    return op.name in _ENTRYWISE or (op.name == "integer_pow" and op.params["y"] > 0)


def _first_factors(program: Program) -> dict[int, Any]:
    """For each entry of each value, a bit for every state that is a factor of it. Zero has all."""
    zeros = {slot: -1 for slot in program.constants if not program.known(slot).any()}
    return zeros | {1: np.array([1 << i for i in range(program.shapes[1][0])], object)}


def _own_factors(program: Program, factors: dict[int, Any]) -> np.ndarray:
    return np.array([x >> i & 1 for i, x in enumerate(by_output(program, factors))], bool)


@functools.lru_cache(maxsize=256)
def is_per_capita(program: Program, populations: tuple[bool, ...]) -> bool:
    """It is judged from the operations alone, so that it holds for all values. If in doubt, no."""
    rules, factors = guards(program), _first_factors(program)
    for op in program.operations:
        if program.on_state.isdisjoint(op.inputs):
            continue
        inputs = [np.asarray(factors.get(slot, 0), object) for slot in op.inputs]
        divisor = op.inputs[-1]
        results: Any
        if op.name in _JOINED:
            results = [_JOINED[op.name](*inputs)]
        elif op.name == "div" and (divisor not in program.on_state or rules.is_offset(divisor)):
            results = inputs[:1]
        elif _keeps_factors(op):
            results = inputs
        elif op.name == "reduce_sum":
            results = reduced(program, op, inputs[0], np.bitwise_and)
        elif op.name in _SMOOTH:
            results = [0]
        elif (results := rearranged(program, op, inputs)) is None:
            return False
        factors.update(zip(op.outputs, results, strict=True))
    return bool(_own_factors(program, factors)[np.array(populations)].all())


@functools.lru_cache(maxsize=256)
def vanish_at_zero(program: Program) -> np.ndarray:
    """`(state,)`: whether its rate has a factor that is a power of its size. If in doubt, no."""
    rules, factors = guards(program), _first_factors(program)
    for op in program.operations:
        inputs = [np.asarray(factors.get(slot, 0), object) for slot in op.inputs]
        if expansion := rules.expansion(op):
            each = ([factors.get(i, 0) for i, k in x.slots.items() if k > 0] for x in expansion)
            joined = (functools.reduce(operator.or_, x, np.asarray(0, object)) for x in each)
            factors[op.outputs[0]] = functools.reduce(operator.and_, joined)
        elif op.name in ("div", "pow", "sqrt") or _keeps_factors(op):
            factors[op.outputs[0]] = inputs[0]
        elif op.name in _JOINED:
            factors[op.outputs[0]] = _JOINED[op.name](*inputs)
        elif op.name == "reduce_sum":
            factors[op.outputs[0]] = reduced(program, op, inputs[0], np.bitwise_and)[0]
        elif not program.on_state.isdisjoint(op.inputs):
            factors.update(zip(op.outputs, rearranged(program, op, inputs) or (), strict=False))
    return _own_factors(program, factors)


def rests_at_zero(program: Program, populations: tuple[bool, ...]) -> bool:
    """Whether no harvest can take any population through zero. If in doubt, no."""
    return bool(vanish_at_zero(program)[np.array(populations)].all())
