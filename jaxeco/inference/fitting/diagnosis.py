"""Whether the best point of a search can be believed, and its linear errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxeco._messages import listed
from jaxeco.criteria import CRITERIA
from jaxeco.inference.fitting.distributions import Normal, Poisson
from jaxeco.inference.fitting.least_squares import Objective, Solution
from jaxeco.inference.fitting.likelihood import Likelihood, cutoff
from jaxeco.inference.fitting.observations import Observations
from jaxeco.inference.fitting.search import REACH

_RUNGS = np.log(10) * np.array([0.25, 1, 2, 3, 5])
_ELSEWHERE = 16  # points at which the rank of the Jacobian is compared


class Linear(NamedTuple):
    """What a weighted Jacobian says about the unknowns."""

    errors: np.ndarray
    correlation: np.ndarray
    identifiable: np.ndarray
    rank: int


def linear_errors(jacobian: np.ndarray, margin: float = 1.0) -> Linear:
    """With a `margin`, only what is so many times above the thresholds counts."""
    size = np.linalg.norm(jacobian, axis=0)
    felt = size > margin * CRITERIA.unfelt * size.max(initial=0)
    scaled = jacobian * felt / np.where(felt, size, 1)
    _, values, directions = np.linalg.svd(scaled, full_matrices=False)
    seen = values > margin * CRITERIA.confounded
    lost = ~felt | (abs(directions[~seen]) > CRITERIA.in_confounding).any(0)
    inverse = (directions[seen].T / values[seen] ** 2) @ directions[seen]
    spread = np.sqrt(np.diag(inverse))
    correlation = np.where(lost | lost[:, None], np.nan, inverse / np.outer(spread, spread))
    errors, distinct = np.where(lost, np.inf, spread / size), ~lost & (spread < CRITERIA.inflation)
    return Linear(errors, correlation, distinct, int(seen.sum()))


class Diagnosis(NamedTuple):
    converged: bool
    linear: Linear
    """Its errors are of the coordinates, and allow for the degrees of freedom."""
    at_bound: np.ndarray
    cutoff: float
    """The rise in deviance at a 95% limit."""
    optima: np.ndarray
    """The rows of the distinct ones, the best first."""
    notes: list[str]


def _along_axes(objective: Objective, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective `(unknown, rung)` with one unknown moved by orders of magnitude, from `x` and
    from its guess; and `(unknown,)` with one at its lower limit, if that is zero."""
    unknowns = objective.predictor.unknowns
    moves, zero = np.r_[_RUNGS, -_RUNGS], unknowns.logs & (unknowns.limits[0] == 0)
    rungs = np.vstack([x + moves[:, None], np.linspace(-REACH, REACH, 7)[:, None] + 0 * x])
    rungs = np.vstack([rungs, np.where(zero, -np.inf, x)]).clip(*unknowns.edges)
    points = np.where(np.eye(len(x), dtype=bool)[:, None], rungs, x).reshape(-1, len(x))
    values = objective.values(np.vstack([points, x]))
    rises = (values[:-1] - values[-1]).reshape(len(x), -1)
    return rises[:, :-1], np.where(zero, rises[:, -1], np.inf)


def _rank_elsewhere(objective: Objective, x: np.ndarray, chosen: np.ndarray) -> int:
    """The most combinations of the `chosen` unknowns that clearly matter on the way to the guess,
    or near that. Each observation counts alike."""
    unknowns, rng = objective.predictor.unknowns, np.random.default_rng(0)
    share = np.linspace(0, 1, _ELSEWHERE)[:, None]
    points = share * x + rng.normal(0, 1, (_ELSEWHERE, len(x)))
    jacobians = objective.predictor.linearised(points.clip(*unknowns.edges))[1][..., chosen]
    jacobians /= np.linalg.norm(jacobians, axis=2, keepdims=True) + 1e-300
    return max((linear_errors(j, 1e3).rank for j in jacobians if np.isfinite(j).all()), default=0)


