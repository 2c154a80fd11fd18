"""Uses of t that steps cannot be sure to land on."""

from typing import Any

import jax.extend.core as jex

from jaxeco.system.tracing.switches import Switches
from jaxeco.system.tracing.wide import MOVES

# How a value depends on t between switches. Only the last can hide a brief excursion from a step.
_FIXED, _AFFINE, _MONOTONE, _WAVY, _ANY = range(5)
_LINEAR = {"neg", "convert_element_type", "reduce_sum", *MOVES}
_RISING = {"exp", "expm1", "log", "log1p", "sqrt", "tanh", "logistic", "erf", "atan", "pow", "div"}
_HIDDEN = {"gt", "ge", "lt", "le", "floor", "ceil", "round", "rem", "sign"}
_OWN_EQUALITIES = {"_interp", "hypot", "divmod"}
"""Functions of `jax.numpy` that test for equality themselves, to mend their edge cases."""


def _shape(name: str, inputs: list[int], switch: bool) -> int:
    most, several = max(inputs), sum(x > _FIXED for x in inputs) > 1
    scaling = name == "mul" or (name == "div" and inputs[1] == _FIXED)
    if switch or name in _LINEAR or name in ("add", "sub", "add_any") or scaling:
        if several and _MONOTONE in inputs and name not in MOVES:
            return _ANY
        return max(most, _WAVY) if several and scaling else most
    if name in ("sin", "cos", "integer_pow", "square"):
        return _ANY if most == _MONOTONE else max(most, _WAVY)
    if name in _RISING and not several:
        return _ANY if most == _WAVY else max(most, _MONOTONE)
    return _ANY


def _hides_a_switch(params: dict[str, Any]) -> bool:
    return any(
        (eqn.primitive.name in _HIDDEN and "float" in repr(eqn.invars[0].aval))
        or _hides_a_switch(eqn.params)
        for jaxpr in jex.jaxprs_in_params(params)
        for eqn in jaxpr.eqns
    )


def doubts(switches: Switches) -> list[str]:
    """A warning for each kind of use."""
    program, shapes = switches.program, {0: _AFFINE}
    own, instant, unknown = {op.outputs[0] for op in switches.operations}, False, False
    for op in program.operations:
        inputs = [shapes.get(slot, _FIXED) for slot in op.inputs]
        if not any(inputs):
            continue
        switch = not own.isdisjoint(op.outputs)
        shape = _shape(op.name, inputs, switch)
        shapes |= {slot: shape for slot in op.outputs if slot in switches.smooth}
        timed = program.on_state.isdisjoint(op.inputs)
        equality = op.name in ("eq", "ne") and op.caller not in _OWN_EQUALITIES
        instant |= equality and timed and len({*op.inputs}) > 1
        unknown |= switch and timed and shape == _ANY
        unknown |= op.name in ("cond", "while", "scan") and _hides_a_switch(op.params)
    texts = {
        "The equations test whether t equals something. That holds for an instant only, and so "
        "changes nothing. For an arrival or a cull, use pulses, as in Pulse(jump, at=3).": instant,
        "The times of a switch in the equations cannot be worked out, so a brief window may be "
        "stepped over. Compare t itself, or a sine of it, outside any lax.cond or loop; or list "
        "the times in `breaks`.": unknown,
    }
    return [text for text, holds in texts.items() if holds]
