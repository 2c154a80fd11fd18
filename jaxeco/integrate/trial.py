"""One trial step of a block, explicit or implicit. Whether to keep it is decided elsewhere."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jax import Array

from jaxeco.integrate.field import Field
from jaxeco.integrate.solver import UnrolledDopri8
from jaxeco.integrate.walker import Tier

__all__ = ["explicit_trial", "implicit_trial"]

_UNROLL_UP_TO = 400  # operations in the model; beyond it, compiling 13 copies costs too much


def explicit_trial(
    field: Field, t0: Array, t1: Array, z0: Array, slope: Array, logged: Array, absent: Array
) -> tuple[Array, Array, Array]:
    """The end of the step, its error estimate, and the slope there."""
    method = field.method
    size = len(method.structure.trace(z0.dtype).operations)
    solver = UnrolledDopri8(unroll=method.tier == Tier.FAST and size <= _UNROLL_UP_TO)
    term = diffrax.ODETerm(lambda t, z, _: field.joint_rates(t, z, logged, absent))
    z1, error, _, slope, _ = solver.step(term, t0, t1, z0, None, slope, False)
    return z1, error, slope


def _kvaerno_step(rates: Callable[[Array, Array], Array], size: int, dtype: Any) -> Any:
    chord = diffrax.VeryChord(rtol=1e3 * jnp.finfo(dtype).eps, atol=1, linear_solver=lineax.LU())
    solver = diffrax.Kvaerno5(root_finder=chord, scan_kind="lax")
    term = diffrax.ODETerm(lambda s, x, _: rates(s, x))
    start = (jnp.zeros((), dtype), jnp.ones((), dtype), jnp.zeros(size, dtype), None)
    x, error, _, _, result = solver.step(term, *start, solver.init(term, *start), False)
    return x, jnp.where(diffrax.is_okay(result), error, jnp.inf)


def implicit_trial(
    field: Field, t0: Array, t1: Array, z0: Array, scale: Array, logged: Array, absent: Array
) -> tuple[Array, Array, Array]:
    """As `explicit_trial`, by diffrax's Kvaerno5. `scale` is each state's allowed error."""
    varied = field.method.varied

    def member(values: Any, dparams: Any, *own: Array) -> tuple[Array, Array]:
        values, dparams, own = jax.tree.map(lambda x: x[..., None], (values, dparams, own))
        t0, t1, z0, scale, logged, absent = own
        changed = dict(zip(varied, values, strict=True))
        one = Field(field.method, [changed.get(i, p) for i, p in enumerate(field.params)], dparams)

        # Time in units of the step and states in units of their tolerance: Newton's test then
        # means the same for a population of 1e-20 as for one of 1e9.
        def rates(s: Array, x: Array) -> Array:
            f = one.joint_rates(t0 + s * (t1 - t0), z0 + scale * x[:, None], logged, absent)
            return ((t1 - t0) * f / scale)[:, 0]

        return _kvaerno_step(rates, len(z0), z0.dtype)

    values = [field.params[i] for i in varied]
    x, error = jax.vmap(member, -1, -1)(values, field.dparams, t0, t1, z0, scale, logged, absent)
    z1, n = z0 + scale * x, len(logged)
    # Rounding in the linear solves must not seed a population that nothing feeds.
    dust = absent & (abs(x[:n]) < 1e-3)
    fed = field.rates(t1, jnp.where(dust, 0, z1[:n]), logged, absent) != 0
    z1 = jnp.concatenate([jnp.where(dust & ~fed, 0, z1[:n]), z1[n:]])
    return z1, scale * error, field.joint_rates(t1, z1, logged, absent)
