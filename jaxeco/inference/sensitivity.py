"""`sensitivity`: how a trajectory changes with each parameter and start."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco._messages import unknown
from jaxeco.ensemble.backend.devices import on_host
from jaxeco.ensemble.grid import require_concrete
from jaxeco.ensemble.results import make_result
from jaxeco.integrate.field import Configuration
from jaxeco.integrate.solve import MAX_STEPS, absolute_errors, integrate_lanes
from jaxeco.integrate.state import Tolerances, initial_state
from jaxeco.system import Model, check_count, check_range, check_times, system_of


def check_names(model: Model, argument: str, names: Iterable[str]) -> list[str]:
    """Distinct names of states and of parameters that are numbers."""
    known = {**model.params, **model.states}
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise ValueError(f"In `{argument}`: " + unknown("state or parameter", name, known))
        if np.ndim(known[name]):
            raise ValueError(f"{name} is an array. Differentiate `solve` for it, or name numbers.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{argument}` must name at least one state or parameter, each once.")
    return names


class Variations(NamedTuple):
    """For each set of values: the trajectory, its derivatives, and the status."""

    y: np.ndarray
    slopes: np.ndarray
    status: np.ndarray


@on_host()
def variations(
    model: Model, names: list[str], values: np.ndarray, ts: np.ndarray, settings: tuple[Any, ...]
) -> Variations:
    """What `jacfwd` of `solve` gives for each row of `values (set, name)`, as one batch."""
    (sets, count), dtype = values.shape, jnp.result_type(float)
    units = np.where(values == 0, 1, abs(values))
    own = dict(zip(names, np.repeat(values, count, 0).T, strict=True))
    seeds = dict(zip(names, (np.eye(count) * units[:, None]).reshape(-1, count).T, strict=True))
    zero = np.zeros(sets * count)
    y0 = jnp.array([own.get(k, v + zero) for k, v in model.states.items()], dtype)
    v0 = jnp.array([seeds.get(k, zero) for k in model.states], dtype)
    varied = tuple(i for i, name in enumerate(model.param_names) if name in own)
    params = [jnp.asarray(own.get(k, v), dtype) for k, v in model.params.items()]
    dparams = [jnp.asarray(seeds[model.param_names[i]], dtype) for i in varied]
    times = jnp.asarray(ts, dtype)
    state = initial_state(times[0], y0)._replace(tangent=v0)
    found, status = integrate_lanes(
        Configuration(system_of(model), varied), state, params, dparams, times, settings
    )
    out = np.asarray(found, float).reshape(len(ts), 2, len(y0), sets, count)
    slopes = out[:, 1].transpose(2, 0, 1, 3) / units[:, None, None]
    return Variations(
        out[:, 0, ..., 0].transpose(2, 0, 1), slopes, np.reshape(status, values.shape).max(1)
    )


def sensitivity(
    model: Model,
    ts: Any,
    *,
    wrt: Iterable[str] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> xr.Dataset:
    """Derivatives of the trajectory with respect to the names in `wrt`; by default, to every
    parameter that is a number and every starting state.

    Returns:
        `trajectory (time, state)`; `sensitivity (time, state, wrt)`; `elasticity`, the same in
        percent per percent, and NaN where a state is zero; and `status`.
    """
    require_concrete(model)
    known, times = {**model.params, **model.states}, check_times(ts, jnp.result_type(float))
    names = check_names(
        model, "wrt", [k for k, v in known.items() if not np.ndim(v)] if wrt is None else wrt
    )
    tolerances = Tolerances.checked(rtol, atol, times[0], times[-1], jnp.result_type(float))
    settings = {
        "rtol": float(tolerances.rtol),
        "atol": float(tolerances.atol),
        "max_steps": check_count("max_steps", max_steps),
    }
    check_range(known, jnp.result_type(float))
    values = np.array([known[name] for name in names])
    errors = absolute_errors(model, times[0], atol, tolerances.atol)
    accuracy = (settings["rtol"], errors, settings["max_steps"])
    (y,), (slopes,), (status,) = variations(model, names, values[None], times, accuracy)
    dims = ("time", "state", "wrt")
    variables = {
        "trajectory": (dims[:2], y),
        "sensitivity": (dims, slopes),
        "elasticity": (dims, slopes * values / np.where(y == 0, np.nan, y)[..., None]),
        "status": ((), np.int8(status)),
    }
    return make_result("sensitivity", model, settings, variables, {"time": times, "wrt": names})
