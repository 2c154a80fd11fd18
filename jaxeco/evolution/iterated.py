"""The evolution of a map, which is its own stroboscopic map.

Ranges and means are over its generations, with nothing in between.
"""

from typing import Any, ClassVar

import numpy as np

from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.members import Members
from jaxeco.ensemble.outputs import run_through
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.averages import Summing
from jaxeco.evolution.generations import BareStrides, Generations, Strides
from jaxeco.evolution.statistics import Observation
from jaxeco.evolution.stroboscopic import StroboscopicMap

_APART = 1e-8


class PeriodicMap(StroboscopicMap):
    """A map whose law repeats after a whole number of steps."""

    averaging, rounds_onto_cycles, steps_to_settle = Summing, True, 2000

    def observe(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        # An accelerator fuses single steps as they are. On a CPU a generation costs so little
        # that it takes a wide block to outweigh the loops.
        chosen = {"kind": Strides, "lanes": 64} | options
        if self.engine.layout.wide:
            chosen["kind"] = Generations
        return super().observe(members, duration, steps, **chosen)

    def survey(self, members: Members, duration: Any, steps: Any, **options: Any) -> Observation:
        return self.observe(members, duration, steps, kind=BareStrides, **options)

    def check(self, grid: Grid) -> None:
        y, varied = grid.members(scattered(512, grid.size))
        self.engine.system.check_times(self.time_step(Members.starting(0.0, y, varied)))
        super().check(grid)

    def _phases(self, period: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.floor(period * shares)

    def set_apart(self, copies: Members, pace: np.ndarray, shares: np.ndarray) -> None:
        copies.state.u[:] *= 1 - _APART * shares

    def change_of_fall(self, now: np.ndarray, later: np.ndarray) -> np.ndarray:
        """In one step a population may fall by any factor, and so ever faster."""
        return np.where(later <= now, 0, later - now)


class Map(PeriodicMap, Autonomous):
    """A map whose law is always the same. Its equilibria are its fixed points."""

    phase, double_zero = "", "resonance"
    flags: ClassVar = {}
    variables: ClassVar = {}

    def time_step(self, members: Members) -> np.ndarray:
        return np.ones(members.size)

    @np.errstate(divide="ignore", invalid="ignore")
    def exponents(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The logarithms of the multipliers. Minus infinity marks a mode that cannot move."""
        return np.where(eigenvalues == -np.inf, eigenvalues, np.log(1 + eigenvalues + 0j))

    def oscillation(self, exponent: complex) -> str:
        return "period-doubling" if abs(exponent.imag) == np.pi else "torus"

    @np.errstate(invalid="ignore")
    def of_law(self, linear: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.exp(exponents)
        flips = abs(exponents.imag) == np.pi
        return linear + np.eye(linear.shape[-1]), np.where(flips, values.real, values)

    def orbit_diagram(
        self, orbits: Members, duration: np.ndarray, ends: np.ndarray, count: int, max_steps: int
    ) -> np.ndarray:
        """The generations."""
        points: Any = np.full((orbits.size, count, len(self.populations)), np.nan)
        orbits.state.t[:] = 0
        run_through(self.engine, orbits, np.arange(count, dtype=float), max_steps, points)
        points = self.engine.system.wrapped(points.T)
        return np.where(np.arange(count)[:, None] < duration, points, np.nan)
