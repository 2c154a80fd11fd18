"""The search for an optimum: screen thousands of candidates, and polish the best unlike ones."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.inference.fitting.least_squares import (
    Misfit,
    Objective,
    Solution,
    levenberg_marquardt,
)
from jaxeco.inference.fitting.likelihood import Likelihood
from jaxeco.inference.fitting.observations import Observations
from jaxeco.inference.fitting.prediction import Predictor
from jaxeco.inference.fitting.unknowns import Unknowns

ITERATIONS = 200
REACH = 3.5 * np.log(10)
"""How far from its guess an unknown is screened, in e-folds."""
_CANDIDATES, _POOL = 4096, 128  # screened in a round; and of those, improved
_WORK = 2**14  # states and derivatives in a pool, beyond which it shrinks
_ROUNDS = 5
_RTOL = 1e-6  # of candidates
_HORIZONS = (0.15, 0.3, 0.5, 0.75, 1.0)


@dataclasses.dataclass(frozen=True)
class _Magnitudes:
    """A loss on the orders of magnitude, which still has a slope where a prediction is far too
    small. Each row sees the observations up to its own horizon."""

    y: np.ndarray
    unit: np.ndarray
    """`(observation,)`: below this, a value is as good as zero."""
    lateness: np.ndarray
    """`(observation,)`: from 0 to 1 within its data set."""
    horizon: np.ndarray

    @classmethod
    def of(cls, observations: Observations) -> "_Magnitudes":
        y, design = observations.value, observations.design
        unit, lateness = np.ones(len(y)), np.zeros(len(y))
        for own in observations.observed.values():
            sizes = abs(y[own][y[own] != 0])
            if len(sizes):  # the logarithm of a series that changes sign would be mostly noise
                unit[own] = np.median(sizes) if y[own].min() < 0 else sizes.min() / 2
        for own in observations.runs.values():
            order = np.unique(design.time[own], return_inverse=True)[1]
            lateness[own] = np.maximum(order - 2, 0) / max(order.max(), 1)
        return cls(y, unit, lateness, np.ones(1))

    def until(self, horizon: Any) -> "_Magnitudes":
        return dataclasses.replace(self, horizon=np.atleast_1d(horizon))

    def of_rows(self, rows: Any) -> "_Magnitudes":
        return self if len(self.horizon) == 1 else self.until(self.horizon[rows])

    def misfit(self, mu: np.ndarray) -> Misfit:
        used = self.lateness <= self.horizon[:, None]
        residuals = np.where(used, np.arcsinh(mu / self.unit) - np.arcsinh(self.y / self.unit), 0)
        slopes = np.where(used, 1 / np.hypot(mu, self.unit), 0)
        return Misfit((residuals**2).sum(1), residuals, slopes)


def _first_seen(unknowns: Unknowns, observations: Observations) -> np.ndarray:
    """The coordinate of each free start at its first observation, and otherwise NaN."""
    values, observed = np.full(unknowns.size, np.nan), observations.observed
    for dataset, index in reversed(list(enumerate(unknowns.index))):
        for name, i in zip(unknowns.names, index, strict=True):
            own = observed.get(name, np.zeros(0, int))
            first = observations.value[own[observations.design.dataset[own] == dataset]][:1]
            values[i] = first[0] if first.any() else values[i]
    return unknowns.coordinates(values.clip(*unknowns.limits))


def _candidates(
    unknowns: Unknowns, seen: np.ndarray, best: np.ndarray, count: int, rng: Any
) -> np.ndarray:
    """Near the guess and far from it, evenly in the logarithm; and some that keep part of `best`.
    Most have any start that was `seen` at about that."""
    shape, (low, high) = (count, unknowns.size), unknowns.limits
    reach = rng.choice([1.2, REACH / 2, REACH], (count, 1), p=[0.1, 0.2, 0.7])
    size = np.where(unknowns.guess == 0, 1, unknowns.guess) * np.exp(
        reach * rng.uniform(-1, 1, shape)
    )
    values = size * np.where((low < 0) & (high > 0) & (rng.random(shape) < 0.35), -1, 1)
    # What is out of bounds is drawn again between them, or reflected.
    share = rng.random(shape)
    inside = np.where(low > 0, low * (high / low) ** share, low + (high - low) * share)
    inside = np.where(
        np.isfinite(inside), inside, np.where(values < low, low + abs(size), high - abs(size))
    )
    x = unknowns.coordinates(np.where((values < low) | (values > high), inside, values))
    # Unknowns of one name are mostly alike in all data sets.
    x[:, unknowns.index] = np.where(
        rng.random((count, 1, 1)) < 0.8, x[:, unknowns.index[:1]], x[:, unknowns.index]
    )
    informed = (rng.random((count, 1)) < 0.8) & np.isfinite(seen)
    x = np.where(informed, seen + rng.normal(0, 0.1, shape), x)
    kept = rng.random(shape) < rng.choice([0, 0.6, 1], (count, 1), p=[0.7, 0.2, 0.1])
    return np.where(kept, best + rng.normal(0, 0.5, shape), x).clip(*unknowns.edges)


def _unlike(values: np.ndarray, points: np.ndarray, radius: Any, count: int) -> np.ndarray:
    """The rows of the lowest finite `values` whose `points` lie a `radius` from any lower one's."""
    rows = np.argsort(values)[: np.isfinite(values).sum()][: 32 * count]
    radius, chosen = np.broadcast_to(radius, len(values)), list[int]()
    while len(rows) and len(chosen) < count:
        chosen.append(first := rows[0])
        rows = rows[np.linalg.norm(points[rows] - points[first], axis=1) > radius[first]]
    return np.array(chosen, int)


