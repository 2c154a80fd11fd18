"""Trajectories under piecewise constant controls, and their adjoints.

Optimising needs a cost that is a smooth function of the controls, so these kernels take fixed
`steps`. `Rollout.exact` repeats a run on the adaptive engine, to check them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.control.steps import Segment, Substep, pulsed
from jaxeco.control.timeline import Timeline
from jaxeco.control.transcription import transcription_of
from jaxeco.ensemble.backend.devices import Layout
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import Members, joined, take
from jaxeco.ensemble.outputs import run_through
from jaxeco.integrate.driver import Arrival, Driver, Run
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.solve import MAX_STEPS
from jaxeco.integrate.state import HANDOVER, SolverState, initial_state
from jaxeco.system import System

MOST_SUBSTEPS = 256
_PATIENCE = 2000  # adaptive steps in one segment


class Lanes(NamedTuple):
    """Runs along the last axis. States are followed by the totals, of which the cost is last."""

    y0: np.ndarray
    varied: tuple[np.ndarray, ...]
    """A row for each varied parameter. Those of the controls are placeholders."""


class _Static(NamedTuple):
    config: Configuration
    terminal: System
    controls: tuple[int, ...]
    """Each control's position among the varied parameters."""


def _field(static: _Static, params: Any, varied: Any, u: Array) -> VectorField:
    own = dict(zip(static.controls, u, strict=True))
    return VectorField.of_block(
        static.config, params, tuple(own.get(i, v) for i, v in enumerate(varied))
    )


def _forward(static: _Static, block: Any, shared: Any) -> Any:
    ((y0, varied), us), (params, segments, substeps) = block, shared
    under = functools.partial(_field, static, params, varied)
    step = transcription_of(static.config.system).step

    def across(y: Array, inputs: Any) -> tuple[Array, Array]:
        segment, u = inputs
        at = functools.partial(Substep, under, segment, substeps)
        y = lax.fori_loop(0 * substeps, substeps, lambda j, y: step(at(j), y, u), y)
        y = pulsed(under(u), segment, y)
        return y, y

    ys = lax.scan(across, y0, (segments, us))[1]
    return jnp.concatenate([y0[None], ys])


def _terminal(static: _Static, block: Any, shared: Any) -> Any:
    (y, u, varied), (params, t) = block, shared
    final = static._replace(config=dataclasses.replace(static.config, system=static.terminal))
    value, cotangent = jax.vjp(
        lambda y, u: _field(final, params, varied, u).plain(t + 0 * y[0], y)[-1], y, u
    )
    return (value, *cotangent(jnp.ones_like(value)))


def _backward(static: _Static, block: Any, shared: Any) -> Any:
    (varied, us, ys, cotangents), (params, segments, substeps, linked) = block, shared
    zero, under = 0 * substeps, functools.partial(_field, static, params, varied)
    method = transcription_of(static.config.system)

    def across(carry: Any, inputs: Any) -> Any:
        (later, kept), (segment, u, y, cotangent) = carry, inputs
        at = functools.partial(Substep, under, segment, substeps)

        def after(j: Array, kept: Array) -> Array:
            return method.step(at(j), lax.dynamic_index_in_dim(kept, j, 0, False), u)

        def keep(j: Array, kept: Array) -> Array:
            return lax.dynamic_update_index_in_dim(kept, after(j, kept), j + 1, 0)

        def back(i: Array, carry: Any) -> Any:
            j = substeps - 1 - i
            by_y, by_u = method.back(
                at(j), lax.dynamic_index_in_dim(kept, j, 0, False), u, carry[0]
            )
            return by_y, carry[1] + by_u

        # Only the segments' ends were stored; the steps within this one are taken again.
        kept = lax.fori_loop(
            zero, substeps - 1, keep, lax.dynamic_update_index_in_dim(kept, y, 0, 0)
        )
        adjoint: Any = (linked * later + cotangent, 0 * u)
        if static.config.system.jumps:
            y = after(substeps - 1, kept)
            pulse = jax.vjp(lambda y, u: pulsed(under(u), segment, y), y, u)
            # A pulse that does not act may have no derivative there.
            acted = zip(pulse[1](adjoint[0]), adjoint, strict=True)
            adjoint = tuple(jnp.where(segment.fires.any(), *pair) for pair in acted)
        costate, gradient = lax.fori_loop(zero, substeps, back, adjoint)
        return (costate, kept), (costate, gradient)

    start = (jnp.zeros_like(ys[0]), jnp.zeros((MOST_SUBSTEPS, *ys.shape[1:])))
    return lax.scan(across, start, (segments, us, ys[:-1], cotangents), reverse=True)[1]


def _adaptive(static: _Static, block: Any, shared: Any) -> Any:
    """The engine's fast tier through every segment. A lane that needs more is left as NaN."""
    ((y0, varied), us), (params, tolerances, times) = block, shared

    def segment(state: SolverState, inputs: Any) -> tuple[SolverState, Array]:
        driver = Driver(_field(static, params, varied, inputs[1]), tolerances)
        everyone, limit = jnp.ones_like(state.t, bool), state.steps + _PATIENCE
        run = Run(*driver.init(state), everyone)
        state, _, late, _ = driver.advance(run, Arrival(inputs[0]), limit)
        status = jnp.where(late, HANDOVER, state.status)
        return state._replace(status=status), jnp.where(late, jnp.nan, state.u)

    ys = lax.scan(segment, initial_state(times[0], y0), (times[1:], us))[1]
    return jnp.concatenate([y0[None], ys])


