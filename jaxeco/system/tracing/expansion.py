"""A value of a traced model, in a form that keeps its digits where the written one cancels."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxeco.system.tracing import elementary

_NEAR, _ORDER = 0.02, 9  # within that a series is exact; beyond it, under two digits are lost
_COEFFICIENTS = {
    "expm1": [1 / math.factorial(k + 1) for k in range(_ORDER)],
    "log1p": [(-1) ** k / (k + 1) for k in range(_ORDER)],
}


class Series(NamedTuple):
    """`function(x)/x`, for the small `argument` x."""

    function: str
    argument: "Expansion"


class Logarithm(NamedTuple):
    slot: int


class Term(NamedTuple):
    """A number times factors to some powers. A factor is a slot, a `Series` or a `Logarithm`."""

    coefficient: float = 1.0
    factors: tuple[tuple[Any, int], ...] = ()

    @classmethod
    def of(cls, powers: Mapping[Any, int], coefficient: float = 1.0) -> "Term":
        return cls(coefficient, tuple([pair for pair in powers.items() if pair[1]]))

    def times(self, other: "Term", power: int = 1) -> "Term":
        """The product with a `power` of the `other`."""
        powers = dict(self.factors)
        for x, k in other.factors:
            powers[x] = powers.get(x, 0) + power * k
        return Term.of(powers, self.coefficient * other.coefficient**power)

    @property
    def slots(self) -> dict[int, int]:
        """The powers of those factors that are slots."""
        return {x: power for x, power in self.factors if isinstance(x, int)}


Expansion = tuple[Term, ...]
"""A sum. It stands in for a slot where the arguments of all its series are small."""


def scaled(x: Expansion, factor: Term) -> Expansion:
    return tuple(term.times(factor) for term in x)


def applied(function: str, x: Expansion) -> Expansion:
    """`expm1` or `log1p` of `x`."""
    return scaled(x, Term.of({Series(function, x): 1}))


def slots_read(x: Expansion) -> Iterator[int]:
    for factor, _ in (pair for term in x for pair in term.factors):
        if isinstance(factor, Series):
            yield from slots_read(factor.argument)
        else:
            yield factor.slot if isinstance(factor, Logarithm) else factor


def _evaluated(
    x: Expansion, value: Callable[[int], Any], factor: Callable[[int, int], Any], order: int
) -> tuple[Any, list[Any]]:
    small = []

    @functools.cache
    def smooth(part: Series | Logarithm) -> Any:
        if isinstance(part, Logarithm):
            return elementary.log(jnp.asarray(value(part.slot)))
        at = sum(product(term, lambda slot, _: value(slot)) for term in part.argument)
        small.append(abs(at) < _NEAR)
        coefficients = _COEFFICIENTS[part.function][:order]
        return functools.reduce(lambda total, c: total * at + c, coefficients[::-1])

    def product(term: Term, read: Callable[[int, int], Any]) -> Any:
        parts = ((read(a, k) if isinstance(a, int) else smooth(a)) ** k for a, k in term.factors)
        return math.prod(parts, start=term.coefficient)

    terms = [product(term, factor) for term in x]
    return functools.reduce(jnp.logical_and, [*small, *map(jnp.isfinite, terms)]), terms


def evaluate(
    x: Expansion, value: Callable[[int], Any], factor: Callable[[int, int], Any] | None = None
) -> tuple[Any, list[Any]]:
    """Where `x` holds, and its terms there.

    `value(slot)` is a slot's number. If given, `factor(slot, power)` takes its place as a factor of
    the terms themselves.
    """
    read = factor or (lambda slot, _: value(slot))
    near = _evaluated(x, value, read, order=1)[0]

    def tame(number: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *slot: jnp.where(near, number(*slot), 0.5)  # or a gradient would meet NaN

    return near, _evaluated(x, tame(value), tame(read), _ORDER)[1]
