"""Pulses, breaks and seasons, against closed forms and SciPy run from event to event."""

import jax
import numpy as np
import pytest

import jaxeco as je
from tests.helpers import cases, equations, named, scipy_solution
from tests.test_interface import run

CULLED = equations(
    {"N": "r*N*(1 - N)"},
    {"N": 0.5},
    {"r": 1.0, "keep": 0.6, "T": 1.0, "quota": 0.0},
    pulses=[je.Pulse({"N": "keep*N - quota"}, every="T")],
)
ENDING = je.Pulse({"N": "N*(1 - (t < 20)/2)"}, every=1)
WINDOW = equations(
    {"N": "N*(r - h*(mod(t, T) >= a)*(mod(t, T) < a + w))"},
    {"N": 1.0},
    {"r": 0.1, "h": 5000.0, "a": 0.4, "w": 1e-4, "T": 1.0},
    period="T",
    breaks=["a", "a + w"],
)


def logistic(n, t, r=1.0):
    return n / (n + (1 - n) * jax.numpy.exp(-r * t))


def culled(t, N=0.5, r=1.0, keep=0.6, T=1.0, pulses=None):
    pulses = int(t / T + 1e-9) if pulses is None else pulses
    for _ in range(pulses):
        N = keep * logistic(N, T, r)
    return logistic(N, t - pulses * T, r)


@pytest.mark.engine
def test_outputs_at_pulse_times_come_after_the_pulse():
    ts, intervals = np.array([0, 0.05, 0.1, 0.3, 0.3, 0.7, 2.1 - 1e-9, 2.1]), [0.1, 0.3, 0.7, 5]
    found = je.simulate(CULLED, ts, vary={"T": intervals, "keep": [0.6, 1.2]})["trajectory"]
    exact = [
        [[culled(t, keep=k, T=T, pulses=int(t / T + 1e-12)) for t in ts] for k in (0.6, 1.2)]
        for T in intervals
    ]
    np.testing.assert_allclose(found[..., 0], exact, rtol=1e-7)
    single = je.simulate(CULLED, ts, vary={"T": intervals, "keep": [0.6, 1.2]}, dtype="float32")
    np.testing.assert_allclose(single["trajectory"][..., 0], exact, rtol=1e-3)


def test_a_quota_can_end_a_population_and_deep_culls_cannot():
    runs = je.simulate(CULLED.replace(quota=0.3), [0, 10], vary={"T": [1.0], "keep": [0.6]})
    assert runs["extinction_time"].item() == 2 and runs["trajectory"].values.min() == 0
    deep = je.simulate(CULLED, [0, 5, 9], vary={"T": [1.0], "keep": [1e-50]})
    assert np.isnan(deep["extinction_time"].item())
    np.testing.assert_allclose(deep["trajectory"][0, 0, 1], culled(5, keep=1e-50), rtol=1e-6)


def test_the_pulsed_infected_predator():
    pulse = je.Pulse(lambda t, y, p: 0.01 * y, every=0.1)
    model = je.load_model("infected-predator").with_forcing(pulses=[pulse])
    last = je.simulate(model, [0, 0.3])["trajectory"][-1]
    np.testing.assert_allclose(last, [3.201236e-6, 1.266842e-5, 1.184770e-5], rtol=1e-6)


def test_derivatives_by_the_size_and_interval_of_a_pulse():
    def by_solver(x):
        return je.solve(CULLED.replace(N=x[0], keep=x[1], T=x[2]), [0, 3.5])[-1, 0]

    x = np.array([0.5, 0.6, 1.0])
    exact = jax.grad(lambda x: culled(3.5, x[0], 1.0, x[1], x[2], pulses=3))(x)
    np.testing.assert_allclose(jax.grad(by_solver)(x), exact, rtol=1e-6)


def test_a_short_window_is_never_stepped_over_and_its_length_has_a_derivative():
    found = je.sensitivity(WINDOW, [0, 0.4, 10], wrt=["w", "a", "T"])
    last = np.exp(10 * (0.1 - 0.5))
    np.testing.assert_allclose(found["trajectory"][:, 0], [1, np.exp(0.04), last], rtol=1e-7)
    np.testing.assert_allclose(
        found["sensitivity"][-1, 0], [-5e4 * last, 0, 0], rtol=1e-7, atol=1e-4
    )
    at_once = je.sensitivity(WINDOW.replace(a=0, h=1, w=0.25), [0.5, 1.5, 3.5], wrt=["w", "a", "T"])
    slopes = at_once["sensitivity"][-1, 0] / at_once["trajectory"][-1, 0]
    np.testing.assert_allclose(slopes, [-3, 0, 0], atol=1e-6)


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


