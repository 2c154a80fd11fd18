"""The stretches of a control problem: pieces of constant control, cut into smooth segments."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxeco._messages import listed
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.switching.survey import switch_times
from jaxeco.system import Model, System, system_of
from jaxeco.system.numbers import start_of

_PIECES = 100
_MOST_EVENTS = 20_000


def _events(model: Model, start: float, end: float) -> list[np.ndarray]:
    """The times of each series that lie after `start`, and not after `end`."""
    found, slack = [], 1e-14 * max(abs(start), abs(end))
    for firsts, every, endless in system_of(model).schedule.series(model.params):
        times = np.array(firsts, float)
        if every is not None:
            if len(times) * (end - start) / every > _MOST_EVENTS:
                raise ValueError(
                    f"There are over {_MOST_EVENTS:,} pulses or breaks before t_end. Shorten the "
                    "horizon, or model frequent pulses as a steady rate."
                )
            past = np.floor((start - times) / float(every))
            counts = (past if endless else np.maximum(past, 0))[:, None]
            counts = counts + np.arange((end - start) // float(every) + 3)
            times = (times[:, None] + counts * float(every)).ravel()
        found.append(np.sort(times[(start + slack < times) & (times <= end + slack)]))
    return found


def _switches(model: Model, start: float, end: float) -> np.ndarray:
    """The times at which the equations switch, at the model's own values."""
    with jax.enable_x64(True):
        field = VectorField(Configuration(system_of(model)), list(model.params.values()))
        return switch_times(field, start_of(model), start, end)


def _reads(system: System, name: str) -> bool:
    program = system.trace(np.float64)
    return not program.downstream({2 + system.param_names.index(name)}).isdisjoint(program.outputs)


def sized_pulses(system: System, name: str) -> np.ndarray:
    """Which pulses a control acts through, if it acts in no other way."""
    return np.array([_reads(jump, name) and not _reads(system, name) for jump in system.jumps])


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A pulse ends a segment, and takes the controls of that segment's piece."""

    times: np.ndarray
    edges: np.ndarray
    """The position among `times` at which each piece starts, and then the last."""
    fires: np.ndarray
    """`(segment, pulse)`: which pulses act at the end of each segment."""
    spend: np.ndarray
    """`(piece, control)`: what a unit of control takes from its budget."""

    @property
    def pieces(self) -> int:
        return len(self.edges) - 1

    @functools.cached_property
    def piece_of(self) -> np.ndarray:
        """For each segment."""
        return np.repeat(np.arange(self.pieces), np.diff(self.edges))

    def refined(self, cuts: int) -> "Timeline":
        """The same pieces, with each segment cut into so many."""
        times = self.times[:-1, None] + np.diff(self.times)[:, None] * np.arange(cuts) / cuts
        fires = np.zeros((times.size, self.fires.shape[1]), bool)
        fires[cuts - 1 :: cuts] = self.fires
        return Timeline(np.append(times, self.times[-1]), self.edges * cuts, fires, self.spend)

    @classmethod
    def of_generations(
        cls,
        model: Model,
        controls: Sequence[str],
        _varied: Sequence[str],
        span: tuple[float, float],
        pieces: int | None,
        _split: int,
    ) -> "Timeline":
        """For a map: a segment for each step. By default each is a piece too."""
        system_of(model).check_times(span)
        times = np.arange(float(span[0]), span[1] + 1)
        steps = len(times) - 1
        if steps > _MOST_EVENTS or (pieces or 0) > steps:
            raise ValueError(
                f"A map's horizon may have up to {_MOST_EVENTS:,} steps, and no more `pieces` than "
                f"steps. This one has {steps:,}."
            )
        edges = np.linspace(0, steps, (pieces or steps) + 1).round().astype(int)
        spend = np.diff(times[edges])[:, None].repeat(len(controls), 1)
        return cls(times, edges, np.zeros((steps, 0), bool), spend)

    @classmethod
    def of_events(
        cls,
        model: Model,
        controls: Sequence[str],
        varied: Sequence[str],
        span: tuple[float, float],
        pieces: int | None,
        split: int,
    ) -> "Timeline":
        """Equal pieces of `split` segments, cut again at every event. By default, controls that
        act only through pulses get one piece for each pulse."""
        system, (start, end) = system_of(model), span
        if timing := sorted(system.schedule.parameters & {*controls, *varied}):
            raise ValueError(
                f"{listed(timing)} sets the time of a pulse or a break, which optimal_control "
                "needs to be the same throughout. Control their size, and loop over their times."
            )
        events, count = _events(model, start, end), len(system.jumps)
        pulsed = [sized_pulses(system, name) for name in controls]
        tiny = 1e-13 * max(abs(start), abs(end))
        own = np.sort(
            np.concatenate([[], *(events[i] for i in range(count) if any(x[i] for x in pulsed))])
        )
        if pieces is None and all(x.any() for x in pulsed) and len(own):
            borders = np.concatenate([[start], own[:-1][np.diff(own) > tiny], [end]])
        else:
            borders = np.linspace(start, end, (pieces or _PIECES) + 1)
        cuts = borders[:-1, None] + np.diff(borders)[:, None] * np.arange(split) / split
        # A sliver before each pulse shows the states that it acts on to any floor or ceiling.
        before = [times - 1e3 * tiny for times in events[:count]]
        times = np.concatenate([cuts.ravel(), [end], *events, *before])
        switches = _switches(model, start, end)
        switches = switches[abs(switches[:, None] - times).min(1) > tiny]
        times = np.sort(np.append(times, switches).clip(start, end))
        times = times[np.append(np.diff(times) > tiny, True)]  # of two that coincide, the later

        def place(some: np.ndarray) -> np.ndarray:
            return np.searchsorted(times, some - tiny).clip(0, len(times) - 1)

        fires = np.zeros((len(times) - 1, count), int)
        for i in range(count):
            np.add.at(fires[:, i], place(events[i]) - 1, 1)
        if (fires > 1).any():
            raise ValueError("A pulse is due twice at one time. Make those two one pulse.")
        edges = place(borders)
        spend = [
            np.add.reduceat(fires[:, x].any(1), edges[:-1], dtype=float)
            if x.any()
            else np.diff(borders)
            for x in pulsed
        ]
        return cls(times, edges, fires > 0, np.column_stack(spend))
