"""Chaos: a positive largest Lyapunov exponent, by Benettin's method, over a steady range."""

import jax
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
    """Follow copies of each orbit for further stretches, whose means give the exponent and its
    error. The copies part within the first stretch.

    Chaotic transients end at a constant rate, so several short orbits find an end as well as one
    long one does, and they fill the lanes. If one ends on the way, its member is moved to there.
    """
    populations, size, copies = evolution.populations, len(window.size), CRITERIA.chaos_copies
    share = np.maximum(
        CRITERIA.long_window / window.steps, CRITERIA.stretched / window.orbit.growth
    )
    duration, steps = share * window.orbit.elapsed, (share * window.steps).astype(int)
    verdict = window.verdict(populations, np.full(size, Kind.NONE))
    lanes, owner = np.arange(size * copies).reshape(size, copies), np.arange(size).repeat(copies)
    point, like, tangent = take((window.community, window.members, window.now.tangent), owner)
    orbits, regular = members_at(point, like, populations), np.zeros((size, copies), int)
    evolution.set_apart(
        orbits, window.now.pace[owner], np.tile(np.linspace(0.1, 0.5, copies), size)
    )
    sums, total, going, count = (
        np.zeros((2, size)),
        np.zeros(window.fall.shape),
        np.argsort(steps),
        0,
    )
    while len(going):
        some, own = take(orbits, index := lanes[going].ravel()), owner[index]
        some.state.t[:] = some.state.steps[:] = 0
        allowed = evolution.allowance(some, duration[own], 4 * steps[own])
        weight = window.now.weight[:, own]
        orbit = evolution.survey(
            some, duration[own], allowed, weight=weight, tangent=tangent[:, index]
        )
        put((orbits, tangent), index, (some, orbit.tangent))
        orbit = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, copies), orbit)
        found, rate, new = orbit.statistics, orbit.growth / orbit.elapsed, copies if count else 1
        sums[:, going] += rate[:, :new].sum(1), (rate[:, :new] ** 2).sum(1)
        total[:, going] += (found.total / orbit.elapsed)[..., :new].sum(2)
        low, high = (
            to_state(found.low.min(2), populations),
            to_state(found.high.max(2), populations),
        )
        verdict.low[:, going] = np.minimum(verdict.low[:, going], low)
        verdict.high[:, going] = np.maximum(verdict.high[:, going], high)
        regular[going] = np.where(orbit.growth < CRITERIA.regular_growth, regular[going] + 1, 0)
        count, calm, intact = count + new, regular[going].max(1), orbit.intact.all(1)
        mean, square = sums[:, going] / count
        error = 2 * np.sqrt(np.maximum(square - mean**2, 0) / max(count - 1, 1))
        spent = count * steps[going] > 2 * window.max_steps[going]
        enough = (count >= CRITERIA.chaos_stretches) & (
            spent | (error < CRITERIA.exponent_error * mean)
        )
        confirmed = enough & intact & (calm == 0) & (mean > error)
        verdict.kind[going[confirmed]] = Kind.CHAOTIC
        verdict.lyapunov[going], verdict.lyapunov_error[going] = mean, error
        verdict.mean[:, going] = verdict.survives[:, going] * total[:, going] / count
        going = going[~confirmed & ~(enough & spent) & intact & (calm < CRITERIA.regular_stretches)]
    orbits = take(orbits, lanes[np.arange(size), regular.argmax(1)])
    ended = (regular.max(1) >= CRITERIA.regular_stretches) & (window.fall == 0).all(0)
    orbits.state.steps[:], orbits.state.t[:] = window.members.state.steps, 0
    put(window.members, ended, take(orbits, ended))
    return verdict._replace(point=point_of(orbits.state, populations))


def peaks_repeat(peaks: np.ndarray) -> np.ndarray:
    """`(member,)`: whether the last 16 `peaks (state, peak, member)` have a period of up to 8."""
    with np.errstate(invalid="ignore"):
        last, near = peaks[:, -16:], CRITERIA.repeating_peaks * np.ptp(peaks, axis=1)
        gaps = np.min([abs(last[:, k:] - last[:, :-k]).max(1) for k in range(1, 9)], 0)
    return (gaps <= near).any(0) & ~(gaps > near).any(0)


CHAOS = WindowTest(_stretches, _judge, rtol=1e-7)  # only statistics are wanted of it
