"""Slopes through an infinite value that an exponential makes harmless.

`1/(1 + exp(-x/s))` overflows on its way to 0, and `exp(-N/P)` divides by zero on its way there.
Both are flat to all orders, but the chain rule multiplies zero by infinity.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxeco.system.tracing.program import ELEMENTWISE, Program

_EXPONENTIALS = ("exp", "exp2", "expm1", "pow")  # the exponent is their last input


def saturating(program: Program, may_be_infinite: set[int]) -> set[int]:
    """The slots on a way from one that `may_be_infinite` through an exponential, or from an
    exponential through a division. Only those made from floats, entry by entry, are listed."""
    ops = [op for op in program.operations if op.name in ELEMENTWISE and program.is_real(op)]
    # A plain power law, whose exponent is a parameter, does not overflow.
    varying = program.downstream({0, 1})
    exponentials = [
        op
        for op in ops
        if op.name in _EXPONENTIALS and (op.name != "pow" or op.inputs[-1] in varying)
    ]
    if not exponentials:
        return set()
    fed = [op for op in exponentials if op.inputs[-1] in may_be_infinite]
    found = program.upstream({op.inputs[-1] for op in fed}) & may_be_infinite
    found.update(op.outputs[0] for op in fed)
    large = program.downstream({op.outputs[0] for op in exponentials})
    divisors = set()
    for op in ops:
        divides = op.name in ("div", "pow", "rsqrt") or op.params.get("y", 0) < 0
        if divides and op.inputs[op.name == "div"] in large:
            divisors.add(op.inputs[op.name == "div"])
            found.add(op.outputs[0])
    found |= program.upstream(divisors) & large
    return found & {op.outputs[0] for op in ops}


def with_finite_slopes(function: Callable[..., Any], *inputs: Any) -> Any:
    """An elementwise `function` of floats. An input has no effect on its tangent where the slope
    is not finite, or is zero because the input is huge."""

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        out = whole(*primals)
        change = jnp.zeros_like(out)
        for i, (x, dx) in enumerate(zip(primals, tangents, strict=True)):
            if not isinstance(dx, SymbolicZero):

                def along(x: Any, i: int = i) -> Any:
                    return function(*primals[:i], x, *primals[i + 1 :])

                slope = jax.jvp(along, (x,), (jnp.ones_like(x),))[1]
                huge = abs(x) > jnp.finfo(out.dtype).max ** 0.25
                counts = jnp.isfinite(slope) & ~(huge & (slope == 0))
                change += jnp.where(counts, dx, 0) * jnp.where(counts, slope, 0)
        return out, change

    whole = jax.custom_jvp(lambda *x: function(*x))
    whole.defjvp(rule, symbolic_zeros=True)
    return whole(*map(jnp.asarray, inputs))
