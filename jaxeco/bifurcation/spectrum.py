"""What the linearisation says about each equilibrium, and when it says nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco import _linalg
from jaxeco.ensemble.engine import Engine, block_field
from jaxeco.ensemble.newton import TRACE
from jaxeco.integrate.field import Field, Method, largest
from jaxeco.model.guarded import guards

__all__ = ["Spectrum", "invasion_groups", "spectrum"]


def _root_of_zero(field: Field, y: Array) -> Array:
    """Whether the model takes a fractional power of a state that is zero."""
    program = field.method.structure.trace(y.dtype)

    def member(y: Array, params: list[Array]) -> Array:
        hits = [jnp.array(False)]

        def apply(op: Any, values: dict[int, Any]) -> Any:
            if op.name in ("sqrt", "cbrt", "pow") and op.inputs[0] in program.on_state:
                power = values[op.inputs[1]] if op.name == "pow" else 0.5
                hits.append(jnp.any((values[op.inputs[0]] == 0) & (power < 1) & (power != 0)))
            return guards(program).apply(op, values)

        program.run([jnp.zeros_like(y[0]), y, *params], apply)
        return jnp.stack(hits).any()

    axes = [-1 if i in field.method.varied else None for i in range(len(field.params))]
    return jax.vmap(member, (-1, axes))(y, list(field.params))


def _kernel(method: Method, block: Any, shared: Any, *_: Any) -> Any:
    (y, varied), (params, scale) = block, shared
    field, n, scale = block_field(method, params, varied), len(y), scale[:, None]
    absent, eye = field.populations & (y == 0), np.eye(n)[..., None]

    def jacobian(y: Array) -> Array:
        push = jax.linearize(lambda y: field.plain(jnp.zeros_like(y[0]), y), y)[1]
        return jax.vmap(push, 0, 1)(jnp.broadcast_to(eye, (n, *y.shape)))

    # From inside; from inside along another direction, which must agree; and a little way off.
    inside = jnp.where(absent, TRACE * scale, y)
    askew = jnp.where(absent, TRACE**0.5 * scale * (1 + np.arange(n)[:, None]), y)
    beside = inside + 1e-3 * jnp.where(field.populations, y, scale) * (
        1 + np.arange(n)[:, None] / n
    )
    exact, other, near = lax.map(jacobian, jnp.stack([inside, askew, beside]))
    per_unit = scale / scale[:, None]
    agrees = abs(exact - other) * per_unit <= 1e-6 * (abs(exact) * per_unit).sum((0, 1)) + 1e-12
    singular = largest(largest(~agrees)) | _root_of_zero(field, y)
    exact = jnp.where(abs(exact) < 1e-6 * abs(other), 0, exact)  # what vanishes with the trace
    yardstick = abs(exact) + 1e3 * jnp.where(jnp.isfinite(near), abs(near - exact), 0)
    size = jnp.sqrt(yardstick * yardstick.transpose(1, 0, 2)).max((0, 1))
    return (jnp.where(agrees, exact, jnp.nan), singular, size), None


class Spectrum(NamedTuple):
    """One row for each equilibrium."""

    jacobian: np.ndarray
    eigenvalues: np.ndarray
    """By falling real part; NaN at a singular point."""
    singular: np.ndarray
    marginal: np.ndarray
    """For each eigenvalue, whether its real part cannot be told from zero."""

    @property
    def stable(self) -> np.ndarray:
        """Whether the linearisation shows that the equilibrium attracts."""
        return np.asarray(((self.eigenvalues.real < 0) & ~self.marginal).all(1))

    @property
    def unstable(self) -> np.ndarray:
        """Whether it shows that the equilibrium does not."""
        return np.asarray(((self.eigenvalues.real > 0) & ~self.marginal).any(1))


def spectrum(
    engine: Engine, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> Spectrum:
    """The linearisation at the equilibria `y (equilibrium, state)`."""
    jacobian, singular, size = engine.evaluate(_kernel, (y.T, varied), (engine.params, scale))
    jacobian = jacobian.transpose(2, 0, 1)
    values = -np.sort(-_linalg.eigenvalues(jacobian), 1)
    values[singular] = complex(np.nan, np.nan)
    # A real eigenvalue near zero belongs to a double root, which is located to half the digits.
    tolerance = np.where(values.imag == 0, 1e-7, 1e-10) * size[:, None]
    return Spectrum(jacobian, values, singular, abs(values.real) <= tolerance)


def invasion_groups(jacobian: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """The absent states, in groups that can only invade together, such as stages of one species."""
    index = np.flatnonzero(absent)
    block = abs(jacobian[np.ix_(index, index)])
    reach = (block > TRACE**0.5 * np.fmax.reduce(block, None, initial=0)) | np.eye(
        len(index), dtype=bool
    )
    for _ in range(len(index).bit_length()):
        reach = reach @ reach
    return [index[row] for row in np.unique(reach & reach.T, axis=0)[::-1]] if len(index) else []
