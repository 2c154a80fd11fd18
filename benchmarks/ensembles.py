"""Trajectories and basins against `jit(vmap(diffeqsolve))` with Tsit5 over the whole batch."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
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

MEMBERS, CHECKED = 32_768, 200


def plain_diffrax(rates: Callable[..., Any], t_end: float, rtol: float, atol: float) -> Any:
    def member(y0, theta):
        p = SimpleNamespace(**{**PARAMS, "theta": theta})
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(rates(t, y, p)))
        control = diffrax.PIDController(rtol, atol)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, t_end, 0.1, y0, stepsize_controller=control
        ).ys[0]

    return jax.jit(jax.vmap(member))


def trajectories(name: str, rates: Callable[..., Any], target: float | None) -> bool:
    rng = np.random.default_rng(0)
    ranges = {"S": (0.1, 0.8), "P": (0.01, 0.5), "theta": (0.05, 0.5)}
    samples = {k: rng.uniform(*bounds, MEMBERS) for k, bounds in ranges.items()}
    y0, theta = np.c_[samples["S"], samples["P"]], samples["theta"]
    model, plain = as_model(rates), plain_diffrax(rates, 200.0, 1e-8, 1e-10)

    def blocks() -> np.ndarray:
        result = je.simulate(
            model, [0, 200], samples=samples, rtol=1e-8, atol=1e-10, progress=False
        )
        return result["trajectory"].values[:, -1]

    def exact(i: int) -> np.ndarray:
        p = SimpleNamespace(**{**PARAMS, "theta": theta[i]})
        return solve_ivp(rates, (0, 200), y0[i], "DOP853", args=(p,), rtol=1e-13, atol=1e-20).y[
            :, -1
        ]

    ours, peer = side_by_side(blocks, lambda: np.asarray(plain(y0, theta)), rounds=7)
    truth = np.array([exact(i) for i in range(CHECKED)])
    errors = [abs(t.result[:CHECKED] - truth).max(1) for t in (ours, peer)]
    median, worst = np.median(errors, 1), np.max(errors, 1)
    check = "error against SciPy DOP853: median {:.1e} and {:.1e}, largest {:.1e} and {:.1e}"
    met = report(
        f"trajectories, {name}", ours, peer, "plain diffrax", target, check.format(*median, *worst)
    )
    return met and median[0] <= median[1]


def basins() -> bool:
    axis = np.linspace(0.01, 1, 512)
    y0 = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    model, plain = as_model(mass_action_rates), plain_diffrax(mass_action_rates, 500.0, 1e-6, 1e-8)
    given = np.array([[0.1910754333, 0.6828147806], [1 / PARAMS["b"], 0]])

    def nearest(y: np.ndarray) -> np.ndarray:
        return np.linalg.norm(y[:, None] - given, axis=2).argmin(1)

    ours, peer = side_by_side(
        lambda: je.basins(model, vary={"S": axis, "P": axis}, progress=False),
        lambda: nearest(np.asarray(plain(y0, np.full(len(y0), PARAMS["theta"])))),
        rounds=3,
    )
    found = ours.result["basin"].values.ravel()
    labels = np.where(found < 0, -1, nearest(ours.result["state_mean"].values)[found])
    differ = np.count_nonzero(labels != peer.result)
    check = f"{differ} of {len(y0):,} labels differ; only plain diffrax is given the attractors"
    return report("basins, 512 by 512", ours, peer, "plain diffrax", 30, check) and not differ


def run() -> bool:
    mass_action = trajectories("mass action", mass_action_rates, 12)
    return all([mass_action, trajectories("power law", power_law_rates, None), basins()])
