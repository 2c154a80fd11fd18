"""Sobol indices of a predator and its prey, against a SciPy loop that feeds SALib."""

import time

import numpy as np
from SALib.analyze import sobol as analyse
from SALib.sample import sobol as sample
from scipy.integrate import solve_ivp

import jaxeco as je
from benchmarks.common import Timing, report, side_by_side

COUNT, LOOPED = 4096, 128  # base points; members that the loop is timed on
TS, START = np.linspace(0, 50, 21), (1.0, 1.0)
RANGES = {"r": (0.6, 1), "K": (2, 4), "a": (2, 3), "e": (0.4, 0.6), "m": (0.3, 0.5)}
PROBLEM = {"num_vars": len(RANGES), "names": [*RANGES], "bounds": [*RANGES.values()]}


def rates(_, y, r, K, a, e, m):  # noqa: ANN201
    N, P = y
    eaten = a * N * P / (1 + N)
    return r * N * (1 - N / K) - eaten, e * eaten - m * P


MODEL = je.Model(
    lambda t, y, p: rates(t, y, p.r, p.K, p.a, p.e, p.m),
    states=dict(zip("NP", START, strict=True)),
    params={name: np.mean(ends) for name, ends in RANGES.items()},
)


def loop(rows: np.ndarray, method: str, rtol: float) -> np.ndarray:
    """`(member, time, state)`."""
    options = {"rtol": rtol, "atol": 1e-30}
    runs = (
        solve_ivp(rates, TS[[0, -1]], START, method, TS, args=x, **options) for x in rows.tolist()
    )
    return np.array([run.y.T for run in runs])


def run() -> bool:
    rows = sample.sample(PROBLEM, COUNT, calc_second_order=False, seed=0)
    samples, some = dict(zip(RANGES, rows.T, strict=True)), slice(None, 8 * LOOPED, 8)
    ours, *loops = side_by_side(
        lambda: je.global_sensitivity(MODEL, TS, RANGES, count=COUNT, progress=False),
        lambda: loop(rows[some], "DOP853", 1e-8),
        lambda: loop(rows[some], "LSODA", 1e-9),
        rounds=3,
    )
    # SALib is fed jaxeco's trajectories, which are checked against the loop's.
    solved = je.simulate(MODEL, TS, samples=samples, progress=False)["trajectory"].values
    exact = loop(rows[some], "DOP853", 1e-12)
    errors = [
        np.median(abs(x / exact - 1).max((1, 2)))
        for x in (solved[some], *(x.result for x in loops))
    ]
    started = time.perf_counter()
    theirs = [
        analyse.analyze(PROBLEM, y, calc_second_order=False, seed=1)
        for y in solved[:, 1:].reshape(len(rows), -1).T
    ]
    analysing = time.perf_counter() - started
    gaps = []
    for name, key in (("first_order", "S1"), ("total_order", "ST")):
        value, high = (
            ours.result[k].values[1:].reshape(len(theirs), -1) for k in (name, name + "_high")
        )
        other, half = (np.array([x[k] for x in theirs]) for k in (key, key + "_conf"))
        gaps.append([abs(value - other), np.hypot(high - value, half)])
    gap, allowed = np.concatenate(gaps, 1)
    looping = min(x.warm for x in loops) * len(rows) / LOOPED
    check = (
        "median errors {:.1g}, and {:.1g} and {:.1g} for DOP853 and LSODA; ".format(*errors)
        + f"the faster is timed on {LOOPED} of {len(rows):,} members\n    "
        + f"and scaled up to {looping:.0f} s, on one core; SALib takes {analysing:.1f} s\n    "
        + f"indices differ by {np.median(gap):.1g} in the median and {gap.max():.1g} at most; "
        + f"{np.mean(gap <= allowed):.1%} are within their joint interval"
    )
    job = f"Sobol indices of five parameters, {COUNT:,} base points"
    kept = report(job, ours, Timing(None, None, looping + analysing), "SciPy and SALib", check)
    return bool(kept and np.mean(gap <= allowed) > 0.95 and errors[0] < 1e-6)
