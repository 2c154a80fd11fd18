"""`engine="diffrax"`: one ordinary `diffeqsolve` for each member, with any diffrax solver."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxeco._messages import unknown
from jaxeco.criteria import CRITERIA
from jaxeco.integrate.field import Configuration, VectorField, depth_limit
from jaxeco.integrate.state import Tolerances
from jaxeco.integrate.status import Status
from jaxeco.system import System


class Plain(NamedTuple):
    """A diffrax solver, and its fixed step size if it has one."""

    solver: Any
    step: Any


def check_engine(system: System, engine: str, solver: Any, step: float | None) -> Plain | None:
    """The settings of the plain engine, or None for the block engine."""
    if engine not in ("blocks", "diffrax"):
        raise ValueError(unknown("engine", engine, ("blocks", "diffrax")))
    if engine == "blocks":
        if solver is not None or step is not None:
            raise ValueError(
                '`solver` and `step` belong to the plain engine: add engine="diffrax".'
                + " Or for noisy paths, add `replicates`." * bool(system.noise or system.reactions)
            )
        return None
    if system.discrete:
        raise ValueError('engine="diffrax" solves differential equations, not maps. Leave it out.')
    if system.schedule.pulses or system.schedule.breaks or system.triggers:
        raise ValueError(
            'engine="diffrax" knows nothing of pulses and breaks, or of cutoffs. Leave it out.'
        )
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be an instance such as diffrax.Tsit5(), not {solver!r}.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"{type(solver).__name__} cannot choose its steps. Pass one: step=0.01.")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"`step` must be a positive number, not {step!r}.")
    if step is not None and isinstance(solver, diffrax.AbstractImplicitSolver):
        chord = diffrax.VeryChord(rtol=1e-6, atol=1e-9)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, chord)
    return Plain(solver, None if step is None else jnp.asarray(step))


@eqx.filter_jit
def plain_solve(
    system: System,
    plain: Plain,
    max_steps: int,
    y0: Array,
    params: Sequence[Array],
    ts: Array,
    tolerances: Tolerances,
) -> tuple[Array, Array, Array]:
    """One member's trajectory, status and extinction times."""
    n, populations = system.size, system.populations
    field = VectorField(Configuration(system), params)

    def rates(t: Any, state: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        y = state[0][:, None]
        absent = populations[:, None] & (y <= 0)
        f = field.rates(jnp.reshape(t, 1).astype(y.dtype), y, jnp.zeros_like(absent), absent)
        # Beside each state runs a clock that stops at zero, and so reads the time of extinction.
        return f[:, 0], (populations & (y0 > 0) & (state[0] > 0)).astype(y0.dtype)

    def too_large(t: Array, y: tuple[Array, Array], args: None, **_: Any) -> Array:
        return abs(y[0]).max() > 1 / depth_limit(y0.dtype)

    def norm(error: tuple[Array, Array]) -> Array:
        return jnp.sqrt(jnp.sum(error[0] ** 2 + error[1] ** 2) / n + depth_limit(y0.dtype) ** 2)

    shortest = jnp.finfo(y0.dtype).eps * 1e-3 * (ts[-1] - ts[0])
    adaptive = diffrax.PIDController(
        tolerances.rtol, tolerances.atol, norm=norm, dtmin=shortest, force_dtmin=False
    )
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        plain.solver,
        ts[0],
        ts[-1],
        None if plain.step is None else plain.step.astype(ts.dtype),
        (y0, jnp.zeros_like(y0)),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=adaptive if plain.step is None else diffrax.ConstantStepSize(),
        event=diffrax.Event(too_large),
        max_steps=max_steps,
        throw=False,
    )
    ((ys, clocks), (last, _)), result = solution.ys, solution.result
    ys = ys.at[0].set(y0)
    reached = jnp.isfinite(ys).all(1, keepdims=True)
    grown = abs(last).max() > CRITERIA.far_grown * jnp.maximum(abs(y0).max(), 1)
    nudge = jnp.finfo(y0.dtype).eps ** 0.5 * (ts[-1] - ts[0])
    t, y = solution.ts[1][0], last[0]
    beyond = rates(t + nudge, (y + nudge * rates(t, (y, y), None)[0], y), None)[0]
    status = jnp.select(
        [
            reached.all(),
            result == diffrax.RESULTS.max_steps_reached,
            grown,
            jnp.isfinite(beyond).all(),
        ],
        [Status.OK, Status.STEP_LIMIT, Status.UNBOUNDED, Status.STALLED],
        Status.NON_FINITE,
    )
    ys = jnp.where(reached, jnp.where(populations & (ys < 0), 0, ys), jnp.nan)
    gone = populations & (y0 > 0) & (ys == 0)
    return (
        ys,
        status,
        jnp.where(gone.any(0), ts[0] + jnp.where(gone, clocks, jnp.inf).min(0), jnp.nan),
    )
