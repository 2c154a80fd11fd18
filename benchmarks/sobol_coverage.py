"""How often the 95% intervals of `global_sensitivity` hold the truth, over many seeds.

Each model has a closed-form solution. That gives its Sobol indices exactly, and its partial rank
correlations by the textbook's formula on two million points.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxeco as je
from jaxeco.criteria import CRITERIA

SEEDS, COUNTS = 200, (256, 1024, 4096)
KINDS = ("first_order", "total_order", "prcc")


class Problem(NamedTuple):
    """`N' = rate` from `N = start`, in the inputs x, y and z. It is judged at t = 1."""

    rate: str
    start: Any
    solution: Callable[..., np.ndarray]
    inputs: list[Any]
    indices: np.ndarray
    """`(first or total, input)`."""


def _between(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in ranges]


def _of_product(*ratios: float) -> np.ndarray:
    """For a product of one factor for each input, from each one's E[f^2] / E[f]^2."""
    own = np.array(ratios)
    first = (own - 1) / (own.prod() - 1)
    return np.array([first, first * own.prod() / own])


def _uniform(low: float, high: float) -> float:
    return 1 + ((high - low) / (high + low)) ** 2 / 3


def _exponential(width: float) -> float:
    """For the exponential of something uniform over that width."""
    return width / 2 / np.tanh(width / 2)


def ishigami() -> Problem:
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return Problem(
        "sin(x)*(1 + 0.1*z^4) + 7*sin(y)^2",
        20,
        lambda x, y, z: np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2,
        _between(*[(-np.pi, np.pi)] * 3),
        np.array([[one, two, 0], [one + both, two, both]]) / (one + two + both),
    )


def _growth(inputs: list[Any], *ratios: float) -> Problem:
    return Problem(
        "(y + z)*N", "x", lambda x, y, z: x * np.exp(y + z), inputs, _of_product(*ratios)
    )


def growth(y: float, z: float) -> Problem:
    """With rates that are uniform over these widths."""
    inputs = _between((1, 2), (0, y), (-z, 0))
    return _growth(inputs, _uniform(1, 2), _exponential(y), _exponential(z))


def lognormal(width: float) -> Problem:
    widths = width * np.array([0.8, 0.5, 0.3])
    inputs = [stats.lognorm(widths[0]), *(stats.norm(0, x) for x in widths[1:])]
    return _growth(inputs, *np.exp(widths**2))


def establishment() -> Problem:
    """Zero, and so tied, in 60% of the members."""
    return Problem(
        "where(x > 0.6, y*z, 0)",
        0,
        lambda x, y, z: (x > 0.6) * y * z,
        _between((0, 1), (1, 3), (1, 2)),
        _of_product(1 / 0.4, _uniform(1, 3), _uniform(1, 2)),
    )


def true_prcc(problem: Problem) -> np.ndarray:
    unit = stats.qmc.Sobol(3, seed=1).random_base2(21).T + 2.0**-31
    x = [own.ppf(u) for own, u in zip(problem.inputs, unit, strict=True)]
    inverse = np.linalg.inv(np.corrcoef(stats.rankdata([*x, problem.solution(*x)], axis=1)))
    return -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * inverse.diagonal()[:-1])


def trials(problem: Problem, truth: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which intervals `(seed, kind, input)` hold the truth, and which seeds give a warning."""
    model = je.Model.from_equations(
        {"N": problem.rate}, states={"N": problem.start}, params=dict.fromkeys("xyz", 1.0)
    )
    ranges, hits, warned = dict(zip("xyz", problem.inputs, strict=True)), [], []
    for seed in range(SEEDS):
        with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
            found = je.global_sensitivity(
                model, [0, 1], ranges, count=count, seed=seed, progress=False
            )
        low, high = ([found[k + x].values[1, 0] for k in KINDS] for x in ("_low", "_high"))
        hits.append((low <= truth) & (truth <= high))
        warned.append(found["effective_count"].values[1, 0] < CRITERIA.effective_count)
    return np.array(hits), np.array(warned)


def _show(name: str, hits: np.ndarray) -> np.ndarray:
    shares = hits.mean(0)
    cells = (f"{x.mean():6.1%} ({x.min():.1%})" for x in shares)
    print(f"{name:38}", *cells, sep="  ", flush=True)
    return shares.mean(1)


def run() -> bool:
    problems = {
        "Ishigami": ishigami(),
        "growth": growth(3, 1),
        "establishment": establishment(),
        "one dominant input": growth(0.01, 0.003),
    }
    print(f"Coverage in {SEEDS} seeds of {', '.join(KINDS)} (and of the worst input)")
    shares = []
    for name, problem in problems.items():
        truth = np.array([*problem.indices, true_prcc(problem)])
        shares += [_show(f"{name}, count {n}", trials(problem, truth, n)[0]) for n in COUNTS]
    runs = [
        trials(problem, np.array([*problem.indices, true_prcc(problem)]), COUNTS[1])
        for problem in map(lognormal, (0.5, 1, 1.5))
    ]
    hits, warned = map(np.concatenate, zip(*runs, strict=True))
    for name, own in (("without", ~warned), ("with", warned)):
        _show(f"lognormal, {own.sum()} runs {name} a warning", hits[own])
    print("All but the lognormal:", *(f"{x:.1%}" for x in np.mean(shares, 0)))
    return bool(np.min(shares) > 0.91 and np.mean(shares) < 0.975)
