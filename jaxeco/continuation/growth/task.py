"""What all diagrams share: where their seeds lie, and the curves and regions of a plane."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.plane import CycleCurves
from jaxeco.continuation.cycles.seeds import Settled, settle
from jaxeco.continuation.diagram import Diagram
from jaxeco.continuation.regions import Regions, find_regions
from jaxeco.continuation.slices import Slice
from jaxeco.continuation.stable_sets import Label, StableSets
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.base import Evolution
from jaxeco.local.faces import Communities

SEEDS, SLICE_SEEDS = 201, 41
"""Evenly spaced values of a parameter from which to start: if it is alone, and along a slice."""
WITH_CYCLES = (4, 13, 0, 8, 9, 17, 2, 6, 11, 15)
"""The slices along which cycles are followed, of both directions, and the middle ones first."""
_SLICES = 9  # in each direction
_FACES = 64  # communities from which orbits are followed
_SUGGESTED = 5  # cycles from which orbits start, at each point of a region

Growth = Callable[[Diagram], int]
"""Adds the cycles to a line's diagram, and gives how many families could not be started."""


def seed_lines(own: np.ndarray) -> np.ndarray:
    """`(line, seed, parameter)`: the coordinates at which to seek equilibria.

    They avoid round fractions of a range, where a model is often degenerate. They crowd towards its
    ends, and beside the model's `own` values, in case the range is far wider than the branches.
    """

    def spaced(count: int) -> np.ndarray:
        return np.linspace(0.00123, 0.99829, count)

    def along(i: int, count: int) -> np.ndarray:
        ends = 1.23 * 10.0 ** np.arange(-7, -3)
        mine = own[i] * 0.9987 if 0 < own[i] < 1 else 0.4321
        return np.concatenate([spaced(count), ends, 1 - ends, [mine]])

    if len(own) == 1:
        return along(0, SEEDS)[None, :, None]
    first, second = (
        np.stack(np.meshgrid(along(i, SLICE_SEEDS), spaced(_SLICES)), -1) for i in (0, 1)
    )
    return np.concatenate([first, second[..., ::-1]])


class Drawn(NamedTuple):
    """A diagram, and what a result says about it."""

    chart: Chart
    diagram: Diagram
    unstarted: int
    """Families of cycles, and curves of them."""
    notes: list[str]
    settings: dict[str, Any]
    regions: Regions | None


@dataclasses.dataclass
class Task(abc.ABC):
    """The arguments of `bifurcations`. The `grid` has the seeds along all the `lines`."""

    evolution: Evolution
    grid: Grid
    spans: np.ndarray
    lines: np.ndarray
    communities: Communities
    box: np.ndarray
    cycles: bool
    doublings: int
    regions: bool

    @abc.abstractmethod
    def draw(self) -> Drawn:
        """Follow everything that can be reached from the seeds."""

    def _grid_at(self, params: np.ndarray) -> Grid:
        return Grid(self.grid.model, None, dict(zip(self.grid.names, params.T, strict=True)))

    def _slice(self, chart: Chart, number: int, stable_only: bool = False) -> Slice:
        return Slice.through(chart, number // _SLICES, self.lines[number, 0], stable_only)

    def _settle(self, grid: Grid, doublings: int) -> Settled:
        return settle(self.evolution, grid, self.communities.rows[:_FACES], 2**doublings)

    def _in_plane(
        self, diagram: Diagram, chart: Chart, work: Iterable[tuple[Slice, Growth]]
    ) -> tuple[int, Regions | None]:
        """Add the curves of cycles, from slices that each come with a function to grow its cycles.
        Gives how many families and curves could not be started, and the regions."""
        curves, missed = CycleCurves(diagram, chart), 0
        for cut, grow in work:
            missed += grow(cut.diagram)
            curves.grow(cut)
        curves.grow_from_hopf_curves(self.doublings)
        label = functools.partial(self._labels, chart, curves)
        regions = find_regions(diagram.branches, label) if self.cycles and self.regions else None
        return missed + curves.missed, regions

    def _labels(
        self, chart: Chart, curves: CycleCurves, q: np.ndarray, part: np.ndarray
    ) -> list[Label]:
        """From the points `q`, each in a numbered `part` of the plane. Orbits also start on the
        nearest cycles that have been continued."""
        grid = self._grid_at(chart.params(q)[0])
        sets = StableSets(self.evolution, grid, chart.scale)
        starts = curves.nearest_cycles(q, _SUGGESTED) + self._search(sets, grid, chart.scale)
        cells = np.array([cell for cell, _ in starts], int)
        sets.explore(cells, np.reshape([y for _, y in starts], (-1, len(chart.scale))))
        return sets.labels(part)

    def _search(self, sets: StableSets, grid: Grid, scale: np.ndarray) -> list[Any]:
        """Add the stable sets that are found without following an orbit. Gives further starts,
        each a cell of the `grid` and a state."""
        return []
