"""Periodic orbits of forced and pulsed models, and families that are born on cycles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import jaxeco as je
from jaxeco.continuation.cycles import families, scanned, seeds
from jaxeco.continuation.growth import equilibria
from tests.helpers import equations, scipy_solution

pytestmark = pytest.mark.slow


def test_measles_turns_biennial():
    model = je.load_model("seasonal-seir")
    found = je.bifurcations(model, {"b1": (0.02, 0.06)}, communities=[["S", "E", "I"]])
    assert found["special_kind"].values.tolist() == ["period-doubling"]
    assert found["special_params"].item() == pytest.approx(0.0541726, abs=1e-7)
    stable = found.isel(
        node=found["node_stable"] & (abs(found["node_params"].values[:, 0] - 0.05417) > 1e-4)
    )
    assert_allclose(stable["node_period"], 1 + (stable["node_params"][:, 0] > 0.05417))
    je.plot(found, log=True)


def test_culls_that_are_too_frequent_end_a_population():
    cull = je.Pulse({"N": "N/2"}, every="T")
    model = equations({"N": "r*N*(1 - N)"}, {"N": 0.5}, {"r": 1, "T": 1}, pulses=[cull])
    found = je.bifurcations(model, {"T": (0.5, 1)})
    assert found["special_kind"].values.tolist() == ["cycle-branch"]
    assert_allclose([found["special_params"], -found["special_gradient"][0]], np.log(2), rtol=1e-5)
    alive = found.isel(node=found["node_max"].values[:, 0] > 0)
    t = alive["node_params"][:, 0]
    assert_allclose(alive["node_points"][:, 0, 0], (np.exp(t) / 2 - 1) / np.expm1(t), atol=1e-9)
    assert_allclose(alive["node_multiplier_real"][:, 0], 2 * np.exp(-t), rtol=1e-7)


def test_a_species_invades_a_cycle():
    law = {
        "x": "x*(1 - x/K) - x*y/(1 + x)",
        "y": "y*(x/(1 + x) - 0.4)",
        "z": "z*(0.3*x - 0.25 - z)",
    }
    found = je.bifurcations(equations(law, dict.fromkeys("xyz", 1), {"K": 3}), {"K": (2, 3)})
    assert found["special_kind"].values.tolist() == ["hopf", "cycle-branch"]
    assert found["special_state"][1, 0] == pytest.approx(0.25 / 0.3)
    last = found.isel(node=-1)
    assert last["node_stable"]
    assert last["node_state"][2] == pytest.approx(0.3 * last["node_state"][0] - 0.25)

    def rates(_, u):
        x, y, z = u
        return x * (1 - x / 3) - x * y / (1 + x), y * (x / (1 + x) - 0.4), z * (0.3 * x - 0.25 - z)

    path = scipy_solution(rates, [1, 1, 0.1], np.append(0, np.linspace(600, 640, 4000)))[1:]
    assert_allclose(last["node_max"], path.max(0), rtol=1e-3)


def test_a_cycle_whose_hopf_point_lies_outside_the_range():
    found = je.bifurcations(je.load_model("rosenzweig-macarthur"), {"K": (2.5, 16)}, at=[3, 15])
    cycles = found.isel(node=found["node_period"].notnull())
    marked = np.isin(cycles["node_params"].values[:, 0].round(9), [3, 15])
    assert_allclose(cycles["node_period"][marked], [20.344576, 83.582660], atol=2e-6)
    assert cycles["node_stable"].all()
    assert found["branch_kind"].values.tolist().count("cycle") == 1


def test_a_doubled_cycle_leads_back_to_the_one_that_it_was_born_from(monkeypatch):
    """The logistic map's window of period 3 opens at 1 + sqrt(8)."""
    guesses = seeds._guesses
    monkeypatch.setattr(seeds, "_guesses", lambda *x: (g for g in guesses(*x) if g[0].period == 6))
    model = equations({"x": "r*x*(1 - x)"}, {"x": 0.3}, {"r": 3}, discrete=True)
    found = je.bifurcations(model, {"r": (3.82, 3.847)})
    assert found["special_kind"].values.tolist() == ["cycle-fold", "period-doubling"]
    assert_allclose(found["special_params"][:, 0], [1 + 8**0.5, 3.8414990075], atol=1e-8)
    assert found["branch_kind"].values.tolist().count("cycle") == 2


def test_so_does_that_of_a_flow(monkeypatch):
    """The adaptive controller of the MatCont manual, seeded only past its first doubling."""

    def late(diagram, grid, chart, turns, doublings):
        doubled = (x for x in turns if grid.samples["alpha"][x.cell] < 0.62)
        return scanned.grow_turns(diagram, grid, chart, doubled, doublings)

    monkeypatch.setattr(equilibria, "grow_turns", late)
    rates = {"x": "y", "y": "z", "z": "-alpha*z - y - x + x^2"}
    model = equations(rates, {"x": 0.1, "y": 0, "z": 0}, {"alpha": 1}, signed=list("xyz"))
    found = je.bifurcations(model, {"alpha": (0.59, 0.64)})
    assert found["special_kind"].values.tolist() == ["period-doubling"]
    assert_allclose(found["special_params"], 0.6303020, atol=1e-7)
    assert_allclose(found["special_period"], 6.364071, atol=1e-6)
    assert found["branch_kind"].values.tolist().count("cycle") == 2