def _beats_constants(likelihood: Likelihood, observations: Observations, mu: np.ndarray) -> bool:
    """Whether it fits better than a constant for each series of each data set."""
    flat, spreads, y = mu.copy(), likelihood.spreads(mu), likelihood.y
    for term in likelihood.terms:
        for own in observations.runs.values():
            if own[0] in term.own and len(np.unique(observations.design.time[own])) > 1:
                flat[:, own] = term.distribution.level(y[0, own])
    ours, theirs = ((likelihood.each("residuals", x, y, spreads)[0] ** 2).sum() for x in (mu, flat))
    return (
        bool((flat == mu).all() and np.ptp(mu) and ours) or ours < theirs - CRITERIA.same_deviance
    )


def _weightless(
    likelihood: Likelihood, observations: Observations, mu: np.ndarray
) -> dict[str, np.ndarray]:
    """The series that are smaller throughout than the error that they are taken to have."""
    sizes, spreads = np.maximum(abs(mu), abs(likelihood.y))[0], likelihood.spreads(mu)[0]
    return {
        name: own
        for term in likelihood.terms
        for name, own in observations.runs.items()
        if type(term.distribution) is Normal and term.estimated and own[0] in term.own
        if sizes[own].max() < spreads[own[0]] < sizes[term.own].max()
    }


def _exact(likelihood: Likelihood, mu: np.ndarray) -> list[str]:
    """The series whose estimated variance has collapsed, if others have scatter."""
    spreads = likelihood.spreads(mu)[0]
    terms = [x for x in likelihood.terms if x.estimated and isinstance(x.distribution, Normal)]
    ratios = [spreads[x.own[0]] / x.distribution.tightest(likelihood.y[0, x.own]) for x in terms]
    noisy = len(terms) < len(likelihood.terms) or np.max(np.hstack([0, *ratios])) > CRITERIA.scatter
    return [
        x.series[0] for x, ratio in zip(terms, ratios, strict=True) if noisy and ratio <= 1 + 1e-9
    ]


def _overdispersed(likelihood: Likelihood, mu: np.ndarray, rank: int) -> list[str]:
    """A note on each series that scatters far more than its errors allow."""
    squares, notes = likelihood.misfit(mu).residuals[0] ** 2, []
    for term in (x for x in likelihood.terms if not x.estimated):
        total, freedom = squares[term.own].sum(), len(term.own) * (1 - rank / len(squares))
        if (
            total > CRITERIA.excess_variance * freedom > 0
            and chdtrc(freedom, total) < CRITERIA.overdispersed
        ):
            remedy = f"Leave out `{term.distribution.spread_name}`"
            remedy = (
                'Use errors="negative-binomial"' if type(term.distribution) is Poisson else remedy
            )
            notes.append(
                f"{term.series[0]} has {total / freedom:.3g} times the variance that its errors "
                f"allow, so intervals are too narrow. {remedy}, or improve the model."
            )
    return notes


def _optima(found: Solution, best: int, linear: Linear, tolerance: float) -> np.ndarray:
    """Rows differ if their values do, or, beside the best, if an identifiable unknown does."""
    kept, reach = [best], np.where(linear.identifiable, np.maximum(linear.errors, 1e-3), np.inf)
    for row in np.argsort(found.value):
        level = abs(found.value[kept] - found.value[row]) < tolerance
        apart = (abs(found.x[kept] - found.x[row]) > reach).any(1)
        twins = level & ~(apart & (found.value[row] < found.value[best] + tolerance))
        kept += [int(row)] * bool(found.settled[row] and not twins.any())
    return np.array(kept)


