"""A whole ensemble, moved through a few times at once, so that no trajectory is ever kept."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import Members, view
from jaxeco.ensemble.outputs import new_batches, run_through
from jaxeco.integrate.quantities import at_each_time, outputs_kernel
from jaxeco.integrate.status import stopped_short

_TIGHTER = 10


class Lockstep:
    """Members that start at `t0`. Their *quantities* are the states, and then any outputs."""

    def __init__(self, engine: Engine, t0: float, starts: Any, max_steps: int) -> None:
        self.engine, self.max_steps, self.t0 = engine, max_steps, t0
        self.members = Members.starting(t0, *starts)
        self.status = np.zeros(self.members.size, np.int8)

    def advance(self, ts: np.ndarray, share: float = 0.0) -> np.ndarray:
        """`(time, quantity, member)` at the next times, NaN once a member has failed. They are that
        `share` of the job."""
        engine, system = self.engine, self.engine.system
        values = np.empty((len(ts), system.size + len(system.outputs or ()), self.members.size))
        at_start = np.count_nonzero(ts == self.t0)

        def work(batch: slice) -> None:
            members, status = view(self.members, batch), self.status[batch]
            ys = np.empty((members.size, len(ts), system.size))
            ys[:, :at_start] = members.state.y.T[:, None]
            limit = np.where(status, 0, self.max_steps)
            done = at_start + run_through(
                engine, members, ts[at_start:], limit, ys[:, at_start:], dense=True
            )
            if (short := done < len(ts)).any():
                ys[np.arange(len(ts)) >= done[:, None]] = np.nan
                status[short] = stopped_short(members.state.status[short])
            ys = self._reported(ys)
            values[:, : system.size, batch] = np.moveaxis(ys, 0, -1)
            if system.outputs:
                along = at_each_time(ts, ys, members.varied)
                outputs = engine.evaluate(outputs_kernel, along, engine.params)
                values[:, system.size :, batch] = outputs.reshape(-1, *ys.shape[:2]).transpose(
                    2, 0, 1
                )
            engine.job.advance(share * members.size)

        engine.job.map(work, new_batches(engine, self.members.size, len(ts)))
        return values

    def _reported(self, ys: np.ndarray) -> np.ndarray:
        return ys


class ErrorProbe(Lockstep):
    """A few of the members once more, to measure the numerical error of each quantity.

    They are solved with tighter tolerances, which shows the error that has built up. Their states
    are then shaken by the error allowed in one step, which shows what an output loses to
    cancellation, and covers what two solutions with the same steps would hide.
    """

    def __init__(self, engine: Engine, t0: float, starts: Any, max_steps: int) -> None:
        loose, least = engine.tolerances, 4 * float(np.finfo(engine.dtype).eps)
        tight = loose._replace(rtol=max(loose.rtol / _TIGHTER, least), atol=loose.atol / _TIGHTER)
        limit = min(4 * max_steps, 2 * 10**9)
        super().__init__(dataclasses.replace(engine, tolerances=tight), t0, starts, limit)
        self.rtol = float(loose.rtol)
        self.atol = np.where(engine.system.populations, 0, np.ravel(loose.atol * loose.unit))
        """`(state,)`. The error of a population is relative."""

    def _reported(self, ys: np.ndarray) -> np.ndarray:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(ys), 1, ys.shape[2]))
        return ys + signs * (self.rtol * abs(ys) + self.atol)

    @np.errstate(invalid="ignore", over="ignore")
    def errors(self, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`(time, quantity)`: the mean error of their earlier `values (time, quantity, member)`."""
        gaps = abs(self.advance(ts) - values)
        known = np.isfinite(gaps)
        return gaps.sum(-1, where=known) / np.maximum(known.sum(-1), 1)
