"""A model with a cost accumulating beside its states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxeco.system import Model, Pulse, System, system_of
from jaxeco.system.system import Derived
from jaxeco.system.text.equations import Formula


@dataclass(frozen=True)
class _WithCost(Derived):
    """The model's rates, or zeros, followed by a cost. Equal ones share compiled code."""

    system: System
    cost: Callable[..., Any] | None
    moving: bool

    def __call__(self, t: Any, y: Any, p: Any, before: Any = None) -> Any:
        """The cost is added to what there was `before`."""
        y, values = y[:-1], [p[name] for name in self.system.param_names]
        cost = 0.0 if self.cost is None else self.system.call(self.cost, t, y, values)
        if cost is None or isinstance(cost, tuple | list) or jnp.size(cost) != 1:
            raise ValueError("A cost must return one number. Add its parts together.")
        cost = cost if before is None else before + cost
        parts = self.system.rates(t, y, *values) if self.moving else [jnp.zeros_like(y)]
        return jnp.append(parts[0], cost) if jnp.ndim(parts[0]) else [*parts, cost]


@dataclass(frozen=True)
class _Charged(Derived):
    """A pulse that adds a cost, worked out from the states that it acts on."""

    inner: _WithCost

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.inner(t, y, p, y[-1])


def _as_function(model: Model, cost: Any, argument: str) -> Any:
    if isinstance(cost, str | int | float):
        function = system_of(model).function
        return Formula.from_text(str(cost), argument, function, model.states, model.param_names)
    if cost is not None and not callable(cost):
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
