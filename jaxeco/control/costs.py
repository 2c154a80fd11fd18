"""A model with a cost accumulating beside its states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxeco.system import Model, Pulse, System, system_of
from jaxeco.system.text.equations import Equations


@dataclass(frozen=True)
class _WithCost:
    """The model's rates, or zeros, followed by a cost. Equal ones share compiled code."""

    system: System
    cost: Callable[..., Any] | None
    moving: bool

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        y = y[:-1]
        cost: Any = 0.0 if self.cost is None else self.cost(t, y, p)
        cost = cost[0] if isinstance(self.cost, Equations) else cost
        if cost is None or isinstance(cost, tuple | list) or jnp.size(cost) != 1:
            raise ValueError("A cost must return one number. Add its parts together.")
        parts: Any = self.system.rates(t, y, *vars(p).values()) if self.moving else [0.0] * len(y)
        return [*(parts if len(parts) == len(y) and not jnp.ndim(parts[0]) else parts[0]), cost]


@dataclass(frozen=True)
class _Charged:
    """A pulse that adds a cost, worked out from the states that it acts on."""

    inner: _WithCost

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        *states, cost = self.inner(t, y, p)
        return [*states, y[-1] + cost]


def _as_function(model: Model, cost: Any, argument: str) -> Any:
    names, function = model.state_names, system_of(model).function
    if isinstance(cost, str | int | float):
        definitions = dict(function.definitions) if isinstance(function, Equations) else {}
        try:
            rates = dict.fromkeys(names, "0") | {names[0]: str(cost)}
            cost = Equations.from_text(rates, definitions, names, model.param_names)
        except ValueError as error:
            raise ValueError(str(error).replace(f"the equation for {names[0]}", argument)) from None
    elif cost is not None and not callable(cost):
        raise TypeError(
            f"{argument} must be an expression or a function (t, y, p), not {cost!r:.40}."
        )
    return cost


def with_cost(
    model: Model, cost: Any, argument: str, moving: bool, pulse_cost: Any = None
) -> Model:
    """`model` with one more state, whose rate is `cost`: an expression, a function, or None.

    Each pulse adds to it `pulse_cost`, or its own entry if that is a list.
    """
    names, cost = model.state_names, _as_function(model, cost, argument)
    if pulse_cost is not None and not model.pulses:
        raise ValueError("`pulse_cost` needs a model with pulses. Use running_cost for this one.")
    charges = (
        pulse_cost if isinstance(pulse_cost, list | tuple) else [pulse_cost] * len(model.pulses)
    )
    if len(charges) != len(model.pulses):
        raise ValueError(
            f"`pulse_cost` is one cost, or one for each of the {len(model.pulses)} pulses."
        )
    pulses = [
        Pulse(
            _Charged(_WithCost(jump, _as_function(model, charge, "pulse_cost"), True)),
            *(pulse.every, pulse.at or None, pulse.first),
        )
        for pulse, jump, charge in zip(model.pulses, system_of(model).jumps, charges, strict=True)
    ]
    timing: Any = {"period": model.period, "pulses": pulses, "breaks": model.breaks}
    spare = "cost" + "_" * max(map(len, (*names, *model.param_names)))
    return Model(
        _WithCost(system_of(model), cost, moving),
        states={**model.states, spare: 0.0},
        params=model.params,
        signed=(*model.signed, spare),
        **(timing if moving else {}),
    )._starting_as(model)


def describe_cost(cost: Any) -> Any:
    """What a result records about a cost."""
    if isinstance(cost, list | tuple):
        return list(map(describe_cost, cost))
    return getattr(cost, "__qualname__", None if cost is None else str(cost))
