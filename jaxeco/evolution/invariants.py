"""Find a model's linear first integrals and its counters, from the model itself.

A total `c . y` is conserved if `c . f(y)` is zero for all y, so `c` spans the left null space of
the rates at many states. A *counter* is a state that no rate reads, such as cumulative cases.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.pulses import jump_field
from jaxeco.integrate.steppers.iteration import next_field
from jaxeco.integrate.switching.survey import switch_times
from jaxeco.system import scales
from jaxeco.system.tracing.dependencies import reads

_PROBES, _MEMBERS = 192, 8
_DECADES = (1, 3, 6)  # to either side of each state's size


def _kernel(config: Configuration, block: Any, params: Any) -> Any:
    """`(part, state, member)`: the rates, and what each pulse adds; and the size of their terms."""
    t, y, varied = block
    field = VectorField.of_block(config, params, varied)
    jumps = [jump_field(field, i) for i in range(len(config.system.jumps))]
    changes = [field.plain(t, y), *(jump.plain(t, y) - y for jump in jumps)]
    terms = [field.terms(t, y), *(jump.terms(t, y) + abs(y) for jump in jumps)]
    return (jnp.stack(changes), jnp.stack(terms))


def _balanced(changes: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`changes (..., probe, state)` with rows and columns of like size, and the columns' units."""
    unit = np.ones((*terms.shape[:-2], 1, terms.shape[-1]))
    for _ in range(8):
        rows = scales.or_one((terms / unit).max(-1, keepdims=True))
        unit = scales.or_one((terms / rows).mean(-2, keepdims=True))
    return changes / rows / unit, unit


def _tidy(rows: np.ndarray) -> np.ndarray:
    """Without the rounding of the fit, if the coefficients are short decimals."""
    short = np.array([float(f"{x:.6g}") for x in rows.flat]).reshape(rows.shape)
    return np.where(abs(rows - short) <= CRITERIA.total_coefficient * abs(rows), short, rows)


def _solved(changes: np.ndarray, terms: np.ndarray, pivots: np.ndarray, rest: np.ndarray) -> Any:
    """`(..., total, state)`: null vectors that are 1 at their own pivot and 0 at the others."""
    matrix, unit = _balanced(changes, terms)
    rows = np.zeros((*matrix.shape[:-2], len(pivots), matrix.shape[-1]))
    rows[..., range(len(pivots)), pivots] = 1
    rows[..., rest] = -(np.linalg.pinv(matrix[..., rest]) @ matrix[..., pivots]).mT
    return np.where(abs(rows) < CRITERIA.total_coefficient, 0, rows) / unit * unit[..., pivots].mT


