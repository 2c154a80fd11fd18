"""The diagram of a flow or a map, which grows from its equilibria."""

import abc
import functools
from typing import Any

import numpy as np

from jaxeco.continuation.branches import grow_branches
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.curves import grow_curves
from jaxeco.continuation.cycles.families import grow_offshoots
from jaxeco.continuation.cycles.flows import grow_cycles
from jaxeco.continuation.cycles.periodic_points import as_cycle
from jaxeco.continuation.cycles.probe import probe
from jaxeco.continuation.cycles.scanned import grow_scanned, grow_turns
from jaxeco.continuation.cycles.seeds import grow_settled
from jaxeco.continuation.diagram import Diagram, Special
from jaxeco.continuation.growth.task import SEEDS, SLICE_SEEDS, WITH_CYCLES, Drawn, Growth, Task
from jaxeco.continuation.pieces import Piece
from jaxeco.continuation.stable_sets import StableSets
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.flow import Flow
from jaxeco.local.distinct import Found
from jaxeco.local.search import Search
from jaxeco.local.stability import spectrum

_EFFORT = 2**16, 64  # starts of Newton's method: in all, and at most for a species in a cell
_BESIDE = 0.02  # how far from an unstable equilibrium an orbit starts, relative to it


class _FromEquilibria(Task):
    evolution: Autonomous

    @abc.abstractmethod
    def _cycles_along(self, line: int, chart: Chart, found: Found) -> Growth:
        """For a line's diagram of equilibria. Any orbits that it needs are followed meanwhile."""

    def draw(self) -> Drawn:
        flow, grid, count = self.evolution, self.grid, self.lines.shape[1]
        search = Search(flow, grid, self.communities, self.box)
        found, params = search.survey(*_EFFORT), self.lines.reshape(grid.size, -1)
        y, cells = found.y[~found.continuum], found.cell[~found.continuum]
        places, partial = flow.places(y, grid.members(cells)[1]), search.partial is not None
        surfaces, unstarted, regions = np.where(places.sliding, places.surface, -1), 0, None
        chart = Chart.of(flow, grid, self.spans, search.scale)
        chart = chart.with_piece(Piece.of(flow.engine.system, chart.derivatives.free))
        chart = chart.with_rate_at(y, params[cells])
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
                    ((cuts[i], self._cycles_along(i, cuts[i].chart, found)) for i in WITH_CYCLES),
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

    def _search(self, sets: StableSets, grid: Grid, scale: np.ndarray) -> list[Any]:
        """The stable equilibria; and a start beside each of the others."""
        flow = self.evolution
        found = Search(flow, grid, self.communities, self.box).survey(*_EFFORT)
        linear = spectrum(flow, found.y, grid.members(found.cell)[1], scale)
        stable = linear.stable & ~found.continuum
        sets.add_equilibria(found.cell[stable], found.y[stable])
        nudge = _BESIDE * np.cos(np.arange(1, len(scale) + 1) ** 2.0)
        beside = found.y + nudge * np.where(flow.populations, found.y, scale)
        return list(zip(found.cell[~stable], beside[~stable], strict=True))


class OfFlow(_FromEquilibria):
    """Its cycles start at Hopf points, and from orbits that keep turning."""

    evolution: Flow

    def _cycles_along(self, line: int, chart: Chart, found: Found) -> Growth:
        flow, grid, doublings = self.evolution, self._grid_at(self.lines[line]), self.doublings
        if chart.piece:  # an orbit does not say which pieces its cycle should be continued in
            return functools.partial(grow_cycles, doublings=doublings)
        even = np.arange(SEEDS if len(self.lines) == 1 else SLICE_SEEDS)
        turns = flow.engine.job.meanwhile(lambda: probe(flow, grid, even, chart.scale, chart.rate))

        def grow(diagram: Diagram) -> int:
            missed = grow_cycles(diagram, doublings) + grow_turns(
                diagram, grid, chart, turns(), doublings
            )
            # A scan is dear, so it is kept for where nothing else attracts, and for two slices.
            if len(self.lines) > 1 and (turns() or line not in WITH_CYCLES[:2]):
                return missed
            own = found.cell // grid.size == line
            cells = found.cell[own] % grid.size
            linear = spectrum(flow, found.y[own], grid.members(cells)[1], chart.scale)
            restless = np.setdiff1d(cells, cells[~linear.unstable])
            return missed + grow_scanned(diagram, flow, grid, chart, restless, doublings)

        return grow


class OfMap(_FromEquilibria):
    """Its cycles start where fixed points lose their stability, and from settled orbits."""

    def _cycles_along(self, line: int, chart: Chart, found: Found) -> Growth:
        grid, doublings = self._grid_at(self.lines[line]), self.doublings

        def grow(diagram: Diagram) -> int:
            specials = [Special(x.kind, as_cycle(x.node)) for _, x in diagram.specials]
            missed = grow_offshoots(diagram, specials, doublings)
            orbits = self._settle(grid, doublings)
            return missed + grow_settled(diagram, grid, chart, orbits, doublings, shortest=2)

        return grow
