"""Quadratic Lyapunov functions of sinks, and tests of how far out they hold."""

import dataclasses
import functools

import numpy as np

from jaxeco import _linalg
from jaxeco.dynamics.watch import watch
from jaxeco.ensemble.blocks import take
from jaxeco.ensemble.engine import Engine, Members
from jaxeco.ensemble.linear import rates

__all__ = ["Funnel", "slow_spiral"]


def slow_spiral(leading: np.ndarray) -> np.ndarray:
    """Each leading eigenvalue if it belongs to a lightly damped focus, and otherwise zero."""
    return np.where((leading.real < 0) & (abs(leading.imag) > -20 * leading.real), leading, 0)


@functools.cache
def _directions(n: int, count: int) -> np.ndarray:
    spread = np.random.default_rng(0).normal(size=(count, n))
    return np.vstack([np.eye(n), -np.eye(n), spread / np.linalg.norm(spread, axis=1)[:, None]])


@dataclasses.dataclass(frozen=True)
class Funnel:
    """One row for each sink. Offsets from `centre` are `(sink, sample, state)`, in `unit`s."""

    centre: np.ndarray
    varied: tuple[np.ndarray, ...]
    unit: np.ndarray
    met: np.ndarray
    """The states that take part; the others stay at zero."""
    spiral: np.ndarray
    matrix: np.ndarray
    """NaN where the function is not positive."""
    axes: np.ndarray

    @classmethod
    def around(
        cls,
        centre: np.ndarray,
        varied: tuple[np.ndarray, ...],
        jacobian: np.ndarray,
        unit: np.ndarray,
        met: np.ndarray,
        spiral: np.ndarray,
    ) -> "Funnel":
        """The function that falls at the rate `|offset|^2` under the linearised flow."""
        with np.errstate(all="ignore"):
            scaled = _linalg.restrict(jacobian * unit[:, None] / unit[..., None], met, -1.0)
            matrix = _linalg.lyapunov_matrix(np.nan_to_num(scaled, posinf=0, neginf=0))
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
            axes = vectors / np.sqrt(np.where(values > 0, values, np.nan))[:, None]
        matrix = np.where(values[:, :1, None] > 0, matrix, np.nan)
        return cls(centre, varied, unit, met, spiral, matrix, axes * met[..., None])

    def only(self, rows: np.ndarray) -> "Funnel":
        """Some of the sinks."""
        arrays = (x[rows] for x in (self.unit, self.met, self.spiral, self.matrix, self.axes))
        return Funnel(self.centre[rows], take(self.varied, rows), *arrays)

    def level(self, offsets: np.ndarray) -> np.ndarray:
        """The function's value."""
        return ((offsets @ self.matrix) * offsets).sum(2)

    def rays(self, count: int) -> np.ndarray:
        """Offsets at level 1: along the axes both ways, then `count` more."""
        return _directions(self.centre.shape[1], count) @ self.axes.transpose(0, 2, 1)

    def contracts(self, engine: Engine, offsets: np.ndarray) -> np.ndarray:
        """Whether the model makes the function fall at least half as fast as its linearisation."""
        populations = engine.method.structure.populations
        offsets = np.where((populations & (self.centre == 0))[:, None], abs(offsets), offsets)
        falls = ~(populations & (self._states(offsets) < 0)).any(2)
        turning = self.spiral != 0
        with np.errstate(all="ignore"):
            for rows, test in ((~turning, Funnel._at_once), (turning, Funnel._over_a_turn)):
                if rows.any():
                    falls[rows] &= test(
                        self.only(rows), engine, offsets[rows] * falls[rows, :, None]
                    )
        return falls

    def _states(self, offsets: np.ndarray) -> np.ndarray:
        return self.centre[:, None] + offsets * self.unit[:, None]

    def _members(self, offsets: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        count, n = offsets.shape[1:]
        return self._states(offsets).reshape(-1, n), tuple(np.repeat(v, count) for v in self.varied)

    def _at_once(self, engine: Engine, offsets: np.ndarray) -> np.ndarray:
        f = rates(engine, *self._members(offsets)).reshape(offsets.shape)
        flow = np.where(self.met[:, None], f / self.unit[:, None], 0)
        return 2 * ((offsets @ self.matrix) * flow).sum(2) <= -(offsets**2).sum(2) / 2

    def _over_a_turn(self, engine: Engine, offsets: np.ndarray) -> np.ndarray:
        """Round a slow spiral the quadratic terms outweigh the damping at every instant, but they
        cancel over a turn. Judged that way, the function holds very much further out."""
        y, varied = self._members(offsets)
        members, period = (
            Members.starting(0.0, y.T.copy(), varied),
            2 * np.pi / abs(self.spiral.imag),
        )
        tight = dataclasses.replace(engine, control=engine.control._replace(rtol=1e-11, atol=1e-13))
        seen = watch(tight, members, np.repeat(period, offsets.shape[1]), 20_000).seen
        end = np.where(seen.arrived, members.walker.y, np.nan).T.reshape(offsets.shape)
        after = self.level((end - self.centre[:, None]) / self.unit[:, None])
        return after <= self.level(offsets) * np.exp(self.spiral.real * period)[:, None]
