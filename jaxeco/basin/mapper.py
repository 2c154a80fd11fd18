"""Which attractor each of any number of starts reaches, at one set of parameter values."""

import copy
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxeco.attractors.classify import classify_in_parallel
from jaxeco.attractors.verdict import Verdict
from jaxeco.basin.attractors import Attractors
from jaxeco.basin.regions import KernelTraps, Trap
from jaxeco.ensemble.grid import scattered
from jaxeco.ensemble.members import Members, joined, take
from jaxeco.ensemble.starts import Starts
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
        self.attractors = Attractors(self._trapping([])[0], max_steps)  # with the pilots' kernel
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
        return self.label_made(Starts.listed(y0, self.varied))

    def label_made(self, starts: Starts) -> Labels:
        """As `label`, for starts that are only made where they are needed."""
        engine, pilots, out = self.evolution.engine, PILOTS, Labels.blank(starts.size)
        if not starts.size:
            return out

        def sweep_all(pool: _Pool, steps: int) -> _Pool:
            batches = engine.batches(len(pool[0]))
            return joined(engine.job.map(lambda x: self.sweep(take(pool, x), steps, out), batches))

        # Sweeping is far cheaper than classifying, but must leave that half of the steps.
        most = self.max_steps // 2
        swept = min(_FIRST_SWEEP if self.patience else 1, most)
        first = functools.partial(self._sweep_new, starts, swept, out)
        pool = joined(engine.job.map(first, engine.batches(starts.size)))
        while len(pool[0]):
            chosen = np.zeros(len(pool[0]), bool)
            chosen[spread(pilots, len(chosen))] = True
            index, members = take(pool, chosen)
            out.basin[index], out.status[index] = self._classify(starts.at(index)[0], members)
            pool, worthwhile = take(pool, ~chosen), self.patience > 0 and swept < most
            pilots *= 1 if worthwhile else 4
            while len(pool[0]) and worthwhile:
                before, steps = len(pool[0]), min(max(swept, _FIRST_SWEEP), most - swept)
                pool, swept = sweep_all(pool, steps), swept + steps
                worthwhile = swept < most and (swept < self.patience or len(pool[0]) < 0.8 * before)
        return out

    def start(self, y0: np.ndarray) -> Members:
        varied = tuple(np.repeat(value, y0.shape[1]) for value in self.varied)
        return self.evolution.start(y0, varied, self.max_steps)

    def _classify(self, starts: np.ndarray, members: Members) -> Labels:
        verdict, settled = classify_in_parallel(
            self._trapping([])[0], members, starts, self.max_steps
        )
        patience = min(self.max_steps, 16384)
        labels = self.attractors.register(verdict, settled, extent_of(starts, verdict), patience)
        found = self.attractors.found
        trapped = np.isin(
            labels, [x.attractor for x in self.attractors.traps if not found[x.attractor].family]
        )
        # A sweep could carry members across an equilibrium that attracts from one side only.
        worthwhile = trapped.mean() > 0.2 and not self.attractors.semi_stable
        self.patience = int(np.median(settled.state.steps[trapped])) + 1 if worthwhile else 0
        return Labels(labels, verdict.status)

    def _trapping(self, traps: list[Trap]) -> tuple[Evolution, bool]:
        """The evolution, with those `traps` in its kernel that most members reach; and whether
        they are all."""
        traps = sorted(traps, key=lambda x: -self.attractors.found[x.attractor].reached)
        regions, complete = KernelTraps.among(traps, self.evolution)
        return dataclasses.replace(self.evolution, regions=regions), complete

    def _sweep_new(self, starts: Starts, steps: int, out: Labels, batch: slice) -> _Pool:
        """As `sweep`, for members that have yet to start."""
        evolution, complete = self._trapping(self.attractors.traps)
        first = steps if complete else min(steps, 2 * self._least_stretch)
        arrivals, members = evolution.advance_new(starts, batch, first, self.max_steps)
        out.basin[batch] = label = arrivals.stopped_in
        self._note_extinctions(label[arrivals.by_extinction])
        self.evolution.engine.job.advance(len(label) - members.size)
        pool = (batch.start + np.flatnonzero(label < 0), members)
        streak = np.zeros((len(self.attractors.traps), members.size), np.int8)
        return self.sweep(
            self._retire(pool, streak, np.full(members.size, -1), out)[0], steps - first, out
        )

    @property
    def _least_stretch(self) -> int:
        """Steps between tests on the host. A round trip to an accelerator is dear."""
        return 48 if self.evolution.engine.layout.wide else 7

    def sweep(self, pool: _Pool, steps: int, out: Labels) -> _Pool:
        """Run members for about `steps` more, stopping each that falls into a trap."""
        (evolution, complete), spent = self._trapping(self.attractors.traps), 0
        streak = np.zeros((len(self.attractors.traps), len(pool[0])), np.int8)
        while len(pool[0]) and spent < steps:
            unseen = not complete or pool[1].tier.any()  # only the fast tier's kernel has traps
            stretch = min(max(self._least_stretch, spent // 3) if unseen else steps, steps - spent)
            arrivals = evolution.advance(pool[1], stretch, self.max_steps)
            pool, streak = self._retire(pool, streak, arrivals.stopped_in, out)
            spent += stretch
        return pool

    def _retire(
        self, pool: _Pool, streak: np.ndarray, label: np.ndarray, out: Labels
    ) -> tuple[_Pool, np.ndarray]:
        """Record the members that have a `label`, or have failed, or are in any trap now, and give
        the rest. `streak (trap, member)` counts the visits in a row."""
        index, state = pool[0], pool[1].state
        if not len(index):
            return pool, streak
        for row, trap in zip(streak, self.attractors.traps, strict=True):
            with np.errstate(all="ignore"):
                row[:] = (row + 1) * trap.holds(state)
            label[row >= trap.visits] = trap.attractor
        label[failed := state.status != Status.OK.value] = -1
        out.basin[index], out.status[index] = label, state.status
        died = ~np.isnan(state.extinct_at).all(0)
        self._note_extinctions(label[died & came_from_inside(state, self.evolution.populations)])
        over = (label >= 0) | failed
        self.evolution.engine.job.advance(int(np.count_nonzero(over)))
        return take((pool, streak), ~over)

    def _note_extinctions(self, labels: np.ndarray) -> None:
        """An attractor that members reach from inside, by dying out on the way, is a true one."""
        for number in np.flatnonzero(np.bincount(labels + 1)[1:]):
            verdict = self.attractors.found[number].verdict
            verdict.stable[0] = True
            verdict.lyapunov[verdict.lyapunov > 0] = np.nan if verdict.duration[0] == 0 else 0
