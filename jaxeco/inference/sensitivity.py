"""`sensitivity`: how a trajectory changes with each parameter and start."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco.ensemble.engine import Engine, RunOptions
from jaxeco.ensemble.grid import Grid, require_concrete
from jaxeco.ensemble.members import take
from jaxeco.ensemble.run import add_outputs, run
from jaxeco.ensemble.tiles import STATUS, Question, Task, Tile, TileResult
from jaxeco.inference.variational import VariationalEquations, Variations
from jaxeco.integrate.solve import MAX_STEPS
from jaxeco.integrate.status import Status
from jaxeco.io.store import Column
from jaxeco.system import Model, arrays, check_count, check_times, system_of
from jaxeco.system.numbers import numbers_of, with_numbers

_NAMES = ("trajectory", "sensitivity", "elasticity", "status", "time", "state", "wrt")
_MOST_PARAMETERS = 400


def check_names(model: Model, argument: str, names: Iterable[str]) -> list[str]:
    """Distinct names of states and of parameters. An array stands for all its entries."""
    names = arrays.selected(names, system_of(model).shapes, "state or parameter", argument)
    if sum(name not in model.state_names for name in names) > _MOST_PARAMETERS:
        raise ValueError(
            f"`{argument}` names {len(names):,} numbers, and at most {_MOST_PARAMETERS} can be "
            "parameters. Name some entries, or differentiate `solve`, whose cost does not grow."
        )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{argument}` must name at least one state or parameter, each once.")
    return names


@documented
def sensitivity(
    model: Model,
    ts: Any,
    *,
    wrt: Iterable[str] | None = None,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
    device: str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """The sensitivities and elasticities of a trajectory, to parameters and initial conditions.

    They are exact derivatives of the numerical solution, from the variational equations. One by a
    parameter includes its effect through any initial condition that is a formula.

    Args:
        wrt: The names to differentiate by. By default, every parameter that is a number and every
            initial condition. An array stands for all its entries. A name may be varied too.

    Returns:
        `trajectory (*grid, time, state)`; `sensitivity (*grid, time, state, wrt)`; `elasticity`,
        the same in percent per percent, and NaN where a state is zero; and `status (*grid)`. A
        model with outputs also has `outputs`, `output_sensitivity` and `output_elasticity`.

    Examples:
        >>> import jaxeco as je
        >>> growth = je.Model.from_equations({"N": "r*N"}, states={"N": 5}, params={"r": 0.1})
        >>> found = je.sensitivity(growth, [0, 10], wrt=["r"], vary={"r": [0.1, 0.3]})
        >>> print(found["elasticity"].sel(time=10).values.ravel().round(6))
        [1. 3.]

    References:
        Caswell, *Sensitivity analysis: matrix methods in demography and ecology*.
    """
    names = (
        [*numbers_of(require_concrete(model))] if wrt is None else check_names(model, "wrt", wrt)
    )
    grid = Grid(with_numbers(model, names), vary, samples, _NAMES)
    times = check_times(ts, jnp.result_type(float))
    question = functools.partial(
        _Sensitivities,
        times=times,
        names=names,
        max_steps=check_count("max_steps", max_steps),
    )
    setting = functools.partial(Engine.open, span=(times[0], times[-1]))
    options = RunOptions(rtol, atol, progress=progress, device=device)
    return run(
        Task("sensitivity", grid, question, setting, options), store, overwrite, client, chunk_size
    )


def _fill_elasticity(y: np.ndarray, slopes: np.ndarray, into: np.ndarray, by: np.ndarray) -> None:
    """`by (name, member)` holds the values that the `slopes` are taken by."""
    with np.errstate(over="ignore", invalid="ignore"):
        np.multiply(slopes, by.T[:, None, None], into)
        into /= np.where(y == 0, np.nan, y)[..., None]


class _Sensitivities(Question):
    smallest = 256

    def __init__(
        self, engine: Engine, grid: Grid, times: np.ndarray, names: list[str], max_steps: int
    ) -> None:
        super().__init__(engine, grid)
        # To write out the stages doubles the compiling, which a single member would never repay.
        config = dataclasses.replace(engine.config, compact=grid.size == 1)
        engine = dataclasses.replace(engine, config=config)
        self.equations = VariationalEquations(engine, grid, names, times, max_steps)
        self.apart = VariationalEquations(engine, grid, names, times, max_steps, apart=True)
        dims = {"time": len(times), "state": grid.system.size}
        slopes = Column(np.float64, np.nan, dims | {"wrt": len(names)})
        self.columns = {
            "trajectory": Column(np.float64, np.nan, dims),
            "sensitivity": slopes,
            "elasticity": slopes,
            "status": STATUS,
        }
        dims = {"time": len(times), "output": len(grid.system.outputs)}
        slopes = Column(np.float64, np.nan, dims | {"wrt": len(names)})
        outputs = {"outputs": Column(np.float64, np.nan, dims)}
        add_outputs(self, outputs | {"output_sensitivity": slopes, "output_elasticity": slopes})
        self.coords |= {"time": times, "wrt": names}
        self.settings |= {"max_steps": max_steps}

    def compute(self, tile: Tile) -> TileResult:
        starts, values, job = self.grid.starts(tile), self.room(tile), self.engine.job

        def work(batch: slice) -> None:
            y, slopes, elasticity, status, *outputs = (x[batch] for x in values.values())
            members = starts.at(np.arange(batch.start, batch.stop))
            found = self.equations.solve(*members, Variations(y, slopes, status))
            # One derivative may overflow, as an invader's does, and the others still be good.
            if self.equations.tangents > 1 and (again := status == Status.NON_FINITE).any():
                y[again], slopes[again], status[again] = self.apart.solve(*take(members, again))
            _fill_elasticity(y, slopes, elasticity, by := self.equations.values(*members))
            if outputs:
                outputs[0][:], outputs[1][:], _ = self.equations.outputs(found, members[1])
                _fill_elasticity(outputs[0], outputs[1], outputs[2], by)
            job.advance(len(y))

        job.map(work, self.equations.batches(starts.size))
        return TileResult(values, {})
