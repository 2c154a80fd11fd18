"""The observer that only moves members on, and may stop each as it enters a region."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.ensemble.engine import Recording
from jaxeco.integrate.driver import Driver, Run, Step
from jaxeco.integrate.field import absent_in, largest
from jaxeco.integrate.state import SolverState, Tier
from jaxeco.integrate.status import Status

_BETWEEN_VISITS = 8  # steps of a flow, for an orbit that only crosses a region to leave it


class Regions(Protocol):
    """Sets of states, numbered from zero. It is a pytree, which all members share."""

    def locate(self, state: SolverState) -> tuple[Array, Array]:
        """The region that each member is in, or -1; and how many visits in a row it asks for."""


class Arrivals(NamedTuple):
    """For each member."""

    waiting: Any
    region: Any
    """Where it was last seen, or -1."""
    visits: Any
    """How many more it must pay there. At zero it has stopped."""
    by_extinction: Any
    """It had every species, and has lost some."""

    @classmethod
    def blank(cls, members: int) -> "Arrivals":
        none, one = np.full(members, -1, np.int32), np.ones(members, np.int32)
        return cls(np.ones(members, bool), none, one, np.zeros(members, bool))

    @property
    def stopped_in(self) -> np.ndarray:
        """The region, or -1."""
        return np.where(self.visits == 0, self.region, np.int32(-1))


class Transient(NamedTuple):
    """An `Observer` whose record is `Arrivals`."""

    end: Any
    """`(member,)`: the time to land on."""
    goal: Any = None
    """For a map, `(member,)`: at each `end` the clock restarts, until there have been so many
    steps. Regions are then only looked for at those times."""
    shared: Regions | None = None

    def waiting(self, record: Arrivals) -> Any:
        return record.waiting

    def stop(self, run: Run) -> Array:
        return self.end

    def update(self, driver: Driver, before: Run, step: Step) -> Run:
        state, record, over = step.state, before.record, step.arrived
        looks, counts = step.accepted, state.steps & _BETWEEN_VISITS - 1 == 0
        if self.goal is not None:
            state = state._replace(t=jnp.where(over, 0, state.t), steps=state.steps + over)
            looks, counts, over = over, over, over & (state.steps >= self.goal)
        if self.shared is not None:
            region, needed = self.shared.locate(state)
            looks &= (state.status == Status.OK) & (counts | ((region >= 0) & (needed == 1)))
            visits = jnp.where(region == record.region, record.visits, needed) - (region >= 0)
            died = ~jnp.isnan(state.extinct_at)
            record = record._replace(
                region=jnp.where(looks, region, record.region),
                visits=jnp.where(looks, visits, record.visits),
                by_extinction=largest(died) & ~largest(absent_in(driver.field, state) & ~died),
            )
            over |= record.visits == 0
        return Run(state, step.slope, record._replace(waiting=record.waiting & ~over))


@dataclasses.dataclass
class Passing(Recording):
    """The host's side of a `Transient`."""

    @classmethod
    def of(cls, end: np.ndarray, goal: Any = None, regions: Regions | None = None) -> "Passing":
        return cls(Transient(end, goal, regions), Arrivals.blank(len(end)))

    def shared(self, tier: Tier) -> Regions | None:
        """Few members need a slower tier, so no second kernel is compiled for them."""
        return self.observer.shared if tier == Tier.FAST else None
