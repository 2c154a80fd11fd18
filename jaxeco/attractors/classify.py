"""Attractor classification: follow members, in rounds that double in length, to a verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeco.attractors.chaos import CHAOS
from jaxeco.attractors.cycle import LIMIT_CYCLE, PERIODIC_POINT
from jaxeco.attractors.equilibrium import HELD_AT_REST, attracted
from jaxeco.attractors.escape import escaping
from jaxeco.attractors.heteroclinic import HETEROCLINIC
from jaxeco.attractors.invasion import check_faces
from jaxeco.attractors.torus import TORUS
from jaxeco.attractors.verdict import Verdict
from jaxeco.attractors.waiting import skip_waits
from jaxeco.attractors.window import WINDOW_RTOL, History, WindowTest, next_window
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine
from jaxeco.ensemble.members import Members, joined, put, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.iterated import Map, PeriodicMap
from jaxeco.evolution.stroboscopic import StroboscopicMap
from jaxeco.integrate.status import Status
from jaxeco.local.stability import spectrum

MAX_STEPS = 200_000
_FIRST_ROUND = 48
_TRANSIENT = 300  # steps; most equilibria are known by then, and need no second kernel


class _Tests(NamedTuple):
    """How the attractors of one kind of evolution are recognised."""

    of_windows: tuple[WindowTest, ...]
    """Tried in turn."""
    of_states: Callable[[Any, Members, np.ndarray, bool], Verdict] | None = None
    """Needs only the present states. Where there is one, it alone is tried at first."""


_TESTS: dict[type, _Tests] = {
    Flow: _Tests((HELD_AT_REST, LIMIT_CYCLE, CHAOS, TORUS), attracted),
    **dict.fromkeys((StroboscopicMap, PeriodicMap, Map), _Tests((PERIODIC_POINT, CHAOS, TORUS))),
}


def _judge_window(
    evolution: Evolution, members: Members, history: History, steps: int, max_steps: int
) -> Verdict:
    """Observe `members` for about `steps` steps, update `history`, and give any verdicts."""
    given, verdict = evolution, Verdict.blank(*history.top.shape)
    evolution, engine = given.tightened(WINDOW_RTOL), given.engine
    engine.compile_meanwhile(Engine.review, engine, take(members, slice(1)))
    with np.errstate(all="ignore"):  # absent species are -inf, and what is unknown is NaN
        window = next_window(evolution, members, history, steps, max_steps)

        def apply(test: WindowTest) -> None:
            if (chosen := test.suspects(evolution, window) & ~verdict.known).any():
                put(
                    verdict,
                    chosen,
                    test.judge(given.tightened(test.rtol), some := take(window, chosen)),
                )
                put((members, window.now), chosen, (some.members, some.now))

        for test in _TESTS[type(evolution)].of_windows:
            apply(test)
        check_faces(evolution, window, verdict)
        apply(HETEROCLINIC)  # only an orbit that settles nowhere is tried
        unsure = np.flatnonzero(~verdict.known)
        members.state.status[unsure[escaping(evolution, take(window, unsure))]] = Status.UNBOUNDED
    put(verdict, ~verdict.known, Verdict.blank(len(history.top), 1))
    put(history, slice(None), window.now)
    return verdict


def _try_equilibria(flow: Any, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> None:
    flow.linearise(y.T, varied)
    spectrum(flow, y.T, varied, 1 + abs(y.T))


def _first_sizes(evolution: Evolution, starts: np.ndarray) -> np.ndarray:
    """Where an angle or a counter starts says nothing about its size."""
    system, sizes = evolution.engine.system, evolution.engine.sizes[:, None]
    return np.where((system.is_angle | evolution.invariants.counters)[:, None], sizes, abs(starts))


def classify(evolution: Evolution, members: Members, starts: np.ndarray, max_steps: int) -> Verdict:
    """The verdict on each of `members`, which began at `starts (state, member)`.

    Each member's tier and count of steps are left at what it needed.
    """
    verdict, history, given = (
        Verdict.blank(*starts.shape),
        History.new(_first_sizes(evolution, starts)),
        members,
    )
    members, index = take(members, slice(None)), np.arange(members.size)
    spent, of_states, n = 0, _TESTS[type(evolution)].of_states, len(starts)
    # Among many species some are slow, and a test or a window costs many plain steps.
    steps, transient = _FIRST_ROUND * min(max(1, n // 12), 8), _TRANSIENT * min(max(1, n - 8), 64)
    if of_states:
        first = take((starts, members.varied), slice(1))
        evolution.engine.compile_meanwhile(_try_equilibria, evolution, *first)
    while len(index):
        if of_states and spent < transient:
            if spent >= 2 * _TRANSIENT:
                skip_waits(cast(Flow, evolution), members, history.scale)
            evolution.advance(members, steps, max_steps)
            found = Verdict.blank(len(starts), len(index))
        else:
            found = _judge_window(evolution, members, history, steps, max_steps)
        state = members.state
        np.fmax(history.top, abs(state.y), out=history.top)
        if of_states and (unsure := (state.status == Status.OK) & ~found.known).any():
            some, scale = take((members, history.scale), unsure)
            put(found, unsure, of_states(evolution, some, scale, spent >= _TRANSIENT))
        hopeless = (state.logged & (state.u < CRITERIA.hopeless_depth)).any(0)
        hopeless &= spent > 8 * _TRANSIENT
        failed = (state.status != Status.OK) & ~hopeless & ~found.known
        found.status[hopeless] = Status.INCONCLUSIVE
        found.status[found.known] = Status.OK
        found.status[failed] = state.status[failed]
        over = (
            found.known | failed | hopeless | (state.steps >= max_steps) | (spent > 8 * max_steps)
        )
        put(verdict, index[over], take(found, over))
        given.tier[index], given.state.steps[index] = members.tier, state.steps
        evolution.engine.job.advance(over.sum())
        members, history, index = take((members, history, index), ~over)
        spent += steps
        steps = min(spent // (3 if _TRANSIENT < spent < transient else 1), max_steps, 2**28)
    return verdict


def classify_in_parallel(
    evolution: Evolution, members: Members, starts: np.ndarray, max_steps: int
) -> tuple[Verdict, Members]:
    """`classify` on all threads. The members are returned with the tier and steps they needed."""
    job, layout = evolution.engine.job, evolution.engine.layout

    def work(batch: slice) -> tuple[Verdict, Members]:
        some = take(members, batch)
        return classify(evolution, some, starts[:, batch], max_steps), some

    # A batch shares its tests of equilibria, and the rounds of its last few members.
    most = max(layout.capacity, min(2048, 2**22 // len(starts) ** 2))
    return joined(job.map(work, job.batches(members.size, most, max(256, layout.lanes))))
