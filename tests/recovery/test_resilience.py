"""Resilience, refined boundaries and entropy, against closed forms and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxeco as je
from jaxeco.cli import main
from jaxeco.recovery.linear import largest_amplification
from tests.helpers import equations

ALLEE = equations({"N": "r*N*(N - A)*(K - N)"}, {"N": 1.0}, {"r": 0.5, "A": 0.3, "K": 2.0})
LINE = {"N": np.linspace(0, 3, 32)}
# Alike in all but name, so the diagonal parts their basins.
TWINS = je.load_model("competition").replace(r2=1, a12=3, a21=3)
SQUARE = {"N1": np.linspace(0.02, 1, 10), "N2": np.linspace(0.03, 1.1, 10)}


def test_an_allee_effect_has_its_closed_forms():
    result, found = je.resilience(ALLEE, vary=LINE), je.basins(ALLEE, vary=LINE)
    xr.testing.assert_equal(result[list(found)], found)
    rates = 0.5 * np.array([2 * 1.7, 0.3 * 2])
    assert_allclose(result["return_time"], 1 / rates, 1e-9)
    assert_allclose(result["reactivity"], -rates, 1e-9)
    assert_allclose(result["amplification"], 1)
    assert_allclose(result["minimal_shock"], [1.7, 0.3], 1e-6)
    assert_allclose(result["shock_direction"], [[-1], [1]])
    assert result["shock_target"].values.tolist() == [1, 0]
    assert (result["shock_kind"] == "tipping").all()
    assert result["shock_checked"].all()

    def clock(n):  # the integral of dN / N'
        return (-np.log(n) / 0.6 + np.log(abs(n - 0.3)) / 0.51 - np.log(abs(n - 2)) / 3.4) / 0.5

    within, starts = json.loads(result.attrs["settings"])["within"], LINE["N"][LINE["N"] > 0.3]
    times = np.maximum(clock(2 + within * np.sign(starts - 2)) - clock(starts), 0)
    assert within == pytest.approx(0.03)
    assert_allclose(result["settling_time"][0], np.median(times), 1e-3)


def test_removal_is_flagged_and_can_be_ruled_out():
    weak = ALLEE.replace(A=-1)
    result = je.resilience(weak, vary=LINE)
    assert_allclose(result["minimal_shock"], [2, 0], 1e-12)
    assert result["shock_kind"].values.tolist() == ["removal", "any"]
    assert np.isnan(result["return_time"][1])
    assert result["note"][1] == "unstable"
    result = je.resilience(weak, vary=LINE, removal=False, radius=5).isel(attractor=0)
    assert (result["minimal_shock"], result["safe_radius"]) == (np.inf, 5)
    assert result["shock_kind"] == "none-found"


def test_a_box_is_chosen_from_the_equilibria():
    result = je.resilience(ALLEE.replace(N=0.1))
    assert json.loads(result.attrs["settings"])["box"] == {"N": [0, 4]}
    assert result["fraction_low"][1] < 0.3 / 4 < result["fraction_high"][1]


def test_measures_follow_a_parameter(tmp_path):
    thresholds = np.array([0.2, 0.8, 1.4])
    result = je.resilience(ALLEE, vary={"N": [0.1, 0.5, 1.0], "A": thresholds})
    assert result["fraction"][2, 0] == 0  # measured, though no start reaches it
    assert_allclose(result["minimal_shock"].T, [2 - thresholds, thresholds], 1e-6)
    assert_allclose(result["return_time"].T, [1 / (2 - thresholds), 1 / thresholds], 1e-9)
    je.save(result, tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv")
    assert_allclose(
        table["minimal_shock"], np.where(table["attractor"], table["A"], 2 - table["A"]), 1e-6
    )
    assert_allclose(je.plot(result).axes[0].lines[0].get_ydata(), 2 - thresholds, 1e-6)


@pytest.mark.parametrize(
    ("options", "length", "tip"),
    [
        ({}, 0.5**0.5, [0.5, 0.5]),
        ({"weights": {"N2": 2}}, 0.8**0.5, [0.2, 0.2]),
        ({"species": ["N2"]}, 1, [1, 1]),
    ],
)
def test_the_shock_between_twins_goes_to_the_diagonal(options, length, tip):
    one = je.resilience(TWINS, vary=SQUARE, **options).isel(attractor=0)
    assert_allclose(one["minimal_shock"], length, 1e-6)
    assert_allclose(one["shock_origin"] + length * one["shock_direction"], tip, atol=1e-3)
    assert one["shock_outcome"] == "N2 alone"
    # The Jacobian is [[-1, -3], [0, -2]], and the weight divides its corner.
    corner = 3 / options.get("weights", {}).get("N2", 1)
    assert_allclose(one["return_time"], 1)
    assert_allclose(one["reactivity"], (np.hypot(1, corner) - 3) / 2)
    x = np.exp(-np.linspace(0, 3, 30001))
    norms = (np.hypot(x + x**2, corner * (x - x**2)) + (x - x**2) * np.hypot(1, corner)) / 2
    assert_allclose(one["amplification"], norms.max(), 1e-7)


def test_amplification_finds_a_late_peak_beyond_an_early_one():
    matrix = np.zeros((4, 4))
    matrix[:2, :2], matrix[2:, 2:] = [[-5, 40], [-2, -5]], [[-0.01, 0.5], [0, -0.01]]
    t = np.linspace(0, 300, 300001)
    norms = np.exp(-0.01 * t) * (t / 4 + np.hypot(1, t / 4))
    assert_allclose(largest_amplification(matrix), [norms.max(), t[norms.argmax()]], 1e-4)


@pytest.mark.slow
def test_a_shock_in_ten_species_slides_along_faces():
    """With z = a.(y - c), z' = 2z/(1 + z^2) - z, so the boundary is the plane z = 0."""
    a = np.array([1, 0.9, -0.7, 1.3, 0.2, 0.8, -0.4, 1.1, 0.5, -1.0])
    c = np.array([2, 0.05, 1, 0.1, 1, 1, 0.01, 1, 1, 1])

    @je.model(states={f"y{i}": 1.0 for i in range(10)})
    def plane(t, y, p):
        z = (a * (y - c)).sum()
        return c - y + np.eye(10)[0] * 2 * z / (1 + z**2)

    result = je.resilience(plane, samples=je.sample_box(dict.fromkeys(plane.states, (0, 2)), 32))
    assert_allclose(result["state_mean"][:, 0], [3, 1])
    for i, sign in enumerate([1, -1]):
        y = result["state_mean"].values[i]
        far = brentq(lambda s, y=y, k=sign: a @ (np.maximum(y - k * s * a, 0) - c), 0, 5)
        shock = np.maximum(-sign * far * a, -y)
        assert (shock == -y).any()
        assert_allclose(result["minimal_shock"][i], np.linalg.norm(shock), 1e-4)
        assert_allclose(result["shock_direction"][i], shock / np.linalg.norm(shock), atol=0.01)


