"""The diagram of a stroboscopic map, which has no equilibria, and grows from settled orbits."""

import dataclasses
import functools

import numpy as np

from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.seeds import Settled, grow_settled
from jaxeco.continuation.diagram import Diagram
from jaxeco.continuation.growth.task import WITH_CYCLES, Drawn, Task
from jaxeco.continuation.maps import Strobe


class OfStroboscopicMap(Task):
    def draw(self) -> Drawn:
        doublings, (low, high) = self.doublings * self.cycles, self.box
        numbers = WITH_CYCLES if len(self.lines) > 1 else (0,)
        grids, orbits = [self._grid_at(self.lines[i]) for i in numbers], []
        for own in self.evolution.engine.job.map(lambda x: self._settle(x, doublings), grids):
            inside = ((low <= own.y) & (own.y <= high)).all((1, 2))
            orbits.append(Settled(*(x[inside] for x in own)))
        scale = Settled(*map(np.concatenate, zip(*orbits, strict=True))).scale
        chart, diagram = Chart.of(self.evolution, self.grid, self.spans, scale), Diagram()
        nudges = dict(zip(chart.names, chart.least_steps, strict=True))
        chart = dataclasses.replace(chart, map=Strobe(self.evolution, scale, nudges))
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
