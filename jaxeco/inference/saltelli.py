"""Saltelli's design: the members from which Sobol indices are estimated."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from jaxeco._messages import unknown
from jaxeco.ensemble.sampling import CONFIDENCE
from jaxeco.system import Model, arrays, check_count, check_interval, system_of

SCRAMBLES = 8
"""Sixteen cover no better, and their errors are up to twice as large."""
_LEAST_COUNT = 64


class Estimate(NamedTuple):
    """A statistic, and its confidence limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, value: np.ndarray, replicates: np.ndarray) -> "Estimate":
        """With Student's interval, from one of the `replicates (..., scramble)` for each."""
        student = special.stdtrit(SCRAMBLES - 1, (1 + CONFIDENCE) / 2)
        half = student * replicates.std(-1, ddof=1) / np.sqrt(SCRAMBLES)
        return cls(value, value - half, value + half)


@dataclasses.dataclass(frozen=True)
class Range:
    """A distribution that is uniform, or uniform in the logarithm."""

    low: float
    high: float
    log: bool = False

    def ppf(self, share: np.ndarray) -> np.ndarray:
        """Quantiles, named as in SciPy."""
        if self.log:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share


def _distribution(name: str, given: Any, log: bool, population: bool) -> Any:
    if hasattr(given, "ppf"):
        if log:
            raise ValueError(f"{name} has a distribution of its own. Take it out of `log`.")
        if not hasattr(given, "dist"):
            raise TypeError(f"Give {name} a frozen distribution, as in stats.lognorm(0.5).")
        if np.ndim(median := given.ppf(0.5)) or not np.isfinite(median):
            raise ValueError(f"The distribution of {name} has no one median. Check its arguments.")
        if population and given.support()[0] < 0:
            raise ValueError(
                f"{name} is a population, and its distribution reaches below zero. Use one that "
                "does not, such as stats.lognorm or stats.truncnorm."
            )
        return given
    if isinstance(given, tuple | list) and len(given) == 3 and isinstance(given[2], str):
        if given[2] != "log":
            raise ValueError(f'The range of {name} must be (low, high) or (low, high, "log").')
        given, log = given[:2], True
    low, high = check_interval(f"The range of {name}", given)
    if log and low <= 0:
        raise ValueError(f"A logarithmic range must lie above zero. Raise that of {name}.")
    if population and low < 0:
        raise ValueError(f"{name} is a population and cannot start at {low:g}. Raise its range.")
    return Range(low, high, log)


def read_ranges(model: Model, ranges: Any, log: Iterable[str]) -> dict[str, Any]:
    """A distribution for each number that is named. An array stands for all its entries."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError('`ranges` maps names to ranges, as in {"r": (0.5, 2)}.')
    system, what = system_of(model), "state or parameter"
    names = arrays.selected(ranges, system.shapes, what, "ranges")
    given = arrays.by_label(ranges, system.shapes, what, "ranges")
    for name in (logs := arrays.selected(log, system.shapes, what, "log")):
        if name not in given:
            raise ValueError("In `log`: " + unknown("range", name, given))
    return {k: _distribution(k, given[k], k in logs, system.is_population(k)) for k in names}


def recorded(distribution: Any) -> Any:
    """A distribution as JSON data."""
    if isinstance(distribution, Range):
        return [distribution.low, distribution.high, *["log"] * distribution.log]
    return {
        "distribution": distribution.dist.name,
        "args": [np.asarray(x).tolist() for x in distribution.args],
        "kwds": {k: np.asarray(x).tolist() for k, x in distribution.kwds.items()},
    }


@dataclasses.dataclass(frozen=True)
class Design:
    """The matrices A and B of `count` points each; then for each input, A with that column of B.

    Members run through `shape`. Each scramble is a Sobol sequence with its own random scrambling,
    so that scrambles are independent, though the points within one are not.
    """

    distributions: Mapping[str, Any]
    count: int
    seed: int

    @classmethod
    def of(cls, distributions: Mapping[str, Any], count: Any, seed: Any) -> "Design":
        """With `count` raised to a power of two, at which each scramble can bear a regression."""
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"`seed` must be a whole number, 0 or more, not {seed!r}.")
        count = max(check_count("count", count), _LEAST_COUNT, SCRAMBLES * (len(distributions) + 1))
        return cls(distributions, 2 ** (count - 1).bit_length(), int(seed))

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(matrix, scramble, point)`."""
        return len(self.distributions) + 2, SCRAMBLES, self.count // SCRAMBLES

    @property
    def size(self) -> int:
        """The number of members."""
        return self.shape[0] * self.count

    @functools.cached_property
    def base(self) -> np.ndarray:
        """`(input, 2, scramble, point)`: the matrices A and B, whose rows are independent."""
        inputs, streams = len(self.distributions), np.random.default_rng(self.seed).spawn(SCRAMBLES)
        unit = np.stack([qmc.Sobol(2 * inputs, seed=x).random(self.shape[2]) for x in streams])
        unit = np.moveaxis(unit, -1, 0).reshape(inputs, 2, *self.shape[1:])
        unit += 2.0**-31  # never on a face
        base = np.array([x.ppf(u) for x, u in zip(self.distributions.values(), unit, strict=True)])
        for name, values in zip(self.distributions, base, strict=True):
            if values.min() == values.max():
                raise ValueError(f"Every draw of {name} is the same. Widen or drop its range.")
        return base.astype(float)

    def columns(self) -> dict[str, np.ndarray]:
        """Each input's value in every member."""
        matrices = np.arange(self.shape[0])
        return {
            name: self.base[i, np.isin(matrices, (1, i + 2)).astype(int)].ravel()
            for i, name in enumerate(self.distributions)
        }