def _screen(
    predictor: Predictor, losses: list[Any], x: np.ndarray, shapes: _Magnitudes, count: int
) -> list[np.ndarray]:
    """For each of the `losses`, the best `count` candidates whose predictions are unlike."""
    sample = np.linspace(0, len(shapes.y) - 1, min(len(shapes.y), 64)).astype(int)

    @np.errstate(all="ignore")
    def work(batch: slice) -> tuple[np.ndarray, ...]:
        mu = predictor.values(x[batch])
        shape = np.nan_to_num(shapes.misfit(mu).residuals[:, sample])
        return shape, *(loss.misfit(mu).value for loss in losses)

    parts = predictor.engine.job.map(work, predictor.batches(len(x), False))
    shape, *values = map(np.concatenate, zip(*parts, strict=True))
    radius = 0.1 * np.linalg.norm(shape, axis=1)
    return [x[_unlike(value, shape, radius, count)] for value in values]


def _explore(
    rough: Predictor, likelihood: Likelihood, magnitudes: _Magnitudes, x: np.ndarray, pool: int
) -> np.ndarray:
    """The best of the candidates `x`, each near the bottom of its valley: the unlike ones first,
    from the lowest."""
    edges, losses = rough.unknowns.edges, [magnitudes.until(_HORIZONS[0]), magnitudes, likelihood]
    early, whole, likely = _screen(rough, losses, x, magnitudes, pool // 2)
    x, likely = np.vstack([early, whole[: pool * 3 // 8]]), likely[: pool // 8 + 1]
    # Oscillations make false minima, so some rows meet the data a stretch at a time.
    for horizon in _HORIZONS if len(x) else ():
        loss = magnitudes.until(np.where(np.arange(len(x)) < len(early), horizon, 1))
        x = levenberg_marquardt(
            Objective(rough, loss), x, edges, 12 if horizon == _HORIZONS[0] else 5
        ).x
    if not len(x := np.vstack([x, likely])):
        return x
    found = levenberg_marquardt(Objective(rough, likelihood), x, edges, 15)
    unlike = _unlike(found.value, found.x, 0.1, pool)
    return found.x[np.append(unlike, np.setdiff1d(np.flatnonzero(found.value < np.inf), unlike))]


def best_of(found: Solution, origin: np.ndarray) -> int:
    """The row to report: of those that are equally good, the converged one nearest the guess."""
    tied = found.value <= found.value.min() + CRITERIA.same_deviance / 100
    distance = np.linalg.norm(found.x - origin, axis=1).round(3)
    return int(np.lexsort([found.value, distance, ~found.done, ~tied])[0])


def search(
    objective: Objective,
    likelihood: Likelihood,
    observations: Observations,
    restarts: int,
    seed: int,
) -> Solution:
    """All the rows that were polished. The first began at the guess.

    Rounds go on until one, with fresh candidates, finds nothing better.
    """
    predictor, rng = objective.predictor, np.random.default_rng(seed)
    unknowns, level = predictor.unknowns, 0
    guess, edges = unknowns.coordinates(unknowns.guess), unknowns.edges
    if restarts == 1:
        return levenberg_marquardt(objective, guess[None], edges, ITERATIONS)
    magnitudes, seen = _Magnitudes.of(observations), _first_seen(unknowns, observations)
    work = predictor.grid.system.size * (1 + len(unknowns.names)) * len(unknowns.index)
    pool = max(2 * restarts, min(_POOL, _WORK // work))
    rounds, best, before = list[Solution](), guess, np.inf
    for _ in range(_ROUNDS):
        x = _candidates(unknowns, seen, best, _CANDIDATES * pool // _POOL, rng)
        x = _explore(predictor.cheaper(level, _RTOL), likelihood, magnitudes, x, pool)
        nearby = rng.normal(best, 1, (restarts, len(best))).clip(*edges)  # if few were usable
        x = np.vstack([best, x, nearby])[:restarts]
        rounds.append(levenberg_marquardt(objective, x, edges, ITERATIONS, race=True))
        found = Solution(*map(np.concatenate, zip(*rounds, strict=True)))
        leader = best_of(found, guess)
        best, needed = found.x[leader], predictor.level_for(found.x[leader], _RTOL)
        gained = found.value[leader] < before - CRITERIA.same_deviance
        if found.done[leader] and not gained and needed <= level:
            break
        level, before = min(max(level, needed), level + 1), found.value[leader]
    return found
