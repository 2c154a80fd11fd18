"""Equilibria of a flow: whether a member is in the region of attraction of one, or is held at one.

Here rows are members, and arrays are `(member, state)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco import _linalg
from jaxeco.attractors.lyapunov_function import QuadraticLyapunov, slow_spiral
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.attractors.window import Window, WindowTest
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, put, take
from jaxeco.evolution.coordinates import came_from_inside, present_in, to_point, to_state
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.evolution.surfaces import in_same_piece
from jaxeco.local.newton import Roots, nearby_roots, on_continuum
from jaxeco.local.stability import (
    eigenvalues_within,
    is_marginal,
    jacobian_from_inside,
    leading_rates,
)
from jaxeco.system import scales

_SHARED_ABOVE = 8  # states
_DEEPER = 1e-70  # a second, far smaller trace of the absent species


class _Approach(NamedTuple):
    """Members at `y`, each beside a root."""

    y: np.ndarray
    roots: Roots
    varied: tuple[np.ndarray, ...]
    scale: np.ndarray
    support: np.ndarray
    """The states that the member has. The others cannot invade it."""
    unit: np.ndarray
    levels: LevelSets
    group: np.ndarray
    """Equal for members that near one root under the same values, and share what is known of it."""

    def only(self, rows: np.ndarray) -> "_Approach":
        return jax.tree.map(lambda x: x[rows], self)

    def once(self, function: Callable[["_Approach", np.ndarray], Any]) -> Any:
        """`function` of the first member of each group and its row, repeated for the others."""
        _, first, own = np.unique(self.group, return_index=True, return_inverse=True)
        if len(first) == len(own):
            return function(self, np.arange(len(own)))
        return jax.tree.map(lambda x: x[own], function(self.only(first), first))

    @property
    def gap(self) -> np.ndarray:
        """As `distance`, without the populations that vanish."""
        return abs(np.where(self.roots.free, self.y - self.roots.y, 0) / self.unit).max(1)

    @property
    def distance(self) -> np.ndarray:
        return abs((self.y - self.roots.y) / self.unit).max(1, initial=0)

    def eigenvalues(self, jacobian: np.ndarray) -> np.ndarray:
        return eigenvalues_within(jacobian, self.support, self.levels)

    def jacobian(self, flow: Flow, depth: float = 1.0) -> np.ndarray:
        """At the root, as the member nears it."""
        return jacobian_from_inside(
            flow, self.roots.y, self.varied, depth * self.scale * self.support
        )


def _contracts(flow: Flow, near: _Approach, jacobian: np.ndarray, spiral: np.ndarray) -> np.ndarray:
    """A hyperbolic sink: the level set of its Lyapunov function through the member contracts."""
    tolerance, (y, roots, _, _, support, unit, _, group) = flow.engine.tolerances.rtol, near
    gap = np.maximum(near.gap, tolerance)[:, None]
    # A vanishing population is measured so that its distance compares with the others'.
    unit = np.where(roots.free, unit, np.maximum(y, 1e-30 * unit) / gap)
    np.maximum.at(units := np.zeros((group.max() + 1, y.shape[1])), group, unit)
    function = near.once(
        lambda x, i: QuadraticLyapunov.around(
            x.roots.y, x.varied, jacobian[i], units[x.group], x.support, spiral[i], x.levels
        )
    )
    offset = ((y - function.centre) / function.unit)[..., None]
    least = tolerance**2 * np.einsum("mii->m", function.matrix * support[:, None])
    radius = np.sqrt(np.maximum(function.level(offset)[:, 0], least))

    def falls(rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        found = function.only(rows).contracts(flow, offsets)
        return (found | (abs(offsets).max(1) < tolerance / 10)).all(1)

    # Of the members of a group within an octave, the level set of the outermost holds them all.
    order, octave = np.argsort(-radius), np.frexp(radius)[1]
    keys = (4096 * group + octave)[order]
    _, first, own = np.unique(keys, return_index=True, return_inverse=True)
    rim = radius[outer := order[first], None, None] * function.only(outer).rays(8)
    small = abs(rim * roots.free[outer, :, None]).max((1, 2)) < CRITERIA.linear_region
    small[small] = falls(outer[small], rim[small])
    inside: Any = small[own[np.argsort(order)]]
    inside[inside] = falls(inside, np.linspace(0.2, 0.8, 4) * offset[inside])
    return inside


def _creeps(flow: Flow, near: _Approach, at_root: np.ndarray) -> np.ndarray:
    """A sink with a zero or tiny real eigenvalue: the member creeps along the slow direction,
    and the pull weakens steadily towards the root without changing sign."""
    f, jacobian = flow.linearise(near.y, near.varied)
    halfway = flow.linearise((near.y + near.roots.y) / 2, near.varied)[1]
    here, midway = (_linalg.leading(near.eigenvalues(x)) for x in (jacobian, halfway))
    gap, speed = near.distance, abs(np.where(near.support, f, 0) / near.unit).max(1)
    weakens = (here.real < midway.real) & (midway.real < np.minimum(at_root.real, 0))
    slow = (here.imag == 0) & (speed < -CRITERIA.creep_speed * here.real * gap)
    flat = at_root.real < -CRITERIA.creep_flatness * here.real
    return weakens & slow & flat


def _keeps_falling(flow: Flow, near: _Approach, jacobian: np.ndarray) -> np.ndarray:
    """A decline that eases with rarity, as Gompertz growth makes it, stops short of zero."""
    vanishing = near.support & ~near.roots.free
    deeper, now = (
        np.einsum("mii->mi", x) * vanishing for x in (near.jacobian(flow, _DEEPER), jacobian)
    )
    return (deeper <= now + CRITERIA.same_rate * abs(now) + 1e-30).all(1)


def attracted(flow: Flow, members: Members, scale: np.ndarray, spirals: bool) -> Verdict:
    """A verdict for each member that is in the region of attraction of an equilibrium.

    `scale (state, member)` is the largest size that each state has had. With `spirals`, slow
    spirals get the costlier test that suits them. One that slides is tested on its surface.
    """
    sliding, most = (
        flow.places(members.state.y.T, members.varied).sliding,
        flow.engine.matrices_at_once,
    )
    if not sliding.any() and members.size <= most:
        return _attracted(flow, members, scale, spirals)
    verdict = Verdict.blank(*scale.shape)
    for slides in np.unique(sliding):
        own, index = flow.sliding() if slides else flow, np.flatnonzero(sliding == slides)
        for i in np.split(index, range(most, len(index), most)):
            some, size = take((members, scale), i)
            put(verdict, i, _attracted(own, some, size, spirals and own is flow))
    return verdict


def _groups(near: _Approach) -> np.ndarray:
    """Equal for members with the same values and species, whose roots agree to nine digits."""
    y = near.roots.y
    digits, power = np.frexp(np.where(abs(y) < CRITERIA.signed_zero * near.unit, 0, y))
    keys = np.column_stack([digits.round(9), power, near.support, *near.varied])
    return np.unique(keys, return_inverse=True, axis=0)[1].ravel()


def _rows(verdict: Verdict) -> Verdict:
    """With members along the other axis."""
    return Verdict(*(x.T for x in verdict))


def _attracted(flow: Flow, members: Members, scale: np.ndarray, spirals: bool) -> Verdict:
    populations, state, scale = flow.populations, members.state, scale.T
    verdict = Verdict.blank(*state.u.shape)
    y = np.where(populations & (1e-100 * scale > state.y.T), 0, state.y.T)
    roots = nearby_roots(flow, y, members.varied, scale)
    if not len(index := np.flatnonzero(roots.found)):
        return verdict
    support, unit = (
        present_in(state, populations).T,
        scales.local_units(populations, roots.y, scale),
    )
    levels = flow.level_sets(members.varied, members.size)
    near = _Approach(y, roots, members.varied, scale, support, unit, levels, np.arange(len(y)))
    if y.shape[1] > _SHARED_ABOVE:  # then no test that follows is cheap
        index = index[near.only(index).gap < CRITERIA.linear_region]
        near.group[index] = _groups(near.only(index))
    if not len(index):
        return verdict
    y, roots, varied, scale, support, *_ = near = near.only(index)
    jacobian = near.once(lambda x, _: x.jacobian(flow))
    values = near.once(lambda x, i: x.eigenvalues(jacobian[i]))
    with np.errstate(all="ignore"):
        fastest = scales.fastest_rate(_linalg.restrict(jacobian, support, 0.0).T)
    flat, top = is_marginal(abs(values), fastest), _linalg.leading(values)
    neutral: Any = flat.any(1) & roots.free.any(1)
    if neutral.any():
        neutral[neutral] = on_continuum(flow, *near.only(neutral)[1:4])
    still = (np.where(support, flow.residual(y, varied), 0) == 0).all(1) & (
        support == roots.free
    ).all(1)
    arrived = near.distance < CRITERIA.arrival * flow.engine.tolerances.rtol
    drawn: Any = still | (neutral & arrived & (flat | (values.real < 0)).all(1))
    if (i := (top.real < 0) & ~drawn & ~neutral).any():
        drawn[i] = _contracts(flow, near.only(i), jacobian[i], slow_spiral(top[i]) * spirals)
    if (i := (top.imag == 0) & ~drawn & ~neutral & (near.distance < CRITERIA.creep_distance)).any():
        drawn[i] = _creeps(flow, near.only(i), top[i])
    if (i := drawn & (support & ~roots.free).any(1)).any():
        drawn[i] = near.only(i).once(lambda x, k: _keeps_falling(flow, x, jacobian[i][k]))
    drawn &= in_same_piece(flow.as_written, roots.y, y[:, None], varied)[:, 0]
    drawn &= flow.places(roots.y, varied).sliding if flow.unslid else True
    found = near.only(drawn).once(lambda x, k: _rows(_described(flow, *x[1:4], neutral[drawn][k])))
    found = _rows(found)
    # Being drawn in from inside shows stability where the linearisation cannot.
    shown = (
        came_from_inside(state, populations)[index] & ~(still & (top.real > 0) & ~flat.all(1))
    )[drawn]
    found.stable[:] |= shown
    found.lyapunov[shown & (found.lyapunov > 0)] = np.nan
    found.support[:] |= support[drawn].T
    put(verdict, index[drawn], found)
    return verdict


def _described(
    flow: Flow, roots: Roots, varied: tuple[np.ndarray, ...], scale: np.ndarray, neutral: np.ndarray
) -> Verdict:
    """Polished equilibria. Those that are `neutral` lie on a continuum."""
    y = np.where(~flow.populations & (abs(roots.y) < CRITERIA.signed_zero * scale), 0, roots.y)
    y = flow.engine.system.wrapped(y.T).T
    rate, non_hyperbolic = leading_rates(flow, y, varied, scale)
    return Verdict.blank(*y.T.shape)._replace(
        kind=np.where(neutral, Kind.NEUTRAL, Kind.EQUILIBRIUM).astype(np.int8),
        stable=rate < 0,
        lyapunov=rate,
        non_hyperbolic=non_hyperbolic,
        mean=y.T,
        low=y.T,
        high=y.T,
        survives=roots.free.T,
        point=to_point(y.T, flow.populations),
        support=roots.free.T | (rate < 0),
    )


def _held(flow: Flow, window: Window) -> Verdict:
    """At an equilibrium that is singular, or a saddle reached along an invariant subspace."""
    varied, growth = window.members.varied, window.orbit.growth
    y, scale = to_state(window.community, flow.populations).T, window.now.scale.T
    roots = nearby_roots(flow, y, varied, scale)
    reach = CRITERIA.arrival * CRITERIA.at_rest * np.where(flow.populations, y, scale)
    there = roots.found & (abs(roots.y - y) <= reach).all(1)
    roots = roots._replace(y=np.where(roots.found[:, None], roots.y, y))
    verdict = _described(flow, roots, varied, scale, on_continuum(flow, roots, varied, scale))
    # Dying species prove that time has passed, but a perturbation must not have been growing.
    sink = (window.fall > 0).any(0) & (growth < np.log1p(window.steps) + CRITERIA.sink_growth)
    verdict.kind[~(there & (sink | (growth > CRITERIA.stretched)))] = Kind.NONE
    verdict.lyapunov[sink & (verdict.lyapunov > 0)] = np.nan
    return verdict._replace(stable=sink)


HELD_AT_REST = WindowTest(lambda _, x: x.orbit.intact & (x.size <= CRITERIA.at_rest), _held)
