"""A box of starts for a model whose user has named none."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxeco.attractors.classify import classify
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.sampling import sample_box
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.factory import open_evolution
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.iterated import Map
from jaxeco.local.faces import list_communities
from jaxeco.local.search import Search, check_box
from jaxeco.system import Model

_MOST_SPECIES = 8  # for a search of every community; beyond it, only the smallest are searched


def _equilibria(evolution: Autonomous, grid: Grid) -> np.ndarray:
    """`(state, equilibrium)`."""
    model = grid.model
    species = [k for k in model.state_names if k not in model.signed]
    few = None if len(species) <= _MOST_SPECIES else [species, *([k] for k in species)]
    search = Search(evolution, grid, list_communities(model, few), check_box(model, None))
    found = search.run(np.arange(1), search.effort(1, 2**15, 1024))
    return found.y[~found.continuum].T


_SEARCHES: dict[type, Any] = {Flow: [_equilibria], Map: [_equilibria]}
"""For landmarks that no orbit need reach."""


def _landmarks(model: Model, max_steps: int) -> np.ndarray:
    """`(state, point)`: the start, the range of what it reaches, and the equilibria."""
    grid = Grid(model, None, None)
    start = grid.members(np.arange(1))[0]
    with open_evolution("resilience", grid, RunOptions(progress=False)) as evolution:
        verdict = classify(evolution, evolution.start(start, (), max_steps), start, max_steps)
        found = [search(evolution, grid) for search in _SEARCHES.get(type(evolution), ())]
    return np.hstack([start, verdict.low, verdict.high, *found])


def surrounding_box(models: Iterable[Model], max_steps: int) -> dict[str, tuple[float, float]]:
    """From zero to twice the furthest landmark of any of these variants of one model.

    A signed state gets that range on both sides.
    """
    models = list(models)
    size = np.fmax.reduce(abs(np.hstack([_landmarks(x, max_steps) for x in models])), 1)
    tops = [float(f"{2 * x:.3g}") if x > 0 else 1.0 for x in size]
    names, signed = models[0].state_names, models[0].signed
    return {k: (-top if k in signed else 0.0, top) for k, top in zip(names, tops, strict=True)}


def starts_in(box: Mapping[str, tuple[float, float]], model: Model) -> Mapping[str, np.ndarray]:
    """A sample of the box, moved to the conserved totals of the model's start."""
    sample, grid = sample_box(box, 1024), Grid(model, None, None)
    with open_evolution("resilience", grid, RunOptions(progress=False)) as evolution:
        y, whole = np.array([*sample.values()]).T, evolution.counting or evolution
        levels = whole.level_sets((), len(y))
        totals = levels.totals(np.broadcast_to(grid.members(np.arange(1))[0].T, y.shape))
        for column, moved in zip(
            sample.values(),
            levels.restored(y, totals, whole.populations, whole.engine.sizes).T,
            strict=True,
        ):
            column[:] = moved
    return sample
