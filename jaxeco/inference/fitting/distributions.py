"""How observations scatter round a prediction `mu`. Arrays are `(row, observation)`.

Each distribution has residuals whose squares sum to its deviance, so that one method of least
squares serves all. Its `spread` is a standard deviation, or the negative binomial's size.
"""

import abc
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, xlog1py

from jaxeco.criteria import CRITERIA


class Distribution(abc.ABC):
    """One kind of error."""

    name: str
    spread_name: str
    """The argument of `fit` that gives its spread, if it has one."""

    def allows(self, y: np.ndarray) -> np.ndarray:
        return np.ones(y.shape, bool)

    def level(self, y: np.ndarray) -> Any:
        """The constant that fits best."""
        return y.mean()

    @abc.abstractmethod
    def difference(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        """Observed less predicted, as a result reports it."""

    @abc.abstractmethod
    def weights(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        """The root of Fisher's information on `mu`."""

    @abc.abstractmethod
    def residuals(
        self, mu: np.ndarray, y: np.ndarray, spread: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predicted less observed in units of the scatter, and their derivatives by `mu`."""

    @abc.abstractmethod
    def saturated(self, y: np.ndarray, spread: Any) -> np.ndarray:
        """Minus twice the log-likelihood where `mu` is `y`."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mu: np.ndarray, spread: Any) -> np.ndarray:
        """New observations."""

    def tightest(self, y: np.ndarray) -> Any:
        """The spread of the least scatter that is estimated."""
        return np.nan

    def best_spread(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`(row, 1)`: the most likely."""
        return np.full((len(mu), 1), np.nan)

    def inflated(self, spread: Any, factor: Any) -> Any:
        """The spread of a variance that is so many times larger."""
        return spread


class Normal(Distribution):
    """Errors of one size, whatever the prediction."""

    name, spread_name = "normal", "sigma"

    def difference(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        return y - mu

    def tightest(self, y: np.ndarray) -> Any:
        """Less is the error of integration, and would make the likelihood infinite."""
        size = np.sqrt((y**2).mean(-1, keepdims=True))
        return CRITERIA.exact_fit * np.where(size > 0, size, 1)

    def best_spread(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        variance = (self.difference(mu, y, None) ** 2).mean(-1, keepdims=True)
        return np.maximum(np.sqrt(variance), self.tightest(y))

    def weights(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        return np.ones_like(mu) / spread

    def residuals(
        self, mu: np.ndarray, y: np.ndarray, spread: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        return -self.difference(mu, y, spread) / spread, self.weights(mu, spread)

    def saturated(self, y: np.ndarray, spread: Any) -> np.ndarray:
        return np.log(2 * np.pi) + 2 * np.log(spread) + 0 * y

    def inflated(self, spread: Any, factor: Any) -> Any:
        return spread * np.sqrt(factor)

    def draw(self, rng: np.random.Generator, mu: np.ndarray, spread: Any) -> np.ndarray:
        return rng.normal(mu, spread)


class Lognormal(Normal):
    """Errors in proportion to the prediction, which is the median."""

    name = "lognormal"

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def level(self, y: np.ndarray) -> Any:
        return np.exp(np.log(y).mean())

    def difference(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        return np.log(y) - np.log(mu)

    def tightest(self, y: np.ndarray) -> Any:
        return CRITERIA.exact_fit

    def weights(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        return 1 / (mu * spread)

    def saturated(self, y: np.ndarray, spread: Any) -> np.ndarray:
        return super().saturated(y, spread) + 2 * np.log(y)

    def draw(self, rng: np.random.Generator, mu: np.ndarray, spread: Any) -> np.ndarray:
        return rng.lognormal(np.log(mu), spread)


def _log_ratio(mu: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`y * log(mu / y)`, to all its digits where `mu` is near `y`."""
    logs = np.where(mu > y / 2, np.log1p((mu - y) / y), np.log(mu / y))
    return np.where(y > 0, y * logs, 0)


class Poisson(Distribution):
    """Counts, whose variance is their mean. A mean below zero, as by rounding, is zero."""

    name, spread_name = "poisson", ""

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y >= 0

    def _variance(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        return mu

    def _half_deviance(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        return mu - y - _log_ratio(mu, y)

    def difference(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        half = self._half_deviance(np.maximum(mu, 0), y, spread)
        return np.sign(y - mu) * np.sqrt(2 * np.maximum(half, 0))

    def weights(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        return np.where(mu > 0, self._variance(mu, spread) ** -0.5, 0)

    def residuals(
        self, mu: np.ndarray, y: np.ndarray, spread: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        residuals, weights = -self.difference(mu, y, spread), self.weights(mu, spread)
        pearson = (mu - y) * weights
        return residuals, weights * np.where(abs(mu - y) > 1e-6 * y, pearson / residuals, 1)

    def saturated(self, y: np.ndarray, spread: Any) -> np.ndarray:
        return 2 * (y + gammaln(y + 1) - xlog1py(y, y - 1)) + np.zeros_like(spread)

    def draw(self, rng: np.random.Generator, mu: np.ndarray, spread: Any) -> np.ndarray:
        return rng.poisson(np.maximum(mu, 0)).astype(float)


class NegativeBinomial(Poisson):
    """Counts with the variance `mu + mu**2 / size`."""

    name, spread_name = "negative-binomial", "dispersion"

    def _variance(self, mu: np.ndarray, spread: Any) -> np.ndarray:
        return mu + mu**2 / spread

    def _half_deviance(self, mu: np.ndarray, y: np.ndarray, spread: Any) -> np.ndarray:
        return _log_ratio(mu + spread, y + spread) - _log_ratio(mu, y)

    def tightest(self, y: np.ndarray) -> Any:
        """The size beyond which the counts are Poisson's, to a thousandth of their variance."""
        return 1e3 * np.maximum(y.mean(-1, keepdims=True), 1)

    def best_spread(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The root of the score in the logarithm of the size: bisection, then false position."""
        mu = np.maximum(mu, 0)

        def score(log_size: np.ndarray) -> np.ndarray:
            k = np.exp(log_size)
            terms = digamma(y + k) - digamma(k) - np.log1p(mu / k) + (mu - y) / (mu + k)
            return k * terms.sum(-1, keepdims=True)

        low, high = np.full((len(mu), 1), np.log(1e-3)), np.log(self.tightest(y)) + 0 * mu[:, :1]
        at_low, at_high = score(low), score(high)
        for i in range(10):
            share = 0.5 if i < 7 else np.nan_to_num(at_low / (at_low - at_high)).clip(0, 1)
            middle = low + share * np.where((at_low > 0) & (at_high < 0) | (i < 7), high - low, 0)
            rising = (here := score(middle)) > 0
            low, at_low = np.where(rising, middle, low), np.where(rising, here, at_low)
            high, at_high = np.where(rising, high, middle), np.where(rising, at_high, here)
        return np.exp(np.where(at_high > 0, high, middle))

    def saturated(self, y: np.ndarray, spread: Any) -> np.ndarray:
        k = spread
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return 2 * (xlog1py(k, y / k) + xlog1py(y, k / np.where(y > 0, y, 1)) - ways)

    def inflated(self, spread: Any, factor: Any) -> Any:
        return spread / factor

    def draw(self, rng: np.random.Generator, mu: np.ndarray, spread: Any) -> np.ndarray:
        return super().draw(rng, rng.gamma(spread, np.maximum(mu, 0) / spread), None)


DISTRIBUTIONS: dict[str, Distribution] = {
    x.name: x for x in (Normal(), Lognormal(), Poisson(), NegativeBinomial())
}
