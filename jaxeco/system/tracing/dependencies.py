"""Which states each output of a model function reads, judged from its operations alone."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.system.tracing.program import Operation, Program

_ENTRYWISE = frozenset(
    """abs add add_any and atan atan2 convert_element_type copy copy_p cos cosh div eq erf erfc exp
    expm1 ge gt integer_pow le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n
    sign sin sinh sqrt square sub tan tanh""".split()  # noqa: SIM905
)
_MATRIX_BY_VECTOR = (((1,), (0,)), ((), ()))
_RESHAPES = {"squeeze", "reshape", "concatenate", "stack", "unstack", "split", "slice"}
_RESHAPES |= {"rev", "transpose"}


def _picks_entries(program: Program, op: Operation) -> bool:
    """Whether a gather takes entries of a vector at constant positions."""
    shape, index = program.shapes[op.inputs[0]], program.known(op.inputs[1])
    plain = len(shape) == 1 and not op.params["dimension_numbers"].offset_dims and index.ndim > 0
    return plain and bool(((index >= 0) & (index < shape[0])).all())


def reduced(program: Program, op: Operation, x: np.ndarray, join: np.ufunc) -> list[Any]:
    """The result of a reduction on NumPy arrays, if entries are joined by `join`."""
    x = np.broadcast_to(x, program.shapes[op.inputs[0]])
    for axis in sorted(op.params["axes"], reverse=True):
        x = np.asarray(join.reduce(x, axis), object)
    return [x]


def rearranged(program: Program, op: Operation, inputs: list[Any]) -> list[Any] | None:
    """The results of an operation that only moves entries, on NumPy arrays; None for any other."""
    params = op.params
    if op.name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=False))
        return [inputs[0].reshape([sizes.get(axis, 1) for axis in range(len(params["shape"]))])]
    if op.name == "gather" and _picks_entries(program, op):
        index = program.known(op.inputs[1])[..., 0]
        return [np.broadcast_to(inputs[0], program.shapes[op.inputs[0]])[index]]
    if op.name not in _RESHAPES:
        return None
    inputs = [np.broadcast_to(x, program.shapes[i]) for x, i in zip(inputs, op.inputs, strict=True)]
    x = inputs[0]
    if op.name == "slice":
        steps = params["strides"] or [1] * x.ndim
        return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
    if op.name == "rev":
        return [np.flip(x, params["dimensions"])]
    if op.name == "transpose":
        return [x.transpose(params["permutation"])]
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
    return None


def by_output(program: Program, found: Mapping[int, Any]) -> list[int]:
    """The entries of `found`, by slot, for each entry of the program's outputs."""
    parts = (
        np.broadcast_to(np.asarray(found.get(i, 0), object), program.shapes[i])
        for i in program.outputs
    )
    return [int(x) for part in parts for x in np.ravel(part)]


@functools.lru_cache(maxsize=256)
def reads(program: Program) -> np.ndarray:
    """`(output, state)`. If in doubt, true."""
    n = program.shapes[1][0]
    bits: dict[int, Any] = {1: np.array([1 << i for i in range(n)], object)}
    for op in program.operations:
        if program.on_state.isdisjoint(op.inputs):
            continue
        inputs = [np.asarray(bits.get(slot, 0), object) for slot in op.inputs]
        matrix = program.known(op.inputs[0])
        if op.name == "reduce_sum":
            results: Any = reduced(program, op, inputs[0], np.bitwise_or)
        elif (
            op.params.get("dimension_numbers") == _MATRIX_BY_VECTOR
            and matrix.ndim == 2 > inputs[1].ndim
        ):
            results = [np.bitwise_or.reduce(np.where(matrix != 0, inputs[1], 0), 1)]
        elif (results := rearranged(program, op, inputs)) is None:
            parts = inputs if op.name in _ENTRYWISE else [x for part in inputs for x in part.flat]
            results = [functools.reduce(operator.or_, parts, 0)] * len(op.outputs)
        bits.update(zip(op.outputs, results, strict=True))
    rows = [[*x.to_bytes(n // 8 + 1, "little")] for x in by_output(program, bits)]
    return np.unpackbits(np.array(rows, np.uint8), 1, n, "little").astype(bool)
