"""What a model predicts for many values of the unknowns at once, on the block engine."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members
from jaxeco.ensemble.outputs import run_through
from jaxeco.inference.fitting.observations import Design
from jaxeco.inference.fitting.unknowns import Unknowns
from jaxeco.inference.variational import VariationalEquations
from jaxeco.integrate.quantities import at_each_time, outputs_kernel
from jaxeco.integrate.state import Tier
from jaxeco.system.numbers import numbers_of

_NUMBERS = 2**22  # held by one thread
_STEPS = 500  # of the cheapest runs


@dataclasses.dataclass(frozen=True)
class Predictor:
    """Predictions are `(row, entry of the design)`, and NaN where a run has failed."""

    engine: Engine
    grid: Grid
    """It varies the free names, and those that have conditions."""
    unknowns: Unknowns
    starts: list[float]
    """The time of each data set's."""
    design: Design
    max_steps: int

    @property
    def rtol(self) -> float:
        return float(self.engine.tolerances.rtol)

    def cheaper(self, level: int, rtol: float = 0.0) -> "Predictor":
        """One that gives up on a costly run. Each `level` allows four times the steps, and only
        from the second on are the slower tiers compiled."""
        tolerances = self.engine.tolerances._replace(rtol=max(rtol, self.rtol))
        tier = Tier.STIFF if level else Tier.FAST
        engine = dataclasses.replace(self.engine, tolerances=tolerances, last_tier=tier)
        steps = _STEPS * 4**level + 2 * len(np.unique(self.design.time))
        return dataclasses.replace(self, engine=engine, max_steps=min(steps, self.max_steps))

    def level_for(self, x: np.ndarray, rtol: float = 0.0) -> int:
        """The lowest that serves the point `x` with half its steps to spare."""
        level = 0
        while (cheap := self.cheaper(level, rtol)).max_steps < self.max_steps or not level:
            half = dataclasses.replace(cheap, max_steps=cheap.max_steps // 2 + 1)
            if not np.isnan(half.values(x[None])).any():
                break
            level += 1
        return level

    def batches(self, rows: int, slopes: bool) -> Iterator[slice]:
        """Shares for the threads."""
        each = len(self.design.time) * self.grid.system.size * (1 + slopes * self.unknowns.size)
        return self.engine.job.batches(rows, max(1, _NUMBERS // each), self.engine.layout.lanes)

    def _members(self, x: np.ndarray, dataset: int) -> tuple[np.ndarray, list[np.ndarray]]:
        model, own = self.grid.model, self.unknowns.of_dataset(x, dataset)
        starts = numbers_of(model) | own
        for formula in self.grid.formulas:  # a trial that no population can start from fails
            start = formula.value({**model.params, **own})
            negative = self.grid.system.is_population(formula.state) & (start < 0)
            starts[formula.state] = np.where(negative, np.nan, start)
        y0 = np.array([np.full(len(x), starts[name]) for name in model.state_names])
        return y0, [own[name] for name in model.params if name in own]

    def _readings(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, Design]]:
        """Each data set, the positions of its entries, the times of its run, and its design."""
        for dataset, start in enumerate(self.starts):
            if len(own := np.flatnonzero(self.design.dataset == dataset)):
                design = Design(*(x[own] for x in self.design))
                design = design._replace(since=np.maximum(design.since, start))
                times = np.unique(np.r_[design.time, design.since[design.since >= start]])
                yield dataset, own, np.append(start, times), design

    def _needs_outputs(self, design: Design) -> bool:
        return bool(design.quantity.max() >= self.grid.system.size)

    def values(self, x: np.ndarray) -> np.ndarray:
        found, engine = np.empty((len(x), len(self.design.time))), self.engine
        for dataset, own, times, design in self._readings():
            y0, varied = self._members(x, dataset)
            y = np.empty((len(x), len(times), len(y0)))
            y[:, 0], members = y0.T, Members.starting(times[0], y0, tuple(varied))
            done = run_through(engine, members, times[1:], self.max_steps, y[:, 1:], True)
            y[np.arange(len(times)) > done[:, None]] = np.nan
            if self._needs_outputs(design):
                along = engine.evaluate(
                    outputs_kernel, at_each_time(times, y, varied), engine.params
                )
                y = np.concatenate([y, along.T.reshape(*y.shape[:2], -1)], 2)
            found[:, own] = _read(y, times, design)
        return found

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `values`, and their derivatives `(row, entry, unknown)` by `x`."""
        unknowns, shape = self.unknowns, (len(x), len(self.design.time))
        values, slopes = np.empty(shape), np.zeros((*shape, unknowns.size))
        for dataset, own, times, design in self._readings():
            equations = VariationalEquations(
                self.engine, self.grid, unknowns.names, times, self.max_steps
            )
            y0, varied = self._members(x, dataset)
            found: Any = equations.solve(y0, varied)
            if self._needs_outputs(design):
                pairs = zip(found[:2], equations.outputs(found, varied), strict=False)
                found = [np.concatenate(pair, 2) for pair in pairs]
            values[:, own] = _read(found[0], times, design)
            slopes[:, own[:, None], unknowns.index[dataset]] = _read(found[1], times, design)
        return values, slopes * unknowns.slopes(x)[:, None]


def _read(table: np.ndarray, times: np.ndarray, design: Design) -> np.ndarray:
    """The entries of a design, from a `table (row, time, quantity, ...)`."""
    found = table[:, np.searchsorted(times, design.time), design.quantity]
    own = np.flatnonzero(~np.isnan(design.since))
    found[:, own] -= table[:, np.searchsorted(times, design.since[own]), design.quantity[own]]
    return found
