"""Trajectories and basins against plain diffrax and heyoka."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxeco as je
from benchmarks.common import (
    PARAMS,
    as_model,
    mass_action_rates,
    power_law_rates,
    report,
    side_by_side,
)
from benchmarks.peers import best_heyoka, plain_diffrax
from jaxeco.system import system_of

MEMBERS, CHECKED, T_END = 32_768, 200, 200.0


class Trajectories:
    """The last states of random members, and their errors against SciPy's DOP853 at 1e-13."""

    def __init__(self, rates: Callable[..., Any], members: int = MEMBERS) -> None:
        rng, self.rates, self.model = np.random.default_rng(0), rates, as_model(rates)
        ranges = {"S": (0.1, 0.8), "P": (0.01, 0.5), "theta": (0.05, 0.5)}
        self.samples = {k: rng.uniform(*bounds, members) for k, bounds in ranges.items()}
        self.y0 = np.c_[self.samples["S"], self.samples["P"]]
        self.own = {"theta": self.samples["theta"]}

    def ours(self, rtol: float = 1e-8, t_end: float = T_END, **options: Any) -> np.ndarray:
        options |= {"rtol": rtol, "atol": rtol / 100, "progress": False}
        result = je.simulate(self.model, [0, t_end], samples=self.samples, **options)
        return result["trajectory"].values[:, -1]

    def plain(self, rtol: float = 1e-8) -> Callable[[], np.ndarray]:
        solver = plain_diffrax(self.model, T_END, rtol, rtol / 100)
        return lambda: solver(self.y0, self.own)[:, -1]

    @functools.cached_property
    def truth(self) -> np.ndarray:
        def exact(y0: np.ndarray, theta: float) -> np.ndarray:
            p = SimpleNamespace(**{**PARAMS, "theta": theta})
            run = solve_ivp(self.rates, (0, T_END), y0, "DOP853", args=(p,), rtol=1e-13, atol=1e-20)
            return run.y[:, -1]

        return np.array(list(map(exact, self.y0[:CHECKED], self.own["theta"])))

    def error(self, found: np.ndarray) -> float:
        """The median over the members checked."""
        return float(np.median(abs(found[:CHECKED] - self.truth).max(1)))


def trajectories(name: str, rates: Callable[..., Any]) -> bool:
    job, name = Trajectories(rates), f"trajectories, {name}"
    ours, peer = side_by_side(job.ours, job.plain(), rounds=7)
    errors = job.error(ours.result), job.error(peer.result)
    check = "median errors {:.1e} and {:.1e}"
    met = report(name, ours, peer, "plain diffrax", check.format(*errors))
    # At matched accuracy: the loosest tolerance at which jaxeco is still the more accurate.
    ladder = 1e-8 * 10 ** (np.arange(6, -1, -1) / 2)
    rtol = next((x for x in ladder if job.error(job.ours(x)) <= errors[1]), 1e-8)
    loose, peer = side_by_side(functools.partial(job.ours, rtol), job.plain(), rounds=7)
    text = check.format(job.error(loose.result), errors[1]) + f"; jaxeco at rtol {rtol:.0e}"
    report(f"{name}, matched accuracy", loose, peer, "plain diffrax", text)
    if jax.default_backend() != "cpu":
        return met
    heyoka, how = best_heyoka(
        job.model, job.y0, job.own, T_END, lambda y: job.error(y) <= errors[0]
    )
    ours, peer = side_by_side(job.ours, lambda: heyoka(job.y0, job.own, T_END), rounds=15)
    text = check.format(errors[0], job.error(peer.result)) + f"; heyoka at {how}"
    return report(name, ours, peer, "heyoka", text) and met and errors[0] <= errors[1]


def basins() -> bool:
    axis, model = np.linspace(0.01, 1, 512), as_model(mass_action_rates)
    y0 = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    plain = plain_diffrax(model, 500.0, 1e-6, 1e-8)
    given = np.array([[0.1910754333, 0.6828147806], [1 / PARAMS["b"], 0]])

    def nearest(y: np.ndarray) -> np.ndarray:
        return np.linalg.norm(y[:, None] - given, axis=2).argmin(1)

    ours, peer = side_by_side(
        lambda: je.basins(model, vary={"S": axis, "P": axis}, progress=False),
        lambda: nearest(plain(y0)[:, -1]),
        rounds=3,
    )
    found = ours.result["basin"].values.ravel()
    labels = np.where(found < 0, -1, nearest(ours.result["state_mean"].values)[found])
    differ = np.count_nonzero(labels != peer.result)
    check = f"{differ} of {len(y0):,} labels differ; only plain diffrax is given the attractors"
    return report("basins, 512 by 512", ours, peer, "plain diffrax", check) and not differ


def many_outputs() -> bool:
    model, ts = je.load_model("rosenzweig-macarthur"), np.linspace(0, 100, 501)
    vary, start = {"K": np.linspace(1, 5, 10_000)}, list(model.states.values())
    plain, y0 = plain_diffrax(model, ts, 1e-8, 1e-10), np.tile(start, (len(vary["K"]), 1))
    ours, peer = side_by_side(
        lambda: je.simulate(model, ts, vary=vary, progress=False)["trajectory"].values,
        lambda: plain(y0, vary),
    )

    def exact(capacity: float) -> np.ndarray:
        p, rates = SimpleNamespace(**{**model.params, "K": capacity}), system_of(model).function
        own = jax.jit(lambda t, y: jax.numpy.asarray(rates(t, y, p)))
        return solve_ivp(own, ts[[0, -1]], start, "DOP853", ts, rtol=1e-13, atol=1e-20).y.T

    truth = np.array(list(map(exact, vary["K"][::500])))
    errors = [np.median(abs(x.result[::500] - truth).max((1, 2))) for x in (ours, peer)]
    check = "median of each member's worst error: {:.1e} and {:.1e}".format(*errors)
    job = "10,000 members with 501 outputs"
    return report(job, ours, peer, "plain diffrax", check) and errors[0] <= errors[1]


def run() -> bool:
    laws = {"mass action": mass_action_rates, "power law": power_law_rates}
    return all([*map(trajectories, laws, laws.values()), basins(), many_outputs()])
