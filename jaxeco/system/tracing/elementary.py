"""Powers and logarithms that vectorise on a CPU and have finite derivatives at zero."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

NEGLIGIBLE = 1e-110
"""Below this a base counts as zero for a slope. The stepper holds such numbers as logarithms."""

_MANTISSA = (1 << 52) - 1
_SQRT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000


def _ordinary_log(x: Array, positive: Any = True) -> Array:
    # x = m * 2**k with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1)/(m + 1)).
    shifted = lax.bitcast_convert_type(x, jnp.int64) + ((1023 << 52) - _SQRT_HALF)
    exponent = lax.shift_right_logical(shifted, jnp.int64(52))
    k = lax.bitcast_convert_type(exponent | _TWO_TO_52, jnp.float64)
    k = jnp.where(positive, k - (2.0**52 + 1023), 0.0)
    m = lax.bitcast_convert_type((shifted & _MANTISSA) + _SQRT_HALF, jnp.float64)
    s = (m - 1) / (m + 1)
    # Pairing terms, as Estrin's scheme does, shortens the chain of operations that wait in turn.
    square = power = s * s
    terms: list[Any] = [2 / odd for odd in range(3, 23, 2)]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, power = [a + power * b for a, b in pairs] + terms[len(terms) & ~1 :], power * power
    return k * math.log(2) + s * (2 + square * terms[0])


def _vector_log(x: Array) -> Array:
    ordinary = _ordinary_log(x, x > 0)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), ordinary, special)


def _on_cpu(x: Array, cpu: Any, other: Any) -> Array:
    # XLA's float64 log and pow are scalar library calls on a CPU, ten times slower than exp.
    if x.dtype != jnp.float64:
        return other(x)
    return lax.platform_dependent(x, cpu=cpu, default=other)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm, within two units in the last place."""
    return _on_cpu(x, _vector_log, jnp.log)


log.defjvps(lambda dx, _, x: dx / jnp.where(x == 0, jnp.inf, x))


def positive_log(x: Array) -> Array:
    """As `log`, but faster, for what is known to be positive and finite. It has no derivative."""
    return _on_cpu(x, _ordinary_log, jnp.log)


def _vector_power(x: Array, a: Array) -> Array:
    size = jnp.exp(a * _on_cpu(jnp.abs(x), _vector_log, jnp.log))
    sign = jnp.where(jnp.floor(a) != a, jnp.nan, jnp.where(jnp.floor(a / 2) * 2 == a, 1.0, -1.0))
    return jnp.where(a == 0, 1.0, jnp.where(a == 1, x, jnp.where(x < 0, sign * size, size)))


@jax.custom_jvp
def power(x: Array, a: Array) -> Array:
    """`x**a`, exact at zero and for `a` of 0 or 1. An infinite slope at zero is taken as zero."""
    # In float64, `pow` is a function call on a GPU too, and makes it spill registers.
    return _vector_power(x, a) if x.dtype == jnp.float64 else jnp.power(x, a)


def _slope_in_base(dx: Array, out: Array, x: Array, a: Array) -> Array:
    at_zero = (a == 1).astype(out.dtype)
    zero = abs(x) <= NEGLIGIBLE
    return dx * jnp.where(zero, at_zero, a * out / jnp.where(zero, 1, x))


power.defjvps(_slope_in_base, lambda da, out, x, a: da * out * log(jnp.where(x == 0, 1, abs(x))))


@jax.custom_jvp
def quotient(x: Array, y: Array) -> Array:
    """`x / y`. All its tangents share one more division, where JAX would make two for each."""
    return x / y


quotient.defjvps(lambda dx, _, x, y: dx * (1 / y), lambda dy, out, x, y: dy * (-out * (1 / y)))


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The square root. Its infinite slope at zero is taken as zero."""
    return jnp.sqrt(x)


sqrt.defjvps(lambda dx, out, x: dx * (x > NEGLIGIBLE) * 0.5 / jnp.where(x > NEGLIGIBLE, out, 1))


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """`exp(x) - 1`. JAX's own slope, the result plus 1, is lost to rounding far below zero."""
    return jnp.expm1(x)


expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))
log1p = jnp.log1p


def own_loop(x: Array) -> Array:
    """`x (member,)`, computed once. XLA would repeat cheap operations wherever it is used."""
    # XLA stores a concatenation. With zeros it would make it a padding, which does not vectorise.
    return lax.optimization_barrier(
        jnp.concatenate([x[None], np.arange(len(x), dtype=x.dtype)[None]])
    )[0]


@jax.custom_batching.custom_vmap
def stored(x: Array) -> Array:
    """`x`, a number. Under `vmap` on a CPU it is computed once, not again in each rate using it."""
    return x


stored.def_vmap(lambda _size, _mapped, x: (_on_cpu(x, own_loop, lambda x: x), True))