@pytest.mark.slow
def test_a_cycle_has_its_floquet_time_and_its_weakest_phase():
    """A stable circle of radius 2 round an unstable one of radius 1."""
    rings = equations(
        {"x": "g*x - y", "y": "g*y + x"},
        {"x": 1.0, "y": 1.0},
        {"k": 6.0},
        signed=("x", "y"),
        definitions={"s": "x^2 + y^2", "g": "-k*(s - 1)*(s - 4)/(1 + s^2)"},
    )
    result = je.resilience(
        rings, vary={"x": [0.3, 1.4, 2.5]}, samples={"y": [0.1]}, weights={"x": 0.5}
    )
    cycle = result.isel(attractor=list(result["kind"].values).index("cycle"))
    assert_allclose(cycle["return_time"], 17 / (24 * 6), 1e-6)  # a multiplier of 1e-23
    assert_allclose(result["minimal_shock"], 0.5, 1e-5)
    assert_allclose(abs(cycle["shock_origin"]), [2, 0], atol=0.02)
    assert np.isnan(cycle["reactivity"])
    assert "equilibrium" in cycle["note"].item()


@pytest.mark.slow
def test_a_pulsed_harvest_has_its_multiplier():
    pulses = [je.Pulse({"N": "0.8*N"}, every=1)]
    harvested = equations({"N": "0.5*N*(1 - N/3)"}, {"N": 1.0}, pulses=pulses)
    result = je.resilience(harvested, vary={"N": [1.0, 2.0]}).isel(attractor=0)
    assert_allclose(result["return_time"], 1 / (0.5 + np.log(0.8)), 1e-6)
    assert_allclose(result["minimal_shock"], 3 * (0.8 * np.exp(0.5) - 1) / np.expm1(0.5), 1e-6)
    assert "start of a period" in result["note"].item()


def test_no_shock_is_claimed_beyond_a_failure():
    broken = equations({"x": "x*(x - 2)*sqrt(1 + x)"}, {"x": 0.5}, signed=("x",))
    with pytest.warns(je.JaxecoWarning, match="no verdict"):
        result = je.resilience(broken, vary={"x": [0.5, 1.5]}, radius=3).isel(attractor=0)
    assert result["shock_kind"] == "undecided"
    assert np.isnan(result["minimal_shock"])
    assert 1 <= result["safe_radius"] < 1.1


@pytest.mark.parametrize(
    ("verb", "words", "column"),
    [
        ("resilience", "N1 -0.5, N2 +0.5", "shock_direction_N2"),
        ("boundary", "N1 alone  N2 alone", "between_high"),
        ("entropy", "4 boxes", "boundary_entropy"),
    ],
)
def test_verbs_print_save_and_draw(verb, words, column, tmp_path, capsys):
    arguments = (
        "competition --set r2=1 --set a12=3 --set a21=3 --vary N1=0.02:1:10 --vary N2=0.03:1.1:10"
    )
    with pytest.raises(SystemExit, match="0"):
        main([verb, *arguments.split(), "--out", str(tmp_path / "r.nc")])
    assert words in capsys.readouterr().out.replace("0.4999", "0.5").replace("0.5001", "0.5")
    result = je.load(tmp_path / "r.nc")
    je.save(result, tmp_path / "r.csv")
    assert pd.read_csv(tmp_path / "r.csv")[column].notna().all()
    assert verb in je.plot(result).axes[0].get_title()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.resilience(ALLEE, weights={"n": 1}), "Did you mean 'N'"),
        (lambda: je.resilience(ALLEE, weights={"N": 0}), "above zero"),
        (lambda: je.resilience(ALLEE, species=[]), "empty"),
        (lambda: je.resilience(ALLEE, samples={"A": [0.1, 0.2]}), "cannot sample A"),
        (lambda: je.basin_boundary(ALLEE, vary={"A": [0.1, 0.2], **LINE}), "Fix A"),
        (lambda: je.basin_boundary(ALLEE, vary=LINE, tolerance=0), "above zero"),
        (lambda: je.basin_entropy(je.basins(ALLEE, samples=LINE)), "needs a grid"),
        (lambda: je.basin_entropy(je.basins(ALLEE, vary=LINE), box=40), "from 2 to 32"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
