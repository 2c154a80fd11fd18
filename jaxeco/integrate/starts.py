"""What is known of a model's starts before any step: their scale, and whether they suit it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.system import System, is_traced, scales
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.terms import term_sizes


@functools.partial(jax.jit, static_argnums=0)
def _driven(system: System, t: Array, y0: Array, params: Sequence[Array]) -> Array:
    """Sizes, where one that starts at zero gets what its terms would add in the shortest time."""
    program = system.trace(y0.dtype)

    def spread(_: int, size: Array) -> Array:
        terms = jnp.hstack(term_sizes(program, t, size, params))
        turnover = jnp.where(size > 0, terms / size, 0).max()
        # If all start at zero, only a slope can tell the time.
        slope = jax.jvp(
            lambda y: jnp.hstack(run_guarded(program, t, y, params)), (size,), (terms,)
        )[1]
        rate = jnp.where(turnover > 0, turnover, jnp.where(terms > 0, abs(slope) / terms, 0).max())
        return jnp.where((size == 0) & (terms / rate < jnp.inf), terms / rate, size)

    return lax.fori_loop(0, min(system.size, 8), spread, abs(y0))


def start_sizes(system: System, t: Any, y0: Any, params: Sequence[Any]) -> Any:
    """`(state,)`: a size for each state that follows its units, from the start `y0 (state,)`."""
    if is_traced(y0) or (is_traced((t, params)) and not y0.all()):
        y0 = jnp.asarray(y0, float)
        size = _driven(system, *lax.stop_gradient((jnp.asarray(t, y0.dtype), y0, list(params))))
        return jnp.where(system.is_angle, np.pi, jnp.where(size > 0, size, 1))
    size = abs(np.asarray(y0, float))
    if not size.all():
        with jax.ensure_compile_time_eval():
            size = np.asarray(_driven(system, float(t), size, list(params)), float)
    return np.where(system.is_angle, np.pi, scales.or_one(size))


def absolute_units(system: System, y0: Any, sizes: Any, atol: Any) -> Any:
    """`(state, 1)`: what to multiply `atol` by. The default is a share of any size below 1.

    A population that is present is left alone, since its error is relative anyway.
    """
    xp = jnp if is_traced((y0, sizes)) else np
    relative = (system.populations & (y0 != 0)) | (atol is not None)
    return xp.where(relative, 1.0, xp.minimum(sizes, 1.0))[:, None]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _leaks(system: System, varied: tuple[int, ...], t: Array, y: Array, params: Any) -> Array:
    """`(total, member)`: how fast each declared total would change, over the size of its terms."""
    program = dataclasses.replace(system, conserved=None).trace(y.dtype)

    def one(y: Array, params: Any) -> Array:
        assert system.conserved
        rows = jnp.array(system.conserved.coefficients(system.named(params)))
        rates, terms = (jnp.hstack(run(program, t, y, params)) for run in (run_guarded, term_sizes))
        return abs(rows @ rates) / (abs(rows) @ terms)

    return jax.vmap(one, (1, [-1 if i in varied else None for i in range(len(params))]), 1)(
        y, params
    )


def check_totals(system: System, varied: tuple[int, ...], t: float, y0: Any, params: Any) -> None:
    """Refuse starts `(state, member)` from which the equations would change a declared total."""
    if not (system.conserved and system.conserved.texts) or is_traced((t, y0, params)):
        return
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        leaks = np.asarray(_leaks(system, varied, float(t), np.asarray(y0, float), list(params)))
    for total, member in np.argwhere(leaks > CRITERIA.declared_total):
        start = ", ".join(
            f"{k} = {x:g}" for k, x in zip(system.state_names, y0[:, member], strict=True)
        )
        raise ValueError(
            f"The equations change {system.conserved.texts[total]} from the start {start:.200}, so "
            "it is not conserved there. Correct the total, or use starts at which it is "
            "invariant, as shares that sum to 1."
        )
