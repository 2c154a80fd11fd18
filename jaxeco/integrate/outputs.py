"""The observer that saves members at a list of times, with any tangent beneath the states.

Steps land on the times, unless several are within a step's reach and can be interpolated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco._linalg import total
from jaxeco.integrate.driver import Driver, Run, Step
from jaxeco.integrate.field import absent_in, where
from jaxeco.integrate.state import Tier
from jaxeco.integrate.step_control import ErrorControl
from jaxeco.integrate.steppers.dense import interpolant
from jaxeco.integrate.timing import rounding
from jaxeco.integrate.windows import own_entries

WINDOW = 8
"""The most outputs from one step."""


@jax.tree_util.register_static
class Width(int):
    """The most outputs from one step. With none, there is only a last time, and no log."""


class Times(NamedTuple):
    width: Width
    table: Any
    """The times, and then infinities: `(time,)`, or `(time, member)`."""
    count: Any
    share: Any
    """Of the log, for each member."""

    def in_tier(self, tier: Tier) -> "Times":
        """Only the fast tier interpolates."""
        return self if tier == Tier.FAST else self._replace(width=Width(min(self.width, 1)))

    def at(self, index: Array) -> Array:
        return own_entries(self.table, index)


class Progress(NamedTuple):
    done: Any
    """How many outputs have been reached."""
    next: Any
    stop: Any
    """The times of the first that has not, and of the one that a step may not pass."""


class Outputs(NamedTuple):
    """An `Observer`. The last output is not logged, since it is the member's own state."""

    shared: Times

    def waiting(self, record: Progress) -> Any:
        return record.done < self.shared.count

    def stop(self, run: Run) -> Array:
        return run.record.stop

    def update(self, driver: Driver, before: Run, step: Step) -> Run:
        record, state = before.record, step.state
        last = step.arrived & (record.done == self.shared.count - 1)
        passed = step.accepted & (state.t >= record.next) & ~last
        record = record._replace(done=record.done + last)
        if not self.shared.width:
            return before.after(step, record)
        run = before.after(step, record)
        return lax.cond(
            passed.any(), lambda: self._logged(driver, before, run, step, passed), lambda: run
        )

    def _logged(self, driver: Driver, before: Run, run: Run, step: Step, passed: Array) -> Run:
        """`run`, once the members that `passed` outputs in this step have written them."""
        times, state, done, undone = self.shared, run.state, run.record.done, jnp.zeros_like(passed)
        # Either count serves. With the earlier, a GPU's look-up does not cut its step in two; but a
        # CPU with spare threads then takes 40% longer over a large model.
        counted = lax.platform_dependent(cpu=lambda: done, default=lambda: before.record.done)
        due = times.at(counted + np.arange(times.width, dtype=np.int32)[:, None])
        ys, slope = state.output if driver.field.logarithms else state.z, run.slope
        if times.width > 1:
            ys, ratio = _interpolated(driver, step, due)
            root, undone = driver.stepper.root(ratio), passed & ~(ratio <= 1)
            most = (state.t - before.state.t) * jnp.where(root < 4.5, 0.9 / root, 0.2)
            h = jnp.where(passed & (most < state.h), most, state.h)
            # A step that gives outputs is free, as one that lands is. One that is undone is not.
            steps = jnp.where(passed, before.state.steps + undone, state.steps)
            state, slope = where(undone, before[:2], run[:2])
            state = state._replace(h=h, steps=steps)
        log = run.log.written(times.share, done * len(state.z), ys.reshape(-1, len(done)))
        done += total((passed & ~undone & (due <= state.t)).astype(np.int32))
        ahead = jnp.stack([done, done + 1, jnp.minimum(done + times.width, times.count) - 1])
        first, second, far = times.at(ahead)
        stop = jnp.where(second <= state.t + state.h, far, first)
        return Run(state, slope, where(passed, Progress(done, first, stop), run.record), log)


def _interpolated(driver: Driver, step: Step, times: Array) -> list[Array]:
    """The states at those `times (time, member)` that are within a step, and their error over what
    is allowed."""
    field, start, end, h = step.field, step.start, step.state, step.state.t - step.start.t
    rates = functools.partial(
        field.joint_rates, end.t, logged=start.logged, absent=absent_in(field, start)
    )
    dense, inside = interpolant(rates, h, start.z, step.stages), times < end.t - rounding(end.t)
    control = ErrorControl(field, driver.tolerances, start, stuck=jnp.zeros_like(step.accepted))
    ratio = control.share(control.apart(dense.error), step.unpulsed.z, control.slack(0))
    ys = dense.at((times - start.t) / h)
    rows = np.arange(len(start.z)) < len(start.u)
    populations = (rows & np.resize(field.system.populations, len(rows)))[:, None]
    ys = jnp.where(start.logged, jnp.exp(ys), ys) if field.logarithms else ys
    last = end.output if field.logarithms else end.z
    ys = jnp.where(inside[:, None], jnp.where(populations & (ys < 0), 0, ys), last)
    return [ys, jnp.where(inside[0], ratio, 0)]
