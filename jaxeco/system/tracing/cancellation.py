"""Find where a model's arithmetic cancels, and an `Expansion` that does not.

- A difference such as `1 - (1 + a*P/k)^-k` or `N - N*exp(-P)` is zero in floats once `P` is below
  1e-16, so a parasitoid that rare would die out. It is written with `P` as a factor.
- Beside a removable singularity, as of `x/(1 - exp(-x))`, a quotient has no digits left. An
  equilibrium can lie exactly there, as in de Roos's stage-structured models. The factor that both
  sides share is taken out.
"""

import contextlib
import functools
import itertools
import math
import operator
import random
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from jaxeco.system.tracing.expansion import Expansion, Logarithm, Series, Term, applied, scaled
from jaxeco.system.tracing.program import ELEMENTWISE, Operation, Program

_ARITHMETIC: dict[str, Any] = {
    **{"add": operator.add, "sub": operator.sub, "neg": operator.neg, "mul": operator.mul},
    **{"div": operator.truediv, "square": lambda x: x * x},
    **dict.fromkeys(("integer_pow", "convert_element_type"), operator.pos),
}
_LONGEST = 2**2000  # a longer fraction counts as an unknown, or the time would have no bound
_PURE = ELEMENTWISE | {"slice", "squeeze", "reshape", "broadcast_in_dim", "reduce_sum"}
_POWERS = {"mul": (1, 1), "div": (1, -1), "neg": (1,), "square": (2,), "convert_element_type": (1,)}
_SIGNS = {"add": 1, "sub": -1}


def _sample(program: Program, seed: int) -> dict[int, Fraction]:
    """Each slot at a random point, exactly, with all but arithmetic taken as unknowns. Slots that
    agree there are the same rational function (Schwartz and Zippel)."""
    draw, unknowns, values = random.Random(seed), dict[Any, Fraction](), dict[int, Fraction]()

    def unknown(key: Any) -> Fraction:
        return unknowns.setdefault(key, Fraction(draw.randrange(2**40, 2**41)))

    def computed(op: Operation, inputs: list[Fraction]) -> Fraction | None:
        if op.name not in _ARITHMETIC or not program.is_real(op):
            return None
        with contextlib.suppress(ZeroDivisionError):
            value = _ARITHMETIC[op.name](*inputs) ** op.params.get("y", 1)
            return value if max(map(abs, value.as_integer_ratio())) < _LONGEST else None
        return None

    for slot in program.shapes.keys() - program.maker.keys():
        number = program.known(slot)
        plain = not number.ndim and number.dtype.kind in "fi" and np.isfinite(number)
        values[slot] = Fraction(str(number)) if plain else unknown(slot)  # 0.1 is a tenth
    for op in program.operations:
        if (value := computed(op, inputs := [values[slot] for slot in op.inputs])) is not None:
            values[op.outputs[0]] = value
        elif op.name in _PURE:
            values[op.outputs[0]] = unknown((op.name, repr(op.params), *inputs))
        else:
            values.update({slot: unknown(slot) for slot in op.outputs})
    return values


