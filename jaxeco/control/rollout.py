"""Trajectories under piecewise constant controls, and their adjoints.

Optimising needs a cost that is a smooth function of the controls, so these kernels take fixed
Runge-Kutta steps. `Rollout.exact` repeats a run on the adaptive engine, to check them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.ensemble.blocks import take
from jaxeco.ensemble.engine import Engine, Members, block_field
from jaxeco.integrate.advance import advance
from jaxeco.integrate.field import Field, Method
from jaxeco.integrate.solve import MAX_STEPS
from jaxeco.integrate.step import begin
from jaxeco.integrate.walker import HANDOVER, Control, Walker, new_walker
from jaxeco.model import Structure

__all__ = ["MOST_SUBSTEPS", "Lanes", "Rollout"]

MOST_SUBSTEPS = 256
_PATIENCE = 2000  # adaptive steps in one segment


class Lanes(NamedTuple):
    """Runs along the last axis. States have the accumulated cost as their last row."""

    y0: np.ndarray
    varied: tuple[np.ndarray, ...]
    """A row for each varied parameter. Those of the controls are placeholders."""


class _Static(NamedTuple):
    method: Method
    terminal: Structure
    controls: tuple[int, ...]
    """Each control's position among the varied parameters."""


def _field(static: _Static, params: Any, varied: Any, u: Array) -> Field:
    own = dict(zip(static.controls, u, strict=True))
    return block_field(static.method, params, tuple(own.get(i, v) for i, v in enumerate(varied)))


def _step(
    static: _Static, params: Any, varied: Any, t: Array, h: Array, y: Array, u: Array
) -> Array:
    """One step of the classical fourth-order method."""
    field, never, t = _field(static, params, varied, u), jnp.zeros(y.shape, bool), t + 0 * y[0]
    k1 = field.rates(t, y, never, never)
    k2 = field.rates(t + h / 2, y + h / 2 * k1, never, never)
    k3 = field.rates(t + h / 2, y + h / 2 * k2, never, never)
    k4 = field.rates(t + h, y + h * k3, never, never)
    y = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return jnp.where(field.populations & (y < 0), 0, y)


def _forward(static: _Static, block: Any, shared: Any, *_: Any) -> Any:
    ((y0, varied), us), (params, t0, dt, substeps) = block, shared
    h = dt / substeps

    def segment(y: Array, inputs: Any) -> tuple[Array, Array]:
        t, u = inputs
        y = lax.fori_loop(
            0 * substeps,
            substeps,
            lambda j, y: _step(static, params, varied, t + j * h, h, y, u),
            y,
        )
        return y, y

    ys = lax.scan(segment, y0, (t0 + dt * np.arange(len(us)), us))[1]
    return jnp.concatenate([y0[None], ys]), None


def _terminal(static: _Static, block: Any, shared: Any, *_: Any) -> Any:
    (y, u, varied), (params, t) = block, shared
    final = static._replace(method=dataclasses.replace(static.method, structure=static.terminal))
    value, pull = jax.vjp(
        lambda y, u: _field(final, params, varied, u).plain(t + 0 * y[0], y)[-1], y, u
    )
    return (value, *pull(jnp.ones_like(value))), None


def _backward(static: _Static, block: Any, shared: Any, *_: Any) -> Any:
    (varied, us, ys, pulls), (params, t0, dt, substeps, linked) = block, shared
    h, zero = dt / substeps, 0 * substeps

    def segment(carry: Any, inputs: Any) -> Any:
        (later, kept), (t, u, y, pull) = carry, inputs

        def step(j: Array, y: Array, u: Array) -> Array:
            return _step(static, params, varied, t + j * h, h, y, u)

        def keep(j: Array, kept: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                kept, step(j, lax.dynamic_index_in_dim(kept, j, 0, False), u), j + 1, 0
            )

        def back(i: Array, carry: Any) -> Any:
            j = substeps - 1 - i
            y = lax.dynamic_index_in_dim(kept, j, 0, False)
            by_y, by_u = jax.vjp(lambda y, u: step(j, y, u), y, u)[1](carry[0])
            return by_y, carry[1] + by_u

        # Only the segments' ends were stored; the steps within this one are taken again.
        kept = lax.fori_loop(
            zero, substeps - 1, keep, lax.dynamic_update_index_in_dim(kept, y, 0, 0)
        )
        costate, gradient = lax.fori_loop(zero, substeps, back, (linked * later + pull, 0 * u))
        return (costate, kept), (costate, gradient)

    start = (jnp.zeros_like(ys[0]), jnp.zeros((MOST_SUBSTEPS, *ys.shape[1:])))
    inputs = (t0 + dt * np.arange(len(us)), us, ys[:-1], pulls)
    return lax.scan(segment, start, inputs, reverse=True)[1], None


