"""A model's outputs over a block of members."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.integrate.field import Configuration, VectorField, largest


def output_field(field: VectorField) -> VectorField:
    """The field whose "rates" are the outputs, as they are written."""
    config = dataclasses.replace(field.config, system=field.system.observed)
    return dataclasses.replace(field, config=config)


def outputs_at(field: VectorField, t: Array, y: Array, params: Any = None) -> Array:
    """`(output, member)` at plain states `y (state, member)`; NaN where those are not known."""
    values = output_field(field).plain(t, y, params)
    return values * jnp.where(largest(jnp.isnan(y)), jnp.nan, 1).astype(values.dtype)


def outputs_kernel(config: Configuration, block: Any, params: Any) -> Array:
    """For `Engine.evaluate`, where the members are `(t, y, varied)`."""
    t, y, varied = block
    return outputs_at(VectorField.of_block(config, params, varied), t, y)


def at_each_time(times: np.ndarray, y: np.ndarray, varied: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Trajectories `y (member, time, state)` as such members: one for each member and time."""
    rows = tuple(np.repeat(x, len(times)) for x in varied)
    return np.tile(times, len(y)), y.reshape(-1, y.shape[-1]).T, rows
