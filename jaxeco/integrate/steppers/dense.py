"""Dense output of order seven for a Dormand-Prince 8(7) step, with an estimate of its error.

The stages alone give order five, which errs by up to a hundred times the tolerance. Each round of
bootstrapping (Enright, Jackson, Norsett and Thomsen, "Interpolants for Runge-Kutta formulas") adds
an order: it takes the rates at four points of the last interpolant, and fits a new one to those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.field import largest
from jaxeco.integrate.steppers.dopri8 import combine

_NODES = ((0.2, 0.4, 0.6, 0.8), (0.1, 0.3, 0.7, 0.9))
_PROBES = (0.25, 0.5, 0.75)
_POWERS = np.arange(1, 8)
_OVERESTIMATE = 4  # of the last round's error by its change; it is commonly ten


def _fit(nodes: Sequence[float]) -> np.ndarray:
    """`(power, datum)`: a polynomial from its mean slope, and its slopes at 0, 1 and the nodes."""
    slopes = [_POWERS * x ** (_POWERS - 1.0) for x in (0, 1, *nodes)]
    return np.linalg.inv([np.ones(len(_POWERS)), *slopes])


def mixed(weights: np.ndarray, slopes: Sequence[Array]) -> Array:
    """`(row, state, member)`: the sums of `slopes` by each row of constant `weights`.

    XLA stores a concatenation. Anything else it would form again wherever it is used.
    """
    return lax.optimization_barrier(
        jnp.concatenate([combine(row, slopes)[None] for row in weights])
    )


class Dense(NamedTuple):
    """The states over one step, whose time runs from 0 to 1."""

    start: Array
    coefficients: Array
    """`(power, state, member)`, of the powers of that time from the first."""
    error: Array

    def at(self, s: Array) -> Array:
        """`(time, state, member)`, at the times `s (time, member)`."""
        s = s[:, None]
        return self.start + s * functools.reduce(
            lambda x, c: c + s * x, list(self.coefficients)[::-1]
        )


def interpolant(
    rates: Callable[[Array], Array], h: Array, start: Array, stages: Sequence[Array]
) -> Dense:
    """For a step of size `h (member,)` of an autonomous system, from `start (state, member)`."""
    table: Any = diffrax.Dopri8.interpolation_cls.eval_coeffs  # type: ignore[attr-defined]
    free = np.array([s * np.polyval(np.transpose(table), s) for s in _NODES[0]])
    ends = [combine(diffrax.Dopri8.tableau.b_sol, stages), stages[0], stages[-1]]
    before, after = (np.array(_PROBES)[:, None] ** _POWERS @ _fit(nodes) for nodes in _NODES)
    # These are loops, so that the model is not compiled for each point.
    first = [*ends, *lax.map(rates, start + h * mixed(free, stages))]
    nodes = np.array(_NODES[1])[:, None] ** _POWERS @ _fit(_NODES[0])
    second = [*ends, *lax.map(rates, start + h * mixed(nodes, first))]
    change = largest(abs(mixed(np.hstack([after, -before]), [*second, *first])))
    return Dense(start, mixed(_fit(_NODES[1]), [h * x for x in second]), h * change / _OVERESTIMATE)
