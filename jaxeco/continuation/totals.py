"""Conserved totals in continuation, by Baumgarte's stabilisation.

The rates get a term that draws each total back to the start's, and is zero on that level set.
Equilibria and cycles are then isolated, every state keeps its coordinate, and the zero eigenvalue
of each total becomes minus the rate of that pull.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.invariants import Invariants, find_invariants
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.system.numbers import start_of


@dataclasses.dataclass(frozen=True)
class Totals:
    """The level set through a model's start, as it moves with the parameters of `grid`."""

    invariants: Invariants
    engine: Engine
    """Of the whole system, with any counters running."""
    grid: Grid

    @property
    def count(self) -> int:
        return self.invariants.count

    def under(self, params: Mapping[str, Any]) -> "Totals":
        """For other values of the parameters that the grid does not vary."""
        engine = dataclasses.replace(self.engine, params=list(params.values()))
        found = find_invariants(engine, self.grid) if self.count else self.invariants
        return Totals(found, engine, self.grid)

    def level_sets(self, params: Mapping[str, Any], rows: int) -> LevelSets:
        """For `rows` members, at these values of all the parameters."""
        values = list(params.values())
        varied = tuple(np.broadcast_to(values[i], rows).astype(float) for i in self.grid.varied)
        return self.invariants.level_sets(varied, rows)

    def _offset(self, y: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        """`y (row, state)`, less the start at these values of all the parameters."""
        model = self.grid.model
        starts = {
            **dict(zip(model.state_names, start_of(model), strict=True)),
            **{x.state: x.value(params) for x in self.grid.formulas},
        }
        start = np.stack(np.broadcast_arrays(*starts.values()), -1)
        return y - np.where(self.invariants.counters, 0, start)

    def pull(
        self, y: np.ndarray, unit: np.ndarray, params: Mapping[str, Any], steps: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far `y (row, state)` must move to reach the level set, each state by its `unit`.

        Its derivative `(row, state, x)`, by the states and then by the parameters that have
        `steps`, is exact on the level set.
        """
        levels, offset = self.level_sets(params, len(y)), self._offset(y, params)
        slopes = np.zeros((len(y), self.count, len(steps)))
        moves = self.invariants.coefficients or self.grid.formulas
        for i, (name, step) in enumerate(steps.items() if moves else ()):
            below, above = (
                self.level_sets(near, len(y)).totals(self._offset(y, near))
                for near in ({**params, name: params[name] + s} for s in (-step, step))
            )
            slopes[..., i] = (above - below) / (2 * step[:, None])
        size = np.einsum("mts,ms->mt", abs(levels.matrix), unit)
        move = -unit[..., None] * levels.correction(unit) / np.where(size > 0, size, 1)[:, None]
        return (
            (move @ levels.totals(offset)[..., None])[..., 0],
            move @ np.concatenate([levels.matrix, slopes], 2),
        )
