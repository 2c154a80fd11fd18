"""The mean and the range of a model's outputs on each member's attractor."""

import numpy as np

from jaxeco._sequences import weyl_sequence
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, take
from jaxeco.evolution.averages import average_outputs
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_state
from jaxeco.integrate.quantities import outputs_kernel, reading, timed
from jaxeco.system import System

_CLOSED_RTOL, _WANDERING_RTOL = 1e-9, 1e-7
_MORE_STEPS = 32  # than a verdict may take, since those of an average are shorter
_PHASES = weyl_sequence(8)
_LAGS = np.array([0, 1, 37, 1000, 100_003])


def _repeating(
    evolution: Evolution, verdict: Verdict, like: Members, period: np.ndarray
) -> np.ndarray:
    """`(output, member)`: which are the same after whole periods, at states in the range."""
    engine, point = evolution.engine, to_state(verdict.point, evolution.populations)
    t = period * (_LAGS[:, None] + np.tile(_PHASES, 3))[..., None]
    y = np.repeat(np.stack([point, verdict.low, verdict.high], 1), len(_PHASES), 1)
    varied = tuple(np.resize(x, t.size) for x in like.varied)
    members = t.ravel(), np.tile(y.reshape(len(y), -1), len(_LAGS)), varied
    values = engine.evaluate(outputs_kernel, members, engine.params).reshape(-1, *t.shape)
    with np.errstate(invalid="ignore"):
        change, size = abs(values - values[:, :1]).max(2), abs(values[:, :1]).max(2)
        return (change <= CRITERIA.periodic_output * (1000 + _LAGS[:, None]) * size).all(
            1
        ) & ~np.isnan(period)


def long_run_outputs(
    evolution: Evolution, system: System, verdict: Verdict, like: Members, max_steps: int
) -> tuple[np.ndarray, list[str]]:
    """`(3, output, member)`: the mean, minimum and maximum; and advice about any that are NaN for
    a reason that the verdict does not show. `system` is the model's own, with its period."""
    engine, of_time, notes = evolution.engine, timed(system), []
    found = np.full((3, len(of_time), like.size), np.nan)
    known = verdict.known & (verdict.kind != Kind.HETEROCLINIC)
    rests, period = known & (verdict.duration == 0), evolution.time_step(like)
    if of_time.any():
        period = np.where(rests, evolution.period_at_rest(system, like), period)
    duration = np.where(rests, period, verdict.duration)
    closed = rests | ~np.isnan(verdict.period) | (verdict.low == verdict.high).all(0)
    for chosen, rtol in ((closed, _CLOSED_RTOL), (~closed, _WANDERING_RTOL)):
        if len(i := np.flatnonzero(known & chosen & (duration > 0))):
            found[..., i], arrived = average_outputs(
                evolution.tightened(rtol).engine,
                evolution.averaging,
                members_at(verdict.point[:, i], take(like, i), evolution.populations),
                duration[i],
                ~closed[i] & (verdict.kind[i] != Kind.CHAOTIC),
                min(_MORE_STEPS * max_steps, 2**30),
            )
            notes += [
                "Some outputs are NaN because their orbits could not be averaged. Raise max_steps, "
                "or smooth an output that keeps jumping."
            ] * (not arrived.all())
    if len(i := np.flatnonzero(rests)):
        y = engine.system.wrapped(to_state(verdict.point[:, i], evolution.populations))
        members = np.zeros(len(i)), y, take(like.varied, i)
        values = engine.evaluate(outputs_kernel, members, engine.params)
        found[..., i] = np.where(of_time[:, None], found[..., i], values)
    if of_time.any() and len(i := np.flatnonzero(known)):
        drifts = of_time[:, None] & ~_repeating(evolution, *take((verdict, like, period), i))
        found[..., i] = np.where(drifts, np.nan, found[..., i])
        notes += [
            f"The output {name} depends on t, and is NaN where it does not repeat with the orbit. "
            "If it repeats, give `period=` (--period); otherwise use simulate."
            for name in np.array(system.outputs.names)[drifts.any(1)]
        ]
    found[:, reading(system, evolution.invariants.counters)] = np.nan
    return found, notes
