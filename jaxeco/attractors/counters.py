"""Counters, such as cumulative cases, which are frozen while the rest is classified."""

from typing import Any

import numpy as np

from jaxeco.attractors.verdict import Verdict
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_point, to_state


def counted(evolution: Evolution, verdict: Verdict, like: Members) -> Verdict:
    """`verdict` with infinity for each counter that grows on the attractor, and NaN for one that
    does not, since where that stops depends on the way there."""
    whole: Any = evolution.counting
    if whole is None:
        return verdict
    counters, drift = evolution.invariants.counters[:, None], np.zeros(verdict.point.shape)
    y = np.where(counters, 0, to_state(verdict.point, evolution.populations))
    if len(i := np.flatnonzero(verdict.known & (verdict.duration == 0))):
        rate, terms = whole.balance(y.T[i], take(like.varied, i)) if whole.continuous else (0, 0)
        drift[:, i] = np.transpose(np.where(abs(rate) > CRITERIA.balanced * terms, rate, 0))
    if len(i := np.flatnonzero(verdict.known & (verdict.duration > 0))):
        point = np.where(counters, to_point(y, whole.populations), verdict.point)[:, i]
        orbits = members_at(point, take(like, i), whole.populations)
        found = whole.observe(orbits, verdict.duration[i], 2**24).statistics
        low, high = (to_state(x, whole.populations) for x in (found.low, found.high))
        end, least = orbits.state.y, np.where(np.isnan(verdict.period[i]), 0.5, CRITERIA.at_rest)
        drift[:, i] = np.where(abs(end) > least * (np.maximum(high, end) - low), end, 0)
    value = np.select(
        [drift > 0, (drift < 0) & ~whole.populations[:, None]], [np.inf, -np.inf], np.nan
    )
    mean, low, high = (
        np.where(counters, value, x) for x in (verdict.mean, verdict.low, verdict.high)
    )
    return verdict._replace(mean=mean, low=low, high=high)
