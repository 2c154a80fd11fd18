"""A model's values number by number, as questions vary them: arrays are taken apart by label."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxeco.system import arrays
from jaxeco.system.model import Model
from jaxeco.system.start_formulas import StartFormula


def formulas_of(model: Model, given: Collection[str] = ()) -> tuple[StartFormula, ...]:
    """The starts that follow the parameters, entry by entry, once those `given` have numbers."""
    entries = (x for whole in model._formulas for x in whole.by_entry(model._system))
    return tuple(x for x in entries if x.state not in given)


def start_of(model: Model) -> np.ndarray:
    """`(state,)`, for a model that is not being traced."""
    return np.concatenate(list(model.states.values()), axis=None, dtype=float)


def numbers_of(model: Model) -> dict[str, Any]:
    """The value of each parameter that is one number, and the start of each state."""
    params = {name: value for name, value in model.params.items() if not np.ndim(value)}
    return params | dict(zip(model.state_names, start_of(model), strict=True))


def with_numbers(model: Model, names: Iterable[str]) -> Model:
    """`model`, where any of `names` that is the label of an entry of a parameter has become a
    parameter of its own. It is for use within one question."""
    system, params = model._system, dict(model.params)
    for text in names:
        if (entry := arrays.split(text))[1] and entry[0] in params:
            params.setdefault(text, params[entry[0]][entry[1]])
    if len(params) == len(system.param_names):
        return model
    shapes = tuple(map(np.shape, params.values()))
    system = dataclasses.replace(system, param_names=tuple(params), param_shapes=shapes)
    static = system, model._about, model._formulas
    return Model.tree_unflatten(static, (model._starts, params.values()))
