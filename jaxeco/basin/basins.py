"""`basins`: the attractors of a model, and which one each start reaches.

They are found here, separately for each set of parameter values; `matching` then joins them up.
"""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed
from jaxeco.attractors.classify import MAX_STEPS, classify_in_parallel
from jaxeco.basin.attractors import Attractors
from jaxeco.basin.mapper import PILOTS, Labels, Mapper, extent_of, spread
from jaxeco.basin.matching import Cells, match
from jaxeco.basin.record import Record
from jaxeco.basin.variables import describe_changes, describe_identities
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import Members, joined, take
from jaxeco.ensemble.run import run
from jaxeco.ensemble.sampling import CONFIDENCE, interval
from jaxeco.ensemble.starts import Starts
from jaxeco.ensemble.tiles import STATUS, Question, Summary, Task, Tile, TileResult, renumber
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.factory import open_evolution
from jaxeco.io.store import Column
from jaxeco.system import Model, check_count

_NAMES = (
    *("basin", "status", "attractor", "state", "kind", "label", "stable", "fraction", "period"),
    *(
        "lyapunov",
        "lyapunov_error",
        "survives",
        "state_mean",
        "state_min",
        "state_max",
        "orbit",
        "orbit_point",
    ),
)
_ACROSS = ("exists", "change", "param")
_WORTH_TRAPS = 1024  # starts in a cell of parameters; fewer are all followed to a verdict together


