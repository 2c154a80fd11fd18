"""A model's outputs over a block of members."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeco.integrate.field import VectorField, largest


def output_field(field: VectorField) -> VectorField:
    """The field whose "rates" are the outputs, as they are written."""
    config = dataclasses.replace(field.config, system=field.system.observed)
    return dataclasses.replace(field, config=config)


def outputs_at(field: VectorField, t: Array, y: Array, params: Any = None) -> Array:
    """`(output, member)` at plain states `y (state, member)`; NaN where those are not known."""
    values = output_field(field).plain(t, y, params)
    return values * jnp.where(largest(jnp.isnan(y)), jnp.nan, 1).astype(values.dtype)
