"""`equilibria`: every feasible equilibrium of a model, with its linearisation."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco import _linalg
from jaxeco._docstrings import documented
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.results import make_result
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.factory import open_flow
from jaxeco.integrate.quantities import outputs_kernel, reading, timed
from jaxeco.local.faces import list_communities
from jaxeco.local.portrait import check_orbits, portrait
from jaxeco.local.search import Search, check_box
from jaxeco.local.stability import Spectrum, invasion_groups, spectrum
from jaxeco.system import Model


def _kind(linear: Spectrum, i: int, own: np.ndarray, continuum: bool) -> str:
    """`own` are the eigenvalues of the model's function."""
    values = linear.eigenvalues[i]
    if continuum or linear.singular[i]:
        return "continuum" if continuum else "singular"
    if linear.marginal[i].any():
        return "non-hyperbolic"
    turns = (abs(own.imag) > CRITERIA.focus * abs(own)).any()
    pseudo = "pseudo-" * bool(linear.sliding[i])
    if values.real.min() < 0 < values.real.max():
        return pseudo + ("saddle-focus" if turns else "saddle")
    stability = "stable" if values.real.max() < 0 else "unstable"
    return f"{stability} {pseudo}{'focus' if turns else 'node'}"


def _invasion_rates(flow: Autonomous, jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    rates = np.full(len(absent), np.nan)
    for group in invasion_groups(jacobian, absent):
        values = _linalg.eigenvalues(jacobian[np.ix_(group, group)][None])
        rates[group] = flow.exponents(values).real.max()
    return rates


def _outputs(flow: Autonomous, y: np.ndarray) -> np.ndarray | None:
    """`(equilibrium, output)`; NaN for one that reads a counter or t."""
    if not (system := flow.engine.system).outputs:
        return None
    values = flow.engine.evaluate(outputs_kernel, (np.zeros(len(y)), y.T, ()), flow.engine.params)
    return np.where(reading(system, flow.invariants.counters) | timed(system), np.nan, values.T)


@documented
def equilibria(
    model: Model,
    *,
    box: Mapping[str, Sequence[float]] | None = None,
    communities: Iterable[Iterable[str]] | None = None,
    orbits: Iterable[Mapping[str, float]] = (),
) -> xr.Dataset:
    """The feasible equilibria that a numerical search finds, with their local stability.

    Newton's method is started from many points, on every combination of present and absent species.
    If those are too many, the stable equilibria are found by invasion and assembly, with a warning
    that the list is partial.

    Args:
        orbits: Initial conditions, such as `{"N": 1, "P": 2}`, whose trajectories the phase
            portrait shows.

    Returns:
        Along `equilibrium`: `point`, `kind`, `stable`, `jacobian`, `eigenvalue_real`,
        `eigenvalue_imag`, `invasion_rate` and any `outputs`. For up to three states, also the phase
        portrait that `plot` draws.

    Examples:
        >>> import jaxeco as je
        >>> budworm = je.load_model("spruce-budworm")
        >>> found = je.equilibria(budworm)
        >>> print(sorted(found["point"].values[found["stable"], 0].round(3).tolist()))
        [0.683, 7.317]

    References:
        Hofbauer and Sigmund, *Evolutionary games and population dynamics*, for invasion and for
            equilibria on the boundary.
    """
    grid = Grid(model, None, None)
    searched, limits = list_communities(model, communities), check_box(model, box)
    with open_flow("equilibria", grid, RunOptions(progress=False)) as flow:
        starts = check_orbits(flow, model, orbits)
        search = Search(flow, grid, searched, limits)
        found = search.survey(2**17, 2048)
        order = np.lexsort([*found.y.T[::-1], found.community])
        y, continuum = found.y[order], found.continuum[order]
        linear = spectrum(flow, y, (), search.scale)
        jacobian, values = flow.of_law(linear.jacobian, linear.eigenvalues)
        kinds = np.array([_kind(linear, i, values[i], continuum[i]) for i in range(len(y))], str)
        counters, outputs = flow.invariants.counters, _outputs(flow, y)
        drawing = (
            {}
            if counters.any()
            else portrait(flow, model, y, linear, kinds, starts, limits, search.scale)
        )
    invasion = [
        _invasion_rates(flow, *x)
        for x in zip(linear.jacobian, flow.populations & (y == 0), strict=True)
    ]
    each, modes = ("equilibrium", "state"), ("equilibrium", "mode")
    variables: dict[str, Any] = {
        "point": (each, np.where(counters, np.nan, y)),
        "kind": ("equilibrium", kinds),
        "stable": ("equilibrium", linear.stable & ~continuum),
        "jacobian": ((*each, "wrt"), jacobian),
        "eigenvalue_real": (modes, values.real),
        "eigenvalue_imag": (modes, values.imag + 0),
        "invasion_rate": (each, np.reshape(invasion, y.shape)),
    }
    coords = {"equilibrium": np.arange(len(y)), "wrt": list(model.state_names)}
    if model.outputs:
        variables["outputs"], coords["output"] = (
            (("equilibrium", "output"), outputs),
            [*model.outputs],
        )
    variables |= drawing
    return make_result("equilibria", model, search.settings, variables, coords, search.notes)
