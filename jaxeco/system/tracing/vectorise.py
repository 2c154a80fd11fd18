"""Turn a function that is written out number by number into one of a few array operations.

Compiling takes time for each operation, whatever its size. So operations that do the same to
entries of the same arrays become one, as in Larsen and Amarasinghe's superword-level parallelism.
A whole run of additions counts as one operation, and long linear sums become a matrix product.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.system.tracing.dependencies import rearranged
from jaxeco.system.tracing.guarded import guards
from jaxeco.system.tracing.program import ELEMENTWISE, Operation, Program

_FEW_STATES, _FEW_OPERATIONS = 8, 200  # up to either, numbers apart run faster and compile soon
_SHORT = 4  # terms of a sum, or slices of an operand, that are written out
_SPAN = 2**32  # an entry is `source * _SPAN + position`
_Term = tuple[float, int]
"""A coefficient and an entry."""


class _Source(NamedTuple):
    """A vector, which `make` computes from earlier ones. It has an entry for each `member`."""

    kind: Any
    """Operations are grouped by the kinds of their operands."""
    members: list[Any]
    make: Callable[[Any], Any]


class _Sum(NamedTuple):
    constant: float
    terms: list[_Term]


def _runs(entries: np.ndarray) -> list[np.ndarray] | None:
    """`entries` cut into evenly spaced runs, if a few will do."""
    runs: list[np.ndarray] = []
    while len(entries) and len(runs) < _SHORT:
        steps = np.diff(entries)
        even = (steps == steps[:1]) & (steps >= 0) & (steps < _SPAN // 2)
        count = 1 + int(np.append(even, False).argmin())
        runs.append(entries[:count])
        entries = entries[count:]
    return None if len(entries) else runs


class _Vectorised:
    """The plan is made from a program's operations. Calling it traces the new function."""

    def __init__(self, program: Program) -> None:
        self.program, self.rules = program, guards(program)
        self.sources: list[_Source] = []
        self.groups: dict[Any, int] = {}
        self.tables: dict[int, np.ndarray] = {}
        """For each slot that has been taken apart, its entries."""
        self.sums: dict[int, _Sum] = {}
        self.kept: list[tuple[int, Operation]] = []
        """Each with the number of sources that come before it."""
        self.uses = collections.Counter(program.outputs)
        for op in reversed(program.operations):
            if any(self.uses[slot] for slot in op.outputs):
                better = self.rules.cancellation(op)
                self.uses.update([better[1]] if better else op.inputs)
        for op in program.operations:
            if any(self.uses[slot] for slot in op.outputs):
                self._plan(op)
        self.outputs = np.concatenate([self._entries(slot).ravel() for slot in program.outputs])

    def _join(self, key: Any, member: Any, make: Callable[[Any], Any], kind: Any = None) -> int:
        """The entry of a new member of the group `key`."""
        if (number := self.groups.setdefault(key, len(self.sources))) == len(self.sources):
            self.sources.append(_Source(kind or number, [], make))
        self.sources[number].members.append(member)
        return number * _SPAN + len(self.sources[number].members) - 1

    def _number(self, slot: int) -> Any:
        """The value of a constant that is one number, or else None."""
        value = self.program.constants.get(slot)
        return None if self.program.shapes[slot] or isinstance(value, jax.core.Tracer) else value

    def _entries(self, slot: int) -> np.ndarray:
        if slot in self.tables:
            return self.tables[slot]
        shape, dtype = self.program.shapes[slot], self.program.dtypes[slot]
        if slot in self.sums:
            return self.tables.setdefault(slot, np.array(self._summed(slot)))
        if (value := self._number(slot)) is not None:
            key = ("constants", dtype, bool(np.asarray(value) == 0))
            first = self._join(key, value, functools.partial(np.array, dtype=dtype))
        else:
            number = not shape and slot > 1 and slot not in self.program.maker
            kind = ("parameters", dtype) if number else None
            first = self._join(slot, slot, lambda _: jnp.ravel(self.values[slot]), kind)
            first -= first % _SPAN
        return np.asarray(first + np.arange(math.prod(shape))).reshape(shape)

    def _entry(self, slot: int) -> int:
        self.tables[slot] = self._entries(slot)
        return int(self.tables[slot])

    def _kind(self, entry: int) -> Any:
        return self.sources[entry // _SPAN].kind

    def _plan(self, op: Operation) -> None:
        program, out = self.program, op.outputs[0]
        sizes = [math.prod(program.shapes[slot]) for slot in (op.inputs or (0,))[:1] + op.outputs]
        if not any(program.shapes[i] for i in (*op.inputs, out)) and op.name in ELEMENTWISE:
            return self._plan_arithmetic(op)
        apart = max(sizes[1:]) == 1 or any(map(self._is_apart, op.inputs))
        if apart and (op.name != "broadcast_in_dim" or sizes[0] == sizes[1]):
            blanks = [np.zeros(program.shapes[slot], bool) for slot in op.inputs]
            if rearranged(program, op, blanks) is not None:
                moved = rearranged(program, op, [*map(self._entries, op.inputs)]) or []
                return self.tables.update(zip(op.outputs, moved, strict=True))
        for slot in filter(self.sums.__contains__, op.inputs):
            self._entry(slot)
        self.kept.append((len(self.sources), op))

    def _is_apart(self, slot: int) -> bool:
        return slot in self.program.maker and (slot in self.tables or slot in self.sums)

    def _as_sum(self, slot: int) -> _Sum:
        if (value := self._number(slot)) is not None:
            return _Sum(float(np.asarray(value)), [])
        own = self.sums.get(slot)  # sums that begin alike share those terms, by chance
        if own and (self.uses[slot] == 1 or len(own.terms) <= self.program.shapes[1][0]):
            return own
        return _Sum(0.0, [(1.0, self._entry(slot))])

    def _plan_arithmetic(self, op: Operation) -> None:
        out = op.outputs[0]
        real = jnp.issubdtype(self.program.dtypes[out], jnp.floating)
        factors = [slot for slot in op.inputs if self._number(slot) is not None]
        if better := self.rules.cancellation(op):
            function = getattr(jnp, better[0])
            entry = self._applied(better[0], lambda x: [function(x)], [better[1]])
            self.sums[out] = _Sum(0.0, [(float(better[2]), entry)])
        elif real and op.name in ("add", "add_any", "sub", "neg"):
            *rest, last = map(self._as_sum, op.inputs)
            sign, first = -1 if op.name in ("sub", "neg") else 1, rest[0] if rest else _Sum(0.0, [])
            terms = first.terms + [(sign * c, entry) for c, entry in last.terms]
            self.sums[out] = _Sum(first.constant + sign * last.constant, terms)
        elif real and op.name == "mul" and len(factors) == 1:
            other = op.inputs[op.inputs[0] == factors[0]]
            self.sums[out] = _Sum(0.0, [(self._as_sum(factors[0]).constant, self._entry(other))])
        else:
            self.tables[out] = np.array(
                self._applied((op.name, repr(op.params)), op.bind, op.inputs)
            )

    def _applied(self, name: Any, bind: Callable[..., Any], slots: Sequence[int]) -> int:
        def make(members: list[list[int]]) -> Any:
            return bind(*map(self._gathered, np.array(members).T))[0]

        entries = [*map(self._entry, slots)]
        return self._join((name, *map(self._kind, entries)), entries, make)

    def _summed(self, slot: int) -> int:
        constant, terms = self.sums[slot]
        if not constant and len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1]
        # Rows of about one length, so that there is little padding; short ones of just one form.
        kinds = [self._kind(entry) for _, entry in terms]
        signs = tuple(zip(kinds, (c > 0 for c, _ in terms), strict=True))
        form = signs if len(terms) <= _SHORT else (frozenset(kinds), len(terms).bit_length() // 3)
        offset, dtype = self.rules.is_offset(slot) and constant > 0, self.program.dtypes[slot]
        make = functools.partial(self._sums, offset, dtype)
        return self._join((form, bool(constant), offset, dtype), self.sums[slot], make)

    def _sums(self, offset: bool, dtype: Any, rows: list[_Sum]) -> Any:
        by_kind: dict[Any, list[list[_Term]]] = collections.defaultdict(lambda: [[] for _ in rows])
        for i, row in enumerate(rows):
            for term in row.terms:
                by_kind[self._kind(term[1])][i].append(term)
        parts = [self._combined(own, dtype) for own in by_kind.values()]
        total = sum(parts[1:], parts[0]) if parts else np.zeros(len(rows), dtype)
        if not (constants := np.array([row.constant for row in rows], dtype)).any():
            return total
        # The guards take a positive constant plus something to be no divisor of zero.
        return constants + total if offset else total - -constants

    def _combined(self, rows: list[list[_Term]], dtype: Any) -> Any:
        """The sum of each row."""
        width, count = max(map(len, rows)), sum(map(len, rows))
        weights, entries = np.ones((width, len(rows)), dtype), np.full((width, len(rows)), -1)
        for i, row in enumerate(rows):
            for k, (weight, entry) in enumerate(row):
                weights[k, i], entries[k, i] = weight, entry
        y, used = self.values[1], entries >= 0
        # Only states are sure to be finite, and so to vanish when multiplied by zero.
        of_states = self.groups.get(1) == entries.max() // _SPAN
        if of_states and width > _SHORT and 8 * count > len(rows) * len(y):
            matrix = np.zeros((len(rows), len(y)), dtype)
            np.add.at(matrix, (np.nonzero(used)[1], entries[used] % _SPAN), weights[used])
            return jnp.matmul(matrix, y)

        def terms(weights: np.ndarray, entries: np.ndarray) -> Any:
            found = self._gathered(entries)
            return found if (weights == 1).all() else weights * found

        if width > _SHORT or not used.all():
            return terms(weights.ravel(), entries.ravel()).reshape(entries.shape).sum(0)
        return functools.reduce(jnp.add, map(terms, weights, entries))

    def _gathered(self, entries: np.ndarray) -> Any:
        """A vector. An entry of -1 is zero."""
        numbers, places = np.unique(entries // _SPAN, return_inverse=True)
        parts = [self._vector(number) for number in numbers if number >= 0]
        parts = [np.zeros(1, parts[0].dtype)] * (len(parts) < len(numbers)) + parts
        starts = np.cumsum([0, *map(len, parts)])
        index = starts[places] + np.where(entries < 0, 0, entries % _SPAN)
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate(parts)[index]
        whole = jnp.concatenate(parts)
        if (runs := _runs(index)) is None:
            dimensions = lax.GatherDimensionNumbers((), (0,), (0,))
            where = index[:, None].astype(np.int32)
            return lax.gather(whole, where, dimensions, (1,), mode="promise_in_bounds")

        def sliced(run: np.ndarray) -> Array:
            step = int(run[-1] - run[0]) // max(len(run) - 1, 1) or 1
            return jnp.broadcast_to(whole[int(run[0]) : int(run[-1]) + 1 : step], run.shape)

        return jnp.concatenate([*map(sliced, runs)])

    def _vector(self, number: int) -> Any:
        if number not in self.vectors:
            self.vectors[number] = self.sources[number].make(self.sources[number].members)
        return self.vectors[number]

    def _make_up_to(self, count: int) -> None:
        """In order, as a long chain of operations would be too deep to follow back."""
        for number in range(count):
            self._vector(number)

    def __call__(self, *arguments: Array) -> list[Array]:
        self.values = {**self.program.constants, **dict(enumerate(arguments))}
        self.vectors: dict[int, Any] = {}
        for count, op in self.kept:
            self._make_up_to(count)
            for slot in (slot for slot in op.inputs if slot not in self.values):
                table = self.tables[slot]
                self.values[slot] = self._gathered(table.ravel()).reshape(table.shape)
            found = op.bind(*(self.values[slot] for slot in op.inputs))
            self.values.update(zip(op.outputs, found, strict=True))
        self._make_up_to(len(self.sources))
        return [jnp.asarray(self._gathered(self.outputs))]


def vectorised(program: Program) -> Program:
    """`program` with its outputs in one vector, if that takes far fewer operations."""
    if program.shapes[1][0] <= _FEW_STATES or len(program.operations) <= _FEW_OPERATIONS:
        return program
    if any(map(guards(program).expansion, program.operations)):  # they would not be seen again
        return program
    new = Program(jax.make_jaxpr(_Vectorised(program))(*program.closed.in_avals))
    new.written = program.closed
    return new if 2 * len(new.operations) < len(program.operations) else program
