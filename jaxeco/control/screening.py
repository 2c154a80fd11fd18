"""First guesses: many differently shaped schedules, run once each, and the best distinct ones."""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.special import expit

from jaxeco.control.objective import Objective, Problem
from jaxeco.ensemble.members import joined, take

_LANES = 512  # run together, which bounds the memory
_MEMBERS = 4  # of an uncertain sample, on which schedules are screened
_GLIMPSES = 8  # times at which two policies and their paths are compared
_FAR = 10  # a sketch that differs by more than this many spreads counts as no further off


def plain_guesses(problem: Problem, count: int) -> np.ndarray:
    """The middle, each bound, and then smooth random policies."""
    shape = (problem.timeline.pieces, problem.bounds.shape[1])
    waves = np.random.default_rng(0).uniform(0, 1, (2, count, 1, shape[1]))
    x = 0.5 + 0.5 * np.cos(
        2 * np.pi * (1.5 * waves[0] * np.linspace(0, 1, shape[0])[:, None] + waves[1])
    )
    x[:3] = np.array([0.5, 1, 0])[:count, None, None]
    # Under a budget the hard choice is when to spend it: evenly, at once, or at the last.
    for which, spend, full in _allowances(problem):
        own = x[..., which]
        own *= np.minimum(1, full / np.maximum(own @ spend, 1e-300))[:, None]
        own[1:2] = _until_spent(np.ones((1, len(spend))), spend, full)
        own[3:4, ::-1] = _until_spent(np.ones((1, len(spend))), spend[::-1], full)
    return x


def _allowances(problem: Problem) -> list[tuple[int, np.ndarray, float]]:
    """For each control with a budget, its position, `spend`, and the most that `x @ spend` is."""
    found = []
    for limit in (limit for limit in problem.limits if limit.kind == "budget"):
        (low, high), spend = problem.bounds[:, limit.which], problem.timeline.spend[:, limit.which]
        full = np.clip((limit.level - low * spend.sum()) / (high - low), 0, spend.sum())
        found.append((limit.which, spend, full))
    return found


def _until_spent(x: np.ndarray, spend: np.ndarray, full: float) -> np.ndarray:
    left = full - ((x * spend).cumsum(1) - x * spend)
    return (left / np.maximum(spend, 1e-300)).clip(0, x)


@functools.lru_cache(maxsize=4)
def _shapes(count: int, pieces: int, controls: int) -> np.ndarray:
    """Each control moves between two levels in one of several ways."""
    random, size = np.random.default_rng(0), (count, 1, controls)
    t = ((np.arange(pieces) + 0.5) / pieces)[:, None]

    def uniform(low: float = 0, high: float = 1) -> np.ndarray:
        return random.uniform(low, high, size)

    def level(bounds: float) -> np.ndarray:
        """A bound, with that chance. Or between, and often little: bounds tend to be generous."""
        between = np.choose(
            random.integers(0, 3, size), [uniform(), uniform() ** 2, uniform() ** 4]
        )
        return np.where(uniform() < bounds, uniform().round(), between)

    first, centre, width = uniform() ** 2, uniform(), uniform(0.1, 0.7) ** 2
    wave = sum(random.normal(size=size) * np.cos(np.pi * (k * t + uniform(0, 2))) for k in range(4))
    ways: Any = [
        0 * t,  # constant
        *[t > first] * 3,  # an early step: the most rapid approach to a state that is then held
        t > uniform(),
        abs(t - centre) < width,  # one pulse
        (t * uniform(1.5, 8) + uniform()) % 1 < uniform(0.1, 0.9),  # a train of them
        ((t - centre) / (4 * width) + 0.5).clip(0, 1),  # a ramp
        wave > 0,  # irregular switches
        expit(2 * wave),  # smooth
    ]
    mix, (a, b) = np.choose(random.integers(0, len(ways), size), ways), (level(0.7), level(0.25))
    b = np.where(a == b, 1 - a, b)
    return a * (1 - mix) + b * mix


def _candidates(problem: Problem, count: int) -> np.ndarray:
    """Four plain guesses, and shapes within the controls' own budgets: half are scaled down, and
    half stop when it is spent."""
    plain = plain_guesses(problem, 4)
    x = np.concatenate([plain, _shapes(count - 4, *plain.shape[1:])])
    for which, spend, full in _allowances(problem):
        scaled, stopped = x[4::2, :, which], x[5::2, :, which]
        scaled *= np.minimum(1, full / np.maximum(scaled @ spend, 1e-300))[:, None]
        stopped[:] = _until_spent(stopped, spend, full)
    return x


