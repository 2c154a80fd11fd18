"""`simulate`: trajectories for every member of a grid."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco.ensemble.engine import Engine, RunOptions, check_dtype
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import put
from jaxeco.ensemble.outputs import new_batches, run_new
from jaxeco.ensemble.run import add_outputs, run
from jaxeco.ensemble.starts import Starts
from jaxeco.ensemble.tiles import STATUS, Question, Task, Tile, TileResult
from jaxeco.integrate.field import VectorField
from jaxeco.integrate.plain import Plain, check_engine, plain_solve
from jaxeco.integrate.quantities import at_each_time, outputs_kernel
from jaxeco.integrate.solve import MAX_STEPS, warn_of_pulse_at_start
from jaxeco.integrate.state import Tier, Tolerances
from jaxeco.integrate.status import Status
from jaxeco.io.store import Column
from jaxeco.system import Model, check_count, check_times

_NAMES = ("trajectory", "status", "extinction_time", "time", "state")
_PLAIN_BATCH = 64


def simulate(
    model: Model,
    ts: Any,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
    engine: str = "blocks",
    solver: Any = None,
    step: float | None = None,
    device: str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Trajectories at the times `ts`, starting at `ts[0]`, for every member of a grid.

    Args:
        vary: Values for parameters or starting states; each name adds a dimension.
        samples: Equally long columns of such values, or a table of them. They share the
            dimension `sample`.
        rtol: Error allowed in each step, relative to each state. Default 1e-8 (float32: 1e-5).
        atol: The absolute part, for signed states and populations that are leaving zero.
        max_steps: Steps after which a member is given up, with the status `step-limit`.
        dtype: "float64" or "float32".
        block_size: Members that step together. The default suits the device.
        progress: Whether to show progress on stderr. By default, once a job has run for 3 s.
        engine: "blocks", or "diffrax" for one plain `diffeqsolve` per member.
        solver: With `engine="diffrax"`, any diffrax solver. Default `diffrax.Tsit5()`.
        step: With `engine="diffrax"`, a fixed step size.
        device: "cpu" or "gpu". Blocks spread over all local devices of that kind. By default,
            4,096 members or more go to a GPU if JAX has one.
        store: A `.zarr` path to stream the result to. The same call resumes an unfinished one.
        overwrite: Whether to replace a store that is finished, or is another job's.
        client: A `dask.distributed.Client`, whose workers do the work.
        chunk_size: The most members in one chunk of a store, and so in one task of a worker.

    Returns:
        `trajectory (*grid, time, state)`, NaN after a failure; `status (*grid)`; and
        `extinction_time (*grid, state)`, when a population first reached zero, or NaN. A model
        with outputs also has `outputs (*grid, time, output)`.
    """
    grid, times = Grid(model, vary, samples, _NAMES), check_times(ts, check_dtype(dtype))
    warn_of_pulse_at_start(model, times)
    question = functools.partial(
        _Trajectories,
        times=times,
        max_steps=check_count("max_steps", max_steps),
        plain=check_engine(grid.system, engine, solver, step),
    )
    setting = functools.partial(Engine.open, span=(times[0], times[-1]))
    options = RunOptions(rtol, atol, dtype, block_size, progress, device)
    return run(
        Task("simulate", grid, question, setting, options), store, overwrite, client, chunk_size
    )


class _Trajectories(Question):
    def __init__(
        self, engine: Engine, grid: Grid, times: np.ndarray, max_steps: int, plain: Plain | None
    ) -> None:
        super().__init__(engine, grid)
        self.times, self.max_steps, self.plain = times, max_steps, plain
        states = {"state": len(grid.model.state_names)}
        self.columns = {
            "trajectory": Column(engine.dtype, np.nan, {"time": len(times), **states}),
            "status": STATUS,
            "extinction_time": Column(engine.dtype, np.nan, states),
        }
        self.coords["time"] = times
        dims = {"time": len(times), "output": len(grid.system.outputs)}
        add_outputs(self, {"outputs": Column(engine.dtype, np.nan, dims)})
        self.settings |= {"max_steps": max_steps, "engine": "diffrax" if plain else "blocks"}
        if plain:
            step = None if plain.step is None else float(plain.step)
            self.settings |= {"solver": type(plain.solver).__name__, "step": step}

    def compute(self, tile: Tile) -> TileResult:
        engine, sides = self.engine, list[Any](tile)
        order = None if engine.layout.wide or not tile else self.grid.alike_together(tile[-1])
        if order is not None:
            sides[-1] = tile[-1].start + order
        starts = self.grid.starts(sides)
        values = self.room(tile)

        def work(batch: slice) -> None:
            size = batch.stop - batch.start
            found = {k: x[batch] for k, x in values.items()} if order is None else self.blank(size)
            ys, status, extinct, *outputs = found.values()
            (self._plainly if self.plain else self._in_blocks)(starts, batch, ys, status, extinct)
            for column in outputs:
                varied = starts.at(np.arange(batch.start, batch.stop))[1]
                members = at_each_time(self.times, ys, varied)
                along = engine.evaluate(outputs_kernel, members, engine.params)
                column[:] = along.T.reshape(column.shape)
            if order is not None:
                index = np.arange(batch.start, batch.stop)
                within = index % len(order) if self.grid.vary else index
                index = index - within + order[within]
                for whole, some in zip(values.values(), found.values(), strict=True):
                    _rows(whole)[index] = _rows(some)

        in_blocks = new_batches(engine, starts.size, len(self.times) - 1)
        engine.job.map(work, engine.batches(starts.size, _PLAIN_BATCH) if self.plain else in_blocks)
        return TileResult(values, {})

    def _in_blocks(
        self, starts: Starts, batch: slice, ys: np.ndarray, status: np.ndarray, extinct: np.ndarray
    ) -> None:
        """Fill in the columns of a batch."""
        put(ys[:, 0].T, slice(None), starts.states_of(batch))
        state, ended = run_new(self.engine, starts, batch, self.times, self.max_steps, ys[:, 1:])
        put(extinct.T, slice(None), state.extinct_at)
        status[:], failures = Status.OK, state.status[~ended]
        status[~ended] = np.where(failures == Status.OK, Status.STEP_LIMIT, failures)

    def _plainly(self, starts: Starts, batch: slice, *columns: np.ndarray) -> None:
        engine, (y0, varied) = self.engine, starts.at(np.arange(batch.start, batch.stop))
        assert self.plain
        size, dtype, config = y0.shape[1], engine.dtype, engine.config
        padded = np.minimum(np.arange(_PLAIN_BATCH), size - 1)
        field = VectorField.of_block(config, engine.params, [x[padded] for x in varied])
        params = [np.asarray(x, dtype) for x in field.params]
        axes = [-1 if i in config.varied else None for i in range(len(params))]
        tolerances = Tolerances(*(np.asarray(x, dtype) for x in engine.tolerances))
        one: Any = functools.partial(plain_solve, config.system, self.plain, self.max_steps)
        with jax.default_device(engine.layout_for(Tier.FAST).device):
            found = jax.vmap(one, (0, axes, None, None))(
                y0.T[padded].astype(dtype), params, self.times.astype(dtype), tolerances
            )
        engine.job.advance(size)
        for column, x in zip(columns, found, strict=True):
            column[:] = np.asarray(x)[:size]


def _rows(array: np.ndarray) -> np.ndarray:
    """A view with one item for each member, which NumPy scatters several times faster."""
    return array.reshape(len(array), -1).view(f"V{array[:1].nbytes}")[:, 0]
