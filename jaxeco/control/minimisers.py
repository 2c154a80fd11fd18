"""Ways to minimise an `Objective` over the unit box, every row at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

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


class _Latest(NamedTuple):
    """The points last tried, for the `rows` at some positions."""

    rows: np.ndarray
    objective: Objective
    at: Evaluation
    costates: np.ndarray


def _search(
    objective: Objective, x: np.ndarray, tolerance: float, most: int, aim: Any
) -> tuple[np.ndarray, int]:
    """Projected backtracking along the directions that `aim` gives.

    Each pass tries one point for every row that is still going, so one that is backtracking holds
    up no other.
    """
    x, at = x.copy(), objective.evaluate(x)
    value, (gradient, costates) = at.value.copy(), objective.gradient(x, at)
    latest = _Latest(np.arange(len(x)), objective, at, costates)
    before, direction, length = gradient.copy(), np.zeros_like(x), np.ones(len(x))
    moved, forget, failures = np.ones(len(x), bool), np.ones(len(x), bool), np.zeros(len(x), int)
    for iteration in range(most):
        going = (
            (objective.optimality(x, gradient) > tolerance) & (failures < 2) & np.isfinite(value)
        )
        if not len(rows := np.flatnonzero(going)):
            return x, iteration
        if moved.any():
            direction[moved] = np.nan_to_num(aim(x, gradient, before, moved, forget, latest)[moved])
        trial = (x[rows] + length[rows, None, None] * direction[rows]).clip(0, 1)
        at = (part := objective.of_rows(rows)).evaluate(trial)
        slope, better = (gradient[rows] * (trial - x[rows])).sum((1, 2)), np.zeros_like(going)
        better[rows] = (slope < 0) & (at.value <= value[rows] + 1e-4 * slope)
        forget = going & ~better & (length < 1e-9)
        if (better | forget).any():
            new, costates = part.gradient(trial, at)
            better[rows] &= np.isfinite(new).all((1, 2))
            latest, kept, before[better] = (
                _Latest(rows, part, at, costates),
                better[rows],
                gradient[better],
            )
            x[better], gradient[better], value[better] = trial[kept], new[kept], at.value[kept]
        moved, failures = better | forget, np.where(better, 0, failures + forget)
        length = np.where(moved, 1, length / 4)
    return x, most


def quasi_newton(
    objective: Objective, x: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """optax's L-BFGS, projected onto the bounds."""
    state, reach = _lbfgs_start(x), 0.1  # a short first step keeps each start in its own valley

    def aim(x: Any, gradient: Any, before: Any, moved: Any, forget: Any, *_: Any) -> np.ndarray:
        nonlocal state, reach
        unit = objective.scale[:, None, None]
        # JAX may keep the array that it is given, and the search changes `x` in place.
        direction, state = _lbfgs_direction(
            state, x.copy(), gradient / unit, before / unit, moved, forget
        )
        found, reach = np.asarray(direction) * reach, 1
        return found

    return _search(objective, x, tolerance, most, aim)


_lbfgs_start = jax.jit(jax.vmap(_LBFGS.init))


def sweep(
    objective: Objective, x: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, int]:
    """The forward-backward sweep: states forwards, costates backwards, and then in each piece the
    controls that minimise the Hamiltonian. The move to them is shortened until the cost falls."""
    problem = objective.problem

    def aim(
        every: np.ndarray,
        gradient: np.ndarray,
        _b: Any,
        _m: Any,
        forget: np.ndarray,
        latest: _Latest,
    ) -> np.ndarray:
        rows, part, at, costates = latest
        x, gradient, direction = every[rows], gradient[rows], np.zeros_like(every)
        cotangents = costates[1:] + at.cotangents
        cotangents[-1] = costates[-1]

        def slope(x: np.ndarray) -> np.ndarray:
            by_u = problem.rollout.backward(
                part.lanes, problem.spread(x), at.ys, cotangents, part.substeps, False
            )[1]
            return problem.gather(by_u) + at.direct

        best = x.copy()
        for control in np.eye(x.shape[2]):  # a Newton step for each control in turn
            here, nudge = slope(best), control * np.where(best > 0.5, -1e-4, 1e-4)
            curvature = ((slope(best + nudge) - here) / nudge)[..., control > 0]
            best = (best - control * here / np.maximum(curvature, 1e-300)).clip(0, 1)
        # After a failed search the states at hand are not this row's, so go down the gradient.
        downhill = -gradient / abs(gradient * ~_blocked(x, gradient)).max((1, 2), keepdims=True)
        direction[rows] = np.where(forget[rows, None, None], downhill, best - x)
        return direction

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
