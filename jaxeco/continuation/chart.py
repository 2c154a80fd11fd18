"""Coordinates in which continuation needs no scales and cannot leave the feasible region.

A present population is its logarithm, so a branch runs off towards the boundary instead of
crossing it, and never meets the branch that lies there. A parameter runs from 0 to 1.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.local.derivatives import Derivatives
from jaxeco.system import Model, system_of

_STRETCH = 4.0  # e-folds that weigh as much as a parameter's whole range


class Linearisation(NamedTuple):
    """The model at some rows of coordinates, `(row, ...)`."""

    velocity: np.ndarray
    """Of the present states' coordinates."""
    slope: np.ndarray
    """Its derivative with respect to all coordinates, the parameters' last."""
    jacobian: np.ndarray
    """The model's own, over all states."""
    fed: np.ndarray
    """Whether an absent population has a rate, so that the community is not invariant."""


@dataclasses.dataclass(frozen=True)
class Chart:
    """One community of a model, over the ranges of its free parameters."""

    derivatives: Derivatives
    present: np.ndarray
    scale: np.ndarray
    ranges: np.ndarray
    """`(2, free)`. One that spans over two decades above zero is logarithmic."""

    @classmethod
    def of(cls, model: Model, ranges: dict[str, tuple[float, float]], scale: np.ndarray) -> "Chart":
        """The chart with every species present."""
        free = tuple(model.param_names.index(name) for name in ranges)
        derivatives = Derivatives(
            model, free, CRITERIA.trace * scale * system_of(model).populations
        )
        return cls(derivatives, np.ones(len(scale), bool), scale, np.array(list(ranges.values())).T)

    def with_present(self, present: np.ndarray) -> "Chart":
        return dataclasses.replace(self, present=present)

    def with_value(self, name: str, value: float) -> "Chart":
        """The chart for another value of a parameter that is not free."""
        old = self.derivatives
        return dataclasses.replace(
            self, derivatives=Derivatives(old.model.replace(**{name: value}), old.free, old.trace)
        )

    @property
    def populations(self) -> np.ndarray:
        return system_of(self.derivatives.model).populations

    @property
    def size(self) -> int:
        """How many states are present."""
        return int(self.present.sum())

    @property
    def free(self) -> int:
        return self.ranges.shape[1]

    @property
    def geometric(self) -> np.ndarray:
        return (self.ranges[0] > 0) & (self.ranges[1] > 100 * self.ranges[0])

    def params(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters at coordinates `q`, and their derivatives."""
        low, high = self.ranges
        span = np.log(np.where(self.geometric, high, 1) / np.where(self.geometric, low, 1))
        values = np.where(self.geometric, low * np.exp(span * q), low * (1 - q) + high * q)
        return values, np.where(self.geometric, values * span, high - low)

    def _states(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The present states, their derivatives, and the derivatives' own relative rates."""
        logs, scale, z = self.populations[self.present], self.scale[self.present], _STRETCH * z
        y = scale * np.where(logs, np.exp(z), np.sinh(z))
        return (
            y,
            _STRETCH * np.where(logs, y, scale * np.cosh(z)),
            _STRETCH * np.where(logs, 1, np.tanh(z)),
        )

    def state(self, z: np.ndarray) -> np.ndarray:
        """All states, from the leading coordinates of `z`."""
        y = np.zeros((*z.shape[:-1], len(self.present)))
        y[..., self.present] = self._states(z[..., : self.size])[0]
        return y

    def unit(self, z: np.ndarray) -> np.ndarray:
        """How far each present state moves for a unit move of its coordinate."""
        return self._states(z[..., : self.size])[1]

    def coordinates(self, y: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The inverse of `state` and `params`."""
        ratio, (low, high) = (y / self.scale)[..., self.present], self.ranges
        z = np.where(self.populations[self.present], np.log(ratio), np.arcsinh(ratio)) / _STRETCH
        q = np.where(
            self.geometric, np.log(params / low) / np.log(high / low), (params - low) / (high - low)
        )
        return np.concatenate([z, q], -1)

    def row(self, x: np.ndarray) -> np.ndarray:
        """States followed by parameters, from coordinates that begin and end with those."""
        return np.concatenate([self.state(x), self.params(x[..., -self.free :])[0]], -1)

    def linearised(self, x: np.ndarray) -> Linearisation:
        """The model at the rows of `x`."""
        k, n, keep = self.size, len(self.present), self.present
        (y, unit, bend), (params, dparams) = self._states(x[:, :k]), self.params(x[:, -self.free :])
        rows = np.zeros((len(x), n + self.free))
        rows[:, :n][:, keep], rows[:, n:] = y, params
        f, derivative = self.derivatives.first(rows)
        velocity, own = f[:, keep] / unit, derivative[:, keep]
        slope = np.concatenate(
            [own[..., :n][..., keep] * unit[:, None], own[..., n:] * dparams[:, None]], 2
        )
        slope /= unit[..., None]
        slope[:, range(k), range(k)] -= velocity * bend
        return Linearisation(
            velocity, slope, derivative[..., :n], np.asarray((f[:, ~keep] != 0).any(1))
        )

    def eigenvalues(self, linear: Linearisation, states: np.ndarray | None = None) -> np.ndarray:
        """Of the block of some `states`; by default, of the present ones."""
        index = np.flatnonzero(self.present) if states is None else states
        if not len(index):
            return np.zeros((len(linear.fed), 0), complex)
        return _linalg.eigenvalues(linear.jacobian[:, index[:, None], index])
