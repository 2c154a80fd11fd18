"""The variational equations on the block engine: trajectories, with derivatives by some numbers."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import Members
from jaxeco.ensemble.outputs import run_through
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.invaders import surviving
from jaxeco.integrate.status import Status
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


class VariationalEquations:
    """For the `names` of some starts and of parameters that are numbers, from `times[0]`.

    Each is perturbed by its own size, so that one tolerance suits all. A member has as many lanes
    as its tangents need. Those that share a lane also fail together; if `apart`, none do.
    """

    def __init__(
        self,
        engine: Engine,
        names: list[str],
        times: np.ndarray,
        max_steps: int,
        apart: bool = False,
    ) -> None:
        self.names, self.times, self.max_steps = names, times, max_steps
        system, self.varied = engine.system, engine.config.varied
        moving = tuple(i for i, name in enumerate(system.param_names) if name in names)
        config = Configuration(system, tuple(sorted({*self.varied, *moving})), moving=moving)
        most = 1 if apart or system.schedule else max(1, _ROWS // system.size)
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

    def _members(self, y0: np.ndarray, varied: Sequence[np.ndarray], units: np.ndarray) -> Members:
        """All the members' first lanes, then all their second, and so on."""
        config, system, size = self.engine.config, self.engine.system, y0.shape[1]
        named, own, moving = self._named(y0, varied), config.varied, config.moving or ()

        def seeds(name: str) -> np.ndarray:
            """`(tangent, lane)`."""
            table = np.zeros((self.lanes * self.tangents, size))
            if name in self.names:
                table[self.names.index(name)] = units[self.names.index(name)]
            return np.hstack(np.split(table, self.lanes))

        values = [np.resize(named[system.param_names[i]], size * self.lanes) for i in own]
        pushes = [seeds(system.param_names[i]) for i in moving]
        pushes = [x[0] for x in pushes] if self.tangents == 1 else pushes
        members = Members.starting(self.times[0], np.tile(y0, self.lanes), (*values, *pushes))
        tangents = np.stack([seeds(name) for name in system.state_names], 1)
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
        members = self._members(y0, varied, units)
        out = np.empty((members.size, count, n * (1 + self.tangents)))
        done = run_through(self.engine, members, self.times[1:], self.max_steps, out[:, 1:], True)
        if (failed := done < count - 1).any():
            out[np.arange(count) > done[:, None]] = np.nan
        out = out.reshape(self.lanes, size, count, -1, n)
        y[:], y[:, 0] = out[0, :, :, 0], y0.T
        for i, name in enumerate(self.names):
            for k, state in enumerate(self.engine.system.state_names):
                found = out[i // self.tangents, :, 1:, 1 + i % self.tangents, k]
                np.divide(found, units[i][:, None], slopes[:, 1:, k, i])
                slopes[:, 0, k, i] = name == state
        codes = np.where(members.state.status == Status.OK, Status.STEP_LIMIT, members.state.status)
        status[:] = (codes * failed).reshape(self.lanes, size).max(0)
        return into
