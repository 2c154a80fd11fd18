"""Partial rank correlation coefficients (PRCC), with intervals by sectioning.

The estimate pools all scrambles, and its standard error is from the spread of the same statistic
within each. Each ranks its own members: with the pooled ranks, intervals would be too narrow.
"""

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.inference.saltelli import SCRAMBLES, Estimate


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Along the last axis, less their mean. Ties share their average rank.

    `scipy.stats.rankdata` sorts stably, and would take longer than solving the model.
    """
    size = values.shape[-1]
    order = values.reshape(-1, size).argsort()
    order += np.arange(0, values.size, size)[:, None]
    ordered = values.ravel().take(order)
    ranks = np.tile(np.arange(size) - (size - 1) / 2, len(order))
    repeats = np.zeros(order.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, :-1])
    # A run of ties goes from one change in `repeats` to the next, inclusive.
    first, last = np.flatnonzero(np.diff(repeats.ravel(), prepend=False)).reshape(-1, 2).T
    ranks[last] = shared = (ranks[first] + ranks[last]) / 2
    ranks[repeats.ravel()] = np.repeat(shared, last - first)
    placed = np.empty(values.size)
    placed[order.ravel()] = ranks
    return placed.reshape(values.shape)


class _Regression:
    """Of ranks on those of `inputs (input, group, member)`, within each group."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.ranks = centred_ranks(inputs)
        gram = np.einsum("igm,jgm->gij", self.ranks, self.ranks, optimize=True)
        self.precision = np.linalg.pinv(gram, hermitian=True)

    @np.errstate(divide="ignore", invalid="ignore")
    def partial(self, values: np.ndarray) -> np.ndarray:
        """`(quantity, input, group)`, from `values (quantity, group, member)`."""
        ranks = centred_ranks(values)
        whole = np.vecdot(ranks, ranks)[:, None]
        products = np.vecdot(ranks[:, None], self.ranks)
        slopes = np.einsum("gij,qjg->qig", self.precision, products)
        residual = np.maximum(whole - (slopes * products).sum(1, keepdims=True), 0)
        own = slopes**2 / np.einsum("gii->ig", self.precision)
        # Where the other inputs explain everything, this one has no effect, and not 0/0.
        left = own + residual > CRITERIA.unexplained_ranks * whole
        return np.where(left, np.sign(slopes) * np.sqrt(own / (own + residual)), 0.0)


def _pooled(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), 1, -1)


def _by_scramble(x: np.ndarray) -> np.ndarray:
    return x.swapaxes(1, 2).reshape(len(x), SCRAMBLES, -1)


class PartialRanks:
    """Correlations with `inputs (input, 2, scramble, point)`, the matrices A and B of a design."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.pooled, self.sections = _Regression(_pooled(inputs)), _Regression(_by_scramble(inputs))

    def of(self, values: np.ndarray) -> Estimate:
        """`(quantity, input)`, from `values (quantity, 2, scramble, point)`."""
        pooled = self.pooled.partial(_pooled(values))[..., 0]
        found = Estimate.around(pooled, self.sections.partial(_by_scramble(values)))
        return Estimate(*np.clip(found, -1, 1))
