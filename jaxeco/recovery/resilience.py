"""`resilience`: how fast each attractor recovers, and how far it is from tipping."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed
from jaxeco.attractors.classify import MAX_STEPS
from jaxeco.attractors.verdict import WANDERING, Kind
from jaxeco.basin.probes import UNKNOWN, Prober, ends_of, on_top_of, quiet_basins
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.backend.job import Job
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.results import make_result
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.factory import open_evolution
from jaxeco.recovery.linear import recovery
from jaxeco.recovery.rays import Norm, points_of
from jaxeco.recovery.settling import settling_times, try_settling
from jaxeco.recovery.shocks import Shock, minimal_shocks
from jaxeco.recovery.surroundings import starts_in, surrounding_box
from jaxeco.system import Model, check_count, check_length, scales, system_of
from jaxeco.system.numbers import numbers_of

_BLANK: dict[str, Any] = {
    "return_time": np.nan,
    "reactivity": np.nan,
    "amplification": np.nan,
    "amplification_time": np.nan,
    "settling_time": np.nan,
    "minimal_shock": np.nan,
    "shock_kind": "",
    "shock_checked": False,
    "shock_target": np.int32(-1),
    "shock_outcome": "",
    "shock_direction": np.nan,
    "shock_origin": np.nan,
    "safe_radius": np.nan,
    "note": "",
}
_PER_STATE = ("shock_direction", "shock_origin")
_ADVICE = {
    Shock.UNDECIDED: "a shock of length safe_radius reached no verdict; try more max_steps",
    Shock.UNCONFIRMED: "the shock that was found failed its check; the boundary may be fractal",
    Shock.UNFINISHED: "the search was still finding shorter shocks, so this is an upper bound",
}
_UNMEASURED = {
    Kind.NEUTRAL: "a continuum: a displacement along it never returns",
    Kind.HETEROCLINIC: "a heteroclinic cycle has no rate of return, and touches extinction",
}
_FAMILY = "the starts differ in a conserved total; give starts with one total, or vary no state"
_RTOL = 1e-7
_MOST_TIMED, _MOST_KNOWN = 1024, 2**16  # starts: of one basin, and of the map


class _Terms(NamedTuple):
    """What is the same at all parameter values."""

    norm: Norm
    radius: float
    within: float
    sizes: np.ndarray
    max_steps: int


def _check_norm(model: Model, weights: Any, species: Any, removal: Any) -> Norm:
    names = model.state_names
    if weights is not None and not isinstance(weights, Mapping):
        raise TypeError(f'`weights` maps states to numbers, as in {{"{names[0]}": 10}}.')
    if not isinstance(removal, bool | np.bool_):
        raise TypeError(f"`removal` must be True or False, not {removal!r:.60}.")
    if species is not None and not isinstance(species, Iterable):
        raise TypeError(f'`species` lists the states that a shock may move, as in ["{names[0]}"].')
    weights = system_of(model).by_state(weights or {}, "weights")
    species = names if species is None else system_of(model).selected(species, "species")
    if not species:
        raise ValueError("`species` is empty. Leave it out to let a shock move every state.")
    column = [[check_length(f"The weight of {k}", weights.get(k, 1.0))] for k in names]
    return Norm(np.array(column), np.isin(names, species)[:, None], bool(removal))


def _sizes(grid: Grid, found: xr.Dataset) -> np.ndarray:
    """`(state, 1)`: the sides of the least box that holds zero, the starts and the attractors."""
    columns, ends = {**numbers_of(grid.model), **grid.vary, **grid.samples}, []
    for name in grid.model.state_names:
        reached = (found[k].sel(state=name).values for k in ("state_min", "state_max"))
        values = np.concatenate([np.ravel(x) for x in (columns[name], *reached)])
        ends.append([end(values[np.isfinite(values)]) for end in (np.min, np.max)])
    return scales.sides(np.array(ends))[:, None]


def _add_note(out: dict[str, np.ndarray], index: Any, note: str) -> None:
    for i in np.atleast_1d(index):
        out["note"][i] = "; ".join(filter(None, [out["note"][i], note]))


def _add_settling(
    out: dict[str, np.ndarray], prober: Prober, grid: Grid, basin: Any, chosen: Any, terms: _Terms
) -> None:
    evolution, random = prober.mapper.evolution, np.random.default_rng(0)
    if evolution.transient is not None:
        return _add_note(out, chosen, "one-off pulses leave no one time to settle")
    if not len(chosen):
        return None
    index = [np.flatnonzero(basin == i) for i in chosen]
    index = [random.choice(x, min(len(x), _MOST_TIMED), replace=False) for x in index]
    owner = np.repeat(np.arange(len(chosen)), [len(x) for x in index])
    medians = settling_times(
        evolution,
        grid.members(np.concatenate(index))[0],
        owner,
        [points_of(prober, number) for number in prober.own[chosen]],
        3 * np.nan_to_num(out["return_time"][chosen], posinf=0),
        *(terms.norm, terms.within, terms.max_steps),
    )
    out["settling_time"][chosen] = np.where(np.isfinite(medians), medians, np.nan)
    return _add_note(out, chosen[np.isinf(medians)], "most starts did not settle within max_steps")


def _add_shocks(
    out: dict[str, np.ndarray], prober: Prober, grid: Grid, ends: Any, chosen: Any, terms: _Terms
) -> None:
    if not len(chosen):
        return
    # A shock comes in the long run, when pulses that do not recur are over.
    evolution = prober.mapper.evolution = dataclasses.replace(
        prober.mapper.evolution, transient=None
    )
    index = scattered(_MOST_KNOWN, grid.size) if grid.size > _MOST_KNOWN else np.arange(grid.size)
    own = np.where(ends[index] >= 0, prober.own[np.maximum(ends[index], 0)], ends[index])
    known = grid.members(index)[0], own
    shocks = minimal_shocks(
        prober, prober.own[chosen], terms.norm, terms.radius, terms.sizes, known
    )
    target, outcome = prober.in_map(shocks.end)
    found = {
        "minimal_shock": shocks.length,
        "shock_kind": shocks.kind,
        "shock_checked": shocks.checked,
        "shock_target": target,
        "shock_outcome": outcome,
        "shock_direction": shocks.direction.T,
        "shock_origin": shocks.origin.T,
        "safe_radius": shocks.radius,
    }
    for name, values in found.items():
        out[name][chosen] = values
    for kind, advice in _ADVICE.items():
        _add_note(out, chosen[shocks.kind == kind], advice)
    hint = "to pass over the removal of a species, give removal=False (--no-removal)"
    _add_note(out, chosen[shocks.kind == Shock.REMOVAL], hint)
    _add_note(out, chosen, evolution.phase and f"the shock comes at {evolution.phase}")


def _measure(
    out: dict[str, np.ndarray], evolution: Evolution, grid: Grid, found: xr.Dataset, terms: _Terms
) -> None:
    """Fill `out`, along attractors, from the basin map at one set of parameter values."""
    basin, status = (found[k].transpose(*grid.dims).values.ravel() for k in ("basin", "status"))
    prober = Prober(evolution, terms.max_steps, grid, basin, found["label"].values)
    reached = np.isin(np.arange(len(prober.own)), basin)
    # Across parameters, an attractor is followed into cells where no start reaches it.
    exists = found["exists"].values if "exists" in found else reached
    for i in np.flatnonzero(exists & ~reached):
        own = found.isel(attractor=i, orbit_point=0)
        prober.adopt(int(i), *(own[k].values for k in ("orbit", "state_min", "state_max")))
    _add_note(out, np.flatnonzero(exists & ~reached), "no start reaches it")
    _add_note(out, np.flatnonzero(~exists), "not found at these parameter values")
    lost = exists & (prober.own == UNKNOWN)
    out["shock_kind"][lost] = Shock.UNDECIDED.value
    _add_note(out, np.flatnonzero(lost), "it could not be found again to be measured")
    kinds, y0 = (
        np.full(len(reached), Kind.NONE),
        grid.members(scattered(_MOST_TIMED, grid.size))[0].T,
    )
    levels, y0[:, evolution.invariants.counters] = evolution.level_sets((), len(y0)), 0
    mixed = (abs(levels.gap(y0, levels.totals(y0)[:1], abs(y0))) > CRITERIA.same_total).any()
    for i in np.flatnonzero(exists & ~lost):
        attractor = prober.mapper.attractors.found[prober.own[i]]
        kinds[i] = attractor.kind
        if why := _UNMEASURED.get(attractor.kind) or (_FAMILY if mixed else ""):
            _add_note(out, i, why)
            kinds[i] = Kind.NONE
            continue
        measures = recovery(evolution, attractor, bool(found["stable"][i]), terms.norm.weights)
        _add_note(out, i, measures.note)
        for name in set(measures._fields) - {"note"}:
            out[name][i] = getattr(measures, name)
    regular = np.isin(kinds, (Kind.EQUILIBRIUM, Kind.CYCLE))
    evolution.engine.compile_meanwhile(try_settling, evolution, y0[:1].T)
    isolated = np.flatnonzero(regular | np.isin(kinds, WANDERING))
    _add_shocks(out, prober, grid, ends_of(basin, status), isolated, terms)
    prober.mapper.evolution = evolution
    _add_settling(out, prober, grid, basin, np.flatnonzero(regular & reached), terms)


@documented
def resilience(
    model: Model,
    *,
    vary: Mapping[str, Any] | None = None,
    samples: Any = None,
    weights: Mapping[str, float] | None = None,
    species: Iterable[str] | None = None,
    removal: bool = True,
    radius: float | None = None,
    within: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    dtype: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
) -> xr.Dataset:
    """How fast each attractor recovers from a disturbance, and the smallest shock that tips it.

    The attractors are those that `basins` finds from the same arguments. If no state is varied, the
    initial conditions are a sample of a box round the model's own and its equilibria.

    Args:
        weights: A factor for some states. The length of a displacement `d` is that of `weights *
            d`, for every measure.
        species: The states that a shock may move. By default, all.
        removal: Whether a shock may take away all of a species, which usually ends elsewhere. If
            false, it must leave a billionth.
        radius: The longest shock to try. By default, twice the diagonal of the box that holds zero,
            the initial conditions and the attractors.
        within: How near to its attractor a trajectory has settled. By default, 1% of that diagonal.

    Returns:
        What `basins` does, and along `(*params, attractor)`: `return_time`, `reactivity`,
        `amplification`, `settling_time` and `minimal_shock`, with `shock_kind`, `shock_outcome` and
        `shock_direction (..., state)`. Where a measure is NaN, `note` says why.

    Examples:
        >>> import jaxeco as je
        >>> budworm = je.load_model("spruce-budworm")
        >>> found = je.resilience(budworm, vary={"N": [0.5, 5]}, removal=False)
        >>> print(sorted(found["minimal_shock"].values.round(3).tolist()))
        [1.317, 5.317]

    References:
        Neubert and Caswell, *Alternatives to resilience for measuring the responses of ecological
            systems to perturbations*.

        Halekotte and Feudel, *Minimal fatal shocks in multistable complex networks*.
    """
    grid, max_steps = Grid(model, vary, samples, _BLANK), check_count("max_steps", max_steps)
    norm = _check_norm(model, weights, species, removal)
    radius = None if radius is None else check_length("radius", radius)
    within = None if within is None else check_length("within", within)
    if sampled := [name for name in grid.samples if name in grid.model.params]:
        raise ValueError(
            f"resilience needs many starts at each parameter value, so it cannot sample "
            f"{listed(sampled)}. Give parameters in `vary` (--vary)."
        )
    params = {k: values for k, values in grid.vary.items() if k in grid.model.params}
    states = {k: values for k, values in grid.vary.items() if k not in params}
    shape = tuple(map(len, params.values()))
    cells = [dict(zip(params, at, strict=True)) for at in np.ndindex(shape)]
    variants = [model.replace(**{k: params[k][i] for k, i in cell.items()}) for cell in cells]
    settings: dict[str, Any] = {}
    if not states and not grid.samples:
        some = np.unique(np.linspace(0, len(cells) - 1, 5).astype(int))
        settings["box"] = surrounding_box([variants[i] for i in some], max_steps)
        samples = starts_in(settings["box"], model)
        grid = Grid(model, vary, samples, _BLANK)
    options = RunOptions(rtol, atol, dtype, block_size, progress, device)
    found = quiet_basins(model, vary, samples, options, max_steps)
    sizes = _sizes(grid, found)
    diagonal = float(norm.length(sizes)[0])
    terms = _Terms(norm, radius or 2 * diagonal, within or diagonal / 100, sizes, max_steps)
    dims, out = (*params, "attractor"), {}
    for name, blank in _BLANK.items():
        own = (*shape, found.sizes["attractor"], *[len(sizes)] * (name in _PER_STATE))
        out[name] = np.full(own, blank, object if blank == "" else None)
    with Job("resilience", len(cells), 1, progress) as job:
        for cell, variant in zip(cells, variants, strict=True):
            starts, part = Grid(variant, states, grid.samples), tuple(cell.values())
            with open_evolution(
                "resilience", starts, options._replace(progress=False, dtype=None)
            ) as evolution:
                here = {name: values[part] for name, values in out.items()}
                _measure(here, evolution.tightened(_RTOL), starts, found.isel(cell), terms)
            job.advance(1)
    settings |= {
        "weights": dict(zip(model.state_names, norm.weights[:, 0].tolist(), strict=True)),
        "species": np.array(model.state_names)[norm.movable[:, 0]].tolist(),
        "removal": norm.removal,
        "radius": terms.radius,
        "within": terms.within,
    }
    variables = {
        name: ((*dims, "state")[: x.ndim], x.astype(str) if x.dtype == object else x)
        for name, x in out.items()
    }
    notes = [
        f"For {count} of the minimal shocks, {advice} (shock_kind {kind})."
        for kind, advice in _ADVICE.items()
        if (count := np.count_nonzero(out["shock_kind"] == kind))
    ]
    result = make_result("resilience", model, **on_top_of(found, settings, variables, notes))
    return result.assign(status=found["status"])
