"""`stability_map`: the equilibria of every cell of a parameter grid, and which are stable."""

import functools
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.run import run
from jaxeco.ensemble.tiles import Question, Summary, Task, Tile, TileResult
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.factory import open_flow
from jaxeco.io.store import Column
from jaxeco.local.faces import Communities, faces_to_search, list_communities
from jaxeco.local.search import Search, check_box
from jaxeco.local.stability import spectrum
from jaxeco.system import Model, System

_NAMES = ("n_equilibria", "n_stable", "n_undetermined", "regime", "state")
_LANES_AT_ONCE = 2**17
_QUICK, _THOROUGH = 8, 128  # starts for each species of a community


class _Tally:
    """The counts of some cells. A regime is the sorted communities of the stable equilibria."""

    def __init__(self, search: Search, tile: Tile) -> None:
        self.search, self.numbers = search, search.grid.numbers(tile)
        self.shape, size = [side.stop - side.start for side in tile], len(self.numbers)
        self.counts = {name: np.zeros(size, np.int16) for name in _NAMES[:3]}
        self.regime = np.zeros(size, np.int32)
        self.regimes: dict[tuple[int, ...], int] = {(): 0}

    def fill(self, cells: np.ndarray, effort: int) -> None:
        """Search some cells. A cell keeps its counts if this search finds fewer equilibria."""
        search, job = self.search, self.search.flow.engine.job
        lanes = effort * search.species * len(search.scale)
        batches = job.batches(len(cells), max(1, 2 * _LANES_AT_ONCE // lanes))
        for chosen, rows, inverse in job.map(
            lambda batch: self._count(cells[batch], effort), batches
        ):
            keys = (tuple(row[row >= 0].tolist()) for row in rows)
            codes = [self.regimes.setdefault(key, len(self.regimes)) for key in keys]
            self.regime[chosen] = np.array(codes, np.int32)[inverse]

    def _count(self, cells: np.ndarray, effort: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        search = self.search
        found = search.run(self.numbers[cells], effort, hasty=effort < 4 * _QUICK)
        linear = spectrum(search.flow, found.y, search.grid.members(found.cell)[1], search.scale)
        stable = linear.stable & ~found.continuum
        row = np.searchsorted(self.numbers[cells], found.cell)
        masks = (np.ones(len(row), bool), stable, ~stable & ~linear.unstable)
        counts = [np.bincount(row[mask], minlength=len(cells)) for mask in masks]
        better = counts[0] >= self.counts["n_equilibria"][cells]
        for whole, part in zip(self.counts.values(), counts, strict=True):
            whole[cells[better]] = part[better]
        order = np.lexsort([found.community[stable], row[stable]])
        row, community = row[stable][order], found.community[stable][order]
        table = np.full((len(cells), max(1, counts[1].max())), -1, np.int16)
        table[row, np.arange(len(row)) - np.searchsorted(row, row)] = community
        keys = table[better].view(f"V{2 * table.shape[1]}").ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        search.flow.engine.job.advance(len(cells) * (effort < _THOROUGH))
        return cells[better], table[better][first], inverse.astype(np.int32)

    def doubtful(self) -> np.ndarray:
        """Cells with fewer equilibria than a neighbour: beside a fold, or a root was missed."""
        count = self.counts["n_equilibria"].reshape(self.shape)
        fewer = np.zeros(self.shape, bool)
        for axis in range(len(self.search.grid.vary)):
            here, mark = np.moveaxis(count, axis, 0), np.moveaxis(fewer, axis, 0)
            mark[1:] |= here[1:] < here[:-1]
            mark[:-1] |= here[:-1] < here[1:]
        return fewer.ravel()


def _attributes(
    system: System, communities: np.ndarray, regimes: list[tuple[int, ...]]
) -> dict[str, str]:
    """Each regime as a CF flag meaning, and in words."""
    names, populations = np.array(system.state_names), system.populations
    empty = "extinction" if populations.any() else "equilibrium"
    meanings, labels = [], []
    for regime in regimes:
        groups = [names[communities[i] & populations].tolist() or [empty] for i in regime]
        meanings.append("_or_".join(map("+".join, groups)) or "none")
        alone = " alone" * bool(populations.sum() > 1)
        words = [" + ".join(g) + alone * (len(g) == 1 and g != [empty]) for g in groups]
        count = {0: "no stable equilibrium", 1: "", 2: "bistable: "}.get(
            len(words), "multistable: "
        )
        labels.append(count + ", or ".join(words))
    return {"flag_meanings": " ".join(meanings), "labels": json.dumps(labels)}


def regime_labels(result: xr.Dataset) -> list[str]:
    """Each regime of a map in words, by code."""
    return json.loads(result["regime"].attrs["labels"])


class _Stability(Question):
    numbered = "regime"
    smallest = 4096

    def __init__(
        self, flow: Autonomous, grid: Grid, communities: Communities, box: np.ndarray
    ) -> None:
        super().__init__(flow.engine, grid)
        rows = communities.rows
        if not len(rows) and not len(rows := faces_to_search(flow, grid, communities)[0]):
            raise ValueError(
                f"{flow.populations.sum()} species have too many combinations of present and "
                "absent for a stability map. Name those you want with communities=[[...], ...] "
                "(--community), or use scan to see who survives in each cell."
            )
        self.flow, self.communities, self.box, self.order = flow, communities, box, None
        self.columns = {name: Column(np.int16, -1) for name in _NAMES[:3]}
        self.columns["regime"] = Column(np.int16 if len(rows) <= 16 else np.int32, -1)
        self.settings = {"box": str(box.tolist()), "communities": np.packbits(rows).tolist()}
        self.settings |= flow.settings

    @functools.cached_property
    def search(self) -> Search:
        return Search(self.flow, self.grid, self.communities, self.box)

    def compute(self, tile: Tile) -> TileResult:
        # A rim of one cell lets those at the tile's edge be checked against their neighbours.
        grid, rims = self.grid, [dim in self.grid.vary for dim in self.grid.dims]
        wider = tuple(
            slice(max(side.start - rim, 0), min(side.stop + rim, size))
            for side, rim, size in zip(tile, rims, grid.shape, strict=True)
        )
        tally = _Tally(self.search, wider)
        # A sample has no neighbours to check against, and a small grid can afford more starts.
        effort = self.search.effort(grid.size, 2**20, _THOROUGH - 1)
        tally.fill(np.arange(len(tally.numbers)), max(_QUICK * (4 if grid.samples else 1), effort))
        checked = np.zeros(len(tally.numbers), bool)
        while len(cells := np.flatnonzero(tally.doubtful() & ~checked)):
            checked[cells] = True
            tally.fill(cells, _THOROUGH)
        own = np.searchsorted(tally.numbers, grid.numbers(tile))
        used, codes = np.unique(tally.regime[own], return_inverse=True)
        regimes = [list(tally.regimes)[code] for code in used]
        values = {name: counts[own] for name, counts in tally.counts.items()}
        record = {"regimes": np.array(json.dumps(regimes))}
        record |= {"notes": np.array(notes)} if (notes := self.search.notes) else {}
        return TileResult(values | {"regime": codes}, record)

    def merge(self, records: Sequence[Mapping[str, np.ndarray]]) -> Summary:
        lists = [list(map(tuple, json.loads(record["regimes"].item()))) for record in records]
        regimes = sorted(
            {(), *(key for own in lists for key in own)}, key=lambda key: (len(key), key)
        )
        dtype = self.columns["regime"].dtype
        codes = {key: code for code, key in enumerate(regimes)}
        meanings = _attributes(self.flow.engine.system, self.search.communities, regimes)
        return Summary(
            [np.array([*map(codes.get, own), -1], dtype) for own in lists],
            attrs={"flag_values": np.arange(len(regimes), dtype=dtype), **meanings},
            settings=self.search.settings,
        )


def stability_map(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    box: Mapping[str, Sequence[float]] | None = None,
    communities: Iterable[Iterable[str]] | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """`equilibria` for every cell of a grid of parameters.

    `device`, `store`, `client` and their like are as in `simulate`.

    Returns:
        `n_equilibria`, `n_stable`, `n_undetermined` and `regime (*grid)`. A regime's flag meaning
        names the stable communities, as in `S+P_or_S`; 0 is `none`.
    """
    grid = Grid(model, vary, samples, _NAMES)
    if starts := [name for name in grid.names if name in model.state_names]:
        raise ValueError(
            f"Equilibria do not depend on the start ({listed(starts)}). Vary parameters, or use "
            "basins to vary starts."
        )
    question = functools.partial(
        _Stability, communities=list_communities(model, communities), box=check_box(model, box)
    )
    options = RunOptions(block_size=block_size, progress=progress, device=device)
    task = Task("stability_map", grid, question, open_flow, options)
    return run(task, store, overwrite, client, chunk_size)
