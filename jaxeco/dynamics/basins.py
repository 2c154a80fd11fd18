"""`basins`: the attractors of a model, and which one each start reaches."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco.dynamics.attractors import Attractor, Attractors
from jaxeco.dynamics.fate import Fate, Kind
from jaxeco.dynamics.outcomes import describe
from jaxeco.dynamics.settle import MAX_STEPS, coast, settle
from jaxeco.ensemble.autonomous import autonomous_engine
from jaxeco.ensemble.blocks import take
from jaxeco.ensemble.engine import Engine, Members
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.results import make_result
from jaxeco.integrate.status import Status
from jaxeco.integrate.walker import check_count
from jaxeco.model import Model

__all__ = ["basins"]

_NAMES = (
    *("basin", "status", "attractor", "state", "kind", "label", "stable", "fraction", "period"),
    *("lyapunov", "survives", "state_mean", "state_min", "state_max", "orbit", "orbit_point"),
)
_SCOUTS = 64
_ORBIT_POINTS = 2048
_FIRST_SWEEP = 128  # steps
_CHUNK_CALLS = 32  # members held at once, in units of one kernel call

_Pool = tuple[np.ndarray, Members]
"""Members that have no label yet, and their numbers in the grid."""


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def _spread(count: int, among: int) -> np.ndarray:
    """Who is sent scouting: everyone, if there are few."""
    return np.arange(among) if count >= among else scattered(count, among)


class _Mapper:
    """Labels the members of a grid.

    Scouts are followed to a verdict, and each attractor found gets a trap. The rest only run until
    they are trapped. Whoever stays free becomes a scout, so no basin depends on the first sample.
    """

    def __init__(self, engine: Engine, grid: Grid, max_steps: int) -> None:
        self.engine, self.grid, self.max_steps = engine, grid, max_steps
        self.attractors = Attractors(engine)
        self.basin, self.status = np.full(grid.size, -1, np.int32), np.zeros(grid.size, np.int8)
        self.patience = 0
        """The steps that the latest scouts took to end where there is a trap; zero if few did."""

    def run(self) -> None:
        job, layout = self.engine.job, self.engine.layout
        first = self._first_scouts()
        self._scout(self._start(first))
        if len(first) == self.grid.size:
            return
        job.advance(-len(first))  # they go round again with the rest
        chunk = _CHUNK_CALLS * layout.capacity if layout.blocks > 1 else layout.capacity
        for begin in range(0, self.grid.size, chunk):
            self._finish(np.arange(begin, min(begin + chunk, self.grid.size)))

    def _first_scouts(self) -> np.ndarray:
        """Starts from all over the grid, and from its edges, where a species is often absent."""
        inner = _spread(_SCOUTS, self.grid.size)
        if not self.grid.shape:
            return inner
        place = np.array(np.unravel_index(inner[1:3], self.grid.shape))
        edges = [place * (np.arange(len(place)) != k)[:, None] for k in range(len(place))]
        return np.union1d(inner, np.ravel_multi_index(np.hstack(edges), self.grid.shape))

    def _start(self, index: np.ndarray) -> _Pool:
        return index, Members.starting(0.0, *self.grid.members(index))

    def _finish(self, index: np.ndarray) -> None:
        job, layout, scouts = self.engine.job, self.engine.layout, _SCOUTS
        self.basin[index], self.status[index] = -1, Status.OK

        def sweep(cut: Callable[[slice], _Pool], count: int, steps: int) -> _Pool:
            pieces = job.pieces(count, 4 * layout.capacity, layout.lanes)
            return _joined(job.map(lambda piece: self._sweep(cut(piece), steps), pieces))

        # Sweeping is far cheaper than scouting, but must leave scouts half of their steps.
        most = self.max_steps // 2
        swept = min(_FIRST_SWEEP if self.patience else 1, most)
        pool = sweep(lambda piece: self._start(index[piece]), len(index), swept)
        while len(pool[0]):
            chosen = np.zeros(len(pool[0]), bool)
            chosen[_spread(scouts, len(chosen))] = True
            self._scout(take(pool, chosen))
            pool, worthwhile = take(pool, ~chosen), self.patience > 0 and swept < most
            scouts *= 1 if worthwhile else 4
            while len(pool[0]) and worthwhile:
                before, steps = len(pool[0]), min(max(swept, _FIRST_SWEEP), most - swept)
                pool, swept = sweep(functools.partial(take, pool), before, steps), swept + steps
                worthwhile = swept < most and (swept < self.patience or len(pool[0]) < 0.8 * before)

    def _scout(self, pool: _Pool) -> None:
        (index, members), engine = pool, self.engine
        starts = self.grid.members(index)[0]

        def work(piece: slice) -> tuple[Fate, Members]:
            part = take(members, piece)
            return settle(engine, part, starts[:, piece], self.max_steps), part

        pieces = engine.job.pieces(
            len(index), engine.layout.capacity, max(256, engine.layout.lanes)
        )
        fate, members = _joined(engine.job.map(work, pieces))
        scale = np.fmax(
            abs(starts).max(1), np.fmax.reduce(abs(np.hstack([fate.low, fate.high])), 1)
        )
        scale = np.broadcast_to(np.where(scale > 0, scale, 1)[:, None], starts.shape)
        labels = self.attractors.register(fate, members, scale, min(self.max_steps, 16384))
        self.basin[index], self.status[index] = labels, fate.status
        trapped = np.isin(labels, [number for number, _ in self.attractors.traps])
        # A sweep could carry members across an equilibrium that attracts from one side only.
        worthwhile = trapped.mean() > 0.2 and not self.attractors.slippery
        self.patience = int(np.median(members.walker.steps[trapped])) + 1 if worthwhile else 0

    def _sweep(self, pool: _Pool, steps: int) -> _Pool:
        """Run members for about `steps` more, stopping each that falls into a trap."""
        (index, members), traps, spent = pool, self.attractors.traps, 0
        streak = np.zeros((len(traps), len(index)), np.int8)
        while len(index) and spent < steps:
            stretch = min(max(12, spent // 3), steps - spent)
            coast(self.engine, members, stretch, self.max_steps)
            w, label, spent = members.walker, np.full(len(index), -1, np.int32), spent + stretch
            for row, (number, trap) in zip(streak, traps, strict=True):
                row[:] = (row + 1) * trap.holds(w)
                label[row >= trap.visits] = number
            over = (label >= 0) | (w.status != Status.OK)
            if over.any():
                self._record(index, members, label, over)
                (index, members), streak = take((index, members), ~over), streak[:, ~over]
        return index, members

    def _record(
        self, index: np.ndarray, members: Members, label: np.ndarray, over: np.ndarray
    ) -> None:
        w = members.walker
        if w.status.any():
            label[w.status != Status.OK] = -1
            self.status[index] = w.status
        self.basin[index] = label
        self.engine.job.advance(int(np.count_nonzero(over)))
        # An attractor that members reach from inside, by dying out on the way, is a true one.
        died = ~np.isnan(w.extinct_at)
        if died.any():
            inside = (died | w.logged | (w.u != 0)).all(0) & died.any(0) & (label >= 0)
            for number in np.unique(label[inside]):
                fate = self.attractors.found[number].fate
                fate.stable[0] = True
                fate.exponent[fate.exponent > 0] = np.nan if fate.duration[0] == 0 else 0


def basins(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the attractors reached from a grid of starts, and which start reaches which.

    The options are those of `scan`.

    Returns:
        `basin (*grid)`, a position along `attractor` or -1, and `status (*grid)`. Along
        `attractor`: `label`, `kind`, `stable`, `fraction`, `period`, `lyapunov`; `survives`,
        `state_mean`, `state_min`, `state_max (attractor, state)`; and `orbit`, for drawing.
    """
    grid, max_steps = Grid(model, vary, samples, _NAMES), check_count("max_steps", max_steps)
    if grid.varied:
        names = listed(model.param_names[i] for i in grid.varied)
        raise ValueError(
            f"basins varies starting states, not parameters ({names}). Use scan to vary "
            "parameters, or fix them with model.replace (--set)."
        )
    with autonomous_engine("basins", grid, rtol, atol, dtype, block_size, progress) as engine:
        mapper = _Mapper(engine, grid, max_steps)
        mapper.run()
    found = mapper.attractors.found
    # A piece at a time and in place: NumPy would copy the whole map into wider integers.
    pieces = np.array_split(mapper.basin, -(-grid.size // 2**18))
    counts = np.sum([np.bincount(x + 1, minlength=len(found) + 1)[1:] for x in pieces], 0)
    order = sorted(np.flatnonzero(counts), key=lambda i: found[i].order)
    renumber = np.full(len(found) + 1, -1, np.int32)  # the last entry is for -1
    renumber[order] = np.arange(len(order))
    for piece in pieces:
        piece[:] = renumber[piece]
    variables = {
        "basin": (grid.dims, mapper.basin.reshape(grid.shape)),
        "status": (grid.dims, mapper.status.reshape(grid.shape)),
        "fraction": ("attractor", counts[order] / grid.size),
        **_describe_all(model, [found[i] for i in order]),
    }
    coords = {**grid.coords, "attractor": np.arange(len(order))}
    return make_result(
        "basins", model, {**engine.settings, "max_steps": max_steps}, variables, coords
    )


def _describe_all(model: Model, attractors: list[Attractor]) -> dict[str, Any]:
    names, populations = list(model.state_names), model._structure.populations
    fate = _joined([Fate.blank(len(names), 0), *(a.fate for a in attractors)])
    points = _ORBIT_POINTS if any(a.cloud for a in attractors) else 1
    orbit = np.full((len(attractors), points, len(names)), np.nan)
    for row, a in zip(orbit, attractors, strict=True):
        if a.cloud:
            row[:] = a.cloud.outline(points, a.kind == Kind.CYCLE)
        elif a.kind == Kind.EQUILIBRIUM:
            row[:] = a.fate.mean.T
    labels = [describe(names, populations, a.kind, a.fate.survives[:, 0]) for a in attractors]
    for label in set(labels):
        twins = [i for i, other in enumerate(labels) if other == label]
        if len(twins) > 1:  # tell them apart by the state in which they differ most
            means = fate.mean[:, twins]
            k = (np.ptp(means, axis=1) / (abs(means).max(1) + 1e-300)).argmax()
            for i in twins:
                labels[i] += f", {names[k]} near {fate.mean[k, i]:.3g}"
    each = ("attractor", "state")
    return {
        "label": ("attractor", np.array(labels, str)),
        "kind": ("attractor", np.array([a.kind.label for a in attractors], str)),
        "stable": ("attractor", fate.stable),
        "period": ("attractor", fate.period),
        "lyapunov": ("attractor", fate.exponent),
        "survives": (each, fate.survives.T),
        "state_mean": (each, fate.mean.T),
        "state_min": (each, fate.low.T),
        "state_max": (each, fate.high.T),
        "orbit": (("attractor", "orbit_point", "state"), orbit),
    }
