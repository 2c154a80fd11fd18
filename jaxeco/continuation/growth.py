"""The order in which a diagram grows: from equilibria or settled orbits, to cycles, to regions."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxeco.continuation.branches import grow_branches
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.curves import grow_curves
from jaxeco.continuation.cycles.families import grow_offshoots
from jaxeco.continuation.cycles.flows import grow_cycles
from jaxeco.continuation.cycles.periodic_points import as_cycle
from jaxeco.continuation.cycles.plane import CycleCurves
from jaxeco.continuation.cycles.probe import probe
from jaxeco.continuation.cycles.scanned import grow_scanned, grow_turns
from jaxeco.continuation.cycles.seeds import Settled, grow_settled, settle
from jaxeco.continuation.diagram import Diagram, Special
from jaxeco.continuation.regions import Regions, find_regions
from jaxeco.continuation.slices import Slice
from jaxeco.continuation.stable_sets import Label, StableSets
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.base import Evolution
from jaxeco.local.faces import Communities
from jaxeco.local.search import Found, Search
from jaxeco.local.stability import spectrum

_SEEDS = 201  # values of one parameter at which all equilibria are sought
_FACES = 64  # communities from which orbits are followed
_SLICES, _SLICE_SEEDS = 9, 41
_WITH_CYCLES = (4, 13, 0, 8, 9, 17, 2, 6, 11, 15)  # of both directions' slices, the middle first
_SUGGESTED = 5  # cycles from which orbits start, at each point of a region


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
        return along(0, _SEEDS)[None, :, None]
    first, second = (
        np.stack(np.meshgrid(along(i, _SLICE_SEEDS), spaced(_SLICES)), -1) for i in (0, 1)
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
class Task:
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

    def draw(self) -> Drawn:
        """A forced or pulsed model has periodic orbits in place of equilibria."""
        flow = self.evolution
        return self._from_equilibria(flow) if isinstance(flow, Autonomous) else self._from_orbits()

    def _grid_at(self, params: np.ndarray) -> Grid:
        return Grid(self.grid.model, None, dict(zip(self.grid.names, params.T, strict=True)))

    def _slice(self, chart: Chart, number: int, stable_only: bool = False) -> Slice:
        return Slice.through(chart, number // _SLICES, self.lines[number, 0], stable_only)

    def _settle(self, grid: Grid, doublings: int) -> Settled:
        return settle(self.evolution, grid, self.communities.rows[:_FACES], 2**doublings)

    def _from_equilibria(self, flow: Autonomous) -> Drawn:
        grid, count = self.grid, self.lines.shape[1]
        search = Search(flow, grid, self.communities, self.box)
        found, params = search.survey(2**16, 64), self.lines.reshape(grid.size, -1)
        y, cells = found.y[~found.continuum], found.cell[~found.continuum]
        places, partial = flow.places(y, grid.members(cells)[1]), search.partial is not None
        surfaces, unstarted, regions = np.where(places.sliding, places.surface, -1), 0, None
        chart = Chart.of(flow, grid, self.spans, search.scale).with_rate_at(y, params[cells])
        diagram = Diagram(stable_only=partial)
        if chart.free == 1:
            grow = self._cycles_along(0, chart, found) if self.cycles else None
            missed = grow_branches(diagram, chart, y, params[cells], surfaces)
            met = [special for _, special in diagram.specials]
            unstarted = grow(diagram) if grow else 0
        else:
            cuts, missed = [self._slice(chart, i, partial) for i in range(len(self.lines))], 0
            for number, cut in enumerate(cuts):
                own = cells // count == number
                seeds = y[own], params[cells[own]][:, [cut.along]], surfaces[own]
                missed += grow_branches(cut.diagram, cut.chart.with_stride(2), *seeds)
            met = [special for cut in cuts for _, special in cut.diagram.specials]
            grow_curves(diagram, chart, cuts)
            if self.cycles:
                for cut in cuts:
                    cut.lengthen_strides()
                unstarted, regions = self._in_plane(
                    diagram,
                    chart,
                    ((cuts[i], self._cycles_along(i, cuts[i].chart, found)) for i in _WITH_CYCLES),
                )
        unresolved = sum(special.kind == "unresolved" for special in met)
        notes = {
            "The model has a continuum of equilibria that no linear total explains, as where an "
            "epidemic burns out. It was not followed.": found.continuum.any(),
            "No equilibrium was found in this range. Narrow it, or check the "
            "model.": not found.y.size,
            f"{missed} degenerate equilibria could not be continued; see `equilibria`.": missed,
            f"{unresolved} point(s) where an eigenvalue changes sign are unresolved. Each may be a "
            "Hopf point whose frequency is lost to rounding. Nothing was followed from "
            "it.": unresolved,
        }
        said = search.notes + [text for text, holds in notes.items() if holds]
        return Drawn(chart, diagram, unstarted, said, search.settings, regions)

    def _cycles_along(self, line: int, chart: Chart, found: Found) -> Callable[[Diagram], int]:
        """A function that adds the cycles to the line's diagram of equilibria, as `grow_family`
        does. Any orbits that it needs are followed in the meantime."""
        flow: Any = self.evolution
        grid, doublings = self._grid_at(self.lines[line]), self.doublings

        def of_map(diagram: Diagram) -> int:
            specials = [Special(x.kind, as_cycle(x.node)) for _, x in diagram.specials]
            missed = grow_offshoots(diagram, specials, doublings)
            return missed + grow_settled(
                diagram, grid, chart, self._settle(grid, doublings), doublings
            )

        def of_flow(diagram: Diagram) -> int:
            missed = grow_cycles(diagram, doublings) + grow_turns(
                diagram, grid, chart, turns(), doublings
            )
            # A scan is dear, so it is kept for where nothing else attracts, and for two slices.
            if len(self.lines) > 1 and (turns() or line not in _WITH_CYCLES[:2]):
                return missed
            own = found.cell // grid.size == line
            cells = found.cell[own] % grid.size
            linear = spectrum(flow, found.y[own], grid.members(cells)[1], chart.scale)
            restless = np.setdiff1d(cells, cells[~linear.unstable])
            return missed + grow_scanned(diagram, flow, grid, chart, restless, doublings)

        if not flow.continuous:
            return of_map
        if chart.piece:  # an orbit does not say which pieces its cycle should be continued in
            return functools.partial(grow_cycles, doublings=doublings)
        even = np.arange(_SEEDS if len(self.lines) == 1 else _SLICE_SEEDS)
        turns = flow.engine.job.meanwhile(lambda: probe(flow, grid, even, chart.scale, chart.rate))
        return of_flow

    def _from_orbits(self) -> Drawn:
        doublings, (low, high) = self.doublings * self.cycles, self.box
        numbers = _WITH_CYCLES if len(self.lines) > 1 else (0,)
        grids, orbits = [self._grid_at(self.lines[i]) for i in numbers], []
        for own in self.evolution.engine.job.map(lambda x: self._settle(x, doublings), grids):
            inside = ((low <= own.y) & (own.y <= high)).all((1, 2))
            orbits.append(Settled(*(x[inside] for x in own)))
        scale = Settled(*map(np.concatenate, zip(*orbits, strict=True))).scale
        chart, diagram = Chart.of(self.evolution, self.grid, self.spans, scale), Diagram()
        if chart.free == 1:
            missed, regions = grow_settled(diagram, grids[0], chart, orbits[0], doublings), None
            empty = not diagram.branches
        else:
            cuts, grow = (
                [self._slice(chart, i) for i in numbers],
                functools.partial(grow_settled, doublings=doublings),
            )
            work = (
                (cut, functools.partial(grow, grid=grid, chart=cut.chart, orbits=own))
                for cut, grid, own in zip(cuts, grids, orbits, strict=True)
            )
            missed, regions = self._in_plane(diagram, chart, work)
            empty = not any(cut.diagram.branches for cut in cuts)
        notes = ["No periodic orbit was found in this range. See scan."] * empty
        return Drawn(chart, diagram, missed, notes, self.evolution.settings, regions)

    def _in_plane(
        self, diagram: Diagram, chart: Chart, work: Iterable[tuple[Slice, Callable[[Diagram], int]]]
    ) -> tuple[int, Regions | None]:
        """Add the curves of cycles, from slices that each come with a function to grow its cycles.
        Gives how many families and curves could not be started, and the regions."""
        curves, missed = CycleCurves(diagram, chart, self.evolution), 0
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
        """From the points `q`, each in a numbered `part` of the plane. Orbits also start beside
        each unstable equilibrium, and on the nearest cycles that have been continued."""
        flow, grid = self.evolution, self._grid_at(chart.params(q)[0])
        sets, starts = StableSets(flow, grid, chart.scale), curves.nearest_cycles(q, _SUGGESTED)
        if isinstance(flow, Autonomous):
            found = Search(flow, grid, self.communities, self.box).survey(2**16, 64)
            linear = spectrum(flow, found.y, grid.members(found.cell)[1], chart.scale)
            stable = linear.stable & ~found.continuum
            sets.add_equilibria(found.cell[stable], found.y[stable])
            nudge = 0.02 * np.cos(np.arange(1, len(chart.scale) + 1) ** 2.0)
            beside = found.y + nudge * np.where(flow.populations, found.y, chart.scale)
            starts += zip(found.cell[~stable], beside[~stable], strict=True)
        cells = np.array([cell for cell, _ in starts], int)
        sets.explore(cells, np.reshape([y for _, y in starts], (-1, len(chart.scale))))
        return sets.labels(part)
