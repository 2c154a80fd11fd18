"""Periodic orbits and their Floquet multipliers, whichever method found them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.system import scales


class Cycle(NamedTuple):
    """One cycle, or several along the last axis. An equilibrium is one with a period of NaN."""

    period: Any
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """`(state, ...)`, over time."""
    multipliers: np.ndarray
    """`(mode, ...)`, by falling modulus, without the trivial one."""

    @property
    def neutral(self) -> np.ndarray:
        """`(mode, ...)`: which multipliers cannot be told from the unit circle by shooting."""
        return abs(abs(self.multipliers) - 1) < CRITERIA.neutral_multiplier

    @property
    def stable(self) -> Any:
        """Whether all multipliers are clearly inside it."""
        return (abs(self.multipliers) < 1 - CRITERIA.stable_multiplier).all(0)


def across(trivial: np.ndarray) -> np.ndarray:
    """`(..., state, state)`: orthonormal columns across those of `trivial (..., state, count)`,
    after one column of zeros for each direction that those span."""
    if not trivial.shape[-1]:
        return np.eye(trivial.shape[-2]) + np.zeros((*trivial.shape[:-1], 1))
    size = np.linalg.norm(trivial, axis=-2, keepdims=True)
    left, values, _ = np.linalg.svd(
        np.nan_to_num(trivial / scales.or_one(size), posinf=0, neginf=0)
    )
    rank = (values > CRITERIA.parallel).sum(-1)[..., None, None]
    return np.where(
        np.isfinite(size).all(-1, keepdims=True), left * (np.arange(left.shape[-1]) >= rank), np.nan
    )


def transverse(transfers: np.ndarray, trivial: np.ndarray) -> np.ndarray:
    """The linear maps `(stretch, state, state)` of one cycle's stretches, across the orbit.

    `trivial (stretch, state, count)` holds, at the start of each, the orbit's own direction and the
    normals of its level set. Taking them out every time keeps their multipliers, and the huge
    transients near a saddle, from swamping the others.
    """
    basis = across(trivial)
    basis = basis[..., (basis != 0).any((0, 1))]
    return np.roll(basis, -1, 0).mT @ transfers @ basis


def scaled_product(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of matrices along the first axis, the first acting first; and the logarithm of a factor that
    has been taken out, since a whole turn may contract by more than a float can hold."""
    size = np.zeros(factors.shape[1:-2])
    while len(factors) > 1:
        pairs = factors[1::2] @ factors[: len(factors) & ~1 : 2]
        norms = abs(pairs).max((-2, -1), keepdims=True) + 1e-300
        size = size + np.log(norms).sum((0, -2, -1))
        factors = np.concatenate([pairs / norms, factors[len(factors) & ~1 :]])
    return factors[0], size


def product_eigenvalues(factors: np.ndarray) -> np.ndarray:
    """Of the product of `factors (stretch, state, state)`, unchecked, and the largest first."""
    if not factors.size or not np.isfinite(factors).all():
        return np.full(factors.shape[-1], complex(np.nan, np.nan))
    product, size = scaled_product(factors)
    return by_modulus(np.linalg.eigvals(product) * np.exp(np.minimum(size, 600)) + 0j)


def _plain_logs(factors: np.ndarray) -> np.ndarray:
    """`(run, mode)`: the logarithms of the eigenvalues of each run's product."""
    product, size = scaled_product(factors)
    values = by_modulus(_linalg.eigenvalues(product))
    # What is lost beside the largest gets a bound that differs between runs, and so is spoilt.
    floor = 1e-14 * abs(values[:, :1]) * (1 + np.arange(len(values)))[:, None] + 1e-300
    return np.log(np.where(abs(values) > floor, values, floor)) + size[:, None]


