"""The faces of the orthant on which equilibria can lie: who can be present, and who absent.

A face is invariant if none of its absent states is fed by the present ones. That is read from the
rates at states far and wide, and whatever is in doubt there leaves a face in.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.system import Model, system_of

MOST_SPECIES = 12
"""Whose every combination can be listed."""
_FEW_SPECIES = 6  # whose every face is searched, since a feed may vanish just at an equilibrium
_PROBES, _MOST_CLOSURES = 32, 2**15


class Communities(NamedTuple):
    """The combinations of present states that a search is asked for."""

    rows: np.ndarray
    """`(community, state)`. There are none if they are too many to list."""
    named: bool
    """The user chose them."""


def list_communities(model: Model, chosen: Iterable[Iterable[str]] | None) -> Communities:
    """The `chosen` ones, or else all."""
    populations, names = system_of(model).populations, model.state_names
    species, named, rows = np.array(names)[populations].tolist(), chosen is not None, []
    if chosen is None:
        sizes = range(len(species), -1, -1) if len(species) <= MOST_SPECIES else ()
        chosen = [c for size in sizes for c in itertools.combinations(species, size)]
    for community in chosen:
        if isinstance(community, str):
            raise TypeError(f"A community is a list of states, as in [[{community!r}]].")
        present = system_of(model).selected(community, "communities")
        rows.append(tuple(np.isin(names, present) | ~populations))
    if named and not rows:
        raise ValueError("`communities` is empty. Leave it out to search them all.")
    return Communities(np.array([*dict.fromkeys(rows)], bool).reshape(-1, len(names)), named)


class _Probes:
    """Members of a grid at states of all sizes."""

    def __init__(self, flow: Autonomous, grid: Grid) -> None:
        # Sampled matrices may each have links of their own.
        count = max(_PROBES, min(grid.size, 1024) * any(x.ndim > 1 for x in grid.drawn.values()))
        random, shape = np.random.default_rng(0), (count, grid.system.size)
        size = 10 ** (np.resize([1, 1, 3, 6], count)[:, None] * random.uniform(-1, 1, shape))
        sign = np.where(flow.populations, 1, random.choice([-1, 1], shape))
        self.flow, self.y = flow, flow.engine.sizes * size * sign
        self.brings = np.zeros((shape[1], shape[1]), np.float32)
        """`(state, state)`: those that each is known to bring with it."""
        self.varied = grid.members(np.resize(scattered(count, grid.size), count))[1]
        for i, row in zip(grid.varied, self.varied, strict=True):  # where a rate may be zero
            values = (grid.vary | grid.samples)[grid.system.param_names[i]]
            row[-4:] = values[abs(values).argmin()]

    def rates(self, faces: np.ndarray) -> np.ndarray:
        """`(face, probe, state)`."""
        y = (faces[:, None] * self.y).reshape(-1, faces.shape[1])
        found = self.flow.residual(y, tuple(np.tile(x, len(faces)) for x in self.varied))
        return found.reshape(len(faces), *self.y.shape)

    def closed(self, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of the faces `(face, state)` with all that it is sure to feed, and what it may."""
        face, maybe, going = face.copy(), np.zeros_like(face), np.arange(len(face))
        while len(going):
            some = going[: max(1, 2**21 // self.y.size)]
            face[some] |= face[some] @ self.brings > 0
            rates = self.rates(face[some])
            fed, maybe[some] = (rates > 0).all(1) & ~face[some], ~(rates <= 0).all(1)
            face[some] |= fed
            going = np.append(some[fed.any(1)], going[len(some) :])
        return face, maybe

    def founders(self, always: np.ndarray, feed: np.ndarray) -> np.ndarray:
        """`(state,)`: which may keep themselves going, alone or in a loop such as a life cycle.
        The rest, as the recovered, only decline unless they get their `feed (probe, state)`."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        rates, terms = self.flow.balance(self.y, self.varied)
        declines = (rates - feed <= CRITERIA.rounding * terms).all(0) & (rates < feed).any(0)
        passive = (feed > 0).all(0) & declines & ~always
        helps = ~(self.flow.linearise(self.y, self.varied)[1] <= 0).all(0)
        loop = connected_components(helps & passive & passive[:, None], connection="strong")[1]
        return ~passive | (np.bincount(loop)[loop] > 1)


def _invariant_faces(flow: Autonomous, grid: Grid, most: int) -> np.ndarray | None:
    """`(face, state)`, fullest first; None if there are more than `most`."""
    probes, eye = _Probes(flow, grid), np.eye(grid.system.size, dtype=bool)
    feed = np.array([probes.rates(~row[None])[0, :, i] for i, row in enumerate(eye)]).T
    if 2 ** int((flow.populations & (feed == 0).all(0)).sum()) > most:
        return None
    faces, maybe = probes.closed(~flow.populations[None])
    founders, found, spent = probes.founders(faces[0], feed), {faces[0].tobytes(): faces[0]}, 0
    for some in np.array_split(np.arange(len(eye)), len(eye) // 4 + 1):  # each shortens the next
        probes.brings[some] = probes.closed(faces | eye[some])[0]
    while len(faces):
        face, state = np.nonzero(~faces & (founders | maybe))
        if (spent := spent + len(face)) > _MOST_CLOSURES or len(found) > most:
            return None
        faces, maybe = probes.closed(np.unique(faces[face] | eye[state], axis=0))
        new = {x.tobytes(): i for i, x in enumerate(faces) if x.tobytes() not in found}
        faces, maybe = faces[[*new.values()]], maybe[[*new.values()]]
        found.update(zip(new, faces, strict=True))
    return np.array(sorted(found.values(), key=lambda x: (-x.sum(), (~x).tobytes())))


def faces_to_search(
    flow: Autonomous, grid: Grid, asked: Communities
) -> tuple[np.ndarray, np.ndarray]:
    """The communities `(community, state)`, and the numbers of those that are worth searching.
    There are none if they are too many."""
    n, counters = grid.system.size, flow.invariants.counters
    rows = np.array([*dict.fromkeys(map(tuple, asked.rows | counters))], bool).reshape(-1, n)
    most = max(16, int(2**MOST_SPECIES * min(1, (MOST_SPECIES / n) ** 2)))
    few = asked.named or 0 < len(rows) <= 2**_FEW_SPECIES
    faces = None if few else _invariant_faces(flow, grid, most)
    if faces is None:
        return rows, np.arange(len(rows))
    rows, kept = rows if len(rows) else faces, {face.tobytes() for face in faces}
    return rows, np.flatnonzero([row.tobytes() in kept for row in rows])
