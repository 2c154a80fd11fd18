"""What a policy must keep to: budgets, floors, ceilings and targets."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._messages import listed, unknown
from jaxeco.control.costs import Total, as_function
from jaxeco.control.timeline import Timeline, sized_pulses
from jaxeco.system import Model, arrays, check_values, system_of
from jaxeco.system.numbers import start_of, with_numbers


class Limit(NamedTuple):
    """`sign * (quantity - level) <= 0`, or `== 0` for a target."""

    kind: str
    """path; target; budget, of a control; or total, which accumulates beside the states."""
    which: int
    level: float
    sign: float
    unit: float
    name: str
    argument: str

    @property
    def text(self) -> str:
        return f"{self.argument} of {self.name}"

    def excess(self, quantity: np.ndarray) -> np.ndarray:
        return self.sign * (quantity - self.level) / self.unit


def _level(argument: str, name: str, value: Any) -> float:
    level = check_values(f"The {argument} of {name}", value, population=False)
    if np.ndim(level):
        raise ValueError(f"The {argument} of {name} must be one number.")
    return float(level)


def _is_control(model: Model, controls: Sequence[str], key: Any) -> bool:
    try:
        return {*arrays.selected([key], system_of(model).shapes, "control")} <= {*controls}
    except ValueError:
        return False


def _total(model: Model, controls: Sequence[str], text: Any) -> Total:
    """An expression's integral; or its sum over the pulses, if its controls only size those."""
    if not isinstance(text, str):
        raise TypeError(f'A key of `budget` is a control or an expression, as in "v*S": {text!r}.')
    formula, system = as_function(model, text, "`budget`"), system_of(with_numbers(model, controls))
    inputs = formula.equations.inputs(formula.equations._rates[0])
    used = [name for name in controls if arrays.split(name)[0] in inputs]
    if not used and inputs.isdisjoint(model.states):
        raise ValueError(
            f"In `budget`: {text} holds no control and no state, so no policy can change it. "
            f"The controls are {listed(controls)}."
        )
    when = {tuple(sized_pulses(system, name)) for name in used}
    if len(when) > 1:
        raise ValueError(
            f"In `budget`: {text} mixes controls that act at different pulses, or between them, "
            "so it is neither one sum nor an integral. Give each a budget of its own."
        )
    pulses = when.pop() if when else (False,) * len(model.pulses)
    return Total(None if any(pulses) else formula, tuple(formula if x else None for x in pulses))


def read_limits(
    model: Model,
    controls: Mapping[str, tuple[float, float]],
    timeline: Timeline,
    given: Mapping[str, Any],
) -> tuple[tuple[Limit, ...], list[Total]]:
    """The limits that are `given` by argument, and the totals that must follow the states."""
    limits, totals, shapes = [], list[Total](), system_of(model).shapes
    names, states = list(controls), list(model.state_names)
    for argument, levels in given.items():
        if levels is not None and not isinstance(levels, Mapping):
            example = (names if argument == "budget" else states)[0]
            raise TypeError(f"`{argument}` maps names to numbers, as in {{{example!r}: 0.1}}.")
    budget = given["budget"] or {}
    plain = {key: value for key, value in budget.items() if _is_control(model, names, key)}
    for name, value in arrays.by_label(plain, shapes, "control", "budget").items():
        level, i = _level("budget", name, value), names.index(name)
        unit = abs(level) or max(map(abs, controls[name])) * timeline.spend[:, i].sum() or 1.0
        limits.append(Limit("budget", i, level, 1, unit, name, "budget"))
    for text in (key for key in budget if key not in plain):
        level, i = _level("budget", text, budget[text]), len(states) + len(totals)
        totals.append(_total(model, names, text))
        limits.append(Limit("total", i, level, 1, abs(level) or 1.0, text, "budget"))
    kinds = {"floor": ("path", -1), "ceiling": ("path", 1), "target": ("target", 1)}
    for argument, (kind, sign) in kinds.items():
        for name, value in arrays.by_label(
            given[argument] or {}, shapes, "state", argument
        ).items():
            if name not in states:
                raise ValueError(f"In `{argument}`: " + unknown("state", name, states))
            level, i = _level(argument, name, value), states.index(name)
            unit = abs(level) or abs(start_of(model)[i]) or 1.0
            limits.append(Limit(kind, i, level, sign, unit, name, argument))
    return tuple(limits), totals
