"""What the engine runs on a device, for one block of members. See `backend.blocks.Kernel`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeco.integrate.driver import Driver, Run, is_active
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.state import initial_state
from jaxeco.integrate.stiffness import choose_tier
from jaxeco.integrate.windows import Log

STEPS_IN_A_TURN = 32
"""On an accelerator, between one refill of the lanes and the next."""


def start(states: int, _: Any, shared: Any, place: Array, log: None) -> Any:
    """New members, in the form that `step` takes."""
    recipe, t0, first = shared
    rows = recipe.rows(place)
    record, observer, pause = jax.tree.map(lambda x: jnp.repeat(x, len(place), -1), first)
    return (initial_state(t0, rows[:states]), record, (tuple(rows[states:]), observer, pause)), log


def step(
    static: tuple[Configuration, bool], block: Any, shared: Any, place: Array, log: Any
) -> Any:
    """Members and their records, moved on as far as their pause.

    If their lanes are refilled they take only a turn's steps, and say whether they must go on.
    If not, they come as one table, which is quicker to pass than three.
    """
    config, refilled = static
    state, record, (varied, observer, pause) = block if refilled else block[0]
    params, tolerances, observed = shared
    driver = Driver(VectorField.of_block(config, params, varied), tolerances)
    observer = observer._replace(shared=observed)
    limit = jnp.minimum(pause, state.steps + STEPS_IN_A_TURN) if refilled else pause
    run = Run(*driver.init(state), record, None if log is None else Log(log, place))
    run = driver.advance(run, observer, limit)
    going = [is_active(run, observer, pause)] if refilled else []
    return (run.state, run.record, *going), run.log and run.log.entries


def evaluate(static: tuple[Any, Any], block: Any, shared: Any, _: Array, log: None) -> Any:
    """Any function of a block."""
    function, own = static
    return (function(own, block[0], shared),), log


def review(config: Configuration, block: Any, shared: Any) -> Array:
    """Each member's tier from here on."""
    (state, varied), (params, tolerances) = block, shared
    return choose_tier(VectorField.of_block(config, params, varied), tolerances, state, config.tier)
