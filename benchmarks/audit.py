"""Random models against SciPy: how many answers are right, undecided, or silently wrong.

Each model is asked for its long run, its equilibria and its bifurcations in one parameter. It is
wrong if any answer fails its check, and otherwise undecided if any came with a warning.
"""

import collections
import functools
import sys
import types
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space
from scipy.optimize import least_squares

import jaxeco as je
from benchmarks.families import FAMILIES, Family
from jaxeco.io.csv import flag_names

EACH = 20
_EVALUATIONS = 1_500_000  # of the rates, for one reference orbit


@functools.cache
def _function(rates: Any) -> Any:
    """The same rates in a unit of time that is `tick` of the family's."""
    return lambda t, y, p: [p.tick * rate for rate in rates(y, p)]


class Reference:
    """One model, known only through NumPy and SciPy. Counters are left out."""

    def __init__(self, family: Family, start: np.ndarray, params: dict[str, float]) -> None:
        self.family, self.p = family, types.SimpleNamespace(**params)
        self.start = start[: len(start) - family.counters]

    def rates(self, y: np.ndarray) -> np.ndarray:
        whole = [*y.tolist(), *[0] * self.family.counters]
        return self.p.tick * np.array(self.family.rates(whole, self.p)[: len(y)])

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """By complex steps, in units of `size(y)`."""
        unit = self.size(y)
        return np.array([self.rates(y + 1e-30j * x).imag / unit for x in np.diag(unit)]).T * 1e30

    def size(self, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, y, self.start)

    def drift(self, y: np.ndarray) -> np.ndarray:
        """Of each total from the start's, relatively."""
        return np.divide(self.family.totals(y, self.p), self.family.totals(self.start, self.p)) - 1

    def eigenvalues(self, y: np.ndarray) -> np.ndarray:
        """Within the level set."""
        normals = np.array([self.family.totals(x, self.p) for x in np.diag(self.size(y))]).T
        basis = null_space(normals) if len(normals) else np.eye(len(y))
        return np.linalg.eigvals(basis.T @ self.jacobian(y) @ basis)

    def misfit(self, y: np.ndarray) -> np.ndarray:
        """Each rate beside its slopes, and each total's drift."""
        slopes = abs(self.jacobian(y)).sum(1) * self.size(y) + 1e-300
        return np.append(self.rates(y) / slopes, self.drift(y))

    def interior_roots(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        def residual(z: np.ndarray) -> np.ndarray:
            y = self.start * np.exp(z)
            return np.append(self.rates(y) / y / self.p.tick, self.drift(y))

        for guess in random.uniform(-4, 4, (6, len(self.start))):
            fit = least_squares(
                residual, guess, bounds=(-20, 20), xtol=1e-15, gtol=None, max_nfev=80
            )
            if abs(fit.fun).max() < 1e-11:
                yield self.start * np.exp(fit.x)

    def stretches(self) -> Iterator[Any]:
        """The orbit, in logarithms, over times that double."""

        def per_capita(t: float, z: np.ndarray) -> np.ndarray:
            return self.rates(y := np.exp(z.clip(-200, 200))) / y

        z, length, spent = np.log(self.start), 200 / self.p.tick, 0
        while spent < _EVALUATIONS and length * self.p.tick < 1e8:
            part = solve_ivp(
                per_capita, (0, length), z, "LSODA", rtol=1e-10, atol=1e-10, dense_output=True
            )
            yield part
            z, length, spent = part.y[:, -1].clip(-1e4), 2 * length, spent + part.nfev


def _follows(result: Any, reference: Reference) -> bool:
    """Whether SciPy's orbit does what `scan` says, in two stretches in a row."""
    n, kind = len(reference.start), flag_names(result["kind"])[result["kind"].item()]
    low, high, alive = (result[k].values[:n] for k in ("state_min", "state_max", "survives"))
    if kind == "equilibrium" and reference.eigenvalues(high).real.max() > 0:
        return False
    period, unit, streak = result["period"].item(), reference.size(high), 0
    for part in reference.stretches():
        end = part.t[-1]
        y = np.exp(part.y[:, part.t >= end / 2])
        gap = np.maximum(abs(y.min(1) - low), abs(y.max(1) - high)) / unit
        agrees = (y[~alive].max(1) < 1e-6 * unit[~alive]).all()
        if kind == "equilibrium":
            agrees &= gap.max() < 1e-5
        elif kind == "cycle":
            turns = np.exp(part.sol(np.maximum(end - period / np.array([1, 2, 3]), 0)))
            back = (abs(turns - y[:, -1:]) / unit[:, None]).max(0)
            agrees &= gap.max() < 5e-3 and back[0] < 1e-4 and back[1:].min() > 10 * back[0]
        else:  # irregular: the range is right, and the peaks do not repeat
            x = part.y[np.argmax(alive * np.ptp(part.y, axis=1))]
            peaks = x[1:-1][(x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])][-64:]
            repeats = (abs(peaks[k:] - peaks[:-k]).max() < 1e-3 for k in range(1, 17))
            agrees &= gap.max() < 0.2 and len(peaks) == 64 and not any(repeats)
        if (streak := (streak + 1) * agrees) == 2:
            return True
    return False


