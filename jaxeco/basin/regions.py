"""The shapes of trapping regions, and tests of whether members are in them, in NumPy or JAX.

Each is a tree of arrays whose shapes depend only on the model, so that a kernel can take any.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._linalg import total
from jaxeco.basin.cloud import Cloud
from jaxeco.criteria import CRITERIA
from jaxeco.evolution.base import Evolution
from jaxeco.integrate.field import largest
from jaxeco.integrate.state import SolverState
from jaxeco.integrate.windows import looked_up
from jaxeco.system.tracing import elementary

_SLOTS = 2**14
_PRIMES = np.array([73856093, 19349663, 83492791], np.int32)  # of Teschner and others' spatial hash
_IN_A_KERNEL = (4, 2)  # ellipsoids and tubes; each is tested in every step
_SPARE_ROWS = 16  # ellipsoids times states; so many cost little beside a step


def _xp(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def _product(matrix: Any, x: Any) -> Any:
    """`matrix @ x`. In JAX it is a sum, which fuses with the rest of a step."""
    if _xp(x) is np:
        return np.einsum("ij,jm->im", matrix, x)
    return total(matrix.T[..., None] * x[:, None])


def _any(x: Any) -> Any:
    return x.any(0) if _xp(x) is np else largest(x)


class Ellipsoid(NamedTuple):
    """Where `root @ (y - centre)` is shorter than 1."""

    centre: Any
    root: Any

    @classmethod
    def of(cls, centre: np.ndarray, matrix: np.ndarray) -> "Ellipsoid":
        """Where the quadratic form `matrix` of the offset is below 1."""
        size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        values, vectors = np.linalg.eigh(matrix / size / size[:, None])
        return cls(centre, np.sqrt(abs(values))[:, None] * vectors.T * size)

    def holds(self, y: Any) -> Any:
        return total(_product(self.root, y - self.centre[:, None]) ** 2) < 1


class Tube(NamedTuple):
    """Within a radius of some points of a `Cloud`, in its measure of distance.

    A spatial hash of the cloud's three principal axes names the one point that a member is compared
    with. So it may miss a member that is inside, which a later step finds, but errs no other way.
    """

    weights: Any
    """`(feature, 1)`, which make the radius 1. The features are the states, their logarithms, and
    the cosines of any angles."""
    angles: Any
    """`(state, 1)`, or None if there are none."""
    axes: Any
    origin: Any
    points: Any
    """`(slot * feature,)`."""

    @classmethod
    def around(cls, cloud: Cloud, radius: float) -> "Tube":
        n, angle = len(cloud.logs), cloud.system.is_angle
        used = np.concatenate([np.ones(n, bool), cloud.logs, angle[: n * angle.any()]])
        weights, points = np.zeros((len(used), 1)), np.zeros((len(used), len(cloud.features)))
        weights[used, 0], points[used] = 1 / (radius * cloud.unit), cloud.features.T / radius
        offsets = points - points.mean(1, keepdims=True)
        axes = np.zeros((3, len(used)))
        axes[: len(used)] = np.linalg.eigh(offsets @ offsets.T)[1].T[::-1][:3]
        table = np.full((_SLOTS, len(used)), np.inf)
        tube = cls(
            weights, angle[:, None] if angle.any() else None, axes, axes @ points[:, :1] - 0.5, None
        )
        for push in (*0.6 * axes, *-0.6 * axes, 0 * axes[0]):  # the cells beside each point too
            table[tube._slot(points + push[:, None])] = points.T
        return tube._replace(points=table.ravel())

    def _slot(self, features: Any) -> Any:
        cells = _xp(features).floor(_product(self.axes, features) - self.origin).astype(np.int32)
        first, second, third = cells * _PRIMES[:, None]
        return (first ^ second ^ third) & _SLOTS - 1

    def holds(self, y: Any) -> Any:
        xp, least = _xp(y), max(1e-300, float(np.finfo(y.dtype).tiny))
        parts = [y, (np.log if xp is np else elementary.log)(xp.maximum(y, least))]
        if self.angles is not None:
            parts = [xp.where(self.angles, xp.sin(y), y), parts[1], xp.cos(y)]
        features = self.weights * xp.concatenate(parts)
        index = (
            self._slot(features) * len(features) + np.arange(len(features), dtype=np.int32)[:, None]
        )
        return total((features - looked_up(self.points, index)) ** 2) < 1


class Trap(NamedTuple):
    """A member that is in it belongs to its attractor."""

    shape: Ellipsoid | Tube
    residents: Any
    invaders: Any
    """`(state, 1)`: the populations that a member must have, and those that it must not."""
    levels: Any
    totals: Any
    """`(total, state)` and `(total, 1)`: its conserved totals. None if the model has none."""
    attractor: Any
    visits: Any
    """How many tests in a row a member must pass."""

    def holds(self, state: SolverState) -> Any:
        y, present = state.y, state.logged | (state.u != 0)
        inside = self.shape.holds(y) & ~_any(_xp(y).where(present, self.invaders, self.residents))
        if self.levels is None:
            return inside
        size, gap = _product(abs(self.levels), abs(y)), _product(self.levels, y) - self.totals
        return inside & ~_any(~(abs(gap) <= CRITERIA.same_total * size))


class KernelTraps(NamedTuple):
    """The `Regions` that a kernel tests, numbered by their attractors."""

    traps: tuple[Trap, ...]

    @classmethod
    def among(
        cls, traps: Sequence[Trap], evolution: Evolution
    ) -> "tuple[KernelTraps | None, bool]":
        """The first few of each shape, and whether those are all.

        Empty ellipsoids make up an even number, and more where they are cheap, so that one kernel
        commonly serves the pilot sample and the whole map.
        """
        ellipsoids, tubes = (
            [x for x in traps if isinstance(x.shape, shape)][:most]
            for shape, most in zip((Ellipsoid, Tube), _IN_A_KERNEL, strict=True)
        )
        n, count = len(evolution.populations), evolution.invariants.count
        spare = evolution.continuous and not evolution.engine.layout.wide
        least = spare * min(_IN_A_KERNEL[0], _SPARE_ROWS // n // 2 * 2)
        nowhere, everyone = Ellipsoid(np.full(n, np.nan), np.eye(n)), np.ones((n, 1), bool)
        levels, totals = (np.zeros((count, n)), np.zeros((count, 1))) if count else (None, None)
        empty = [Trap(nowhere, everyone, everyone, levels, totals, -1, 1)]
        chosen = (*ellipsoids, *empty * max(least - len(ellipsoids), len(ellipsoids) % 2), *tubes)
        return cls(chosen) if chosen else None, len(ellipsoids) + len(tubes) == len(traps)

    def locate(self, state: SolverState) -> tuple[Any, Any]:
        def pick(masks: Any, values: Any, otherwise: int) -> Any:
            found: Any = np.int32(otherwise)
            for mask, value in zip(masks, values, strict=True):
                found = jnp.where(mask, value, found)
            return found

        numbers = np.arange(len(self.traps), dtype=np.int32)
        last = elementary.own_loop(pick([x.holds(state) for x in self.traps], numbers, -1))
        inside = [last == number for number in numbers]
        attractors, visits = zip(*((x.attractor, x.visits) for x in self.traps), strict=True)
        return pick(inside, attractors, -1), pick(inside, visits, 1)
