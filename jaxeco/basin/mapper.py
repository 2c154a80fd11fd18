"""Which attractor each of any number of starts reaches, at one set of parameter values."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxeco.attractors.classify import classify_in_parallel
from jaxeco.attractors.verdict import Verdict
from jaxeco.basin.attractors import Attractors
from jaxeco.ensemble.grid import scattered
from jaxeco.ensemble.members import Members, joined, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import came_from_inside
from jaxeco.integrate.status import Status
from jaxeco.system import scales

PILOTS = 64
_FIRST_SWEEP = 128  # steps

_Pool = tuple[np.ndarray, Members]
"""Members that have no label yet, and their numbers."""


class Labels(NamedTuple):
    """For each start."""

    basin: np.ndarray
    """A position in the mapper's `attractors.found`, or -1."""
    status: np.ndarray

    @classmethod
    def blank(cls, count: int) -> "Labels":
        return cls(np.full(count, -1, np.int32), np.zeros(count, np.int8))


def spread(count: int, among: int) -> np.ndarray:
    """The positions of a pilot sample: all, if there are few."""
    return np.arange(among) if count >= among else scattered(count, among)


def extent_of(starts: np.ndarray, verdict: Verdict) -> np.ndarray:
    """The size of each state `(state, member)`, over some starts and what they reached."""
    size = scales.of_states(np.hstack([starts, verdict.low, verdict.high]))
    return np.broadcast_to(size[:, None], starts.shape)


class Mapper:
    """Labels starts, and keeps what it learns for the next ones.

    A pilot sample is classified, and each attractor found gets a trapping region. The rest only
    run until they enter one. Those that do not are sampled again, so that no basin is missed.
    """

    def __init__(
        self, evolution: Evolution, max_steps: int, varied: tuple[np.ndarray, ...] = ()
    ) -> None:
        """`varied` has one value of each varied parameter."""
        self.evolution, self.max_steps, self.varied = evolution, max_steps, varied
        self.attractors = Attractors(evolution, max_steps)
        self.patience = 0
        """The steps that the latest pilots took to end where there is a trap; zero if few did."""

    def fork(self, evolution: Evolution | None = None) -> "Mapper":
        """A mapper that knows what this one does, and whose discoveries are its own."""
        other = copy.copy(self)
        other.evolution = evolution or self.evolution
        other.attractors = self.attractors.fork()
        return other

    def classify(self, y0: np.ndarray) -> Labels:
        """Follow each of a few starts `(state, member)` to a verdict."""
        return self._classify(y0, self.start(y0))

    def label(self, y0: np.ndarray) -> Labels:
        """Label the starts `y0 (state, member)`, adding any attractor that is new."""
        return self.label_made(y0.shape[1], lambda index: y0[:, index])

    def label_made(self, count: int, starts: Callable[[np.ndarray], np.ndarray]) -> Labels:
        """As `label`, for `count` starts that `starts(numbers)` makes when they are needed."""
        job, layout, pilots = self.evolution.engine.job, self.evolution.engine.layout, PILOTS
        out = Labels.blank(count)
        if not count:
            return out

        def fresh(batch: slice) -> _Pool:
            index = np.arange(batch.start, batch.stop)
            return index, self.start(starts(index))

        def sweep_all(cut: Callable[[slice], _Pool], count: int, steps: int) -> _Pool:
            batches = job.batches(count, 2 * layout.capacity, layout.lanes)
            return joined(job.map(lambda batch: self.sweep(cut(batch), steps, out), batches))

        # Sweeping is far cheaper than classifying, but must leave that half of the steps.
        most = self.max_steps // 2
        swept = min(_FIRST_SWEEP if self.patience else 1, most)
        pool = sweep_all(fresh, count, swept)
        while len(pool[0]):
            chosen = np.zeros(len(pool[0]), bool)
            chosen[spread(pilots, len(chosen))] = True
            index, members = take(pool, chosen)
            out.basin[index], out.status[index] = self._classify(starts(index), members)
            pool, worthwhile = take(pool, ~chosen), self.patience > 0 and swept < most
            pilots *= 1 if worthwhile else 4
            while len(pool[0]) and worthwhile:
                before, steps = len(pool[0]), min(max(swept, _FIRST_SWEEP), most - swept)
                pool, swept = sweep_all(functools.partial(take, pool), before, steps), swept + steps
                worthwhile = swept < most and (swept < self.patience or len(pool[0]) < 0.8 * before)
        return out

    def start(self, y0: np.ndarray) -> Members:
        varied = tuple(np.repeat(value, y0.shape[1]) for value in self.varied)
        return self.evolution.start(y0, varied, self.max_steps)

    def _classify(self, starts: np.ndarray, members: Members) -> Labels:
        verdict, settled = classify_in_parallel(self.evolution, members, starts, self.max_steps)
        patience = min(self.max_steps, 16384)
        labels = self.attractors.register(verdict, settled, extent_of(starts, verdict), patience)
        found = self.attractors.found
        trapped = np.isin(labels, [i for i, _ in self.attractors.traps if not found[i].family])
        # A sweep could carry members across an equilibrium that attracts from one side only.
        worthwhile = trapped.mean() > 0.2 and not self.attractors.semi_stable
        self.patience = int(np.median(settled.state.steps[trapped])) + 1 if worthwhile else 0
        return Labels(labels, verdict.status)

    def sweep(self, pool: _Pool, steps: int, out: Labels) -> _Pool:
        """Run members for about `steps` more, stopping each that falls into a trap."""
        (index, members), traps, spent = pool, self.attractors.traps, 0
        streak = np.zeros((len(traps), len(index)), np.int8)
        least = (
            48 if self.evolution.engine.layout.wide else 8
        )  # a round trip to an accelerator is dear
        while len(index) and spent < steps:
            stretch = min(max(least if spent else least * 7 // 4, spent // 3), steps - spent)
            self.evolution.advance(members, stretch, self.max_steps)
            state, label, spent = members.state, np.full(len(index), -1, np.int32), spent + stretch
            for row, (number, trap) in zip(streak, traps, strict=True):
                caught = trap.holds(state)
                if trap.visits > 1:
                    row[:] = (row + 1) * caught
                    caught = row >= trap.visits
                np.putmask(label, caught, number)
            over = (label >= 0) | (state.status != 0)
            if over.any():
                self._record(index, members, label, out)
                self.evolution.engine.job.advance(int(np.count_nonzero(over)))
                index, members, streak = take((index, members, streak), ~over)
        return index, members

    def _record(self, index: np.ndarray, members: Members, label: np.ndarray, out: Labels) -> None:
        state = members.state
        if state.status.any():
            label[state.status != Status.OK] = -1
            out.status[index] = state.status
        out.basin[index] = label
        # An attractor that members reach from inside, by dying out on the way, is a true one.
        died = ~np.isnan(state.extinct_at)
        if died.any():
            inside = came_from_inside(state, self.evolution.populations)
            for number in np.unique(label[inside & died.any(0) & (label >= 0)]):
                verdict = self.attractors.found[number].verdict
                verdict.stable[0] = True
                verdict.lyapunov[verdict.lyapunov > 0] = np.nan if verdict.duration[0] == 0 else 0
