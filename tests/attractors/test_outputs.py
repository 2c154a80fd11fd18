"""Means and ranges of outputs on attractors, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0

import jaxeco as je
from tests.helpers import equations, named

pytestmark = pytest.mark.slow


def summary(result):
    """`(*grid, output, 3)`."""
    return np.stack([result[f"output_{name}"] for name in ("mean", "min", "max")], -1)


def test_outputs_on_an_equilibrium_and_on_a_circle():
    """Beyond the Hopf point x = cos(t), with C counting the distance from the origin."""
    outputs = {"smooth": "exp(x)", "jump": "x*(x > 0.5)", "kink": "abs(y)", "count": "C"}
    outputs |= {"rounding": "(x + y)^2 - q - 2*x*y", "aging": "exp(-t)*(1 + x)"}
    rates = {"x": "(a - q)*x - y", "y": "(a - q)*y + x", "C": "q"}
    options = {"definitions": {"q": "x^2 + y^2"}, "signed": ["x", "y"], "outputs": outputs}
    model = equations(rates, {"x": 1, "y": 0, "C": 0}, {"a": 1}, **options)
    with pytest.warns(je.JaxecoWarning, match="aging depends on t"):
        result = je.scan(model, vary={"a": [-1, 1]})
    assert named(result["kind"]) == ["equilibrium", "cycle"]
    assert result.attrs["counters"] == "C"
    rest = np.outer([1, 0, 0, np.log(2) / 2, 0, np.nan], np.ones(3))
    circle = [[i0(1), 1 / np.e, np.e], [3**0.5 / 2 / np.pi, 0, 1], [2 / np.pi, 0, 1]]
    circle += [[np.nan] * 3, [0, 0, 0], [np.nan] * 3]
    assert_allclose(summary(result), [rest, circle], atol=2e-6)


def test_outputs_on_a_pulsed_orbit():
    """N = top * exp(-t) within each period."""
    outputs = {"square": "N^2", "season": "N*(mod(t, 1) < 0.3)", "aging": "N*(t < 50)"}
    pulses = [je.Pulse({"N": "N + 1"}, every=1)]
    with pytest.warns(je.JaxecoWarning, match="aging depends on t"):
        result = je.scan(equations({"N": "-N"}, {"N": 1}, pulses=pulses, outputs=outputs))
    top = 1 / (1 - 1 / np.e)
    square = top**2 * np.array([(1 - np.e**-2) / 2, np.e**-2, 1])
    season = top * np.array([1 - np.e**-0.3, 0, 1])
    assert_allclose(summary(result), [square, season, [np.nan] * 3], rtol=1e-6)
