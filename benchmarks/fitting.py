"""Whether fits can be believed: from wild guesses, and by the coverage of their intervals.

These are seeded counts, not times. `python -m benchmarks fitting` takes about ten minutes.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binomtest

import jaxeco as je

GUESSES, STUDIES = 50, 200
equations = je.Model.from_equations

INFLUENZA = {
    "day": np.arange(1, 15),
    "I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
}
# The Hudson's Bay Company's pelts, in thousands.
HARE = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6"
HARE += " 16.2 24.7"
LYNX = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"


class Case(NamedTuple):
    """The model's values are the truth, or near the optimum of real data."""

    model: je.Model
    free: list[str]
    data: Callable[[np.random.Generator], dict[str, Any]]
    options: dict[str, Any]


def _path(model: je.Model, ts: np.ndarray) -> np.ndarray:
    return je.simulate(model, ts, rtol=1e-10, progress=False)["trajectory"].values.T


def _cases() -> dict[str, Case]:
    sir = equations(
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"},
        states={"S": 762, "I": 1},
        params={"beta": 0.0022, "gamma": 0.45},
    )
    pelts = equations(
        {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"},
        states={"hare": 34.6, "lynx": 5.8},
        params={"a": 0.54, "b": 0.027, "c": 0.8, "d": 0.024},
    )
    culture = equations(
        {"S": "-Q*mu*N", "N": "mu*N"},
        definitions={"mu": "mumax*S/(K + S)"},
        states={"S": 1e-5, "N": 1e7},
        params={"Q": 1e-14, "mumax": 1.2, "K": 4e-6},
    )
    seir = equations(
        {"S": "-new", "E": "new - E/3", "I": "E/3 - I/5", "C": "rho*E/3"},
        definitions={"new": "beta*S*I/1e6"},
        states={"S": 1e6, "E": 0, "I": 20, "C": 0},
        params={"beta": 0.45, "rho": 0.1},
    )
    hours, weeks = np.linspace(0, 7, 15), 7.0 * np.arange(26)
    grown, cases = _path(culture, hours), np.diff(_path(seir, weeks)[3])
    counts = {"hare": np.array(HARE.split(), float), "lynx": np.array(LYNX.split(), float)}
    return {
        "influenza in a school": Case(
            sir, ["beta", "gamma"], lambda _: INFLUENZA, {"scale": "linear", "t_start": 0}
        ),
        "lynx and hare": Case(
            pelts, [*pelts.params, *pelts.states], lambda _: {"t": np.arange(21), **counts}, {}
        ),
        "a batch culture": Case(
            culture,
            ["Q", "mumax", "K"],
            lambda rng: {
                "t": hours,
                "S": rng.normal(grown[0], 2e-7),
                "N": rng.normal(grown[1], 3e7),
            },
            {"errors": "normal"},
        ),
        "weekly cases": Case(
            seir,
            ["beta", "rho", "I"],
            lambda rng: {"t": weeks[1:], "cases": rng.negative_binomial(10, 10 / (10 + cases))},
            {"errors": "negative-binomial", "columns": {"cases": "increase(C)"}, "t_start": 0},
        ),
    }


def _values(case: Case) -> np.ndarray:
    return np.array([{**case.model.params, **case.model.states}[name] for name in case.free])


def from_wild_guesses(name: str, case: Case, guesses: int = GUESSES) -> bool:
    """Each free value is up to 1,000 times off, evenly in the logarithm. The optimum is that of a
    local fit from the truth."""
    rng, options = np.random.default_rng(0), case.options | {"profile": False}
    data, reached, false = case.data(rng), 0, 0
    best = je.fit(case.model, data, case.free, restarts=1, **options)["log_likelihood"].item()
    for _ in range(guesses):
        guess = _values(case) * 1000 ** rng.uniform(-1, 1, len(case.free))
        model = case.model.replace(**dict(zip(case.free, guess, strict=True)))
        found = je.fit(model, data, case.free, **options)
        there, converged = found["log_likelihood"].item() > best - 1e-4, found["converged"].item()
        reached, false = reached + (there and converged), false + (converged and not there)
    print(f"{name}: {reached} of {guesses} guesses reach the optimum, {false} false successes")
    return reached >= 0.96 * guesses and not false


def coverage(name: str, case: Case, studies: int = STUDIES) -> bool:
    """How often each kind of 95% interval holds the truth, over new data from it."""
    rng, truth, held = np.random.default_rng(1), _values(case), {"profile": 0, "bootstrap": 0}
    for seed in range(studies):
        options = case.options | {"restarts": 1, "bootstrap": 199, "seed": seed}
        found = je.fit(case.model, case.data(rng), case.free, **options)
        for kind in held if found["converged"] else ():
            low, high = (found[f"{kind}_{side}"].values for side in ("low", "high"))
            held[kind] += (low <= truth) & (truth <= high)
    shares = "; ".join(f"{k} {np.round(100 * x / studies, 1).tolist()}" for k, x in held.items())
    print(f"{name}: percent of {studies} intervals that hold {', '.join(case.free)}: {shares}")
    return all(binomtest(int(k), studies, 0.95).pvalue > 1e-3 for x in held.values() for k in x)


def run() -> bool:
    cases = _cases()
    school, days = cases["influenza in a school"], np.arange(15)
    ill = _path(school.model, days)[1, 1:]
    drawn = {name: cases[name] for name in ("a batch culture", "weekly cases")}
    for errors, draw in {
        "poisson": lambda rng: {"t": days[1:], "I": rng.poisson(ill)},
        "lognormal": lambda rng: {"t": days[1:], "I": rng.lognormal(np.log(ill), 0.2)},
    }.items():
        options = {"errors": errors, "t_start": 0}
        drawn[f"influenza, {errors}"] = school._replace(data=draw, options=options)
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        kept = [from_wild_guesses(*item) for item in cases.items()]
        return all(kept + [coverage(*item) for item in drawn.items()])
