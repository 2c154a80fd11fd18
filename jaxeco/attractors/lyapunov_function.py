"""Quadratic Lyapunov functions of sinks, and tests of their regions of attraction."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.evolution.surfaces import has_jumps, in_same_piece
from jaxeco.system import scales


def slow_spiral(leading: np.ndarray) -> np.ndarray:
    """Each leading eigenvalue if it belongs to a lightly damped focus, and otherwise zero."""
    return np.where(
        (leading.real < 0) & (abs(leading.imag) > -CRITERIA.slow_spiral * leading.real), leading, 0
    )


@functools.cache
def _directions(n: int, count: int) -> np.ndarray:
    spread = np.random.default_rng(0).normal(size=(count, n))
    return np.hstack([np.eye(n), -np.eye(n), spread.T / np.linalg.norm(spread, axis=1)])


class QuadraticLyapunov(NamedTuple):
    """One row for each sink. Offsets from `centre` are `(sink, state, sample)`, in `unit`s."""

    centre: np.ndarray
    varied: tuple[np.ndarray, ...]
    unit: np.ndarray
    support: np.ndarray
    """The states that take part; the others stay at zero."""
    spiral: np.ndarray
    matrix: np.ndarray
    """NaN where the function is not positive."""
    axes: np.ndarray
    back: np.ndarray
    """`(sink, state, state)`: takes an offset to the level set, moving only those present."""

    @classmethod
    def around(
        cls,
        centre: np.ndarray,
        varied: tuple[np.ndarray, ...],
        jacobian: np.ndarray,
        unit: np.ndarray,
        support: np.ndarray,
        spiral: np.ndarray,
        levels: LevelSets,
    ) -> "QuadraticLyapunov":
        """The function that falls at the rate `|offset|^2` under the linearised flow, within
        the level set."""
        with np.errstate(all="ignore"):
            scaled = _linalg.restrict(jacobian * unit[:, None] / unit[..., None], support, -1.0)
            within, eye = levels.projector(unit * support), np.eye(centre.shape[1])
            scaled = np.nan_to_num(scaled, posinf=0, neginf=0)
            if levels.number:  # the other directions decay by themselves, at a like rate
                scaled = within @ scaled @ within
                scaled -= (eye - within) * scales.or_one(abs(scaled).max((1, 2), keepdims=True))
            matrix = _linalg.lyapunov_matrix(scaled)
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
            axes = vectors / np.sqrt(np.where(values > 0, values, np.nan))[:, None]
        matrix = np.where(values[:, :1, None] > 0, matrix, np.nan)
        present = unit * (centre != 0)
        size = np.einsum("mts,ms->mt", abs(levels.matrix), present)[..., None]
        back = eye - levels.correction(present) @ (
            levels.matrix * unit[:, None] / scales.or_one(size)
        )
        axes = within @ axes if levels.number else axes * support[..., None]
        return cls(centre, varied, unit, support, spiral, matrix, axes, back)

    def only(self, rows: np.ndarray) -> "QuadraticLyapunov":
        """Some of the sinks."""
        return jax.tree.map(lambda x: x[rows], self)

    def level(self, offsets: np.ndarray) -> np.ndarray:
        """The function's value."""
        return ((self.matrix.mT @ offsets) * offsets).sum(1)

    def rays(self, count: int) -> np.ndarray:
        """Offsets at level 1: along the axes both ways, then `count` more."""
        return self.axes @ _directions(self.centre.shape[1], count)

    def contracts(self, flow: Flow, offsets: np.ndarray) -> np.ndarray:
        """Whether the model makes the function fall about as fast as its linearisation."""
        populations = flow.populations[:, None]
        offsets, absent = offsets.copy(), flow.populations & (self.centre == 0)
        offsets[absent] = abs(offsets[absent])
        offsets = self.back @ offsets if flow.invariants.count else offsets
        falls = ~(populations & ((y := self._states(offsets)) < 0)).any(1)
        if has_jumps(flow.as_written):
            # The axes of an ellipsoid, this much longer, reach past any plane that cuts it.
            wider = self._states(offsets * len(populations) ** 0.5)
            wider = np.where(populations, np.maximum(wider, y / 100), wider)
            falls &= in_same_piece(flow.as_written, self.centre, wider.mT, self.varied)
        turning = self.spiral != 0
        with np.errstate(all="ignore"):
            for rows, test in (
                (~turning, QuadraticLyapunov._at_once),
                (turning, QuadraticLyapunov._over_a_turn),
            ):
                if rows.any():
                    falls[rows] &= test(self.only(rows), flow, offsets[rows] * falls[rows, None])
        return falls

    def _states(self, offsets: np.ndarray) -> np.ndarray:
        return self.centre[..., None] + offsets * self.unit[..., None]

    def _members(self, offsets: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The states `(state, member)` of each sink's samples in turn, and their parameters."""
        n, count = offsets.shape[1:]
        y = self._states(offsets).swapaxes(0, 1).reshape(n, -1)
        return y, tuple(np.repeat(v, count) for v in self.varied)

    def _by_sink(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), len(self.centre), -1).swapaxes(0, 1)

    def _at_once(self, flow: Flow, offsets: np.ndarray) -> np.ndarray:
        y, varied = self._members(offsets)
        f = self._by_sink(flow.residual(y.T, varied).T)
        velocity = np.where(self.support[..., None], f / self.unit[..., None], 0)
        change = 2 * ((self.matrix.mT @ offsets) * velocity).sum(1)
        return change <= -CRITERIA.contraction * (offsets**2).sum(1)

    def _over_a_turn(self, flow: Flow, offsets: np.ndarray) -> np.ndarray:
        """Round a slow spiral the quadratic terms outweigh the damping at every instant, but they
        cancel over a turn. Judged that way, the function holds very much further out."""
        (y, varied), period = self._members(offsets), 2 * np.pi / abs(self.spiral.imag)
        members, turn = Members.starting(0.0, y.copy(), varied), period.repeat(offsets.shape[2])
        arrived = flow.tightened(1e-11).observe(members, turn, 20_000).statistics.arrived
        end = self._by_sink(np.where(arrived, members.state.y, np.nan))
        after = self.level((end - self.centre[..., None]) / self.unit[..., None])
        fall = np.exp(2 * CRITERIA.contraction * self.spiral.real * period)
        return after <= self.level(offsets) * fall[:, None]
