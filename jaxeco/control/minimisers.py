"""Ways to minimise an `Objective` over the unit box, every row at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxeco.control.objective import Evaluation, Objective

Minimiser = Callable[[Objective, np.ndarray, float, int], tuple[np.ndarray, int]]
"""From an objective, `x`, a tolerance and the most iterations, to a better `x` and those taken."""

_LBFGS = optax.scale_by_lbfgs(memory_size=8)


def _blocked(x: Any, gradient: Any) -> Any:
    return ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))


@jax.jit
@jax.vmap
def _lbfgs_direction(
    state: Any, x: Array, gradient: Array, before: Array, moved: Array, forget: Array
) -> Any:
    """L-BFGS over the controls that are not held at a bound. A row that has not moved waits."""
    free = ~_blocked(x, gradient)
    forget |= jnp.sum((x - state.params) * (gradient - before) * free) <= 0
    fresh = jax.tree.map(
        lambda a, b: jnp.where(forget, a, b), _LBFGS.init(x), state._replace(updates=before * free)
    )
    direction, new = _LBFGS.update(gradient * free, fresh, x)
    direction = -direction * free
    direction /= jnp.where(forget, abs(direction).max() + 1e-300, 1)
    return direction, jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, state)


def _search(
    objective: Objective, x: np.ndarray, tolerance: float, most: int, aim: Any
) -> tuple[np.ndarray, int]:
    """Projected backtracking along the directions that `aim` gives.

    Each pass tries one point for every row, so one that is backtracking holds up no other.
    """
    at = objective.evaluate(x)
    value, (gradient, costates) = at.value, objective.gradient(x, at)
    before, direction, length = gradient, np.zeros_like(x), np.ones(len(x))
    moved, forget, failures = np.ones(len(x), bool), np.ones(len(x), bool), np.zeros(len(x), int)
    for iteration in range(most):
        going = (
            (objective.optimality(x, gradient) > tolerance) & (failures < 2) & np.isfinite(value)
        )
        if not going.any():
            return x, iteration
        if moved.any():
            direction[moved] = np.nan_to_num(aim(x, gradient, before, moved, forget, at, costates))[
                moved
            ]
        trial = np.where(
            going[:, None, None], (x + length[:, None, None] * direction).clip(0, 1), x
        )
        at = objective.evaluate(trial)
        slope = (gradient * (trial - x)).sum((1, 2))
        better = going & (slope < 0) & (at.value <= value + 1e-4 * slope)
        forget = going & ~better & (length < 1e-9)
        if better.any():
            new, costates = objective.gradient(trial, at)
            better &= np.isfinite(new).all((1, 2))
            rows = better[:, None, None]
            x, before, gradient = (
                np.where(rows, trial, x),
                np.where(rows, gradient, before),
                np.where(rows, new, gradient),
            )
            value = np.where(better, at.value, value)
        moved, failures = better | forget, np.where(better, 0, failures + forget)
        length = np.where(moved, 1, length / 4)
    return x, most


def quasi_newton(
    objective: Objective, x: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """optax's L-BFGS, projected onto the bounds."""
    state, first = _lbfgs_start(x), x

    def aim(x: Any, gradient: Any, before: Any, moved: Any, forget: Any, *_: Any) -> np.ndarray:
        nonlocal state
        unit = objective.scale[:, None, None]
        direction, state = _lbfgs_direction(state, x, gradient / unit, before / unit, moved, forget)
        # A short first step keeps each start in its own valley.
        return np.asarray(direction) * (0.1 if x is first else 1)

    return _search(objective, x, tolerance, most, aim)


_lbfgs_start = jax.jit(jax.vmap(_LBFGS.init))


