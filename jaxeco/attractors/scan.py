"""`scan`: what every member of a grid does in the long run."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.attractors.classify import MAX_STEPS, classify
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import take
from jaxeco.ensemble.run import run
from jaxeco.ensemble.tiles import STATUS, Question, Task, Tile, TileResult
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at
from jaxeco.evolution.factory import open_evolution
from jaxeco.io.store import Column
from jaxeco.system import Model, check_count

# Each variable, and the field of `Verdict` that it shows.
_VARIABLES = {name: name for name in ("status", "kind", "stable", "period", "lyapunov", "survives")}
_VARIABLES |= {"state_mean": "mean", "state_min": "low", "state_max": "high"}
_PEAKS = 64
_PEAKS_UP_TO = 20_000  # members; an orbit diagram shows no more


def scan(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """What each member of a grid of parameters and starts does in the long run.

    The options are those of `simulate`; `rtol` defaults to 1e-7. A member that has not settled
    after `max_steps` steps has the status `undecided`.

    Returns:
        `kind`, `status`, `stable`, `period` and `lyapunov (*grid)`; `survives`, `state_mean`,
        `state_min` and `state_max (*grid, state)`. A scan along one name also has
        `state_peaks (name, peak, state)`, the local maxima that an orbit diagram shows. For
        a forced model these are the states at the end of each `forcing_period (*grid)`.
    """
    grid = Grid(model, vary, samples, [*_VARIABLES, "state", "state_peaks", "peak"])
    question = functools.partial(_Scan, max_steps=check_count("max_steps", max_steps))
    options = RunOptions(rtol, atol, dtype, block_size, progress, device)
    task = Task("scan", grid, question, open_evolution, options)
    return run(task, store, overwrite, client, chunk_size)


class _Scan(Question):
    smallest = 256

    def __init__(self, evolution: Evolution, grid: Grid, max_steps: int) -> None:
        super().__init__(evolution.engine, grid)
        self.evolution, self.max_steps, self.settings["max_steps"] = evolution, max_steps, max_steps
        states, unknown = {"state": grid.system.size}, Verdict.blank(1, 1)
        for name, field in _VARIABLES.items():
            fill = getattr(unknown, field)
            self.columns[name] = Column(fill.dtype, fill.item(), states if fill.ndim > 1 else {})
        self.columns["status"] = STATUS
        self.columns["kind"] = self.columns["kind"]._replace(attrs=Kind.attributes())
        if len(grid.vary) == 1 and not grid.samples and grid.size <= _PEAKS_UP_TO:
            self.columns["state_peaks"] = Column(float, np.nan, {"peak": _PEAKS, **states})
        grid.reserve(evolution.variables)
        self.columns |= dict.fromkeys(evolution.variables, Column(float, np.nan))

    def compute(self, tile: Tile) -> TileResult:
        evolution, index = self.evolution, self.grid.numbers(tile)
        values = self.blank(len(index))

        def work(own: np.ndarray) -> None:
            y0, varied = self.grid.members(index[own])
            members = evolution.start(y0, varied, self.max_steps)
            verdict = classify(evolution, members, y0, self.max_steps)
            for name, field in _VARIABLES.items():
                values[name][own] = getattr(verdict, field).T
            for name, function in evolution.variables.items():
                values[name][own] = function(evolution, members)
            if "state_peaks" in values:
                values["state_peaks"][own] = np.nan
                own, members, verdict = take((own, members, verdict), verdict.known)
                orbits = members_at(verdict.point, members, evolution.populations)
                ends = np.stack([verdict.low, verdict.high])
                points = evolution.orbit_diagram(
                    orbits, verdict.duration, ends, _PEAKS, self.max_steps
                )
                values["state_peaks"][own] = points.T

        self.engine.job.map(work, self.engine.partition(len(index)))
        return TileResult(values, {})
