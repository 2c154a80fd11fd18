"""The parts of an epidemic model: its new infections, its infected states, and the rest."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._messages import listed
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.invariants import find_invariants
from jaxeco.system import System
from jaxeco.system.arrays import selected, split
from jaxeco.system.outputs import one_number
from jaxeco.system.system import Derived
from jaxeco.system.text.equations import Formula

_PROBES, _MEMBERS = 16, 8


@dataclasses.dataclass(frozen=True)
class Infections(Derived):
    """A function `(t, y, p)` that gives each state's rate of new infections."""

    system: System
    rates: tuple[tuple[tuple[str, ...], Callable[..., Any]], ...]
    """Each with the states that it is for: one, or all those of an array."""

    @classmethod
    def checked(cls, given: Any, system: System) -> "Infections":
        """From text or a function for each state that has any."""
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                'Map states to their rates of new infections, as in {"E": "beta*S*I/N"}.'
            )
        rates, shapes = [], system.state_shapes
        for name in sorted(given, key=lambda name: bool(split(name)[1])):
            try:
                states = tuple(selected([name], shapes, "state"))
            except ValueError as error:
                raise ValueError(f"In the new infections: {error}") from None
            what, rate = f"the new infections of {name}", given[name]
            if not callable(rate):
                rate = Formula.from_text(rate, what, system.function, shapes, system.param_names)
            rates.append((states, rate))
            try:
                program = system.with_law(cls(system, (rates[-1],))).trace(jnp.result_type(float))
            except (ValueError, TypeError) as error:
                text = f"In {what}: {error}".replace("model function", "function")
                raise (TypeError if isinstance(error, TypeError) else ValueError)(text) from error
            if program.uses_time:
                raise ValueError(f"R0 needs {what} not to depend on t. Give their mean rate.")
        return cls(system, tuple(rates))

    @property
    def targets(self) -> np.ndarray:
        """`(state,)`: which get any."""
        return np.isin(self.system.state_names, [k for states, _ in self.rates for k in states])

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        found: dict[str, Any] = dict.fromkeys(self.system.state_names, 0.0)
        for states, rate in self.rates:
            value = self.system.call(rate, t, y, [*vars(p).values()])
            if len(states) == 1:
                found[states[0]] = one_number(value, y.dtype)
            elif np.shape(value) == (shape := self.system.state_shapes[split(states[0])[0]]):
                found.update(zip(states, jnp.ravel(value), strict=True))
            else:
                raise ValueError(f"They have shape {np.shape(value)}, and the state has {shape}.")
        return [*found.values()]


def _some_members(grid: Grid) -> np.ndarray:
    return np.append(scattered(_MEMBERS, grid.size), grid.size - 1)


