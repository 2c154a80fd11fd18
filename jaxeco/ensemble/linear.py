"""Rates and autodiff Jacobians for many members at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


def linearise(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Rates `(member, state)` and Jacobians `(member, state, state)` at `y (member, state)`."""
    f, jacobian = engine.evaluate(_kernel, (y.T, varied), engine.params)
    return f.T.copy(), jacobian.transpose(2, 0, 1).copy()


def rates(engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> np.ndarray:
    """The rates alone. For a few states, a second kernel would cost more than it saves."""
    kernel = _kernel if y.shape[1] <= 4 else _rates_kernel
    return engine.evaluate(kernel, (y.T, varied), engine.params)[0].T.copy()
