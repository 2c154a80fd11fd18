"""Find every equilibrium by Newton's method from many starts, community by community."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco._linalg import inverse_of, product_of, with_jacobian
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.members import take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.surfaces import surfaces_meet
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.local.assembly import assemble
from jaxeco.local.degenerate import sharpened
from jaxeco.local.distinct import Found, Sieve
from jaxeco.local.faces import MOST_SPECIES, Communities, faces_to_search
from jaxeco.local.stability import spectrum
from jaxeco.local.verification import are_roots
from jaxeco.system import Model, check_interval, scales, system_of
from jaxeco.system.piecewise import piecewise
from jaxeco.system.tracing.per_capita import vanish_at_zero

_ITERATIONS, _FEW_ITERATIONS = 70, 20  # only a degenerate or distant root needs the many
PATIENT = 32
"""The least effort that gets the many."""
_TRIED_CELLS, _MOST_EFFORT = 8, 2048


def check_box(model: Model, box: Mapping[str, Sequence[float]] | None) -> np.ndarray:
    """`(2, state)`: the lowest and highest value allowed for each state."""
    limits = np.array([[-np.inf], [np.inf]]) * np.ones(len(model.state_names))
    if box is not None and not isinstance(box, Mapping):
        raise TypeError('`box` maps states to ranges, as in {"N": (0, 100)}.')
    for name, given in system_of(model).by_state(box or {}, "box").items():
        pair = check_interval(f"The box of {name}", given, system_of(model).is_population(name))
        limits[:, model.state_names.index(name)] = pair
    return limits


class _Ends(NamedTuple):
    """Where each start has led."""

    y: Any
    found: Any
    flat: Any
    """The Jacobian is singular."""
    blurred: Any
    """Rounding could move the root by nearly as much as parts two."""
    stalled: Any
    """It creeps, with rates that are all but zero."""


def _kernel(config: Configuration, block: Any, shared: Any) -> _Ends:
    """Gauss-Newton on the per capita rates, which have no roots on the boundary to fall into.

    Those are far from linear in a state that is fed, so `plain` lanes take its rate as it is.
    """
    (y, plain, varied, levels), (params, scale, iterations) = block, shared
    field, n = VectorField.of_block(config, params, varied), len(y)
    populations, eye = field.populations, np.eye(n)[..., None]
    free = ~populations | (y > 0)
    per_capita = populations & (~plain | vanish_at_zero(field.system.trace(y.dtype))[:, None])
    # A rate that is zero with all its slopes is a continuum only if it is zero elsewhere too.
    probes = np.array([0.61, 1.3e-3])[:, None, None] * scale[:, None] * free
    lively = (lax.map(field.autonomous, probes) != 0).any(0)

    def iterate(carry: Any) -> Any:
        count, y, size, *_ = carry
        unit = jnp.where(populations, y, abs(y) + scale[:, None])
        f, matrix = with_jacobian(field.autonomous, y, unit)
        terms = field.terms(jnp.zeros_like(size), y)
        f = jnp.where(abs(f) < CRITERIA.rounding * terms, 0, f)
        matrix -= eye * jnp.where(per_capita, f, 0)
        matrix = jnp.where(free[:, None] & free, matrix, eye)
        # A rate whose slopes are all rounding must not be scaled up into an equation.
        rows = abs(matrix).sum(1) + CRITERIA.root * terms + 1e-300
        per_row = 1 / rows  # a product is far quicker than a quotient
        matrix, residual = matrix * per_row[:, None], jnp.where(free, f, 0) * per_row
        if levels is not None:  # one more equation for each total
            normals, totals = levels[0] * unit, levels[1]
            norm = abs(normals).sum(1) + abs(totals) + 1e-300
            matrix = jnp.concatenate([matrix, normals / norm[:, None]])
            residual = jnp.concatenate([residual, ((levels[0] * y).sum(1) - totals) / norm])
        columns = abs(matrix).sum(0)
        # A population that matters to no rate is free to take any value, if it is not tiny. If it
        # is, this is the boundary's root met again.
        idle, tiny = (
            columns < CRITERIA.unfelt_state,
            populations & (y < CRITERIA.boundary_root * scale[:, None]),
        )
        columns = jnp.where(idle & ~tiny, 0, columns)
        matrix *= (per_column := jnp.where(columns > 0, 1 / columns, 0))
        normal = product_of(matrix.swapaxes(0, 1), matrix) + 1e-15 * eye
        gradient = (matrix * residual[:, None]).sum(0)
        inverse = inverse_of(normal)
        gain = (inverse * eye).sum(1)
        flat = ~(gain.sum(0) < CRITERIA.singular_condition)
        # At most by so much can rounding in the rates move the root.
        noise = CRITERIA.rounding * jnp.where(free, terms * per_row, 0).sum(0)
        blurred = (gain * (per_column * noise) ** 2).max(0) > (CRITERIA.same_root / 10) ** 2
        step = -(inverse * gradient).sum(1) * per_column
        # No population falls below a tenth or grows thirtyfold, and signed states move together.
        excess = jnp.where(populations, 0, abs(step) / 2).max(0)
        moved = y + unit * jnp.where(
            populations, jnp.clip(step, -0.9, 30), step / jnp.maximum(excess, 1)
        )
        going = size > 1e-10
        ghost = (free & tiny & idle & (columns > 0)).any(0)
        fed = (~free & (f != 0)).any(0)
        underflowed = (free & (rows < 1e-290) & lively).any(0)
        error = jnp.where(ghost | fed | underflowed, jnp.inf, abs(residual).max(0))
        length = abs(step).max(0)
        lost = (free & populations & (moved < 1e-25 * scale[:, None])).any(0) & (count > 12)
        new = (moved, jnp.where(lost, jnp.nan, length), error, flat, blurred)
        return count + 1, *(jnp.where(going, a, b) for a, b in zip(new, carry[1:], strict=True))

    ones = jnp.ones_like(y[0])
    start: Any = (0, y, ones, ones, ones > 0, ones > 0)
    _, y, size, error, flat, blurred = lax.while_loop(
        lambda c: (c[0] < iterations) & (c[2] > 1e-10).any(), iterate, start
    )
    near = (error < CRITERIA.root) & (size < CRITERIA.widest_blur) & jnp.isfinite(y).all(0)
    found = near & (size < CRITERIA.root)
    return _Ends(y, found, flat, blurred, near & ~found & (error < CRITERIA.widest_blur * size))


def _try_verdicts(flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> None:
    flow.balance(y.T, varied)
    spectrum(flow, y.T, varied, 1 + abs(y.T))


class Search:
    """A search over the cells of a grid. It learns the scale of the states from what it finds."""

    def __init__(
        self, flow: Autonomous, grid: Grid, communities: Communities, box: np.ndarray
    ) -> None:
        self.flow, self.grid, self.box, self.named = flow, grid, box, communities.named
        self.communities, self.searched = faces_to_search(flow, grid, communities)
        self.partial: str | None = None
        """Why the last `survey` is incomplete, if it is known to be."""
        self.cost = max(1, grid.system.size / MOST_SPECIES) ** 4
        """The factor by which a large model gets fewer starts."""
        self.populations, boxed = flow.populations, np.isfinite(box[1])
        self.scale = np.where(boxed, abs(box).max(0), flow.engine.sizes)
        self.least, self.wide = self.scale * 1e-3, True
        pilot = scattered(max(2, int(32 / self.cost)), grid.size)
        flow.engine.compile_meanwhile(_try_verdicts, flow, *grid.members(pilot[:1]))
        found = self.run(pilot, self.effort(len(pilot), 2**15, 1024))
        sizes = scales.of_roots(found.y[~found.continuum], self.scale)
        least, self.scale = np.where(np.isnan(sizes) | boxed, [self.least, self.scale], sizes)
        self.least, self.wide = np.minimum(least / 10, self.scale / 100), False

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records about the search."""
        names = self.grid.model.state_names
        box = {
            k: pair.tolist() for k, pair in zip(names, self.box.T, strict=True) if pair[1] < np.inf
        }
        own = {"box": box, "communities": len(self.searched), "scale": self.scale.tolist()}
        return own | self.flow.settings | ({"partial": True} if self.partial else {})

    @property
    def notes(self) -> list[str]:
        """Advice on what it cannot find."""
        text = (
            "The model has switching surfaces that meet. Pseudo-equilibria that slide on two at "
            "once were not sought; scan reports orbits that go there as two-surfaces."
        )
        notes = [text] * surfaces_meet(self.flow.engine, self.scale)
        return [f"The list is partial: {self.partial}."] * bool(self.partial) + notes

    @property
    def species(self) -> int:
        """Summed over the communities that are searched."""
        return max(1, int(self.communities[self.searched].sum()))

    def effort(self, cells: int, budget: int, most: int) -> int:
        """Starts for each species of a community, to spend about `budget` on `cells` cells."""
        return int(np.clip(budget // (cells * self.species), 6, most))

    def needed_effort(self, least: int) -> int:
        """The effort, from `least` up by fours, that finds all that far more does in most of a
        sample of cells. If that is still finding more, the list is `partial`."""
        cells = scattered(_TRIED_CELLS, self.grid.size)

        @functools.cache
        def counts(effort: int) -> np.ndarray:
            found = self.run(cells, effort, hasty=effort < PATIENT)
            return np.bincount(np.searchsorted(cells, found.cell), minlength=len(cells))

        def ample(effort: int) -> int:
            return min(max(256, 4 * effort), self.effort(len(cells), 2**21, 4 * _MOST_EFFORT))

        effort, most = least, self.effort(self.grid.size, 2**28, _MOST_EFFORT)
        while effort < ample(effort) and (counts(effort) < counts(ample(effort))).mean() > 1 / 4:
            if (effort := 4 * effort) > most or effort >= ample(effort):
                self.partial = "new equilibria were still turning up when the search ended"
                return max(least, min(effort, most))
        return effort

    def survey(self, budget: int, most: int) -> Found:
        """The whole grid's equilibria; in a large model, those of some of its cells. Where they
        are too many to find, assembly adds stable ones."""
        cells = np.arange(self.grid.size)[:: int(min(self.cost**0.5, 10))]
        found = self.run(cells, self.effort(len(cells), budget, most))
        if not len(self.searched):
            self.partial = (
                "there are too many combinations of species to search, so only stable, uninvadable "
                "equilibria were sought, by invasion and assembly. Name other combinations with "
                "communities= (--community)"
            )
        elif self.cost == 1 or self.named:
            return found
        elif (found.hits == 1).sum() > len(cells) / 2:
            self.partial = "new equilibria were still turning up when the search ended"
        elif spectrum(
            self.flow, found.y, self.grid.members(found.cell)[1], self.scale
        ).stable.any():
            return found
        count = int(np.clip(2**20 // len(self.scale) ** 2, 16, 512) // len(cells)) + 1
        cell, y = assemble(self.flow, self.grid, cells, self.scale, count)
        inside = ((self.box[0] <= y) & (y <= self.box[1])).all(1)
        if inside.any() and not self.partial:
            self.partial = (
                "Newton's method missed a stable equilibrium, and so may have missed more"
            )
        absent = len(self.communities) + (y == 0).sum(1)
        more = (cell, absent, y, np.zeros(len(y), bool), np.ones(len(y), int))
        return Sieve(self.flow, self.grid, self.scale).merged(
            Found(*map(np.concatenate, zip(found, (x[inside] for x in more), strict=True)))
        )

    def _starts(self, present: np.ndarray, count: int) -> np.ndarray:
        """`(start, state)`: even in the states, even in their logarithms, and far and wide."""
        n = len(present)
        golden = 2.0
        for _ in range(40):  # the ratio whose powers spread points most evenly in n + 1 dimensions
            golden = (1 + golden) ** (1 / (n + 2))
        spread = (0.5 + np.arange(1, count + 1)[:, None] * golden ** -np.arange(1.0, n + 2)) % 1
        u, common = spread[:, :n], spread[:, n:]
        sign = np.where(self.populations, 1, np.sign(u - 0.5))
        u = np.where(self.populations, u, abs(2 * u - 1))
        near = (1.5 * self.scale * u, self.least * (3 * self.scale / self.least) ** u)
        far = (self.scale * 10 ** (24 * common - 12 + 2 * u - 1), self.scale * 10 ** (12 * u - 6))
        pattern = (*near, *far) if self.wide else (*near * 7, *far)
        y = np.choose(np.arange(count)[:, None] % len(pattern), pattern) * sign
        return np.where(present, y, 0)

    def run(self, cells: np.ndarray, effort: int, hasty: bool = False) -> Found:
        """The equilibria of some cells, from `effort` starts for each species of each community."""
        pieces, parts = piecewise(self.flow.engine.system), []
        for surface in (-1, *(np.flatnonzero(pieces.surfaces) if pieces else ())):
            flow = self.flow.sliding(surface) if surface >= 0 else self.flow
            found = self._roots(flow, cells, effort, hasty)
            if pieces:
                places = flow.places(found.y, self.grid.members(found.cell)[1])
                real = np.where(places.sliding, places.surface, -1) == surface
                found = Found(*(x[real & ~places.cut] for x in found))
            parts.append(found)
        return Found(*map(np.concatenate, zip(*parts, strict=True)))

    def _roots(self, flow: Autonomous, cells: np.ndarray, effort: int, hasty: bool) -> Found:
        (y0, varied), sizes = self.grid.members(cells), self.communities[self.searched].sum(1)
        parts = [(cells[:0], cells[:0], y0.T[:0], cells[:0] > 0, cells[:0], cells[:0] > 0)]
        engine, iterations = flow.engine, _FEW_ITERATIONS if hasty else _ITERATIONS
        levels, y0[self.flow.invariants.counters] = self.flow.level_sets(varied, len(cells)), 0
        own = (
            varied,
            (levels.matrix.transpose(1, 2, 0), levels.totals(y0.T).T) if levels.number else None,
        )
        sieve = Sieve(flow, self.grid, self.scale)
        for size in np.unique(sizes):
            numbers = self.searched[sizes == size]
            count = max(int(effort * size / self.cost), 6) if size else 1
            starts = np.stack([self._starts(self.communities[i], count) for i in numbers], 1)
            # Neighbouring lanes hold neighbouring cells, which take the same number of iterations.
            y = np.repeat(starts.reshape(-1, starts.shape[2]).T, len(cells), 1)
            plain = np.repeat(np.arange(count) % 3 == 2, len(numbers) * len(cells))
            each = jax.tree.map(functools.partial(np.tile, reps=count * len(numbers)), own)
            shared = (engine.params, self.scale, iterations)
            ends = self._admitted(engine.evaluate(_kernel, (y, plain, *each), shared), count)
            for group, roots, continuum, hits, blurred in self._sifted(
                sieve, ends, varied, len(cells)
            ):
                which, cell = np.divmod(group, len(cells))
                parts.append(
                    (cells[cell], numbers[which], roots, continuum, hits + (not size), blurred)
                )
        *found, blurred = map(np.concatenate, zip(*parts, strict=True))
        return sieve.resolved(sieve.centred(Found(*found)), blurred)

    def _admitted(self, ends: _Ends, starts: int) -> _Ends:
        """Those within the box, along the axes `(start, group)`."""
        y = self.flow.engine.system.wrapped(ends.y)
        low, high = self.box + 1e-9 * np.outer([-1, 1], self.scale)
        inside = ((low[:, None] <= y) & (y <= high[:, None])).all(0)
        if (far := ends.flat | ends.stalled).any():
            inside &= ~far | (abs(y) < CRITERIA.far_root * self.scale[:, None]).all(0)
        ends = ends._replace(y=y, found=ends.found & inside, stalled=ends.stalled & inside)
        return _Ends(*(x.reshape(*x.shape[:-1], starts, -1) for x in ends))

    def _sifted(self, sieve: Sieve, ends: _Ends, varied: Any, cells: int) -> Iterator[list[Any]]:
        """Distinct true roots, in batches: the group of each, the root, whether it is in a
        continuum, its hits, and whether it is blurred."""
        start, group, y, continuum, slight, hits = sieve.within_groups(
            ends.y, ends.found, ends.flat
        )
        flat = ends.flat[start, group]
        true = are_roots(sieve.flow, y, take(varied, group % cells), self.scale, flat)
        blurred = (flat | ends.blurred[start, group]) & slight
        yield [x[true] for x in (group, y, continuum, hits, blurred)]
        # Damping stops the iteration short of a triple root, or spoils what it finds there.
        doubtful = ends.stalled.copy()
        doubtful[start[flat & ~true], group[flat & ~true]] = True
        doubtful[:, group[continuum & true]] = False
        if doubtful.any():
            _, group, y, continuum, _, hits = sieve.within_groups(ends.y, doubtful, doubtful)
            y, true = sharpened(sieve.flow, y, own := take(varied, group % cells), self.scale)
            true &= ~continuum & are_roots(sieve.flow, y, own, self.scale, np.ones_like(true))
            yield [x[true] for x in (group, y, continuum, hits, true)]
