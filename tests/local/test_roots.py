"""What is listed as an equilibrium is a root, and each root is listed once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from tests.helpers import equations


def test_terms_that_cancel_in_rounding_are_no_root():
    """The load exceeds the largest loss, so the total grows everywhere."""
    model = equations({"x": "0.2 + (y - x) - 0.1*x/(1 + x)", "y": "x - y"}, {"x": 1, "y": 1})
    assert je.equilibria(model).sizes["equilibrium"] == 0


def test_overflow_is_no_root():
    rates = {
        "n": "2 - exp(n) - exp(p)",
        "p": "exp(n) - 1 + 0.5*(exp(q - p) - 1)",
        "m": "2 - exp(m) - exp(q)",
        "q": "exp(m) - 1 + 0.5*(exp(p - q) - 1)",
    }
    found = je.equilibria(equations(rates, dict.fromkeys(rates, 0.0), signed=list(rates)))
    assert_allclose(found["point"], [[0, 0, 0, 0]], atol=1e-9)


THRESHOLDS = {
    "coral": (
        {"M": "0.1*M*C - g*M/(1 - C) + 0.8*M*(1 - M - C)", "C": "C*(0.56 - 1.1*M - C)"},
        {"M": 0.2, "C": 0.5},
        0.8,
        [[0, 0.56], [0, 0]],
    ),
    "drylands": (
        {
            "P": "0.5*W/(W + 5)*P - 0.25*P",
            "W": "0.2*O*(P + 0.1)/(P + 5) - 0.05*W/(W + 5)*P - 0.2*W",
            "O": "g - 0.2*O*(P + 0.1)/(P + 5)",
        },
        {"P": 5, "W": 5, "O": 5},
        1,
        [[0, 5, 250]],
    ),
    "malaria": (
        {"x": "0.15*g*y*(1 - x) - 0.01*x", "y": "0.15*x*(1 - y) - 0.1*y"},
        {"x": 0.1, "y": 0.01},
        0.001 / 0.0225,
        [[0, 0]],
    ),
    "epidemic": (
        {"S": "0.1 - g*S*I - 0.1*S", "E": "g*S*I - 0.5*E", "I": "0.4*E - 1.2*I"},
        {"S": 0.9, "E": 0.05, "I": 0.05},
        1.5,
        [[1, 0, 0]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", THRESHOLDS)
def test_at_a_threshold_of_invasion_the_boundary_is_listed_once(name):
    rates, states, threshold, points = THRESHOLDS[name]
    model = equations(rates, states, {"g": threshold})
    assert_allclose(je.equilibria(model)["point"], points, rtol=1e-9)
    beside = threshold * (1 + np.array([-1e-5, 0, 1e-5]))
    counts = je.stability_map(model, vary={"g": beside})["n_equilibria"].values - len(points)
    assert counts[1] == 0
    assert sorted(counts[::2]) == [0, 1]


def test_a_pitchfork_has_one_root():
    model = equations({"x": "(r - 0.3)*x - x^3"}, {"x": 1}, {"r": 0.3}, signed=["x"])
    found = je.equilibria(model)
    assert found["point"].values.tolist() == [[0]]
    assert found["kind"].values.tolist() == ["non-hyperbolic"]


@pytest.mark.slow
def test_a_pitchfork_of_two_states_has_one_root():
    """Gardner, Cantor and Collins's toggle switch, whose rates cancel round a curved manifold."""
    model = equations(
        {"u": "a/(1 + v^2) - u", "v": "a/(1 + u^2) - v"}, {"u": 1.5, "v": 0.2}, {"a": 2}
    )
    found = je.equilibria(model)
    assert_allclose(found["point"], [[1, 1]], rtol=1e-4)
    assert found["kind"].values.tolist() == ["non-hyperbolic"]
    found = je.stability_map(model, vary={"a": [1.9, 2, 2.1]})
    assert_array_equal([found["n_equilibria"], found["n_undetermined"]], [[1, 1, 3], [0, 1, 0]])


@pytest.mark.slow
def test_a_double_root_is_not_hyperbolic():
    """A chemostat whose dilution is the peak of Haldane's growth rate, at S = 20."""
    growth = "0.5*S/(4 + S + S^2/100)"
    rates = {"S": f"D*(500 - S) - {growth}*x/0.6", "x": f"x*({growth} - D)"}
    model = equations(rates, {"S": 10, "x": 100}, {"D": 0.5 / 1.4})
    assert je.equilibria(model)["kind"].values.tolist() == ["non-hyperbolic", "stable node"]
    merged = je.equilibria(model.replace(D=0.5 / 1.4 * (1 - 1e-14)))
    assert merged["kind"].values.tolist() == ["non-hyperbolic", "stable node"]
    below = je.equilibria(model.replace(D=0.5 / 1.4 * (1 - 1e-10)))
    assert below["kind"].values.tolist() == ["stable node", "saddle", "stable node"]


@pytest.mark.slow
def test_a_map_searches_harder_where_roots_are_many():
    """Each of three lakes in a chain has three states of rest, whatever those above it do."""
    lake = "load - 0.7*{0} + 100*{0}^20/(80^20 + {0}^20) + 0.01*{1}".format
    rates = {"x": lake("x", 0), "y": lake("y", "x"), "z": lake("z", "y")}
    model = equations(rates, dict.fromkeys(rates, 20), {"load": 10})
    found = je.stability_map(model, vary={"load": np.linspace(5, 20, 40)})
    assert_array_equal(found["n_equilibria"], 27)
    assert_array_equal(found["n_stable"], 8)


def test_a_map_finds_the_state_beyond_a_steep_response():
    """Carpenter's lake, whose water has one equation once the soil and the mud are at rest."""
    recycled = "0.019*M*P^20/(2.4^20 + P^20)"
    rates = {
        "U": "load - 0.00115*U",
        "P": f"0.00115*U - 0.85*P + {recycled}",
        "M": f"0.7*P - 0.001*M - {recycled}",
    }
    loads, p = np.linspace(0.047, 2.047, 201), np.geomspace(1e-3, 100, 20000)[:, None]
    share = 0.019 * p**20 / (2.4**20 + p**20)
    change = loads - 0.85 * p + share * 0.7 * p / (0.001 + share)
    model = equations(rates, {"U": 2000, "P": 1, "M": 200}, {"load": 1})
    found = je.stability_map(model, vary={"load": loads})["n_equilibria"]
    assert_array_equal(found, np.diff(change > 0, axis=0).sum(0))
