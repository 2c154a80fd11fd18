"""`optimal_control`: the best time course for parameters that a manager can set."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed
from jaxeco.control.costs import Total, at_the_end, describe_cost, read_cost, with_totals
from jaxeco.control.grids import solve_grid
from jaxeco.control.limits import Limit, read_limits
from jaxeco.control.minimisers import quasi_newton, sweep, with_optax
from jaxeco.control.objective import Problem
from jaxeco.control.policy import Search
from jaxeco.control.rollout import Rollout
from jaxeco.control.timeline import Timeline
from jaxeco.control.transcription import transcription_of
from jaxeco.ensemble.engine import Engine, RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.results import make_result
from jaxeco.integrate.solve import warn_of_pulse_at_start
from jaxeco.system import (
    Model,
    arrays,
    check_count,
    check_interval,
    require_model,
    system_of,
)
from jaxeco.system.numbers import with_numbers

_PATH = ("sample", "time", "state")
_DIMS = {
    **dict.fromkeys(
        ("cost", "converged", "optimality", "feasible", "violation", "starts_agree"), ()
    ),
    "start_cost": ("start",),
    "schedule": ("piece", "control"),
    "sample_cost": ("sample",),
    **dict.fromkeys(("trajectory", "uncontrolled", "costate"), _PATH),
    "n_optima": (),
}
_PULSE_DIMS = {
    "pulse_control": ("pulse", "control"),
    **dict.fromkeys(("before_pulse", "after_pulse"), ("sample", "pulse", "state")),
}
_BUDGET_DIMS = {"spent": ("budgeted",)}
_CHECKS_IN_A_PIECE = 4  # times at which a floor or ceiling is imposed, at first


def _check_controls(model: Model, controls: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(controls, Mapping) or not controls:
        raise ValueError('`controls` maps parameters to their bounds, as in {"h": (0, 0.2)}.')
    shapes = {name: np.shape(value) for name, value in model.params.items()}
    controls = arrays.by_label(controls, shapes, "parameter", "controls")
    return {k: check_interval(f"The bounds of {k}", given) for k, given in controls.items()}


def _notes(found: Mapping[str, np.ndarray], limits: Sequence[Limit]) -> list[str]:
    size, failed = found["cost"].size, np.isnan(found["cost"])
    slow = ~found["converged"] & found["feasible"]
    outside, at_nodes = ~found["feasible"] & ~failed, found["feasible_at_nodes"]
    problems = {
        "had no trajectory that reaches the end; check the model with simulate": failed,
        f"seem infeasible: no policy found meets the {listed(x.text for x in limits)}; loosen "
        "that, widen the controls, or raise max_iterations": outside & ~at_nodes,
        "pass a floor or ceiling between the times at which it is imposed; check that the start "
        "is within it, or raise pieces or max_iterations": outside & at_nodes,
        "did not converge; raise max_iterations, or pieces if the model is stiff": slow,
        "had starts that ended at different costs; the best is given, and more `starts` may find "
        "a better": found["costs_differ"],
    }
    return [
        f"{mask.sum():,} of {size:,} problem(s) {text}."
        for text, mask in problems.items()
        if mask.any()
    ]


@contextlib.contextmanager
def _rollout(
    model: Model,
    shown: Grid,
    names: list[str],
    totals: Sequence[Total],
    terminal_cost: Any,
    timeline: Timeline,
    options: RunOptions,
) -> Iterator[tuple[Rollout, Grid]]:
    """For the model with the `totals` as further states, and the grid of that model."""
    costed = with_totals(model, totals, transcription_of(shown.system).accumulation)
    final = costed if terminal_cost is None else at_the_end(model, terminal_cost, len(totals))
    # The controls ride along as dimensions of length one, so that each lane has its own.
    grid = Grid(costed, {k: [shown.model.params[k]] for k in names} | shown.vary, shown.drawn)
    last = system_of(with_numbers(final, grid.model.param_names))
    places = tuple(grid.varied.index(grid.model.param_names.index(name)) for name in names)
    with Engine.open("control", grid, options, (timeline.times[0], timeline.times[-1])) as engine:
        lanes = 32 if grid.size > 4 else 16  # the starts of a few problems fill no more
        shape: dict[str, Any] = (
            {} if engine.layout.wide else {"lanes": lanes, "blocks": 128 // lanes}
        )
        layout = dataclasses.replace(engine.layout, elementwise=False, **shape)
        yield Rollout(dataclasses.replace(engine, layout=layout), last, places, timeline), grid


def _search(starts: int, method: str, optimizer: Any, tolerance: float, iterations: int) -> Search:
    if method not in ("gradient", "sweep") or (method == "sweep" and optimizer is not None):
        raise ValueError('`method` is "gradient", which takes an `optimizer`, or "sweep".')
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, not {tolerance!r}.")
    starts, iterations = check_count("starts", starts), check_count("max_iterations", iterations)
    minimise = (
        sweep if method == "sweep" else quasi_newton if optimizer is None else with_optax(optimizer)
    )
    return Search(starts, minimise, tolerance, iterations)


def _variables(found: Mapping[str, Any], dims: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """Those named in `dims`, over the grid. Without samples they have no such axis."""
    shape, found = grid.shape[: len(grid.vary)], {name: found[name] for name in dims}
    if not grid.samples:
        found = {k: v[:, 0] if "sample" in dims[k] else v for k, v in found.items()}
        dims = {k: tuple(x for x in v if x != "sample") for k, v in dims.items()}
        del found["sample_cost"]
    return {
        k: xr.Variable((*grid.vary, *dims[k]), v.reshape(shape + v.shape[1:]))
        for k, v in found.items()
    }


@documented
def optimal_control(
    model: Model,
    controls: Mapping[str, Sequence[float]],
    *,
    t_end: float,
    running_cost: Any = None,
    terminal_cost: Any = None,
    pulse_cost: Any = None,
    pieces: int | None = None,
    t_start: float = 0.0,
    budget: Mapping[str, float] | None = None,
    floor: Mapping[str, float] | None = None,
    ceiling: Mapping[str, float] | None = None,
    target: Mapping[str, float] | None = None,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    worst: float = 1.0,
    starts: int = 4,
    method: str = "gradient",
    optimizer: Any = None,
    tolerance: float = 1e-5,
    max_iterations: int = 5000,
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The time course of some parameters that minimises a cost: a harvest or a vaccination, say.

    The cost is the integral of `running_cost`, plus `terminal_cost`. Controls are constant on each
    of some equal pieces of time. The result is the best that a search found, and is checked against
    Pontryagin's conditions.

    A pulse takes the controls of the piece that it lies in, or ends. If the controls act only
    through pulses, each pulse has by default a piece of its own. So has each step of a map, whose
    running cost is summed over the states that the steps start from.

    Args:
        controls: `(low, high)` for each parameter that becomes a control.
        t_end: The last time.
        running_cost: An expression, or a function `(t, y, p)`. To maximise a yield, negate it.
        terminal_cost: The same, at `t_end`.
        pulse_cost: The same, at each pulse, from the states just before it; or a list, with one
            cost for each of the model's pulses.
        pieces: How many pieces there are. The default is 100.
        t_start: The time at which the initial conditions apply.
        budget: The most that the integral of a control or an expression may be, as in `{"v*S":
            1000}`. If the controls in it only size pulses, its sum over those.
        floor: Values that states must stay above at all times.
        ceiling: Values that they must stay below.
        target: Values that they must have at `t_end`.
        vary: A grid of separate problems, with values for parameters or initial conditions.
        samples: Columns of uncertain values, all of which one policy must serve.
        worst: With `samples`, the share of the costliest whose mean is minimised.
        starts: How many policies are optimised to the end: the best distinct ones of 512 times as
            many differently shaped schedules.
        method: "gradient", or "sweep" for the forward-backward sweep.
        optimizer: An optax optimiser to use in place of projected L-BFGS.
        tolerance: The `optimality` to aim for.
        max_iterations: The most that the optimiser may take.
        rtol: The relative error of a step in the final, independent run that gives the cost.

    Returns:
        `cost`, `converged`, `optimality`, `feasible`, `violation`, `starts_agree` and `n_optima
        (*grid)`; `schedule (*grid, piece, control)`; and `trajectory`, `uncontrolled` and
        `costate`. A budget adds `spent (*grid, budgeted)`. Pulses add `pulse_control`,
        `before_pulse` and `after_pulse` along `pulse`.

    Examples:
        >>> import jaxeco as je
        >>> pest = je.Model.from_equations({"N": "-u"}, states={"N": 1}, params={"u": 0})
        >>> costs = {"running_cost": "u^2", "terminal_cost": "N^2"}
        >>> policy = je.optimal_control(pest, {"u": (0, 0.9)}, t_end=1, **costs)
        >>> print(round(policy["cost"].item(), 4), policy["converged"].item())
        0.5 True

    References:
        Lenhart and Workman, *Optimal control applied to biological models*.
    """
    if system_of(model).triggers:
        raise ValueError(
            "optimal_control cannot serve a model with a cutoff, or with a pulse that has `when`. "
            "Leave those out, or differentiate `solve` by the policy's parameters."
        )
    controls = _check_controls(require_model(model), controls)
    bounds, names = np.array([*controls.values()]).T, list(controls)
    if running_cost is None and terminal_cost is None and pulse_cost is None:
        raise ValueError("There is nothing to minimise. Give running_cost, terminal_cost or both.")
    if not -math.inf < t_start < t_end < math.inf:
        raise ValueError(f"t_end ({t_end}) must be finite and after t_start ({t_start}).")
    if not 0 < worst <= 1 or (worst < 1 and samples is None):
        raise ValueError("`worst` is a share, above 0 and at most 1, of the members of `samples`.")
    search = _search(starts, method, optimizer, tolerance, max_iterations)
    pieces = None if pieces is None else check_count("pieces", pieces)
    dims = _DIMS | (_PULSE_DIMS if model.pulses else {}) | (_BUDGET_DIMS if budget else {})
    given = {"budget": budget, "floor": floor, "ceiling": ceiling, "target": target}
    shown = Grid(
        with_numbers(model, names), vary, samples, {*dims}.union(*dims.values()) - {"sample"}
    )
    for name in set(names) & set(shown.names):
        raise ValueError(f"{name} is both a control and varied. Keep one.")
    split = _CHECKS_IN_A_PIECE if floor or ceiling else 1
    timeline = transcription_of(shown.system).timeline(
        shown.model, names, shown.names, (t_start, t_end), pieces, split
    )
    limits, totals = read_limits(model, controls, timeline, given)
    totals.append(read_cost(model, running_cost, pulse_cost))
    warn_of_pulse_at_start(model, [t_start])
    rtol, atol = 1e-10 if rtol is None else rtol, 1e-12 if atol is None else atol
    options = RunOptions(rtol, atol, progress=progress)
    with (
        jax.enable_x64(True),
        _rollout(model, shown, names, totals, terminal_cost, timeline, options) as (rollout, grid),
    ):
        members = shown.shape[-1] if shown.samples else 1
        problem = Problem(
            rollout,
            bounds,
            members,
            float(worst),
            limits,
            terminal_cost is not None,
            len(model.state_names),
        )
        idle = np.array([shown.model.params[name] for name in names])
        found = solve_grid(problem, grid, idle, search)
    notes, variables = _notes(found, limits), _variables(found, dims, shown)
    settings = {
        **rollout.engine.settings,
        "controls": dict(zip(names, bounds.T.tolist(), strict=True)),
        "running_cost": describe_cost(running_cost),
        "terminal_cost": describe_cost(terminal_cost),
        **{k: {name: float(x) for name, x in v.items()} for k, v in given.items() if v},
        "worst": float(worst),
        "starts": search.starts,
        "method": method if optimizer is None else "optax",
        "tolerance": float(tolerance),
    }
    coords = {**shown.coords, "time": timeline.times[timeline.edges], "control": names}
    coords["piece"] = np.arange(timeline.pieces)
    if budget:
        coords["budgeted"] = [limit.name for limit in limits if limit.argument == "budget"]
    if model.pulses:
        coords["pulse"] = timeline.times[1:][timeline.fires.any(1)]
        settings["pulse_cost"] = describe_cost(pulse_cost)
    return make_result("optimal_control", model, settings, variables, coords, notes)
