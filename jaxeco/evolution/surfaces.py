"""Where points lie among the switching surfaces of a flow. Rows are members."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.switching.piece import each
from jaxeco.system import scales
from jaxeco.system.piecewise import Piecewise, piecewise, pulled


class Places(NamedTuple):
    """For the nearest surface that orbits may slide on, or for a chosen one."""

    sides: np.ndarray
    touching: np.ndarray
    """`(row, switch)`: the side of every switch, and whether the point is on it."""
    surface: np.ndarray
    """The first switch that has that surface, if the point is on it; otherwise -1."""
    rate: np.ndarray
    """The eigenvalue that the sliding system has across it. It is negative if both fields point at
    the surface, positive if both point away, and zero if orbits cross."""
    leaving: np.ndarray
    """Whether one of the fields is all but tangent to it, so that sliding is about to end."""
    cut: np.ndarray
    """Whether a population is present, but below its cutoff."""

    @property
    def sliding(self) -> np.ndarray:
        """Whether the motion there is Filippov's."""
        return (self.surface >= 0) & (self.rate != 0)

    @property
    def on_corner(self) -> np.ndarray:
        """Whether the point is on a switch, and not within a stretch of sliding."""
        return np.asarray(self.touching.any(1) & ~(self.sliding & ~self.leaving))


def _place(pieces: Piecewise, at: Any, scale: Array, chosen: Array) -> Any:
    site, (outputs, sides, gaps, _) = pulled(pieces, at, scale, chosen), pieces.read(at)
    here, beyond = site.speeds
    touching = (abs(gaps).min(0) < CRITERIA.on_surface * site.sizes) & ~pieces.triggering
    first = jnp.where(site.mode.held > 0, np.arange(pieces.count), pieces.count).min()
    surface = jnp.where(abs(site.gap) < CRITERIA.on_surface * site.size, first, -1)
    share = abs(here / (here - beyond) - 0.5) - 0.5  # below zero, a true mixture
    rate = jnp.where(share < CRITERIA.on_surface, (here - beyond) * site.mode.pull, 0)
    leaving = share > -CRITERIA.on_surface
    below = pieces.system.triggers.by_state(pieces.system.state_names, outputs[1])
    cut = (below & (at[1] > 0)).any()
    return Places(sides, touching, surface.astype(np.int32), rate, leaving, cut)  # type: ignore[arg-type]


def _kernel(config: Configuration, block: Any, shared: Any) -> Any:
    (y, varied), (params, scale, chosen) = block, shared
    field, t = VectorField.of_block(config, params, varied), jnp.zeros_like(y[0])
    return each(field, _place, t, y, scale[:, None] + jnp.zeros_like(y), chosen + t)


def places(engine: Engine, y: np.ndarray, varied: Any, chosen: float = -1.0) -> Places:
    """Of `y (row, state)`."""
    if not piecewise(engine.system) or not len(y):
        row, table = np.zeros(len(y)), np.zeros((len(y), 0))
        return Places(table, table > 0, row - 1, row, row > 0, row > 0)
    shared = (engine.params, engine.sizes, float(chosen))
    return Places(*(x.T for x in engine.evaluate(_kernel, (y.T, varied), shared)))


def has_jumps(engine: Engine) -> bool:
    """Whether the rates can jump across some surface."""
    pieces = piecewise(engine.system)
    return bool(pieces and not pieces.kinks.all())


def in_same_piece(engine: Engine, centre: np.ndarray, y: np.ndarray, varied: Any) -> np.ndarray:
    """`(row, sample)`: whether no jump parts each of `y (row, sample, state)` from its row's
    `centre`. A surface that the centre is on does not count, as long as it goes on attracting."""
    pieces, (rows, count, n) = piecewise(engine.system), y.shape
    if not pieces or not has_jumps(engine) or not y.size:
        return np.ones((rows, count), bool)
    own = places(engine, centre, varied)
    found = places(engine, y.reshape(-1, n), tuple(np.repeat(x, count) for x in varied))
    same = found.sides.reshape(rows, count, -1) == own.sides[:, None]
    same = (same | (own.touching | pieces.kinks)[:, None]).all(2)
    arrived = (abs(y - centre[:, None]) <= 100 * CRITERIA.on_surface * abs(centre[:, None])).all(2)
    return same & (~own.sliding[:, None] | (found.rate.reshape(rows, count) < 0) | arrived)


def surfaces_meet(engine: Engine, y: np.ndarray) -> bool:
    """Whether, at a typical state `y`, two surfaces that orbits may slide on are not parallel."""
    if not (pieces := piecewise(engine.system)) or pieces.surfaces.sum() < 2:
        return False
    gaps = jax.jit(
        jax.jacfwd(lambda y: pieces.read((jnp.zeros(()), y, *engine.first_params)).gaps[0])
    )
    normals = np.nan_to_num(np.asarray(gaps(y))[pieces.surfaces] * y, posinf=0, neginf=0)
    normals /= scales.or_one(abs(normals).max(1, keepdims=True))
    return bool(np.linalg.matrix_rank(normals, CRITERIA.parallel) > 1)
