"""Exact derivatives of a model at a few points at a time, for methods that run on the host."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco._linalg import with_jacobian
from jaxeco.system import System
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.terms import term_sizes

_FEW, _MANY = 16, 512  # the two batch sizes that are compiled


def _rates(
    system: System, free: tuple[int, ...], packed: Array, x: Array, run: Any = run_guarded
) -> Array:
    """At one row, from all the parameters' values `packed` in a vector."""
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in system.param_shapes)])
    places = zip(ends, ends[1:], system.param_shapes, strict=False)
    own = dict(zip(free, x[system.size :], strict=True))
    values = [own.get(i, packed[a:b].reshape(shape)) for i, (a, b, shape) in enumerate(places)]
    t = jnp.zeros((), x.dtype)
    return jnp.hstack(run(system.trace(x.dtype), t, x[: system.size], values))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first(system: System, free: tuple[int, ...], packed: Array, trace: Array, x: Array) -> Array:
    rates, trace = functools.partial(_rates, system, free, packed), jnp.pad(trace, (0, len(free)))

    def one(x: Array) -> Array:
        slopes = with_jacobian(rates, jnp.where(x == 0, trace, x))[1]
        return jnp.column_stack([rates(x), rates(x, term_sizes), slopes])

    return jax.vmap(one)(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _higher(system: System, free: tuple[int, ...], packed: Array, x: Array, u: Any, v: Any) -> Any:
    y, p = x[: system.size], x[system.size :]

    def jacobian(y: Array) -> Array:
        return with_jacobian(lambda y: _rates(system, free, packed, jnp.append(y, p)), y)[1]

    return jax.jvp(lambda y: jax.jvp(jacobian, (y,), (u,))[1], (y,), (v,))


class Derivatives:
    """A model with some parameters left `free`. A row `x` is a state followed by their values."""

    def __init__(
        self, system: System, params: Mapping[str, Any], free: tuple[int, ...], trace: np.ndarray
    ) -> None:
        """Derivatives at an absent population are taken at its `trace`, from inside."""
        self.system, self.params, self.free, self.trace = system, params, free, trace
        self._packed = np.hstack([np.zeros(0), *map(np.ravel, params.values())])

    @property
    def names(self) -> list[str]:
        """Of the free parameters."""
        return [self.system.param_names[i] for i in self.free]

    @functools.cached_property
    def of_successor(self) -> "Derivatives":
        """Those of a map's function itself, and not of its changes in a step."""
        return Derivatives(self.system.successor, self.params, self.free, self.trace)

    def first(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates `(row, state)`, their derivatives `(row, state, x)`, and their terms' size."""
        size = _FEW if len(x) <= 4 * _FEW else _MANY
        padded = x[np.minimum(np.arange(-(-len(x) // size) * size), len(x) - 1)]
        call = functools.partial(_first, self.system, self.free, self._packed, self.trace)
        out = np.concatenate([call(padded[i : i + size]) for i in range(0, len(x), size)])
        return out[: len(x), :, 0], out[: len(x), :, 2:], out[: len(x), :, 1]

    def higher(self, x: np.ndarray, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """At one row, how the Jacobian changes along `u`, and how that changes along `v`: the
        second and third derivatives B(u, .) and C(u, v, .), as matrices."""
        return list(map(np.asarray, _higher(self.system, self.free, self._packed, x, u, v)))
