"""The question that `simulate` asks of each tile."""

import functools
from typing import Any

import jax
import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import put
from jaxeco.ensemble.outputs import new_batches, run_new
from jaxeco.ensemble.run import add_outputs
from jaxeco.ensemble.starts import Starts
from jaxeco.ensemble.tiles import STATUS, Question, Tile, TileResult
from jaxeco.integrate.field import VectorField
from jaxeco.integrate.plain import Plain, plain_solve
from jaxeco.integrate.quantities import at_each_time, outputs_kernel
from jaxeco.integrate.state import Tier, Tolerances
from jaxeco.integrate.status import Status, stopped_short
from jaxeco.io.store import Column

_PLAIN_BATCH = 64
_EVEN = 4  # batches for each thread; with so many, their costs even out


def add_trajectories(question: Question, times: np.ndarray) -> None:
    """Give a question the columns of `simulate`."""
    dtype, system = question.engine.dtype, question.grid.system
    question.columns = {
        "trajectory": Column(dtype, np.nan, {"time": len(times), "state": system.size}),
        "status": STATUS,
        "extinction_time": Column(dtype, np.nan, {"state": system.size}),
    }
    question.coords["time"] = times
    dims = {"time": len(times), "output": len(system.outputs)}
    add_outputs(question, {"outputs": Column(dtype, np.nan, dims)})


def fill_outputs(
    engine: Engine, times: np.ndarray, ys: np.ndarray, varied: Any, out: np.ndarray
) -> None:
    """Write the outputs along `ys (member, time, state)` into `out (member, time, output)`."""
    along = engine.evaluate(outputs_kernel, at_each_time(times, ys, varied), engine.params)
    out[:] = along.T.reshape(out.shape)


class Trajectories(Question):
    """By the block engine, or by `plain` solves."""

    def __init__(
        self, engine: Engine, grid: Grid, times: np.ndarray, max_steps: int, plain: Plain | None
    ) -> None:
        super().__init__(engine, grid)
        self.times, self.max_steps, self.plain = times, max_steps, plain
        add_trajectories(self, times)
        self.settings |= {"max_steps": max_steps, "engine": "diffrax" if plain else "blocks"}
        if plain:
            step = None if plain.step is None else float(plain.step)
            self.settings |= {"solver": type(plain.solver).__name__, "step": step}

    def compute(self, tile: Tile) -> TileResult:
        engine, starts, values = self.engine, self.grid.starts(tile), self.room(tile)

        def in_place(batch: slice) -> None:
            self._fill(starts, batch, *(x[batch] for x in values.values()))

        def apart(index: np.ndarray) -> None:
            found = self.blank(len(index))
            self._fill(Starts.listed(*starts.at(index)), slice(0, len(index)), *found.values())
            for whole, some in zip(values.values(), found.values(), strict=True):
                _rows(whole)[index] = _rows(some)

        in_blocks = new_batches(engine, starts.size, len(self.times) - 1)
        batches = list(engine.batches(starts.size, _PLAIN_BATCH) if self.plain else in_blocks)
        rearranged = self._rearranged(tile, batches)
        engine.job.map(apart if rearranged else in_place, rearranged or batches)
        return TileResult(values, {})

    def _rearranged(self, tile: Tile, batches: list[slice]) -> list[np.ndarray]:
        """On a CPU, the members of batches that would be quicker than these runs, if any would.

        The members of a block should cost alike, and so should a thread's few batches.
        """
        engine, size = self.engine, batches[-1].stop
        if engine.layout.wide or not tile:
            return []
        order = self.grid.alike_together(tile[-1])
        if 1 < len(batches) < _EVEN * engine.job.threads and not self.plain:
            parts = engine.partition(size, batches[0].stop)
        else:
            parts = [np.arange(x.start, x.stop) for x in batches if order is not None]
        if order is None:
            return parts
        places = (np.arange(0, size, len(order))[:, None] + order).ravel()
        return [places[part] for part in parts]

    def _fill(self, starts: Starts, batch: slice, *columns: np.ndarray) -> None:
        """The columns of a batch."""
        ys, status, extinct, *outputs = columns
        (self._plainly if self.plain else self._in_blocks)(starts, batch, ys, status, extinct)
        for column in outputs:
            varied = starts.at(np.arange(batch.start, batch.stop))[1]
            fill_outputs(self.engine, self.times, ys, varied, column)

    def _in_blocks(
        self, starts: Starts, batch: slice, ys: np.ndarray, status: np.ndarray, extinct: np.ndarray
    ) -> None:
        put(ys[:, 0].T, slice(None), starts.states_of(batch))
        state, ended = run_new(self.engine, starts, batch, self.times, self.max_steps, ys[:, 1:])
        put(extinct.T, slice(None), state.extinct_at)
        status[:] = Status.OK
        if not ended.all():
            status[~ended] = stopped_short(state.status[~ended])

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
