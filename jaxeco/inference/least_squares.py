"""Nonlinear least squares from many starts at once, and the errors of its estimates."""

from collections.abc import Callable

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA

_Residuals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def levenberg_marquardt(
    residuals: _Residuals,
    x: np.ndarray,
    limits: np.ndarray,
    used: np.ndarray,
    iterations: int,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt from all of `x (start, unknown)` at once, over the `used` residuals.

    A gain below `floor` is integration error. Returns the rows, their sums of squares, and
    which have converged.
    """

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        r, jacobian = residuals(x)
        r, jacobian = np.where(used, r, 0), np.where(used[..., None], jacobian, 0)
        total = np.where(
            np.isfinite(jacobian).all((1, 2)),
            np.nan_to_num((r**2).sum(1), nan=np.inf, posinf=np.inf),
            np.inf,
        )
        return (
            total,
            np.einsum("sij,si->sj", jacobian, r),
            np.einsum("sij,sik->sjk", jacobian, jacobian),
        )

    state, damping, done = evaluate(x), np.full(len(x), 1e-2), np.zeros(len(x), bool)
    for _ in range(iterations):
        total, gradient, normal = state
        moving = ~(((x <= limits[0]) & (gradient > 0)) | ((x >= limits[1]) & (gradient < 0)))
        gradient = np.where(moving, gradient, 0)
        ridge = np.eye(x.shape[1]) * (
            np.einsum("sii->s", normal)[:, None, None] / x.shape[1] + 1e-300
        )
        normal = _linalg.restrict(normal, moving, 1.0)
        # What an undamped step could still gain.
        gain = (gradient * _linalg.solve(normal + 1e-13 * ridge, gradient)).sum(1)
        done = np.isfinite(total) & (
            gain <= np.take(CRITERIA.fit_gain, damping > 1e3) * total + floor
        )
        going = ~done & np.isfinite(total) & (damping < 1e6)
        if not going.any():
            break
        step = -np.nan_to_num(_linalg.solve(normal + damping[:, None, None] * ridge, gradient))
        trial = np.clip(
            x + going[:, None] * step / np.maximum(1, abs(step).max(1))[:, None], *limits
        )
        new = evaluate(trial)
        better = going & (new[0] < total)
        x, damping = (
            np.where(better[:, None], trial, x),
            damping * np.where(better, 0.1, np.where(going, 6, 1)),
        )
        for old, part in zip(state, new, strict=True):
            old[better] = part[better]
    return x, state[0], done


def uncertainty(jacobian: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard errors, correlations, and which estimates the data can tell from the others."""
    size = np.linalg.norm(jacobian, axis=0)
    felt = size > 1e-8 * size.max()
    _, values, directions = np.linalg.svd(
        jacobian * felt / np.where(felt, size, 1), full_matrices=False
    )
    seen = values > CRITERIA.confounded
    lost = ~felt | (abs(directions[~seen]) > 1e-3).any(0)
    inverse = (directions[seen].T / values[seen] ** 2) @ directions[seen]
    spread, freedom = np.sqrt(np.diag(inverse)), len(jacobian) - seen.sum()
    errors = spread / size * (np.sqrt(total / freedom) if freedom else np.nan)
    correlation = np.where(lost | lost[:, None], np.nan, inverse / np.outer(spread, spread))
    return np.where(lost, np.inf, errors), correlation, ~lost & (spread < CRITERIA.inflation)
