"""Partial rank correlation coefficients (PRCC), with intervals by sectioning.

The estimate pools all scrambles, and its standard error is from the spread of the same statistic
within each. Each ranks its own members: with the pooled ranks, intervals would be too narrow.
Ranks are whole numbers, which biases a correlation towards zero when the other inputs leave little
of them to explain. The intervals allow for that.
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
    def partial(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `values (quantity, group, member)`: the correlations `(quantity, input, group)`,
        and the root mean square of what the other inputs leave of the ranks."""
        ranks = centred_ranks(values)
        whole = np.vecdot(ranks, ranks)[:, None]
        products = np.vecdot(ranks[:, None], self.ranks)
        slopes = np.einsum("gij,qjg->qig", self.precision, products)
        residual = np.maximum(whole - (slopes * products).sum(1, keepdims=True), 0)
        own = slopes**2 / np.einsum("gii->ig", self.precision)
        # Where the other inputs explain everything, this one has no effect, and not 0/0.
        some = (left := own + residual) > CRITERIA.unexplained_ranks * whole
        found = np.where(some, np.sign(slopes) * np.sqrt(own / left), 0.0)
        return found, np.sqrt(left / values.shape[-1])


def _rounded(values: np.ndarray, relative: np.ndarray, absolute: np.ndarray) -> np.ndarray:
    """Without the digits below their resolution. Members that have reached one equilibrium then
    tie, and are not ranked by their errors."""
    bits = (52 + np.log2(relative).round()).clip(1, 52).astype(np.int64)
    kept = ((values.view(np.int64) + (1 << (bits - 1))) & -(1 << bits)).view(float)
    if absolute.any():
        kept[abs(values) < absolute] = 0
    return kept


def _pooled(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), 1, -1)


def _by_scramble(x: np.ndarray) -> np.ndarray:
    return x.swapaxes(1, 2).reshape(len(x), SCRAMBLES, -1)


class PartialRanks:
    """Correlations with `inputs (input, 2, scramble, point)`, the matrices A and B of a design."""

    def __init__(self, inputs: np.ndarray) -> None:
        self.pooled, self.sections = _Regression(_pooled(inputs)), _Regression(_by_scramble(inputs))

    def of(self, values: np.ndarray, relative: np.ndarray, absolute: np.ndarray) -> Estimate:
        """`(quantity, input)`, from `values (quantity, matrix, scramble, point)`. Differences
        below each quantity's `relative` and `absolute` resolution are taken for error."""
        relative, absolute = (x.reshape(-1, 1, 1, 1) for x in (relative, absolute))
        base = _rounded(values[:, :2], relative, absolute)
        value, left = (x[..., 0] for x in self.pooled.partial(_pooled(base)))
        sections = self.sections.partial(_by_scramble(base))[0]
        # Scrambles are more biased than their union, whose own bias is under half of the gap.
        bias = (value - sections.mean(-1)) / 2
        half = np.hypot(Estimate.around(value, sections).high - value, bias)
        low, high, coarse = value - half, value + half, left < CRITERIA.resolved_ranks
        low[coarse & (low <= 0)], high[coarse & (high >= 0)] = -1, 1
        # The design redraws each input alone. If that moves no member, it has no effect at all.
        first = values[:, :1]
        acts = (abs(values[:, 2:] - first) > relative * abs(first) + absolute).any((2, 3))
        return Estimate(*np.where(acts, np.clip([value, low, high], -1, 1), 0.0))
