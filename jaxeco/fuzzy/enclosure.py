"""Proved bounds of a traced function over a box, by interval arithmetic and bisection."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.fuzzy.intervals import RULES, Interval, Ranged, exactly, hull, pick
from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import Operation, Program
from jaxeco.system.tracing.wide import MOVES, UnsupportedOperation

_TOLERANCE = 1e-12
_ROUNDS, _SPLITS = 100, 256
_EXPONENTS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}
_TRUTHS = {"lt", "le", "gt", "ge", "eq", "ne"}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
# The inputs of a move that hold its numbers, where the others hold positions.
_DATA = {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}


class _Cells(NamedTuple):
    """An array that depends on the state: each entry's node, and NumPy's letter for its type."""

    nodes: np.ndarray
    kind: str = "f"


class Graph:
    """The first output of a program, at fixed parameters, as scalar operations on the states.

    Raises `UnsupportedOperation` if the program does something to them that has no interval rule.
    """

    def __init__(self, program: Program, size: int, params: Sequence[Any]) -> None:
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._nodes: list[tuple[str, tuple[int, ...], tuple[Any, ...]]] = []
        self._reads: list[np.ndarray] = []
        self._size = size
        state = _Cells(np.array([self._node("state", fixed=(i,)) for i in range(size)]))
        self._output = int(self._cells(self._run(program, [0.0, state, *params])[0]).nodes.flat[0])

    @property
    def reads(self) -> np.ndarray:
        """For each state, whether the output depends on it."""
        return self._reads[self._output]

    def over(self, box: Interval, node: int | None = None) -> Ranged:
        """The output's range and slopes on each of some boxes, whose ends are `(state, box)`."""
        node = self._output if node is None else node
        needed = {node}
        for i in range(node, -1, -1):
            needed.update(self._nodes[i][1] if i in needed else ())
        found: dict[int, Ranged] = {}
        for i in sorted(needed):
            name, inputs, fixed = self._nodes[i]
            reads = self._reads[i][:, None]
            if name == "state":
                value, slope = Interval(box.lo[fixed], box.hi[fixed]), exactly(1)
            elif name == "number":
                value, slope = exactly(np.full(box.lo.shape[1], fixed[0])), exactly(0)
            else:
                value, slope = RULES[name](*(found[j] for j in inputs), *fixed)
            if name == "div" and found[inputs[1]].value.holds_zero.any():
                value = self._through_zero(box, inputs, found, value)
            found[i] = Ranged(value, pick(reads, slope, exactly(np.zeros(box.lo.shape))))
        return found[node]

    def _through_zero(
        self, box: Interval, pair: tuple[int, ...], found: dict[int, Ranged], plain: Interval
    ) -> Interval:
        """Bound a ratio such as N/(N + P) where it is 0/0. If top and bottom vanish with the
        bottom's states, the mean value theorem puts it among the ratios of their slopes."""
        own = self._reads[pair[1]]
        top, bottom = (Interval(*(end[own] for end in found[i].slope)) for i in pair)
        if own.sum() == 1:
            usable = (box.holds_zero[own] & ~bottom.holds_zero).all(0)
        else:
            usable = ((box.lo[own] == 0) & (bottom.lo > 0)).all(0)
        if not own.any() or not usable.any():
            return plain
        face = pick(own[:, None], exactly(0), box)
        for i in pair:
            usable &= abs(self.over(face, i).value).hi == 0
        ratios = top / bottom
        among = Interval(ratios.lo.min(0), ratios.hi.max(0))
        return pick(usable, hull(among, exactly(0)), plain)  # a model reads 0/0 as 0

    def _node(self, name: str, *inputs: int, fixed: tuple[Any, ...] = ()) -> int:
        if name == "mul" and inputs[0] == inputs[1]:
            return self._node("raise", inputs[0], fixed=(2.0,))
        if name == "ne" and inputs[0] == inputs[1]:
            return self._node("number", fixed=(0.0,))
        if name == "pow" and self._nodes[inputs[1]][0] == "number":
            return self._node("raise", inputs[0], fixed=self._nodes[inputs[1]][2])
        key = (name, tuple(map(int, inputs)), fixed)
        if key not in self._numbers:
            self._numbers[key] = len(self._nodes)
            self._nodes.append(key)
            reads = np.arange(self._size) == (fixed[0] if name == "state" else -1)
            self._reads.append(np.any([reads, *(self._reads[i] for i in inputs)], 0))
        return self._numbers[key]

    def _cells(self, x: Any) -> _Cells:
        if isinstance(x, _Cells):
            return x
        x = np.asarray(x)
        if x.dtype.kind == "c" or np.isnan(x).any():
            raise UnsupportedOperation("a number that is not real")
        nodes = [self._node("number", fixed=(float(entry),)) for entry in x.flat]
        return _Cells(np.array(nodes, int).reshape(x.shape), x.dtype.kind)

    def _each(self, name: str, *inputs: Any, fixed: tuple[Any, ...] = ()) -> _Cells:
        cells = [self._cells(x) for x in inputs]
        make = np.vectorize(functools.partial(self._node, name, fixed=fixed), [int])
        return _Cells(make(*(x.nodes for x in cells)), "b" if name in _TRUTHS else cells[-1].kind)

    def _reduce(self, name: str, x: _Cells, axes: Sequence[int]) -> _Cells:
        nodes = np.moveaxis(x.nodes, axes, range(len(axes)))
        rows = nodes.reshape(-1, *nodes.shape[len(axes) :])
        parts = (_Cells(np.asarray(row), x.kind) for row in rows)
        return functools.reduce(functools.partial(self._each, name), parts)

    def _move(self, op: Operation, inputs: list[Any]) -> list[_Cells]:
        """Apply an operation that only rearranges numbers to the nodes' numbers instead."""
        data = _DATA.get(op.name, range(len(inputs)))
        if any(isinstance(x, _Cells) for i, x in enumerate(inputs) if i not in data):
            raise UnsupportedOperation("an index that depends on the state")
        cells = {i: self._cells(inputs[i]) for i in data}
        numbered = (cells[i].nodes * 1.0 if i in cells else x for i, x in enumerate(inputs))
        moved = [np.asarray(x) for x in op.bind(*numbered)]
        if op.params.get("fill_value") is not None or any(np.isnan(x).any() for x in moved):
            raise UnsupportedOperation("an index out of range")
        return [_Cells(x.astype(int), cells[0].kind) for x in moved]

    def _run(self, program: Program, arguments: Sequence[Any]) -> list[Any]:
        def apply(op: Operation, values: dict[int, Any]) -> Sequence[Any]:
            inputs = [values[slot] for slot in op.inputs]
            if not any(isinstance(x, _Cells) for x in inputs):
                return op.bind(*inputs)
            if (better := guards(program).cancellation(op)) is None:
                return self._apply(op, inputs)
            out = self._each(better[0], values[better[1]])
            return [out if better[2] > 0 else self._each("neg", out)]

        return program.run(arguments, apply)

    def _apply(self, op: Operation, inputs: list[Any]) -> Sequence[Any]:
        name, first = op.name, self._cells(inputs[0])
        if name in ("and", "or", "not") and first.kind == "b":
            return [self._each({"and": "min", "or": "max"}.get(name, name), *inputs)]
        if name in RULES and name != "not" and (name != "div" or first.kind == "f"):
            return [self._each(name, *inputs)]
        if name in MOVES:
            return self._move(op, inputs)
        if name == "integer_pow" or name in _EXPONENTS:
            return [self._each("raise", first, fixed=(_EXPONENTS.get(name) or op.params["y"],))]
        if name in _REDUCTIONS and first.nodes.size:
            return [self._reduce(_REDUCTIONS[name], first, op.params["axes"])]
        if name == "convert_element_type":
            dtype = np.dtype(op.params["new_dtype"])
            if dtype == np.float64 or first.kind == "b":
                return [_Cells(first.nodes, dtype.kind)]
        if name == "dot_general" and not op.params["dimension_numbers"][1][0]:
            (left, right), second = op.params["dimension_numbers"][0], self._cells(inputs[1])
            a, b = (
                np.moveaxis(x.nodes, axes, range(len(axes)))
                for x, axes in ((first, left), (second, right))
            )
            b_wide = np.expand_dims(b, tuple(range(len(left), a.ndim)))
            a_wide = np.expand_dims(a, tuple(range(a.ndim, b_wide.ndim)))
            products = self._each("mul", _Cells(a_wide), _Cells(b_wide, second.kind))
            return [self._reduce("add", products, range(len(left)))]
        if name == "custom_jvp_call":
            return self._run(Program(op.params["call_jaxpr"]), inputs)
        if name == "cond":
            ends = [self._run(Program(branch), inputs[1:]) for branch in op.params["branches"]]
            return [self._each("select_n", first, *cases) for cases in zip(*ends, strict=True)]
        raise UnsupportedOperation(name)