def _tried(objective: Objective, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's penalised cost, and a sketch `(control or state, time, row)` of what happens."""
    at, problem, pieces = objective.evaluate(x), objective.problem, x.shape[1]
    ends = np.array(sorted({round(k * pieces / _GLIMPSES) for k in range(_GLIMPSES + 1)}))
    controls = np.add.reduceat(x, ends[:-1], 1).T / np.diff(ends)[:, None]
    ys = at.ys[problem.timeline.edges[ends[1:]], : problem.states].swapaxes(0, 1)
    return at.value, np.concatenate([controls, ys.reshape(*ys.shape[:2], len(x), -1).mean(3)])


def _by_problem(tried: Any, problems: int) -> list[np.ndarray]:
    return [x.reshape(*x.shape[:-1], problems, -1) for x in tried]


def _distinct(values: np.ndarray, sketches: np.ndarray, pools: np.ndarray) -> np.ndarray:
    """Positions `(problem, pool)`, from `values (problem, row)` and sketches with those last axes.
    From each pool, which is so many of the best, comes the best that is at least half as far from
    those before it as any there is."""
    order, problems = np.argsort(values, 1, kind="stable"), np.arange(len(values))
    ranked = order + values.shape[1] * problems[:, None]
    points = np.empty(sketches.shape, np.float32)
    for sketch, own in zip(sketches, points, strict=True):
        offsets = sketch.reshape(len(sketch), -1).take(ranked, 1)
        offsets -= offsets[..., :1].copy()
        offsets[~(np.isfinite(offsets) & np.isfinite(values.take(ranked)))] = 0
        # The worse half may have run off to any size, so the better half sets the units.
        offsets /= np.ptp(offsets[..., : values.shape[1] // 2 + 1], axis=(0, 2))[:, None] + 1e-300
        offsets.clip(-_FAR, _FAR, own)
        np.log(own + np.sqrt(own**2 + 1), own)  # NumPy's `arcsinh` does not vectorise
    points, apart = (x.reshape(-1, *values.shape) for x in (points, np.empty_like(points)))
    picks, gaps = [np.zeros_like(problems)], np.full(values.shape, np.inf)
    for pool in pools[1:]:
        np.subtract(points, points[:, problems, picks[-1], None], apart)
        gaps = np.minimum(gaps, np.einsum("kpi,kpi->pi", apart, apart))
        gaps[problems, picks[-1]] = -1
        within = gaps[:, :pool]
        picks.append((within >= within.max(1, keepdims=True) / 4).argmax(1))
    return np.take_along_axis(order, np.column_stack(picks), 1)


def _on_few_members(objective: Objective) -> Objective:
    members = objective.problem.members
    some = np.linspace(0, members - 1, min(members, _MEMBERS)).round().astype(int)
    lanes = take(objective.lanes, (members * np.arange(objective.rows)[:, None] + some).ravel())
    rollout = objective.problem.rollout.with_room(_LANES)
    problem = dataclasses.replace(objective.problem, members=len(some), rollout=rollout)
    few = Objective(problem, lanes, objective.rows)
    few.scale, few.substeps = objective.scale, objective.substeps
    return few


def screened(objective: Objective, count: int, keep: int) -> np.ndarray:
    """`(problem, keep, piece, control)`, from `count` schedules. Each row is a problem."""
    objective = _on_few_members(objective)
    problem = objective.problem
    x = _candidates(problem, count)
    rows, batch = np.arange(objective.rows * count), _LANES // problem.members

    def run(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):  # which is set for each thread
            return _tried(objective.of_rows(some // count), x[some % count])

    parts = problem.rollout.engine.job.map(run, np.split(rows, rows[batch::batch]))
    values, sketches = _by_problem(joined(parts), objective.rows)
    # A valley may be deep although no guess in it is good, so later picks come from further down.
    pools = np.geomspace(max(keep, count / 16), count, keep).round().astype(int)
    return x[_distinct(values, sketches, pools)]


def shortlisted(objective: Objective, x: np.ndarray, problems: int, keep: int) -> np.ndarray:
    """The positions of the best `keep` distinct rows of each problem's."""
    values, sketches = _by_problem(_tried(objective, x), problems)
    picks = _distinct(values, sketches, np.full(keep, values.shape[1]))
    return (picks + values.shape[1] * np.arange(problems)[:, None]).ravel()
