"""The engine for questions about the long run, which need a model that does not depend on t."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxeco.ensemble.engine import Engine, check_dtype
from jaxeco.ensemble.grid import Grid
from jaxeco.integrate.walker import Control

__all__ = ["autonomous_engine"]


@contextlib.contextmanager
def autonomous_engine(
    title: str,
    grid: Grid,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Iterator[Engine]:
    """An engine with no end time. Verdicts are reached in float64, whatever `dtype` steps in."""
    dtype = check_dtype(dtype)
    rtol = 1e-7 if rtol is None and dtype == np.float64 else rtol
    control = Control.checked(rtol, atol, 0.0, math.inf, dtype)
    with jax.enable_x64(True):
        if grid.model._structure.trace(np.float64).uses_time:
            raise ValueError(
                f"{title} needs a model that does not depend on t. Use simulate for this one, or "
                "replace the forcing by a constant."
            )
        engine = Engine.for_grid(title, grid, control, dtype, block_size, progress)
        with engine.job:
            yield engine
