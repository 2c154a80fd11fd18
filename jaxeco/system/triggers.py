"""What the states themselves set off: pulses with a condition, and extinction at a cutoff."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._messages import concerning, unknown
from jaxeco.system import arrays
from jaxeco.system.schedule import Pulse, Time, jump_function, number_or_text
from jaxeco.system.text.equations import Formula
from jaxeco.system.text.expression import CONSTANTS, evaluate, names_in, parse


@dataclasses.dataclass(frozen=True)
class Triggers:
    """The events that have no times of their own. It is false if there is none."""

    pulses: tuple[Pulse, ...] = ()
    jumps: tuple[Callable[..., Any], ...] = ()
    conditions: tuple[Callable[..., Any], ...] = ()
    """Each pulse's jump, and its `when`, as functions."""
    cutoffs: tuple[tuple[str, Time], ...] = ()

    @classmethod
    def checked(
        cls,
        pulses: Sequence[Pulse],
        cutoff: Any,
        function: Any,
        shapes: arrays.Shapes,
        signed: Collection[str],
        params: Mapping[str, Any],
    ) -> "Triggers":
        """Those of a model with that function and those names."""
        pulses, names = [x for x in pulses if x.when is not None], list(params)
        states = list(shapes)
        with concerning("", "pulses"):
            jumps = tuple(jump_function(x.jump, function, states, names) for x in pulses)
            conditions = tuple(
                x.when
                if callable(x.when)
                else Formula.from_text(x.when, "a pulse's `when`", function, states, names)
                for x in pulses
            )
        with concerning("", "cutoff"):
            return cls(tuple(pulses), jumps, conditions, _cutoffs(cutoff, shapes, signed, params))

    def __bool__(self) -> bool:
        return bool(self.pulses or self.cutoffs)

    def twins(self, number: int) -> list[int]:
        """The other pulses that have the jump of this one. They are one event, as it were."""
        return [
            i for i, jump in enumerate(self.jumps) if i != number and jump == self.jumps[number]
        ]

    def runs(self, states: Sequence[str]) -> list[tuple[slice, Time | None]]:
        """The `states` in runs that have one cutoff, or none, so that an array is tested whole."""
        runs, start = [], 0
        for level, run in itertools.groupby(map(dict(self.cutoffs).get, states)):
            runs.append((slice(start, start := start + len([*run])), level))
        return runs

    def below(self, states: Sequence[str], y: Any, params: Mapping[str, Any]) -> list[Any]:
        """For each run that has a cutoff: which of its states are below it."""
        return [
            y[run] < (evaluate(parse(x), {**CONSTANTS, **params}) if isinstance(x, str) else x)
            for run, x in self.runs(states)
            if x is not None
        ]

    def by_state(self, states: Sequence[str], holds: Any) -> Any:
        """`(state, ...)`, from whether each condition `holds`: the pulses', then the cutoffs'."""
        parts, start = [], len(self.pulses)
        for run, level in self.runs(states):
            size = run.stop - run.start
            if level is None:
                parts.append(jnp.zeros((size, *holds.shape[1:]), bool))
            else:
                parts.append(holds[start : (start := start + size)])
        return jnp.concatenate(parts)


def _cutoffs(
    given: Any, shapes: arrays.Shapes, signed: Collection[str], params: Mapping[str, Any]
) -> tuple[tuple[str, Time], ...]:
    if given is None:
        return ()
    populations = [name for name in arrays.selected(shapes, shapes, "state") if name not in signed]
    if not populations:
        raise ValueError("A cutoff needs a population, but every state is signed. Leave it out.")
    named = given if isinstance(given, Mapping) else dict.fromkeys(populations, given)
    levels = arrays.by_label(named, shapes, "population", "cutoff")
    numbers = [name for name, value in params.items() if not np.ndim(value)]
    for name in levels:
        if name in signed:
            raise ValueError(f"{name} may be negative, so it cannot have a cutoff. Leave it out.")
        level = levels[name] = number_or_text("A cutoff", levels[name])
        if isinstance(level, str):
            for other in set(names_in(parse(level))) - {*numbers, *CONSTANTS}:
                raise ValueError("In `cutoff`: " + unknown("parameter", other, numbers))
        elif level < 0:
            raise ValueError(f"The cutoff of {name} is {level:g}. Give zero or more.")
    return tuple((name, levels[name]) for name in populations if levels.get(name, 0) != 0)
