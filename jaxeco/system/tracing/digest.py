"""A traced function in a few bytes, which change whenever what it computes does."""

import hashlib
from typing import Any, NamedTuple

import jax.extend.core as jex
import numpy as np


class Digest(NamedTuple):
    """Comparable only under one version of JAX."""

    text: str
    whole: bool
    """False if it had to leave something out, such as a callback or a rule for derivatives."""


def digest(closed: Any) -> Digest:
    """Of a closed jaxpr: its operations with all their settings, and its constants."""
    whole = True

    def program(jaxpr: Any) -> Any:
        numbers: dict[Any, int] = {}

        def names(variables: Any) -> list[Any]:
            return [
                described(x.val)
                if isinstance(x, jex.Literal)
                else numbers.setdefault(x, len(numbers))
                for x in variables
            ]

        inputs = [(names([x]), repr(x.aval)) for x in (*jaxpr.constvars, *jaxpr.invars)]
        steps = [
            (eqn.primitive.name, names(eqn.invars), names(eqn.outvars), described(eqn.params))
            for eqn in jaxpr.eqns
        ]
        return inputs, steps, names(jaxpr.outvars)

    def described(value: Any) -> Any:
        nonlocal whole
        if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
            constants = list(getattr(value, "consts", ()))
            return program(getattr(value, "jaxpr", value)), described(constants)
        if isinstance(value, dict):
            return [(key, described(value[key])) for key in sorted(value) if key != "name"]
        if isinstance(value, tuple | list):
            return list(map(described, value))
        if callable(value) or " at 0x" in repr(value):
            whole = False
            return None
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            return str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
        return repr(value)

    text = repr(described(closed))
    return Digest(hashlib.sha256(text.encode()).hexdigest(), whole)
