"""Nonlinear least squares from many starts at once, by Levenberg and Marquardt's method."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.inference.fitting.prediction import Predictor

_REVIEW = 10  # iterations after which a row that is far behind may be given up


class Misfit(NamedTuple):
    """A `value (row,)` that changes as the sum of squared `residuals (row, observation)` does."""

    value: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray
    """Of the residuals, by the predictions."""


class Loss(Protocol):
    """A way to compare predictions `(row, observation)` with data, which may differ by row."""

    def of_rows(self, rows: Any) -> "Loss": ...

    def misfit(self, mu: np.ndarray) -> Misfit: ...


class Quadratic(NamedTuple):
    """Gauss and Newton's model of an objective, at one point for each row."""

    value: np.ndarray
    """Infinite where a run fails."""
    squares: np.ndarray
    noise: np.ndarray
    """A gain below this is the error of integration."""
    gradient: np.ndarray
    normal: np.ndarray


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss, as a function of the unknowns `x (row, unknown)`."""

    predictor: Predictor
    loss: Loss

    def values(self, x: np.ndarray) -> np.ndarray:
        def work(batch: slice) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self.loss.of_rows(batch).misfit(self.predictor.values(x[batch])).value

        parts = self.predictor.engine.job.map(work, self.predictor.batches(len(x), False))
        return np.nan_to_num(np.concatenate(parts), nan=np.inf, posinf=np.inf)

    def quadratic(self, x: np.ndarray, rows: np.ndarray) -> Quadratic:
        """At the points of some `rows`."""

        @np.errstate(all="ignore")
        def work(batch: slice) -> Quadratic:
            mu, jacobian = self.predictor.linearised(x[batch])
            value, residuals, slopes = self.loss.of_rows(rows[batch]).misfit(mu)
            jacobian = np.where(slopes[..., None] == 0, 0, jacobian * slopes[..., None])
            normal = jacobian.transpose(0, 2, 1) @ jacobian
            usable = np.isfinite(value) & np.isfinite(normal).all((1, 2))
            # Far from the data, the slope says nothing of how well they could be met.
            near = abs(slopes * mu) * (abs(residuals) < abs(slopes * mu) / 2)
            return Quadratic(
                np.where(usable, value, np.inf),
                (residuals**2).sum(1),
                (100 * self.predictor.rtol) ** 2 * np.nansum(near**2, 1),
                np.einsum("sij,si->sj", jacobian, residuals),
                normal,
            )

        parts = self.predictor.engine.job.map(work, self.predictor.batches(len(x), True))
        return Quadratic(*map(np.concatenate, zip(*parts, strict=True)))


class Solution(NamedTuple):
    """Where each row has ended."""

    x: np.ndarray
    value: np.ndarray
    gain: np.ndarray
    """What an undamped step could still take from the value."""
    done: np.ndarray

    @property
    def settled(self) -> np.ndarray:
        """At an optimum for all statistical purposes, if not to the last digit."""
        return self.done | (self.gain < CRITERIA.same_deviance / 10)


def _steps(at: Quadratic, moving: np.ndarray, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The damped step of the `moving` unknowns, and the gain of an undamped one."""
    gradient, size = np.where(moving, at.gradient, 0), moving.shape[1]
    normal = _linalg.restrict(at.normal, moving, 0.0)
    ridge = np.eye(size) * (np.einsum("sii->s", normal)[:, None, None] / size + 1e-300)
    gain = (gradient * _linalg.solve(normal + 1e-13 * ridge, gradient)).sum(1)
    step = -np.nan_to_num(_linalg.solve(normal + damping[:, None, None] * ridge, gradient))
    return step / np.maximum(1, abs(step).max(1))[:, None], gain


def levenberg_marquardt(
    objective: Objective, x: np.ndarray, limits: Any, iterations: int, race: bool = False
) -> Solution:
    """From all of `x (row, unknown)` at once, within `limits`, which may differ by row.

    In a `race`, a row is given up if at its pace it would not catch one that has converged.
    """
    x, damping = x.copy(), np.full(len(x), 1e-2)
    at = objective.quadratic(x, np.arange(len(x)))
    earlier, wanted = at.value.copy(), np.isfinite(at.value)
    for iteration in range(iterations + 1):
        held = ((x <= limits[0]) & (at.gradient >= 0)) | ((x >= limits[1]) & (at.gradient <= 0))
        step, gain = _steps(at, ~held, damping)
        least = np.take(CRITERIA.fit_gain, damping > 1e3) * at.squares + at.noise
        done = np.isfinite(at.value) & (gain <= least)
        if race and iteration and not iteration % _REVIEW:
            behind = at.value - at.value.min(where=done, initial=np.inf)
            wanted &= behind < 1 + _REVIEW * (earlier - at.value)
            earlier = at.value.copy()
        rows = np.flatnonzero(wanted & ~done & (damping < 1e6))
        if not len(rows) or iteration == iterations:
            break
        trial = np.clip(x + step, *limits)[rows]
        new = objective.quadratic(trial, rows)
        better = new.value < at.value[rows]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.1, 6), 1e-14)
        for old, part in zip((x, *at), (trial, *new), strict=True):
            old[rows[better]] = part[better]
    return Solution(x, at.value, np.where(np.isfinite(at.value), gain, np.inf), done)
