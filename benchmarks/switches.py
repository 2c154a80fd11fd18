"""A threshold harvest against a SciPy loop with events, and what a smooth model pays for them."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxeco as je
from benchmarks.common import PARAMS, as_model, mass_action_rates, report, side_by_side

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


def _guarded_rates(t, y, p):
    return mass_action_rates(t, jnp.maximum(y, 0), p)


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

    starts = je.sample_box({"P": (0.01, 0.5), "theta": (0.05, 0.5)}, MEMBERS)
    states, outputs = {"S": "a/3", "P": 0.7}, {"eaten": "beta*S*P"}
    dressed = je.Model(_guarded_rates, states=states, params=PARAMS, outputs=outputs)
    ours, bare = side_by_side(
        *(
            lambda model=model: je.simulate(model, [0, 200], samples=starts, progress=False)
            for model in (dressed, as_model(mass_action_rates))
        )
    )
    same = np.allclose(ours.result.trajectory, bare.result.trajectory, rtol=1e-5, atol=0)
    job = "a smooth model with outputs, guards and a formula start"
    return report(job, ours, bare, "the bare model", f"the same orbits: {same}") and same and kept
