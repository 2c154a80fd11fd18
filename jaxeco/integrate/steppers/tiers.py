"""The stepper of each tier. The driver owns stops, events and statuses; a stepper only steps.

Arrays are `(state, member)`, with any tangent stacked beneath the states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco._sequences import weyl_sequence
from jaxeco.integrate.events import switch_coordinates, too_rare
from jaxeco.integrate.field import VectorField, absent_in, largest
from jaxeco.integrate.state import HANDOVER, MOST_STIFF_STATES, SolverState, Tier, Tolerances
from jaxeco.integrate.status import Status
from jaxeco.integrate.step_control import ErrorControl, with_first_step
from jaxeco.integrate.steppers.dopri8 import UnrolledDopri8
from jaxeco.integrate.steppers.hermite import Hermite
from jaxeco.integrate.steppers.kvaerno5 import BlockKvaerno5, chord

STAGES = 13
"""The most that have any weight in a step."""
_UNROLL_UP_TO = 400  # results times operations; beyond it, 13 copies take too long to compile


class Trial(NamedTuple):
    """A step that has yet to be accepted."""

    z: Array
    error: Array
    slope: Array
    slack: Any
    """The absolute part of the allowed error."""
    stages: Sequence[Array]


def _slope(field: VectorField, state: SolverState) -> Array:
    return field.joint_rates(state.t, state.z, state.logged, absent_in(field, state))


def _slope_and_noise(field: VectorField, state: SolverState) -> tuple[Array, Array]:
    """The slope, and how much rounding the states could change it, as in `R' = 1 - S - R`."""
    u, n, eps = state.u, len(state.u), float(jnp.finfo(state.u.dtype).eps)
    uneven = 0.5 + weyl_sequence(n)
    nudges = (eps**0.5 * np.array([0 * uneven, uneven])[..., None]).astype(u.dtype)

    def nudged(nudge: Array) -> Array:
        return _slope(field, state._replace(u=u + nudge * jnp.where(state.logged, 1, u)))

    slope, beside = lax.map(nudged, nudges)  # a loop, so that the model is compiled only once
    change = lax.stop_gradient((beside - slope)[:n])
    return slope, jnp.where(abs(change) < jnp.inf, 8 * eps**0.5 * change, 0)


class Stepper:
    """Dormand and Prince's explicit 8(7) pair, with an allowance for rounding in the rates.

    What a stepper carries from step to step is its own affair. Here it is the last slope.
    """

    def init(
        self, field: VectorField, tolerances: Tolerances, state: SolverState
    ) -> tuple[SolverState, Array]:
        """Ready members at the start of a call, and give what is to be carried."""
        return switch_coordinates(field, state), jnp.zeros_like(state.z)

    def prepare(
        self, field: VectorField, tolerances: Tolerances, state: SolverState, carried: Array
    ) -> tuple[SolverState, Array, Any]:
        """Before each step: the members with a step size, their slopes, and the noise in those."""
        slope, noise = _slope_and_noise(field, state)
        return with_first_step(field, tolerances, state, slope), slope, noise

    def step(self, control: ErrorControl, term: Any, t1: Array, slope: Array, noise: Any) -> Trial:
        """Try a step to `t1 (member,)` under the diffrax `term`."""
        state = control.state
        solver, slack = self._solver(control, term, lax.stop_gradient(t1 - state.t), noise)
        z, error, dense, last, _ = solver.step(term, state.t, t1, state.z, None, slope, False)
        return Trial(z, error, last, slack, [slope, *dense["k"][1:] / (t1 - state.t)])

    def _solver(self, control: ErrorControl, term: Any, h: Array, noise: Any) -> tuple[Any, Any]:
        return UnrolledDopri8(unroll=False), control.slack(abs(h * noise))

    @property
    def compact(self) -> "Stepper":
        """The same method, with the model compiled as few times as it can be."""
        return self

    def root(self, ratio: Array) -> Array:
        """The factor by which a step with this ratio of errors was too long."""
        return jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))

    def interpolate(self, h: Array, x0: Array, x1: Array, v0: Array, v1: Array) -> Hermite:
        """A quantity over a step of size `h`, from its values and velocities at both ends."""
        return Hermite.through(x0, x1, h * v0, h * v1)


class Fast(Stepper):
    """In fixed coordinates. The last stage of a step is the first of the next.

    Unless it may `unroll` the stages, it is slower to run but far quicker to compile.
    """

    def __init__(self, unroll: bool = True) -> None:
        self.unroll = unroll

    @property
    def compact(self) -> Stepper:
        return Fast(unroll=False)

    def init(
        self, field: VectorField, tolerances: Tolerances, state: SolverState
    ) -> tuple[SolverState, Array]:
        state, slope = super().init(field, tolerances, state)
        rare = (state.status == Status.OK) & largest(too_rare(field, state))
        state = state._replace(status=jnp.where(rare, HANDOVER, state.status))
        if field.piecewise:  # `prepare` finds the slope afresh
            return state, slope
        slope = _slope(field, state)
        return with_first_step(field, tolerances, state, slope), slope

    def prepare(
        self, field: VectorField, tolerances: Tolerances, state: SolverState, carried: Array
    ) -> tuple[SolverState, Array, Any]:
        state = state if field.logarithms else switch_coordinates(field, state)
        if not field.piecewise:
            return state, carried, 0
        slope = _slope(field, state)
        return with_first_step(field, tolerances, state, slope), slope, 0

    def step(self, control: ErrorControl, term: Any, t1: Array, slope: Array, noise: Any) -> Trial:
        program, state = control.field.system.trace(t1.dtype), control.state
        size = len(program.outputs) * len(program.operations)
        solver = UnrolledDopri8(unroll=self.unroll and size <= _UNROLL_UP_TO)
        z, error, stages = solver._attempt(term, state.t, t1, state.z, None, slope)
        return Trial(z, error, stages[-1], control.slack(0), stages)


class _Stiff(Stepper):
    """Kvaerno's implicit 5(4) pair."""

    def _solver(self, control: ErrorControl, term: Any, h: Array, noise: Any) -> tuple[Any, Any]:
        state = control.state
        newton_step = chord(lambda z: term.vf(state.t, z, None), state.z, h, len(state.u))
        slack = control.slack(abs(newton_step(h * noise)))
        return BlockKvaerno5(lax.stop_gradient(control.allowed(state.z, slack)), newton_step), slack

    def root(self, ratio: Array) -> Array:
        root = super().root(ratio)
        return root * jnp.sqrt(root)  # the power 3/16, for an error of fifth order


class Either(Stepper):
    """That of the careful tier, or if `stiff` at run time that of the stiff. A program that may
    need both then compiles all that they share only once."""

    def __init__(self, stiff: Array) -> None:
        self.stiff = stiff

    def step(self, control: ErrorControl, term: Any, t1: Array, slope: Array, noise: Any) -> Trial:
        def by(stepper: Stepper) -> Trial:
            trial = stepper.step(control, term, t1, slope, noise)
            unused = [jnp.zeros_like(slope)] * (STAGES - len(trial.stages))
            return trial._replace(stages=[*trial.stages, *unused][:STAGES])

        if control.field.system.size > MOST_STIFF_STATES:
            return by(Stepper())
        return lax.cond(self.stiff, lambda: by(_Stiff()), lambda: by(Stepper()))

    def root(self, ratio: Array) -> Array:
        return jnp.where(self.stiff, _Stiff().root(ratio), super().root(ratio))


def stepper_of(field: VectorField) -> Stepper:
    """That of the field's tier."""
    stepper = {Tier.FAST: Fast, Tier.CAREFUL: Stepper, Tier.STIFF: _Stiff}[field.config.tier]()
    return stepper.compact if field.config.compact else stepper