def _pivots(changes: np.ndarray, terms: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A state for each total of the states `among`, chosen so that the totals read simply."""
    _, values, vectors = np.linalg.svd(_balanced(changes[:, among], terms[:, among])[0], False)
    null = vectors[values < CRITERIA.conserved * len(changes) ** 0.5]
    if not len(null):
        return np.zeros(0, int)
    from scipy.linalg import qr  # slow to import, and seldom needed

    def awkwardness(chosen: Any) -> tuple[int, int]:
        if np.linalg.svd(null[:, chosen], compute_uv=False)[-1] < 1e-6:
            return null.size + 1, 0
        rows = np.linalg.solve(null[:, chosen], null)
        return int((rows < -1e-9).sum()), int((abs(rows) > 1e-9).sum())

    involved = np.flatnonzero(abs(null).max(0) > 1e-9)
    choices = [*map(list, itertools.islice(itertools.combinations(involved, len(null)), 500))]
    return among[min([*choices, sorted(qr(null, pivoting=True)[2][: len(null)])], key=awkwardness)]


@dataclasses.dataclass(frozen=True)
class Invariants:
    """The totals that every member of a grid conserves. A frozen counter is a total of its own."""

    matrix: np.ndarray
    """`(total, state)`: the coefficients, for the first member."""
    counters: np.ndarray
    """`(state,)`."""
    coefficients: Callable[[tuple[np.ndarray, ...]], np.ndarray] | None = None
    """`(member, total, state)`, if they depend on the varied parameters."""

    def level_sets(self, varied: tuple[np.ndarray, ...], members: int) -> LevelSets:
        """For members with these values of the varied parameters."""
        own = self.coefficients(varied) if self.coefficients and members else self.matrix
        rows = (own, np.eye(len(self.counters))[self.counters])
        return LevelSets(
            np.concatenate([np.broadcast_to(x, (members, *x.shape[-2:])) for x in rows], 1)
        )

    @property
    def count(self) -> int:
        return len(self.matrix) + int(self.counters.sum())

    def described(self, names: Sequence[str]) -> dict[str, list[str]]:
        """What a result records."""

        def term(name: str, c: float) -> str:
            return f" {'+' if c > 0 else '-'} " + f"{abs(c):.10g}*" * (abs(c) != 1) + name

        sums = (
            "".join(term(k, c) for k, c in zip(names, row, strict=True) if c)
            for row in self.matrix.tolist()
        )
        more = " (the coefficients vary with the parameters)" * bool(self.coefficients)
        found = {
            "conserved": [text.removeprefix(" + ").strip() + more for text in sums],
            "counters": np.array(names)[self.counters].tolist(),
        }
        return {name: value for name, value in found.items() if value}


class _Survey:
    """The model at states far and wide, and at many times."""

    def __init__(self, engine: Engine, grid: Grid) -> None:
        system, random = engine.system, np.random.default_rng(0)
        shape, self.engine = (system.size, _PROBES + 3 * system.size), engine
        size = 10 ** (np.resize(_DECADES, shape[1]) * random.uniform(-1, 1, shape))
        sign = np.where(system.populations[:, None], 1, random.choice([-1, 1], shape))
        self.y, self.t = engine.sizes[:, None] * size * sign, np.zeros(shape[1])
        self.first = VectorField(Configuration(system), engine.first_params)
        if system.schedule:  # after each event, since a window may be short, and in between
            series = system.schedule.series(grid.model.params)
            span = max(float(x.every) for x in series)
            self.t = span * random.uniform(0, 100, shape[1])
            after = [float(first) + 1e-9 * span for x in series for first in x.firsts]
            after += (switch_times(self.first, self.y[:, 0], 0, span) + 1e-9 * span).tolist()
            self.t[: 3 * len(after)] = np.repeat(after, 3)[: shape[1]]
            self.t = self.t.round() if system.discrete else self.t

    def at(self, varied: tuple[np.ndarray, ...], probes: Any = slice(None)) -> list[np.ndarray]:
        """The changes and their terms `(member, probe, state)`; zero where they are not finite."""
        t, y, members = self.t[probes], self.y[:, probes], len(varied[0]) if varied else 1
        block = (np.tile(t, members), np.tile(y, members), tuple(v.repeat(len(t)) for v in varied))
        found = np.array(self.engine.evaluate(_kernel, block, self.engine.params))
        found = found.reshape(*found.shape[:3], members, -1).transpose(0, 3, 1, 4, 2)
        found = np.where((abs(found) < 1e150).all((0, 4), keepdims=True), found, 0)
        return list(found.reshape(2, members, -1, len(y)))

    def unread(self) -> np.ndarray:
        """`(state,)`: which no rate or condition reads, nor any pulse or map but to add to them."""
        system = self.engine.system
        unread, others = np.ones(system.size, bool), ~np.eye(system.size, dtype=bool)
        pulses = [jump_field(self.first, i) for i in range(len(system.jumps))]
        if system.discrete:
            pulses = [next_field(self.first)]
        else:
            unread &= ~reads(system.trace(float)).any(0)
        for condition in system.conditions:
            unread &= ~reads(condition.trace(float)).any(0)
        for pulse in pulses:
            unread &= ~(reads(pulse.system.trace(float)) & others).any(0)
        if unread.any():
            for pulse in pulses:
                slope = jax.jvp(
                    lambda y, pulse=pulse: pulse.plain(jnp.asarray(self.t), y),
                    (self.y,),
                    (unread[:, None] + 0 * self.y,),
                )[1]
                unread &= (np.asarray(slope) == 1).all(1)
        return unread


def _totals(survey: _Survey, found: Any, counters: np.ndarray) -> Invariants:
    """Those among the states that are not `counters`, from what was `found` for some members."""
    (changes, terms), among = found, np.flatnonzero(~counters)
    none = Invariants(np.zeros((0, len(counters))), counters)
    choices = []
    for pair in zip(changes, terms, strict=True):
        choices.append(_pivots(*pair, among))
        if not len(choices[-1]) or pair[1].any(1).sum() < 2 * len(among):  # too few to tell
            return none
    # A member with special values, such as no deaths, may have more totals than the rest share.
    pivots = min(choices, key=len)
    rest = np.setdiff1d(among, pivots)
    rows = _tidy(_solved(changes, terms, pivots, rest))

    def hold(rows: np.ndarray) -> bool:
        return bool((abs(changes @ rows.mT) <= CRITERIA.conserved * (terms @ abs(rows).mT)).all())

    def coefficients(varied: tuple[np.ndarray, ...]) -> np.ndarray:
        values, inverse = np.unique(varied, axis=1, return_inverse=True)
        near = slice(0, len(_DECADES) * (2 * len(counters) + 8), len(_DECADES))
        changes, terms = survey.at(tuple(values), near)
        return _solved(changes, terms, pivots, rest)[inverse.ravel()]

    generic = rows[min(range(len(choices)), key=lambda i: len(choices[i]))]
    if hold(generic[None]):
        return Invariants(generic, counters)
    return Invariants(generic, counters, coefficients) if hold(rows) else none


def find_invariants(engine: Engine, grid: Grid) -> Invariants:
    """Of the engine's system, over the members of `grid`."""
    system, no = engine.system, np.zeros(engine.system.size, bool)
    if system.conserved is not None and not system.conserved.texts:
        return Invariants(np.zeros((0, system.size)), no)
    index = np.append(scattered(_MEMBERS, grid.size), grid.size - 1)
    survey, varied = _Survey(engine, grid), grid.members(index)[1]
    found = survey.at(varied)
    invariants = _totals(survey, found, no)
    # A state in a sum of populations is bounded by it, and is part of the verdict.
    sums = invariants.matrix[
        ((invariants.matrix >= 0) & (system.populations | (invariants.matrix == 0))).all(1)
    ]
    counters = survey.unread() & ~sums.any(0)
    return _totals(survey, found, counters) if 0 < counters.sum() < system.size else invariants
