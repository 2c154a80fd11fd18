"""A certificate put to the test: a scan of the original model under the same pulses."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco._messages import JaxecoWarning
from jaxeco.attractors.scan import scan
from jaxeco.criteria import CRITERIA
from jaxeco.integrate.status import Flag, Status
from jaxeco.system import Model, Pulse, system_of

_MOST_AXES = 6
_FIRST_STEPS = 1000


class Outcome(Flag):
    """What the pulsed model does from some starts."""

    DIES_OUT = 0
    UNDECIDED = 1
    PERSISTS = 2


@dataclass(frozen=True)
class _Jump:
    strength: str
    direction: str

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return (jnp.eye(len(y)) + p[self.strength] * p[self.direction]) @ y


def _headings(own: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """Unit vectors towards the model's start, along the diagonal, and along the first axes."""
    rows = np.vstack([own, np.ones(len(own)), np.eye(len(own))[:_MOST_AXES]])
    rows = np.vstack([rows, np.where(populations, rows, -rows)])
    rows = rows[rows.any(1)]
    return np.unique(rows / np.hypot.reduce(abs(rows), 1, keepdims=True) + 0.0, axis=0)


def _outcomes(pulsed: Model, samples: Any, max_steps: int, progress: bool | None) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=JaxecoWarning):  # `Outcome` tells
        found = scan(pulsed, samples=samples, max_steps=max_steps, progress=progress)
    extent = np.maximum(abs(found["state_min"].values), abs(found["state_max"].values))
    start = np.max([abs(samples[name]) for name in pulsed.state_names], 0)
    away, status = extent > CRITERIA.at_origin * start[:, None], found["status"].values
    alive = np.where(system_of(pulsed).populations, found["survives"], away).any(1)
    return np.select(
        [status == Status.UNBOUNDED, status != Status.OK, alive],
        [Outcome.PERSISTS, Outcome.UNDECIDED, Outcome.PERSISTS],
        Outcome.DIES_OUT,
    )


def trials(
    model: Model, direction: np.ndarray, reach: xr.DataArray, max_steps: int, progress: bool | None
) -> dict[str, xr.DataArray]:
    """For each cell of `reach`: the outcome from starts that far out, and from the model's own."""
    own, populations = np.array(list(model.states.values())), system_of(model).populations
    radius = reach.values.reshape(-1, 1, 1)
    edge = np.where(radius > 0, radius * _headings(own, populations), own)
    starts = np.concatenate([edge, np.broadcast_to(own, (len(edge), 1, len(own)))], 1)
    spare = "_" * max(map(len, (*model.state_names, *model.param_names)))
    names = {k: k + spare for k in ("interval", "strength", "direction")}
    added = {names["interval"]: 1.0, names["strength"]: 0.0, names["direction"]: direction}
    pulsed = Model(  # without any declared period: the equations do not depend on t
        system_of(model).function,
        states=model.states,
        params={**model.params, **added},
        signed=model.signed,
        pulses=[Pulse(_Jump(names["strength"], names["direction"]), every=names["interval"])],
    )
    samples = dict(zip(model.state_names, starts.reshape(-1, len(own)).T, strict=True))
    for name in ("interval", "strength"):
        cells = reach[name].broadcast_like(reach).transpose(*reach.dims)
        samples[names[name]] = np.repeat(cells.values, starts.shape[1])
    codes = np.full(starts.shape[:2], Outcome.UNDECIDED, np.int8)
    waiting, steps = np.ones(codes.shape, bool), min(_FIRST_STEPS, max_steps)
    while waiting.any():
        chosen = {name: column[waiting.ravel()] for name, column in samples.items()}
        codes[waiting] = _outcomes(pulsed, chosen, steps, progress)
        # Survivors are slow to settle, and one of them answers for its whole cell.
        waiting = (codes == Outcome.UNDECIDED) & (steps < max_steps)
        waiting[(codes[:, :-1] == Outcome.PERSISTS).any(1)] = False
        steps = min(4 * steps, max_steps)
    within = np.hypot.reduce(abs(own)) <= radius[:, 0, 0]  # the model's start then counts too
    codes[within, 0] = codes[within][:, [0, -1]].max(1)
    codes = codes.reshape(*reach.shape, -1)
    return {
        name: reach.copy(data=values).assign_attrs(Outcome.attributes())
        for name, values in (
            ("outcome", codes[..., :-1].max(-1)),
            ("start_outcome", codes[..., -1]),
        )
    }
