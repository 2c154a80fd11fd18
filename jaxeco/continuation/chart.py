"""Coordinates in which continuation needs no scales and cannot leave the feasible region.

A present population is its logarithm, so a branch runs off towards the boundary instead of
crossing it, and never meets the branch that lies there. A parameter runs from 0 to 1.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeco import _linalg
from jaxeco.continuation.maps import Iterate, PointMap
from jaxeco.continuation.pieces import Piece
from jaxeco.continuation.totals import Totals
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.base import Evolution
from jaxeco.local.derivatives import Derivatives

_STRETCH = 4.0  # e-folds that weigh as much as a parameter's whole range


def _geometric(ranges: np.ndarray) -> np.ndarray:
    return (ranges[0] > 0) & (ranges[1] > 100 * ranges[0])


def parameters_at(ranges: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at coordinates `q` within `ranges (2, parameter)`, and their derivatives."""
    (low, high), geometric = ranges, _geometric(ranges)
    span = np.log(np.where(geometric, high, 1) / np.where(geometric, low, 1))
    values = np.where(geometric, low * np.exp(span * q), low * (1 - q) + high * q)
    return values, np.where(geometric, values * span, high - low)


@np.errstate(all="ignore")
def shares_of(ranges: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The inverse of `parameters_at`."""
    low, high = ranges
    logarithmic = np.log(params / low) / np.log(high / low)
    return np.where(_geometric(ranges), logarithmic, (params - low) / (high - low))


class Linearisation(NamedTuple):
    """The model at some rows of coordinates, `(row, ...)`."""

    velocity: np.ndarray
    """Of the present states' coordinates."""
    slope: np.ndarray
    """Its derivative with respect to all coordinates, the parameters' last."""
    jacobian: np.ndarray
    """The model's own, over all states, but with any totals drawn back."""
    fed: np.ndarray
    """Whether an absent population has a rate, so that the community is not invariant."""


@dataclasses.dataclass(frozen=True)
class Chart:
    """One community of a model, over the ranges of its free parameters."""

    evolution: Evolution
    derivatives: Derivatives
    present: np.ndarray
    scale: np.ndarray
    ranges: np.ndarray
    """`(2, free)`. One that spans over two decades above zero is logarithmic."""
    totals: Totals
    rate: float = 1.0
    """A typical one: the yardstick for what is zero, and how fast totals are drawn back."""
    piece: Piece | None = None
    """Of a switching model: the one that `derivatives` are of."""
    map: PointMap = dataclasses.field(default_factory=Iterate)
    """What takes each point of a cycle to the next, where orbits are sequences of points."""
    stride: float = 1.0
    """How many times longer than usual the steps along a path may be."""

    @classmethod
    def of(cls, flow: Evolution, grid: Grid, ranges: np.ndarray, scale: np.ndarray) -> "Chart":
        """With every species present, and the parameters of `grid` free."""
        model, system = grid.model, flow.engine.system
        free = tuple(model.param_names.index(name) for name in grid.names)
        trace = CRITERIA.trace * scale * system.populations
        totals = Totals(flow.invariants, (flow.counting or flow).engine, grid)
        everyone = np.ones(len(scale), bool)
        derivatives = Derivatives(system, model.params, free, trace)
        return cls(flow, derivatives, everyone, scale, ranges, totals)

    @property
    def autonomous(self) -> Autonomous:
        """The evolution, for a branch of its equilibria. It reads and names their eigenvalues."""
        return cast(Autonomous, self.evolution)

    def with_piece(self, piece: Piece | None) -> "Chart":
        if piece is None:
            return self
        old, piece = self.derivatives, dataclasses.replace(piece, free=self.derivatives.free)
        derivatives = Derivatives(piece.system, {**old.params, **piece.params}, old.free, old.trace)
        return dataclasses.replace(self, derivatives=derivatives, piece=piece)

    def piece_at(self, y: np.ndarray, params: np.ndarray, surface: int) -> Piece | None:
        """That of an equilibrium, which slides on the `surface` of a switch, unless that is -1."""
        row = np.append(y, params)
        return self.piece and self.piece.at(self.derivatives.params, row, self.scale, surface)

    def margins(self, x: np.ndarray) -> np.ndarray:
        """`(row, margin)`: all are positive at those rows of `x` that are within the piece."""
        if self.piece is None:
            return np.ones((len(x), 1))
        return self.piece.margins(self.derivatives.params, self.row(x))

    @property
    def key(self) -> tuple[bytes, bytes]:
        """Equal for the same community, in the same piece."""
        return self.present.tobytes(), self.piece.key if self.piece else b""

    @property
    def values(self) -> dict[str, Any]:
        """The model's own parameters."""
        return {name: self.derivatives.params[name] for name in self.totals.grid.model.param_names}

    def with_present(self, present: np.ndarray) -> "Chart":
        return dataclasses.replace(self, present=present)

    def with_rate_at(self, y: np.ndarray, params: np.ndarray) -> "Chart":
        """With the typical rate at the equilibria `y (row, state)`."""
        if not len(y):
            return self
        rows = np.hstack([y, params])[:: len(y) // 256 + 1]
        sizes = abs(_linalg.eigenvalues(self.derivatives.first(rows)[1][..., : y.shape[1]]))
        sizes = sizes[sizes > CRITERIA.zero_eigenvalue * sizes.max(1, keepdims=True)]
        # The odd factor keeps the totals' eigenvalue apart from the model's own.
        return dataclasses.replace(self, rate=0.731 * np.median(sizes)) if len(sizes) else self

    def with_value(self, name: str, value: float) -> "Chart":
        """The chart for another value of a parameter that is not free."""
        old, params = self.derivatives, {**self.derivatives.params, name: value}
        derivatives = Derivatives(old.system, params, old.free, old.trace)
        totals = self.totals.under(self.values | {name: value})
        return dataclasses.replace(self, derivatives=derivatives, totals=totals)

    def sliced(self, along: int, values: np.ndarray) -> "Chart":
        """With only one parameter free, and the others at their `values`."""
        old = self.derivatives
        params = {**old.params, **dict(zip(self.names, values, strict=True))}
        derivatives = Derivatives(old.system, params, (old.free[along],), old.trace)
        cut = dataclasses.replace(self, derivatives=derivatives, ranges=self.ranges[:, [along]])
        return cut.with_piece(self.piece)

    def with_stride(self, stride: float) -> "Chart":
        return dataclasses.replace(self, stride=stride)

    def like(self, other: "Chart") -> "Chart":
        """For the community and the piece of another chart."""
        return self.with_present(other.present).with_piece(other.piece)

    @property
    def names(self) -> list[str]:
        """Of the free parameters."""
        return self.derivatives.names

    @functools.cached_property
    def populations(self) -> np.ndarray:
        return self.derivatives.system.populations

    @functools.cached_property
    def size(self) -> int:
        """How many states are present."""
        return int(self.present.sum())

    @property
    def free(self) -> int:
        return self.ranges.shape[1]

    @property
    def least_steps(self) -> np.ndarray:
        """`(free,)`: for a difference quotient by a parameter that may be near zero."""
        return 1e-9 * abs(self.ranges).max(0) * ~_geometric(self.ranges)

    def params(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters at coordinates `q`, and their derivatives."""
        return parameters_at(self.ranges, q)

    def _all_params(self, free: np.ndarray) -> dict[str, Any]:
        return {**self.values, **dict(zip(self.names, free.T, strict=True))}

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
        ratio = (y / self.scale)[..., self.present]
        z = np.where(self.populations[self.present], np.log(ratio), np.arcsinh(ratio)) / _STRETCH
        return np.concatenate([z, shares_of(self.ranges, params)], -1)

    def normals(self, x: np.ndarray) -> np.ndarray:
        """`(row, present state, total)`: of the level set, at the rows of `x`."""
        unit, params = np.zeros((len(x), len(self.present))), self.params(x[:, -self.free :])[0]
        unit[:, self.present] = self.unit(x)
        levels = self.totals.level_sets(self._all_params(params), len(x))
        return levels.normals(unit).mT[:, self.present]

    def row(self, x: np.ndarray) -> np.ndarray:
        """States followed by parameters, from coordinates that begin and end with those."""
        return np.concatenate([self.state(x), self.params(x[..., -self.free :])[0]], -1)

    def rows_of(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The states' coordinates `z (row, state)`, each followed by those that end `x`."""
        return np.hstack([z, np.broadcast_to(x[-self.free :], (len(z), self.free))])

    def _drawn_back(
        self, law: Callable[..., Any], rows: np.ndarray, dparams: np.ndarray, rate: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A `law` with any totals drawn back at a `rate`, its derivative, and where it feeds an
        absent population."""
        (f, derivative, terms), n, absent = law(rows), len(self.present), ~self.present
        fed = np.asarray(~(abs(f[:, absent]) <= CRITERIA.rounding * terms[:, absent]).all(1))
        if not self.totals.count:
            return f, derivative, fed
        weight = np.where(self.populations, rows[:, :n], self.scale)
        steps = dict(zip(self.names, 1e-6 * dparams.T, strict=True))
        move, slopes = self.totals.pull(rows[:, :n], weight, self._all_params(rows[:, n:]), steps)
        return f + rate * move, derivative + rate * slopes, fed

    def iterated(
        self, x: np.ndarray, by_params: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For any kind of map, at the rows of `x`: all the next states, their derivatives by the
        states and if need be `by_params`, and where an absent population is fed."""
        law = functools.partial(self.map.first, self.derivatives, by_params=by_params)
        return self._drawn_back(law, self.row(x), self.params(x[:, -self.free :])[1], 1.0)

    def linearised(self, x: np.ndarray) -> Linearisation:
        """The model at the rows of `x`."""
        k, n, keep = self.size, len(self.present), self.present
        (y, unit, bend), (params, dparams) = self._states(x[:, :k]), self.params(x[:, -self.free :])
        rows = np.zeros((len(x), n + self.free))
        rows[:, :n][:, keep], rows[:, n:] = y, params
        f, derivative, fed = self._drawn_back(self.derivatives.first, rows, dparams, self.rate)
        velocity, own = f[:, keep] / unit, derivative[:, keep]
        slope = np.concatenate(
            [own[..., :n][..., keep] * unit[:, None], own[..., n:] * dparams[:, None]], 2
        )
        slope /= unit[..., None]
        np.einsum("rii->ri", slope[..., :k])[:] -= velocity * bend  # its diagonal
        return Linearisation(velocity, slope, derivative[..., :n], fed)

    def exponents(self, eigenvalues: np.ndarray) -> np.ndarray:
        """A map's multiplier of zero reads as rounding, so that all are finite."""
        growth = self.autonomous.exponents(eigenvalues)
        return np.nan_to_num(growth, nan=np.nan, neginf=np.log(2.0**-54))

    def eigenvalues(self, linear: Linearisation, states: np.ndarray | None = None) -> np.ndarray:
        """Of the block of some `states`; by default, of the present ones."""
        index = np.flatnonzero(self.present) if states is None else states
        if not len(index):
            return np.zeros((len(linear.fed), 0), complex)
        return _linalg.eigenvalues(linear.jacobian[:, index[:, None], index])
