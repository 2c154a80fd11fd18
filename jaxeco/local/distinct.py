"""Tell apart the roots that a search finds, so that each equilibrium is listed once."""

from typing import NamedTuple

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.local.degenerate import are_one_root, imbalance


class Found(NamedTuple):
    """Distinct equilibria, one in each row."""

    cell: np.ndarray
    community: np.ndarray
    y: np.ndarray
    continuum: np.ndarray
    """The row stands for a whole curve or surface of equilibria."""
    hits: np.ndarray
    """How many starts led to it."""


class Sieve(NamedTuple):
    """For the cells of a grid, whose states have this `scale`."""

    flow: Autonomous
    grid: Grid
    scale: np.ndarray

    @property
    def _floor(self) -> np.ndarray:
        """What a state's size is increased by, to make its unit."""
        return np.where(self.flow.populations, 0, self.scale)

    def within_groups(self, y: np.ndarray, left: np.ndarray, flat: np.ndarray) -> list[np.ndarray]:
        """Merge those of `y (state, start, group)` that are `left`. For each distinct root: its
        start and group, the root, whether it is in a continuum, whether all its hits lie within a
        blur, and their number."""
        floor, groups = self._floor[:, None], np.arange(y.shape[2])
        usual = np.maximum(self.scale, self.flow.engine.sizes)  # near a threshold, roots are tiny
        parts = [(groups[:0], groups[:0], y[:, 0, :0].T, flat[0, :0], flat[0, :0], groups[:0])]
        while (busy := left.any(0)).any():
            if not busy.all():
                groups, y, left, flat = take((groups, y, left, flat), busy)
            first = (left.argmax(0), np.arange(len(groups)))
            root, is_flat = np.ascontiguousarray(y[:, *first]), flat[first]
            with np.errstate(all="ignore"):
                gap = (abs(y - root[:, None]) / (abs(root) + floor + 1e-300)[:, None]).max(0)
            # Isolated degenerate roots are few and each is hit often; on a continuum all differ.
            continuum, slight = np.zeros(len(groups), bool), np.ones(len(groups), bool)
            for k in np.flatnonzero(is_flat):
                hits = left[:, k] & flat[:, k]
                kinds = len(np.unique(np.log1p(gap[hits, k]).round(2)))
                if kinds > min(4, hits.sum() - 1) > 0:
                    extent = np.ptp(y[:, hits, k], axis=1) / usual
                    continuum[k], slight[k] = True, extent.max() < CRITERIA.widest_blur
            same = np.where(is_flat, CRITERIA.same_degenerate_root, CRITERIA.same_root)
            merged = left & ((gap < same) | (continuum & flat))
            left = left & ~merged
            root = np.where(abs(root) < 1e-14 * floor, 0, root)
            parts.append((first[0], groups, root.T, continuum, slight, merged.sum(0)))
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def centred(self, found: Found) -> Found:
        """With signed states at zero where rounding alone parts them from it, as at a pitchfork."""
        small = (abs(found.y) < CRITERIA.same_root * self._floor) & (found.y != 0)
        if not len(rows := np.flatnonzero(small.any(1))):
            return found
        y, centre = found.y.copy(), np.where(small[rows], 0, found.y[rows])
        varied = self.grid.members(found.cell[rows])[1]
        same = imbalance(self.flow, centre, varied) <= CRITERIA.rounding
        same &= are_one_root(self.flow, centre, y[rows], varied, self.scale)
        y[rows[same]] = centre[same]
        return found._replace(y=y)

    def resolved(self, found: Found, blurred: np.ndarray) -> Found:
        """Without the `blurred` roots that rounding alone parts from an earlier one, which has no
        other species. At a transcritical point they are all the boundary's root, and may look like
        a continuum that differs from it only in traces of some species."""
        if not blurred.any():
            return found
        y, kept, hits = found.y, np.ones(len(blurred), bool), found.hits.copy()
        present = (y > 0) & self.flow.populations
        left = np.flatnonzero(np.isin(found.cell, found.cell[blurred]))
        while blurred[left].any():
            _, first, own = np.unique(found.cell[left], return_index=True, return_inverse=True)
            a, b = left[first][own], left
            pairs = blurred[b] & (a != b) & (present[a] <= present[b]).all(1)
            moved = abs(y[b] - y[a]) > CRITERIA.same_degenerate_root * (abs(y[a]) + self._floor)
            pairs &= ~found.continuum[b] | ~(moved & (present[a] | ~present[b])).any(1)
            pairs &= ~found.continuum[a] | (present[a] == present[b]).all(1)
            if pairs.any():
                a, b = a[pairs], b[pairs]
                varied = self.grid.members(found.cell[a])[1]
                same = are_one_root(self.flow, y[a], y[b], varied, self.scale)
                np.add.at(hits, a[same], hits[b[same]])
                kept[b[same]] = False
            left = np.delete(left, first)
            left = left[kept[left]]
        return Found(*(x[kept] for x in found._replace(hits=hits)))

    def merged(self, found: Found) -> Found:
        """With each equilibrium once, in a short list from several sources."""
        floor, first = self._floor, np.ones(len(found.y), bool)
        for i, (cell, y) in enumerate(zip(found.cell, found.y, strict=True)):
            if first[i]:
                same = (abs(found.y - y) <= CRITERIA.same_root * (abs(y) + floor)).all(1)
                first[i + 1 :] &= ~(same & (found.cell == cell))[i + 1 :]
        return Found(*(x[first] for x in found))
