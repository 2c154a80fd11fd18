"""Run a model on numbers `m * exp(e)`, whose range has no floor.

Real orbits fall far below the smallest float and recover. Reading the model at a floor instead
is wrong for a power law, and for stages of one species whose ratio matters; this is exact.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.system.tracing import elementary
from jaxeco.system.tracing.expansion import Expansion, evaluate, slots_read
from jaxeco.system.tracing.guarded import Guards, as_matrix_product, guards, is_float
from jaxeco.system.tracing.program import Operation, Program
from jaxeco.system.tracing.saturation import with_finite_slopes

# Operations that only move numbers about, so they apply to mantissa and exponent alike.
MOVES = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "concatenate", "rev"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "select_n", "pad", "split", "scatter"),
    *("copy", "copy_p", "stop_gradient", "expand_dims", "stack", "unstack", "tile"),
}
_LIKE_IDENTITY = {"expm1", "log1p", "tanh", "sin", "tan", "sinh", "asin", "atan", "asinh", "atanh"}
_FLAT_AT_ZERO = {"exp", "exp2", "cos", "cosh", "acos", "logistic", "erfc", "floor", "round"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_SUMS = {"add", "add_any", "sub"}
_RESHAPES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose"}
_FAR = 60.0  # e-folds from 1
_ROOTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2.0}


class UnsupportedOperation(Exception):
    """The model applies an operation to its state that has no rule here."""


class Wide(NamedTuple):
    """The number `m * exp(e)`."""

    m: Array
    e: Array

    def plain(self) -> Array:
        """The nearest float."""
        return self.m * jnp.exp(jnp.where(self.m == 0, jnp.minimum(self.e, 0), self.e))


class Manner(NamedTuple):
    """How a program is run."""

    reversible: bool = False
    """It adds no loop, which autodiff could not reverse."""
    deep: bool = False
    """Exponentials and powers have no floor either."""


def widen(x: Any) -> Wide:
    """`x` as a wide number."""
    return x if isinstance(x, Wide) else Wide(jnp.asarray(x), jnp.zeros_like(x))


def _plain(x: Any) -> Any:
    return x.plain() if isinstance(x, Wide) else x


def _wide(m: Array, e: Array) -> Wide:
    return Wide(m, jnp.broadcast_to(e, m.shape))


def _widest(gap: Array) -> float:
    return 0.9 * float(np.log(jnp.finfo(gap.dtype).max))


def _bounded_exp(gap: Array) -> Array:
    """A gap is positive only beside a zero mantissa, where it scales nothing but a tangent."""
    return jnp.exp(jnp.where(gap > _widest(gap), _widest(gap), gap))


def _beside(x: Any, other: Any, cancelled: Any) -> Any:
    """`x`, as a term of a sum with the `other`. Where that has `cancelled` to zero, as the rate of
    a resident at rest does, a far smaller `x` is dropped: it is lost in that term's rounding, and
    under its exponent the other's tangent would be lost."""
    if cancelled is False or not isinstance(x, Wide):
        return x
    lost = cancelled & (other.e - x.e > _widest(x.e))
    return Wide(jnp.where(lost, 0, x.m), jnp.where(lost, other.e, x.e))


def _cancelled(op: Operation, inputs: list[Any], marks: list[Any], out: Any) -> Any:
    """Where the result of `op` is zero only because terms cancelled; False if it never is."""
    if not isinstance(out, Wide):
        return False
    if op.name in _SUMS:
        return (out.m == 0) & ((widen(inputs[0]).m != 0) | marks[0] | marks[1])
    if all(mark is False for mark in marks):
        return False
    if op.name in ("mul", "div", "neg"):
        factors = [mark | (widen(x).m != 0) for x, mark in zip(inputs, marks, strict=True)]
        return (out.m == 0) & factors[0] & factors[-1]
    return op.bind(*marks)[0] if op.name in _RESHAPES else False


def _align(a: Wide, b: Wide) -> tuple[Array, Array, Array]:
    """Both mantissas under the larger number's exponent, and that exponent."""
    first = (b.m == 0) | ((a.e >= b.e) & (a.m != 0))
    gap = jnp.where(first, b.e - a.e, a.e - b.e)
    shrink = _bounded_exp(gap)
    return (
        jnp.where(first, a.m, a.m * shrink),
        jnp.where(first, b.m * shrink, b.m),
        jnp.where(first, a.e, b.e),
    )


