"""`solve`: one trajectory as a pure, differentiable JAX function."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxeco._messages import JaxecoWarning
from jaxeco.integrate.driver import Arrival, Driver, Run
from jaxeco.integrate.field import Configuration, VectorField, depth_limit
from jaxeco.integrate.plain import check_engine, plain_solve
from jaxeco.integrate.starts import absolute_units, check_totals, start_sizes
from jaxeco.integrate.state import HANDOVER, SolverState, Tier, Tolerances, initial_state
from jaxeco.integrate.status import ADVICE, Status
from jaxeco.integrate.stiffness import DETECT_EVERY, choose_tier
from jaxeco.system import (
    Model,
    System,
    check_count,
    check_range,
    check_times,
    is_traced,
    require_model,
    system_of,
)

MAX_STEPS = 1_000_000


class _Run(NamedTuple):
    state: SolverState
    done: Array
    """How many outputs each member has produced."""
    ys: Array
    """`(time, state, member)`, with tangents stacked beneath the states."""


def _outputs(state: SolverState) -> Array:
    if state.tangent is None:
        return state.y
    return jnp.concatenate([state.y, state.tangent * jnp.where(state.logged, state.y, 1)])


@functools.partial(jax.jit, static_argnums=0)
def _run_tier(
    config: Configuration,
    params: Any,
    dparams: Any,
    tolerances: Tolerances,
    ts: Array,
    limit: Array,
    run: _Run,
) -> _Run:
    driver = Driver(VectorField(config, params, dparams), tolerances)

    def running(run: _Run) -> Array:
        return (run.state.status == Status.OK) & (run.done < len(ts))

    def stretch(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        run, slope = carry
        state, live, k = run.state, running(run), jnp.minimum(run.done, len(ts) - 1)
        pause = jnp.minimum((state.steps // DETECT_EVERY + 1) * DETECT_EVERY, limit)
        state, slope, pending, _ = driver.advance(Run(state, slope, live), Arrival(ts[k]), pause)
        arrived, paused = live & ~pending, pending & (state.status == Status.OK)
        status = jnp.where(paused & (state.steps >= limit), Status.STEP_LIMIT, state.status)
        if config.tier != Tier.STIFF:
            still, at, rule = lax.stop_gradient((params, state, tolerances))
            tiers = lax.cond(
                paused.any(),
                lambda: choose_tier(VectorField(config, still), rule, at),
                lambda: jnp.zeros_like(status),
            )
            stiff = paused & (status == Status.OK) & (tiers == Tier.STIFF)
            status = jnp.where(stiff, HANDOVER, status)
        # Members that have not arrived write past the end, which is dropped.
        rows = jnp.where(arrived, k, len(ts))
        ys = run.ys.at[rows, :, jnp.arange(len(k))].set(_outputs(state).T, mode="drop")
        return _Run(state._replace(status=status.astype(jnp.int32)), run.done + arrived, ys), slope

    state = run.state
    state, slope = driver.init(state._replace(status=jnp.maximum(state.status, 0)))
    start = (run._replace(state=state), slope)
    return lax.while_loop(lambda carry: running(carry[0]).any(), stretch, start)[0]


@functools.partial(jax.jit, static_argnums=0)
def _surviving(config: Configuration, params: Any, state: SolverState) -> Array:
    """The part of a starting perturbation that lasts beyond the first instant.

    A trace of an absent population is gone at once under a constant harvest. Under a root it is
    eaten at once, and what is left is its effect on the eaters.
    """
    field = VectorField(config, params).during(state.t)
    absent = field.populations & (state.u == 0) & (state.tangent != 0)

    def effect(depth: Array) -> Array:
        point, push = jnp.where(absent, depth, state.u), jnp.where(absent, state.tangent, 0)
        return jax.jvp(lambda y: field.plain(state.t, y), (point,), (push,))[1]

    limit = depth_limit(state.u.dtype)
    near, nearer = lax.map(effect, jnp.array([limit**0.5, limit], state.u.dtype))
    own, less = ((x * state.tangent * absent).sum(0) for x in (nearer, near))
    eaten = (own < 0) & (own < 10 * less) & (own < -1e3 * (state.tangent**2 * absent).sum(0))
    used = nearer * (state.tangent**2 * absent).sum(0) / jnp.where(eaten, own, 1)
    tangent = jnp.where(eaten, jnp.where(absent, 0, state.tangent - used), state.tangent)
    return jnp.where(absent & (field.plain(state.t, state.u) < 0), 0, tangent)


def integrate_lanes(
    config: Configuration, state: SolverState, params: Any, dparams: Any, ts: Array, settings: Any
) -> tuple[Array, Array]:
    """Outputs `(time, state, member)` and statuses, from the careful tier and then the stiff."""
    rtol, atol, limit = settings
    tolerances = Tolerances(rtol, atol, ts[0], ts[-1])
    first = _outputs(state)
    if state.tangent is not None:
        state = state._replace(tangent=_surviving(config, list(params), state))
    ys = jnp.full((len(ts), *first.shape), jnp.nan, first.dtype).at[0].set(first)
    run = _Run(state, jnp.ones_like(state.steps), ys)
    for tier in (Tier.CAREFUL, Tier.STIFF):
        config = Configuration(config.system, config.varied, tier)
        run = _run_tier(config, list(params), dparams, tolerances, ts, limit, run)
        if not is_traced(run.state.status) and not (run.state.status == HANDOVER).any():
            break
    return run.ys, run.state.status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    system: System, starts: Sequence[Array], params: Sequence[Array], ts: Array, settings: Any
) -> tuple[Array, Array]:
    state = initial_state(ts[0], jnp.stack(starts)[:, None])
    ys, status = integrate_lanes(Configuration(system), state, params, None, ts, settings)
    return ys[..., 0], status[0].astype(ys.dtype)


def _solve_jvp(system: System, primals: Any, tangents: Any) -> Any:
    """Integrate the variational equations, one lane for each number that is being perturbed.

    The whole Jacobian is formed and then applied. That is linear in the tangents, so JAX can
    transpose it for reverse mode, with memory that does not grow with the number of steps.
    """
    starts, params, ts, settings = primals
    n, values, changes = len(starts), [*starts, *params], [*tangents[0], *tangents[1]]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    timed = not isinstance(tangents[2], SymbolicZero)
    ends = np.cumsum([0, *(values[i].size for i in moving)])
    lanes = max(1, int(ends[-1]) + timed)
    # Perturbing each number by its own size makes one tolerance fit every lane.
    units = {i: lax.stop_gradient(jnp.where(values[i] == 0, 1, abs(values[i]))) for i in moving}
    seeds = {
        i: np.eye(values[i].size, lanes, start, ts.dtype).reshape(*values[i].shape, lanes)
        * units[i][..., None]
        for i, start in zip(moving, ends, strict=False)
    }
    y0 = jnp.stack(starts)
    v0 = jnp.stack([seeds.get(i, jnp.zeros(lanes, ts.dtype)) for i in range(n)])
    if timed:  # starting later is starting from one step back along the flow
        back = -_rates(system, params, ts[:1], y0[None])[0]
        v0 = v0.at[:, -1].set(back)
    varied = tuple(i - n for i in moving if i >= n)
    spread = [
        jnp.broadcast_to(p[..., None], (*p.shape, lanes)) if i in varied else p
        for i, p in enumerate(params)
    ]
    state = initial_state(ts[0], jnp.broadcast_to(y0[:, None], v0.shape))._replace(tangent=v0)
    dparams = [seeds[i + n] for i in varied]
    out, status = integrate_lanes(
        Configuration(system, varied), state, spread, dparams, ts, settings
    )
    ys, jacobian = out[:, :n, 0], out[:, n:]
    weights = [jnp.ravel(changes[i] / units[i]) for i in moving]
    weights += [tangents[2][:1]] if timed else []
    dys = jacobian @ jnp.concatenate(weights) if weights else jnp.zeros_like(ys)
    if timed:
        dys += _rates(system, params, ts, ys) * tangents[2][:, None]
    code = status.max().astype(ys.dtype)
    return (ys, code), (dys, jnp.zeros_like(code))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _rates(system: System, params: Any, ts: Array, ys: Array) -> Array:
    field = VectorField(Configuration(system), params).during(ts)
    absent = field.populations & (ys.T == 0)
    return field.rates(ts, ys.T, jnp.zeros_like(absent), absent).T


def warn_of_pulse_at_start(model: Model, ts: Any) -> None:
    """A start is the state just after any pulse at that time. Say so if a first pulse is lost."""
    schedule = system_of(model).schedule
    timing = {name: value for name, value in model.params.items() if name in schedule.parameters}
    if not schedule.pulses or is_traced((timing, ts)):
        return
    with jax.ensure_compile_time_eval():
        for pulse, series in zip(schedule.pulses, schedule.series(timing), strict=False):
            if (pulse.at or pulse.first is not None) and min(series.firsts) == ts[0]:
                warnings.warn(
                    f"The pulse at the starting time, {ts[0]:g}, is taken to have happened "
                    "already. Put its effect into the starting state, or start earlier.",
                    JaxecoWarning,
                    stacklevel=3,
                )


def absolute_errors(model: Model, t0: Any, atol: Any, default: Any) -> Any:
    """`(state, 1)`: `atol`, or the `default` in the model's units. Checks declared totals."""
    system, params, given = system_of(model), [*model.params.values()], [*model.states.values()]
    y0 = jnp.array(given) if is_traced((model, t0)) else np.array(given)
    check_totals(system, (), t0, y0[:, None], params)
    return default * absolute_units(system, y0, start_sizes(system, t0, y0, params), atol)


