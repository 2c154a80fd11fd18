"""A model with costs accumulating beside its states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxeco.system import Model, Pulse, System, system_of
from jaxeco.system.system import Derived
from jaxeco.system.text.equations import Formula


class Total(NamedTuple):
    """A cost, or what a budget limits. Its parts are functions `(t, y, p)`, or None for zero."""

    rate: Callable[..., Any] | None
    charges: tuple[Callable[..., Any] | None, ...] = ()
    """What each of the model's pulses adds, from the states just before it."""


@dataclass(frozen=True)
class _WithCosts(Derived):
    """The model's rates, or zeros, followed by costs. Equal ones share compiled code."""

    system: System
    costs: tuple[Callable[..., Any] | None, ...]
    moving: bool

    def __call__(self, t: Any, y: Any, p: Any, adding: bool = False) -> Any:
        """If `adding`, each cost is added to its total so far."""
        values, count = [p[name] for name in self.system.param_names], len(self.costs)
        own, costs = y[:-count], []
        for i, function in enumerate(self.costs, -count):
            cost = 0.0 if function is None else self.system.call(function, t, own, values)
            if cost is None or isinstance(cost, tuple | list) or jnp.size(cost) != 1:
                raise ValueError("A cost or a budget must be one number. Add its parts together.")
            costs.append(y[i] + cost if adding else cost)
        parts = self.system.rates(t, own, *values) if self.moving else [jnp.zeros_like(own)]
        return (
            jnp.hstack([parts[0], *map(jnp.ravel, costs)])
            if jnp.ndim(parts[0])
            else [*parts, *costs]
        )


@dataclass(frozen=True)
class _Charged(Derived):
    """A pulse that adds a cost, worked out from the states that it acts on."""

    inner: _WithCosts

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.inner(t, y, p, adding=True)


def as_function(model: Model, cost: Any, argument: str) -> Any:
    """A function `(t, y, p)` from an expression. A function, or None, stays as it is."""
    if isinstance(cost, str | int | float):
        function = system_of(model).function
        return Formula.from_text(str(cost), argument, function, model.states, model.param_names)
    if cost is not None and not callable(cost):
        raise TypeError(
            f"{argument} must be an expression or a function (t, y, p), not {cost!r:.40}."
        )
    return cost


def read_cost(model: Model, running_cost: Any, pulse_cost: Any) -> Total:
    """Each pulse adds `pulse_cost`, or its own entry if that is a list."""
    if pulse_cost is not None and not model.pulses:
        raise ValueError("`pulse_cost` needs a model with pulses. Use running_cost for this one.")
    charges = (
        pulse_cost if isinstance(pulse_cost, list | tuple) else [pulse_cost] * len(model.pulses)
    )
    if len(charges) != len(model.pulses):
        raise ValueError(
            f"`pulse_cost` is one cost, or one for each of the {len(model.pulses)} pulses."
        )
    return Total(
        as_function(model, running_cost, "running_cost"),
        tuple(as_function(model, charge, "pulse_cost") for charge in charges),
    )


Accumulation = Callable[[System, tuple[Any, ...]], Callable[..., Any]]
"""From a system and the rate of each total, to the function of a model with those as states."""


def integrated(system: System, rates: tuple[Any, ...]) -> Callable[..., Any]:
    """The totals grow at their rates."""
    return _WithCosts(system, rates, True)


def summed(system: System, rates: tuple[Any, ...]) -> Callable[..., Any]:
    """Each generation of a map adds to them, as a pulse does."""
    return _Charged(_WithCosts(system.successor, rates, True))


def _extended(model: Model, law: Callable[..., Any], count: int, **options: Any) -> Model:
    longest = max(map(len, (*model.state_names, *model.param_names)))
    spare = ["cost" + "_" * (longest + i) for i in range(count)]
    states, signed = {**model.states, **dict.fromkeys(spare, 0.0)}, (*model.signed, *spare)
    extended = Model(law, states=states, params=model.params, signed=signed, **options)
    return extended._starting_as(model)


def with_totals(model: Model, totals: Sequence[Total], accumulation: Accumulation) -> Model:
    """`model` with one more state for each total."""
    system, charges = system_of(model), zip(*(total.charges for total in totals), strict=True)
    pulses = [
        Pulse(_Charged(_WithCosts(jump, own, True)), pulse.every, pulse.at or None, pulse.first)
        for pulse, jump, own in zip(model.pulses, system.jumps, charges, strict=True)
    ]
    law = accumulation(system, tuple(total.rate for total in totals))
    timing = {"period": model.period, "pulses": pulses, "breaks": model.breaks}
    return _extended(model, law, len(totals), discrete=model.discrete, **timing)


def at_the_end(model: Model, terminal_cost: Any, totals: int) -> Model:
    """With the same states and totals, where the last "rate" is the terminal cost."""
    costs = (*[None] * (totals - 1), as_function(model, terminal_cost, "terminal_cost"))
    return _extended(model, _WithCosts(system_of(model), costs, False), totals)


def describe_cost(cost: Any) -> Any:
    """What a result records about a cost."""
    if isinstance(cost, list | tuple):
        return list(map(describe_cost, cost))
    return getattr(cost, "__qualname__", None if cost is None else str(cost))