def _sum(x: Wide, axes: tuple[int, ...]) -> Wide:
    top = jnp.max(jnp.where(x.m == 0, -jnp.inf, x.e), axes, keepdims=True)
    top = lax.stop_gradient(jnp.where(top == -jnp.inf, 0, top))
    total = jnp.sum(x.m * _bounded_exp(x.e - top), axes)
    return Wide(total, jnp.squeeze(top, axes))


def _dot(a: Wide, b: Wide, dimensions: Any) -> Wide:
    (sum_a, sum_b), (batch_a, batch_b) = dimensions
    free_a = [i for i in range(a.m.ndim) if i not in (*sum_a, *batch_a)]
    free_b = [i for i in range(b.m.ndim) if i not in (*sum_b, *batch_b)]
    start = len(batch_a)
    middle, end = start + len(free_a), start + len(free_a) + len(free_b)
    a = Wide(
        *(jnp.expand_dims(x.transpose(*batch_a, *free_a, *sum_a), range(middle, end)) for x in a)
    )
    b = Wide(
        *(jnp.expand_dims(x.transpose(*batch_b, *free_b, *sum_b), range(start, middle)) for x in b)
    )
    return _sum(Wide(a.m * b.m, a.e + b.e), tuple(range(end, end + len(sum_a))))


def _banded_dot(matrix: Array, y: Wide) -> Wide:
    """`matrix @ y` without an exponential for every entry: take the entries of `y` in bands of
    similar size, largest first, until each row has met one. Usually the first band does."""

    def band(left: Array) -> tuple[Wide, Array, Array]:
        top = lax.stop_gradient(jnp.where(left.any(), jnp.where(left, y.e, -jnp.inf).max(), 0))
        within = left & (y.e > top - 30)
        total = matrix @ (y.m * _bounded_exp(y.e - top) * (left | (y.m == 0)))
        return _wide(total, top), abs(matrix) @ within.astype(matrix.dtype) > 0, left & ~within

    def lower(carry: Any) -> Any:
        (old, met, _), (new, meets, rest) = carry, band(carry[2])
        keep = met | ~meets
        return (
            Wide(*(jnp.where(keep, *pair) for pair in zip(old, new, strict=True))),
            met | meets,
            rest,
        )

    return lax.while_loop(lambda c: c[2].any() & ~c[1].all(), lower, band(y.m != 0))[0]


def _like_identity(function: Any, x: Wide) -> Wide:
    tiny = x.e < -60
    far = with_finite_slopes(function, x.plain())
    return Wide(jnp.where(tiny, x.m, far), jnp.where(tiny, x.e, 0))


def _normalised(x: Wide) -> Wide:
    """With a mantissa of size 1, if it is not zero, so that no power of that can underflow."""
    size = lax.stop_gradient(jnp.where((x.m != 0) & (abs(x.m) < jnp.inf), abs(x.m), 1))
    return Wide(x.m / size, x.e + elementary.log(size))


