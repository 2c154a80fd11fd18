"""Stiffness detection: which tier suits a member that has taken many steps."""

import jax.numpy as jnp
from jax import Array

from jaxeco._linalg import with_jacobian
from jaxeco.integrate.field import VectorField, absent_in, depth_limit, largest
from jaxeco.integrate.state import SolverState, Tier, Tolerances
from jaxeco.integrate.step_control import speed

DETECT_EVERY = 1024  # steps; a power of two
_WORTH_SWITCHING = 20_000  # explicit steps still to go; fewer cost less than compiling another tier
_STIFFNESS_RATIO = 300  # for a few states; an implicit step costs more with each further one


def choose_tier(field: VectorField, tolerances: Tolerances, state: SolverState) -> Array:
    """`(member,)`: the tier from here on, by the eigenvalues of the Jacobian."""
    field, absent = field.during(state.t), absent_in(field, state)
    slope, jacobian = with_jacobian(
        lambda u: field.rates(state.t, u, state.logged, absent), state.u, ~absent
    )
    jacobian = jacobian.transpose(2, 0, 1)
    rates = jnp.linalg.eigvals(jnp.where(jnp.isfinite(jacobian), jacobian, 0))
    decay = -rates.real.min(1)
    # The steady fall of a doomed population's logarithm is no limit on the step.
    doomed = state.logged & (slope < 0) & (state.u < jnp.log(depth_limit(state.u.dtype)) / 4)
    motion = largest(jnp.where(doomed, 0, speed(field, tolerances, state, slope)))
    dear = max(1, len(state.u) / 4)
    stiff = (state.h * decay > 0.5) & (decay > _STIFFNESS_RATIO * dear * motion)
    noise = jnp.finfo(state.u.dtype).eps * (abs(jacobian) * abs(state.u).T[:, None]).sum(2).T
    noisy = largest(field.populations & (state.h * noise > 0.002 * tolerances.rtol * state.u))
    if field.config.tier == Tier.STIFF:  # back again, if its steps are no longer than explicit ones
        return jnp.where(state.h * decay > 5, Tier.STIFF, Tier.CAREFUL).astype(jnp.int32)
    wanted = jnp.where(stiff, Tier.STIFF, jnp.where(noisy, Tier.CAREFUL, Tier.FAST))
    # With no end time, what is left to do is a few of the slowest time scales. A member that
    # nears a steady state hardly moves, but that alone is no reason to compile another tier.
    own = jnp.arange(len(state.u)) >= (absent | state.logged).sum(0)[:, None]  # the rest add zeros
    slowest = jnp.where(own, jnp.sort(abs(rates), 1), jnp.inf).min(1)
    hurried = (tolerances.t_end == jnp.inf) & (state.steps < _WORTH_SWITCHING / 2)
    left = jnp.where(hurried, 10 / jnp.maximum(slowest, motion), tolerances.t_end - state.t)
    far = left > _WORTH_SWITCHING * state.h
    return jnp.maximum(jnp.where(far, wanted, Tier.FAST), field.config.tier).astype(jnp.int32)