def solve(
    model: Model,
    ts: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    engine: str = "blocks",
    solver: Any = None,
    step: float | None = None,
) -> Array:
    """The trajectory `(time, state)` at the times `ts`, starting at `ts[0]`.

    It is pure: use it under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Rows after a failure
    are NaN, with a warning outside those transformations. The options are those of `simulate`.

    >>> import jaxeco as je
    >>> decay = je.Model.from_equations({"N": "-N"}, states={"N": 1})
    >>> print(f"{solve(decay, [0, 500])[-1, 0]:.4e}")
    7.1246e-218
    """
    model, dtype = require_model(model), jnp.result_type(float)
    times = jnp.asarray(ts if is_traced(ts) else check_times(ts, dtype), dtype)
    if times.ndim != 1 or not times.size:
        check_times(np.zeros(times.shape))
    tolerances = Tolerances.checked(rtol, atol, times[0], times[-1], dtype)
    tolerances = Tolerances(*(jnp.asarray(x, dtype) for x in tolerances))
    limit = check_count("max_steps", max_steps)
    check_range({**model.states, **model.params}, dtype)
    starts = [jnp.asarray(x, dtype) for x in model.states.values()]
    params = [jnp.asarray(x, dtype) for x in model.params.values()]
    system = system_of(model)
    warn_of_pulse_at_start(model, ts)
    if is_traced([part.trace(dtype).constants for part in (system, *system.jumps)]):
        raise TypeError(
            "The model function closes over a value that JAX is tracing. Declare it in "
            "`params` and set it with model.replace(name=value)."
        )
    if plain := check_engine(system, engine, solver, step):
        ys, status, _ = plain_solve(
            system, plain, limit, jnp.stack(starts), params, times, tolerances
        )
    else:
        errors = absolute_errors(
            model, times[0] if is_traced(ts) else np.ravel(ts)[0], atol, tolerances.atol
        )
        settings = (tolerances.rtol, jnp.asarray(errors, dtype), jnp.int32(limit))
        ys, status = _solve(system, starts, params, times, settings)
    if not is_traced((ys, status)) and status != Status.OK:
        advice = ADVICE[Status(int(status))]
        warnings.warn(f"The solution {advice}. Later rows are NaN.", JaxecoWarning, stacklevel=2)
    # What `replace` and `check_times` refuse cannot be seen while tracing; it gives NaN instead.
    negative = (system.populations & (jnp.stack(starts) < 0)).any()
    return ys * jnp.where(negative | (jnp.diff(times) < 0).any(), jnp.nan, 1).astype(dtype)
