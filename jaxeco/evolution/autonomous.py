"""An evolution whose equilibria are the roots of its rates: a flow, or a map that ignores time."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxeco._linalg import with_jacobian
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import joined
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.surfaces import Places, places
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.system.piecewise import sliding_system

_ONE_KERNEL_UP_TO = 4  # states; a kernel for the rates alone would cost more than it saves


def _linear_kernel(config: Configuration, block: Any, params: Any) -> Any:
    return with_jacobian(VectorField.of_block(config, params, block[1]).autonomous, block[0])


def _rates_kernel(config: Configuration, block: Any, params: Any) -> Any:
    return (VectorField.of_block(config, params, block[1]).autonomous(block[0]),)


def _terms_kernel(config: Configuration, block: Any, params: Any) -> Any:
    field, y = VectorField.of_block(config, params, block[1]), block[0]
    return (field.autonomous(y), field.terms(jnp.zeros_like(y[0]), y))


@dataclasses.dataclass(frozen=True)
class Autonomous(Evolution):
    """Its equilibria can be found without moving any member."""

    unslid: Engine | None = None
    """If this is the sliding field of a switching model: the engine of that model itself."""

    double_zero: ClassVar[str]
    """The name of the bifurcation at which two exponents of an equilibrium are zero."""

    @property
    def as_written(self) -> Engine:
        return self.unslid or self.engine

    def sliding(self, chosen: int = -1) -> Self:
        """The field on the surface of the `chosen` switch, or on the nearest. Its roots there are
        the pseudo-equilibria."""
        engine = self.as_written
        params = [*engine.params, engine.sizes, float(chosen)]
        own = dataclasses.replace(engine.for_system(sliding_system(engine.system)), params=params)
        return dataclasses.replace(self, engine=own, unslid=engine)

    def places(self, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> Places:
        """Where each of `y (member, state)` lies among the switching surfaces."""
        return places(self.as_written, y, varied, self.engine.params[-1] if self.unslid else -1)

    @functools.cached_property
    def _linear(self) -> Callable[[Any], list[Any]]:
        """It is kept, since it is called often and mostly on a few members."""
        return self.engine.evaluator(_linear_kernel, self.engine.params)

    def residual(self, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> np.ndarray:
        """The rates `(member, state)` at `y (member, state)`."""
        if y.shape[1] <= _ONE_KERNEL_UP_TO:
            return joined([f for f, _ in self._linear((y.T, varied))]).T
        return self.engine.evaluate(_rates_kernel, (y.T, varied), self.engine.params)[0].T

    def linearise(
        self, y: np.ndarray, varied: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and its Jacobians `(member, state, state)` by automatic differentiation."""
        f, jacobian = joined(self._linear((y.T, varied)))
        return f.T.copy(), jacobian.transpose(2, 0, 1).copy()

    def linearise_beside(
        self, y: np.ndarray, beside: np.ndarray, varied: tuple[np.ndarray, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual at `y`, and its Jacobians at other points, `beside` those."""
        if y.shape[1] > _ONE_KERNEL_UP_TO:
            return self.residual(y, varied), self.linearise(beside, varied)[1]
        f, jacobian = self.linearise(np.concatenate([y, beside]), joined([varied, varied]))
        return f[: len(y)], jacobian[len(y) :]

    def balance(self, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """The residual, and the size of the terms that it is the sum of."""
        return [x.T for x in self.engine.evaluate(_terms_kernel, (y.T, varied), self.engine.params)]

    @abc.abstractmethod
    def exponents(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The complex growth rates of small displacements, from those of the rates' Jacobian."""

    @abc.abstractmethod
    def oscillation(self, exponent: complex) -> str:
        """The name of the bifurcation at which an equilibrium has this imaginary exponent."""

    @abc.abstractmethod
    def of_law(self, linear: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians of the model's own function and their eigenvalues, as results give them,
        from the `linear` part of the rates and its `exponents`."""