def _listed(y: np.ndarray, points: np.ndarray) -> bool:
    return bool(np.isclose(points, y, rtol=1e-5, atol=0).all(1).any())


def faults(name: str, seed: int) -> Iterator[str]:
    """The checks that one model fails."""
    family, random = FAMILIES[name], np.random.default_rng([seed, *name.encode()])
    states, params = (
        {k: float(np.exp(random.uniform(*np.log(span)))) for k, span in x.items()}
        for x in (family.states, family.params)
    )
    params["tick"] = float(random.choice([1, 1 / 24, 1 / 86400, 365]))
    model = je.Model(_function(family.rates), states=states, params=params)
    start, (key, value) = np.array([*states.values()]), next(iter(params.items()))
    reference = Reference(family, start, params)
    n, result, found = len(reference.start), je.scan(model, progress=False), je.equilibria(model)
    if result["status"].item() == 0 and not _follows(result, reference):
        yield "the long run"
    points, stable = found["point"].values[:, :n], found["stable"].values
    if any(abs(reference.misfit(y)).max() > 1e-7 for y in points):
        yield "a false equilibrium"
    elif stable.tolist() != [reference.eigenvalues(y).real.max() < 0 for y in points]:
        yield "the stability of an equilibrium"
    rests = [result["state_mean"].values[:n]] if result["kind"].item() == 0 else []
    if not all(_listed(y, points) for y in (*rests, *reference.interior_roots(random))):
        yield "a missed equilibrium"
    diagram = je.bifurcations(model, {key: (value / 4, value * 4)}, cycles=False, at=[value])
    x, y = diagram["node_params"].values[:, 0], diagram["node_state"].values[:, :n]
    if not all(_listed(point, y[np.isclose(x, value, rtol=1e-9, atol=0)]) for point in points):
        yield "a missed branch"
    marks, places = diagram["special_params"].values[:, 0], diagram["special_state"].values[:, :n]

    def spectrum(x: float, y: np.ndarray) -> np.ndarray:
        return Reference(family, start, params | {key: x}).eigenvalues(y).real

    typical = np.median([abs(reference.eigenvalues(point)).max() for point in points])
    if any(abs(spectrum(*at)).min() > 1e-6 * typical for at in zip(marks, places, strict=True)):
        yield "a false bifurcation"
    unstable = np.array([(spectrum(*at) > 0).sum() for at in zip(x, y, strict=True)])
    for i in np.flatnonzero((np.diff(unstable) != 0) & (np.diff(diagram["node_branch"]) == 0)):
        if not np.isclose(marks, x[i : i + 2, None], rtol=1e-4, atol=0).any():
            yield "a missed bifurcation"


def run(names: Any = FAMILIES) -> bool:
    total: collections.Counter[str] = collections.Counter()
    for name in names:
        counts: collections.Counter[str] = collections.Counter()
        for seed in range(EACH):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", je.JaxecoWarning)
                wrong = sorted(set(faults(name, seed)))
            counts["silently wrong" if wrong else "undecided" if caught else "right"] += 1
            if notes := wrong or [str(x.message) for x in caught]:
                print(f"    {name}, seed {seed}: {'; '.join(notes)}", flush=True)
        print(f"{name}: {dict(counts)}", flush=True)
        total += counts
    kinds = ("right", "undecided", "silently wrong")
    print(f"Audit of {total.total()} models: " + ", ".join(f"{total[k]} {k}" for k in kinds))
    return not total["silently wrong"] and total["undecided"] < 0.02 * total.total()


if __name__ == "__main__":
    sys.exit(not run(sys.argv[1:] or FAMILIES))
