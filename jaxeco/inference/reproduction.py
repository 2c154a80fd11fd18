"""`reproduction_number`: R0 and its elasticities, for every member of a grid."""

import functools
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed
from jaxeco.attractors.classify import MAX_STEPS, classify
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.members import put, take
from jaxeco.ensemble.results import advise, with_long_names
from jaxeco.ensemble.run import run
from jaxeco.ensemble.tiles import STATUS, Question, Task, Tile, TileResult
from jaxeco.evolution.factory import open_flow
from jaxeco.evolution.flow import Flow
from jaxeco.inference.compartments import (
    Cure,
    Infections,
    check_infected,
    disease_free_flow,
    find_infected,
    is_compartmental,
)
from jaxeco.inference.next_generation import (
    Condition,
    Linear,
    Rest,
    Split,
    derivatives,
    next_generation,
    scalar_params,
)
from jaxeco.integrate.status import Status
from jaxeco.io.store import Column
from jaxeco.system import Model

_NAMES = ("R0", "elasticity", "disease_free_state", "status", "condition", "state", "wrt")
_ENTRIES = 2**19  # of the Jacobians of a batch
_ADVICE = {
    Condition.NO_EQUILIBRIUM: "without the disease, the start leads to no equilibrium, but grows "
    "or keeps moving; give the hosts a steady state, or start at one",
    Condition.NOT_DISEASE_FREE: "infections arise while the infected states are empty; set any "
    "imported infection to zero, or name every infected state with infected= (--infected)",
    Condition.NO_DERIVATIVE: "the rates have no derivative at the disease-free state, as when the "
    "hosts die out or incidence is a power of the infected; check the hosts' start and growth",
    Condition.UNSTABLE: "the disease-free state is unstable even without the disease; start "
    "nearer to a stable one, with every uninfected species present",
    Condition.NEGATIVE_INFECTION: "F has a negative entry; give each rate of new infections as a "
    "gain, without the losses",
    Condition.NEGATIVE_TRANSITION: "V is not an M-matrix, since without the new infections one "
    "infected state drains another; give the new infections just as the equations have them",
    Condition.NO_EXIT: "V is not a non-singular M-matrix, since the infected do not die out even "
    "without new infections; list every route of infection, and give each infected state an exit",
}


@documented
def reproduction_number(
    model: Model,
    infections: Mapping[str, str | Callable[..., Any]],
    *,
    infected: Iterable[str] | None = None,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    progress: bool | None = None,
    device: str | None = None,
) -> xr.Dataset:
    """The basic reproduction number R0: the spectral radius of the next-generation matrix.

    The disease-free state is the equilibrium that the initial condition leads to without the
    disease.

    Args:
        infections: The rate of new infections into each state that has any, as text or a function
            `(t, y, p)`.
        infected: The infected states. By default they are found from the model.

    Returns:
        `R0`, `status` and `condition (*grid)`; `disease_free_state (*grid, state)`; and `elasticity
        (*grid, wrt)` by each parameter that is a number, which includes the shift of that state.
        Where a condition of the method fails, R0 is NaN and `condition` names it. Without a grid
        that is an error.

    Examples:
        >>> import jaxeco as je
        >>> sis = je.Model.from_equations(
        ...     {"I": "b*(1 - I)*I - g*I"}, states={"I": 0.01}, params={"b": 3, "g": 2}
        ... )
        >>> found = je.reproduction_number(sis, {"I": "b*(1 - I)*I"})
        >>> print(found["R0"].item(), found["elasticity"].values.round(6))
        1.5 [ 1. -1.]

    References:
        van den Driessche and Watmough, *Reproduction numbers and sub-threshold endemic equilibria
            for compartmental models of disease transmission*.
    """
    grid = Grid(model, vary, samples, _NAMES)
    if model.discrete:
        raise ValueError(
            "reproduction_number is for differential equations. For a map, `equilibria` gives the "
            "invasion rate of the disease."
        )
    if model.pulses or grid.system.uses_time:
        raise ValueError(
            "reproduction_number needs a model without pulses or forcing, so replace them by "
            "their mean rates, or use scan to see whether the disease persists."
        )
    question = functools.partial(
        _Reproduction,
        infections=Infections.checked(infections, grid.system),
        infected=None
        if infected is None
        else np.isin(model.state_names, grid.system.selected(infected, "infected")),
    )
    options = RunOptions(progress=progress, device=device)
    result = run(Task("reproduction_number", grid, question, open_flow, options))
    return advise(with_long_names(_with_status(result), model), 3)


def _with_status(result: xr.Dataset) -> xr.Dataset:
    """With the status and the advice that follow from each member's `condition`."""
    condition = result["condition"]
    counts = np.bincount(condition.values.ravel(), minlength=len(Condition))
    infected = (
        f"The infected states are {listed(json.loads(result.attrs['settings'])['infected'])}."
    )
    if not condition.ndim and condition.item():
        raise ValueError(f"There is no R0: {_ADVICE[Condition(condition.item())]}. {infected}")
    notes = [
        f"{counts[code]:,} of {condition.size:,} have no R0: {text} (condition {code.label})."
        for code, text in _ADVICE.items()
        if counts[code]
    ]
    status = np.where(condition.values, Status.INCONCLUSIVE, Status.OK).astype(STATUS.dtype)
    result = result.assign(status=(condition.dims, status, dict(STATUS.attrs)))
    return result.assign_attrs({"advice": " ".join([*notes, infected])} if notes else {})


