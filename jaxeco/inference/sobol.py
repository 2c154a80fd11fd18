"""Sobol indices from the members of Saltelli's design.

The estimators are those of `scipy.stats.sobol_indices`, from Saltelli and others, "Variance based
sensitivity analysis of model output". SciPy's bootstrap takes the points to be independent, which
Sobol points are not, so the intervals here are from a jackknife over whole scrambles.
"""

from typing import NamedTuple

import numpy as np

from jaxeco.inference.saltelli import SCRAMBLES, Estimate


class Indices(NamedTuple):
    """For each quantity. The indices are `(quantity, input)`."""

    first_order: Estimate
    total_order: Estimate
    mean: np.ndarray
    deviation: np.ndarray
    """The standard deviation, which is still a float where the variance is not."""
    effective_count: np.ndarray
    """How many of the independent members carry the variance: their number over the kurtosis."""


def _ratio(above: np.ndarray, below: np.ndarray) -> Estimate:
    """Of two sums over the scrambles, which are the last axis; with Tukey's jackknife."""
    top, bottom = above.sum(-1, keepdims=True), below.sum(-1, keepdims=True)
    without_each = (top - above) / (bottom - below)
    return Estimate.around((top / bottom)[..., 0], (SCRAMBLES - 1) * without_each)


@np.errstate(all="ignore")
def sobol_indices(values: np.ndarray) -> Indices:
    """From `values (quantity, matrix, scramble, point)`. Those of a constant mean nothing."""
    mean = values[:, :2].mean((1, 2, 3), keepdims=True)
    base = values[:, :2] - mean
    scale = abs(base).max((1, 2, 3), keepdims=True)  # so that no square overflows or vanishes
    scale[scale == 0] = 1
    base /= scale
    change = values[:, 2:] - values[:, :1]
    change /= scale
    squares = base * base
    variance = squares.sum((1, 3))[:, None] / 2
    whole = 2 * variance.sum((1, 2))
    return Indices(
        first_order=_ratio(np.vecdot(base[:, 1:], change), variance),
        total_order=_ratio(np.vecdot(change, change) / 2, variance),
        mean=mean.ravel(),
        deviation=scale.ravel() * np.sqrt(whole / base[0].size),
        effective_count=whole**2 / np.vecdot(squares, squares).sum((1, 2)),
    )
