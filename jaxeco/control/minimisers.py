"""Ways to minimise an `Objective` over the unit box, every row at once."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxeco.control.lbfgs import Curvature
from jaxeco.control.objective import Evaluation, Objective
from jaxeco.ensemble.members import take


class Descent(NamedTuple):
    x: np.ndarray
    iterations: int
    short: np.ndarray
    """The rows that have a finite value, but are not within the tolerance."""


Minimiser = Callable[[Objective, np.ndarray, float, int], Descent]
"""From an objective, `x`, a tolerance and the most iterations."""


def _blocked(x: Any, gradient: Any) -> Any:
    return ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))


class _Latest(NamedTuple):
    """The points last tried, for the `rows` at some positions, which make up `part`."""

    rows: np.ndarray
    part: Objective
    at: Evaluation
    costates: np.ndarray


def _search(
    objective: Objective, x: np.ndarray, tolerance: float, most: int, aim: Any, awaited: Any = None
) -> Descent:
    """Projected backtracking along the directions that `aim` gives to the rows that have moved.

    Each pass tries one point for every row that is still going, so one that is backtracking holds
    up no other. `awaited(x, optimality)` may say that only some rows are worth a pass. The others
    stay among those, at no cost, until a block can be spared.
    """
    x, at = x.copy(), objective.evaluate(x)
    value, (gradient, costates) = at.value.copy(), objective.gradient(at)
    rows, part, blocks = np.arange(len(x)), objective, objective.problem.blocks
    latest = _Latest(rows, part, at, costates)
    direction, length, failures = np.zeros_like(x), np.ones(len(x)), np.zeros(len(x), int)
    going, moved, forget = np.ones(len(x), bool), np.ones(len(x), bool), np.zeros(len(x), bool)
    for iteration in itertools.count():
        short = ((optimality := objective.optimality(x, gradient)) > tolerance) & np.isfinite(value)
        going &= short & (failures < 2)
        needed = going & awaited(x, optimality) if awaited else going
        if iteration >= most or not needed.any():
            break
        if blocks(int(needed.sum())) < blocks(len(rows)):
            going, part = needed, objective.of_rows(rows := np.flatnonzero(needed))
        if len(some := np.flatnonzero(moved & going)):
            found = aim(some, x[some], gradient[some], forget[some], latest)
            direction[some] = found if np.isfinite(found).all() else np.nan_to_num(found)
        trial = (x[rows] + (length * going)[rows, None, None] * direction[rows]).clip(0, 1)
        at = part.evaluate(trial)
        slope, better = (gradient[rows] * (trial - x[rows])).sum((1, 2)), np.zeros_like(going)
        better[rows] = (slope < 0) & (at.value <= value[rows] + 1e-4 * slope)
        forget = going & ~better & (length < 1e-9)
        if (better | forget).any():
            new, costates = part.gradient(at)
            better[rows] &= np.isfinite(new).all((1, 2))
            latest, kept = _Latest(rows, part, at, costates), better[rows]
            x[better], gradient[better], value[better] = trial[kept], new[kept], at.value[kept]
        moved, failures = better | forget, np.where(better, 0, failures + forget)
        length = np.where(moved, 1, length / 4)
    return Descent(x, iteration, short)


def quasi_newton(
    objective: Objective,
    x: np.ndarray,
    tolerance: float,
    most: int,
    known: Curvature | None = None,
    awaited: Any = None,
) -> Descent:
    """L-BFGS over the controls that are not held at a bound. It adds to what is `known`, so that a
    descent of the same objective can be taken up again."""
    curvature = known or Curvature.unknown(len(x), x[0].size)

    def aim(rows: np.ndarray, x: Any, gradient: Any, forget: Any, _: _Latest) -> np.ndarray:
        here = np.concatenate([x, gradient / objective.scale[rows, None, None]], 1)
        free = ~_blocked(x, gradient).reshape(len(rows), -1)
        found = curvature.direction(rows, here.reshape(len(rows), 2, -1), free, forget)
        return found.reshape(x.shape)

    return _search(objective, x, tolerance, most, aim, awaited)


def sweep(objective: Objective, x: np.ndarray, tolerance: float, most: int) -> Descent:
    """The forward-backward sweep: states forwards, costates backwards, and then in each piece the
    controls that minimise the Hamiltonian. The move to them is shortened until the cost falls."""
    problem, first = objective.problem, np.ones(len(x), bool)

    def aim(rows: np.ndarray, x: Any, gradient: Any, forget: Any, latest: _Latest) -> np.ndarray:
        own, part = np.searchsorted(latest.rows, rows), objective.of_rows(rows)
        by_ys, direct = latest.part.partials(latest.at)
        lanes = problem.lanes_of(own)
        ys, costates, cotangents = take((latest.at.ys, latest.costates, by_ys), lanes)
        cotangents[:-1] += costates[1:]

        def slope(x: np.ndarray) -> np.ndarray:
            by_u = problem.rollout.backward(
                part.lanes, problem.spread(x), ys, cotangents, part.substeps, False
            )[1]
            return problem.gather(by_u) + direct[own]

        best = x.copy()
        for control in np.eye(x.shape[2]):  # a Newton step for each control in turn
            here, nudge = slope(best), control * np.where(best > 0.5, -1e-4, 1e-4)
            curvature = ((slope(best + nudge) - here) / nudge)[..., control > 0]
            best = (best - control * here / np.maximum(curvature, 1e-300)).clip(0, 1)
        # A row goes down its gradient at first, and after a failed search, when the states at hand
        # are not its own.
        steepest, first[rows] = forget | first[rows], False
        downhill = -gradient / abs(gradient * ~_blocked(x, gradient)).max((1, 2), keepdims=True)
        return np.where(steepest[:, None, None], downhill, best - x)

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

    def minimise(objective: Objective, x: np.ndarray, tolerance: float, most: int) -> Descent:
        def evaluate(x: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            with jax.disable_jit(False):
                x = np.asarray(x).clip(0, 1)
                at = objective.evaluate(x)
                gradient = np.nan_to_num(objective.gradient(at)[0], posinf=0, neginf=0)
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
                return Descent(x, iteration, np.zeros_like(usable))
            try:
                change, state = update(gradient, state, x, total(values))
            except TypeError:
                update = searching  # type: ignore[assignment]
                change, state = update(gradient, state, x, total(values))
            x = np.asarray(x + change).clip(0, 1)
        return Descent(best, most, usable & (evaluate(best)[2] > tolerance))

    return minimise