def sweep(
    objective: Objective, x: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """The forward-backward sweep: states forwards, costates backwards, and then in each piece the
    controls that minimise the Hamiltonian. The move to them is shortened until the cost falls."""
    problem = objective.problem

    def aim(
        x: np.ndarray,
        gradient: np.ndarray,
        _b: Any,
        _m: Any,
        forget: np.ndarray,
        at: Evaluation,
        costates: Any,
    ) -> np.ndarray:
        cotangents = costates[1:] + at.cotangents
        cotangents[-1] = costates[-1]

        def slope(x: np.ndarray) -> np.ndarray:
            by_u = problem.rollout.backward(
                objective.lanes, problem.spread(x), at.ys, cotangents, objective.substeps, False
            )[1]
            return problem.gather(by_u) + at.direct

        best = x.copy()
        for control in np.eye(x.shape[2]):  # a Newton step for each control in turn
            here, nudge = slope(best), control * np.where(best > 0.5, -1e-4, 1e-4)
            curvature = ((slope(best + nudge) - here) / nudge)[..., control > 0]
            best = (best - control * here / np.maximum(curvature, 1e-300)).clip(0, 1)
        # After a failed search the states at hand are not this row's, so go down the gradient.
        downhill = -gradient / abs(gradient * ~_blocked(x, gradient)).max((1, 2), keepdims=True)
        return np.where(forget[:, None, None], downhill, best - x)

    return _search(objective, x, tolerance, most, aim)


def _over_plain_values(optimizer: Any) -> Any:
    """`optimizer` for a plain array. Lookahead wants a fast and a slow copy: keep the slow here."""

    def is_lookahead(state: Any) -> bool:
        return isinstance(state, optax.LookaheadState)

    pair = optax.LookaheadParams.init_synced(jnp.zeros((1, 1, 1)))
    probe = jax.eval_shape(optimizer.init, pair)
    if not any(map(is_lookahead, jax.tree.leaves(probe, is_lookahead))):
        return optimizer

    def init(x: Array) -> Any:
        return optimizer.init(optax.LookaheadParams.init_synced(x) if is_lookahead(probe) else x), x

    def update(gradient: Array, state: Any, x: Array, **extra: Any) -> Any:
        inner, slow = state
        change, inner = optimizer.update(gradient, inner, optax.LookaheadParams(x, slow), **extra)
        return change.fast, (inner, (slow + change.slow).clip(0, 1))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def with_optax(optimizer: Any) -> Minimiser:
    """Any optax optimiser, with its steps clipped to the bounds."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be one from optax, such as optax.adam(0.05), not {optimizer!r:.40}."
        )
    optimizer = _over_plain_values(optax.with_extra_args_support(optimizer))
    compiled = jax.jit(
        lambda g, state, x, value: optimizer.update(g, state, x, value=value, grad=g)
    )

    def minimise(
        objective: Objective, x: np.ndarray, tolerance: float, most: int
    ) -> tuple[np.ndarray, int]:
        def evaluate(x: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            with jax.disable_jit(False):
                x = np.asarray(x).clip(0, 1)
                at = objective.evaluate(x)
                gradient = np.nan_to_num(objective.gradient(x, at)[0], posinf=0, neginf=0)
            free = gradient * ~_blocked(x, gradient) / objective.scale[:, None, None]
            return at.value / objective.scale, free, objective.optimality(x, gradient)

        def total(values: np.ndarray) -> Array:
            return jnp.asarray(values[usable].sum())

        @jax.custom_jvp
        def value_fn(x: Array) -> Array:
            return total(evaluate(x)[0])

        @value_fn.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            values, gradient, _ = evaluate(primals[0])
            return total(values), jnp.sum(gradient * tangents[0])

        state, best, least, update = (
            optimizer.init(jnp.asarray(x)),
            x.copy(),
            np.full(len(x), np.inf),
            compiled,
        )
        usable = np.isfinite(evaluate(x)[0])

        def searching(g: Any, state: Any, x: Any, value: Any) -> Any:
            with jax.disable_jit():  # a line search calls back for values, which live on the host
                return optimizer.update(
                    jnp.asarray(g),
                    state,
                    jnp.asarray(x),
                    value=value,
                    grad=jnp.asarray(g),
                    value_fn=value_fn,
                )

        for iteration in range(most):
            values, gradient, optimality = evaluate(x)
            best[values < least], least = x[values < least], np.minimum(least, values)
            if (optimality[usable] <= tolerance).all():
                return x, iteration
            try:
                change, state = update(gradient, state, x, total(values))
            except TypeError:
                update = searching  # type: ignore[assignment]
                change, state = update(gradient, state, x, total(values))
            x = np.asarray(x + change).clip(0, 1)
        return best, most

    return minimise
