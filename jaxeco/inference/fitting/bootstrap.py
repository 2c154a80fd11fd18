"""Efron's parametric bootstrap: data drawn from the fit, and all refitted as one batch."""

import numpy as np

from jaxeco.inference.fitting.least_squares import Objective, Solution, levenberg_marquardt
from jaxeco.inference.fitting.likelihood import Likelihood
from jaxeco.inference.fitting.prediction import Predictor
from jaxeco.inference.fitting.search import ITERATIONS


def resample(
    predictor: Predictor, likelihood: Likelihood, x: np.ndarray, rank: int, count: int, seed: int
) -> Solution:
    """`count` refits, each from the estimate `x`, which fixes `rank` numbers."""
    rng = np.random.default_rng([seed, 1])
    drawn = likelihood.draw(rng, predictor.values(x[None]), count, rank)
    starts, edges = np.tile(x, (count, 1)), predictor.unknowns.edges
    return levenberg_marquardt(Objective(predictor, drawn), starts, edges, ITERATIONS // 2)


def percentiles(values: np.ndarray) -> np.ndarray:
    """The central 95% along the first axis. A value that is missing could lie on either side, so
    it widens the interval, and too many leave it unknown."""
    ends = [
        np.quantile(np.where(np.isnan(values), side, values), share, 0, method="weibull")
        for side, share in ((-np.inf, 0.025), (np.inf, 0.975))
    ]
    return np.where(np.isfinite(ends), ends, np.nan)
