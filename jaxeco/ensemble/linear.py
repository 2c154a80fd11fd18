"""Rates and autodiff Jacobians for many members at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.ensemble.blocks import call_blocks, take
from jaxeco.ensemble.engine import Engine, block_field
from jaxeco.integrate.field import Method

__all__ = ["linearise", "rates"]


def _kernel(method: Method, block: Any, params: Any, *_: Any) -> Any:
    y, varied = block
    field = block_field(method, params, varied)
    f, push = jax.linearize(lambda y: field.plain(jnp.zeros_like(y[0]), y), y)
    directions = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[..., None], (len(y), *y.shape))
    return (f, jax.vmap(push, 0, 1)(directions)), None


def _rates_kernel(method: Method, block: Any, params: Any, *_: Any) -> Any:
    y, varied = block
    return (block_field(method, params, varied).plain(jnp.zeros_like(y[0]), y),), None


def _evaluate(
    kernel: Callable[..., Any], engine: Engine, y: np.ndarray, varied: Any, *outputs: np.ndarray
) -> None:
    for start in range(0, len(y), engine.layout.capacity):
        engine.job.check()
        piece = slice(start, start + engine.layout.capacity)
        block = (y[piece].T, take(varied, piece))
        found, _ = call_blocks(kernel, engine.method, engine.layout, float, block, engine.params)
        for whole, part in zip(outputs, found, strict=False):
            whole[piece] = np.moveaxis(part, -1, 0)


def linearise(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Rates `(member, state)` and Jacobians `(member, state, state)` at `y (member, state)`."""
    f, jacobian = np.empty(y.shape), np.empty((*y.shape, y.shape[1]))
    _evaluate(_kernel, engine, y, varied, f, jacobian)
    return f, jacobian


def rates(engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> np.ndarray:
    """The rates alone. For a few states, a second kernel would cost more than it saves."""
    f = np.empty(y.shape)
    _evaluate(_kernel if y.shape[1] <= 4 else _rates_kernel, engine, y, varied, f)
    return f
