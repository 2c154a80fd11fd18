"""`solve`: one trajectory as a pure, differentiable JAX function."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxeco._docstrings import documented
from jaxeco._messages import JaxecoWarning
from jaxeco.integrate.autodiff.operations import Trajectory, Variation
from jaxeco.integrate.autodiff.primitive import apply
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.plain import check_engine, plain_solve
from jaxeco.integrate.starts import absolute_units, check_totals, start_sizes
from jaxeco.integrate.state import Tolerances, initial_state
from jaxeco.integrate.status import ADVICE, Status
from jaxeco.integrate.switching.piece import field_at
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
from jaxeco.system.numbers import start_of

MAX_STEPS = 1_000_000


def _vector(starts: Sequence[Any]) -> Array:
    """From a number or an array for each declared state."""
    return jnp.concatenate([jnp.ravel(x) for x in starts])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    system: System, starts: Sequence[Array], params: Sequence[Array], ts: Array, settings: Any
) -> tuple[Array, Array]:
    ys, status = apply(Trajectory(system), ts, _vector(starts), *settings, *params)
    return ys, status


def _solve_jvp(system: System, primals: Any, tangents: Any) -> Any:
    """The change is a linear operation of its own, whose transpose is the adjoint method."""
    (starts, params, ts, settings), (dstarts, dparams, dts, _) = primals, tangents
    ys, status = _solve(system, *primals)
    timed = not isinstance(dts, SymbolicZero)
    if timed and system.discrete:
        raise TypeError("A map has no derivative by its times. Differentiate by its values.")
    moving = tuple(i for i, x in enumerate(dparams) if not isinstance(x, SymbolicZero))
    fixed = [isinstance(x, SymbolicZero) for x in dstarts]
    states = tuple(np.flatnonzero(~np.repeat(fixed, [x.size for x in starts])).tolist())
    y0, dys = _vector(starts), jnp.zeros_like(ys)
    dy0 = _vector([jnp.zeros_like(starts[i]) if fixed[i] else x for i, x in enumerate(dstarts)])
    if timed:  # starting later is starting from one step back along the flow
        rates = _rates(system, params, ts, ys)
        states, dy0, dys = tuple(range(len(y0))), dy0 - rates[0] * dts[0], rates * dts[:, None]
    if states or moving:
        given = (ts, y0, *settings, *params, dy0, *(dparams[i] for i in moving))
        change = apply(Variation(system, states, moving), *given)[0]
        dys = dys + change if timed else change
    return (ys, status), (dys, jnp.zeros_like(status))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _rates(system: System, params: Any, ts: Array, ys: Array) -> Array:
    field = VectorField(Configuration(system), params).during(ts)
    field = field_at(field, initial_state(ts, ys.T))
    absent = field.populations & (ys.T == 0)
    return field.rates(ts, ys.T, jnp.zeros_like(absent), absent).T


def warn_of_pulse_at_start(model: Model, ts: Any) -> None:
    """A start is the state just after any pulse at that time. Say so if a first pulse is lost."""
    if not (schedule := system_of(model).schedule).pulses:
        return
    timing = {name: value for name, value in model.params.items() if name in schedule.parameters}
    if is_traced((timing, ts)):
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
    y0 = _vector(given) if is_traced(given) else start_of(model)
    check_totals(system, (), t0, y0[:, None], params)
    return default * absolute_units(system, y0, start_sizes(system, t0, y0, params), atol)


@documented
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
    """One trajectory, as a JAX array that can be differentiated.

    It is pure: use it under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. A gradient costs a few
    solves, however many numbers it is taken by.

    Args:
        step: With `engine="diffrax"`, a fixed step size.

    Returns:
        The states, with the shape `(time, state)`. Rows after a failure are NaN, with a warning
        outside those transformations.

    Examples:
        >>> import jaxeco as je
        >>> decay = je.Model.from_equations({"N": "-N"}, states={"N": 1})
        >>> print(f"{je.solve(decay, [0, 500])[-1, 0]:.4e}")
        7.1246e-218

    References:
        Kidger, *On neural differential equations*, for differentiating through a solver's steps.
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
    system.check_times(() if is_traced(ts) else ts)
    warn_of_pulse_at_start(model, ts)
    if is_traced([part.trace(dtype).constants for part in system.parts]):
        raise TypeError(
            "The model function closes over a value that JAX is tracing. Declare it in "
            "`params` and set it with model.replace(name=value)."
        )
    if plain := check_engine(system, engine, solver, step):
        ys, status, _ = plain_solve(
            system, plain, limit, _vector(starts), params, times, tolerances
        )
    else:
        errors = absolute_errors(
            model, times[0] if is_traced(ts) else np.ravel(ts)[0], atol, tolerances.atol
        )
        accuracy = lax.stop_gradient((tolerances.rtol, jnp.asarray(errors, dtype)[:, 0]))
        settings = (*accuracy, jnp.int32(limit))
        ys, status = _solve(system, starts, params, times, settings)
    if not is_traced((ys, status)) and status != Status.OK:
        advice = ADVICE[Status(int(status))]
        warnings.warn(f"The solution {advice}. Later rows are NaN.", JaxecoWarning, stacklevel=2)
    # What `replace` and `check_times` refuse cannot be seen while tracing; it gives NaN instead.
    negative = (system.populations & (_vector(starts) < 0)).any()
    return ys * jnp.where(negative | (jnp.diff(times) < 0).any(), jnp.nan, 1).astype(dtype)
