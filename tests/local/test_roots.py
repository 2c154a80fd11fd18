"""What is listed as an equilibrium is a root."""

from numpy.testing import assert_allclose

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