class BasinMap(Question):
    """With `paths`, so many ends of noisy paths are counted in place of each start."""

    numbered = "basin"
    smallest = 8192

    def __init__(self, evolution: Evolution, grid: Grid, max_steps: int, paths: int = 1) -> None:
        super().__init__(evolution.engine, grid)
        self.evolution, self.max_steps, self.settings["max_steps"] = evolution, max_steps, max_steps
        self.columns = {"basin": Column(np.int32, -1), "status": STATUS}
        self.names = [name for name in grid.vary if name in grid.model.params]
        places = [self.names.index(grid.model.param_names[i]) for i in grid.varied]
        self.cells = Cells([grid.vary[name] for name in self.names], places)
        self.outer = [grid.dims.index(name) for name in self.names]
        self.inner = [axis for axis in range(len(grid.dims)) if axis not in self.outer]
        self.order = [*self.inner[::-1], *self.outer[::-1]]
        self.starts = grid.size // self.cells.size
        self.counted = self.starts * paths
        self.sampled = bool(grid.samples) and len(self.inner) == 1 and paths == 1
        self.replicates = (grid.design or {}).get("replicates", 1) if self.sampled else 1
        self.settings |= evolution.settings
        if self.sampled:
            self.settings |= {"sample": grid.design, "confidence": CONFIDENCE}
        self._first = functools.lru_cache(maxsize=4)(self._piloted)

    def _pilots(self, cell: int) -> np.ndarray:
        """Members from all over a cell, and from its edges, where a species is often absent."""
        if not self.inner:
            return np.array([cell])
        grid, shape = self.grid, [self.grid.shape[axis] for axis in self.inner]
        place = np.array(np.unravel_index(spread(PILOTS, self.starts), shape))
        edges = [place[:, 1:3] * (np.arange(len(shape)) != k)[:, None] for k in range(len(shape))]
        whole = np.empty((len(grid.shape), len(place.T) + 2 * len(edges)), int)
        whole[self.inner] = np.hstack([place, *edges])
        whole[self.outer] = np.reshape(np.unravel_index(cell, self.cells.shape or 1), (-1, 1))[
            : len(self.outer)
        ]
        return np.unique(np.ravel_multi_index(whole, grid.shape))

    def _piloted(self, cell: int) -> Mapper:
        """A mapper that has met those. It is the same for every tile."""
        y0, varied = self.grid.members(self._pilots(cell))
        mapper = Mapper(self.evolution.aside, self.max_steps, take(varied, slice(1)))
        mapper.classify(y0)
        return mapper

    def mapper(self, cell: int) -> Mapper:
        """One for a cell of the parameters, whose discoveries are its own."""
        return self._first(cell).fork(self.evolution)

    def _with_traps(self, cell: int, starts: Starts) -> tuple[Labels, Attractors]:
        mapper = self.mapper(cell)
        return mapper.label_made(starts), mapper.attractors

    def _together(self, tile: Tile, cells: int) -> list[tuple[Labels, Attractors]]:
        index = self.grid.numbers(tile).reshape([side.stop - side.start for side in tile])
        index = index.transpose([*self.outer, *self.inner]).reshape(cells, -1)
        y0, varied = self.grid.members(index.ravel())
        members = self.evolution.start(y0, varied, self.max_steps)
        whole, found = (y0, *classify_in_parallel(self.evolution, members, y0, self.max_steps)), []
        for begin in range(0, index.size, index.shape[1]):
            starts, verdict, members = take(whole, slice(begin, begin + index.shape[1]))
            own = Attractors(self.evolution, self.max_steps)
            found.append(
                (
                    Labels(
                        own.register(verdict, members, extent_of(starts, verdict)), verdict.status
                    ),
                    own,
                )
            )
        return found

    def compute(self, tile: Tile) -> TileResult:
        extent, axes = [side.stop - side.start for side in tile], [*self.outer, *self.inner]
        every = np.arange(self.cells.size).reshape(self.cells.shape)
        cells = np.ravel(every[tuple(tile[axis] for axis in self.outer)]).tolist()
        # Among many species a trap is small, and dear to make and to test.
        if self.starts > max(_WORTH_TRAPS if self.outer else PILOTS, 2 * self.grid.system.size**2):
            sides = [
                [slice(i, i + 1) for i in range(side.start, side.stop)]
                if axis in self.outer
                else [side]
                for axis, side in enumerate(tile)
            ]
            pairs = zip(cells, map(self.grid.starts, itertools.product(*sides)), strict=True)
            found = self.evolution.engine.job.map(lambda pair: self._with_traps(*pair), pairs)
        else:
            found = self._together(tile, len(cells))
        records = [Record.empty(self.grid.system.size, self.replicates)]
        for cell, ((basin, _), attractors) in zip(cells, found, strict=True):
            self._add_records(records, cell, tile, basin, attractors)
        values = {
            name: column.reshape([extent[axis] for axis in axes])
            .transpose(np.argsort(axes))
            .ravel()
            for name, column in joined([labels for labels, _ in found])._asdict().items()
        }
        return TileResult(values, joined(records).stored())

    def _add_records(
        self, records: list[Record], cell: int, tile: Tile, basin: np.ndarray, own: Attractors
    ) -> None:
        """Record the attractors that a cell's members reach, and renumber `basin` to match."""
        keys, runs = basin + 1, self.replicates
        if runs > 1:
            keys = keys * runs + np.arange(tile[-1].start, tile[-1].stop) % runs
        counts = np.bincount(keys, minlength=(len(own.found) + 1) * runs).reshape(-1, runs)[1:]
        renumber(basin, self.recorded(records, cell, counts, own))

    @staticmethod
    def recorded(records: list[Record], cell: int, counts: np.ndarray, own: Attractors) -> Any:
        """Add those with any `counts (attractor, replicate)`, and give each its number there."""
        table = np.full(len(counts) + 1, -1, np.int32)
        for i in np.flatnonzero(counts.any(1)):
            a, table[i] = own.found[i], len(records) - 1
            records.append(
                Record(
                    a.verdict,
                    a.summary,
                    np.array([cell]),
                    a.scale,
                    a.member.tier,
                    counts[i, :, None],
                )
            )
        return table

    def merge(self, records: Sequence[Mapping[str, np.ndarray]]) -> Summary:
        evolution, cells, rest = (
            self.evolution.aside,
            self.cells,
            joined([*map(Record.read, records)]),
        )
        verdict = rest.verdict
        members = Members.starting(0.0, verdict.mean.copy(), cells.varied(cells.values(rest.cell)))
        members.tier[:] = rest.tier
        found, place = (
            [Attractors(evolution, self.max_steps) for _ in range(cells.size)],
            np.zeros(members.size, int),
        )
        order = np.argsort(rest.cell, kind="stable")
        groups = np.split(order, np.searchsorted(rest.cell[order], np.arange(1, cells.size)))
        for attractors, own in zip(found, groups, strict=True):
            counts = rest.counts[:, own].sum(0)
            verdicts, pooled, like, scale = take((verdict, rest.pooled, members, rest.scale), own)
            place[own] = attractors.register(verdicts, like, scale, weights=counts, pooled=pooled)
            attractors.incomplete = counts.sum() < self.counted
        identities, changes = match(evolution, cells, found, self.max_steps)
        number = {node: k for k, group in enumerate(identities) for node in group.items()}
        final = np.array([number[node] for node in zip(rest.cell, place, strict=True)], np.int32)
        counts = np.zeros((cells.size, len(identities), self.replicates), int)
        np.add.at(counts, (rest.cell, final), rest.counts.T)
        tables = np.split(final, np.cumsum([len(record["cell"]) for record in records])[:-1])
        numbers = [np.append(table, np.int32(-1)) for table in tables]
        by_identity = [
            {cell: found[cell].found[i] for cell, i in group.items()} for group in identities
        ]
        return Summary(numbers, *self._variables(counts, by_identity, changes))

    def _variables(self, counts: np.ndarray, identities: Any, changes: Any) -> tuple[Any, Any]:
        """Those along `attractor` and `change`, from `counts (cell, attractor, replicate)`."""
        cells = self.cells
        counts, dims = counts.reshape(*cells.shape, *counts.shape[1:]), (*self.names, "attractor")
        variables: dict[str, Any] = {"fraction": (dims, counts.sum(-1) / self.counted)}
        if self.sampled:
            low, high = interval(counts, np.bincount(np.arange(self.starts) % self.replicates))
            variables |= {"fraction_low": (dims, low), "fraction_high": (dims, high)}
        sizes = dict(zip(self.names, cells.shape, strict=True))
        variables |= describe_identities(self.evolution.aside, sizes, identities)
        coords: dict[str, Any] = {"attractor": np.arange(len(identities))}
        if self.names:
            variables |= describe_changes(cells, self.names, changes)
            coords["param"] = self.names
        return variables, coords