class _Faces:
    """Some members of a grid, at states of which only some are present."""

    def __init__(
        self, flow: Flow, grid: Grid, linearise: Callable[..., Any], decades: tuple[int, int]
    ) -> None:
        index = _some_members(grid).repeat(_PROBES)
        spread = np.random.default_rng(0).uniform(*decades, (grid.system.size, len(index)))
        self.y, self.varied = flow.engine.sizes[:, None] * 10**spread, grid.members(index)[1]
        self.linearise, self.names = linearise, np.array(grid.system.state_names)

    def at(self, present: np.ndarray) -> Any:
        return self.linearise(self.y * present[:, None], self.varied)

    def closure(self, present: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`(state, probe)`: the states that arise from those `present (state, probe)`. All do,
        where there is any infection."""
        while True:
            at = self.linearise(self.y * present, self.varied)
            grown = present | (abs(at.rates) > CRITERIA.rounding * at.terms)
            grown |= (grown[targets] | (abs(at.infections[targets]) > 0)).any(0)
            if (grown == present).all():
                return present
            present = grown

    def disease_free(self, empty: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The `closure` of all but the `empty` states, which must keep some probe uninfected."""
        present = self.closure(~empty[:, None] & np.ones(self.y.shape, bool), targets)
        if present[targets].any(0).all():
            raise ValueError(
                f"Infections arise even with none in {listed(self.names[empty])}, so there is no "
                "disease-free state. Set any imported infection to zero, or name every infected "
                "state with infected= (--infected)."
            )
        return present


def check_infected(
    flow: Flow, grid: Grid, infected: np.ndarray, linearise: Callable[..., Any]
) -> None:
    """Refuse states that do not stay empty."""
    _Faces(flow, grid, linearise, (-3, 0)).disease_free(infected, infected)


def find_infected(
    flow: Flow, grid: Grid, targets: np.ndarray, linearise: Callable[..., Any]
) -> np.ndarray:
    """`(state,)`: the `targets` of new infections, and the states that they feed and that must be
    empty too for there to be no infection.

    In `beta*S*I` that could be S as well as I. So states are cleared in turn: first those
    furthest downstream of the targets, and among equals those that fare best on their own.
    """
    faces, eye = _Faces(flow, grid, linearise, (-3, 0)), np.eye(len(targets), dtype=bool)
    feeds = np.array([(faces.at(~row).jacobian[i] > 0).any(1) for i, row in enumerate(eye)])
    alone = [np.nan_to_num(faces.at(row).jacobian[i, i]).max() for i, row in enumerate(eye)]
    distance = np.where(targets, 0, np.inf)
    for _ in eye:
        distance = np.minimum(distance, np.where(feeds, distance + 1, np.inf).min(1))
    clear = faces.disease_free(np.isfinite(distance), targets)
    usable = ~clear[targets].any(0)
    for i in np.lexsort(np.array([alone, distance]))[::-1]:
        if not clear[i].all():
            more = faces.closure(clear | eye[i, :, None], targets)
            clear = clear if more[targets][:, usable].any() else more
    return ~np.asarray(clear[:, usable].any(1))


def is_compartmental(
    flow: Flow, grid: Grid, infected: np.ndarray, linearise: Callable[..., Any]
) -> bool:
    """Whether, without the disease, the rates are linear but for constant inflows, and no state
    drains another. Then where a start leads is known without following it."""
    healthy = ~infected
    slopes = _Faces(flow, grid, linearise, (-3, 3)).at(healthy).jacobian[np.ix_(healthy, healthy)]
    slopes = slopes.reshape(*slopes.shape[:2], slopes.shape[2] // _PROBES, _PROBES)
    constant = np.allclose(slopes, slopes[..., :1], rtol=CRITERIA.balanced, atol=0)
    return constant and bool((slopes[~np.eye(len(slopes), dtype=bool)] >= 0).all())


@dataclasses.dataclass(frozen=True)
class _DiseaseFree(Derived):
    """A system's function, with its infected states at zero."""

    system: System
    infected: tuple[bool, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        y = jnp.stack([jnp.zeros((), y.dtype) if x else y[i] for i, x in enumerate(self.infected)])
        return self.system.rates(t, y, *vars(p).values())


def disease_free_flow(flow: Flow, grid: Grid, infected: np.ndarray) -> Flow:
    """It has totals of its own, but no further counters, since infection may read any state."""
    system = flow.engine.system.with_frozen(tuple(np.array(grid.system.state_names)[infected]))
    law = _DiseaseFree(system, tuple(infected.tolist()))
    engine = flow.uncounted.engine.for_system(system.with_law(law))
    invariants, frozen = find_invariants(engine.on_cpu, grid), infected | flow.invariants.counters
    return Flow(engine, dataclasses.replace(invariants, counters=invariants.counters & frozen))


class Cure(NamedTuple):
    """Takes the infected out of starts `(state, member)`. In a closed population the others make
    up their number, in proportion."""

    infected: np.ndarray
    groups: np.ndarray
    """`(group, state)`: conserved sums that share no state."""

    @classmethod
    def of(cls, flow: Flow, grid: Grid, infected: np.ndarray) -> "Cure":
        index = _some_members(grid)
        rows = flow.level_sets(grid.members(index)[1], len(index)).matrix
        ones = np.isclose(rows, 1).all(0)
        sums = np.asarray(ones)[(ones | (rows == 0).all(0)).all(1)]
        groups = np.zeros((0, len(infected)), bool)
        # A count of cases makes a sum too, but one with fewer of the infected states.
        for row in sorted(sums, key=lambda row: (-(row & infected).sum(), -row.sum())):
            if (row & infected).any() and (row & ~infected).any() and not (groups & row).any():
                groups = np.vstack([groups, row])
        return cls(infected, groups)

    def _shares(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(group, member)`: the infected over the others, and the inverse of the others."""
        others = (self.groups & ~self.infected) @ y
        inverse = 1 / np.where(others > 0, others, np.inf)
        return (self.groups & self.infected) @ y * inverse, inverse

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return y * ~self.infected[:, None] * (1 + self.groups.T @ self._shares(y)[0])

    def pulled_back(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A `gradient` by the cured start, as one by `y`."""
        (share, inverse), healthy = self._shares(y), ~self.infected[:, None]
        mean = self.groups.T @ (self.groups @ (gradient * healthy * y) * inverse)
        return np.where(healthy, gradient + (gradient - mean) * (self.groups.T @ share), mean)
