"""The long run of forced and pulsed models."""

import numpy as np
import pytest

import jaxeco as je
from tests.helpers import cases, equations, named, scipy_solution
from tests.integrate.test_pulses import CULLED, SEASONAL


@pytest.mark.engine
def test_the_cycle_of_a_culled_logistic_stock():
    keep, T = np.array([0.2, 0.5, 0.9])[:, None], np.array([0.5, 1.0, 2.0])
    found = je.scan(CULLED, vary={"keep": keep[:, 0], "T": T}).squeeze("state")
    growth = np.log(keep) + T
    lives = growth > 0
    low = np.where(lives, (keep * np.exp(T) - 1) / np.expm1(T), 0)
    assert (found["survives"] == lives).all() and found["stable"].all()
    assert named(found["kind"]) == ["cycle" if x else "equilibrium" for x in lives.ravel()]
    np.testing.assert_allclose(found["period"], np.where(lives, T, np.nan))
    np.testing.assert_allclose(found["state_min"], low, rtol=1e-7)
    np.testing.assert_allclose(found["state_max"], low / keep, rtol=1e-7)
    np.testing.assert_allclose(found["state_mean"], np.maximum(growth / T, 0), rtol=1e-4)
    np.testing.assert_allclose(found["lyapunov"], -abs(growth) / T, rtol=1e-6)


# Between pulses nothing happens, so the stroboscopic map is exactly the jump.
RICKER = equations(
    {"N": "0"},
    {"N": 0.3},
    {"r": 2.3, "allee": 0.0},
    pulses=[je.Pulse({"N": "N*exp(r*(1 - N))*N/(N + allee)"}, every=0.5)],
)


def test_a_pulse_that_is_the_ricker_map_doubles_its_period_into_chaos():
    found = je.scan(RICKER, vary={"r": [1.5, 2.3, 2.6, 2.67, 3.0, 3.12]})
    assert named(found["kind"]) == ["equilibrium", "cycle", "cycle", "cycle", "chaotic", "cycle"]
    np.testing.assert_allclose(found["period"], 0.5 * np.array([np.nan, 2, 4, 8, np.nan, 3]))
    x, total = 0.3, 0.0
    for _ in range(100_000):
        total, x = total + np.log(abs(1 - 3 * x)) + 3 * (1 - x), x * np.exp(3 * (1 - x))
    np.testing.assert_allclose(found["lyapunov"][4], total / 50_000, rtol=0.1)
    two = found["state_peaks"].sel(r=2.3).dropna("peak").values.ravel()
    np.testing.assert_allclose(two[::-1], two * np.exp(2.3 * (1 - two)), rtol=1e-7)


@pytest.mark.slow
def test_the_phases_of_a_cycle_are_one_attractor():
    starts = np.linspace(0, 5, 3001)
    found = je.basins(RICKER.replace(r=2.8, allee=0.8), vary={"N": starts})
    x = starts
    for _ in range(2000):
        x = x * np.exp(2.8 * (1 - x)) * x / (x + 0.8)
    alive = found["survives"].values[found["basin"].values, 0]
    assert found.sizes["attractor"] == 2 and (alive == (x > 0)).all()
    twice = je.basins(RICKER, vary={"N": starts[1:]})
    np.testing.assert_array_equal(twice["period"], [1.0, np.nan])
    assert twice["stable"].values.tolist() == [True, False]  # one start is the fixed point itself
    assert (twice["basin"] == (starts[1:] == 1)).all()


def test_annual_and_biennial_epidemics_agree_with_scipy():
    found = je.scan(SEASONAL, vary={"amp": [0.0, 0.02, 0.08]})
    assert named(found["kind"]) == ["equilibrium", "cycle", "cycle"]
    np.testing.assert_allclose(found["period"], [np.nan, 1, 2])

    def rates(t, y):
        new = 476 * (1 + 0.08 * np.cos(2 * np.pi * t)) * y[0] * y[1]
        return 0.02 * (1 - y[0]) - new, new - 28.02 * y[1]

    first, second = found["state_peaks"].sel(amp=0.08).dropna("peak").values
    orbit = scipy_solution(rates, first, np.linspace(0, 2, 4001))
    np.testing.assert_allclose(orbit[[2000, 4000]], [second, first], rtol=1e-6)
    np.testing.assert_allclose(found["state_max"][2], orbit.max(0), rtol=1e-4)


def test_a_forced_oscillator_that_does_not_lock_is_a_torus():
    model = equations(
        {"x": "x*(1 - x^2 - y^2) - w*y + 0.2*cos(t)", "y": "y*(1 - x^2 - y^2) + w*x"},
        {"x": 0.5, "y": 0.0},
        {"w": 1.0},
        signed=["x", "y"],
        period="2*pi",
    )
    found = je.scan(model, vary={"w": [1.02, 1.381966]})
    assert named(found["kind"]) == ["cycle", "torus"]


def test_a_single_release_decides_the_long_run():
    model = equations(
        {"N": "N*(N - 0.3)*(1 - N)"},
        {"N": 0.0},
        {"q": 0.1, "when": 2.0},
        pulses=[je.Pulse({"N": "N + q"}, at=[1, "when"])],
    )
    rows = [(0.14, 1), (0.16, 1), (0.16, 20), (0.31, 20)]
    found = je.scan(model, samples=cases(*rows, names="q when"))
    np.testing.assert_allclose(found["state_mean"][:, 0], [0, 1, 0, 1], atol=1e-9)
    with pytest.warns(je.JaxecoWarning, match="happened already"):
        je.simulate(model, [1, 1.5], samples=cases(*rows, names="q when"))


@pytest.mark.slow
def test_an_annual_plant_dies_with_its_seed_bank():
    """Plants are absent at the end of each year, when they have turned into seeds."""
    model = equations(
        {"A": "S/2 - A^2", "S": "-S"},
        {"A": 0, "S": 1},
        {"b": 1},
        pulses=[je.Pulse({"A": "0", "S": "S + b*A"}, every=1)],
    )
    found = je.basins(model, vary={"b": [1, 1.7, 2.5, 3], "S": [0.5, 1]})
    assert found["label"].values.tolist() == ["A and S coexist (cycle of 1 period)", "all die out"]
    np.testing.assert_array_equal(found["fraction"][:, 0], [0, 0, 1, 1])
    # A seed leaves exp(-1) + b (1 - exp(-1))/2 seeds, which is one at b = 2.
    assert (abs(found["change_params"][:, 0] - 2) <= found["change_error"] + 1e-9).all()
    assert found.sizes["change"] == 2 and found["change_error"].max() < 0.03
    seeds = np.exp(-1) - found["b"] * np.expm1(-1) / 2
    np.testing.assert_allclose(found["lyapunov"][:2, 1], np.log(seeds[:2]), rtol=1e-5)
