"""The stroboscopic map of a forced or pulsed model, with derivatives, for continuation."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.ensemble.members import Members
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_point, to_state

_RTOL = 1e-11
_DEPTH = 3000.0  # e-folds below its scale, from which no invader is felt within a period
_STEPS = 50_000


@dataclasses.dataclass(frozen=True)
class Strobe:
    """A row is a state, followed by the value of the one parameter that `evolution` varies."""

    evolution: Evolution
    scale: np.ndarray
    nudge: float
    """A small change in that parameter, if it is near zero."""

    def _members(self, params: Mapping[str, Any], point: np.ndarray, value: np.ndarray) -> Any:
        evolution = self.evolution.tightened(_RTOL).with_engine(params=[*params.values()])
        like = Members.starting(0.0, point, (value,))
        return evolution, members_at(point, like, evolution.populations)

    def first(self, params: Mapping[str, Any], rows: np.ndarray) -> list[np.ndarray]:
        """As `Derivatives.first`, for the states after a period; NaN where a run fails.

        Those by the parameter are differences, since it may move the period itself. They only
        steer Newton's method.
        """
        populations, count = self.evolution.populations[:, None], len(rows)
        point, value = to_point(rows[:, :-1].T, populations[:, 0]), rows[:, -1]
        absent = point == -np.inf
        point = np.where(absent, np.log(self.scale)[:, None] - _DEPTH, point)
        step = 1e-6 * abs(value) + self.nudge
        evolution, orbits = self._members(params, np.tile(point, 2), np.append(value, value + step))
        weight = np.where(populations, 1, 1 / self.scale[:, None]) + np.zeros((1, 2 * count))
        found, matrix = evolution.monodromy(orbits, evolution.time_step(orbits), _STEPS, weight)
        end, moved = np.split(np.where(found.statistics.arrived, found.point, np.nan), 2, 1)
        y = to_state(end, populations[:, 0])
        before, after = (
            np.where(populations, x, -np.log(weight[:, :count])).T for x in (point, end)
        )
        jacobian = matrix[:count] * np.exp(np.minimum(after[..., None] - before[:, None], 300))
        change = np.where(populations & (y == 0), 0, (moved - end) * np.where(populations, y, 1))
        return [y.T, np.dstack([jacobian, (change / step).T]), np.zeros(y.T.shape)]

    def outline(self, params: Mapping[str, Any], rows: np.ndarray) -> list[Any]:
        """Of the orbit through all the `rows`: its duration, mean, minimum and maximum."""
        populations = self.evolution.populations
        evolution, orbits = self._members(
            params, to_point(rows[:, :-1].T, populations), rows[:, -1]
        )
        period = evolution.time_step(orbits)
        found = evolution.observe(orbits, period, _STEPS).statistics
        low, high = (to_state(x, populations) for x in (found.low.min(1), found.high.max(1)))
        return [period.sum(), found.total.sum(1) / period.sum(), low, high]
