"""The variational equations on the block engine: trajectories, with derivatives by some numbers."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members
from jaxeco.ensemble.outputs import run_through
from jaxeco.integrate.field import Configuration, VectorField, shares_tangents
from jaxeco.integrate.invaders import surviving
from jaxeco.integrate.quantities import at_each_time, outputs_at
from jaxeco.integrate.status import stopped_short
from jaxeco.system import scales

_ROWS = 24  # of tangents that share the steps of one lane
_NUMBERS = 2**19  # in the outputs of a batch


class Variations(NamedTuple):
    """Members lie along the first axis. Times after a failure hold NaN."""

    y: np.ndarray
    """`(member, time, state)`."""
    slopes: np.ndarray
    """`(member, time, state, name)`."""
    status: np.ndarray


def _surviving(config: Configuration, block: Any, params: Any) -> Any:
    return surviving(VectorField.of_block(config, params, block[1]), block[0])


def _chain_rule(static: tuple[Configuration, tuple[str, ...]], block: Any, params: Any) -> Any:
    """The outputs, and their derivatives `(name, output, member)` from those of the states."""
    (config, names), ((t, y, varied), slopes) = static, block
    field = VectorField.of_block(config, params, varied)
    seeds = [np.isin(names, config.system.param_names[i]) for i in field.moving]

    def along(slope: Any, own: list[Any]) -> Any:
        return jax.jvp(
            lambda y, values: outputs_at(field.under(values), t, y),
            (y, field.values),
            (slope, [seed * jnp.ones_like(x) for seed, x in zip(own, field.values, strict=True)]),
        )

    return jax.vmap(along, out_axes=(None, 0))(slopes, seeds)


class VariationalEquations:
    """For the `names` of some starts and of parameters that are numbers, from `times[0]`.

    Each is perturbed by its own size, so that one tolerance suits all. A member has as many lanes
    as its tangents need. Those that share a lane also fail together; if `apart`, none do.
    A parameter also moves each start that follows it in `grid`.
    """

    def __init__(
        self,
        engine: Engine,
        grid: Grid,
        names: list[str],
        times: np.ndarray,
        max_steps: int,
        apart: bool = False,
    ) -> None:
        self.names, self.times, self.max_steps = names, times, max_steps
        self.formulas = grid.formulas
        system, self.varied = engine.system, engine.config.varied
        moving = tuple(i for i, name in enumerate(system.param_names) if name in names)
        own, compact = tuple(sorted({*self.varied, *moving})), engine.config.compact
        config = Configuration(system, own, moving=moving, compact=compact)
        most = max(1, _ROWS // system.size) if shares_tangents(system) and not apart else 1
        self.lanes = -(-len(names) // most)
        self.tangents = -(-len(names) // self.lanes)
        layout = engine.layout.lighter(32, 1 + self.tangents)
        self.engine = dataclasses.replace(engine, config=config, layout=layout)

    def batches(self, members: int) -> Iterator[slice]:
        layout, rows = self.engine.layout, self.engine.system.size * (1 + self.tangents)
        room = layout.capacity if layout.wide else _NUMBERS // (rows * len(self.times))
        most = max(1, min(room, layout.capacity) // layout.least) * layout.least
        return self.engine.job.batches(members, max(1, most // self.lanes), layout.least)

    def _named(self, y0: np.ndarray, varied: Sequence[np.ndarray]) -> dict[str, Any]:
        system, own = self.engine.system, dict(zip(self.varied, varied, strict=True))
        params = {k: own.get(i, self.engine.params[i]) for i, k in enumerate(system.param_names)}
        return params | dict(zip(system.state_names, y0, strict=True))

    def values(self, y0: np.ndarray, varied: Sequence[np.ndarray]) -> np.ndarray:
        """`(name, member)`, from the starts `(state, member)` and the varied parameters."""
        named = self._named(y0, varied)
        return np.array([np.broadcast_to(named[k], y0.shape[1]) for k in self.names])

    def _first_slopes(self, y0: np.ndarray, varied: Sequence[np.ndarray]) -> np.ndarray:
        """`(state, name, member)`: the derivatives of the starts."""
        states, named = self.engine.system.state_names, self._named(y0, varied)
        slopes = np.equal.outer(states, self.names)[..., None] * np.ones(y0.shape[1])
        for formula in self.formulas:
            for row, name in zip(slopes[states.index(formula.state)], self.names, strict=True):
                row += formula.slope(named, name)
        return slopes

    def _members(
        self, y0: np.ndarray, varied: Sequence[np.ndarray], first: np.ndarray, units: np.ndarray
    ) -> Members:
        """All the members' first lanes, then all their second, and so on."""
        config, system, size = self.engine.config, self.engine.system, y0.shape[1]
        named, own, moving = self._named(y0, varied), config.varied, config.moving or ()

        def seeds(slopes: np.ndarray) -> np.ndarray:
            """`(tangent, lane)`, from the derivatives `(name, member)` of one number."""
            table = np.zeros((self.lanes * self.tangents, size))
            table[: len(units)] = slopes * units
            return np.hstack(np.split(table, self.lanes))

        values = [np.resize(named[system.param_names[i]], size * self.lanes) for i in own]
        pushes = [seeds(np.isin(self.names, system.param_names[i])[:, None]) for i in moving]
        pushes = [x[0] for x in pushes] if self.tangents == 1 else pushes
        members = Members.starting(self.times[0], np.tile(y0, self.lanes), (*values, *pushes))
        tangents = np.stack(list(map(seeds, first)), 1)
        for tangent in tangents:
            if ((members.state.u == 0) & (tangent != 0)).any():
                block = (members.state._replace(tangent=tangent), tuple(values))
                tangent[:] = self.engine.evaluate(_surviving, block, self.engine.params)
        return members._replace(state=members.state._replace(tangent=np.concatenate(tangents)))

    def solve(
        self, y0: np.ndarray, varied: Sequence[np.ndarray], into: Variations | None = None
    ) -> Variations:
        """For the members whose `values` these are."""
        (n, size), count = y0.shape, len(self.times)
        shape, units = (size, count, n), scales.or_one(abs(self.values(y0, varied)))
        y, slopes, status = into = into or Variations(
            np.empty(shape), np.empty((*shape, len(units))), np.empty(size, np.int8)
        )
        members = self._members(y0, varied, first := self._first_slopes(y0, varied), units)
        out = np.empty((members.size, count, n * (1 + self.tangents)))
        done = run_through(self.engine, members, self.times[1:], self.max_steps, out[:, 1:], True)
        if (failed := done < count - 1).any():
            out[np.arange(count) > done[:, None]] = np.nan
        out = out.reshape(self.lanes, size, count, -1, n)
        y[:], y[:, 0] = out[0, :, :, 0], y0.T
        slopes[:, 0] = first.transpose(2, 0, 1)
        for i in range(len(units)):
            for k in range(n):
                found = out[i // self.tangents, :, 1:, 1 + i % self.tangents, k]
                np.divide(found, units[i][:, None], slopes[:, 1:, k, i])
        codes = stopped_short(members.state.status)
        status[:] = (codes * failed).reshape(self.lanes, size).max(0)
        return into

    def outputs(self, found: Variations, varied: Sequence[np.ndarray]) -> Variations:
        """The same for the model's outputs, in place of its states."""
        config = dataclasses.replace(self.engine.config, varied=self.varied)
        shape, slopes = found.y.shape[:2], found.slopes.reshape(-1, *found.slopes.shape[2:]).T
        members = at_each_time(self.times, found.y, varied), slopes
        static = config, tuple(self.names)
        values, slopes = self.engine.evaluate(_chain_rule, members, self.engine.params, static)
        values, slopes = (x.T.reshape(*shape, *x.T.shape[1:]) for x in (values, slopes))
        return Variations(
            values, np.where(np.isnan(values)[..., None], np.nan, slopes), found.status
        )
