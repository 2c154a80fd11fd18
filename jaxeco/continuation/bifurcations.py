"""`bifurcations`: branches along one parameter, or curves in two, from their ranges alone."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed
from jaxeco.continuation.chart import parameters_at, shares_of
from jaxeco.continuation.cycles import homoclinic
from jaxeco.continuation.growth.equilibria import OfFlow, OfMap
from jaxeco.continuation.growth.orbits import OfStroboscopicMap
from jaxeco.continuation.growth.task import Drawn, Task, seed_lines
from jaxeco.continuation.variables import to_variables
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.results import make_result
from jaxeco.evolution.factory import open_flow_or_strobe
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.iterated import Map, PeriodicMap
from jaxeco.evolution.stroboscopic import StroboscopicMap
from jaxeco.local.faces import list_communities
from jaxeco.local.search import check_box
from jaxeco.system import Model, arrays, check_interval, check_values, require_model
from jaxeco.system.numbers import with_numbers

_TASKS: dict[type, type[Task]] = {
    Flow: OfFlow,
    Map: OfMap,
    StroboscopicMap: OfStroboscopicMap,
    PeriodicMap: OfStroboscopicMap,
}
_MOST_DOUBLINGS = 7
_CLEAN_ENDS = {
    "range",
    "closed",
    "corner",
    "boundary",
    "unbounded",
    "hopf",
    "period-doubling",
    "cycle-branch",
    "resonance",
    "infinite-period",
    "bogdanov-takens",
    "generalized-hopf",
    "zero-hopf",
    "double-hopf",
    *homoclinic.KINDS,
    "imperfect",
    "fed from outside",
}


def _check_ranges(model: Model, ranges: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise ValueError('Give the range of one parameter or of two, as in {"K": (0.1, 10)}.')
    checked = {}
    for name, given in ranges.items():
        if arrays.split(name)[0] in model.states:
            raise ValueError(f"{name} is a state. Give the range of a parameter.")
        name = arrays.one_label(
            name, {k: np.shape(x) for k, x in model.params.items()}, "parameter"
        )
        checked[name] = check_interval(f"The range of {name}", given)
    return checked


def _advice(drawn: Drawn) -> list[str]:
    early = [end for x in drawn.diagram.branches for end in x.ends if end not in _CLEAN_ENDS]
    unlocated = sum(branch.unlocated for branch in drawn.diagram.branches)
    notes = {
        f"No cycles could be followed from {drawn.unstarted} special point(s).": drawn.unstarted,
        f"{len(early)} branch end(s) were not reached ({listed(sorted(set(early)))}); "
        "see `branch_end`.": early,
        f"{unlocated} bifurcation(s) of cycles were passed, but could not be located; see "
        "`node_multiplier_real`.": unlocated,
    }
    return [text for text, holds in notes.items() if holds]


@documented
def bifurcations(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    cycles: bool = True,
    doublings: int = 3,
    regions: bool = True,
    at: Sequence[float] = (),
    box: Mapping[str, Sequence[float]] | None = None,
    communities: Iterable[Iterable[str]] | None = None,
) -> xr.Dataset:
    """A bifurcation diagram along one parameter, or the curves and regions within two.

    Equilibria and limit cycles are followed by numerical continuation, with no starting point from
    the caller. A forced or pulsed model has periodic orbits in place of equilibria.

    Args:
        ranges: `{name: (low, high)}` for one or two parameters.
        cycles: Whether to follow cycles. In two parameters they take most of the time.
        doublings: How many period doublings in a row to follow.
        regions: With two parameters and `cycles`, whether to label regions by what is stable.
        at: With one parameter, values at which every branch gets a computed point.

    Returns:
        The bifurcation points along `special`: `special_kind`, `special_params`, `special_state`,
        `special_l1`, `special_period` and `special_gradient`. The branches along `branch`, and
        their points along `node`. Along `region`, `region_label` says what is stable there.

    Examples:
        >>> import jaxeco as je
        >>> budworm = je.load_model("spruce-budworm")
        >>> diagram = je.bifurcations(budworm, {"r": (0.2, 0.7)})
        >>> print(diagram["special_kind"].values, diagram["special_params"].values[:, 0].round(4))
        ['fold' 'fold'] [0.384  0.5595]

    References:
        Kuznetsov, *Elements of applied bifurcation theory*.

        Doedel, Keller and Kernevez, *Numerical analysis and control of bifurcation problems*.
    """
    ranges = _check_ranges(require_model(model), ranges)
    model = with_numbers(model, ranges)
    if not isinstance(doublings, int | np.integer) or not 0 <= doublings <= _MOST_DOUBLINGS:
        raise ValueError(f"`doublings` must be a whole number from 0 to {_MOST_DOUBLINGS}.")
    values = np.ravel(check_values("`at`", at, population=False))
    if len(values) and len(ranges) == 2:
        raise ValueError(
            "`at` gives values of a single parameter. Leave it out, or give one range."
        )
    searched, limits = list_communities(model, communities), check_box(model, box)
    spans = np.array(list(ranges.values())).T
    own = shares_of(spans, np.array([model.params[name] for name in ranges]))
    lines = parameters_at(spans, seed_lines(own))[0]
    params = lines.reshape(-1, len(ranges))
    grid = Grid(model, None, dict(zip(ranges, params.T, strict=True)))
    # Trial steps overflow and leave the model's domain as a matter of course, and are retried.
    with (
        open_flow_or_strobe("bifurcations", grid, RunOptions(progress=False)) as flow,
        np.errstate(all="ignore"),
    ):
        drawn = _TASKS[type(flow)](
            flow, grid, spans, lines, searched, limits, cycles, int(doublings), regions
        ).draw()
        for branch in drawn.diagram.branches:
            branch.mark_values(shares_of(spans[:, :1], values[:, None])[:, 0])
        variables, coords = to_variables(flow, drawn.chart, drawn.diagram, list(ranges))
    variables |= drawn.regions.variables(spans) if drawn.regions else {}
    notes = drawn.notes + _advice(drawn)
    cyclic = variables["branch_kind"][1][variables["node_branch"][1]] == "cycle"
    leading = variables["node_multiplier_real"][1][:, flow.continuous :][:, :1]
    if unread := (cyclic & np.isnan(leading).any(1)).sum():
        notes.append(
            f"The multipliers of {unread} of {cyclic.sum()} cycles failed their checks, and are "
            "NaN. Those cycles are not called stable, and no bifurcation was sought among them."
        )
    settings = {**drawn.settings, "ranges": ranges, "cycles": cycles, "at": values.tolist()}
    settings |= {"doublings": int(doublings)}
    return make_result("bifurcations", model, settings, variables, coords, notes)
