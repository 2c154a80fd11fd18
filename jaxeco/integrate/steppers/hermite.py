"""Cubic Hermite interpolation over one step, whose time runs from 0 to 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Hermite(NamedTuple):
    """The coefficients of the powers of that time."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def through(cls, x0: Array, x1: Array, d0: Array, d1: Array) -> "Hermite":
        """From the values and slopes at both ends."""
        return cls(x0, d0, 3 * (x1 - x0) - 2 * d0 - d1, d0 + d1 - 2 * (x1 - x0))

    def at(self, s: Array | float) -> Array:
        return self.a + s * (self.b + s * (self.c + s * self.d))

    def slope(self, s: Array | float) -> Array:
        return self.b + s * (2 * self.c + 3 * s * self.d)

    def turning_point(self) -> Array:
        """The one in [0, 1], given that the slope changes sign there."""
        root = jnp.sqrt(jnp.maximum(self.c**2 - 3 * self.b * self.d, 0))
        return jnp.clip(self.b / (jnp.sign(self.b) * root - self.c), 0, 1)

    def zero(self) -> Array:
        """The one in [0, 1], given that the value changes sign there."""
        s = self.a / (self.a - sum(self))
        for _ in range(2):
            s = jnp.clip(s - self.at(s) / self.slope(s), 0, 1)
        return s


def integral(h: Array, f0: Array, f1: Array, d0: Array, d1: Array) -> Array:
    """Of the interpolant over a step of size `h`, from values and derivatives at both ends."""
    return h * ((f0 + f1) / 2 + h * (d0 - d1) / 12)
