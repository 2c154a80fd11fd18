"""Conserved totals, counters and angles, in every question."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.system import system_of
from tests.helpers import cases, equations, named, scipy_solution, settings

SIR, SAVANNA = je.load_model("sir"), je.load_model("savanna")
CLOSED = equations(
    {"N": "(m*P - u*N*P/(1 + N))/Y", "P": "u*N*P/(1 + N) - m*P"},
    {"N": 1, "P": 1},
    {"u": 2, "m": 0.5, "Y": 0.4},
)
COUNTED = equations(
    {"S": "mu*(N - S) - new", "I": "new - (mu + g)*I", "C": "new"},
    {"S": 6e4, "I": 100, "C": 0},
    {"mu": 0.02, "N": 1e6, "beta": 400, "g": 26},
    definitions={"new": "beta*S*I/N"},
)
DILEMMA = {
    "rates": {"C": "C*(fC - mean)", "D": "D*(fD - mean)"},
    "definitions": {"fC": "-C - 3*D", "fD": "-2*D", "mean": "C*fC + D*fD"},
    "states": {"C": 0.9, "D": 0.1},
}


def test_the_equilibria_of_an_epidemic_have_the_population_of_its_start():
    found = je.equilibria(SIR)
    S = 1e6 * 26.02 / 400
    infected = (1e6 - S) * 0.02 / 26.02
    assert settings(found)["conserved"] == ["S + I + R"]
    assert_allclose(found["point"], [[S, infected, 1e6 - S - infected], [1e6, 0, 0]], rtol=1e-9)
    assert found["kind"].values.tolist() == ["stable focus", "saddle"]
    assert_allclose(found["eigenvalue_real"][1], [400 - 26.02, -0.02], rtol=1e-9)


def test_the_epidemic_threshold_and_how_it_moves():
    diagram = je.bifurcations(SIR, {"beta": (1, 90)})
    assert diagram["special_kind"].values.tolist() == ["branch"]
    assert_allclose(diagram["special_params"], 26.02, rtol=1e-8)
    assert_allclose(diagram["special_gradient"], 1, rtol=1e-4)
    assert_allclose(diagram["node_state"].sum("state"), 1e6, rtol=1e-9)


@pytest.mark.slow
def test_a_total_whose_coefficients_are_parameters():
    """N + P/Y is conserved, and the plankton persist if it exceeds m/(u - m) = 1/3."""
    model = CLOSED.replace(N=0.1, P=0.2)
    diagram = je.bifurcations(model, {"Y": (0.2, 2)})
    assert_allclose(diagram["special_params"], [[0.2 / (1 / 3 - 0.1)]], rtol=1e-8)
    slope = je.bifurcations(model, {"u": (0.6, 3)})["special_gradient"].sel(wrt="Y")
    assert_allclose(slope, [[0.5 * 0.2 / 0.4**2 / 0.6**2]], rtol=1e-4)  # of u = m + m/total
    yields = np.array([0.2, 0.5, 2])
    total = 0.1 + 0.2 / yields
    means = je.scan(model, vary={"Y": yields})["state_mean"]
    assert_allclose(means[:, 0], np.minimum(total, 1 / 3), rtol=1e-8)
    assert_allclose(means[:, 1], np.maximum(total - 1 / 3, 0) * yields, rtol=1e-8)


def test_an_empty_list_of_totals_leaves_continua():
    model = equations(
        {"N": "m*P - u*N*P", "P": "u*N*P - m*P"}, {"N": 1, "P": 1}, {"u": 2, "m": 1}, conserved=[]
    )
    assert named(je.scan(model)["kind"]) == ["neutral"]
    assert {*je.equilibria(model)["kind"].values} >= {"continuum"}


def test_a_savanna_has_two_stable_states_at_each_total():
    rows = np.array([[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]])
    found = je.basins(SAVANNA, samples=cases(*rows, names="G S T"))
    assert_allclose(np.sort(found["state_mean"][:, 2]), [0.2501072, 0.7166667], rtol=2e-7)
    mixed = je.basins(SAVANNA, samples=cases(*rows, *1.1 * rows, *0.95 * rows, names="G S T"))
    assert mixed["basin"].values.tolist() in ([0, 1] * 3, [1, 0] * 3)
    assert mixed["stable"].all()


@pytest.mark.slow
def test_a_closed_system_has_an_isolated_cycle():
    rates = {"N": "m*P + d*Z - N*P", "P": "N*P - m*P - eaten", "Z": "eaten - d*Z"}
    model = equations(
        rates,
        {"N": 3, "P": 0.5, "Z": 0.5},
        {"m": 0.1, "d": 0.4},
        definitions={"eaten": "P*Z/(1 + P)"},
    )
    result = je.scan(model.replace(N=6))
    assert named(result["kind"]) == ["cycle"]
    diagram = je.bifurcations(model.replace(N=6), {"d": (0.35, 0.9)}, at=[0.4])
    node = np.isclose(diagram["node_params"][:, 0], 0.4) & np.isfinite(diagram["node_period"])
    assert diagram["node_stable"][node].values.tolist() == [True]
    assert_allclose(diagram["node_period"][node], result["period"], rtol=1e-7)

    def by_hand(t, y):
        N, P, Z = y
        eaten = P * Z / (1 + P)
        return 0.1 * P + 0.4 * Z - N * P, N * P - 0.1 * P - eaten, eaten - 0.4 * Z

    ends = scipy_solution(by_hand, [6, 0.5, 0.5], [0, 500, 500 + result["period"].item()])
    assert_allclose(ends[1], ends[2], rtol=1e-6)


def test_a_declared_total_holds_a_replicator_on_its_simplex():
    model = equations(**DILEMMA, conserved=["C + D"])
    assert_allclose(je.simulate(model, [0, 50])["trajectory"][-1], [0, 1], atol=1e-9)
    assert_allclose(je.scan(model)["state_mean"], [0, 1], atol=1e-9)
    with pytest.raises(ValueError, match=r"change C \+ D from the start C = 2"):
        je.simulate(model.replace(C=2), [0, 1])


@pytest.mark.parametrize(
    ("total", "message"), [("C*D", "not linear"), ("C + t", "depends on t"), ("C + E", "E")]
)
def test_a_bad_total_is_refused(total, message):
    with pytest.raises(ValueError, match=message):
        equations(**DILEMMA, conserved=[total])


def test_totals_and_angles_are_saved(tmp_path):
    declared = {"conserved": ["x + y"], "angles": ["a"]}
    model = equations({"a": "1", "x": "-x", "y": "x"}, dict.fromkeys("axy", 1.0), **declared)
    je.save_model(model, tmp_path / "m.toml")
    assert system_of(je.load_model(tmp_path / "m.toml")).record() == declared


@pytest.mark.slow
def test_a_counter_does_not_hide_the_verdict():
    result = je.scan(COUNTED, vary={"beta": [20, 400]})
    assert settings(result)["counters"] == ["C"]
    assert_allclose(result["state_mean"][:, 0], [1e6, 65050], rtol=1e-9)
    cases_in_all = je.simulate(COUNTED.replace(beta=20), [0, 500])["trajectory"][-1, 2]
    assert_allclose(result["state_mean"][:, 2], [cases_in_all, np.inf], rtol=1e-5)
    assert_allclose(je.bifurcations(COUNTED, {"beta": (1, 90)})["special_params"], [[26.02]])


def test_a_turning_pendulum_is_a_cycle():
    rates = {"a": "w", "w": "0.5 - 0.1*w - sin(a)"}
    model = equations(rates, {"a": 0.0, "w": 5.0}, signed=["w"], angles=["a"])
    result = je.scan(model, vary={"w": [5.0, 0.0]})
    assert named(result["kind"]) == ["cycle", "equilibrium"]
    assert_allclose(result["period"][0], 1.2576443, rtol=1e-7)
    assert_allclose(result["state_mean"][1], [np.pi / 6, 0], atol=1e-9)
    assert_allclose(je.equilibria(model)["point"][:, 0], [np.pi / 6, 5 * np.pi / 6])
