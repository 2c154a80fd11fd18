"""The likelihood of the observations. A spread that is not given takes its most likely value."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxeco._messages import listed, unknown
from jaxeco.inference.fitting.distributions import DISTRIBUTIONS, Distribution, Poisson
from jaxeco.inference.fitting.least_squares import Misfit
from jaxeco.inference.fitting.observations import Observations

_OF_SCALE = {"log": "lognormal", "linear": "normal"}


class Term(NamedTuple):
    """The observations that share a distribution and a spread."""

    series: list[str]
    distribution: Distribution
    own: np.ndarray
    """Their positions."""
    given: Any
    """Their spread, or None."""

    @property
    def estimated(self) -> bool:
        return self.given is None and bool(self.distribution.spread_name)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Predictions `mu` are `(row, observation)`."""

    terms: list[Term]
    y: np.ndarray
    """`(1, observation)`, or other data for each row."""

    def of_rows(self, rows: Any) -> "Likelihood":
        return self if len(self.y) == 1 else Likelihood(self.terms, self.y[rows])

    def spreads(self, mu: np.ndarray) -> np.ndarray:
        """That of each observation."""
        found = np.empty(mu.shape)
        for _, distribution, own, given in self.terms:
            best = distribution.best_spread
            found[:, own] = best(mu[:, own], self.y[:, own]) if given is None else given
        return found

    def each(self, method: str, *arrays: np.ndarray) -> np.ndarray:
        """A method of each term's distribution, on its part of some `(row, observation)` arrays."""
        parts = [
            getattr(term.distribution, method)(*(x[..., term.own] for x in arrays))
            for term in self.terms
        ]
        order = np.argsort(np.concatenate([term.own for term in self.terms]))
        return np.concatenate(parts, -1)[..., order]

    def misfit(self, mu: np.ndarray) -> Misfit:
        """Its value is minus twice the log-likelihood."""
        spreads = self.spreads(mu)
        residuals, slopes = self.each("residuals", mu, self.y, spreads)
        value = (residuals**2).sum(1) + self.each("saturated", self.y, spreads).sum(1)
        return Misfit(value, residuals, slopes)

    def freedom(self, fixed: int, counted: np.ndarray) -> tuple[int, float]:
        """How many of the `counted` observations have an estimated spread, and their degrees of
        freedom once so many numbers are `fixed` by the fit."""
        size = sum(int(counted[term.own].sum()) for term in self.terms if term.estimated)
        return size, size * (1 - fixed / counted.sum())

    def draw(self, rng: np.random.Generator, mu: np.ndarray, rows: int, fixed: int) -> "Likelihood":
        """That of so many `rows` of data that scatter round one row of predictions.

        Each has variances of its own, from the range that the data allow. So percentiles of
        the estimates are Student's limits where a model is linear, and not the normal's.
        """
        spreads, y = self.spreads(mu), np.empty((rows, mu.shape[1]))
        for term in self.terms:
            spread, size = spreads[:, term.own], len(term.own)
            if term.estimated and (freedom := size * (1 - fixed / mu.shape[1])) > 0:
                factor = size / rng.chisquare(max(freedom, 1), (rows, 1))
                spread = term.distribution.inflated(spread, factor)
            y[:, term.own] = term.distribution.draw(rng, mu[:, term.own].repeat(rows, 0), spread)
        return Likelihood(self.terms, y)


def cutoff(size: int, freedom: float) -> float:
    """The rise in deviance at a 95% limit. Where variances were estimated from `size` observations,
    it comes from Student's t, which is exact for a linear model with one variance."""
    if not size:
        return float(ndtri(0.975) ** 2)
    return float(size * np.log1p(stdtrit(freedom, 0.975) ** 2 / freedom)) if freedom > 0 else np.nan


def _by_series(
    argument: str, given: Any, aliases: Mapping[str, str], known: list[str]
) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(known, given)
    for key in given:
        if aliases.get(key, key) not in known:
            raise ValueError(f"In `{argument}`: " + unknown("observed series", key, known))
    return {aliases.get(key, key): value for key, value in given.items()}


def _spread(argument: str, name: str, value: Any, observations: Observations) -> Any:
    own = observations.observed[name]
    if argument == "sigma" and isinstance(value, str):
        for i in own[~(observations.sigma[own] > 0)]:
            raise ValueError(f"{observations.describe(i)}, and needs a positive {value} beside it.")
        return observations.sigma[own]
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        column = ", or the header of a column of them" * (argument == "sigma")
        raise ValueError(f"The {argument} of {name} must be a positive number{column}.")
    return float(value)


def _check_values(term: Term, observations: Observations) -> list[str]:
    """Refuses what cannot be observed, and returns any notes."""
    y, counts = observations.value[term.own], isinstance(term.distribution, Poisson)
    for i in term.own[~term.distribution.allows(y)]:
        advice = (
            "and a count cannot be negative. Correct it, or empty such cells."
            if counts
            else 'and a zero or negative count has no logarithm. Use errors="poisson" or '
            '"negative-binomial" (--errors), or scale="linear" (--scale linear), or empty such '
            "cells."
        )
        raise ValueError(f"{observations.describe(i)}, {advice}")
    return [
        f"{observations.describe(i)}, but {term.distribution.name} errors are for whole counts: "
        "for densities or rates, the errors of the estimates depend on the unit."
        for i in term.own[counts & (abs(y - y.round()) > 1e-6)][:1]
    ]


def likelihood_of(
    observations: Observations,
    scale: str,
    errors: Any,
    spreads: Mapping[str, Any],
    aliases: Mapping[str, str],
) -> tuple[Likelihood, list[str]]:
    """From the arguments of `fit`, with any notes. `aliases` gives series by their headers."""
    if scale not in _OF_SCALE:
        raise ValueError(unknown("scale", scale, _OF_SCALE))
    observed, terms = observations.observed, []
    kinds = _by_series("errors", errors or _OF_SCALE[scale], aliases, [*observed])
    given = {k: _by_series(k, x, aliases, [*observed]) for k, x in spreads.items()}
    if missing := [name for name in observed if name not in kinds]:
        raise ValueError(f"`errors` does not name {listed(missing)}. Give each series its errors.")
    for name, own in observed.items():
        if (distribution := DISTRIBUTIONS.get(str(kinds[name]))) is None:
            raise ValueError(unknown("kind of errors", kinds[name], DISTRIBUTIONS))
        if scale == "linear" and distribution.name == "lognormal":
            raise ValueError('Lognormal errors contradict scale="linear". Leave `scale` out.')
        spread = None
        for argument in (k for k, x in given.items() if x.get(name) is not None):
            if argument != distribution.spread_name:
                raise ValueError(
                    f"{name} has {distribution.name} errors, which take no `{argument}`. Give it "
                    "by name, only for the series that do."
                )
            spread = _spread(argument, name, given[argument][name], observations)
        terms.append(Term([name], distribution, own, spread))
    if errors is None and not any(given.values()):  # plain least squares, with one variance
        terms = [Term([*observed], terms[0].distribution, np.arange(len(observations.value)), None)]
    notes = [note for term in terms for note in _check_values(term, observations)]
    return Likelihood(terms, observations.value[None]), notes