def _graded_logs(factors: np.ndarray) -> np.ndarray:
    """The same by orthogonal iteration round the cycle, which tends to the periodic Schur form of
    Bojanczyk, Golub and Van Dooren. Multipliers of very different size then never meet in a sum."""
    start = end = np.linalg.qr(scaled_product(factors)[0])[0]
    for _ in range(3):
        start, triangles = end, []
        for factor in factors:
            end, triangle = np.linalg.qr(factor @ end)
            triangles.append(triangle)
    turn, stack, n = start.mT @ end, np.array(triangles), factors.shape[-1]
    cuts = [0, *(k for k in range(1, n) if abs(turn[:, k:, :k]).max() < 1e-8), n]
    blocks = [slice(a, b) for a, b in itertools.pairwise(cuts)]
    logs = np.hstack([_plain_logs(np.concatenate([stack, turn[None]])[..., x, x]) for x in blocks])
    return np.take_along_axis(logs, np.argsort(-logs.real, 1, "stable"), 1)


@np.errstate(all="ignore")
def multipliers_of(factors: np.ndarray, log_volume: float) -> np.ndarray:
    """`(mode,)`: the eigenvalues of the product of `factors (stretch, state, state)`; all NaN if
    they cannot be trusted.

    By Liouville's formula the logarithm of their product is `log_volume`, the integral of the
    divergence, which checks the factors. Their determinants give one multiplier that rounding has
    spoilt. Which are spoilt is seen by doing it all again with more rounding.
    """
    n, agree = factors.shape[-1], CRITERIA.same_multiplier
    if n <= 1 or not np.isfinite(factors).all():
        return np.full(n, np.exp(min(log_volume, 600)) + 0j if n == 1 else np.nan)
    noise = np.cos(np.arange(factors.size) ** 2.0).reshape(factors.shape)
    runs = np.stack([factors, factors + 1e-13 * noise * abs(factors).max((1, 2), keepdims=True)], 1)
    for method in (_plain_logs, _graded_logs):
        logs, again = method(runs)
        spoilt = ~(abs(logs.real - again.real) + abs(abs(logs.imag) - abs(again.imag)) < agree)
        if spoilt.sum() < 2:
            break
    volumes, untrusted = np.linalg.slogdet(factors)[1].clip(-700), np.full(n, np.nan + 0j)
    faint = np.maximum(logs.real, again.real) < np.log(CRITERIA.faintest_multiplier)
    if spoilt.sum() > 1 and not faint[spoilt].all():
        return untrusted
    deficit = volumes.sum() - logs.real.sum()
    if deficit > CRITERIA.missing_volume + abs(logs.real - again.real).sum():
        return untrusted  # what is spoilt lies below the noise that stands in its place
    logs[spoilt] = logs.real[spoilt] + deficit / max(spoilt.sum(), 1)
    faint, excess = logs.real < np.log(CRITERIA.faintest_multiplier), volumes.sum() - log_volume
    if not abs(excess) < agree:
        # No step resolves the fastest decay, so it may be far too weak, or a little too strong.
        # That is harmless if no growth undoes it.
        decay = logs.real[faint].sum()
        if not (excess > agree * decay and decay < volumes.clip(None, 0).sum() / 2):
            return untrusted
        logs[faint] -= excess / faint.sum()
    if np.cos(logs.imag.sum()) < 0:  # the product is positive
        if not (spoilt | faint).any():
            return untrusted
        logs[np.flatnonzero(spoilt | faint)[-1]] += np.pi * 1j
    values = np.exp(np.minimum(logs.real, 600) + 1j * logs.imag)
    return by_modulus(np.where(abs(np.sin(logs.imag)) < 1e-12, values.real, values))


def by_modulus(values: np.ndarray) -> np.ndarray:
    """`values (..., mode)`, the largest first."""
    return np.take_along_axis(values, np.argsort(-abs(values), -1, "stable"), -1)


def floquet_exponent(factors: np.ndarray, period: float) -> float:
    """The leading one of a single cycle, however strongly it attracts."""
    product, size = scaled_product(factors)
    return float((size + np.log(abs(_linalg.eigenvalues(product[None])).max())) / period)
