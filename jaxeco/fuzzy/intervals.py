"""Interval arithmetic on NumPy arrays, rounded outwards, with an enclosure of every slope."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

_ULP = float(np.finfo(np.float64).eps)
_LIBRARY_ULPS = 8  # allowed to exp, pow and the like, which are not correctly rounded


class Interval(NamedTuple):
    """Every real number from `lo` to `hi`. An infinite end means that there is no bound."""

    lo: Any
    hi: Any

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Any) -> "Interval":  # type: ignore[override]
        return _outwards(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: Any) -> "Interval":  # type: ignore[override]
        ends = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in self for b in other]
        return _outwards(functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends))

    def __truediv__(self, other: "Interval") -> "Interval":
        lo, hi = other
        above, below = (lo >= 0) & (hi > 0), (hi <= 0) & (lo < 0)
        return self * _outwards(
            np.where(above | (hi < 0), np.divide(1, hi), -np.inf),
            np.where(below | (lo > 0), np.divide(1, lo), np.inf),
        )

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0), np.maximum(-self.lo, self.hi))

    @property
    def holds_zero(self) -> Any:
        return (self.lo <= 0) & (self.hi >= 0)


class Ranged(NamedTuple):
    """A function over a box: its values, and its partial derivatives along a leading axis.

    Where the function may jump, its slopes are unbounded, so no argument from them can cross it.
    """

    value: Interval
    slope: Interval


def exactly(x: Any) -> Interval:
    """The interval that holds only `x`."""
    x = np.asarray(x, np.float64)
    return Interval(x, x)


_ZERO, _ONE, _ANY = exactly(0), exactly(1), Interval(-np.inf, np.inf)


def pick(test: Any, a: Interval, b: Interval) -> Interval:
    """`a` where `test` holds, and `b` elsewhere."""
    return Interval(np.where(test, a.lo, b.lo), np.where(test, a.hi, b.hi))


def hull(a: Interval, b: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def _outwards(lo: Any, hi: Any, ulps: int = 1) -> Interval:
    """Widen in proportion, so that zero stays zero. A NaN becomes no bound."""
    lo, hi = lo - ulps * _ULP * abs(lo), hi + ulps * _ULP * abs(hi)
    return Interval(np.fmax(lo, -np.inf), np.fmin(hi, np.inf))


def _rising(function: Callable[..., Any], x: Interval) -> Interval:
    return _outwards(function(x.lo), function(x.hi), _LIBRARY_ULPS)


def _power(x: Interval, exponent: float) -> Interval:
    if exponent == 0:
        return _ONE
    if exponent < 0:
        return _ONE / _power(x, -exponent)
    if exponent % 2 == 0:
        x = abs(x)
    elif exponent % 1:
        x = Interval(*np.maximum(np.broadcast_arrays(*x), 0))
    return _rising(lambda end: np.power(end, exponent), x)


def _wave(function: Callable[..., Any], crest: float, x: Interval) -> Interval:
    ends = hull(_rising(function, exactly(x.lo)), _rising(function, exactly(x.hi)))
    slack = 1e-14 * (1 + abs(x).hi)

    def passes(phase: float) -> Any:
        first, last = ((end - phase) / (2 * np.pi) for end in (x.lo - slack, x.hi + slack))
        return ~(np.ceil(first) > last)

    return Interval(
        np.where(passes(crest + np.pi), -1, ends.lo), np.where(passes(crest), 1, ends.hi)
    )


_sin = functools.partial(_wave, np.sin, np.pi / 2)
_cos = functools.partial(_wave, np.cos, 0.0)


def _smooth(
    function: Callable[[Interval], Interval],
    derivative: Callable[[Interval, Interval], Interval],
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Callable[[Ranged], Ranged]:
    """The chain rule. Arguments outside `domain` have no value, and add nothing to the range."""

    def rule(a: Ranged) -> Ranged:
        x = Interval(*(np.clip(end, *domain) for end in a.value))
        value, clipped = function(x), (a.value.lo < domain[0]) | (a.value.hi > domain[1])
        return Ranged(value, pick(clipped, _ANY, derivative(x, value) * a.slope))

    return rule


def _monotone(function: Callable[..., Any], *more: Any) -> Callable[[Ranged], Ranged]:
    return _smooth(functools.partial(_rising, function), *more)


def _steps(value: Interval) -> Ranged:
    value = Interval(*(np.asarray(end, np.float64) for end in value))
    return Ranged(value, pick(value.lo == value.hi, _ZERO, _ANY))


def _stepwise(function: Callable[..., Any]) -> Callable[[Ranged], Ranged]:
    return lambda a: _steps(Interval(function(a.value.lo), function(a.value.hi)))


def _negate(a: Ranged) -> Ranged:
    return Ranged(-a.value, -a.slope)


def _multiply(a: Ranged, b: Ranged) -> Ranged:
    return Ranged(a.value * b.value, a.slope * b.value + a.value * b.slope)


def _divide(a: Ranged, b: Ranged) -> Ranged:
    value = a.value / b.value
    return Ranged(value, pick(b.value.holds_zero, _ANY, (a.slope - value * b.slope) / b.value))


def _raise(a: Ranged, exponent: float) -> Ranged:
    value, slope = _smooth(
        lambda x: _power(x, exponent),
        lambda x, _: exactly(exponent) * _power(x, exponent - 1),
        (0 if exponent % 1 else -np.inf, np.inf),
    )(a)
    return Ranged(value, pick((exponent < 0) & a.value.holds_zero, _ANY, slope))


def _raise_to(a: Ranged, b: Ranged) -> Ranged:
    value, slope = RULES["exp"](_multiply(b, RULES["log"](a)))
    return Ranged(pick(a.value.lo < 0, _ANY, value), pick(a.value.lo <= 0, _ANY, slope))


def _larger(a: Ranged, b: Ranged) -> Ranged:
    slope = pick(b.value.lo >= a.value.hi, b.slope, hull(a.slope, b.slope))
    value = Interval(np.maximum(a.value.lo, b.value.lo), np.maximum(a.value.hi, b.value.hi))
    return Ranged(value, pick(a.value.lo >= b.value.hi, a.slope, slope))


def _below(a: Ranged, b: Ranged) -> Ranged:
    return _steps(Interval(a.value.hi < b.value.lo, a.value.lo < b.value.hi))


def _not(a: Ranged) -> Ranged:
    return _steps(Interval(1 - a.value.hi, 1 - a.value.lo))


def _differs(a: Ranged, b: Ranged) -> Ranged:
    return _steps(_larger(_below(a, b), _below(b, a)).value)


def _select(index: Ranged, *cases: Ranged) -> Ranged:
    value, slope = Interval(np.inf, -np.inf), _ANY
    for i, case in enumerate(cases):
        value = pick((index.value.lo <= i) & (i <= index.value.hi), hull(value, case.value), value)
        slope = pick((index.value.lo > i - 1) & (index.value.hi < i + 1), case.slope, slope)
    return Ranged(value, slope)


def _sinh(x: Interval) -> Interval:
    return _rising(np.sinh, x)


def _cosh(x: Interval) -> Interval:
    return _rising(np.cosh, abs(x))


RULES: dict[str, Callable[..., Ranged]] = {
    "add": lambda a, b: Ranged(a.value + b.value, a.slope + b.slope),
    "sub": lambda a, b: Ranged(a.value - b.value, a.slope - b.slope),
    "neg": _negate,
    "mul": _multiply,
    "div": _divide,
    "raise": _raise,
    "pow": _raise_to,
    "exp": _monotone(np.exp, lambda _, v: v),
    "expm1": _monotone(np.expm1, lambda x, _: _rising(np.exp, x)),
    "log": _monotone(np.log, lambda x, _: _ONE / x, (0, np.inf)),
    "log1p": _monotone(np.log1p, lambda x, _: _ONE / (_ONE + x), (-1, np.inf)),
    "tanh": _monotone(np.tanh, lambda x, _: _power(_cosh(x), -2)),
    "logistic": _monotone(special.expit, lambda _, v: v * (_ONE - v)),
    "atan": _monotone(np.arctan, lambda x, _: _ONE / (_ONE + _power(x, 2))),
    "asin": _monotone(np.arcsin, lambda x, _: _power(_ONE - _power(x, 2), -0.5), (-1, 1)),
    "acos": _smooth(
        lambda x: _rising(np.arccos, Interval(x.hi, x.lo)),
        lambda x, _: -_power(_ONE - _power(x, 2), -0.5),
        (-1, 1),
    ),
    "sinh": _smooth(_sinh, lambda x, _: _cosh(x)),
    "cosh": _smooth(_cosh, lambda x, _: _sinh(x)),
    "sin": _smooth(_sin, lambda x, _: _cos(x)),
    "cos": _smooth(_cos, lambda x, _: -_sin(x)),
    "tan": lambda a: _divide(RULES["sin"](a), RULES["cos"](a)),
    "abs": lambda a: Ranged(abs(a.value), _larger(a, _negate(a)).slope),
    "max": _larger,
    "min": lambda a, b: _negate(_larger(_negate(a), _negate(b))),
    **{name: _stepwise(getattr(np, name)) for name in ("sign", "floor", "ceil")},
    "lt": _below,
    "gt": lambda a, b: _below(b, a),
    "ge": lambda a, b: _not(_below(a, b)),
    "le": lambda a, b: _not(_below(b, a)),
    "ne": _differs,
    "eq": lambda a, b: _not(_differs(a, b)),
    "not": _not,
    "select_n": _select,
}
"""Scalar operations, under the names of JAX's primitives. Truth values are 0 and 1."""
