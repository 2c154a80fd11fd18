"""The noisy paths of a grid's members. A path depends on the seed, its member and its replicate."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine, RunOptions, check_dtype
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members
from jaxeco.integrate.status import Status, stopped_short
from jaxeco.integrate.stochastic.events import Demographic, Network
from jaxeco.integrate.stochastic.random import path_keys
from jaxeco.integrate.stochastic.scheme import Scheme
from jaxeco.integrate.stochastic.stream import Stream
from jaxeco.system.noise import value_of
from jaxeco.system.schedule import Time


class Method(NamedTuple):
    """How paths are drawn. It is settled before any work, and is sent to a cluster as it is."""

    name: str
    scheme: Scheme
    seed: int
    max_steps: int
    levels: Mapping[str, Time] | None = None
    """For each state, and perhaps each output: that whose first passage is noted."""
    step: float = math.inf
    """Infinite where there is none to choose."""

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records."""
        step = {"step": self.step} if self.step < math.inf else {}
        return {"method": self.name, "seed": self.seed, "max_steps": self.max_steps, **step}


@contextlib.contextmanager
def open_engine(
    title: str, grid: Grid, options: RunOptions, span: tuple[float, float]
) -> Iterator[Engine]:
    """Paths are stepped in float64, whatever their results are kept in."""
    options = options._replace(dtype=check_dtype(options.dtype))
    with jax.enable_x64(True), Engine.open(title, grid, options, span) as engine:
        yield engine


def named_params(grid: Grid, varied: tuple[np.ndarray, ...]) -> dict[str, Any]:
    """The parameters that are numbers, with a row for each that is varied."""
    own = {grid.model.param_names[i]: x for i, x in zip(grid.varied, varied, strict=True)}
    return {**grid.model.params, **own}


def _whole(grid: Grid, y0: np.ndarray) -> np.ndarray:
    counted, whole = Network.of(grid.system).counted[:, None], y0.round()
    apart = counted & (abs(y0 - whole) > CRITERIA.whole_count * (1 + abs(y0)) ** 0.5)
    for state, path in np.argwhere(apart):
        raise ValueError(
            f"Events change counts, but {grid.system.state_names[state]} starts at "
            f"{y0[state, path]:.10g}. Start it at a whole number, and scale the rates to match."
        )
    return np.where(counted, whole, y0)


@dataclasses.dataclass(frozen=True)
class Paths:
    """Makes them on the host, for an engine that steps them by the method's scheme."""

    engine: Engine
    grid: Grid
    method: Method
    t0: float

    @classmethod
    def on(cls, engine: Engine, grid: Grid, method: Method, t0: float) -> "Paths":
        config = dataclasses.replace(engine.config, scheme=method.scheme)
        return cls(dataclasses.replace(engine, config=config), grid, method, t0)

    def start(self, members: np.ndarray, replicates: np.ndarray, halved: bool = False) -> Members:
        """The path of each of those replicates of those members."""
        method, size = self.method, len(members)
        y0, varied = self.grid.members(members)
        y0 = _whole(self.grid, y0) if isinstance(method.scheme, Demographic) else y0
        stream = Stream(
            key=path_keys(method.seed, members, replicates),
            count=np.zeros(size, np.int32),
            step=np.full(size, method.step),
            memory=np.zeros((method.scheme.memory(self.grid.system), size)),
            overshoots=np.zeros(size, np.int32),
            # An accelerator would draw the halves in every step. A CPU's one kernel serves both.
            halved=np.full(size, halved) if halved or not self.engine.layout.wide else None,
        )
        if method.levels is not None:
            params = named_params(self.grid, varied)
            levels = np.array(
                [value_of(x, params) + np.zeros(size) for x in method.levels.values()]
            )
            stream = stream._replace(levels=levels, passed=np.full(levels.shape, np.nan))
        new = Members.starting(self.t0, y0, varied)
        return new._replace(state=new.state._replace(noise=stream, filling=None))

    def notes(self, members: np.ndarray, overshot: np.ndarray, status: np.ndarray) -> list[str]:
        """What to tell of some paths that have ended: those of `members`, in order."""
        own = members - members[0]
        counts, sizes, notes = np.bincount(own, overshot), np.bincount(own), []
        if (counts > CRITERIA.overshooting * sizes + 2).any() or counts.sum() == len(own):
            notes.append(
                "For some members the step was so long that it would often have overshot zero. "
                "Those paths stayed positive, but are biased. Give a shorter `step`."
            )
        if self.method.name == "exact" and (status == Status.STEP_LIMIT.value).any():
            notes.append('For counts that grow large, use method="leaping" (--method leaping).')
        return notes


Advance = Callable[[Paths, Members, np.ndarray], np.ndarray]
"""Takes paths through some times in place, and says which got to the end."""


def statuses(members: Members, ended: np.ndarray) -> np.ndarray:
    """Those of paths after an `Advance`."""
    return np.where(ended, Status.OK, stopped_short(members.state.status)).astype(np.int8)
