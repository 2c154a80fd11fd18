"""How an attractor answers small displacements: return time, reactivity and amplification."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeco.attractors.invasion import invasion_rate
from jaxeco.attractors.verdict import WANDERING, Kind
from jaxeco.basin.attractors import Attractor
from jaxeco.basin.cloud import Cloud
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_point
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.iterated import Map
from jaxeco.local.floquet import across, floquet_exponent, transverse
from jaxeco.local.stability import spectrum

_STEPS = 20_000


class Recovery(NamedTuple):
    """The linear measures of one attractor, and why any is missing."""

    return_time: float = np.nan
    reactivity: float = np.nan
    amplification: float = np.nan
    amplification_time: float = np.nan
    note: str = ""


def largest_amplification(matrix: np.ndarray) -> tuple[float, float]:
    """The greatest norm of `exp(matrix t)`, for a stable matrix, and the time of it.

    Once the norm is back at one, nothing later can exceed what came before.
    """
    from scipy import linalg, optimize  # slow to import

    def norm(t: np.ndarray) -> np.ndarray:
        return np.linalg.norm(linalg.expm(matrix * np.asarray(t)[..., None, None]), 2, (-2, -1))

    values, end = np.linalg.eigvals(matrix), 1e-3 / np.linalg.norm(matrix, 2)
    times, norms = np.zeros(1), np.ones(1)
    while len(norms) == 1 or norms[1:].min() > 1:
        start = times[-1]
        fastest = abs(values.imag[values.real * start > -20]).max(initial=0)
        more = np.linspace(start, end, int(np.clip(4 * fastest * (end - start), 16, 2048)))[1:]
        times, norms, end = np.append(times, more), np.append(norms, norm(more)), 2 * end
    around = np.pad(norms, 1)
    peaks = np.flatnonzero((norms >= around[:-2]) & (norms >= around[2:]))
    best = (1.0, 0.0)
    for i in peaks[np.argsort(-norms[peaks])[:16]]:
        bounds = times[max(i - 1, 0)], times[min(i + 1, len(times) - 1)]
        options = {"xatol": 1e-9 * bounds[1]}
        top = optimize.minimize_scalar(lambda t: -norm(t), bounds=bounds, options=options)
        best = max(best, (float(-top.fun), float(top.x)))
    return best


def _largest_power(matrix: np.ndarray) -> tuple[float, float]:
    """The same for the powers of a matrix whose spectral radius is below one."""
    power, best = matrix, (1.0, 0.0)
    for count in range(1, _STEPS):
        if (norm := float(np.linalg.norm(power, 2))) <= 1:
            return best
        power, best = matrix @ power, max(best, (norm, float(count)))
    return np.nan, np.nan


def _of_flow(matrix: np.ndarray) -> tuple[float, Callable[[], Any]]:
    reactivity = float(np.linalg.eigvalsh(matrix + matrix.T)[-1] / 2)
    return reactivity, lambda: largest_amplification(matrix)


def _of_map(changes: np.ndarray) -> tuple[float, Callable[[], Any]]:
    norm = np.linalg.norm(matrix := changes + np.eye(len(changes)), 2)
    return math.log(norm) if norm else -np.inf, lambda: _largest_power(matrix)


_TRANSIENTS = {Flow: _of_flow, Map: _of_map}
"""From the linearised rates: the reactivity, and a function for the largest amplification."""


def _at_root(flow: Any, attractor: Attractor, stable: bool, weights: np.ndarray) -> Recovery:
    """Neubert and Caswell's measures, or for a map Caswell and Neubert's."""
    linear, rate = (
        spectrum(flow, attractor.verdict.mean.T, (), attractor.scale.T),
        attractor.verdict.lyapunov[0],
    )
    time = np.nan if not stable or not rate <= 0 else -1 / rate if rate else np.inf
    if linear.singular[0] or linear.sliding[0] or (stable and np.isnan(time)):
        return Recovery(time, note="no derivative here" if stable else "unstable")
    basis = across(flow.level_sets((), 1).normals(1 / weights.T)[0].T)
    basis = basis[:, basis.any(0)]  # displacements keep the conserved totals
    matrix = basis.T @ (weights * linear.jacobian[0] / weights.T) @ basis
    if not matrix.size:
        return Recovery(time, note="the conserved totals leave no room for a displacement")
    reactivity, peak = _TRANSIENTS[type(flow)](matrix)
    if not np.isfinite(time):
        note = "recovers more slowly than any exponential" if time == np.inf else "unstable"
        return Recovery(time, reactivity, note=note)
    return Recovery(time, reactivity, *(peak() if reactivity > 0 else (1, 0)))


def _transverse_exponent(evolution: Evolution, cloud: Cloud) -> float:
    """The leading Floquet exponent across a cycle, among the species that are present.

    A whole turn may contract by more than one integration resolves, so it is cut into stretches.
    """
    populations, alive = evolution.populations, np.flatnonzero(cloud.alive)
    point = to_point(cloud.y[:, :-1], populations)
    if cloud.y.shape[1] < len(cloud.times) or not np.isfinite(point[alive]).all():
        return np.nan
    weight = (cloud.alive / np.where(populations, 1, cloud.unit[: len(point)]))[:, None]
    orbits = members_at(point, Members.starting(0.0, point, ()), populations)
    ends, transfers = evolution.monodromy(
        orbits, np.diff(cloud.times), _STEPS, weight + np.zeros(point.shape)
    )
    along = np.roll(evolution.neutral_directions((weight * ends.statistics.velocity)[alive]), 1, 0)
    normals = evolution.normals(point, orbits, weight + np.zeros(point.shape))[:, alive]
    if not (
        factors := transverse(transfers[:, alive[:, None], alive], np.dstack([along, normals]))
    ).size:
        return -np.inf
    resolved = (
        ends.intact.all() and abs(factors).max((1, 2)).min() > 1e3 * CRITERIA.faintest_multiplier
    )
    return floquet_exponent(factors, cloud.times[-1]) if resolved else np.nan


def _invasion_exponent(evolution: Evolution, attractor: Attractor) -> float:
    """That of the species absent from a cycle, if a short and a long average agree on it."""
    point, absent = (np.tile(x, 2) for x in (attractor.verdict.point, ~attractor.verdict.survives))
    like, turns = Members.starting(0.0, point, ()), np.array([8, 32]) * attractor.verdict.period
    short, long = invasion_rate(evolution, like, point, absent, turns, np.full(2, _STEPS))
    return float(long) if np.isclose(short, long, rtol=CRITERIA.same_rate, atol=0) else np.nan


def recovery(
    evolution: Evolution, attractor: Attractor, stable: bool, weights: np.ndarray
) -> Recovery:
    """The measures of one attractor, in the norm with `weights (state, 1)`."""
    verdict, rate = attractor.verdict, attractor.verdict.lyapunov[0]
    fixed = type(evolution) in _TRANSIENTS and attractor.kind == Kind.EQUILIBRIUM
    if attractor.cloud is None or fixed:
        return _at_root(evolution, attractor, stable, weights)
    if not stable:
        return Recovery(note="unstable")
    if attractor.kind in WANDERING:
        return Recovery(note="only equilibria and cycles have times of return and settling")
    if rate == 0:  # the trivial exponent, along the orbit, hides the one across it
        evolution = evolution.tightened(1e-11)
        rate = _transverse_exponent(evolution, attractor.cloud)
        if not verdict.survives.all():
            rate = np.maximum(rate, _invasion_exponent(evolution, attractor))
    elif verdict.survives.any() and rate * verdict.duration[0] < np.log(
        CRITERIA.faintest_multiplier
    ):
        rate = np.nan
    note = "reactivity and amplification need an equilibrium without forcing"
    if not rate < 0:
        return Recovery(note=f"its Floquet multipliers could not be resolved; {note}")
    return Recovery(-1 / rate, note=note)
