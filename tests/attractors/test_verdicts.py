"""Long runs that are easily misread: transient chaos, heteroclinic cycles, escape, slow drift."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from tests.helpers import cases, equations, named

MAY_LEONARD = equations(
    {"x": "x*(1 - x - a*y - b*z)", "y": "y*(1 - b*x - y - a*z)", "z": "z*(1 - a*x - b*y - z)"},
    {"x": 0.6, "y": 0.3, "z": 0.1},
    {"a": 0.8, "b": 1.3},
)


@pytest.mark.slow
def test_three_competitors_take_turns():
    """May and Leonard's heteroclinic cycle attracts if a + b > 2."""
    result = je.scan(MAY_LEONARD, vary={"b": [1.1, 1.3, 1.05 + 4.75 / 7, 2]})
    assert named(result["kind"]) == ["equilibrium", *["heteroclinic"] * 3]
    assert result["survives"].all() and result["stable"].all()
    assert_allclose(result["state_max"][1:], 1, rtol=1e-6)
    assert (result["state_min"][1:] == 0).all() and result["state_mean"][1:].isnull().all()
    found = je.basins(MAY_LEONARD, samples=cases([0.6, 0.3, 0.1], [0.1, 0.9, 0.4], names="x y z"))
    assert found["label"].values.tolist() == ["x, y, z take turns (heteroclinic cycle)"]


@pytest.mark.slow
def test_transient_chaos_in_measles_ends_on_the_biennial_cycle():
    result = je.scan(je.load_model("seasonal-seir"), vary={"b1": [0.05, 0.22]})
    assert named(result["kind"]) == ["cycle", "cycle"]
    assert result["period"].values.tolist() == [1, 2]
    assert_allclose(np.sort(result["state_peaks"][1, :2, 0]), [0.053272, 0.066290], rtol=2e-5)


@pytest.mark.slow
def test_the_exponent_of_lorenz_is_within_its_error():
    rates = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    model = equations(rates, dict.fromkeys(rates, 1.0), signed=list(rates))
    result = je.scan(model, samples={"x": np.linspace(1, 9, 6)})
    assert named(result["kind"]) == ["chaotic"] * 6
    assert (result["lyapunov_error"] < 0.05 * result["lyapunov"]).all()
    assert_allclose(result["lyapunov"], 0.9056, rtol=0.05)  # Sprott's value


@pytest.mark.parametrize(
    "rates",
    [
        {"x": "0.12*(y - x)", "y": "-x*z - y", "z": "x*y + 0.6*z"},  # it spins ever faster
        {"x": "y", "y": "z/(1 + z) - x", "z": "0.1 + 0*x"},  # it grows linearly
    ],
)
@pytest.mark.slow
def test_escape_is_named(rates):
    model = equations(rates, {"x": 5.0, "y": 15.0, "z": 0.0}, signed=list(rates))
    with pytest.warns(je.JaxecoWarning, match="without bound"):
        assert named(je.scan(model)["status"]) == ["unbounded"]


def test_a_tiny_cycle_has_its_own_period():
    model = equations(
        {"x": "x*g - 2*y", "y": "y*g + 2*x"},
        {"x": 5e-10, "y": 0},
        definitions={"g": "1 - (x^2 + y^2)/1e-18"},
        signed=["x", "y"],
    )
    assert_allclose(je.scan(model)["period"], np.pi, rtol=1e-8)


@pytest.mark.slow
def test_a_cycle_is_found_while_a_slow_state_still_drifts():
    """The slow state would need 30,000 turns to settle."""
    model = equations(
        {"x": "x*g - 2*y", "y": "y*g + 2*x", "z": "1e-4*(1 + x^2 - z)"},
        {"x": 0.5, "y": 0, "z": 1},
        definitions={"g": "1 - x^2 - y^2 + 0*z"},
        signed=["x", "y"],
    )
    result = je.scan(model)
    assert_allclose([result["period"], result["state_mean"][2]], [np.pi, 1.5], rtol=1e-7)
