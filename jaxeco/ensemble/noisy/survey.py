"""What a model's noise is like, from its values at scattered points. That decides the scheme.

The answers only choose between formulas that all converge, so a point that is missed costs
accuracy, which halving the step then shows.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.stochastic.langevin import Langevin
from jaxeco.integrate.stochastic.maps import NoisyMap
from jaxeco.system import System, arrays

_POINTS = 40
_RARE = 1e-30, 1e-60
_TIMES = 2**16
_CHECKED = 256  # members, whose correlations may differ


def _rates(config: Configuration, block: Any, params: Any) -> Array:
    t, y, varied = block
    return VectorField.of_block(config, params, varied).plain(t, y)


def _values(engine: Engine, law: System, t: np.ndarray, y: np.ndarray, varied: Any) -> np.ndarray:
    """Of a `law` at `y (set, state, point)`, in that shape."""
    members = (np.tile(t, len(y)), np.hstack(list(y)), tuple(np.tile(x, len(y)) for x in varied))
    config = Configuration(law, engine.config.varied)
    return np.array(np.hsplit(engine.evaluate(_rates, members, engine.params, config), len(y)))


def check_correlations(grid: Grid, members: np.ndarray) -> None:
    """Refuse a grid in which those `members`, or others all over it, can have no such noise."""
    system = grid.system
    names = [system.param_names[i] for i in grid.varied]
    if system.noise.parameters.isdisjoint(arrays.split(name)[0] for name in names):
        return
    varied = np.array(grid.members(np.append(members, scattered(_CHECKED, grid.size)))[1])
    for values in np.unique(varied, axis=1).T:
        field = VectorField.of_block(
            Configuration(system, grid.varied), grid.params, values[:, None]
        )
        own = [x[..., 0] if i in grid.varied else x for i, x in enumerate(field.params)]
        system.noise.check(system.named(own))


def _bounded(ratios: np.ndarray, rare: Any) -> np.ndarray:
    """`(state,)`, from `ratios (depth, state, point)`: none grows where the state is `rare`."""
    return ~(rare & (ratios[1] > 2 * ratios[0])).any(1)


@np.errstate(all="ignore")
def environmental_scheme(engine: Engine, grid: Grid, span: tuple[float, float]) -> Any:
    """The stepper for the model's `noise`."""
    system, random = grid.system, np.random.default_rng(0)
    t, laws = random.uniform(*span, _POINTS), tuple(system.diffusions)
    t, varied = (
        system.at_or_before(t),
        grid.members(np.resize(scattered(_POINTS, grid.size), _POINTS))[1],
    )
    one, other = engine.sizes[:, None] * 10 ** random.uniform(-2, 1, (2, system.size, _POINTS))
    rare = system.populations[:, None] & (random.random(one.shape) < 0.5)
    y = np.array([one, other, *(np.where(rare, x * one, one) for x in _RARE), _RARE[1] * one])
    found = np.array([_values(engine, law, t, y, varied) for law in laws])
    size = abs(found).sum(0)
    proportional = system.populations & _bounded((size / y)[2:4], rare)
    if system.discrete:
        if (system.populations & ~proportional).any():  # it may be so to the next generation
            ratios = size[2:4] / abs(_values(engine, system.successor, t, y[2:4], varied))
            vanishes = (size[4] <= _RARE[0] * size[0]).all(1)
            proportional |= system.populations & vanishes & _bounded(ratios, True)
        return NoisyMap(laws, tuple(proportional.tolist()))
    geometric = proportional & np.isclose(found[:, 0] / one, found[:, 1] / other, 1e-9, 0).all(
        (0, 2)
    )
    # States that share a source are treated alike, so that what it moves between them is conserved.
    drivers = np.array(system.noise.drivers)
    while (
        mixed := geometric & ((drivers >= 0) & np.isin(drivers, drivers[:, ~geometric])).any(0)
    ).any():
        geometric &= ~mixed
    return Langevin(laws, tuple(proportional.tolist()), tuple(geometric.tolist()))


class Forcing:
    """How a model's laws change with t. A step and its half could both pass over a brief season, or
    meet the same phase of each, and so agree on a wrong answer."""

    def __init__(
        self, engine: Engine, grid: Grid, laws: list[System], span: Any, member: int
    ) -> None:
        self.engine, self.span, self.varied = engine, span, grid.members(np.array([member]))[1]
        self.laws = [law for law in laws if law.trace(np.float64).uses_time]
        self.count = max(1024, _TIMES // -(-grid.system.size // 16))
        shares = (np.arange(self.count) + np.random.default_rng(0).random(self.count)) / self.count
        dense = self._at(shares)
        self.middle = np.median(dense, 1, keepdims=True)
        self.means = self._means(dense)

    def _at(self, shares: np.ndarray) -> np.ndarray:
        t = self.span[0] + (self.span[1] - self.span[0]) * shares
        y, varied = (
            np.repeat(self.engine.sizes[None, :, None], len(t), 2),
            [np.repeat(x, len(t)) for x in self.varied],
        )
        found = [_values(self.engine, law, t, y, varied)[0] for law in self.laws]
        return np.nan_to_num(np.vstack([np.zeros((0, len(t))), *found]), posinf=0, neginf=0)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.array([(values - self.middle).mean(1), abs(values - self.middle).mean(1)])

    def is_seen(self, step: float) -> bool:
        """Whether steps of that length meet about as much of the forcing as there is."""
        count = int(np.ceil((self.span[1] - self.span[0]) / step - 1e-6))
        if not self.laws or 2 * count > self.count:
            return True
        missed = abs(self._means(self._at((np.arange(2 * count) + 1) / (2 * count))) - self.means)
        return bool((missed <= self.means[1] / 2 + 1e-9 * abs(self.middle[:, 0])).all())
