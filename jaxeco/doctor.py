"""Jobs with answers in closed form, by which to check and time a device."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxeco as je

_SIDE = 256


class Finding(NamedTuple):
    job: str
    members: int
    error: float
    allowed: float
    first: float
    again: float
    """Seconds, with compiling and without."""
    failure: str = ""
    """Why the job did not run."""

    @property
    def right(self) -> bool:
        return self.error <= self.allowed


def _competition() -> je.Model:
    """Two species that harm each other more than themselves, if `a` and `b` exceed 1."""
    rates = {"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}
    return je.Model.from_equations(rates, states={"x": 0.5, "y": 0.5}, params={"a": 2, "b": 2})


def _trajectories(times: int, dtype: str) -> tuple[int, float]:
    """Richards's growth law, beside a population that a root takes to zero at t = 2."""
    rates = {"N": "N*(1 - N^g)", "M": "-sqrt(M)"}
    model = je.Model.from_equations(rates, states={"N": 0.1, "M": 1}, params={"g": 1})
    g, ts = np.linspace(0.5, 2, _SIDE**2)[:, None], np.linspace(0, 1.5 if times > 2 else 5, times)
    model = model if dtype == "float64" else model.replace(M=0)
    result = je.simulate(model, ts, vary={"g": g[:, 0]}, dtype=dtype, progress=False)
    exact = (1 + (0.1**-g - 1) * np.exp(-g * ts)) ** (-1 / g)
    errors = [abs(result["trajectory"].values[..., 0] / exact - 1).max()]
    if ts[-1] > 2 and dtype == "float64":
        errors += [abs(result["extinction_time"].values[:, 1] / 2 - 1).max()]
    return len(g), np.max(errors)


def _basins() -> tuple[int, float]:
    """Whichever starts commoner wins. The error is the share of wrong labels."""
    x, y = np.linspace(0.01, 1, _SIDE), np.linspace(0.011, 1.001, _SIDE)
    result = je.basins(_competition(), vary={"x": x, "y": y}, progress=False)
    basin = result["basin"].values
    wins = result["survives"].values[basin, 0]
    return basin.size, np.mean((basin < 0) | (wins != (x[:, None] > y)))


def _cycles() -> tuple[int, float]:
    """The normal form of a Hopf bifurcation, whose period is 2 pi / w."""
    rates = {"x": "x*(1 - x^2 - y^2) - w*y", "y": "y*(1 - x^2 - y^2) + w*x"}
    states, w = {"x": 0.5, "y": 0.1}, np.linspace(1, 3, 512)
    model = je.Model.from_equations(rates, states=states, params={"w": 1}, signed=("x", "y"))
    period = je.scan(model, samples={"w": w}, progress=False)["period"].values
    return len(w), abs(period * w / (2 * np.pi) - 1).max()


def _stability() -> tuple[int, float]:
    """Two states are stable where both coefficients exceed 1, and one elsewhere."""
    a = np.linspace(0.3, 1.9, 64)
    found = je.stability_map(_competition(), vary={"a": a, "b": a + 0.001}, progress=False)
    return a.size**2, np.mean(found["n_stable"].values != 1 + np.outer(a > 1, a + 0.001 > 1))


_JOBS: dict[str, tuple[Callable[[], tuple[int, float]], float]] = {
    "last states, float64": (lambda: _trajectories(2, "float64"), 1e-6),
    "last states, float32": (lambda: _trajectories(2, "float32"), 1e-3),
    "33 outputs": (lambda: _trajectories(33, "float64"), 1e-7),
    "basins": (_basins, 0),
    "periods of cycles": (_cycles, 1e-7),
    "stability map": (_stability, 0),
}


def examine(device: Any) -> Iterator[Finding]:
    """Run each job twice on one of JAX's devices."""
    for name, (job, allowed) in _JOBS.items():
        seconds, errors = [], []
        try:
            for _ in range(2):
                with jax.default_device(device), jax.enable_x64(True):
                    started, (members, error) = time.perf_counter(), job()
                seconds.append(time.perf_counter() - started)
                errors.append(error)
        except Exception as failure:  # whatever a driver raises is the finding
            words = f"{type(failure).__name__}: {failure}".splitlines()[0]
            yield Finding(name, 0, np.nan, allowed, np.nan, np.nan, words)
        else:
            yield Finding(name, members, float(np.max(errors)), allowed, seconds[0], seconds[1])
