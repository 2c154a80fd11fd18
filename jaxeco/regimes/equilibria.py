"""The stability map of an autonomous model: the equilibria of every cell, and which are stable."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.tiles import Summary, Tile, TileResult
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.local.faces import faces_to_search
from jaxeco.local.search import PATIENT, Search
from jaxeco.local.stability import spectrum
from jaxeco.regimes.question import Regimes, Scope, Tally

_LANES_AT_ONCE = 2**17
_QUICK, _THOROUGH = 8, 128  # starts for each species of a community


class _Tally(Tally):
    """That of a tile, filled by a search for equilibria."""

    def __init__(self, search: Search, tile: Tile) -> None:
        super().__init__(search.grid.numbers(tile))
        self.search, self.shape = search, [side.stop - side.start for side in tile]

    def fill(self, cells: np.ndarray, effort: int, first: bool = False) -> None:
        """Search some cells. A cell keeps its counts if this search finds fewer equilibria. Only
        the `first` counts as progress."""
        search, job = self.search, self.search.flow.engine.job
        lanes = effort * search.species * len(search.scale)
        batches = job.batches(len(cells), max(1, 2 * _LANES_AT_ONCE // lanes))
        job.map(lambda batch: self._count(cells[batch], effort, first), batches)

    def _count(self, cells: np.ndarray, effort: int, first: bool) -> None:
        search = self.search
        found = search.run(self.numbers[cells], effort, hasty=effort < PATIENT)
        linear = spectrum(search.flow, found.y, search.grid.members(found.cell)[1], search.scale)
        stable = linear.stable & ~found.continuum
        masks = (np.ones(len(stable), bool), stable, ~stable & ~linear.unstable)
        self.enter(cells, found.cell, found.community, masks)
        search.flow.engine.job.advance(len(cells) * first)

    def doubtful(self) -> np.ndarray:
        """Cells with fewer equilibria than a neighbour: beside a fold, or a root was missed."""
        count = self.counts["n_equilibria"].reshape(self.shape)
        fewer = np.zeros(self.shape, bool)
        for axis in range(len(self.search.grid.vary)):
            here, mark = np.moveaxis(count, axis, 0), np.moveaxis(fewer, axis, 0)
            mark[1:] |= here[1:] < here[:-1]
            mark[:-1] |= here[:-1] < here[1:]
        return fewer.ravel()


class EquilibriumRegimes(Regimes):
    plain, nothing = "equilibrium", "no stable equilibrium"

    def __init__(self, flow: Autonomous, grid: Grid, scope: Scope) -> None:
        communities, box, rows = scope.communities, scope.box, scope.communities.rows
        super().__init__(
            flow, grid, rows if len(rows) else faces_to_search(flow, grid, communities)[0], box
        )
        self.flow, self.communities, self.box = flow, communities, box

    @functools.cached_property
    def search(self) -> Search:
        return Search(self.flow, self.grid, self.communities, self.box)

    @functools.cached_property
    def effort(self) -> int:
        """For the first search of a cell. A sample has no neighbours to check against, and a small
        grid can afford more starts."""
        needed = self.search.needed_effort(_QUICK) * (4 if self.grid.samples else 1)
        return max(needed, self.search.effort(self.grid.size, 2**20, max(_THOROUGH, 4 * needed)))

    def attractor(self, code: int) -> tuple[np.ndarray, int]:
        return self.search.communities[code], 1

    def compute(self, tile: Tile) -> TileResult:
        # A rim of one cell lets those at the tile's edge be checked against their neighbours.
        grid, rims = self.grid, [dim in self.grid.vary for dim in self.grid.dims]
        wider = tuple(
            slice(max(side.start - rim, 0), min(side.stop + rim, size))
            for side, rim, size in zip(tile, rims, grid.shape, strict=True)
        )
        tally = _Tally(self.search, wider)
        tally.fill(np.arange(len(tally.numbers)), self.effort, first=True)
        checked = np.zeros(len(tally.numbers), bool)
        while len(cells := np.flatnonzero(tally.doubtful() & ~checked)):
            checked[cells] = True
            tally.fill(cells, max(_THOROUGH, 4 * self.effort))
        return tally.result(grid.numbers(tile), self.search.notes)

    def merge(self, records: Sequence[Mapping[str, np.ndarray]]) -> Summary:
        return super().merge(records)._replace(settings=self.search.settings)
