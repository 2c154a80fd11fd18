"""The levels at which states and outputs count as extinct."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._messages import unknown
from jaxeco.ensemble.grid import Grid
from jaxeco.ensemble.noisy.paths import Method
from jaxeco.system import arrays
from jaxeco.system.schedule import Time, number_or_text
from jaxeco.system.text.expression import CONSTANTS, names_in, parse
from jaxeco.system.tracing.per_capita import rests_at_zero


def check_levels(grid: Grid, below: Any, needed: bool) -> dict[str, Time]:
    """One for each state, and for each output if `below` names any; -inf where there is none."""
    system = grid.system
    shapes = system.state_shapes | dict.fromkeys(system.outputs.names, ())
    given = below if isinstance(below, Mapping) else dict.fromkeys(system.state_shapes, below)
    given = {} if below is None else arrays.by_label(given, shapes, "state or output", "below")
    numbers = [name for name, value in grid.model.params.items() if not np.ndim(value)]
    levels: dict[str, Time] = {
        k: 0.0 if system.is_population(k) else -math.inf for k in system.state_names
    }
    if given.keys() - levels.keys():
        levels |= dict.fromkeys(system.outputs.names, -math.inf)
    for name, value in given.items():
        level = levels[name] = number_or_text("A level in `below`", value)
        if isinstance(level, str):
            for other in set(names_in(parse(level))) - {*numbers, *CONSTANTS}:
                raise ValueError("In `below`: " + unknown("parameter", other, numbers))
        elif level < 0 and system.is_population(name):
            raise ValueError(f"The population {name} cannot fall to {level:g}. Give zero or more.")
    if needed and all(level == -math.inf for level in levels.values()):
        raise ValueError("Every state may be negative, so give the level that matters, as `below`.")
    return levels


def unreachable(grid: Grid, method: Method) -> list[str]:
    """A note, if no population could ever reach zero."""
    system, proportional = grid.system, getattr(method.scheme, "proportional", False)
    if system.triggers or system.schedule.pulses or not (proportional | ~system.populations).all():
        return []
    if not rests_at_zero(system.law.trace(np.float64), tuple(system.populations.tolist())):
        return []
    return [
        "Noise in proportion to a population never takes it to zero. Give the size at which it "
        "counts as extinct, as `below` (--below) or as the model's `cutoff`."
    ]
