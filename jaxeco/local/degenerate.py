"""Roots whose Jacobian is nearly singular, as at a fold or a pitchfork.

Their rates are lost in rounding some way off, so they are only known within a *blur*.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco._sequences import GOLDEN
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.system import scales

_ITERATIONS = 60  # each gains only a third at a triple root


class _Equations(NamedTuple):
    """Newton's, for rows of members: `left @ diag(values) @ right @ step = -residual`. Each rate is
    measured by its terms and slopes, and each state by its `unit`."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    residual: np.ndarray
    terms: np.ndarray
    unit: np.ndarray


def _equations(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> _Equations:
    """For the states that are present, within the level set."""
    unit = scales.root_units(flow.populations, y, scale)
    (f, terms), free = flow.balance(y, varied), unit > 0
    matrix = _linalg.restrict(flow.linearise(y, varied)[1] * unit[:, None], free, 1.0)
    rows = abs(matrix).sum(2) + terms + 1e-300
    normals = flow.level_sets(varied, len(y)).normals(unit)
    matrix = np.nan_to_num(np.hstack([matrix / rows[..., None], normals]), posinf=0, neginf=0)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    residual, terms = (np.where(free, x / rows, 0) for x in (f, terms))
    return _Equations(left[:, : y.shape[1]], values, right, residual, terms, unit)


@np.errstate(all="ignore")
def sharpened(
    flow: Autonomous,
    y: np.ndarray,
    varied: tuple[np.ndarray, ...],
    scale: np.ndarray,
    share: Any = CRITERIA.rounding / 2,
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method without damping from `y (row, state)`; and whether it ends close by, with
    rates under that `share` of their terms."""
    share = np.broadcast_to(share, len(y))[:, None]
    start, y, going, found = y, y.copy(), np.arange(len(y)), np.zeros(len(y), bool)
    for _ in range(_ITERATIONS):
        if not len(going):
            break
        at = _equations(flow, y[going], take(varied, going), scale)
        parts = np.einsum("mij,mi->mj", at.left, at.residual)
        felt = abs(parts) > share[going] * np.einsum("mij,mi->mj", abs(at.left), at.terms)
        found[going] = ~felt.any(1) & np.isfinite(parts).all(1)
        y[going] -= at.unit * np.einsum(
            "mjs,mj->ms", at.right, np.where(felt, parts / at.values, 0)
        )
        close = (abs(y - start)[going] <= CRITERIA.widest_blur * 10 * at.unit).all(1)
        going = going[felt.any(1) & close]
    return y, found


@np.errstate(all="ignore")
def across_blur(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> np.ndarray:
    """Each root of `y (row, state)`, moved in its flattest direction as far as rounding could, or
    as a partner could lie that was taken for the same root."""
    at = _equations(flow, y, varied, scale)
    reach = CRITERIA.rounding * (abs(at.left[..., -1]) * at.terms).sum(1) / at.values[:, -1]
    reach = np.fmin(reach + CRITERIA.same_root / 4, CRITERIA.widest_blur)
    return y + at.unit * at.right[:, -1] * reach[:, None]


def imbalance(flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> np.ndarray:
    """For each of `y (row, state)`: the largest rate, as a share of its terms."""
    f, terms = flow.balance(y, varied)
    return (abs(f) / (terms + 1e-300)).max(1)


def are_one_root(
    flow: Autonomous,
    a: np.ndarray,
    b: np.ndarray,
    varied: tuple[np.ndarray, ...],
    scale: np.ndarray,
) -> np.ndarray:
    """For roots `(row, state)`: whether the rates balance as well on a slightly curved way between
    them."""
    between = a + GOLDEN * (b - a)  # not the middle, which may be a third root
    ends = np.maximum(imbalance(flow, a, varied), imbalance(flow, b, varied))
    share = 2 * np.clip(ends, CRITERIA.rounding, CRITERIA.balanced)
    y, found = sharpened(flow, between, varied, scale, share)
    unit = scales.root_units(flow.populations, between, scale) + 1e-300
    moved, apart = (abs(x / unit).max(1) for x in (y - between, b - a))
    return found & (moved <= CRITERIA.widest_blur * apart + CRITERIA.balanced)
