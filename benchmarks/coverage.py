"""How often the 95% intervals of `global_sensitivity` hold the truth, over many seeds.

The estimators are given closed forms, so no equation is solved. It draws docs/coverage.png.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxeco.criteria import CRITERIA
from jaxeco.inference.partial_ranks import PartialRanks
from jaxeco.inference.saltelli import Design, Range
from jaxeco.inference.sobol import sobol_indices

SEEDS, COUNTS = 400, (64, 256, 1024, 4096)
KINDS = ("first order", "total order", "PRCC")


class Problem(NamedTuple):
    function: Callable[..., np.ndarray]
    inputs: list[Any]
    first: np.ndarray
    total: np.ndarray


def ishigami() -> Problem:
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return Problem(
        lambda x, y, z: np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2,
        [Range(-np.pi, np.pi)] * 3,
        *np.array([[one, two, 0], [one + both, two, both]]) / (one + two + both),
    )


def of_factors(function: Callable[..., np.ndarray], inputs: list[Any], ratios: Any) -> Problem:
    """A product of one factor for each input. `ratios` holds each one's E[f^2] / E[f]^2."""
    ratios = np.array(ratios)
    first = (ratios - 1) / (ratios.prod() - 1)
    return Problem(function, inputs, first, first * ratios.prod() / ratios)


def _uniform(x: Range) -> float:
    return 1 + ((x.high - x.low) / (x.high + x.low)) ** 2 / 3


def _exponential(width: float) -> float:
    """For the exponential of something uniform over that width."""
    return width / 2 / np.tanh(width / 2)


def product() -> Problem:
    inputs = [Range(0.2, 2), Range(1, 3), Range(1, 2), Range(2, 3), Range(4, 5)]
    return of_factors(lambda *x: np.prod(x, 0), inputs, [*map(_uniform, inputs)])


def decay() -> Problem:
    """N' = -(k + h) N at t = 5."""
    inputs = [Range(1, 2), Range(0.1, 1), Range(0, 0.2)]
    ratios = [_uniform(inputs[0]), _exponential(4.5), _exponential(1)]
    return of_factors(lambda n, k, h: n * np.exp(-5 * (k + h)), inputs, ratios)


def extinction() -> Problem:
    """Zero, and so tied, in 60% of the members."""
    inputs = [Range(0, 1), Range(1, 3), Range(1, 2)]
    ratios = [1 / 0.4, *map(_uniform, inputs[1:])]
    return of_factors(lambda x, y, z: (x > 0.6) * y * z, inputs, ratios)


def lognormal(width: float) -> Problem:
    widths = width * np.array([0.8, 0.5, 0.3])
    inputs = [stats.lognorm(x) for x in widths]
    return of_factors(lambda *x: np.prod(x, 0), inputs, np.exp(widths**2))


def reference_prcc(problem: Problem, power: int) -> np.ndarray:
    """By the textbook's formula and SciPy's ranks, on `2**power` points."""
    unit = stats.qmc.Sobol(len(problem.inputs), seed=1).random_base2(power).T + 2.0**-31
    x = [own.ppf(u) for own, u in zip(problem.inputs, unit, strict=True)]
    inverse = np.linalg.inv(np.corrcoef(stats.rankdata([*x, problem.function(*x)], axis=1)))
    return -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * inverse.diagonal()[:-1])


def trials(problem: Problem, count: int, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """`(seed, kind, value or limit, input)`, and each seed's effective count."""
    found, effective = [], []
    for seed in range(seeds):
        design = Design.of(dict(zip("abcde", problem.inputs, strict=False)), count, seed)
        values = problem.function(*design.columns().values()).reshape(1, *design.shape)
        sobol = sobol_indices(values)
        found.append([*sobol[:2], PartialRanks(design.base).of(values[:, :2])])
        effective.append(sobol.effective_count[0])
    return np.array(found)[:, :, :, 0], np.array(effective)


def covered(problem: Problem, found: np.ndarray, prcc: np.ndarray) -> np.ndarray:
    """`(seed, kind, input)`."""
    truth = np.array([problem.first, problem.total, prcc])
    return (found[:, :, 1] <= truth) & (truth <= found[:, :, 2])


def _draw(shares: dict[str, np.ndarray], effective: np.ndarray, hits: np.ndarray) -> None:
    import matplotlib.pyplot as plt

    from jaxeco.plotting.style import colour

    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True, layout="constrained")
    for k, (panel, kind) in enumerate(zip(axes, KINDS, strict=False)):
        for i, (name, share) in enumerate(shares.items()):
            panel.plot(COUNTS, 100 * share[:, k], "o-", color=colour(i), label=name * (not k))
        panel.set(title=kind, xlabel="count", xscale="log")
        panel.set_xticks(COUNTS, map(str, COUNTS))
    edges = np.array([1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640])
    for k, style in enumerate(("o-", "s--", "^:")):
        share = stats.binned_statistic(effective, hits[:, k], bins=edges).statistic
        middles = np.sqrt(edges[1:] * edges[:-1])
        axes[3].plot(middles, 100 * share, style, color="0.2", label=KINDS[k])
    axes[3].axvspan(1, CRITERIA.effective_count, color="#FBE3C4", label="a warning is given")
    axes[3].set(title="lognormal tails", xlabel="effective count", xscale="log", xlim=(1, 640))
    axes[0].set(ylabel="intervals that hold the truth (%)", ylim=(70, 100))
    for panel in axes:
        panel.axhline(95, color="0.5", linewidth=0.8)
        panel.minorticks_off()
    axes[0].legend(frameon=False)
    axes[3].legend(frameon=False, loc="lower right", fontsize="small")
    figure.savefig(Path(__file__).parents[1] / "docs/coverage.png", dpi=100)


def run() -> bool:
    problems = {"Ishigami": ishigami(), "product": product(), "decay": decay()}
    shares: dict[str, np.ndarray] = {}
    print(f"Coverage in {SEEDS} seeds of {', '.join(KINDS)} (of the worst input); their errors")
    for name, problem in (problems | {"extinction": extinction()}).items():
        prcc, rows = reference_prcc(problem, 21), []
        for count in COUNTS:
            found = trials(problem, count, SEEDS)[0]
            share = covered(problem, found, prcc).mean(0)
            errors = np.sqrt(((found[:, :, 0] - [*problem[2:], prcc]) ** 2).mean((0, 2)))
            cells = (f"{x.mean():.1%} ({x.min():.1%})" for x in share)
            print(
                f"{name:11}{count:5}", *cells, *(f"{x:.4f}" for x in errors), sep="  ", flush=True
            )
            rows.append(share.mean(1))
        shares[name] = np.array(rows)
    effective, hits = [], []
    for problem in map(lognormal, (0.5, 0.75, 1, 1.5, 2)):
        prcc = reference_prcc(problem, 20)
        for count in COUNTS[1:]:
            found, own = trials(problem, count, SEEDS // 4)
            effective += [*own]
            hits += [*covered(problem, found, prcc).mean(2)]
    effective, hits = np.array(effective), np.array(hits)
    warned = effective < CRITERIA.effective_count
    for name, own in (("with", warned), ("without", ~warned)):
        print(f"lognormal, {own.sum()} runs {name} a warning:", hits[own].mean(0).round(3))
    _draw(shares, effective, hits)
    return all(x[1:].min() > 0.92 and x[1:].max() < 0.98 for x in shares.values())