class _Reproduction(Question):
    def __init__(
        self, flow: Flow, grid: Grid, infections: Infections, infected: np.ndarray | None
    ) -> None:
        super().__init__(flow.engine, grid)
        self.flow, self.split = flow, Split(flow.engine, infections)
        self.targets, names = infections.targets, np.array(grid.model.state_names)
        if infected is None:
            infected = find_infected(flow, grid, self.targets, self.split.linearise)
        else:
            check_infected(flow, grid, infected | self.targets, self.split.linearise)
        self.infected = infected | self.targets
        self.cure = Cure.of(flow, grid, self.infected)
        self.compartmental = is_compartmental(flow, grid, self.infected, self.split.linearise)
        self.wrt = [name for name, value in grid.model.params.items() if not np.ndim(value)]
        attrs = {"long_name": "the condition of the method that fails", **Condition.attributes()}
        relative = {"long_name": "relative change in R0 per relative change in the parameter"}
        self.columns = {
            "R0": Column(np.float64, np.nan),
            "elasticity": Column(np.float64, np.nan, {"wrt": len(self.wrt)}, relative),
            "disease_free_state": Column(np.float64, np.nan, {"state": len(names)}),
            "condition": Column(np.int8, -1, attrs=attrs),
        }
        self.coords |= {"wrt": np.array(self.wrt, str)}
        rates = ((k, rate) for states, rate in infections.rates for k in states)
        self.settings |= flow.settings | {
            "infections": {k: getattr(x, "text", "a function") for k, x in rates},
            "infected": names[self.infected].tolist(),
        }

    @functools.cached_property
    def disease_free(self) -> Flow:
        return disease_free_flow(self.flow, self.grid, self.infected)

    def compute(self, tile: Tile) -> TileResult:
        starts, values, job = self.grid.starts(tile), self.room(tile), self.engine.job

        def work(batch: slice) -> None:
            with np.errstate(all="ignore"):  # a member that fails a condition is NaN
                found = self._answer(*starts.at(np.arange(batch.start, batch.stop)))
            for column, part in zip(values.values(), found, strict=True):
                column[batch] = part.T
            job.advance(batch.stop - batch.start)

        job.map(
            work, self.engine.batches(starts.size, max(64, _ENTRIES // len(self.infected) ** 2))
        )
        return TileResult(values, {})

    def _settled(self, start: np.ndarray, varied: Any) -> tuple[Any, Linear, Rest, Any]:
        """Where each start leads without the disease, the linearisation there, and whether that
        is no equilibrium."""
        healthy, sizes = ~self.infected, self.engine.sizes
        y, at = start.copy(), self.split.linearise(start, varied)
        rest = Rest.of(at, y, sizes, healthy)
        lost = np.asarray((abs(at.rates) > CRITERIA.rounding * at.terms)[healthy].any(0))
        if self.compartmental and (lost & rest.stable).any():
            y = np.where(lost & rest.stable, rest.limit(y, at.rates, sizes), y)
            there, block = self.split.linearise(y, varied), np.ix_(healthy, healthy)
            linear = np.isclose(there.jacobian[block], at.jacobian[block], CRITERIA.balanced, 0)
            balanced = (abs(there.rates) <= CRITERIA.balanced * there.terms)[healthy].all(0)
            feasible = (y[self.flow.populations] >= 0).all(0)
            lost, at = lost & ~(rest.stable & linear.all((0, 1)) & balanced & feasible), there
        if len(i := np.flatnonzero(lost)):
            own, like = take((start, varied), i)
            members = self.disease_free.start(own, like, MAX_STEPS)
            verdict = classify(self.disease_free, members, own, MAX_STEPS)
            lost[i] = ~verdict.known | (verdict.low != verdict.high).any(0)
            y[:, i] = np.where(lost[i], own, verdict.mean)
            there = self.split.linearise(y[:, i], like)
            put((at, rest), i, (there, Rest.of(there, y[:, i], sizes, healthy)))
        return y, at, rest, lost

    def _answer(self, y0: np.ndarray, varied: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Each column, with members along the last axis."""
        counters, healthy = self.flow.invariants.counters[:, None], ~self.infected
        start = self.cure(np.where(counters, 0, y0))
        y, at, rest, lost = self._settled(start, varied)
        found = next_generation(at, self.infected, self.targets)
        smooth = np.isfinite(at.jacobian[np.ix_(healthy, healthy)]).all((0, 1))
        smooth &= ~self.flow.places(y.T, varied).touching.any(1)
        failures = np.stack(
            [
                lost * Condition.NO_EQUILIBRIUM,
                ~smooth * Condition.NO_DERIVATIVE,
                ~rest.stable * Condition.UNSTABLE,
                found.condition,
            ]
        )
        condition = np.where(failures, failures, len(Condition)).min(0) % len(Condition)
        number = np.where(condition, np.nan, found.number)
        slopes, by_start = derivatives(self.split, start, y, varied, found, rest)
        values, by_start = (
            scalar_params(self.engine, varied, len(lost)),
            self.cure.pulled_back(y0, by_start),
        )
        params = {**self.grid.model.params, **dict(zip(self.wrt, values, strict=True))}
        for formula in self.grid.formulas:
            row = by_start[self.grid.model.state_names.index(formula.state)]
            for name in formula.parameters:
                slopes[self.wrt.index(name)] += row * formula.slope(params, name)
        absent = lost | (condition == Condition.NOT_DISEASE_FREE) | counters
        elasticity = slopes * values / np.where(number > 0, number, np.nan)
        return [number, elasticity, np.where(absent, np.nan, y), condition]