def _compute(rules: Guards, op: Operation, inputs: list[Any], manner: Manner) -> Sequence[Any]:
    name = op.name
    if name in MOVES:
        wide = [widen(x) if isinstance(x, Wide) or is_float(x) else Wide(x, x) for x in inputs]
        return list(map(Wide, op.bind(*(x.m for x in wide)), op.bind(*(x.e for x in wide))))
    a, b = widen(inputs[0]), widen(inputs[-1])
    if name == "convert_element_type":
        if jnp.issubdtype(op.params["new_dtype"], jnp.floating):
            return [Wide(op.bind(a.m)[0], op.bind(a.e)[0])]
        return op.bind(a.m if op.params["new_dtype"] == jnp.bool_ else a.plain())
    if name in ("neg", "abs"):
        return [Wide(op.bind(a.m)[0], a.e)]
    if name in ("sign", "is_finite"):
        return op.bind(a.m)
    if name in ("mul", "div"):
        return [_wide(rules.compute(op, [a.m, b.m])[0], a.e + b.e if name == "mul" else a.e - b.e)]
    if name in (*_SUMS, "max", "min", *_COMPARISONS):
        left, right, e = _align(a, b)
        if name in ("max", "min"):
            first = left >= right if name == "max" else left <= right
            nan = jnp.isnan(left) | jnp.isnan(right)
            m = jnp.where(nan, jnp.nan, jnp.where(first, a.m, b.m))
            return [Wide(m, jnp.where(first, a.e, b.e))]
        out = op.bind(left, right)[0]
        return [out if name in _COMPARISONS else Wide(out, e)]
    if name in ("pow", "integer_pow", *_ROOTS):
        exponent: Any = _plain(inputs[1]) if name == "pow" else op.params.get("y", _ROOTS.get(name))
        if not manner.deep and not isinstance(inputs[0], Wide):
            return rules.compute(op, [inputs[0], exponent])
        if manner.deep:
            a = _normalised(a)
        m = rules.compute(op, [a.m, exponent] if name == "pow" else [a.m])[0]
        return [_wide(m, a.e * exponent)]
    if name == "exp" and manner.deep:
        far = abs(x := a.plain()) > _FAR
        return [Wide(jnp.exp(jnp.where(far, 0, x)), jnp.where(far, x, 0))]
    if name == "log":
        return [elementary.log(a.m) + a.e]
    if name in _LIKE_IDENTITY:
        return [_like_identity(lambda x: op.bind(x)[0], a)]
    if name in _FLAT_AT_ZERO:
        return [with_finite_slopes(lambda x: op.bind(x)[0], a.plain())]
    if name == "reduce_sum":
        return [_sum(a, tuple(op.params["axes"]))]
    if name == "dot_general":
        matrix = None if manner.reversible else as_matrix_product(op, [a.m, b.m])
        if matrix and a.m.size * b.m.size > 512 and not isinstance(inputs[matrix[0]], Wide):
            return [
                _banded_dot(jnp.moveaxis(inputs[matrix[0]], matrix[1], -1), inputs[1 - matrix[0]])
            ]
        return [_dot(a, b, op.params["dimension_numbers"])]
    if name == "custom_jvp_call":
        return _run(_opened(op.params["call_jaxpr"]), inputs, manner)
    if name == "cond":
        ends = [_run(_opened(branch), inputs[1:], manner) for branch in op.params["branches"]]
        return [_choose(inputs[0], options) for options in zip(*ends, strict=True)]
    raise UnsupportedOperation(name)


def _expanded(
    rules: Guards, op: Operation, expansion: Expansion, values: dict[int, Any], manner: Manner
) -> Wide:
    def added(a: Wide, b: Wide) -> Wide:
        left, right, e = _align(a, b)
        return Wide(left + right, e)

    near, ms = evaluate(expansion, lambda i: _plain(values[i]), lambda i, _: widen(values[i]).m)
    es: Any = (sum(k * widen(values[i]).e for i, k in term.slots.items()) for term in expansion)
    close = functools.reduce(added, map(_wide, ms, es))
    inputs = [_wide(jnp.where(near, 1, x.m), x.e) for x in (widen(values[i]) for i in op.inputs)]
    far = widen(_compute(rules, op, inputs, manner)[0])
    return Wide(*(jnp.where(near, a, b).astype(b.dtype) for a, b in zip(close, far, strict=True)))


def _choose(index: Array, options: Sequence[Any]) -> Any:
    if not any(isinstance(x, Wide) for x in options):
        return lax.select_n(index, *options)
    return Wide(*(lax.select_n(index, *part) for part in zip(*map(widen, options), strict=True)))


@functools.lru_cache(maxsize=256)
def _opened(closed: Any) -> Program:
    return Program(closed)


def _run(program: Program, arguments: Sequence[Any], manner: Manner) -> list[Any]:
    rules, cancelled = guards(program), dict[int, Any]()

    def apply(op: Operation, values: dict[int, Any]) -> Sequence[Any]:
        better = rules.cancellation(op)
        if better and isinstance(values[better[1]], Wide):
            out = _like_identity(getattr(elementary, better[0]), values[better[1]])
            return [Wide(better[2] * out.m, out.e)]
        inputs, expansion = [values[slot] for slot in op.inputs], rules.expansion(op)
        if expansion and any(isinstance(values[slot], Wide) for slot in slots_read(expansion)):
            return [_expanded(rules, op, expansion, values, manner)]
        if not any(isinstance(x, Wide) for x in inputs):
            return rules.apply(op, values)
        marks = [cancelled.get(slot, False) for slot in op.inputs]
        if op.name in _SUMS:
            inputs = list(map(_beside, inputs, inputs[::-1], marks[::-1]))
        results = _compute(rules, op, inputs, manner)
        cancelled[op.outputs[0]] = _cancelled(op, inputs, marks, results[0])
        return results

    return program.run(arguments, apply)


def run_wide(
    program: Program,
    t: Array,
    y: Wide,
    params: Sequence[Array],
    manner: Manner = Manner(),  # noqa: B008
) -> list[Wide]:
    """The program's outputs for one member."""
    return [widen(x) for x in _run(program, [t, y, *params], manner)]
