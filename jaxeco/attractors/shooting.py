"""Single shooting: Newton's method on a return map polishes a near return into a periodic orbit."""

from typing import NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.attractors.window import Window
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, put, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_state
from jaxeco.evolution.statistics import Observation
from jaxeco.local.floquet import Cycle, across, by_modulus
from jaxeco.system import System

_RTOL = 1e-12
_TIMING_RTOL = 1e-9  # of the first turn, which only corrects the period


class Patience(NamedTuple):
    """How long Newton's method goes on. By default it only polishes a good guess."""

    iterations: int = 8
    progress: float = 0.5
    """Each step must be shorter than this multiple of the last."""
    radius: float = 4.0
    """The largest multiplier of a cycle that the guess is not already on."""
    shortest: float = 0.0
    longest: float = np.inf
    """Steps, in units of the range: a shorter one ends the iteration, and a longer one is cut."""


_POLISH = Patience()


class Guess(NamedTuple):
    """Members along the last axis, each nearly back at `point (state, member)` after `period`."""

    members: Members
    point: np.ndarray
    period: np.ndarray
    weight: np.ndarray
    steps: np.ndarray
    """The most that one turn may take."""

    @classmethod
    def of(cls, window: Window, period: np.ndarray) -> "Guess":
        turn = np.nan_to_num(window.steps * period / window.orbit.elapsed).astype(int)
        return cls(window.members, window.community, period, window.now.weight, 20 * turn + 200)

    def orbits(self, evolution: Evolution) -> Members:
        return members_at(self.point, self.members, evolution.populations)

    def compare(self, system: System, orbit: Observation) -> tuple[np.ndarray, np.ndarray]:
        """In units of the range: how far one turn misses `(member, state)`, and its extent."""
        found, counted = orbit.statistics, self.weight > 0
        extent = np.where(counted, self.weight * (found.high - found.low), 0).max(0)
        return np.where(
            counted, self.weight * system.wrapped(orbit.point - self.point), 0
        ).T, extent


class Shot(NamedTuple):
    """What shooting found, for each member along the last axis."""

    cycle: Cycle
    found: np.ndarray
    captured: np.ndarray
    """The cycle attracts, or is one of a continuum, and the member is in its linear reach."""
    distance: np.ndarray
    point: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """Its range as points, which are exact however deep it goes."""
    earlier: np.ndarray
    """The time of a close return before the period is up, or NaN."""
    off_unity: np.ndarray
    """Even with no cycle: how far from 1 the nearest multiplier of the guess's own turn is."""

    @classmethod
    def blank(cls, guess: Guess) -> "Shot":
        row, table = np.full(len(guess.period), np.nan), np.full(guess.point.shape, np.nan)
        cycle = Cycle(guess.period, table, table, table, table + 0j)
        no = np.zeros(len(row), bool)
        return take(cls(cycle, no, no, row, guess.point, table, table, row, row), slice(None))