class _Finder:
    def __init__(self, program: Program) -> None:
        self.program = program
        numbers = ((x, program.known(x).item()) for x in program.constants if not program.shapes[x])
        self.products = {slot: Term(number) for slot, number in numbers if abs(number) == 1}
        self.zeros: dict[int, Expansion] = {}
        """Differences and logarithms that vanish with some factor."""
        self.found: dict[int, Expansion] = {}
        for op in program.operations:
            if op.name in _POWERS or op.name == "integer_pow":
                self._add_product(op)
            elif zero := self._zero(op):
                self.zeros[op.outputs[0]] = zero

    @functools.cached_property
    def _samples(self) -> list[dict[int, Fraction]]:
        return [_sample(self.program, seed) for seed in (0, 1)]

    def _product(self, slot: int) -> Term:
        """A slot as a sign times powers of slots that are not products."""
        return self.products.get(slot) or Term(1.0, ((slot, 1),))

    def _add_product(self, op: Operation) -> None:
        if not self.program.is_real(op):
            return
        product = Term(-1.0 if op.name == "neg" else 1.0)
        for slot, power in zip(op.inputs, _POWERS.get(op.name) or (op.params["y"],), strict=True):
            product = product.times(self._product(slot), power)
        if limit := next(self._limits(product), None):
            self.found[op.outputs[0]] = (limit,)
        else:
            self.products[op.outputs[0]] = product

    def _zero(self, op: Operation) -> Expansion | None:
        if op.name not in ("expm1", "log1p", "log", *_SIGNS) or not self.program.is_real(op):
            return None
        if op.name == "log":
            return self._logarithm(self._product(op.inputs[0]))
        if op.name not in _SIGNS:
            return applied(op.name, (Term.of({op.inputs[0]: 1}),))
        # a + b is -a*expm1(log(-b/a)). The simpler of the two is taken for a.
        sides = zip(op.inputs, (1, _SIGNS[op.name]), strict=True)
        (a, sign), (b, other) = sorted(sides, key=lambda x: len(self._product(x[0]).factors))
        log = self._logarithm(
            Term(-sign * other).times(self._product(b)).times(self._product(a), -1)
        )
        return scaled(applied("expm1", log), Term.of({a: 1}, -sign)) if log else None

    def _logarithm(self, product: Term) -> Expansion | None:
        """That of a `product`, if it is 1 where some slots are zero."""
        terms: list[Term] = []
        for slot in product.slots:
            op, power = self.program.maker.get(slot), product.slots.get(slot, 0)
            if power and op and (split := self._split(op, product)):
                product = product.times(Term.of({slot: -power})).times(split[0], power)
                terms += scaled(split[1], Term(float(power)))
        return tuple(terms) if product == Term() else None

    def _split(self, op: Operation, product: Term) -> tuple[Term, Expansion] | None:
        """A factor of the `product` as `rest*exp(log)`, whose `rest` cancels among the others."""
        if op.name == "exp":
            return Term(), (Term.of({op.inputs[0]: 1}),)
        if op.name in ("pow", "sqrt"):
            log = self._logarithm(self._product(base := op.inputs[0]))
            if op.name == "sqrt":
                return (Term(), scaled(log, Term(0.5))) if log else None
            if not log or base not in self.program.on_state:
                log = (Term.of({Logarithm(base): 1}),)
            return Term(), scaled(log, Term.of({op.inputs[1]: 1}))
        if op.name in _SIGNS:
            powers, power = product.slots, product.slots[op.outputs[0]]
            sides = zip(op.inputs, (1, _SIGNS[op.name]), strict=True)
            for (a, sign), (b, other) in itertools.permutations(sides):
                rest = Term(sign).times(self._product(a))
                if all(powers.get(x, 0) * k * power < 0 for x, k in rest.factors):
                    return rest, applied("log1p", (Term.of({b: 1}, other).times(rest, -1),))
        return None

    def _limits(self, product: Term) -> Iterator[Term]:
        """The `product`, for each factor that a zero on one side shares with the other side."""
        powers = product.slots
        zeros = [slot for slot in powers if len(self.zeros.get(slot, ())) == 1]
        for slot, other in itertools.product(zeros, powers):
            if powers[slot] * powers[other] > 0:
                continue
            whole = self._opened(product, slot)
            options = [(whole, other)]
            if other in zeros:
                options += [(self._opened(whole, other), b) for b in self._vanishing(other)]
            for a, (whole, b) in itertools.product(self._vanishing(slot), options):
                if ratio := self._ratio(a, b):
                    change = ratio.times(Term.of({a: -1})).times(Term.of({b: 1}))
                    yield whole.times(change, powers[slot])

    def _opened(self, product: Term, slot: int) -> Term:
        """With the factors of the zero in `slot` in its place."""
        (zero,), power = self.zeros[slot], product.slots.get(slot, 0)
        for x, k in zero.slots.items():
            zero = zero.times(Term.of({x: -k})).times(self._product(x), k)
        return product.times(Term.of({slot: -power})).times(zero, power)

    def _vanishing(self, slot: int) -> list[int]:
        """The slots with which the zero in `slot` vanishes, as its series' arguments do."""
        terms, found = list(self.zeros[slot]), list[int]()
        inner = [x.argument for term in terms for x, _ in term.factors if isinstance(x, Series)]
        for term in itertools.chain(*inner) if inner else terms:
            for x, k in term.slots.items():
                found += [a for a, j in self._product(x).slots.items() if j * k > 0]
        return [a for a in dict.fromkeys(found) if a not in self.program.constants]

    def _ratio(self, top: int, bottom: int) -> Term | None:
        """`top/bottom` as a number times at most one earlier slot or its inverse, if it is that."""
        earlier = sorted(self.program.upstream({top, bottom}) - {top, bottom})
        for rest in ({}, *({slot: power} for slot in earlier for power in (1, -1))):
            if all(at[slot] for at in self._samples for slot in (top, bottom, *rest)):
                ratio, again = (
                    at[top] / at[bottom] / math.prod(at[x] ** k for x, k in rest.items())
                    for at in self._samples
                )
                if ratio == again:
                    return Term.of(rest, float(ratio))
        return None

    def expansions(self) -> dict[int, Expansion]:
        on_state = self.program.on_state
        zeros = {
            slot: zero
            for slot, zero in self.zeros.items()
            if self.program.maker[slot].name not in ("expm1", "log1p")
            and not on_state.isdisjoint(self._vanishing(slot))
        }
        return zeros | self.found


def find_expansions(program: Program) -> dict[int, Expansion]:
    """By slot."""
    return _Finder(program).expansions()