SEASONAL = equations(
    {"S": "mu*(1 - S) - new", "I": "new - (g + mu)*I"},
    {"S": 0.06, "I": 1e-3},
    {"mu": 0.02, "g": 28.0, "b": 476.0, "amp": 0.05, "T": 1.0},
    definitions={"new": "b*(1 + amp*cos(2*pi*t))*S*I"},
    period="T",
)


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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.equilibria(CULLED), "without pulses.*scan"),
        (lambda: je.stability_map(SEASONAL, vary={"b": [1, 2]}), "not depend on t.*scan"),
        (lambda: je.bifurcations(CULLED, {"r": (1, 2)}), "without pulses"),
        (lambda: je.scan(equations({"N": "sin(t) - N"}, {"N": 1})), "declares no period"),
        (lambda: je.scan(SEASONAL.replace(T=0.9), vary={"amp": [0.1]}), "not repeat after 0.9"),
        (lambda: je.scan(SEASONAL.with_forcing(pulses=[je.Pulse({"S": "0"}, 2**0.5)])), "multiple"),
        (lambda: je.scan(CULLED.with_forcing(pulses=[ENDING])), "declares no period"),
        (lambda: je.scan(CULLED.with_forcing(pulses=[ENDING], period=1)), "does not repeat"),
        (lambda: je.scan(equations({"N": "-N*(t > 300)"}, {"N": 1}, period=1)), "does not repeat"),
        (lambda: CULLED.replace(T=0), "interval T must be above zero"),
        (lambda: je.simulate(CULLED, [0, 1], vary={"T": [1, -1]}), "above zero"),
        (lambda: je.simulate(CULLED, [0, 1], engine="diffrax"), "nothing of pulses"),
        (lambda: je.Pulse({"N": "0"}), "either `every`"),
        (lambda: CULLED.with_forcing(pulses=[je.Pulse({"n": "0"}, 1)]), "Did you mean 'N'"),
        (lambda: CULLED.with_forcing(period="TT"), "Did you mean 'T'"),
        (lambda: SEASONAL.with_forcing(pulses=[je.Pulse(lambda t, y, p: y[0], 1)]), "In a pulse"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pulses_in_a_file_and_on_the_command_line(tmp_path):
    text = '[states]\nN = 0.5\n[params]\nr = 1\n{}[equations]\nN = "r*N*(1 - N)"\n'
    pulse = '[[pulses]]\nevery = "T"\njump = { N = "keep*N - quota" }\n'
    (tmp_path / "whole.toml").write_text(text.format("keep = 0.6\nT = 1\nquota = 0\n") + pulse)
    (tmp_path / "bare.toml").write_text(text.format(""))
    assert je.load_model(tmp_path / "whole.toml")._structure == CULLED._structure
    added = ["--param", "keep=0.6", "--param", "T=1", "--param", "quota=0"]
    grid = ["--vary", "T=1,2", "--vary", "keep=0.6", "--t-end", "4", "--out", tmp_path / "r.nc"]
    assert (
        run(
            "simulate", tmp_path / "bare.toml", "--pulse", "N=keep*N - quota every T", *added, *grid
        )
        == 0
    )
    last = je.load(tmp_path / "r.nc")["trajectory"][:, 0, -1, 0]
    np.testing.assert_allclose(last, [culled(4), culled(4, T=2)], rtol=1e-7)


def test_the_best_pulses_keep_a_constant_escapement():
    """For a stock like this it is best to leave the same each time, and to take all at the end."""
    model, best = CULLED.replace(N=0.9), 1 / (1 + np.exp(0.5))
    options = {"pulse_cost": "-(1 - keep)*N", "t_end": 6}
    found = je.optimal_control(model, {"keep": (0, 1)}, **options)
    grown = logistic(best, 1)
    assert found["converged"] and found["pulse"].values.tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(found["cost"], 5 * (best - grown) - logistic(0.9, 1), rtol=1e-6)
    np.testing.assert_allclose(found["after_pulse"][:, 0], [best] * 5 + [0], atol=2e-3)
    kept = found["before_pulse"].values * found["pulse_control"].values
    np.testing.assert_allclose(kept, found["after_pulse"], atol=1e-8)
    capped = je.optimal_control(model, {"keep": (0, 1)}, budget={"keep": 2}, **options)
    np.testing.assert_allclose(capped["pulse_control"].sum(), 2, rtol=1e-4)
    with pytest.raises(ValueError, match="sets the time of a pulse"):
        je.optimal_control(model, {"T": (1, 2)}, **options)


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
