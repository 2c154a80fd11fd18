"""Make a function of vectors over members into as few GPU kernels as XLA can emit.

XLA's own fusion stops at 96 operands and results, which the stages of four states exceed, and it
takes half a minute over one step. But the function of a `reduce_window` is always one kernel, and
with a window of one entry that is a map with any number of results.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.system.tracing.program import ELEMENTWISE, Operation, Program

_LONGEST = 1900  # operations; XLA cuts a kernel at 2,000, and then repeats work across the cut
_SHORTEST = 24  # XLA fuses fewer by itself, and with the look-ups beside them


def _mapped(
    function: Callable[..., Sequence[Array]], args: Sequence[Array], dtypes: Sequence[np.dtype]
) -> list[Array]:
    """`function` of single numbers, with results of these `dtypes`, over vectors and scalars.

    An operand, its initial value and its result share a *slot*, and so a dtype.
    """
    slots: list[np.dtype] = []

    def places(kinds: Sequence[np.dtype]) -> list[int]:
        taken: list[int] = []
        for dtype in kinds:
            free = (i for i, own in enumerate(slots) if own == dtype and i not in taken)
            taken.append(next(free, len(slots)))
            slots.extend([dtype] * (taken[-1] == len(slots)))
        return taken

    sides = [[i for i, x in enumerate(args) if x.ndim == side] for side in (0, 1)]
    held = [dict(zip(places([args[i].dtype for i in own]), own, strict=True)) for own in sides]
    results, first = places(dtypes), args[sides[1][0]]

    def combine(*both: Sequence[Array]) -> list[Array]:
        given = {i: both[side][slot] for side in (0, 1) for slot, i in held[side].items()}
        found = dict(zip(results, function(*map(given.get, range(len(args)))), strict=True))
        # To hand an operand back in a spare slot would keep it in a register until the end.
        return [found.get(slot, jnp.zeros((), dtype)) for slot, dtype in enumerate(slots)]

    spare = {args[i].dtype: args[i] for i in sides[1]}
    starts = [args[held[0][k]] if k in held[0] else np.zeros((), x) for k, x in enumerate(slots)]
    operands = [
        args[held[1][k]] if k in held[1] else spare.get(x, jnp.zeros(first.shape, x))
        for k, x in enumerate(slots)
    ]
    found = lax.reduce_window(operands, starts, combine, (1,), (1,), "VALID")
    return [found[slot] for slot in results]


@functools.cache
def maps_by_windows(device: Any) -> bool:
    """Whether the device applies the function just once, as all known ones do. XLA's rules for a
    reduction would allow otherwise."""
    x = jax.device_put(np.arange(4, dtype=np.float32), device)
    with jax.ensure_compile_time_eval():
        found = _mapped(lambda a, x: [2 * x + a, x * x], [x[3], x], [x.dtype, x.dtype])
        return np.array_equal(found, [[3, 5, 7, 9], [0, 1, 4, 9]])


def _is_fusable(program: Program, op: Operation) -> bool:
    spread = op.name == "broadcast_in_dim" and not program.shapes[op.inputs[0]]
    return (op.name in ELEMENTWISE or spread) and len(program.shapes[op.outputs[0]]) <= 1


def _cut(ops: list[Operation]) -> list[list[Operation]]:
    """In the fewest parts that are short enough, and where the fewest values must be passed on.
    Those go through memory, and hold registers on both sides."""
    if len(ops) <= _LONGEST:
        return [ops]
    last = {slot: i for i, op in enumerate(ops) for slot in op.inputs}
    crossing = np.zeros(len(ops))
    for i, op in enumerate(ops):
        for slot in op.outputs:
            crossing[i + 1 : last.get(slot, i) + 1] += 1
    earliest = (len(ops) - 1) % _LONGEST + 1
    place = earliest + int(crossing[earliest : _LONGEST + 1].argmin())
    return [ops[:place], *_cut(ops[place:])]


def _runs(program: Program) -> list[tuple[bool, list[Operation]]]:
    """The operations that matter, in runs that can or cannot be fused, and in few of them."""
    wanted, needed = set(program.outputs), list[Operation]()
    for op in reversed(program.operations):
        if not wanted.isdisjoint(op.outputs):
            needed.insert(0, op)
            wanted.update(op.inputs)
    levels: dict[int, int] = {}  # odd for what is fused
    for op in needed:
        level = max((levels.get(slot, 0) for slot in op.inputs), default=0)
        levels |= dict.fromkeys(op.outputs, level + (level + _is_fusable(program, op)) % 2)
    # What can be fused waits for its first use, so that a look-up does not cut a long run in two.
    latest: dict[int, int] = {}
    for op in reversed(needed):
        level = levels[slot := op.outputs[0]]
        if level % 2 and slot not in program.outputs:
            level = levels[slot] = latest[slot] - 1 + latest[slot] % 2
        latest |= {slot: min(level, latest.get(slot, level)) for slot in op.inputs}
    runs = []
    needed.sort(key=lambda op: levels[op.outputs[0]])
    for level, group in itertools.groupby(needed, lambda op: levels[op.outputs[0]]):
        runs += [(level % 2 == 1 and len(ops) > _SHORTEST, ops) for ops in _cut(list(group))]
    return runs


def _evaluate(ops: Sequence[Operation], values: dict[int, Any], fused: bool) -> dict[int, Any]:
    for op in ops:
        args = [values[slot] for slot in op.inputs]
        found = args if fused and op.name == "broadcast_in_dim" else op.bind(*args)
        values.update(zip(op.outputs, found, strict=True))
    return values


def fused(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)`, with each long run of its elementwise operations as one kernel."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(tree)
    program = Program(closed)
    fixed = {k: x for k, x in program.constants.items() if not isinstance(x, jax.Array)}
    values, runs = program.constants | dict(enumerate(jax.tree.leaves(tree))), _runs(program)
    for number, (fusable, ops) in enumerate(runs):
        made = {slot for op in ops for slot in op.outputs}
        read = sorted({slot for op in ops for slot in op.inputs} - made - fixed.keys())
        if not fusable or not any(values[slot].ndim for slot in read):
            _evaluate(ops, values, False)
            continue
        later = (slot for _, run in runs[number + 1 :] for op in run for slot in op.inputs)
        kept = sorted(made.intersection([*later, *program.outputs]))

        def one_member(*args: Array, ops: Any = ops, read: Any = read, kept: Any = kept) -> Any:
            found = _evaluate(ops, fixed | dict(zip(read, args, strict=True)), True)
            return [jnp.asarray(found[slot]) for slot in kept]

        found = _mapped(one_member, [values[k] for k in read], [program.dtypes[k] for k in kept])
        for slot, x in zip(kept, found, strict=True):
            values[slot] = x if program.shapes[slot] else x[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), [values[k] for k in program.outputs])