def _adaptive(static: _Static, block: Any, shared: Any, *_: Any) -> Any:
    """The engine's fast tier through every segment. A lane that needs more is left as NaN."""
    ((y0, varied), us), (params, control, times) = block, shared

    def segment(w: Walker, inputs: Any) -> tuple[Walker, Array]:
        field, everyone = _field(static, params, varied, inputs[1]), jnp.ones_like(w.t, bool)
        w, slope = begin(field, control, w)
        w, _, late = advance(field, control, w, slope, inputs[0], everyone, w.steps + _PATIENCE)
        return w._replace(status=jnp.where(late, HANDOVER, w.status)), jnp.where(late, jnp.nan, w.u)

    ys = lax.scan(segment, new_walker(times[0], y0), (times[1:], us))[1]
    return jnp.concatenate([y0[None], ys]), None


@dataclasses.dataclass(frozen=True)
class Rollout:
    """Controls are `(segment, control, lane)` and states `(segment + 1, state, lane)`."""

    engine: Engine
    terminal_structure: Structure
    controls: tuple[int, ...]
    times: np.ndarray

    def _call(self, kernel: Any, block: Any, *shared: Any) -> Any:
        static = _Static(self.engine.method, self.terminal_structure, self.controls)
        return self.engine.evaluate(kernel, block, (self.engine.params, *shared), static)

    def forward(self, lanes: Lanes, us: np.ndarray, substeps: int) -> np.ndarray:
        return self._call(
            _forward, (lanes, us), self.times[0], self.times[1] - self.times[0], substeps
        )

    def terminal(self, lanes: Lanes, y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terminal cost, and its gradients by the last state and the last controls."""
        return self._call(_terminal, (y, u, lanes.varied), self.times[-1])

    def backward(
        self,
        lanes: Lanes,
        us: np.ndarray,
        ys: np.ndarray,
        pulls: np.ndarray,
        substeps: int,
        linked: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of `sum(pulls * ys[1:])`: the costates at segments' starts, and the controls' gradients.

        Unless `linked`, each segment is on its own: the gradient is that of its Hamiltonian.
        """
        dt = self.times[1] - self.times[0]
        return self._call(
            _backward, (lanes.varied, us, ys, pulls), self.times[0], dt, substeps, float(linked)
        )

    def exact(self, lanes: Lanes, us: np.ndarray) -> np.ndarray:
        """As `forward`, under error control. NaN after a failure."""
        control = Control(*map(float, self.engine.control))
        ys = self._call(_adaptive, (lanes, us), control, self.times)
        if (hard := np.isnan(ys[-1]).any(0)).any():
            ys[..., hard] = self._on_every_tier(*take((lanes, us), hard))
        return ys

    def _on_every_tier(self, lanes: Lanes, us: np.ndarray) -> np.ndarray:
        members = Members.starting(
            self.times[0], lanes.y0.copy(), tuple(v.copy() for v in lanes.varied)
        )
        out = np.full((members.size, len(self.times), len(lanes.y0)), np.nan)
        out[:, 0] = lanes.y0.T
        changes = np.flatnonzero(np.append(True, (us[1:] != us[:-1]).any((1, 2))))
        for first, last in zip(changes, [*changes[1:], len(us)], strict=True):
            for i, values in zip(self.controls, us[first], strict=True):
                members.varied[i][:] = values
            self.engine.run(
                members, self.times[first + 1 : last + 1], MAX_STEPS, out[:, first + 1 : last + 1]
            )
        return out.transpose(1, 2, 0)
