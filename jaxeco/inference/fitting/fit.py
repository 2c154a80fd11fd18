"""`fit`: parameters and starts from tables of observations, by maximum likelihood."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine, RunOptions
from jaxeco.ensemble.grid import Grid, require_concrete
from jaxeco.ensemble.results import make_result
from jaxeco.inference.fitting.bootstrap import percentiles, resample
from jaxeco.inference.fitting.diagnosis import Diagnosis, diagnose
from jaxeco.inference.fitting.least_squares import Objective, Solution, levenberg_marquardt
from jaxeco.inference.fitting.likelihood import Likelihood, likelihood_of
from jaxeco.inference.fitting.observations import Observations, read_observations, series_of
from jaxeco.inference.fitting.prediction import Predictor
from jaxeco.inference.fitting.profiles import Profiles, profiles
from jaxeco.inference.fitting.report import series_variables
from jaxeco.inference.fitting.search import ITERATIONS, best_of, search
from jaxeco.inference.fitting.unknowns import Unknowns, unknowns_of
from jaxeco.inference.sensitivity import check_names
from jaxeco.integrate.state import Tolerances
from jaxeco.system import Model, check_count

_FEWEST_REPLICATES = 40  # with fewer, no replicate lies beyond a 95% limit


@documented
def fit(
    model: Model,
    data: Any,
    free: Iterable[str],
    *,
    errors: str | Mapping[str, str] | None = None,
    sigma: float | Mapping[str, float | str] | None = None,
    dispersion: float | Mapping[str, float] | None = None,
    columns: Mapping[str, str | None] | None = None,
    by: str | None = None,
    separate: Iterable[str] = (),
    conditions: Mapping[Any, Mapping[str, float]] | None = None,
    profile: bool | None = None,
    bootstrap: int = 0,
    scale: str = "log",
    bounds: Mapping[str, Sequence[float]] | None = None,
    restarts: int = 12,
    time: str | None = None,
    time_unit: str | None = None,
    t_start: float | Mapping[Any, float] | None = None,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 20_000,
) -> xr.Dataset:
    """Estimate parameters and initial conditions from data, by maximum likelihood or least squares.

    The model's values are the guess, and may be a thousand times off.

    Args:
        data: A CSV, TSV or xlsx file, a pandas or xarray object, or a mapping of columns. It has a
            column of times and one for each observed state or output; cells may be missing. A list
            or a mapping of such tables is several data sets.
        free: The names of the parameters and initial conditions to estimate.
        errors: "normal", "lognormal", "poisson" or "negative-binomial"; or one for each series.
            Each series then has its own variance.
        sigma: Known standard deviations (of the logarithm, if lognormal): one, or by series, each a
            number or the header of a column. Others are estimated.
        dispersion: Likewise the known size k of a negative binomial, in `mu + mu**2 / k`.
        columns: What headers mean: a state or output; "increase(C)", since the row before;
            "increase(C, 7)", over a fixed time; or None, for a column to pass over.
        by: The column that tells data sets apart. If it names a parameter, it also sets that.
        separate: Names that are estimated for each data set. The others in `free` are shared.
        conditions: Known values by data set, as in `{"warm": {"T": 25}}`. Others are the model's.
        profile: Whether to find profile likelihood intervals. By default, if `errors` is given.
        bootstrap: How many data sets to draw and refit, for intervals and a band round the curve.
        scale: Without `errors`, the fit is plain least squares of "log" or "linear" differences.
        bounds: `(low, high)` for some names. Otherwise what is positive at first stays positive.
        restarts: How many candidates are optimised in each round of the search. With 1, only the
            guess is.
        time: The column of times, if its name does not show it.
        time_unit: If the times are dates, the model's unit of time: "days", "years" and so on.
        t_start: The time at which the initial conditions apply, or one for each data set. By
            default, the first in the data.
        seed: That of the search and the bootstrap.
        rtol: The error allowed in each step, relative to each state.
        max_steps: The steps after which a candidate's trajectory is given up.

    Returns:
        `estimate`, `std_error`, `identifiable` and `at_bound (free)`; `correlation`; `converged`,
        `log_likelihood`, `aic`, `sum_of_squares` and `n_optima`; `sigma` and `dispersion (series)`;
        `observed`, `trajectory` and `residual (time, state)`, and the same for outputs; and any
        `profile_low`, `profile_high`, `bootstrap_low` and `bootstrap_high (free)`.

    Examples:
        >>> import jaxeco as je
        >>> decay = je.Model.from_equations({"N": "-m*N"}, states={"N": 90}, params={"m": 50})
        >>> counts = {"day": [0, 1, 2, 4], "N": [98, 52, 23, 7]}
        >>> found = je.fit(decay, counts, ["m", "N"], errors="poisson")
        >>> print(found["estimate"].values.round(2), found["converged"].item())
        [ 0.68 98.53] True

    References:
        Bolker, *Ecological models and data in R*, for the likelihoods.

        Raue and others, *Structural and practical identifiability analysis of partially observed
            dynamical models by exploiting the profile likelihood*.
    """
    require_concrete(model)
    apart = check_names(model, "separate", separate) if (separate := _listed(separate)) else []
    names = check_names(model, "free", free) if (free := _listed(free)) or not apart else []
    names += [name for name in apart if name not in names]
    restarts, max_steps = check_count("restarts", restarts), check_count("max_steps", max_steps)
    if bootstrap and check_count("bootstrap", bootstrap) < _FEWEST_REPLICATES:
        raise ValueError(f"`bootstrap` counts replicates: at least {_FEWEST_REPLICATES}, say 1000.")
    if not isinstance(columns := columns or {}, Mapping):
        raise TypeError('`columns` maps headers to names, as in {"cases": "increase(C)"}.')
    aliases = {k: series_of(model, x).name for h, x in columns.items() if x for k in (h, x)}
    headers = sigma.items() if isinstance(sigma, Mapping) else ()
    sigmas = {aliases.get(k, k): x for k, x in headers if isinstance(x, str)}
    if isinstance(sigma, str):
        raise ValueError(f'Say which series the column is for, as in sigma={{"N": {sigma!r}}}.')
    observations = read_observations(model, data, columns, sigmas, by, (time, time_unit, t_start))
    spreads = {"sigma": sigma, "dispersion": dispersion}
    likelihood, notes = likelihood_of(observations, scale, errors, spreads, aliases)
    unknowns = unknowns_of(model, names, apart, observations, bounds, conditions, by)
    if (size := len(observations.value)) < unknowns.size:
        raise ValueError(f"{size} observations cannot fix {unknowns.size} values. Free fewer.")
    profile = errors is not None if profile is None else bool(profile)

    with _predictor(model, unknowns, observations, rtol, atol, max_steps) as predictor:
        objective = Objective(predictor, likelihood)
        found = search(objective, likelihood, observations, restarts, seed)
        found, best, diagnosis, profiled = _examined(
            objective, likelihood, observations, found, profile
        )
        x, replicates = found.x[best], None
        variables = _estimates(predictor, likelihood, observations, found, diagnosis, restarts)
        notes = [*observations.notes, *notes, *diagnosis.notes]
        if profiled:
            variables |= _profile_variables(unknowns, profiled, diagnosis.cutoff, notes)
        if bootstrap and diagnosis.converged:
            refits = resample(predictor, likelihood, x, diagnosis.linear.rank, int(bootstrap), seed)
            variables |= _bootstrap_variables(unknowns, refits, notes)
            replicates = np.where(np.isfinite(refits.value)[:, None], refits.x, np.nan)
        mu = predictor.values(x[None])
        residuals = likelihood.each("difference", mu, likelihood.y, likelihood.spreads(mu))[0]
        tables, coords = series_variables(predictor, observations, x, residuals, replicates)
        record: dict[str, Any] = {k: predictor.engine.settings[k] for k in ("rtol", "atol")}
        record["bounds"] = {
            k: [*map(str, pair)] for k, pair in zip(unknowns.labels, unknowns.limits.T, strict=True)
        }

    starts = {dataset.name: float(dataset.start) for dataset in observations.datasets}
    record |= {"max_steps": max_steps, "scale": scale, "restarts": restarts, "seed": seed}
    record |= {"t_start": starts.get("", starts), "time_unit": observations.time_unit}
    record["errors"] = {k: x.distribution.name for x in likelihood.terms for k in x.series}
    record["estimated_spreads"] = [x.series for x in likelihood.terms if x.estimated]
    record["columns"] = {k: aliases.get(k) for k in columns}
    record |= {"by": by, "bootstrap": int(bootstrap)}
    record["conditions"] = {k: x for k, x in zip(starts, unknowns.conditions, strict=True) if x}
    coords |= {
        "free": unknowns.labels,
        "other": unknowns.labels,
        "series": [*observations.observed],
    }
    return make_result("fit", model, record, variables | tables, coords, notes)


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@contextlib.contextmanager
def _predictor(
    model: Model,
    unknowns: Unknowns,
    observations: Observations,
    rtol: Any,
    atol: Any,
    max_steps: int,
) -> Iterator[Predictor]:
    starts = [dataset.start for dataset in observations.datasets]
    span = min(starts), max(dataset.times[-1] for dataset in observations.datasets)
    rtol = Tolerances.checked(1e-9 if rtol is None else rtol, atol, *span, np.float64).rtol
    # A candidate may overflow, and then it fails.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        grid = Grid(model, unknowns.of_dataset(unknowns.coordinates(unknowns.guess)[None], 0), None)
        with Engine.open("fit", grid, RunOptions(rtol, atol, progress=False), span) as engine:
            yield Predictor(engine, grid, unknowns, starts, observations.design, max_steps)


def _examined(
    objective: Objective,
    likelihood: Likelihood,
    observations: Observations,
    found: Solution,
    profile: bool,
) -> tuple[Solution, int, Diagnosis, Profiles | None]:
    """The best row with its diagnosis and profiles. A better point on those adds a row."""
    unknowns = objective.predictor.unknowns
    guess = unknowns.coordinates(unknowns.guess)
    if not np.isfinite(found.value).any():
        mu = objective.predictor.values(guess[None])
        impossible = np.isfinite(mu) & ~np.isfinite(
            likelihood.each("residuals", mu, likelihood.y, 1 + 0 * mu)[0]
        )
        where = [
            f" {observations.describe(i)}, where the guess gives {mu[0, i]:g}."
            for i in np.flatnonzero(impossible).tolist()
        ]
        raise ValueError(
            "No starting guess gives a usable trajectory: each fails, or is zero where something "
            f"was counted.{''.join(where[:1])} Set values nearer the data (--set), free a start, "
            "or raise max_steps."
        )
    while True:
        best = best_of(found, guess)
        diagnosis = diagnose(objective, likelihood, observations, found, best)
        if not (profile and diagnosis.converged and np.isfinite(diagnosis.cutoff)):
            return found, best, diagnosis, None
        x, value = found.x[best], found.value[best]
        profiled = profiles(objective, x, value, diagnosis.linear.errors, diagnosis.cutoff)
        again = levenberg_marquardt(objective, profiled.lowest[None], unknowns.edges, ITERATIONS)
        if not again.value[0] < value - CRITERIA.same_deviance:
            return found, best, diagnosis, profiled
        found = Solution(*map(np.concatenate, zip(found, again, strict=True)))


def _estimates(
    predictor: Predictor,
    likelihood: Likelihood,
    observations: Observations,
    found: Solution,
    diagnosis: Diagnosis,
    restarts: int,
) -> dict[str, Any]:
    unknowns, linear, best = predictor.unknowns, diagnosis.linear, diagnosis.optima[0]
    mu, x = predictor.values(found.x), found.x[best]
    spreads = likelihood.spreads(mu)
    squares = (likelihood.each("difference", mu, likelihood.y, spreads) ** 2).sum(1)
    squares = np.where(np.isfinite(found.value), squares, np.inf)
    others = np.append(0, 1 + np.argsort(found.value[1:]))[:restarts]
    count = unknowns.size + sum(term.estimated for term in likelihood.terms)
    variables = {
        "estimate": ("free", unknowns.values(x)),
        "std_error": ("free", linear.errors * unknowns.slopes(x)),
        "identifiable": ("free", linear.identifiable),
        "at_bound": ("free", diagnosis.at_bound),
        "correlation": (("free", "other"), linear.correlation),
        "converged": ((), diagnosis.converged),
        "log_likelihood": ((), -found.value[best] / 2),
        "aic": ((), found.value[best] + 2 * count),
        "sum_of_squares": ((), squares[best]),
        "restart_sum_of_squares": ("restart", squares[others]),
        "n_optima": ((), len(diagnosis.optima)),
        "optimum_estimate": (("optimum", "free"), unknowns.values(found.x[diagnosis.optima])),
        "optimum_log_likelihood": ("optimum", -found.value[diagnosis.optima] / 2),
    }
    kinds = {k: term.distribution.spread_name for term in likelihood.terms for k in term.series}
    for kind in filter(None, set(kinds.values())):
        own = [np.sqrt(np.mean(spreads[best, i] ** 2)) for i in observations.observed.values()]
        variables[kind] = "series", np.where([x == kind for x in kinds.values()], own, np.nan)
    return variables


def _profile_variables(
    unknowns: Unknowns, found: Profiles, cutoff: float, notes: list[str]
) -> dict[str, Any]:
    low, high = unknowns.values(found.limits)
    if (lost := np.isnan(found.limits).any(0)).any():
        notes.append(
            f"The profile of {unknowns.listed(lost)} could not be followed to a limit, which is "
            "NaN. Use `bootstrap`, or give bounds."
        )
    return {
        "profile_low": ("free", low),
        "profile_high": ("free", high),
        "profile_value": (("free", "profile_point"), unknowns.values(found.points.T).T),
        "profile_deviance": (("free", "profile_point"), found.rises),
        "profile_cutoff": ((), cutoff),
    }


def _bootstrap_variables(unknowns: Unknowns, refits: Solution, notes: list[str]) -> dict[str, Any]:
    values = np.where(np.isfinite(refits.value)[:, None], unknowns.values(refits.x), np.nan)
    if (unsettled := (~refits.settled).sum()) > CRITERIA.unsettled_refits * len(values):
        notes.append(
            f"{unsettled:,} of {len(values):,} bootstrap refits did not converge. They count where "
            "they stopped, so the limits may be too narrow. Prefer the profiles."
        )
    low, high = percentiles(values)
    return {
        "bootstrap_low": ("free", low),
        "bootstrap_high": ("free", high),
        "bootstrap_estimate": (("replicate", "free"), values),
        "bootstrap_converged": ("replicate", refits.settled),
    }
