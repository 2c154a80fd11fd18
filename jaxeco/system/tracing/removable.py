"""Removable singularities, such as that of `x/(1 - exp(-x))` at zero.

Beside one, a quotient has no digits left, and its slopes have none sooner still. An equilibrium
can lie exactly there, as in de Roos's stage-structured models. So the factor that both sides share
is cancelled, and a power series takes the place of the rest.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.system.tracing import elementary
from jaxeco.system.tracing.program import ELEMENTWISE, Operation, Program

_NEAR, _TERMS = 0.02, 9  # within that the series is exact; beyond it, under two digits are lost
_SERIES = {  # of f(x)/x
    "expm1": [1 / math.factorial(k + 1) for k in range(_TERMS)],
    "log1p": [(-1) ** k / (k + 1) for k in range(_TERMS)],
}
_ARITHMETIC: dict[str, Any] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "neg": np.negative},
    **{"mul": np.multiply, "div": np.divide, "square": np.square},
}
_PURE = ELEMENTWISE | {"slice", "squeeze", "reshape", "broadcast_in_dim", "reduce_sum"}


class Zero(NamedTuple):
    """`sign * function(x)`, which vanishes with `x`. That is the `argument`, times the logarithm
    of the `base` if there is one. Both are slots."""

    function: str
    argument: int
    sign: int
    base: int | None = None


class Removable(NamedTuple):
    """The product of a `coefficient`, of slots to some powers, and of `zero` over its argument
    to a `power`."""

    zero: Zero
    power: int
    coefficient: float
    factors: dict[int, int]

    @property
    def slots(self) -> list[int]:
        """All that it reads."""
        return [x for x in (self.zero.argument, self.zero.base, *self.factors) if x is not None]

    def _value(self, value: Callable[[int], Any], factor: Callable[[int], Any]) -> tuple[Any, Any]:
        log = 1.0 if self.zero.base is None else elementary.log(jnp.asarray(value(self.zero.base)))
        x, series = value(self.zero.argument) * log, 0.0
        for term in reversed(_SERIES[self.zero.function]):
            series = series * x + term
        product = self.coefficient * (self.zero.sign * log * series) ** self.power
        for slot, power in self.factors.items():
            product = product * factor(slot) ** power
        return x, product

    def limit(
        self, value: Callable[[int], Any], factor: Callable[[int], Any]
    ) -> tuple[Array, Array]:
        """Where the singularity is near, and the product there. The two functions give a slot's
        number, for the zero and for the factors."""
        x, product = self._value(value, factor)
        near = (abs(x) < _NEAR) & jnp.isfinite(product)

        def tame(read: Callable[[int], Any]) -> Callable[[int], Any]:
            return lambda slot: jnp.where(near, read(slot), 0.5)  # or a gradient would meet NaN

        return near, self._value(tame(value), tame(factor))[1]


def _is_real(program: Program, op: Operation) -> bool:
    dtypes = (program.dtypes[slot] for slot in (*op.inputs, *op.outputs))
    return all(x is not None and jnp.issubdtype(x, jnp.floating) for x in dtypes)


def _samples(program: Program) -> dict[int, np.ndarray]:
    """Each slot at a few random points, with all but arithmetic taken as unknowns. Slots that
    agree there are the same rational function (Schwartz and Zippel)."""
    random, unknowns, values = np.random.default_rng(0), dict[Any, Any](), dict[int, Any]()

    def unknown(key: Any) -> np.ndarray:
        return unknowns.setdefault(key, random.uniform(1, 2, 4))

    for slot in program.shapes.keys() - program.maker.keys():
        number = program.known(slot)
        known = not number.ndim and np.isfinite(number)
        values[slot] = np.full(4, float(number)) if known else unknown(slot)
    for op in program.operations:
        inputs, real = [values[slot] for slot in op.inputs], _is_real(program, op)
        if real and op.name in _ARITHMETIC:
            values[op.outputs[0]] = _ARITHMETIC[op.name](*inputs)
        elif real and op.name in ("integer_pow", "convert_element_type"):
            values[op.outputs[0]] = inputs[0] ** op.params.get("y", 1)
        elif op.name in _PURE:
            values[op.outputs[0]] = unknown((op.name, repr(op.params), *map(bytes, inputs)))
        else:
            values.update({slot: unknown(slot) for slot in op.outputs})
    return values


class _Finder:
    def __init__(self, program: Program, zeros: dict[int, Zero]) -> None:
        self.program, self.zeros, self.samples = program, zeros, _samples(program)
        self.found: dict[int, Removable] = {}
        self.products: dict[int, tuple[int, Counter[int]]] = {}
        """The sign, and the power of each factor."""
        for op in program.operations:
            if (product := self._product(op)) is None:
                continue
            if removable := next(self._cancelled(*product), None):
                self.found[op.outputs[0]] = removable
            else:
                self.products[op.outputs[0]] = product

    def _factors(self, slot: int) -> tuple[int, Counter[int]]:
        return self.products.get(slot) or (1, Counter({slot: 1}))

    def _product(self, op: Operation) -> tuple[int, Counter[int]] | None:
        powers = {"mul": (1, 1), "div": (1, -1), "neg": (1,), "convert_element_type": (1,)}
        powers |= {"square": (2,), "integer_pow": (op.params.get("y", 1),)}
        if op.name not in powers or not _is_real(self.program, op):
            return None
        sign, factors = -1 if op.name == "neg" else 1, Counter[int]()
        for (own, parts), power in zip(map(self._factors, op.inputs), powers[op.name], strict=True):
            sign *= own ** abs(power)
            factors.update({slot: power * k for slot, k in parts.items()})
        return sign, factors

    def _ancestors(self, *slots: int) -> list[int]:
        reached = set(slots)
        for op in reversed(self.program.operations):
            if op.name in _ARITHMETIC and op.outputs[0] in reached:
                reached.update(op.inputs)
        return sorted(reached - set(slots))

    def _ratio(self, top: int, bottom: int) -> tuple[float, dict[int, int]] | None:
        """`top/bottom` as a number times at most one earlier slot or its inverse, if it is that."""
        earlier = self._ancestors(top, bottom)
        for rest in ({}, *({slot: power} for slot in earlier for power in (1, -1))):
            ratio = self.samples[top] / self.samples[bottom]
            ratio /= math.prod(self.samples[slot] ** power for slot, power in rest.items())
            if np.ptp(ratio) < 1e-11 * abs(ratio[0]):
                return float(ratio[0]), rest
        return None

    def _cancelled(self, sign: int, factors: Counter[int]) -> Iterator[Removable]:
        """The product, for each pair of a zero and a factor that vanishes with its argument."""
        for slot in filter(self.zeros.__contains__, factors):
            zero, power = self.zeros[slot], factors[slot]
            own, inner = self._factors(zero.argument)
            others = [x for x, k in factors.items() if k * power < 0 and np.ptp(self.samples[x])]
            for a, b in ((a, b) for a in inner for b in others if inner[a] > 0):
                if ratio := self._ratio(a, b):
                    rest = Counter({**factors, slot: 0})
                    rest.update({x: k * power for x, k in inner.items()})
                    for change in ({a: -1}, {b: 1}, ratio[1]):
                        rest.update({x: k * power for x, k in change.items()})
                    kept = {x: k for x, k in rest.items() if k}
                    yield Removable(zero, power, sign * (own * ratio[0]) ** power, kept)


def find_removable(program: Program, zeros: dict[int, Zero]) -> dict[int, Removable]:
    """By slot, the products that have one of the `zeros` on one side of a fraction, and on the
    other a factor of its argument."""
    with np.errstate(all="ignore"):
        return _Finder(program, zeros).found if zeros else {}
