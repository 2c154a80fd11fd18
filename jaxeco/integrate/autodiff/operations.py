"""What `solve` and its derivatives apply to a block. `problem` lists the arguments."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeco.integrate.autodiff.forward import perturbed, trajectories, unit
from jaxeco.integrate.autodiff.primitive import Operation, Plan, in_lanes
from jaxeco.integrate.autodiff.problem import FIRST_PARAMETER, Problem
from jaxeco.integrate.autodiff.reverse import gradients
from jaxeco.integrate.autodiff.tape import tape_shape
from jaxeco.system import System

Shapes = Sequence[tuple[int, ...]]
_ROOM = 2**26  # numbers that a block may work in


@dataclasses.dataclass(frozen=True)
class Trajectory(Operation):
    """`ys (time, state)`."""

    system: System
    _LANES: ClassVar[int] = 200
    """On a CPU, for a few states: enough to repay the call of each small kernel. Arrays whose size
    is a power of two would compete for the same lines of the cache."""

    def shapes(self, shapes: Shapes) -> list[tuple[int, ...]]:
        return [(*shapes[0], *shapes[1])]

    def _room(self, shapes: Shapes) -> int:
        """Numbers that each member needs while it is in a lane."""
        return math.prod(Trajectory.shapes(self, shapes)[0]) + 4 * self.system.size**2

    def lanes(self, platform: str, shapes: Shapes) -> int:
        most = 2**16 if platform != "cpu" else self._LANES if self.system.size <= 8 else 32
        return max(1, min(most, _ROOM // self._room(shapes)))

    def run(self, plan: Plan, *arguments: Array) -> tuple[list[Array], Array]:
        ys, status = trajectories(Problem.of(self.system, plan, arguments))
        return [ys], status


@dataclasses.dataclass(frozen=True)
class _Derivative(Trajectory):
    states: tuple[int, ...]
    moving: tuple[int, ...]
    """Positions of the starts, and of the parameters, that it is taken by."""


class Variation(_Derivative):
    """The change in `ys` with changes in `y0` and in each moving parameter: forward mode."""

    @property
    def linear(self) -> int:
        return 1 + len(self.moving)

    def transposed(self) -> Operation:
        return Gradient(self.system, self.states, self.moving)

    def run(self, plan: Plan, *arguments: Array) -> tuple[list[Array], Array]:
        problem = Problem.of(self.system, plan, arguments)
        positions = [1, *(FIRST_PARAMETER + i for i in self.moving)]
        units, changes = (
            [in_lanes(arguments[i], plan.mapped[i], plan.lanes) for i in these]
            for these in (positions, range(-self.linear, 0))
        )
        # Scaled so that no number changes by more than itself, any direction suits one tolerance.
        shares = [
            (abs(x) / unit(y)).reshape(-1, plan.lanes) for x, y in zip(changes, units, strict=True)
        ]
        size = unit(functools.reduce(jnp.maximum, [x.max(0, initial=0) for x in shares]))
        tangent, *pushes = (x / size for x in changes)
        found, status = trajectories(perturbed(problem, self.moving, pushes), tangent)
        return [found[..., self.system.size :] * size[:, None, None]], status


class Gradient(_Derivative):
    """Of `sum(weights * ys)`, by `y0` and by each moving parameter: reverse mode."""

    _LANES = 112

    @property
    def linear(self) -> int:
        return 1

    def shapes(self, shapes: Shapes) -> list[tuple[int, ...]]:
        return [shapes[1], *(self.system.param_shapes[i] for i in self.moving)]

    def _room(self, shapes: Shapes) -> int:
        own = sum(map(math.prod, self.shapes(shapes)))
        return super()._room(shapes) + math.prod(tape_shape(self.system)) + 4 * own

    def transposed(self) -> Operation:
        return Variation(self.system, self.states, self.moving)

    def run(self, plan: Plan, *arguments: Array) -> tuple[list[Array], Array]:
        problem, weights = Problem.of(self.system, plan, arguments), arguments[-1]
        weights = in_lanes(weights, plan.mapped[-1], plan.lanes)
        found, status = gradients(problem, self.states, self.moving, weights)
        return [jnp.moveaxis(x, -1, 0) for x in found], status