class Peak(NamedTuple):
    """A function's maximum lies between `reached`, which it takes at `point`, and `bound`."""

    reached: float
    point: np.ndarray
    bound: float


def highest(graph: Graph, sign: int, box: np.ndarray, seen: Peak, scale: float) -> Peak:
    """Bound `sign` times the output over `box (state, 2)`, given the best point `seen` so far.

    The parts with the highest bounds are halved until none is above a value that is reached, to
    1e-12 of `scale`. If the work runs out first the bound is looser, or infinite, but still true.
    """

    def over(parts: Interval) -> Ranged:
        found = graph.over(parts)
        return found if sign > 0 else Ranged(-found.value, -found.slope)

    reached, point, settled = seen.reached, seen.point, -np.inf
    parts, widths = Interval(box[:, :1], box[:, 1:]), np.diff(box)
    waiting = [np.empty((len(box), 0)), np.empty((len(box), 0)), np.empty(0, int), np.empty(0)]
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            value, slope = over(parts)
            # Along a state in which the function is monotone, the maximum lies on one face.
            lo = np.where(slope.lo >= 0, parts.hi, parts.lo)
            hi = np.where(slope.hi <= 0, lo, parts.hi)
            middle = (lo + hi) / 2
            centre = over(exactly(middle)).value
            terms = slope * (Interval(lo, hi) - exactly(middle))
            bound = np.minimum(value.hi, sum(map(Interval, *terms), centre).hi)
            if centre.lo.max() > reached:
                reached, point = centre.lo.max(), middle[:, centre.lo.argmax()]
            divisible = (lo < middle) & (middle < hi)
            worth = np.where(np.isfinite(terms.hi).all(0), terms.hi, (hi - lo) / widths)
            axis = np.where(divisible.any(0), np.where(divisible, worth, -1).argmax(0), -1)
            waiting = [
                np.concatenate(pair, -1)
                for pair in zip(waiting, (lo, hi, axis, bound), strict=True)
            ]
            axis, bound = waiting[2:]
            done = (bound <= reached + _TOLERANCE * scale) | (axis < 0)
            settled = max(settled, bound[done].max(initial=-np.inf))
            order = np.flatnonzero(~done)[np.argsort(-bound[~done], kind="stable")]
            left = bound[order].max(initial=-np.inf)
            if left <= settled:
                break
            lo, hi, axis, _ = (x[..., order[:_SPLITS]] for x in waiting)
            waiting = [x[..., order[_SPLITS:]] for x in waiting]
            cut, middle = np.arange(len(box))[:, None] == axis, (lo + hi) / 2
            parts = Interval(
                np.hstack([lo, np.where(cut, middle, lo)]),
                np.hstack([np.where(cut, middle, hi), hi]),
            )
    return Peak(float(reached), point, float(max(settled, left)))