def diagnose(
    objective: Objective,
    likelihood: Likelihood,
    observations: Observations,
    found: Solution,
    best: int,
) -> Diagnosis:
    """Of the row `best`."""
    unknowns, x = objective.predictor.unknowns, found.x[best]
    mu, slopes = objective.predictor.linearised(x[None])
    weights = likelihood.each("weights", mu, likelihood.spreads(mu))[0, :, None]
    jacobian = np.where(weights == 0, 0, slopes[0] * weights)
    linear, weightless = linear_errors(jacobian), _weightless(likelihood, observations, mu)
    counted = ~np.isin(np.arange(len(jacobian)), np.concatenate([[], *weightless.values()]))
    size, freedom = likelihood.freedom(linear.rank, counted)
    # Where several series share a variance, those that count for nothing have diluted it.
    diluted = sum(len(term.own) for term in likelihood.terms if term.estimated)
    factor = 1 if not size else np.sqrt(diluted / freedom) if freedom > 0 else np.nan
    linear = linear._replace(
        errors=np.where(np.isinf(linear.errors), np.inf, linear.errors * factor)
    )
    limit = cutoff(size, freedom) * (diluted / size if size else 1)

    tolerance = CRITERIA.same_deviance + 4 * objective.quadratic(x[None], np.zeros(1, int)).noise[0]
    cheap = Objective(objective.predictor.cheaper(objective.predictor.level_for(x)), likelihood)
    rises, at_zero = _along_axes(cheap, x)
    vanished = (abs(at_zero) < tolerance) & (np.isfinite(rises) & (rises > tolerance)).any(1)
    at_bound = (x <= unknowns.edges[0]) | (x >= unknowns.edges[1]) | vanished
    inner = linear_errors(jacobian[:, ~at_bound])
    flat = np.zeros(len(x), bool)
    if inner.rank < len(inner.errors) and (
        not inner.rank or inner.rank < _rank_elsewhere(cheap, x, ~at_bound)
    ):
        flat[~at_bound] = np.isinf(inner.errors)
    astray = ~linear.identifiable & ~at_bound & (abs(x) > REACH) & ~found.done[best]
    retry = "Try other starting values, more restarts, or bounds."
    failures = {
        "it is no better than a constant. Check the model, its units and its fixed values. "
        + retry: not _beats_constants(likelihood, observations, mu),
        f"it lies on a plateau, where the predictions no longer change with "
        f"{unknowns.listed(flat | astray)}. Bound or fix that, or simplify the model.": (
            flat | astray
        ).any(),
        f"{listed(exact := _exact(likelihood, mu))} can be met exactly, so the likelihood has no "
        "maximum. Give its `sigma`.": bool(exact),
        "the search stopped short of an optimum. " + retry: not found.done[best]
        or (rises < -tolerance).any(),
    }
    notes = [f"The fit did not converge: {text}" for text, holds in failures.items() if holds][:1]
    optima, converged = _optima(found, best, linear, tolerance), not notes
    rivals = found.x[optima[1:][found.value[optima[1:]] < found.value[best] + limit]]
    differs = (abs(rivals - x) > CRITERIA.rival_fit * linear.errors).any(0)
    confounded = ~linear.identifiable & ~vanished
    remarks = {
        f"The data cannot tell {unknowns.listed(confounded)} apart from other values. Fix some of "
        "them, or observe more states.": confounded.any(),
        f"{unknowns.listed(at_bound)} ended at a bound, so errors mean little.": at_bound.any(),
        f"Another optimum fits about as well, with other values of {unknowns.listed(differs)}, "
        "and errors and intervals leave it out. See `optimum_estimate`, and choose with "
        "bounds.": differs.any(),
    }
    if converged:
        notes += [text for text, holds in remarks.items() if holds]
        notes += _overdispersed(likelihood, mu, linear.rank)
    if weightless:
        remedy = 'errors="normal" (--errors), ' if len(likelihood.terms[0].series) > 1 else ""
        notes.append(
            f"{listed(weightless)} carries no weight, being smaller than the errors of the other "
            f'data. Use {remedy}errors="lognormal", or give `sigma`.'
        )
    return Diagnosis(converged, linear, at_bound, limit, optima, notes)