def test_a_bubble_of_doubled_cycles_is_one_branch_that_ends_at_both_doublings():
    """Rossler's system first doubles at c = 2.832445."""
    rates = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 3.5 + m^2)"}
    model = equations(rates, {"x": 1, "y": 1, "z": 0.1}, {"m": 0}, signed=["x", "y"])
    found = je.bifurcations(model, {"m": (-0.83, 0.83)})
    assert_allclose(3.5 - found["special_params"][:, 0] ** 2, [2.832445] * 2, atol=1e-6)
    cycles = found.isel(branch=found["branch_kind"] == "cycle")
    for side in ("branch_start", "branch_end"):
        assert sorted(cycles[side].values) == ["period-doubling", "range"]


def test_two_patches_break_their_symmetry():
    """Ricker patches out of phase. Two steps of that cycle are one step and a swap, twice."""
    law = {"x": "(1 - d)*u + d*v", "y": "(1 - d)*v + d*u"}
    growth = {"u": "x*exp(2.3*(1 - x))", "v": "y*exp(2.3*(1 - y))"}
    model = equations(law, {"x": 0.5, "y": 1.2}, {"d": 0.05}, definitions=growth, discrete=True)
    found = je.bifurcations(model, {"d": (0, 0.5)})
    assert found["special_kind"].values.tolist() == ["cycle-branch", "period-doubling"]
    d = found["special_params"].values[0, 0]
    mixing = np.array([[d, 1 - d], [1 - d, d]])
    y = fsolve(lambda y: mixing @ (y * np.exp(2.3 * (1 - y))) - y, [0.6, 1.4], xtol=1e-12)
    jacobian = mixing * np.exp(2.3 * (1 - y)) * (1 - 2.3 * y)
    assert abs(np.linalg.eigvals(jacobian)).max() == pytest.approx(1, abs=1e-7)


def test_a_change_of_stability_that_cannot_be_located_is_said(monkeypatch):
    monkeypatch.setattr(families, "located", lambda *_: None)
    model = equations({"x": "r*x*(1 - x)"}, {"x": 0.3}, {"r": 3}, discrete=True)
    with pytest.warns(je.JaxecoWarning, match="1 bifurcation.* could not be located"):
        je.bifurcations(model, {"r": (3.1, 3.5)}, doublings=1)


def test_an_arnold_tongue_is_gone_round_once():
    """Beddington, Free and Lawton's host and parasitoid lock with a period of five."""
    law = {"H": "H*exp(r*(1 - H) - 4*P)", "P": "H*(1 - exp(-4*P))"}
    model = equations(law, {"H": 0.5, "P": 0.2}, {"r": 2}, discrete=True)
    found = je.bifurcations(model, {"r": (0.1, 3)}, at=[2.2])
    here = (abs(found["node_params"].values[:, 0] - 2.2) < 1e-9) & (found["node_period"] == 5)
    assert sorted(found["node_stable"].values[here]) == [False, True]


def test_multipliers_beside_a_very_strong_decay():
    """Fussmann, Ellner, Shertzer and Hairston's rotifers, against the variational equations."""
    law = {
        "N": "d*(80 - N) - uptake",
        "C": "uptake - 4*grazing*B - d*C",
        "R": "(grazing - d - 0.455)*R",
        "B": "grazing*R - (d + 0.055)*B",
    }
    terms = {"uptake": "3.3*N*C/(4.3 + N)", "grazing": "2.25*C/(15 + C)"}
    model = equations(law, {"N": 10, "C": 10, "R": 2, "B": 3}, {"d": 0.6}, definitions=terms)
    found = je.bifurcations(model, {"d": (0.02, 1.6)}, at=[0.735])
    cycles = found.isel(node=found["node_period"].notnull())
    assert cycles["node_multiplier_real"].notnull().all()
    cycle = cycles.isel(node=abs(cycles["node_params"].values[:, 0] - 0.735).argmin())

    def rates(y):
        n, c, r, b = y
        up, eaten = 3.3 * n * c / (4.3 + n), 2.25 * c / (15 + c)
        change = [0.735 * 80 - up, up - 4 * eaten * b, (eaten - 0.455) * r, eaten * r - 0.055 * b]
        return np.array(change) - 0.735 * y

    def joint(_, z):
        jacobian = np.array([rates(z[:4] + 1e-30j * x).imag * 1e30 for x in np.eye(4)]).T
        return np.append(rates(z[:4]), jacobian @ z[4:].reshape(4, 4))

    y = scipy_solution(lambda _, y: rates(y), [10, 10, 2, 3], [0, 400])[-1]
    turn = [0, cycle["node_period"].item()]
    monodromy = scipy_solution(joint, np.append(y, np.eye(4)), turn, atol=1e-13)[-1, 4:]
    expected = sorted(np.linalg.eigvals(monodromy.reshape(4, 4)).real, key=abs)[::-1]
    assert_allclose(cycle["node_multiplier_real"], expected, rtol=1e-3, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*could not be located")  # in a window of period 8
def test_the_doublings_of_a_narrow_window_are_told_apart():
    """The logistic map's window of period 6 near r = 3.9375. The gaps shrink as Feigenbaum's do."""
    model = equations({"x": "r*x*(1 - x)"}, {"x": 0.3}, {"r": 3}, discrete=True)
    found = je.bifurcations(model, {"r": (3.4, 3.95)})
    r = found["special_params"].values[:, 0]
    own = (abs(r - 3.9376) < 1e-3) & (found["special_kind"].values == "period-doubling")
    assert found["special_period"].values[own].tolist() == [6, 12, 24, 48]
    assert_allclose(np.diff(r[own])[:-1] / np.diff(r[own])[1:], 4.669, rtol=0.1)
