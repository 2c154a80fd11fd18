"""Stiffness detection: which tier suits a member that has taken many steps.

Only the extremes of the spectrum matter, and those follow from the growth of a matrix's powers
(Gelfand's formula). `eigvals` would be a library call for each member.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco._linalg import inverse_of, product_of, with_jacobian
from jaxeco._sequences import weyl_sequence
from jaxeco.integrate.events import switch_coordinates
from jaxeco.integrate.field import VectorField, absent_in, depth_limit, followed_in, largest
from jaxeco.integrate.state import MOST_STIFF_STATES, SolverState, Tier, Tolerances
from jaxeco.integrate.step_control import speed
from jaxeco.integrate.switching.piece import field_at

DETECT_EVERY = 1024  # steps; a power of two
_WORTH_SWITCHING = 20_000  # explicit steps still to go; fewer cost less than compiling another tier
_STIFFNESS_RATIO = 300  # for a few states; an implicit step costs more with each further one
_MOST_FOR_A_MATRIX, _POWERS = 32, 64  # states; and beyond them, turns of the power method
_SHORT = 1 / 256  # a time, over the shortest time scale, in which a mode hardly turns


def next_review(steps: np.ndarray, tier: Tier) -> np.ndarray:
    """The count of steps at which each member is next judged. The longer one has kept to the fast
    tier the less likely it is to leave, so there the interval grows, up to eightfold."""
    doublings = np.clip(np.frexp(steps / DETECT_EVERY)[1] - 2, 0, 3 * (tier == Tier.FAST))
    return (steps | (DETECT_EVERY << doublings) - 1) + 1


def _log_radius(matrix: Array, squarings: int) -> Array:
    """Of the spectral radius of each `matrix (row, column, member)`, from its growth at the last
    squaring. By then a constant factor, such as units bring in, has dropped out."""

    def square(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, growth, log_size = carry
        size = abs(power).max((0, 1)) + depth_limit(power.dtype) ** 3
        power, growth = power / size, log_size + jnp.log(size)
        return product_of(power, power), growth, log_size + growth

    zeros = jnp.zeros_like(matrix[0, 0])
    return lax.fori_loop(0, squarings + 1, square, (matrix, zeros, zeros))[1] / 2 ** (squarings - 1)


def extreme_rates(jacobian: Array, counted: Array) -> tuple[Array, Array]:
    """Of the eigenvalues of `jacobian (state, state, member)`: the fastest decay, within a percent
    of the largest modulus; and the least modulus among the states `counted (state, member)`."""
    eye = np.eye(len(jacobian), dtype=jacobian.dtype)[..., None]
    radius = jnp.exp(_log_radius(jacobian, 8)) + depth_limit(jacobian.dtype)
    # A short step back in time stretches most what decays fastest.
    decay = radius * _log_radius(eye - _SHORT * jacobian / radius, 17) / _SHORT
    own = jnp.where(counted[:, None] & counted, jacobian / radius, -eye)
    inverse = inverse_of(own - 10 * jnp.finfo(own.dtype).eps ** 0.75 * eye)  # no pivot is zero
    return decay, radius * jnp.nan_to_num(jnp.exp(-_log_radius(inverse, 8)))


class _Linear(NamedTuple):
    """The rates, the two `extreme_rates`, and how much the rates move if all states do."""

    slope: Array
    decay: Array
    slowest: Array
    response: Array


def _by_matrix(rates: Callable[[Array], Array], state: SolverState, present: Array) -> _Linear:
    slope, jacobian = with_jacobian(rates, state.u, present)
    finite = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    extremes = extreme_rates(finite, present & ~state.logged)
    return _Linear(slope, *extremes, (abs(jacobian) * abs(state.u)).sum(1))


def _by_products(rates: Callable[[Array], Array], state: SolverState, present: Array) -> _Linear:
    """By the power method, which needs no matrix. It cannot tell the slowest rate."""
    (slope, push), tiny = jax.linearize(rates, state.u), depth_limit(state.u.dtype)
    uneven = (weyl_sequence(len(state.u)) - 0.5).astype(state.u.dtype)[:, None]
    probe = uneven * jnp.where(state.logged, 1, state.u)

    def growth(weights: tuple[Any, Any]) -> Array:
        """Under the matrix `weights[0] + weights[1] J`."""

        def turn(v: Array, _: None) -> tuple[Array, Array]:
            v = weights[0] * v + weights[1] * jnp.nan_to_num(push(v * present), posinf=0, neginf=0)
            return v / (size := abs(v).max(0) + tiny), jnp.log(size)

        return jnp.exp(lax.scan(turn, probe, None, _POWERS)[1][_POWERS // 2 :].mean(0))

    radius = growth((0, 1))
    decay = radius * (growth((1, -1 / radius)) - 1)
    return _Linear(slope, decay, jnp.zeros_like(decay), 4 * abs(push(probe)))


def choose_tier(
    field: VectorField, tolerances: Tolerances, state: SolverState, present: Any
) -> Array:
    """`(member,)`: the tier after the `present` one, by the eigenvalues of the Jacobian."""
    if field.system.discrete:
        return jnp.zeros_like(state.status) + present
    if field.config.all_logarithms:  # it is judged as the next tier would step it
        config = dataclasses.replace(field.config, tier=Tier.CAREFUL, all_logarithms=False)
        field = dataclasses.replace(field, config=config)
        state = switch_coordinates(field, state)
    field, absent = field_at(field.during(state.t), state), absent_in(field, state)
    judge = _by_matrix if len(state.u) <= _MOST_FOR_A_MATRIX else _by_products
    slope, decay, slowest, response = judge(
        lambda u: field.rates(state.t, u, state.logged, absent), state, ~absent
    )
    # The steady fall of a doomed population's logarithm is no limit on the step.
    doomed = state.logged & (slope < 0) & (state.u < jnp.log(depth_limit(state.u.dtype)) / 4)
    motion = largest(jnp.where(doomed, 0, speed(field, tolerances, state, slope)))
    dear = max(1, len(state.u) / 4)
    stiff = (state.h * decay > 0.5) & (decay > _STIFFNESS_RATIO * dear * motion)
    stiff &= len(state.u) <= MOST_STIFF_STATES
    noise = jnp.finfo(state.u.dtype).eps * response
    noisy = largest(
        followed_in(field, state)
        & ~state.logged
        & (state.h * noise > 0.002 * tolerances.rtol * state.u)
    )
    if field.config.tier == Tier.STIFF:  # back again, if its steps are no longer than explicit ones
        return jnp.where(state.h * decay > 5, Tier.STIFF, Tier.CAREFUL).astype(jnp.int32)
    wanted = jnp.where(stiff, Tier.STIFF, jnp.where(noisy, Tier.CAREFUL, Tier.FAST))
    # With no end time, what is left to do is a few of the slowest time scales. A member that
    # nears a steady state hardly moves, but that alone is no reason to compile another tier.
    hurried = (tolerances.t_end == jnp.inf) & (state.steps < _WORTH_SWITCHING / 2)
    left = jnp.where(hurried, 10 / jnp.maximum(slowest, motion), tolerances.t_end - state.t)
    far = left > _WORTH_SWITCHING * state.h
    return jnp.maximum(jnp.where(far, wanted, Tier.FAST), present).astype(jnp.int32)
