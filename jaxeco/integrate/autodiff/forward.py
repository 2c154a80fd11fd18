"""Trajectories at a list of times, and in forward mode their variational equations."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.integrate.autodiff.problem import Course, Problem
from jaxeco.integrate.invaders import surviving
from jaxeco.integrate.outputs import WINDOW, Outputs, Progress, Times, Width
from jaxeco.integrate.windows import Log


def unit(value: Array) -> Array:
    """A perturbation of this size suits the error control."""
    return lax.stop_gradient(jnp.where(value == 0, 1, abs(value)))


def perturbed(problem: Problem, moving: tuple[int, ...], pushes: Sequence[Array]) -> Problem:
    """With a push for each moving parameter. Where members differ in that, they may in both."""
    field, lanes = problem.field, problem.y0.shape[1]
    shapes = dict(zip(moving, map(jnp.shape, pushes), strict=True))
    own = {i for i in moving if len(shapes[i]) > len(field.system.param_shapes[i])}
    field = field.with_own(own, lanes)
    config = dataclasses.replace(field.config, moving=moving)
    return problem._replace(field=dataclasses.replace(field, config=config, pushes=pushes))


def trajectories(problem: Problem, tangent: Array | None = None) -> tuple[Array, Array]:
    """`(member, time, state)`, with any tangent after the states, and the statuses.

    Rows after a failure are NaN.
    """
    ts, lanes, count = problem.ts, problem.y0.shape[1], len(problem.ts) - 1
    following = jnp.broadcast_to(ts[min(count, 1)], lanes)
    course = problem.start(Progress(jnp.zeros(lanes, np.int32), following, following), tangent)
    first = course.state.z.T[:, None]
    if not count:
        return first, course.state.status
    if tangent is not None:
        state = course.state._replace(tangent=surviving(problem.field, course.state))
        course = course._replace(state=state)
    dense = count > WINDOW and problem.field.system.interpolates
    width, rows = WINDOW if dense else int(count > 1), first.shape[2]
    table = jnp.concatenate([ts[1:], jnp.full((WINDOW + 1, *ts.shape[1:]), np.inf, ts.dtype)])
    times = Times(Width(width), table, count, (count + width) * rows)

    def turn(carry: tuple[Course, Log]) -> tuple[Course, Log]:
        (before, log), tier = carry, problem.next_tier(carry[0])
        _, after, log = problem.stretch(tier, before, lambda x: Outputs(times.in_tier(x)), log)
        return problem.reviewed(before, after), log

    start = (
        course,
        Log(jnp.zeros(lanes * times.share, ts.dtype), lax.iota(np.int32, lanes)),
    )
    course, (entries, _) = lax.while_loop(lambda x: problem.running(x[0]).any(), turn, start)
    logged, last = entries.reshape(lanes, -1, rows)[:, : count - 1], course.state.output.T[:, None]
    reached = np.arange(count + 1) <= course.record.done[:, None]
    ys = jnp.where(reached[..., None], jnp.concatenate([first, logged, last], 1), np.nan)
    return ys, jnp.where(reached[:, -1], 0, course.state.status)
