"""The maps whose cycles are continued, with their derivatives: iterated, or stroboscopic.

A row is a state, followed by the values of the free parameters. A `model` says which are free, and
holds the values of the rest.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.ensemble.members import Members
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at, to_point, to_state
from jaxeco.local.derivatives import Derivatives

_RTOL = 1e-11
_DEPTH = 3000.0  # e-folds below its scale, from which no invader is felt within a period
_STEPS = 50_000


class PointMap(abc.ABC):
    @abc.abstractmethod
    def first(self, model: Derivatives, rows: np.ndarray, by_params: bool) -> Sequence[np.ndarray]:
        """As `Derivatives.first`, for the next states. It may leave out the derivatives by absent
        populations, and those by the parameters unless they are asked for."""

    @abc.abstractmethod
    def invasion(self, model: Derivatives, rows: np.ndarray) -> np.ndarray:
        """Jacobians whose entries among the absent populations are right."""

    @abc.abstractmethod
    def outline(self, model: Derivatives, rows: np.ndarray) -> list[Any]:
        """Of the orbit through all the `rows`: its duration, mean, minimum and maximum."""


class Iterate(PointMap):
    """The model's own function."""

    def first(self, model: Derivatives, rows: np.ndarray, by_params: bool) -> Sequence[np.ndarray]:
        return model.of_successor.first(rows)

    def invasion(self, model: Derivatives, rows: np.ndarray) -> np.ndarray:
        return model.of_successor.first(rows)[1]

    def outline(self, model: Derivatives, rows: np.ndarray) -> list[Any]:
        y = rows[:, : model.system.size]
        return [float(len(y)), y.mean(0), y.min(0), y.max(0)]


@dataclasses.dataclass(frozen=True)
class Strobe(PointMap):
    """The states after a period of the forcing."""

    evolution: Evolution
    scale: np.ndarray
    nudges: Mapping[str, float]
    """For each parameter that may be free, a small change in it if it is near zero."""

    def _points(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(state, row)` and `(parameter, row)`."""
        states, values = np.split(rows.T, [len(self.scale)])
        return to_point(states, self.evolution.populations), values

    def _members(self, model: Derivatives, point: np.ndarray, values: np.ndarray) -> Any:
        params = model.params
        evolution = self.evolution.tightened(_RTOL).with_engine(params=[*params.values()])
        own = [*{**params, **dict(zip(model.names, values, strict=True))}.values()]
        varied = tuple(own[i] + np.zeros(point.shape[1]) for i in evolution.engine.config.varied)
        like = Members.starting(0.0, point, varied)
        return evolution, members_at(point, like, evolution.populations)

    def _period(self, model: Derivatives, point: np.ndarray, values: np.ndarray) -> Any:
        """The points after one, NaN where a run fails; and the states' Jacobians."""
        populations = self.evolution.populations[:, None]
        evolution, orbits = self._members(model, point, values)
        weight = np.where(populations, 1, 1 / self.scale[:, None]) + np.zeros(point.shape)
        found, matrix = evolution.monodromy(orbits, evolution.time_step(orbits), _STEPS, weight)
        end = np.where(found.statistics.arrived, found.point, np.nan)
        before, after = (np.where(populations, x, -np.log(weight)).T for x in (point, end))
        units = np.exp(np.minimum(after[..., None] - before[:, None], 300))
        return end, np.where(np.isinf(after[..., None] + before[:, None]), 0, matrix * units)

    def first(self, model: Derivatives, rows: np.ndarray, by_params: bool) -> Sequence[np.ndarray]:
        """Derivatives by the parameters are differences, since one may move the period itself.
        They only steer Newton's method."""
        (point, values), copies = self._points(rows), 1 + len(model.free) * by_params
        steps = 1e-6 * abs(values) + np.array([self.nudges[name] for name in model.names])[:, None]
        which = np.eye(copies, len(values), -1)
        nudged = np.hstack([values + steps * row[:, None] for row in which])
        ends, jacobian = self._period(model, np.tile(point, copies), nudged)
        y = np.array(np.split(to_state(ends, self.evolution.populations).T, copies))
        slopes = np.einsum("crs,cp->rsp", y - y[0], which) / steps.T[:, None]
        return [y[0], np.dstack([jacobian[: len(rows)], slopes]), np.zeros(y[0].shape)]

    def invasion(self, model: Derivatives, rows: np.ndarray) -> np.ndarray:
        point, values = self._points(rows)
        traces = np.where(point == -np.inf, np.log(self.scale)[:, None] - _DEPTH, point)
        return self._period(model, traces, values)[1]

    def outline(self, model: Derivatives, rows: np.ndarray) -> list[Any]:
        populations = self.evolution.populations
        evolution, orbits = self._members(model, *self._points(rows))
        period = evolution.time_step(orbits)
        found = evolution.observe(orbits, period, _STEPS).statistics
        low, high = (to_state(x, populations) for x in (found.low.min(1), found.high.max(1)))
        return [period.sum(), found.total.sum(1) / period.sum(), low, high]
