"""`stability_map`: the equilibria of every cell of a parameter grid, and which are stable."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco.bifurcation.search import Search, check_box, list_communities
from jaxeco.bifurcation.spectrum import spectrum
from jaxeco.ensemble.autonomous import autonomous_engine
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.results import make_result
from jaxeco.model import Model

__all__ = ["regime_labels", "stability_map"]

_NAMES = ("n_equilibria", "n_stable", "n_undetermined", "regime", "state")
_LANES_AT_ONCE = 2**17
_QUICK, _THOROUGH = 8, 128  # starts for each species of a community


class _Tally:
    """The counts of every cell. A regime is the sorted communities of the stable equilibria."""

    def __init__(self, search: Search) -> None:
        self.search, size = search, search.grid.size
        self.counts = {name: np.zeros(size, np.int16) for name in _NAMES[:3]}
        self.regime = np.zeros(size, np.int32)
        self.regimes: dict[tuple[int, ...], int] = {(): 0}

    def fill(self, cells: np.ndarray, effort: int) -> None:
        """Search some cells. A cell keeps its counts if this search finds fewer equilibria."""
        search, job = self.search, self.search.engine.job
        lanes = effort * max(1, int(search.communities.sum())) * len(search.scale)
        pieces = job.pieces(len(cells), max(1, 2 * _LANES_AT_ONCE // lanes))
        for chosen, rows, inverse in job.map(
            lambda piece: self._count(cells[piece], effort), pieces
        ):
            keys = (tuple(row[row >= 0].tolist()) for row in rows)
            codes = [self.regimes.setdefault(key, len(self.regimes)) for key in keys]
            self.regime[chosen] = np.array(codes, np.int32)[inverse]

    def _count(self, cells: np.ndarray, effort: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        search = self.search
        found = search.run(cells, effort, hasty=effort < 4 * _QUICK)
        linear = spectrum(search.engine, found.y, search.grid.members(found.cell)[1], search.scale)
        stable, row = linear.stable & ~found.continuum, np.searchsorted(cells, found.cell)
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
        search.engine.job.advance(len(cells) * (effort < _THOROUGH))
        return cells[better], table[better][first], inverse.astype(np.int32)

    def doubtful(self) -> np.ndarray:
        """Cells with fewer equilibria than a neighbour: beside a fold, or a root was missed."""
        grid = self.search.grid
        count = self.counts["n_equilibria"].reshape(grid.shape)
        fewer = np.zeros(grid.shape, bool)
        for axis in range(len(grid.vary)):
            here, mark = np.moveaxis(count, axis, 0), np.moveaxis(fewer, axis, 0)
            mark[1:] |= here[1:] < here[:-1]
            mark[:-1] |= here[:-1] < here[1:]
        return fewer.ravel()


def _attributes(
    model: Model, communities: np.ndarray, regimes: list[tuple[int, ...]]
) -> dict[str, str]:
    """Each regime as a CF flag meaning, and in words."""
    names, populations = np.array(model.state_names), model._structure.populations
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


def stability_map(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Mapping[str, Any] | None = None,
    box: Mapping[str, Sequence[float]] | None = None,
    communities: Iterable[Iterable[str]] | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`equilibria` for every cell of a grid of parameters.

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
    searched, limits = list_communities(model, communities), check_box(model, box)
    with autonomous_engine(
        "stability_map", grid, block_size=block_size, progress=progress
    ) as engine:
        search = Search(engine, grid, searched, limits)
        tally, checked = _Tally(search), np.zeros(grid.size, bool)
        # A sample has no neighbours to check against, and a small grid can afford more starts.
        effort = max(
            _QUICK * (4 if grid.samples else 1), search.effort(grid.size, 2**20, _THOROUGH - 1)
        )
        for begin in range(0, grid.size, 2**20):
            tally.fill(np.arange(begin, min(begin + 2**20, grid.size)), effort)
        while len(cells := np.flatnonzero(tally.doubtful() & ~checked)):
            checked[cells] = True
            tally.fill(cells, _THOROUGH)
    present = set(np.unique(tally.regime).tolist()) | {0}
    regimes = sorted(
        (key for key, code in tally.regimes.items() if code in present),
        key=lambda key: (len(key), key),
    )
    renumber = np.zeros(len(tally.regimes), np.int16 if len(regimes) < 2**15 else np.int32)
    renumber[[tally.regimes[key] for key in regimes]] = np.arange(len(regimes))
    meanings = {
        "flag_values": np.arange(len(regimes), dtype=renumber.dtype),
        **_attributes(model, searched, regimes),
    }
    variables: dict[str, Any] = {
        k: (grid.dims, v.reshape(grid.shape)) for k, v in tally.counts.items()
    }
    variables["regime"] = (grid.dims, renumber[tally.regime].reshape(grid.shape), meanings)
    return make_result("stability_map", model, search.settings, variables, grid.coords)
