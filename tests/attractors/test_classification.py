"""Verdicts on models whose long-run behaviour is known in closed form. None is in the catalogue."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from tests.helpers import cases, compilations, equations, named

# In polar form, r' = r (a + b r^2 + c r^4) and the angle turns at rate 2; y is in units of 1/s.
# The population z grows at the rate g + x, so at the mean rate g on any circle.
RING = equations(
    {"x": "x*growth - 2*y/s", "y": "y*growth + 2*x*s", "z": "z*(g + x - z)"},
    {"x": 1, "y": 0, "z": 0},
    {"a": 1, "b": -1, "c": 0, "s": 1, "g": -1},
    definitions={"growth": "a + b*r2 + c*r2^2", "r2": "x^2 + (y/s)^2"},
    signed=("x", "y"),
)
# Roots at 0, p, q and 1, less a harvest and an offset.
LINE = equations(
    {"x": "x*(x - p)*(x - q)*(1 - x)*k - h"}, {"x": 0.5}, {"p": 0.3, "q": 0.6, "k": 1, "h": 0}
)


def ring(*rows, **options):
    defaults = {**RING.states, **RING.params}
    return je.scan(
        RING, samples={k: [r.get(k, v) for r in rows] for k, v in defaults.items()}, **options
    )


@pytest.mark.slow
def test_cycles_have_their_closed_form_at_any_scale():
    a = np.array([1, 1, 1, 1e-3])
    result = ring({}, {"s": 1e8}, {"s": 1e-6}, {"a": 1e-3})
    assert named(result["kind"]) == ["cycle"] * 4
    assert_allclose(result["period"], np.pi, rtol=1e-9)
    assert_allclose(result["state_max"][:, 1], np.sqrt(a) * [1, 1e8, 1e-6, 1], rtol=2e-5)
    assert_allclose(result["state_mean"][:, 0], 0, atol=1e-6)


@pytest.mark.slow
def test_a_slow_spiral_is_no_cycle_and_a_centre_is_neutral():
    result = ring({"a": -1e-3, "b": 0}, {"a": -1e-4, "x": 0.05}, {"a": 0, "b": 0})
    assert named(result["kind"]) == ["equilibrium", "equilibrium", "neutral"]
    assert_allclose(result["lyapunov"], [-1e-3, -1e-4, 0], atol=1e-12)


def test_what_has_not_settled_is_undecided():
    with pytest.warns(je.JaxecoWarning, match="2 of 4 had not settled; raise max_steps"):
        result = ring({"a": -1e-6, "b": 0}, {"a": 0}, {"b": 1}, {}, max_steps=20_000)
    assert named(result["status"]) == ["undecided", "undecided", "unbounded", "ok"]
    assert named(result["kind"]) == ["none", "none", "none", "cycle"]
    assert np.isnan(result["state_mean"][:3]).all()


def test_invasion_of_a_cycle():
    result = ring({"g": -0.05, "z": 1}, {"g": 0.05, "z": 1e-40}, {"g": 0.05}, {"g": -0.05})
    assert result["survives"][:, 2].values.tolist() == [False, True, False, False]
    assert result["stable"].values.tolist() == [True, True, False, True]
    assert_allclose(result["state_mean"][:, 2], [0, 0.05, 0, 0], rtol=1e-6)
    assert_allclose(result["lyapunov"][2], 0.05, rtol=1e-6)


@pytest.mark.slow
def test_a_cycle_round_a_sink_splits_the_plane_at_the_unstable_cycle():
    axis = np.linspace(-2, 2, 101)  # growth = -(r^2 - 0.3)(r^2 - 1)
    result = je.basins(RING.replace(a=-0.3, b=1.3, c=-1), vary={"x": axis, "y": axis})
    assert result["kind"].values.tolist() == ["equilibrium", "cycle"]
    assert_array_equal(result["basin"], np.hypot(*np.meshgrid(axis, axis)) > 0.3**0.5)
    assert_allclose(np.hypot(*result["orbit"][1, :, :2].T), 1, rtol=1e-6)


def test_a_tiny_basin_is_not_lost():
    x = np.linspace(1e-6, 1.2, 200_001)  # the basin of zero holds 0.003% of the starts
    result = je.basins(LINE.replace(p=4e-5, q=-1), vary={"x": x[::-1]})
    assert_allclose(result["state_mean"][:, 0], [1, 0])
    assert_array_equal(result["basin"][::-1], x < 4e-5)


def test_close_attractors_stay_apart_and_a_start_on_a_repeller_is_unstable():
    result = je.basins(
        LINE.replace(p=0.998, q=0.999, k=1e4), vary={"x": [0, 0.5, 0.9989, 0.999, 0.9991, 2]}
    )
    assert_allclose(result["state_mean"][:, 0], [1, 0.998, 0.999, 0], rtol=1e-10)
    assert result["stable"].values.tolist() == [True, True, False, False]
    assert result["basin"].values.tolist() == [3, 1, 1, 2, 0, 0]


def test_degenerate_roots_ghosts_and_harvest():
    rows = [
        [0.6, 0.6, 1, 0, 0.5],
        [0.6, 0.6, 1, -1e-9, 0.5],
        [0, 0, -1, 0, 0.5],
        [0.3, 0.6, 1, 0.1, 0.9],
    ]
    result = je.scan(LINE, samples=cases(*rows, names="p q k h x"))
    assert named(result["kind"]) == ["equilibrium"] * 4
    assert_allclose(result["state_mean"][:, 0], [0.6, 1, 0, 0], atol=1e-6)


def test_no_start_slips_across_a_double_root():
    x = np.append(np.linspace(0.001, 1.2, 3000), 0.6 - np.geomspace(1e-5, 1e-2, 200))
    result = je.basins(LINE.replace(p=0.6, q=0.6), vary={"x": x})
    assert_allclose(result["state_mean"][:, 0], [1, 0.6], atol=1e-6)
    assert_array_equal(result["basin"], x < 0.6)


def test_symmetric_starts_reach_the_saddle_and_new_values_do_not_recompile():
    model = equations({"a": "a*(1 - a - c*b)", "b": "b*(1 - b - c*a)"}, {"a": 1, "b": 1}, {"c": 2})
    axis = np.linspace(0.1, 1, 30)
    result = je.basins(model, vary={"a": axis, "b": axis})
    assert result["stable"].values.tolist() == [True, True, False]
    assert_allclose(result["state_mean"], [[1, 0], [0, 1], [1 / 3, 1 / 3]])
    assert_array_equal(
        result["basin"],
        np.choose(np.sign(axis[:, None] - axis).astype(int), [2, 0, 1], mode="wrap"),
    )
    with compilations() as seen:
        je.basins(model.replace(c=3), vary={"a": axis[::2], "b": axis[::2]}, rtol=1e-6)
    assert not seen


def test_an_epidemic_ends_on_a_continuum():
    model = equations({"S": "-3*S*I", "I": "3*S*I - I"}, {"S": 1, "I": 0.01})
    result = je.scan(model, vary={"S": [0.5, 1, 2]})
    assert named(result["kind"]) == ["neutral"] * 3
    final, start = result["state_mean"][:, 0], result["S"]
    assert_allclose(np.log(start / final) / 3, start + 0.01 - final, rtol=1e-5)
    assert je.basins(model, vary={"S": [0.5, 1, 2]})["kind"].values.tolist() == ["neutral"]


@pytest.mark.slow
def test_lorenz_exponent_and_mirror_image_cycles():
    lorenz = equations(
        {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"},
        {"x": 1, "y": 1, "z": 1},
        {"r": 28},
        signed=("x", "y", "z"),
    )
    chaos = je.basins(lorenz, vary={"x": np.linspace(-10, 10, 10)})
    assert chaos["kind"].values.tolist() == ["chaotic"]
    assert chaos["lyapunov"].item() == pytest.approx(0.9056, rel=0.06)
    axis = np.linspace(-15, 15, 10)
    twins = je.basins(lorenz.replace(r=250), vary={"x": axis, "y": axis})
    assert twins["kind"].values.tolist() == ["cycle", "cycle"]
    assert_array_equal(twins["basin"], 1 - twins["basin"].values[::-1, ::-1])


@pytest.mark.slow
def test_two_oscillators_make_a_torus_only_if_they_attract():
    model = equations(
        {"x": "e*x*(1 - x^2 - y^2) - y", "y": "e*y*(1 - x^2 - y^2) + x"}
        | {"u": "e*u*(1 - u^2 - v^2) - w*v", "v": "e*v*(1 - u^2 - v^2) + w*u"},
        {"x": 0.5, "y": 0, "u": 2, "v": 0},
        {"e": 1, "w": 1},
        signed=("x", "y", "u", "v"),
    )
    result = je.scan(model, samples=cases([1, 2**0.5], [0, 2**0.5], [1, 1.5], names="e w"))
    assert named(result["kind"]) == ["torus", "neutral", "neutral"]
    assert_allclose(result["state_max"][:2], [[1, 1, 1, 1], [0.5, 0.5, 2, 2]], rtol=1e-3)
    assert_allclose(result["period"], [np.nan, np.nan, 4 * np.pi], rtol=1e-8)


@pytest.mark.slow
def test_period_doubling_to_chaos_has_no_torus():
    rossler = equations(
        {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"},
        {"x": 1, "y": 1, "z": 1},
        {"c": 5.7},
        signed=("x", "y"),
    )
    result = je.scan(rossler, vary={"c": [2.5, 2.83, 2.84, 3.5, 4, 4.15, 5.7]})
    assert named(result["kind"]) == ["cycle"] * 6 + ["chaotic"]
    assert np.round(result["period"][:6] / 5.78).values.tolist() == [1, 1, 2, 2, 4, 8]
    peaks = result["state_peaks"].sel(state="x")
    assert np.isfinite(peaks).sum("peak").values.tolist() == [1, 1, 2, 2, 4, 8, 64]
    assert_allclose(peaks.max("peak")[:6], result["state_max"][:6, 0], rtol=1e-3)


@pytest.mark.slow
def test_a_heteroclinic_cycle_gets_no_verdict():
    rates = {a: f"{a}*(1 - {a} - 0.8*{b} - 2*{c})" for a, b, c in ("xyz", "yzx", "zxy")}
    with pytest.warns(je.JaxecoWarning, match="had not settled"):
        result = je.scan(equations(rates, {"x": 0.6, "y": 0.2, "z": 0.1}), max_steps=8000)
    assert named(result["status"]) == ["undecided"]


@pytest.mark.slow
def test_a_ratio_dependent_collapse_is_decided_from_every_start():
    rates = {"N": "N*(1 - N) - a*N*P/(N + P)", "P": "P*(0.8*N/(N + P) - 0.4)"}
    axis = np.linspace(0, 1, 24)
    result = je.basins(equations(rates, {"N": 1, "P": 1}, {"a": 2.5}), vary={"N": axis, "P": axis})
    assert result["label"].values.tolist() == ["all die out", "N alone"]
    assert (result["basin"][:, 1:] == 0).all()


@pytest.mark.slow
def test_a_gompertz_population_survives_at_any_depth_and_slow_decay_spoils_nothing():
    model = equations({"N": "r*N*log(10/N) - h*N^p"}, {"N": 0.5}, {"r": 0, "h": 0, "p": 1})
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        result = je.scan(
            model, samples=cases([1e-3, 0.2, 1], [0, 1, 5], names="r h p"), max_steps=5000
        )
    assert_allclose(result["state_mean"][0], 10 * np.exp(-200), rtol=1e-6)
    assert named(result["status"])[1] == "undecided" or not result["survives"][1].item()


def test_float32_reaches_the_same_verdicts_at_a_fold():
    stock = equations({"N": "N*(1 - N) - H"}, {"N": 0.6}, {"H": 0})
    samples = cases([0.1, 0.6], [0.25 - 1e-9, 0.5], [0.25 + 1e-9, 0.5], [0.3, 1], names="H N")
    result = je.scan(stock, samples=samples, dtype="float32")
    assert_allclose(result["state_mean"][:, 0], [0.5 + 0.15**0.5, 0.5 + 1e-9**0.5, 0, 0], atol=1e-7)


def test_questions_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="depend on t"):
        je.scan(equations({"N": "N*sin(t)"}, {"N": 1}))
    with pytest.raises(ValueError, match="use scan"):
        je.basins(LINE, samples={"p": [1, 2]})
    with pytest.raises(ValueError, match="Rename"):
        je.scan(equations({"N": "-period*N"}, {"N": 1}, {"period": 1}), vary={"period": [1]})


def test_cycles_round_one_centre_are_told_apart_by_their_size():
    growth = "-(r2 - 1)*(r2 - 2)*(r2 - 4)/10"
    rates = {"x": "x*g - 2*y", "y": "y*g + 2*x"}
    model = equations(
        rates, {"x": 1, "y": 0}, definitions={"g": growth, "r2": "x^2 + y^2"}, signed=("x", "y")
    )
    labels = je.basins(model, vary={"x": [0.5, 3]})["label"].values
    assert [label.split()[1::3] for label in labels] == [["peak", "2"], ["peak", "1"]]
