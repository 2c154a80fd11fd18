"""Cycles: limit cycles of a flow, and periodic points of a map."""

from typing import Any

import numpy as np

from jaxeco.attractors.shooting import Guess, find_cycles
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.attractors.window import Window, WindowTest, differ
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import put, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import to_state


def _returns(window: Window) -> np.ndarray:
    """Whether the orbit has come back to its start. If it is unstable, exactly and many times."""
    gap, turns = (
        window.orbit.statistics.best_gap,
        window.orbit.elapsed / window.orbit.statistics.best_time,
    )
    held = (window.repeats | ~window.moving) & (gap < CRITERIA.exact_return)
    held &= turns > CRITERIA.exact_turns
    return np.where(window.calm, gap < CRITERIA.near_return, held)


def _closed(evolution: Evolution, window: Window) -> Verdict:
    """The Lyapunov exponent is that across the orbit."""
    shot = find_cycles(evolution, Guess.of(window, window.orbit.statistics.best_time))
    cycle, now = shot.cycle, window.now
    # On an unstable cycle for the whole window: a symmetry or a boundary holds it there.
    held = (
        shot.found
        & (shot.distance < CRITERIA.on_cycle)
        & (window.orbit.growth > CRITERIA.stretched)
    )
    for ours, theirs in ((shot.low, now.low), (shot.high, now.high)):
        held &= differ(ours, theirs, now.weight) < CRITERIA.same_range
    neutral = cycle.neutral.any(0) & shot.captured
    kind = np.select([neutral, shot.captured | held], [Kind.NEUTRAL, Kind.CYCLE], Kind.NONE)
    return window.verdict(evolution.populations, kind)._replace(
        stable=shot.captured,
        period=cycle.period,
        lyapunov=np.where(neutral, 0, np.log(abs(cycle.multipliers[0])) / cycle.period),
        duration=cycle.period,
        mean=cycle.mean,
        low=cycle.low,
        high=cycle.high,
        survives=shot.high > -np.inf,
        point=shot.point,
    )


def _limit_cycle(evolution: Evolution, window: Window) -> Verdict:
    verdict = _closed(evolution, window)
    verdict.lyapunov[verdict.stable] = 0  # along the orbit
    return verdict


def _knocked_off(evolution: Evolution, window: Window, i: np.ndarray, period: Any) -> np.ndarray:
    """Which of the members `i`, each on an unstable cycle, leave it after a nudge that keeps any
    symmetry. Only rounding held those there, as it now and then does in a chaotic map."""
    members, own = take(window.members, i), take(window, i)
    evolution.set_apart(members, own.now.pace, np.ones(len(i)))
    duration = period * np.ceil(own.orbit.elapsed / period)
    after = evolution.observe(members, duration, 4 * own.steps)
    put(window.members, i, members)
    return ~(differ(after.point, own.orbit.point, own.now.weight) < CRITERIA.closed)


def _periodic_point(evolution: Evolution, window: Window) -> Verdict:
    """It is a cycle, unless the orbit is constant."""
    verdict, populations, scale = (
        _closed(evolution, window),
        evolution.populations,
        window.now.scale,
    )
    y, kind = to_state(verdict.point, populations), verdict.kind
    unit = np.where(populations[:, None], y, scale)
    still = (verdict.high - verdict.low <= CRITERIA.constant * unit).all(0)
    kind[still & (kind == Kind.CYCLE)] = Kind.EQUILIBRIUM
    # A very rare species with a weak Allee effect hardly changes, but is on no continuum.
    rare = (
        populations[:, None]
        & np.isfinite(verdict.point)
        & (verdict.high < CRITERIA.at_rest * scale)
    )
    kind[rare.any(0) & (kind == Kind.NEUTRAL)] = Kind.NONE
    held = (kind == Kind.CYCLE) & ~verdict.stable & evolution.rounds_onto_cycles
    if len(i := np.flatnonzero(held)):
        kind[i[_knocked_off(evolution, window, i, verdict.period[i])]] = Kind.NONE
    mean, low, high = (np.where(still, y, x) for x in (verdict.mean, verdict.low, verdict.high))
    return verdict._replace(
        mean=mean, low=low, high=high, period=np.where(still, np.nan, verdict.period)
    )


LIMIT_CYCLE = WindowTest(lambda _, x: x.moving & _returns(x), _limit_cycle)
PERIODIC_POINT = WindowTest(
    lambda _, x: x.orbit.intact & (x.before.pace > 0) & _returns(x), _periodic_point
)
