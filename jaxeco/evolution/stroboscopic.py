"""The stroboscopic map of a model that is forced or pulsed.

It gives the state after each *forcing period*, the least time in which the forcing and the pulses
all repeat. Between calls members are always at the end of one, so their clocks restart at zero.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.members import Members, put, take
from jaxeco.evolution.base import Evolution, run_to_ends
from jaxeco.evolution.statistics import (
    Observation,
    OrbitObserver,
    Statistics,
    around_jumps,
    observe_orbits,
    point_and_velocity,
)
from jaxeco.evolution.transients import Arrivals, Passing
from jaxeco.integrate.driver import Step
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.pulses import jump_field
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.status import Status
from jaxeco.integrate.steppers.hermite import Hermite
from jaxeco.integrate.timing import clocks, rounding
from jaxeco.system import scales

_MOST_MULTIPLE = 100
_PROBES = 512
_LAGS = np.concatenate([np.arange(64), np.geomspace(64, 1e5, 64).round()])


class _Strobe(NamedTuple):
    """The section at each multiple of `period (member,)`."""

    period: Any

    def stop(self, observer: OrbitObserver, state: SolverState) -> Array:
        return (jnp.floor((state.t + rounding(state.t)) / self.period) + 1) * self.period

    def visited(self, field: VectorField, ends: Any, points: Any) -> list[Array]:
        return around_jumps(field, ends, points)

    def update(
        self,
        observer: OrbitObserver,
        field: VectorField,
        record: Statistics,
        before: SolverState,
        step: Step,
        path: Hermite,
    ) -> tuple[SolverState, Statistics]:
        t, point = self.stop(observer, before), point_and_velocity(field, step.state, step.slope)[0]
        last = step.arrived & (t > observer.start + observer.duration - self.period / 2)
        record = observer.returned(field, record, step.arrived, t, point)._replace(arrived=last)
        return step.state._replace(steps=step.state.steps + (step.arrived & ~last)), record


def _repeats(config: Configuration, params: Any, varied: Any, t: Any, period: Any, y: Any) -> Any:
    """The rates at `t`, and each jump at its next pulse, after each of `_LAGS` periods."""
    field = VectorField.of_block(config, params, varied)
    pulses = clocks(config.system, field.params, t)[: len(config.system.schedule.pulses)]
    parts = [(field, t), *((jump_field(field, i), clock.next) for i, clock in enumerate(pulses))]
    return [lax.map(lambda k, x=x: x[0].plain(x[1] + k * period, y), _LAGS) for x in parts]


class StroboscopicMap(Evolution):
    """Ranges and means are those of the whole orbit, between the points of the map too."""

    continuous, chaotic_dimension, phase = False, 1, "the start of a period of the forcing"

    def time_step(self, members: Members) -> np.ndarray:
        """The forcing period; NaN if the intervals have no common multiple."""
        row = np.ones(members.size)
        intervals = np.array(
            [np.asarray(x.every) * row for x in self.series(self.engine.system, members)]
        )
        longest, period = intervals.max(0), np.nan * row
        for multiple in range(1, _MOST_MULTIPLE + 1):
            counts = multiple * longest / intervals
            fits = np.isnan(period) & (
                abs(counts - counts.round()) <= CRITERIA.commensurate * counts
            ).all(0)
            period[fits] = multiple * longest[fits]
            if not np.isnan(period).any():
                break
        return period

    flags: ClassVar = {"stroboscopic": True}
    variables: ClassVar = {"forcing_period": time_step}

    def check(self, grid: Grid) -> None:
        """Refuse a model that has no forcing period, or whose declared period is not one."""
        y, varied = grid.members(np.resize(scattered(_PROBES, grid.size), _PROBES))
        period, engine = self.time_step(Members.starting(0.0, y, varied)), self.engine
        if np.isnan(period).all():
            raise ValueError(
                f"The period and the pulses' intervals have no common multiple within "
                f"{_MOST_MULTIPLE} of the longest, so the model never repeats. Write a third as "
                "'1/3', or use simulate."
            )
        if not engine.system.uses_time:
            return
        random = np.random.default_rng(0)
        y = y + scales.of_states(y)[:, None] * random.uniform(0.01, 0.3, y.shape)
        t, repeats = (
            self._phases(period, random.random(_PROBES)),
            jax.jit(_repeats, static_argnums=0),
        )
        for values in repeats(engine.config, engine.params, varied, t, period, y):
            now, *later = np.asarray(values)
            with np.errstate(invalid="ignore"):
                usual = abs(now) + np.median(abs(now), 1, keepdims=True)
                wrong = (
                    abs(later - now)
                    > CRITERIA.periodic_forcing * (10 + _LAGS[1:, None, None]) * usual
                )
            if wrong.any():
                lag, _, i = np.argwhere(wrong)[0]
                raise ValueError(
                    f"The model does not repeat after {period[i]:.10g}: its equations or pulses "
                    f"near t = {t[i]:.4g} differ from those {_LAGS[lag + 1]:g} period(s) later. "
                    "Correct `period`, to full precision or as text such as '2*pi/omega', or use "
                    "simulate."
                )

    def _phases(self, period: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return period * shares

    def start(self, y0: np.ndarray, varied: tuple[np.ndarray, ...], max_steps: int) -> Members:
        members = super().start(y0, varied, max_steps)
        members.state.status[np.isnan(self.time_step(members))] = Status.INCONCLUSIVE
        return members

    def advance(self, members: Members, steps: Any, max_steps: Any) -> Arrivals:
        """Each goes on to the end of a period."""
        state, period = members.state, np.nan_to_num(self.time_step(members))
        passing = Passing.of(period, state.steps + steps, self.regions)
        run_to_ends(self.engine, members, passing, max_steps)
        state.u[:] = self.engine.system.wrapped(state.u)
        return passing.record

    def observe(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        """A member goes on to the end of a period. If it runs out of steps it is `undecided`."""
        state, period = members.state, self.time_step(members)
        state.t[:], duration = 0, period * np.maximum(np.ceil(duration / period - 1e-6), 1)
        options.pop("velocity", None)
        found = observe_orbits(self.engine, members, duration, steps, _Strobe(period), **options)
        state.status[~found.statistics.arrived & (state.status == Status.OK)] = Status.UNDECIDED
        return found._replace(intact=found.intact & (state.status == Status.OK))

    def window(self, pace: np.ndarray, steps: int, left: np.ndarray) -> tuple[Any, Any]:
        return np.where(pace > 0, np.minimum(pace * steps, 1e150), 0), left

    def allowance(self, members: Members, duration: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """It must finish its periods, and a stage that a pulse empties takes more steps."""
        return steps + 200 * np.ceil(duration / self.time_step(members)).astype(int)

    def range_floor(self, largest: np.ndarray) -> Any:
        return 0.1  # a fixed point need have no range

    def neutral_directions(self, velocity: np.ndarray) -> np.ndarray:
        return np.zeros((*velocity.T.shape, 0))

    def sample_times(self, like: Members, duration: float, periodic: bool) -> np.ndarray:
        period = self.time_step(like)[0]
        return period * np.arange(round(duration / period) if periodic else 8192)

    def time_to_move(self, members: Members, length: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(self.time_step(members)[0])

    def orbit_diagram(
        self, orbits: Members, duration: np.ndarray, ends: np.ndarray, count: int, max_steps: int
    ) -> np.ndarray:
        """The points of the map."""
        points = np.full((len(self.populations), count, orbits.size), np.nan)
        turns = duration / self.time_step(orbits)
        for k in range(count):
            if not len(index := np.flatnonzero(turns > k + 0.5)):
                break
            if k:
                self.observe(some := take(orbits, index), 0.0, max_steps)
                put(orbits, index, some)
            points[:, k, index] = orbits.state.y[:, index]
        return points
