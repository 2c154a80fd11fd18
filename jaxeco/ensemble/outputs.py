"""Run members through a list of times, and save their states there."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.ensemble.backend.devices import Layout
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import Members
from jaxeco.integrate.driver import Arrival, Driver
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.state import SolverState, Tier
from jaxeco.integrate.stiffness import DETECT_EVERY


def _kernel(config: Configuration, block: Any, shared: Any, number: Array, log: Array) -> Any:
    (state, varied, (done, step_limit)), (params, tolerances, (ts, first, count)) = block, shared
    driver = Driver(VectorField.of_block(config, params, varied), tolerances)

    def one_output(k: Array, carry: Any) -> Any:
        state, slope, done, log = carry
        due = done == first + k
        state, slope, pending = driver.advance(state, slope, Arrival(ts[k]), due, step_limit)
        y = state.y if driver.field.logarithms else state.u
        log = lax.dynamic_update_index_in_dim(log, y, number * count + k, 0)
        return state, slope, done + (due & ~pending), log

    start = (*driver.init(state), done, log)
    state, _, done, log = lax.fori_loop(np.int32(0), count, one_output, start)
    return (state, done), log


def _new_log(layout: Layout, members: Any) -> Array:
    u = members[0].u
    return jnp.zeros((layout.slots, len(u), layout.lanes), u.dtype)


_kernel.new_log = _new_log  # type: ignore[attr-defined]


@dataclasses.dataclass
class _Outputs:
    ts: np.ndarray
    done: np.ndarray
    out: np.ndarray | None
    counted: bool
    interval: int = DETECT_EVERY

    def waiting(self) -> np.ndarray:
        return self.done < len(self.ts)

    def call(
        self, engine: Engine, tier: Tier, some: Members, index: Any, pause: np.ndarray
    ) -> SolverState:
        before, layout = self.done[index].copy(), engine.layout_for(tier, some.size)
        first, blocks = int(before.min()), -(-some.size // layout.lanes)
        count, times = min(len(self.ts) - first, layout.slots // blocks), np.empty(layout.slots)
        times[:count], times[count:] = self.ts[first : first + count], 0
        (moved, after), log = engine.call(
            _kernel, tier, some, (before, pause), (times, first, count)
        )
        self.done[index] = after
        if self.out is not None:
            out, k = self.out[:, first : first + count], first + np.arange(count)
            ys = log[: blocks * count].reshape(blocks, count, *log.shape[1:])
            ys = ys.transpose(0, 3, 1, 2).reshape(-1, count, log.shape[1])[: some.size]
            if (before > first).any() or (after < first + count).any():
                fresh = (before[:, None] <= k) & (k < after[:, None])
                ys = np.where(fresh[..., None], ys, out[index])
            out[index] = ys
        if self.counted:
            engine.job.advance((after - before).sum() / len(self.ts))
        return moved


def run_through(
    engine: Engine,
    members: Members,
    ts: np.ndarray,
    step_limit: Any,
    out: np.ndarray | None = None,
    counted: bool = False,
) -> np.ndarray:
    """Advance `members` in place through the times `ts`, or to their `step_limit`.

    Fills `out (member, time, state)` as far as each gets, and returns how far that is.
    If `counted`, getting there is the job's progress.
    """
    outputs = _Outputs(ts, np.zeros(members.size, np.int32), out, counted)
    engine.drive(members, outputs, step_limit)
    return outputs.done