def _delay(along: np.ndarray, velocity: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The time that takes `offset (member, state)` back to the section. A map's is zero."""
    ahead, speed = (np.einsum("msd,ms->md", along, x) for x in (offset, velocity))
    return -(ahead / speed).sum(1)


def _retime(evolution: Evolution, guess: Guess, velocity: np.ndarray) -> np.ndarray:
    """Correct interpolated periods, and the weights, in place. Says who is worth going on."""
    orbit = evolution.observe(
        guess.orbits(evolution), guess.period, guess.steps, weight=guess.weight
    )
    (miss, extent), velocity[:] = (
        guess.compare(evolution.engine.system, orbit),
        orbit.statistics.velocity,
    )
    scaled = guess.weight * velocity
    delay = _delay(evolution.neutral_directions(scaled), scaled.T, miss)
    alike = abs(delay / guess.period) < 0.1
    guess.period[:] += delay
    # A spiral's range over one turn is far less than over the window before it.
    guess.weight[:] /= np.minimum(extent, 1)
    return orbit.intact & orbit.statistics.arrived & alike & (extent > 1e-3)


def _newton_step(
    evolution: Evolution, guess: Guess, velocity: np.ndarray, longest: float
) -> tuple[Shot, np.ndarray, np.ndarray, np.ndarray]:
    """Go round once. Gives the turn as a cycle, `found` if it is one; the corrections to the point
    `(member, state)`, in units of the range, and to the period; and whose turn was of any use."""
    near = np.full(len(guess.period), CRITERIA.same_return[not evolution.continuous])
    orbit, monodromy = evolution.monodromy(
        guess.orbits(evolution),
        guess.period,
        guess.steps,
        guess.weight,
        velocity=velocity,
        near=near,
    )
    found, (miss, extent) = orbit.statistics, guess.compare(evolution.engine.system, orbit)
    velocity[:], scaled, eye = found.velocity, guess.weight * found.velocity, np.eye(len(velocity))
    along = evolution.neutral_directions(scaled)
    # Each conserved total has a trivial multiplier too, across its level set.
    basis = across(np.dstack([along, evolution.normals(guess.point, guess.members, guess.weight)]))
    project = basis @ basis.mT
    derivative, gap = project @ monodromy, (project @ miss[..., None])[..., 0]
    usable = orbit.intact & np.isfinite(derivative).all((1, 2)) & np.isfinite(gap).all(1)
    # The step is the least one, and so none along a continuum of cycles.
    left, values, right = np.linalg.svd(eye - np.where(usable[:, None, None], derivative, 0))
    parts = np.where(
        values > CRITERIA.neutral_multiplier / 10, np.einsum("mji,mj->mi", left, gap) / values, 0
    )
    step = np.einsum("mji,mj->mi", right, parts)
    delay = _delay(along, scaled.T, miss + (monodromy @ step[..., None])[..., 0])
    closed = usable & (
        abs(gap)
        <= CRITERIA.closed + 30 * _RTOL * (guess.weight * evolution.engine.tolerances.unit).T
    ).all(1)
    closed &= np.maximum(abs(step), abs(miss)).max(1) < CRITERIA.polished
    closed &= (extent > CRITERIA.collapsed) | (not evolution.continuous)
    multipliers = by_modulus(_linalg.eigenvalues(basis.mT @ monodromy @ basis)).T
    taken = step.T / np.maximum(abs(step).max(1) / longest, 1)
    point = guess.point + np.where(guess.weight > 0, taken / guess.weight, 0)
    low, high = (to_state(x, evolution.populations) for x in (found.low, found.high))
    shot = Shot.blank(guess)._replace(
        cycle=Cycle(guess.period + delay, found.total / guess.period, low, high, multipliers),
        found=closed,
        point=evolution.on_level(
            point, evolution.totals_at(guess.point, guess.members), guess.members
        ),
        low=found.low,
        high=found.high,
        earlier=np.where(
            found.first_time < CRITERIA.shorter_period * guess.period, found.first_time, np.nan
        ),
        off_unity=abs(multipliers - 1).min(0),
    )
    return shot, step, delay, usable


@np.errstate(all="ignore")
def shoot(
    evolution: Evolution,
    guess: Guess,
    reach: float = CRITERIA.near_return,
    patience: Patience = _POLISH,
) -> Shot:
    """The periodic orbit within `reach` of each guess, in units of its range, if there is one."""
    rough, evolution = (evolution.tightened(rtol, _RTOL) for rtol in (_TIMING_RTOL, _RTOL))
    guess = take(guess, slice(None))
    out, velocity, size = Shot.blank(guess), np.zeros(guess.point.shape), len(guess.period)
    moved, first_step = np.zeros((2, *velocity.T.shape))
    first_radius, last, going = np.zeros(size), np.full(size, np.inf), np.arange(size)
    if size and evolution.continuous:
        going = going[_retime(rough, guess, velocity)]
    going = going[np.argsort(guess.steps[going], kind="stable")]  # a block waits for its slowest
    for iteration in range(patience.iterations):
        if not len(going):
            break
        some, own = take((guess, velocity), going)
        shot, step, delay, usable = _newton_step(evolution, some, own, patience.longest)
        radius = abs(np.where(shot.cycle.neutral, 0, shot.cycle.multipliers)).max(0)
        if iteration == 0:
            first_step[going], first_radius[going], out.off_unity[going] = (
                step,
                radius,
                shot.off_unity,
            )
        velocity[:, going], guess.point[:, going], guess.period[going] = (
            own,
            shot.point,
            shot.cycle.period,
        )
        moved[going] += step
        distance, length = abs(moved[going]).max(1), abs(step).max(1)
        error = abs(moved[going] - first_step[going]).max(1)
        linear = error <= CRITERIA.linear_reach * distance + CRITERIA.polished
        linear &= (abs(first_radius[going] - radius) <= (1 - radius) / 2) & (radius < 1)
        shot = shot._replace(captured=linear, distance=distance, off_unity=out.off_unity[going])
        put(out, going[shot.found], take(shot, shot.found))
        # Give up on slow progress, and on a very unstable cycle that the member is not on.
        hopeful = (patience.shortest <= length) & (length < patience.progress * last[going])
        hopeful &= (radius < patience.radius) | (distance < 1e-7)
        # A slow state drifts in a window by far more than in a turn, and may have further to go.
        swing = np.nan_to_num(some.weight * (shot.high - shot.low)).clip(CRITERIA.slow_swing, 1).T
        hopeful &= (abs(moved[going] * swing).max(1) < reach) & (abs(delay) < 0.3 * some.period)
        last[going] = np.maximum(length, 1e-7)
        going = going[usable & ~shot.found & hopeful]
    return out


def find_cycles(evolution: Evolution, guess: Guess) -> Shot:
    """As `shoot`, but mend a guess that was half the period, or a multiple of it."""
    shots = shoot(evolution, guess)
    index, last = np.arange(len(guess.period)), shots
    for doubling in (2, 4, 8):
        leading = last.cycle.multipliers[0]
        if not len(index := index[last.found & (leading.imag == 0) & (leading.real < -1)]):
            break
        some = take(guess, index)
        last = shoot(
            evolution, some._replace(period=doubling * some.period, steps=doubling * some.steps)
        )
        put(shots, index[last.captured], take(last, last.captured))
    repeats = np.flatnonzero(shots.captured & ~np.isnan(shots.earlier))
    while len(repeats):
        shorter = take(guess._replace(point=shots.point, period=shots.earlier), repeats)
        once = shoot(evolution, shorter)
        same = once.captured & (once.distance < CRITERIA.same_cycle)
        put(shots, repeats[same], take(once, same))
        repeats = repeats[same & ~np.isnan(once.earlier)]
    return shots
