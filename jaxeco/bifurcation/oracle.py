"""Exact derivatives of a model at a few points at a time, for methods that run on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.model import Model, Structure
from jaxeco.model.guarded import run_guarded

__all__ = ["Oracle"]

_FEW, _MANY = 16, 512  # the two batch sizes that are compiled


def _rates(structure: Structure, free: tuple[int, ...], params: Any, y: Array, p: Array) -> Array:
    own = dict(zip(free, p, strict=True))
    values = [own.get(i, value) for i, value in enumerate(params)]
    return jnp.hstack(run_guarded(structure.trace(y.dtype), jnp.zeros((), y.dtype), y, values))


def _unpack(structure: Structure, packed: Array) -> list[Array]:
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in structure.param_shapes)])
    pieces = zip(ends, ends[1:], structure.param_shapes, strict=False)
    return [packed[a:b].reshape(shape) for a, b, shape in pieces]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first(
    structure: Structure, free: tuple[int, ...], packed: Array, trace: Array, x: Array
) -> Array:
    rates, n = (
        functools.partial(_rates, structure, free, _unpack(structure, packed)),
        structure.size,
    )

    def one(x: Array) -> Array:
        y, p = x[:n], x[n:]
        by_state, by_param = jax.jacfwd(rates, (0, 1))(jnp.where(y == 0, trace, y), p)
        return jnp.column_stack([rates(y, p), by_state, by_param])

    return jax.vmap(one)(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _higher(structure: Structure, free: tuple[int, ...], packed: Array, x: Array) -> Any:
    rates, n = (
        functools.partial(_rates, structure, free, _unpack(structure, packed)),
        structure.size,
    )
    second = jax.jacfwd(jax.jacfwd(lambda y: rates(y, x[n:])))
    return jax.jacfwd(lambda y: (second(y),) * 2, has_aux=True)(x[:n])[::-1]


class Oracle:
    """A model with some parameters left `free`. A row `x` is a state followed by their values."""

    def __init__(self, model: Model, free: tuple[int, ...], trace: np.ndarray) -> None:
        """Derivatives at an absent population are taken at its `trace`, from inside."""
        self.model, self.free, self.trace = model, free, trace
        self._packed = np.hstack([np.zeros(0), *map(np.ravel, model.params.values())])

    def first(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates `(row, state)`, and their derivatives `(row, state, x)`."""
        size = _FEW if len(x) <= 4 * _FEW else _MANY
        padded = x[np.minimum(np.arange(-(-len(x) // size) * size), len(x) - 1)]
        call = functools.partial(_first, self.model._structure, self.free, self._packed, self.trace)
        out = np.concatenate([call(padded[i : i + size]) for i in range(0, len(x), size)])
        return out[: len(x), :, 0], out[: len(x), :, 1:]

    def higher(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one row, the tensors of second and third derivatives with respect to the state."""
        second, third = _higher(self.model._structure, self.free, self._packed, x)
        return np.asarray(second), np.asarray(third)
