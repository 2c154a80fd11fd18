"""Ask where chosen states end, in the terms of a basin map."""

import contextlib
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import JaxecoWarning
from jaxeco.attractors.outcomes import describe
from jaxeco.basin.basins import basins_task
from jaxeco.basin.mapper import Labels, Mapper, spread
from jaxeco.basin.rare_species import hold_rare_species, worth_holding
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.run import run
from jaxeco.evolution.base import Evolution
from jaxeco.integrate.status import Status

UNKNOWN, UNBOUNDED = -1, -2
"""The ends that are not attractors. Growing without bound is an answer; other failures are not."""
_WITNESSES = 9


def quiet_basins(*arguments: Any) -> xr.Dataset:
    """The result of a `basins_task`, whose advice is left to the result that is built on it."""
    with warnings.catch_warnings(action="ignore", category=JaxecoWarning):
        return run(basins_task(*arguments))


def on_top_of(
    found: xr.Dataset,
    settings: Mapping[str, Any],
    variables: Mapping[str, Any],
    notes: Iterable[str],
) -> dict[str, Any]:
    """The arguments of `make_result` for a basin map with more variables.

    The map's `status` is left to be assigned afterwards, since its advice is among the notes.
    """
    kept = {str(k): v.variable for k, v in found.data_vars.items() if k != "status"}
    return {
        "settings": {**json.loads(found.attrs["settings"]), **settings},
        "variables": {**variables, **kept},
        "coords": {k: v.variable for k, v in found.coords.items()},
        "notes": [found.attrs.get("advice", ""), *notes],
    }


def ends_of(basin: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Each member's attractor, or `UNBOUNDED`, or `UNKNOWN`."""
    return np.where(status == Status.UNBOUNDED, UNBOUNDED, basin)


class _PatientMapper(Mapper):
    """For members beside a boundary, which linger. Nearly all end at attractors that are known,
    so they get longer to fall into a trap before any is followed to a verdict, at far more cost."""

    longest = 0
    holds = False
    """Whether rare species may be held, which presumes that per capita rates level off."""
    hurried = False
    """Whether a few stragglers among members that are so held may go without a verdict."""

    def _linger(self, index: np.ndarray, y0: np.ndarray, out: Labels) -> np.ndarray:
        """Label the members that fall into a trap, and give the numbers of the others."""
        pool, most = (index, self.start(y0)), self.max_steps // 2
        moving = any(a.make_cloud for a in self.attractors.found)
        if moving or not (self.holds and worth_holding(self.evolution)):
            return self.sweep(pool, min(256 + 2 * self.longest, most), out)[0]
        log_offset, spent, limit = np.zeros(y0.shape), 0, min(16384, most)
        while len(pool[0]) and spent < limit:
            before, due = pool[0], spent + max(24, spent // 3)
            while spent < due:
                self.evolution.advance(pool[1], min(due - spent, 96), self.max_steps)
                hold_rare_species(self.evolution.populations, pool[1].state, log_offset)
                spent = min(due, spent + 96)
            pool = self.sweep(pool, 1, out)
            log_offset = log_offset[:, np.isin(before, pool[0])]
            if self.hurried and len(pool[0]) <= len(index) / 16 and spent > 1024:
                limit = min(limit, 3 * spent)
                if spent >= limit:
                    out.status[pool[0]] = Status.UNDECIDED
                    return pool[0][:0]
        return pool[0]

    def label(self, y0: np.ndarray) -> Labels:
        count, job, layout = y0.shape[1], self.evolution.engine.job, self.evolution.engine.layout
        self.longest = max(self.longest, self.patience)
        if not (count and self.longest) or self.attractors.semi_stable:
            return super().label(y0)
        out = Labels.blank(count)

        def linger(batch: slice) -> np.ndarray:
            return self._linger(np.arange(count)[batch], y0[:, batch], out)

        free = np.concatenate(
            job.map(linger, job.batches(count, layout.capacity, 4 * layout.lanes))
        )
        out.basin[free], out.status[free] = super().label(y0[:, free])
        return out


class Prober:
    """A mapper that knows the attractors of a basin map. Its ends have numbers of its own."""

    def __init__(
        self,
        evolution: Evolution,
        max_steps: int,
        grid: Grid,
        basin: np.ndarray,
        labels: np.ndarray,
    ) -> None:
        """`basin` holds a position among `labels` for each member of `grid`."""
        self.mapper, self.labels = _PatientMapper(evolution, max_steps), labels
        self.own = np.full(len(labels), UNKNOWN)
        """For each attractor of the map, its number here."""
        reached = [np.flatnonzero(basin == i) for i in range(len(labels))]
        index = np.concatenate(
            [np.zeros(0, int), *(x[spread(_WITNESSES, len(x))] for x in reached)]
        )
        ends = self.followed(grid.members(index)[0])
        for i in np.unique(basin[index]):  # by vote, since a start may lie on a boundary
            votes = ends[(basin[index] == i) & (ends >= 0)]
            if len(votes):
                self.own[i] = np.bincount(votes).argmax()

    def adopt(self, position: int, point: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Learn an attractor that no start reaches, from a `point` on it and its range."""
        if not np.isfinite(point).all() or (end := self.followed(point[:, None])[0]) < 0:
            return
        verdict = self.mapper.attractors.found[end].verdict
        gap = np.maximum(abs(verdict.low[:, 0] - low), abs(verdict.high[:, 0] - high))
        if (
            gap <= CRITERIA.adopted * (high - low) + CRITERIA.same_extent * abs(high) + 1e-12
        ).all():
            self.own[position] = end

    @property
    def effort(self) -> float:
        """The share of the usual number of probes to make; less where members settle slowly."""
        return float(np.clip(2000 / max(self.mapper.longest, 1), 1 / 8, 1))

    def ends(self, y: np.ndarray) -> np.ndarray:
        """Where each of `y (state, member)` ends."""
        return ends_of(*self.mapper.label(y))

    def followed(self, y: np.ndarray) -> np.ndarray:
        """As `ends`, but trusting no trap: each is followed to a verdict."""
        return ends_of(*self.mapper.classify(y)) if y.shape[1] else np.zeros(0, int)

    @contextlib.contextmanager
    def finer(self, rtol: float) -> Iterator[None]:
        """Within this, the error of a step is at most `rtol`."""
        before, self.mapper.evolution = self.mapper.evolution, self.mapper.evolution.tightened(rtol)
        try:
            yield
        finally:
            self.mapper.evolution = before

    def in_map(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each end's position along the map's `attractor`, or -1, and the end in words."""
        system, found = self.mapper.evolution.engine.system, self.mapper.attractors.found
        words = [
            describe(system.state_names, system.populations, a.kind, a.verdict.survives[:, 0])
            + ", off the map"
            for a in found
        ]
        words, positions = [*words, "unbounded", ""], np.full(len(found) + 2, -1, np.int32)
        for i in np.flatnonzero(self.own >= 0):
            positions[self.own[i]], words[self.own[i]] = i, self.labels[i]
        return positions[ends], np.array(words, str)[ends]
