"""A threshold harvest against a SciPy loop with events, and what a smooth model pays for them."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxeco as je
from benchmarks.common import as_model, mass_action_rates, power_law_rates, report, side_by_side
from benchmarks.goals import held
from jaxeco.integrate.driver import Driver
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.state import Tolerances, initial_state
from jaxeco.integrate.step_control import ErrorControl
from jaxeco.system import system_of

END, MEMBERS, SAMPLE = 50.0, 2**16, 256
RATE, CAPACITY, ATTACK, HALF, GAIN, DEATH = 1.0, 1000.0, 1.0, 400.0, 0.6, 0.25


def unharvested(N, P):  # noqa: ANN201
    eaten = ATTACK * N * P / (HALF + N)
    return RATE * N * (1 - N / CAPACITY) - eaten, GAIN * eaten - DEATH * P


@je.model(states={"N": 100, "P": 20}, params={"ET": 600, "h": 0.7})
def harvested(t, y, p):  # noqa: ANN201
    growth, predators = unharvested(*y)
    return growth - jnp.where(y[0] > p.ET, p.h * y[0], 0), predators


def scipy_member(threshold: float, harvest: float, rtol: float = 1e-8) -> np.ndarray:
    """Below (0), above (1) or on the threshold (None), with the sliding field derived by hand."""

    def rates(_, y, side):
        growth, predators = unharvested(*y)
        return 0.0 if side is None else growth - side * harvest * y[0], predators

    def event(function, direction):
        function.terminal, function.direction = True, direction
        return function

    ends = {
        0: [event(lambda _, y, side: y[0] - threshold, 1)],
        1: [event(lambda _, y, side: y[0] - threshold, -1)],
        None: [event(lambda t, y, _, k=k: rates(t, y, k)[0], 2 * k - 1) for k in (0, 1)],
    }
    t, y, side = 0.0, np.array([100.0, 20.0]), 0
    while t < END:
        run = solve_ivp(
            rates, (t, END), y, "DOP853", events=ends[side], args=(side,), rtol=rtol, atol=1e-30
        )
        t, y = run.t[-1], run.y[:, -1]
        if side is None:
            side = len(run.t_events[1])
        else:
            side = None if rates(t, y, 0)[0] > 0 > rates(t, y, 1)[0] else 1 - side
    return y


def operations(model: je.Model, attempt: Callable[..., Any]) -> int:
    """The lines of the program of one step, once it is lowered."""
    field = VectorField(Configuration(system_of(model)), list(model.params.values()))
    driver = Driver(field, Tolerances(1e-8, 1e-10, 0.0, 1.0))
    state = initial_state(0.0, np.ones((field.system.size, 32)))
    step = jax.jit(lambda x: attempt(driver, x, x.u, x.t + 1, x.t == 0).state)
    return step.lower(state).as_text().count("\n")


def run() -> bool:
    samples = je.sample_box({"ET": (300, 800), "h": (0.1, 1)}, MEMBERS)
    rows = np.column_stack([samples["ET"], samples["h"]])[:SAMPLE]
    ours, peer = side_by_side(
        lambda: je.simulate(harvested, [0, END], samples=samples, progress=False),
        lambda: [scipy_member(*row) for row in rows],
        rounds=2,
    )
    exact = np.array([scipy_member(*row, rtol=1e-12) for row in rows])
    errors = [
        abs(x / exact - 1).max() for x in (ours.result.trajectory[:SAMPLE, 1].values, peer.result)
    ]
    check = "largest errors {:.1g} and {:.1g}; the loop is scaled up from a sample".format(*errors)
    job = f"threshold harvest, {MEMBERS:,} members"
    kept = report(job, ours, peer.scaled(MEMBERS / SAMPLE), "SciPy with events", check)
    kept &= errors[0] < 1e-5 and not ours.result.status.any()

    # A clock would hide a small cost in its noise, so the operations are counted.
    smooth = [as_model(rates) for rates in (mass_action_rates, power_law_rates)]
    whole = sum(operations(model, Driver._attempt) for model in smooth)
    with mock.patch.object(ErrorControl, "without_dips", lambda _, ratio, *rest: ratio):
        bare = sum(operations(model, Driver._smooth_attempt) for model in smooth)
    return held("a smooth step, by its operations", "one with no events", bare / whole) and kept
