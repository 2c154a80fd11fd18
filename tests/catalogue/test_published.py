"""The catalogue against values computed without jaxeco: SymPy roots, DOP853 and Taylor series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from tests.helpers import cases, equations, named

GROUP, HERD = je.load_model("group-defence"), je.load_model("herd-retaliation")


@pytest.mark.engine
def test_group_defence_basins():
    axis = np.linspace(0.01, 1, 512)
    result = je.basins(GROUP.replace(gamma=1), vary={"S": axis, "P": axis})
    assert (result["basin"] == 0).sum() == 252_934
    assert result["label"].values.tolist() == ["S and P coexist", "S alone"]
    assert_allclose(result["state_mean"], [[0.1910754333, 0.6828147806], [1 / 1.66, 0]], rtol=1e-9)
    assert_allclose(result["lyapunov"], [-0.0887684, -0.1], rtol=1e-6)


def test_group_defence_without_the_allee_effect():
    result = je.basins(GROUP.replace(theta=0), vary={"S": [0, 0.2], "P": [0, 0.7]})
    assert_allclose(
        result["state_mean"], [[0.1365801230, 0.6336856033], [1 / 1.66, 0], [0, 0]], rtol=1e-9
    )
    assert result["stable"].values.tolist() == [True, False, False]


@pytest.mark.slow
def test_group_defence_equilibria_and_its_weak_cycle():
    rows = [
        [0.9, 0.6, 0.6, 0.1],
        *([1, 0.6, 0.6, 0.4727811245 + side] for side in (-1e-4, 1e-4)),
        *([1, 1, 4, theta] for theta in (0.48, 0.55, 0.63)),
    ]
    result = je.scan(GROUP, samples=cases(*rows, names="gamma beta alpha theta"))
    assert named(result["kind"]) == [*["equilibrium"] * 4, "cycle", "equilibrium"]
    assert_allclose(result["state_mean"][0], [0.1616853932, 0.6097363821], rtol=1e-9)
    assert result["survives"][1:3, 1].values.tolist() == [True, False]  # either side of the fold
    assert_allclose(result["period"][4], 27.902822, rtol=2e-8)
    assert_allclose(result["state_min"][4], [0.026176, 0.422862], atol=6e-7)
    assert_allclose(result["state_max"][4], [0.085955, 0.699570], atol=6e-7)


def test_group_defence_prey_die_out():
    result = je.simulate(GROUP.replace(S=0.01, P=3), [0, 5.1109203, 10])
    assert_allclose(result["extinction_time"], [5.1109203, np.nan], rtol=2e-8)
    assert_allclose(
        result["trajectory"][1:], [[0, 1.8070424], [0, 1.8070424 * np.exp(-0.48890797)]], atol=1e-7
    )


@pytest.mark.slow
def test_allee_harvest():
    model = je.load_model("allee-harvest")
    result = je.scan(model, vary={"delta": [0, 0.3, 0.499, 0.5, 1, 1.499, 1.5, 2]})
    assert named(result["kind"]) == ["cycle"] * 3 + ["equilibrium"] * 5
    assert result["survives"][:, 1].values.tolist() == [True] * 6 + [False] * 2
    assert_allclose(result["period"][:2], [111.209655, 36.908847], rtol=2e-8)
    assert_allclose(result["state_min"][:2, 1], [1.66179e-22, 8.93857e-6], rtol=5e-6)
    assert_allclose(result["state_min"][1, 0], 0.455998, rtol=2e-6)
    assert_allclose(result["state_max"][1], [4.472900, 1.098734], rtol=1e-6)
    assert_allclose(result["state_mean"][[4, 7]], [[10 / 3, 0.1275045537], [5, 0]], rtol=1e-9)
    origin = je.scan(model.replace(x=0), vary={"delta": [1]})
    assert_array_equal(origin["state_mean"], 0)
    assert not origin["stable"].any()


@pytest.mark.slow
def test_herd_prey_die_out_even_after_the_predator_falls_to_exp_minus_1556():
    assert_allclose(je.simulate(HERD, [0, 100])["extinction_time"], [72.055621, np.nan], rtol=2e-8)
    u = (1.944 / (0.8 * (3 - 1.944))) ** 2
    slow = HERD.replace(r=0.01, U=1.05 * u, V=0.03 * u * (1 - u / 200) / 1.944)
    assert_allclose(
        je.simulate(slow, [0, 5000], rtol=1e-11)["extinction_time"], [4299.862, np.nan], rtol=2e-7
    )


@pytest.mark.slow
def test_herd_cycle_beside_extinction():
    vary = {"U": np.linspace(10, 200, 12), "V": np.linspace(1, 40, 12)}
    result = je.basins(HERD.replace(gamma=1.12), vary=vary)
    assert result["label"].values.tolist() == ["U and V coexist (cycle)", "all die out"]
    assert_allclose(result["period"][0], 123.65603, rtol=1e-7)
    assert_allclose(
        [result[k][0, 0] for k in ("state_min", "state_max")], [8.57676, 196.4069], rtol=1e-6
    )
    died = np.isfinite(
        je.simulate(HERD.replace(gamma=1.12), [0, 3000], vary=vary)["extinction_time"][..., 0]
    )
    assert_array_equal(result["basin"], died)
    beside_focus = je.basins(HERD.replace(U=5.3, V=0.7955))
    assert beside_focus["label"].values.tolist() == ["all die out"]


def test_infected_predator():
    result = je.simulate(je.load_model("infected-predator"), [0, 10], vary={"lam": [1.5, -1.5]})
    expected = [[1.125883e-91, 1.796483e-8, 10.736188], [1.241556e-51, 2.695406e-15, 6.176068]]
    assert_allclose(result["trajectory"][:, -1], expected, rtol=5e-7)


def test_two_prey_allee_is_bistable():
    result = je.basins(
        je.load_model("two-prey-allee"), vary=dict.fromkeys("uvw", np.linspace(0, 1, 9))
    )
    stable = [[0.4605194, 0.5027910, 0.4781322], [0.7567568, 0.8108108, 0]]
    assert_allclose(result["state_mean"], [*stable, [1, 0, 0], [0, 1, 0], [0, 0, 0]], atol=6e-8)
    assert result["stable"].values.tolist() == [True, True, False, False, False]


@pytest.mark.slow
def test_rosenzweig_macarthur_cycles_and_their_saddles():
    model = je.load_model("rosenzweig-macarthur")
    periods, lows = [20.344576, 83.582660, 275.69272], [0.01765992, 2.886e-16, 1.276e-60]
    for k, period, low in zip((3, 15, 50), periods, lows, strict=True):
        result = je.basins(
            model.replace(K=k), vary={"N": np.linspace(0, k, 20), "P": np.linspace(0, 8, 20)}
        )
        assert result["kind"].values.tolist() == ["cycle", "equilibrium", "equilibrium"]
        assert result["stable"].values.tolist() == [True, False, False]
        assert (result["basin"][1:, 1:] == 0).all()
        assert result["period"][0] == pytest.approx(period, rel=5e-8)
        assert_allclose(result["state_min"][0, 0], low, rtol=4e-4)


@pytest.mark.slow
def test_hastings_powell_is_chaotic():
    result = je.basins(je.load_model("hastings-powell"), vary={"z": np.linspace(8, 10.5, 100)})
    assert result["kind"].values.tolist() == ["chaotic"]
    assert 0.004 < result["lyapunov"].item() < 0.015


def test_sir_with_awkward_names():
    model = equations(
        {"S": "lambda*N - beta*S*I/N - lambda*S", "I": "beta*S*I/N - (gamma + lambda + E)*I"},
        {"S": 0.9, "I": 0.1},
        {"lambda": 0.02, "beta": 3, "gamma": 1, "N": 1, "E": 0.01},
    )
    assert_allclose(je.scan(model)["state_mean"], [0.3433333333, 0.0127508091], rtol=1e-8)


def test_a_watched_member_goes_on_after_its_prey_die_out():
    late = HERD.replace(gamma=0.32110552763819095, N=153.96984924623115)
    assert not je.scan(late)["survives"].any()
