"""Which attractors, found separately at neighbouring parameter values, are one and the same."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.attractors.verdict import WANDERING, Verdict
from jaxeco.basin.attractors import Attractors
from jaxeco.basin.carry import carry, distance
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, joined, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at

Node = tuple[int, int]
"""A cell, and a position among the attractors found there."""


class Cells:
    """A grid of parameter values, numbered in C order."""

    def __init__(self, axes: Sequence[np.ndarray], places: Sequence[int]) -> None:
        """`places` gives, for each varied parameter in the model's order, its axis."""
        self.axes, self.places, self.shape = axes, places, tuple(map(len, axes))
        self.size = int(np.prod(self.shape))
        self._sorted = [np.argsort(axis, kind="stable") for axis in axes]
        self._rank = [np.argsort(order) for order in self._sorted]

    def values(self, cells: np.ndarray) -> np.ndarray:
        """`(axis, cell)`."""
        place = np.unravel_index(cells, self.shape) if self.shape else ()
        return np.reshape(
            [a[i] for a, i in zip(self.axes, place, strict=True)], (len(place), len(cells))
        )

    def varied(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """`values` as members hold them."""
        return tuple(values[axis] for axis in self.places)

    def beside(self, cell: int, axis: int, hop: int) -> int | None:
        """The cell whose value along `axis` is `hop` places higher."""
        place = list(map(int, np.unravel_index(cell, self.shape)))
        rank = self._rank[axis][place[axis]] + hop
        if not 0 <= rank < self.shape[axis]:
            return None
        place[axis] = self._sorted[axis][rank]
        return int(np.ravel_multi_index(place, self.shape))


class Change(NamedTuple):
    """An identity that attracts in `cell`, and not in the next cell on one side."""

    identity: int
    cell: int
    axis: int
    side: int
    bracket: tuple[float, float]
    """The values along that axis between which it stops attracting."""


class _Trip(NamedTuple):
    node: Node
    axis: int
    hop: int
    to: int


class _Matcher:
    def __init__(
        self, evolution: Evolution, cells: Cells, found: Sequence[Attractors], max_steps: int
    ) -> None:
        self.evolution, self.cells, self.found, self.max_steps = evolution, cells, found, max_steps
        self.scale = np.max([a.scale[:, 0] for own in found for a in own.found], 0)
        self.finest = 2.0 ** (-14 if len(cells.shape) == 1 else -9)
        self.links: list[tuple[float, Node, Node]] = []
        self.ends: dict[tuple[Node, int, int], tuple[float, float]] = {}
        """For a node, an axis and a side: the values between which it stops attracting."""
        self.goes_on: set[tuple[Node, int, int]] = set()
        """Those ways that it is known to go on attracting."""
        self.covered: set[tuple[Node, int, int]] = set()

    def trips(self, nodes: Sequence[Node], side: int) -> list[_Trip]:
        """From each node to its neighbours on one side, unless that way has been travelled."""
        return [
            _Trip(node, axis, side, to)
            for node, axis in itertools.product(nodes, range(len(self.cells.shape)))
            if (node, axis, side) not in self.covered
            and (to := self.cells.beside(node[0], axis, side)) is not None
        ]

    def _reach(self, node: Node) -> float:
        """A step must not be able to end on a neighbour of the attractor that is carried."""
        own = self.found[node[0]].found
        others = [distance(own[node[1]].verdict, a.verdict, self.scale)[0] for a in own]
        return float(
            np.clip(
                min([*others[: node[1]], *others[node[1] + 1 :], 1]) / 2, 0.01, CRITERIA.carried
            )
        )

    def _carry(self, trips: Sequence[_Trip]) -> tuple[Verdict, Members, np.ndarray, np.ndarray]:
        """Each attractor as far as it goes: its verdict there, the share of the way that this is,
        and the shares `(2, trip)` between which it stopped attracting, if it did."""
        starts = [self.found[cell].found[i] for cell, i in (trip.node for trip in trips)]
        verdict, like = joined([(a.verdict, a.member) for a in starts])
        here = self.cells.values(np.array([trip.node[0] for trip in trips]))
        there = self.cells.values(np.array([trip.to for trip in trips]))
        reach = np.array([self._reach(trip.node) for trip in trips])

        def move(which: np.ndarray, share: np.ndarray, point: np.ndarray) -> Members:
            values = np.where(
                share == 1, there[:, which], here[:, which] + share * (there - here)[:, which]
            )
            some = take(like, which)._replace(varied=self.cells.varied(values))
            return members_at(point, some, self.evolution.populations)

        at, ends = carry(
            self.evolution, verdict, move, self.scale, reach, self.finest, self.max_steps
        )
        return verdict, like._replace(varied=self.cells.varied(there)), at, ends

    def travel(self, trips: Sequence[_Trip]) -> list[Node]:
        """Link the ends of each trip. Returns the attractors met that no start had reached."""
        if not trips:
            return []
        (verdict, like, at, ends), new, onward = self._carry(trips), [], []
        for k, (node, axis, hop, to) in enumerate(trips):
            side, one = int(np.sign(hop)), np.array([k])
            if not np.isnan(ends[0, k]):
                a, b = self.cells.values(np.array([node[0], to]))[axis]
                self.ends.setdefault((node, axis, side), tuple(sorted(a + (b - a) * ends[:, k])))
            if at[k] < 1:  # the next cell may sit on a bifurcation, where there is no verdict
                beyond = self.cells.beside(to, axis, side)
                if abs(hop) == 1 and beyond is not None and self.found[to].incomplete:
                    onward.append(_Trip(node, axis, 2 * hop, beyond))
                continue
            end, member = take((verdict, like), one)
            number = self.found[to].identify(end, member)
            if number is None and end.stable[0]:
                number = self.found[to].add(end, member, self.scale[:, None])
                if end.kind[0] not in WANDERING:  # which are told less surely
                    new.append((to, number))
            if number is not None:
                start = self.found[node[0]].found[node[1]].verdict
                self.links.append((distance(start, end, self.scale)[0], node, (to, number)))
                if start.stable[0] and np.isnan(ends[0, k]):
                    self.goes_on |= {(node, axis, side), ((to, number), axis, -side)}
                if start.stable[0] or not self.found[to].found[number].verdict.stable[0]:
                    self.covered.add(((to, number), axis, -side))
        return new + self.travel(onward)

    def groups(self) -> list[dict[int, int]]:
        """For each identity, its attractor in each cell. The closest links are followed first,
        and none that would give an identity two attractors in one cell, as round a cusp."""
        group = {
            (cell, i): {cell: i}
            for cell, own in enumerate(self.found)
            for i in range(len(own.found))
        }
        for _, a, b in sorted(self.links):
            small, large = sorted((group[a], group[b]), key=len)
            if small.keys().isdisjoint(large):
                large.update(small)
                group.update(dict.fromkeys(small.items(), large))
        return list({id(members): members for members in group.values()}.values())


def match(
    evolution: Evolution, cells: Cells, found: Sequence[Attractors], max_steps: int
) -> tuple[list[dict[int, int]], list[Change]]:
    """The identities, each as its position in `found[cell]` by cell, and where they change.

    A stable attractor that lives on where no start reaches it is added to `found`.
    """
    nodes = [(cell, i) for cell, own in enumerate(found) for i in range(len(own.found))]
    if not cells.shape or not nodes:
        return [
            {0: i} for i in sorted(range(len(nodes)), key=lambda i: found[0].found[i].order)
        ], []
    matcher = _Matcher(evolution, cells, found, max_steps)
    while nodes:
        new = matcher.travel(matcher.trips(nodes, 1))
        nodes = new + matcher.travel(matcher.trips(nodes, -1))

    def order(group: dict[int, int]) -> tuple[object, ...]:
        """As at one set of values: stable first, then the richest, then the largest."""
        keys, n = np.array([found[c].found[i].order for c, i in group.items()]), len(matcher.scale)
        return keys[:, 0].min(), *keys[0, 1 : n + 2], *keys[:, n + 3 :].mean(0), min(group)

    groups, changes = sorted(matcher.groups(), key=order), []
    for identity, group in enumerate(groups):
        stable = {cell for cell, i in group.items() if found[cell].found[i].verdict.stable[0]}
        for cell, axis, side in itertools.product(sorted(stable), range(len(cells.shape)), (-1, 1)):
            to = cells.beside(cell, axis, side)
            if to is None or to in stable:
                continue
            way = ((cell, group[cell]), axis, side)
            if len(cells.shape) > 1 and way in matcher.goes_on:  # only its number changes
                continue
            if found[to].incomplete and cells.beside(to, axis, side) in stable:
                continue
            whole = tuple(sorted(cells.values(np.array([cell, to]))[axis]))
            bracket = matcher.ends.get(way, whole)
            changes.append(Change(identity, cell, axis, side, bracket))
    return groups, changes
