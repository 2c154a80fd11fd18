"""Chaos: a positive largest Lyapunov exponent, by Benettin's method, over a steady range."""

import numpy as np

from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.attractors.window import Window, WindowTest
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import put, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, point_of, to_state


def _stretches(evolution: Evolution, window: Window) -> np.ndarray:
    now, before = window.now.lyapunov, window.before.lyapunov
    steady = abs(now - before) < CRITERIA.steady_exponent * now
    return window.wanders(evolution) & steady & (window.orbit.growth > CRITERIA.stretched)


def _judge(evolution: Evolution, window: Window) -> Verdict:
    """Follow each orbit for further stretches. Their means give the exponent and its error.

    If a transient ends on the way, its member is moved to there.
    """
    populations, size = evolution.populations, len(window.size)
    share = np.maximum(
        CRITERIA.long_window / window.steps, CRITERIA.stretched / window.orbit.growth
    )
    duration, steps = share * window.orbit.elapsed, (share * window.steps).astype(int)
    verdict = window.verdict(populations, np.full(size, Kind.NONE))
    orbits, tangent = (
        members_at(window.community, window.members, populations),
        window.now.tangent.copy(),
    )
    sums, total, regular = np.zeros((2, size)), np.zeros(tangent.shape), np.zeros(size, int)
    going, count = np.arange(size), 0
    while len(going):
        some, count = take(orbits, going), count + 1
        some.state.t[:] = 0
        allowed = evolution.allowance(some, duration[going], 4 * steps[going])
        weight = window.now.weight[:, going]
        orbit = evolution.observe(
            some, duration[going], allowed, weight=weight, tangent=tangent[:, going]
        )
        put(orbits, going, some)
        found, rate, tangent[:, going] = (
            orbit.statistics,
            orbit.growth / orbit.elapsed,
            orbit.tangent,
        )
        sums[:, going] += rate, rate**2
        total[:, going] += found.total / orbit.elapsed
        verdict.low[:, going] = np.minimum(verdict.low[:, going], to_state(found.low, populations))
        verdict.high[:, going] = np.maximum(
            verdict.high[:, going], to_state(found.high, populations)
        )
        regular[going] = np.where(orbit.growth < CRITERIA.regular_growth, regular[going] + 1, 0)
        mean, square = sums[:, going] / count
        error = 2 * np.sqrt(np.maximum(square - mean**2, 0) / max(count - 1, 1))
        spent = count * steps[going] > 2 * window.max_steps[going]
        enough = (count >= CRITERIA.chaos_stretches) & (
            spent | (error < CRITERIA.exponent_error * mean)
        )
        confirmed = enough & orbit.intact & (regular[going] == 0) & (mean > error)
        verdict.kind[going[confirmed]] = Kind.CHAOTIC
        verdict.lyapunov[going], verdict.lyapunov_error[going] = mean, error
        verdict.mean[:, going] = verdict.survives[:, going] * total[:, going] / count
        going = going[~confirmed & ~(enough & spent) & orbit.intact & (regular[going] < 3)]
    ended = (regular >= 3) & (window.fall == 0).all(0)
    orbits.state.steps[:], orbits.state.t[:] = window.members.state.steps, 0
    put(window.members, ended, take(orbits, ended))
    return verdict._replace(point=point_of(orbits.state, populations))


def peaks_repeat(peaks: np.ndarray) -> np.ndarray:
    """`(member,)`: whether the last 16 `peaks (state, peak, member)` have a period of up to 8."""
    with np.errstate(invalid="ignore"):
        last, near = peaks[:, -16:], CRITERIA.repeating_peaks * np.ptp(peaks, axis=1)
        gaps = np.min([abs(last[:, k:] - last[:, :-k]).max(1) for k in range(1, 9)], 0)
    return (gaps <= near).any(0) & ~(gaps > near).any(0)


CHAOS = WindowTest(_stretches, _judge)
