"""Quasi-periodic motion: weighted Birkhoff averages repeat, and nothing across the orbit grows."""

import numpy as np

from jaxeco.attractors.shooting import Guess, shoot
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.attractors.window import Window, WindowTest, differ, moments_of
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, point_of


def _kicked(evolution: Evolution, window: Window) -> np.ndarray:
    """A torus if a kicked orbit returns to the same means; a continuum if it keeps its own."""
    populations, weight = evolution.populations, window.now.weight
    shape = np.sin(0.7 + 1.9 * np.arange(len(weight)))[:, None]
    kick = np.where(weight > 0, CRITERIA.kick * shape / weight, 0)
    totals = evolution.totals_at(window.community, window.members)
    start = evolution.on_level(window.community + kick, totals, window.members)
    kicked, kick = (
        members_at(start, window.members, populations),
        np.where(weight > 0, start - window.community, 0),
    )
    moments, across, tangent, growth = [], [], kick, 0.0
    for _ in range(3):
        start = point_of(kicked.state, populations)
        orbit = evolution.observe(kicked, window.orbit.elapsed, 4 * window.steps, tangent=tangent)
        moments.append(moments_of(orbit, start))
        tangent, growth = orbit.tangent, growth + orbit.growth
        along = evolution.neutral_directions(weight * orbit.statistics.velocity)
        push = (weight * tangent).T[..., None]
        across.append(growth + np.log(np.linalg.norm(push - along @ along.mT @ push, axis=(1, 2))))
    # Across the orbit a perturbation dies on a cycle and grows in chaos; here it must do neither.
    lately, in_all = CRITERIA.level_growth
    level = (abs(across[2] - across[0]) < lately) & (
        abs(across[2] - np.log(CRITERIA.kick)) < in_all
    )
    shift, same = differ(moments[2], window.now.moments, weight), CRITERIA.same_mean
    keeps = differ(moments[2], moments[1], weight) < np.minimum(same, CRITERIA.kept_mean * shift)
    return np.select(
        [~level, shift < same, keeps], [Kind.NONE, Kind.TORUS, Kind.NEUTRAL], Kind.NONE
    )


def _judge(evolution: Evolution, window: Window) -> Verdict:
    found, size = window.orbit.statistics, len(window.size)
    kind, hollow, slides = np.full(size, Kind.NONE), np.ones(size, bool), np.zeros(size, bool)
    # A slow spiral onto a cycle looks like a thin torus, so no attracting cycle may lie within.
    for time in (found.first_time, found.best_time):
        i = np.flatnonzero(hollow & np.isfinite(time))
        core = shoot(evolution, Guess.of(take(window, i), time[i]), CRITERIA.torus_core)
        hollow[i[core.found & ~core.cycle.neutral.any(0) & core.cycle.stable]] = False
    if hollow.any():
        kind[hollow] = _kicked(evolution, take(window, hollow))
    # A close return slides a torus along itself. Near the end of a period-doubling cascade, which
    # passes every test above, it folds and flips instead.
    slides[i] = core.off_unity < CRITERIA.sliding_multiplier
    kind[(kind == Kind.TORUS) & ~slides] = Kind.NONE
    return window.verdict(evolution.populations, kind)


TORUS = WindowTest(lambda evolution, x: x.wanders(evolution) & x.repeats & x.calm, _judge)