@dataclasses.dataclass(frozen=True)
class Rollout:
    """Controls are `(segment, control, lane)` and states `(segment + 1, state, lane)`."""

    engine: Engine
    terminal_system: System
    controls: tuple[int, ...]
    timeline: Timeline
    calls: int = 1
    """A refined timeline is run in stretches as long as the first was, so nothing is recompiled."""
    _evaluators: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    def refined(self, cuts: int) -> "Rollout":
        return dataclasses.replace(
            self, timeline=self.timeline.refined(cuts), calls=self.calls * cuts
        )

    def with_room(self, lanes: int) -> "Rollout":
        """For calls of so many lanes. Few would take longer in the larger blocks and tables."""
        layout = self.engine.layout
        if not layout.wide:
            layout = Layout.narrow(self.engine.system.size, layout.device)
            layout = dataclasses.replace(layout, blocks=lanes // layout.lanes)
        return dataclasses.replace(self, engine=dataclasses.replace(self.engine, layout=layout))

    @property
    def times(self) -> np.ndarray:
        return self.timeline.times

    @functools.cached_property
    def _stretches(self) -> list[tuple[slice, Segment]]:
        fires = np.pad(self.timeline.fires, [(0, 0), (0, 1)])
        length = len(fires) // self.calls
        parts = (slice(i, i + length) for i in range(0, len(fires), length))
        return [(k, Segment(self.times[:-1][k], self.times[1:][k], fires[k])) for k in parts]

    def _through(self, run: Any, lanes: Lanes, us: np.ndarray, states: Any) -> np.ndarray:
        """Some `states` along `run(lanes, us, segments)`, with each stretch after the last."""
        parts: list[np.ndarray] = []
        for part, segments in self._stretches:
            ys = run(lanes, us[part], segments)
            lanes = lanes._replace(y0=ys[-1])
            parts.append(ys[bool(parts) :, states])
        return np.concatenate(parts) if self.calls > 1 else parts[0]

    @property
    def _static(self) -> _Static:
        return _Static(self.engine.config, self.terminal_system, self.controls)

    def _call(self, kernel: Any, block: Any, *shared: Any) -> Any:
        """`shared` is segments and numbers. The result may be read-only."""
        key = (kernel, *(x.start[0] if isinstance(x, Segment) else x for x in shared))
        if key not in self._evaluators:
            shared = (self.engine.params, *shared)
            self._evaluators[key] = self.engine.evaluator(kernel, shared, self._static)
        parts = self._evaluators[key](block)
        return joined(parts) if parts[1:] else parts[0]

    def forward(self, lanes: Lanes, us: np.ndarray, substeps: int) -> np.ndarray:
        def run(lanes: Lanes, us: np.ndarray, segments: Segment) -> np.ndarray:
            return self._call(_forward, (lanes, us), segments, substeps)

        return self._through(run, lanes, us, slice(None))

    def terminal(self, lanes: Lanes, y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terminal cost, and its gradients by the last state and the last controls."""
        return self._call(_terminal, (y, u, lanes.varied), self.times[-1])

    def backward(
        self,
        lanes: Lanes,
        us: np.ndarray,
        ys: np.ndarray,
        cotangents: np.ndarray,
        substeps: int,
        linked: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of `sum(cotangents * ys[1:])`: the costates at segments' starts, and the gradients.

        Unless `linked`, each segment is on its own: the gradient is that of its Hamiltonian.
        """
        found: list[tuple[np.ndarray, np.ndarray]] = []
        for part, segments in reversed(self._stretches):
            own = cotangents[part]
            if found and linked:
                own = np.concatenate([own[:-1], own[-1:] + found[0][0][0]])
            block = (lanes.varied, us[part], ys[part.start : part.stop + 1], own)
            found.insert(0, self._call(_backward, block, segments, substeps, float(linked)))
        costates, gradients = zip(*found, strict=True)
        return (np.concatenate(costates), np.concatenate(gradients)) if found[1:] else found[0]

    def exact(self, lanes: Lanes, us: np.ndarray, states: Any = slice(None)) -> np.ndarray:
        """As `forward`, under error control, for some `states`. NaN after a failure."""

        def run(lanes: Lanes, us: np.ndarray, segments: Segment) -> np.ndarray:
            times = np.append(segments.start[0], segments.end)
            shared = (self.engine.params, self.engine.tolerances.as_floats(), times)
            ys = self.engine.evaluate(_adaptive, (lanes, us), shared, self._static)
            if (hard := np.isnan(ys[-1]).any(0) & np.isfinite(lanes.y0).all(0)).any():
                ys[..., hard] = self._on_every_tier(take(lanes, hard), us[..., hard], times)
            return ys

        return self._through(run, lanes, us, states)

    def _on_every_tier(self, lanes: Lanes, us: np.ndarray, times: np.ndarray) -> np.ndarray:
        members = Members.starting(times[0], lanes.y0.copy(), tuple(v.copy() for v in lanes.varied))
        out = np.full((members.size, len(times), len(lanes.y0)), np.nan)
        out[:, 0] = lanes.y0.T
        changes = np.flatnonzero(np.append(True, (us[1:] != us[:-1]).any((1, 2))))
        for first, last in zip(changes, [*changes[1:], len(us)], strict=True):
            for i, values in zip(self.controls, us[first], strict=True):
                members.varied[i][:] = values
            run_through(
                self.engine,
                members,
                times[first + 1 : last + 1],
                MAX_STEPS,
                out[:, first + 1 : last + 1],
            )
        return out.transpose(1, 2, 0)
