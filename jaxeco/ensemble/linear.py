"""Rates and autodiff Jacobians for many members at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.ensemble.blocks import call_blocks, take
from jaxeco.ensemble.engine import Engine, block_field
from jaxeco.integrate.field import Method

__all__ = ["linearise"]


def _kernel(method: Method, block: Any, params: Any, *_: Any) -> Any:
    y, varied = block
    field = block_field(method, params, varied)
    f, push = jax.linearize(lambda y: field.plain(jnp.zeros_like(y[0]), y), y)
    directions = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[..., None], (len(y), *y.shape))
    return (f, jax.vmap(push, 0, 1)(directions)), None


def linearise(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Rates `(member, state)` and Jacobians `(member, state, state)` at `y (member, state)`."""
    size, n = y.shape
    f, jacobian = np.empty((size, n)), np.empty((size, n, n))
    for start in range(0, size, engine.layout.capacity):
        engine.job.check()
        piece = slice(start, start + engine.layout.capacity)
        block = (y[piece].T, take(varied, piece))
        found, _ = call_blocks(_kernel, engine.method, engine.layout, float, block, engine.params)
        f[piece], jacobian[piece] = found[0].T, found[1].transpose(2, 0, 1)
    return f, jacobian
