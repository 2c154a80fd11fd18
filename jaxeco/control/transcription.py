"""How a control problem becomes a finite one: all that differs between a flow and a map."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxeco.control.costs import Accumulation, integrated, summed
from jaxeco.control.steps import Substep, generation, generation_back, runge_kutta, runge_kutta_back
from jaxeco.control.timeline import Timeline
from jaxeco.system import System


class Transcription(NamedTuple):
    timeline: Callable[..., Timeline]
    accumulation: Accumulation
    step: Callable[[Substep, Array, Array], Array]
    back: Callable[[Substep, Array, Array, Array], tuple[Array, Array]]
    """The step in reverse."""
    has_between: bool
    """Whether there are states between the ends of a segment, where a limit could be passed."""


_BY_DISCRETE = {
    False: Transcription(Timeline.of_events, integrated, runge_kutta, runge_kutta_back, True),
    True: Transcription(Timeline.of_generations, summed, generation, generation_back, False),
}


def transcription_of(system: System) -> Transcription:
    return _BY_DISCRETE[system.discrete]
