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

    def _period(self, params: Mapping[str, Any], point: np.ndarray, value: np.ndarray) -> Any:
        """The points after one, NaN where a run fails; and the states' Jacobians."""
        populations = self.evolution.populations[:, None]
        evolution, orbits = self._members(params, point, value)
        weight = np.where(populations, 1, 1 / self.scale[:, None]) + np.zeros(point.shape)
        found, matrix = evolution.monodromy(orbits, evolution.time_step(orbits), _STEPS, weight)
        end = np.where(found.statistics.arrived, found.point, np.nan)
        before, after = (np.where(populations, x, -np.log(weight)).T for x in (point, end))
        units = np.exp(np.minimum(after[..., None] - before[:, None], 300))
        return end, np.where(np.isinf(after[..., None] + before[:, None]), 0, matrix * units)

    def first(self, params: Mapping[str, Any], rows: np.ndarray) -> list[np.ndarray]:
        """As `Derivatives.first`, for the states after a period, but not by absent populations.

        Derivatives by the parameter are differences, since it may move the period itself. They
        only steer Newton's method.
        """
        populations, value = self.evolution.populations, rows[:, -1]
        point, step = to_point(rows[:, :-1].T, populations), 1e-6 * abs(value) + self.nudge
        ends, jacobian = self._period(params, np.tile(point, 2), np.append(value, value + step))
        y, moved = np.split(to_state(ends, populations).T, 2)
        slopes = np.dstack([jacobian[: len(rows)], (moved - y) / step[:, None]])
        return [y, slopes, np.zeros(y.shape)]

    def invasion(self, params: Mapping[str, Any], rows: np.ndarray) -> np.ndarray:
        """Jacobians whose entries among the absent populations are right."""
        point = to_point(rows[:, :-1].T, self.evolution.populations)
        traces = np.where(point == -np.inf, np.log(self.scale)[:, None] - _DEPTH, point)
        return self._period(params, traces, rows[:, -1])[1]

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
