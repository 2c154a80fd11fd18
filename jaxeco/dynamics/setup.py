"""What `scan` and `basins` do before they start."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxeco.ensemble.engine import Engine, check_dtype
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.linear import linearise
from jaxeco.integrate.walker import Control

__all__ = ["MAX_STEPS", "long_run"]

MAX_STEPS = 200_000


@contextlib.contextmanager
def long_run(
    title: str,
    grid: Grid,
    rtol: float | None,
    atol: float | None,
    dtype: Any,
    block_size: int | None,
    progress: bool | None,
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
            # The Jacobian's kernel compiles while the stepper's does.
            y, varied = grid.members(np.arange(1))
            engine.job.meanwhile(lambda: linearise(engine, y.T, varied))
            yield engine
