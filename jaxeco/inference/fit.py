"""`fit`: parameters and starts from a table of counts, by least squares."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._messages import listed, unknown
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine, RunOptions
from jaxeco.ensemble.grid import Grid, require_concrete
from jaxeco.ensemble.results import make_result
from jaxeco.ensemble.simulate import simulate
from jaxeco.inference.least_squares import levenberg_marquardt, uncertainty
from jaxeco.inference.sensitivity import check_names
from jaxeco.inference.variational import VariationalEquations, Variations
from jaxeco.integrate.state import Tolerances
from jaxeco.io.tables.columns import read_counts
from jaxeco.system import Model, arrays, check_count, scales, system_of
from jaxeco.system.numbers import numbers_of, with_numbers

_ITERATIONS = 200
_CURVE_POINTS = 301


def _limits(model: Model, names: list[str], guess: np.ndarray, bounds: Any) -> np.ndarray:
    """`(2, free)`. With no bounds given, a population or a positive parameter stays positive."""
    positive = [
        system_of(model).is_population(k) or (k in model.params and v > 0)
        for k, v in zip(names, guess, strict=True)
    ]
    limits = np.array([np.where(positive, 0, -np.inf), np.full(len(names), np.inf)])
    shapes = system_of(model).shapes
    for name, pair in arrays.by_label(bounds or {}, shapes, "free name", "bounds").items():
        if name not in names:
            raise ValueError("In `bounds`: " + unknown("free name", name, names))
        if np.shape(pair) != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"The bounds of {name} must be (low, high), with low below high.")
        i = names.index(name)
        limits[:, i] = max(pair[0], 0) if system_of(model).is_population(name) else pair[0], pair[1]
    return limits


@dataclasses.dataclass(frozen=True)
class _Regression:
    """A model against `counts (time, state)`. Its unknowns `x (start, free)` are the free values
    relative to their `guess`, as logarithms if they must stay positive."""

    model: Model
    names: list[str]
    guess: np.ndarray
    limits: np.ndarray
    equations: VariationalEquations
    """Its times are that of the starts, and then those of the counts."""
    counts: np.ndarray
    log_scale: bool

    @property
    def logs(self) -> np.ndarray:
        return (self.limits[0] >= 0) & (self.guess > 0)

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free values, and their derivatives by `x`."""
        unit = scales.or_one(abs(self.guess))
        values = (unit * np.where(self.logs, np.exp(x), x)).clip(*self.limits)
        return values, np.where(self.logs, values, unit)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        ratio = values / scales.or_one(abs(self.guess))
        return np.where(self.logs, np.log(ratio), ratio)

    def run(self, x: np.ndarray) -> Variations:
        own = dict(zip(self.names, self.values(x)[0].T, strict=True))
        starts = numbers_of(self.model) | own
        for formula in self.equations.formulas:  # a trial that no population can start from fails
            start = formula.value({**self.model.params, **own})
            negative = system_of(self.model).is_population(formula.state) & (start < 0)
            starts[formula.state] = np.where(negative, np.nan, start)
        y0 = [np.full(len(x), starts[k]) for k in self.model.state_names]
        return self.equations.solve(np.array(y0), [own[k] for k in self.model.params if k in own])

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(start, observation)`, and their derivatives."""
        found, seen = self.run(x), ~np.isnan(self.counts)
        y, slopes = (
            found.y[:, 1:][:, seen],
            found.slopes[:, 1:][:, seen] * self.values(x)[1][:, None],
        )
        if self.log_scale:
            return np.log(y / self.counts[seen]), slopes / y[..., None]
        return y - self.counts[seen], slopes

    def search(self, restarts: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each restart ends, its sum of squares, and whether it has converged."""
        seen, edges, informed = (
            ~np.isnan(self.counts),
            self.coordinates(self.limits),
            self.guess.copy(),
        )
        for name, column in zip(self.model.state_names, self.counts.T, strict=True):
            if name in self.names and (first := column[~np.isnan(column)][:1]).any():
                informed[self.names.index(name)] = first[0]  # the best guess at a free start
        spread = np.random.default_rng(seed).normal(size=(restarts, len(self.names)))
        spread *= np.linspace(0, 1.2, restarts)[:, None]
        others = self.coordinates(informed.clip(*self.limits)) + spread[:-1]
        x = np.vstack([self.coordinates(self.guess), others]).clip(*edges)
        # Oscillations make false minima, so every other restart meets the data a stretch at a time.
        order, gradual = np.nonzero(seen)[0] / len(seen), np.arange(restarts)[:, None] % 2 == 1
        floor = (100 * self.equations.engine.tolerances.rtol) ** 2 * np.nansum(
            seen if self.log_scale else self.counts**2
        )
        for share in (0.3, 0.5, 0.75) if restarts > 1 else ():
            x = levenberg_marquardt(self.residuals, x, edges, ~gradual | (order < share), 6, floor)[
                0
            ]
        everything = np.ones((restarts, len(order)), bool)
        return levenberg_marquardt(self.residuals, x, edges, everything, _ITERATIONS, floor)


def fit(
    model: Model,
    data: Any,
    free: Iterable[str],
    *,
    scale: str = "log",
    bounds: Mapping[str, Sequence[float]] | None = None,
    restarts: int = 12,
    time: str | None = None,
    time_unit: str | None = None,
    t_start: float | None = None,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 20_000,
) -> xr.Dataset:
    """Estimate the parameters and starts named in `free`, starting from the model's values.

    Args:
        data: A CSV, TSV or xlsx file, a pandas or xarray object, or a mapping of columns. It has a
            column of times and one for each observed state; cells may be missing.
        scale: "log" or "linear": what the residuals are differences of.
        bounds: `(low, high)` for some names. Otherwise what starts positive stays positive.
        restarts: How many starting guesses run together. The first is the model's own.
        time: The column of times, if its name does not show it.
        time_unit: If the times are dates, the model's unit of time: "days", "years" and so on.
        t_start: The time at which the starts apply. By default, the first in the data.

    Returns:
        `estimate`, `std_error`, `identifiable`, `at_bound (free)`; `correlation`;
        `sum_of_squares`; `converged`; `observed`, `trajectory` and `residual (time, state)`.
    """
    require_concrete(model)
    names, restarts = check_names(model, "free", free), check_count("restarts", restarts)
    if scale not in ("log", "linear"):
        raise ValueError(unknown("scale", scale, ("log", "linear")))
    times, counts, place, time_unit, remarks = read_counts(data, model.state_names, time, time_unit)
    seen, start = ~np.isnan(counts), times[0] if t_start is None else float(t_start)
    if not start <= times[0]:
        raise ValueError(f"t_start ({start:g}) must not be after the first time ({times[0]:g}).")
    if scale == "log" and len(bad := np.argwhere(counts <= 0)):
        row, column = bad[0]
        raise ValueError(
            f"{place(row)}: {model.state_names[column]} is {counts[row, column]:g} at time "
            f"{times[row]:g}, and a zero or negative count has no logarithm. "
            'Use scale="linear" (--scale linear), or empty such cells.'
        )
    if seen.sum() < len(names):
        raise ValueError(f"{seen.sum()} observations cannot fix {len(names)} values. Free fewer.")
    tolerances = Tolerances.checked(
        1e-9 if rtol is None else rtol, atol, start, times[-1], np.float64
    )
    settings = {
        "rtol": float(tolerances.rtol),
        "atol": float(tolerances.atol),
        "max_steps": check_count("max_steps", max_steps),
    }
    freed = with_numbers(model, names)
    guess = np.array([*map(numbers_of(freed).get, names)])
    limits = _limits(freed, names, guess, bounds)
    ts, smooth = np.append(start, times), np.linspace(start, times[-1], _CURVE_POINTS)
    grid = Grid(model, dict(zip(names, guess[:, None], strict=True)), None)
    engine = Engine.open(
        "fit", grid, RunOptions(tolerances.rtol, atol, progress=False), (start, ts[-1])
    )
    with jax.enable_x64(True), np.errstate(all="ignore"), engine as opened:
        equations = VariationalEquations(opened, grid, names, ts, max_steps)
        regression = _Regression(
            freed, names, guess.clip(*limits), limits, equations, counts, scale == "log"
        )
        x, totals, done = regression.search(restarts, seed)
        if not np.isfinite(totals).any():
            raise ValueError(
                "No starting guess gives a usable trajectory: each fails, or reaches zero on "
                "the log scale. Set values nearer the data (--set), or raise max_steps."
            )
        best = int(np.where(done, totals * (1 - 1e-7), totals).argmin())
        (estimate, slope), edges = regression.values(x[best]), regression.coordinates(limits)
        residual, jacobian = (part[best] for part in regression.residuals(x))
        errors, correlation, distinct = uncertainty(jacobian, totals[best])
        fitted, fitted_model = (
            regression.run(x).y[best, 1:],
            model.replace(**dict(zip(names, estimate, strict=True))),
        )
        curve = simulate(fitted_model, smooth, progress=False)
    at_bound = (x[best] <= edges[0]) | (x[best] >= edges[1])
    at_bound |= regression.logs & (x[best] < CRITERIA.vanished_estimate) & ~distinct
    table = np.full(counts.shape, np.nan)
    table[seen] = -residual
    chosen, failed = np.array(names), not done[best]
    notes = {
        "The fit did not converge. Try other starting values, more restarts, or bounds.": failed,
        f"The data cannot tell {listed(chosen[~distinct])} apart from other values. Fix some of "
        "them, or observe more states.": not distinct.all(),
        f"{listed(chosen[at_bound])} ended at a bound, so errors mean little.": at_bound.any(),
    }
    variables = {
        "estimate": ("free", estimate),
        "std_error": ("free", errors * slope),
        "identifiable": ("free", distinct),
        "at_bound": ("free", at_bound),
        "correlation": (("free", "other"), correlation),
        "sum_of_squares": ((), totals[best]),
        "converged": ((), done[best]),
        "restart_sum_of_squares": ("restart", totals),
        "observed": (("time", "state"), counts),
        "trajectory": (("time", "state"), fitted),
        "residual": (("time", "state"), table),
        "curve": (("curve_time", "state"), curve["trajectory"].values),
    }
    coords = {"free": names, "other": names, "time": times, "curve_time": smooth}
    record: dict[str, Any] = {**settings, "scale": scale, "restarts": restarts, "seed": seed}
    record |= {"t_start": start, "time_unit": time_unit}
    record["bounds"] = {k: [str(x) for x in pair] for k, pair in zip(names, limits.T, strict=True)}
    remarks += [text for text, holds in notes.items() if holds]
    return make_result("fit", model, record, variables, coords, remarks)