@documented
def basins(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """The attractors that a grid of initial conditions reaches, and their basins of attraction.

    If `vary` holds parameters too, each attractor keeps its number across their values, and
    everything along `attractor` but `label` lies over them.

    Args:
        max_steps: The steps after which a run that has not settled gets the status `undecided`.

    Returns:
        `basin (*grid)`, a position along `attractor` or -1, and `status (*grid)`. Along
        `attractor`: `label`, `kind`, `stable`, `period`, `lyapunov`, and `fraction`, which is the
        basin stability; `survives`, `state_mean`, `state_min` and `state_max (attractor, state)`;
        and `orbit`, for drawing. Sampled initial conditions add `fraction_low` and `fraction_high`.
        Parameters add `exists`, and along `change` where each attractor appears or vanishes.

    Examples:
        >>> import jaxeco as je
        >>> budworm = je.load_model("spruce-budworm")
        >>> found = je.basins(budworm, vary={"N": [0.5, 1.5, 2.5, 3.5, 4.5]})
        >>> print(sorted(found["fraction"].values.tolist()))
        [0.4, 0.6]

    References:
        Menck, Heitzig, Marwan and Kurths, *How basin stability complements the linear-stability
            paradigm*.
    """
    options = RunOptions(rtol, atol, dtype, block_size, progress, device)
    task = basins_task(model, vary, samples, options, max_steps)
    return run(task, store, overwrite, client, chunk_size)


def check_basin_grid(grid: Grid, *names: str) -> None:
    """Refuse one over which attractors cannot be mapped, in a result with those further names."""
    grid.reserve([*_NAMES, *names])
    if sampled := [name for name in grid.samples if name in grid.model.params]:
        raise ValueError(
            "basins follows attractors over a grid of parameters, not a sample. Put "
            f"{listed(sampled)} in `vary`, or use scan."
        )
    if grid.varied:
        grid.reserve(_ACROSS)


def basins_task(model: Model, vary: Any, samples: Any, options: RunOptions, max_steps: int) -> Task:
    """The recipe for a basin map."""
    check_basin_grid(grid := Grid(model, vary, samples))
    question = functools.partial(BasinMap, max_steps=check_count("max_steps", max_steps))
    return Task("basins", grid, question, open_evolution, options)
