"""The long run of two maps, against a parallel Numba loop that runs long enough for its labels."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import jaxeco as je
from benchmarks.common import Timing, report, side_by_side

LONGEST, SAME = 256, 0.998  # period; and the share of labels that must agree
SAMPLE = 20_000


@numba.njit(inline="always")
def ricker(n, p, r, a):  # noqa: ANN201
    return n * np.exp(r * (1 - n)), 0.0


@numba.njit(inline="always")
def host_parasitoid(n, p, r, a):  # noqa: ANN201
    return n * np.exp(r * (1 - n) - p), -a * n * np.expm1(-p)


def loop_of(law: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """The period after so many steps, or zero. It does not tell chaos from a torus."""

    @numba.njit(parallel=True)
    def periods(n0, p0, r, a, steps):
        found = np.zeros(len(r), np.int32)
        for i in numba.prange(len(r)):
            n, p = n0, p0
            for _ in range(steps):
                n, p = law(n, p, r[i], a[i])
            first, second = n, p
            for period in range(1, LONGEST + 1):
                n, p = law(n, p, r[i], a[i])
                if abs(n - first) + abs(p - second) < 1e-8 * (first + second):
                    found[i] = period
                    break
        return found

    return periods


def compare(job: str, model: je.Model, law: Any, vary: dict[str, np.ndarray]) -> bool:
    """The loop takes the same time for every member, so on a large grid it is timed on a sample.
    jaxeco compiles on a coarse grid, and is then timed once on the whole."""
    values = dict(zip(vary, map(np.ravel, np.meshgrid(*vary.values(), indexing="ij")), strict=True))
    some = np.random.default_rng(0).permutation(size := len(values["r"]))[:SAMPLE]
    starts = model.states["N"], model.states.get("P", 0.0)
    given = (*starts, values["r"][some], values.get("a", values["r"])[some])
    coarse = {
        name: x[:: max(1, round((size / 10_000) ** (1 / len(vary))))] for name, x in vary.items()
    }
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        je.scan(model, vary=coarse, progress=False)
        started = time.perf_counter()
        ours = Timing(
            je.scan(model, vary=vary, progress=False), None, time.perf_counter() - started
        )
    kinds, period = (ours.result[name].values.ravel() for name in ("kind", "period"))
    labels, known = np.where(kinds == 0, 1, np.where(period <= LONGEST, period, 0)), kinds >= 0
    periods, steps = loop_of(law), 256
    while (
        same := np.mean((periods(*given, steps) == labels[some])[known[some]])
    ) < SAME and steps < 2**18:
        steps *= 2
    (peer,) = side_by_side(lambda: periods(*given, steps), rounds=2)
    peer = peer.scaled(size / len(some))._replace(cold=None)
    check = f"{same:.2%} of labels agree after {steps:,} steps; {np.sum(~known)} have no verdict"
    return report(job, ours, peer, "Numba", check) and same >= SAME


def run(cells: int = 1000) -> bool:
    """The map of periods has so many `cells` along each side."""
    line, side = {"r": np.linspace(1.5, 4, 10_000)}, np.linspace(0, 1, cells)
    plane = {"r": 0.5 + 2.5 * side, "a": 0.51 + 4 * side}
    return all(
        [
            compare("orbit diagram of a map", je.load_model("ricker"), ricker, line),
            compare("periods of a map", je.load_model("host-parasitoid"), host_parasitoid, plane),
        ]
    )
