"""Differences that vanish with a state, and removable singularities, keep their digits."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.system import system_of
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.wide import Wide, run_wide
from tests.helpers import equations, named

FORMS = {  # each is 0/0 at x = 2
    "(x - 2)/(1 - exp(2 - x))": lambda x: (x - 2) / (1 - (2 - x).exp()),
    "(25 - 12.5*x)/(exp(0.5 - x/4) - 1)": lambda x: 25 * (1 - x / 2) / (((2 - x) / 4).exp() - 1),
    "3*x*(1 - exp(-k*(x - 2)))/(x - 2)": lambda x: 3 * x * (1 - (8 - 4 * x).exp()) / (x - 2),
    "-log(1 + k*(x - 2))/(x*(2 - x))": lambda x: (4 * x - 7).ln() / (x * (x - 2)),
    "(2*x - k)/(1 - k^(1 - k/(2*x)))": lambda x: (2 * x - 4) / (1 - 4 ** (1 - 2 / x)),
    "x/(1 - 0.5^(x - 2))*(x - 2)": lambda x: x * (x - 2) / (1 - 2 ** (2 - x)),
    "(1 - exp(2 - x))/(1 - exp(k*(2 - x)))": lambda x: (
        (1 - (2 - x).exp()) / (1 - (8 - 4 * x).exp())
    ),
    "(k - k*exp(2 - x))/(x - 2)": lambda x: 4 * (1 - (2 - x).exp()) / (x - 2),
    "(x - 2)^2/(1 - exp(2 - x))^2": lambda x: ((x - 2) / (1 - (2 - x).exp())) ** 2,
}


def exact(form, x):
    """The value and the slope, from 100 digits at points that straddle `x`."""
    with decimal.localcontext(prec=100):
        h = decimal.Decimal("1e-30")
        low, high = (form(decimal.Decimal(x) + side * h) for side in (-1, 1))
        return float((low + high) / 2), float((high - low) / (2 * h))


@pytest.mark.parametrize("text", FORMS)
def test_values_and_slopes_beside_the_singularity(text):
    program = system_of(equations({"x": text + " + 0*k"}, {"x": 1}, {"k": 4})).trace(float)

    def plain(x):
        return jnp.hstack(run_guarded(program, 0.0, x[None], [4.0]))[0]

    def wide(x):
        y = Wide(x[None] * np.exp(3.0), jnp.full(1, -3.0))
        return run_wide(program, 0.0, y, [4.0])[0].plain().sum()

    xs = 2 + np.append(0, np.outer([-1, 1], np.geomspace(1e-15, 0.2, 40)))
    values, slopes = np.transpose([exact(FORMS[text], x) for x in xs])
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(plain)))(xs), slopes, rtol=1e-9)
    for run in (plain, wide):
        found = jax.jit(jax.vmap(jax.value_and_grad(run)))(xs)
        assert_allclose(found[0], values, rtol=1e-12)
        assert_allclose(found[1][1:], slopes[1:], rtol=1e-9)


ATTACKS = {  # the share of hosts that P parasitoids find, and its slope at P = 0
    "1 - (1 + a*P/k)^(-k)": 2,
    "1 - 1/(1 + a*P/k)^k": 2,
    "1 - (k/(k + a*P))^k": 2,
    "1 - (1 + a*P)^-2": 4,
    "1 - 1/sqrt(1 + a*P)": 1,
    "1 - 1/(1 + a*P)": 2,
    "1 - k^(a*P)": 2 * np.log(2),
    "-exp(-a*P) + 1": 2,
    "1 - exp(-a*P)*exp(-k*P)": 2.5,
    "1 - (1 - P/9)*(1 - k*P/9)": 1 / 6,
    "(N - N*exp(-a*P))/N": 2,
    "exp(-k*P) - exp(-a*P)": 1.5,
    "-log(k/(k + P))": 2,
    "P*(1 - (1 + a*P/k)^(-k))/(k*P)": 4,
}


@pytest.mark.parametrize("text", ATTACKS)
def test_a_rare_parasitoid_still_finds_hosts(text):
    model = equations({"N": "a*k", "P": text}, {"N": 1, "P": 1}, {"a": 2, "k": 0.5})
    program, params = system_of(model).trace(float), [2.0, 0.5]

    def found(p):
        return jnp.hstack(run_guarded(program, 0.0, jnp.array([3, p]), params))[1]

    assert_allclose(jax.value_and_grad(found)(1e-30)[0], 1e-30 * ATTACKS[text], rtol=1e-14)
    assert_allclose(jax.grad(found)(1e-30), ATTACKS[text], rtol=1e-14)
    m, e = run_wide(program, 0.0, Wide(jnp.array([3.0, 1]), jnp.array([0.0, -5000])), params)[-1]
    assert_allclose((m * np.exp(e + 5000)).ravel()[-1], ATTACKS[text], rtol=1e-12)
    ps = np.geomspace(1e-4, 5, 30)
    written = jax.vmap(
        lambda p: jnp.hstack(system_of(model).rates(0.0, jnp.array([3, p]), *params))
    )
    assert_allclose(jax.vmap(found)(ps), written(ps)[:, 1], rtol=1e-10)


def test_a_rare_parasitoid_invades():
    """May's negative binomial model."""
    escape = "(1 + 2*P/0.5)^(-0.5)"
    rates = {"N": f"N*exp(0.5*(1 - N))*{escape}", "P": f"N*(1 - {escape})"}
    model = equations(rates, {"N": 1, "P": 1e-30}, discrete=True)
    assert_allclose(je.simulate(model, [0, 20])["trajectory"][-1], [1, 2**20 * 1e-30], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "x", "divisor"),
    [("1 + x/1e15", 1e-3, 1), ("1 + k/1e15", 1e-3, 10), ("x + 1e-14", 1e-14, 2e-14)],
)
def test_factors_that_are_only_nearly_equal_do_not_cancel(text, x, divisor):
    model = equations({"x": f"(1 - exp(-0.7*x))/({text}) + 0*k"}, {"x": 1}, {"k": 1})
    found = run_guarded(system_of(model).trace(float), 0.0, jnp.array([x]), [9e15])
    assert_allclose(jnp.hstack(found), -np.expm1(-0.7 * x) / divisor, rtol=1e-14)


def test_a_pole_is_not_removed():
    program = system_of(equations({"x": "(x - 2.001)/(1 - exp(2 - x))"}, {"x": 1})).trace(float)
    assert np.isinf(run_guarded(program, 0.0, jnp.array([2.0]), [])[0]).all()


@pytest.mark.slow
def test_an_equilibrium_on_the_singularity():
    """De Roos and others' stage-structured biomass model, with stages that compete equally. They
    rest where net production `v` equals mortality, and there mature at `-mu/log(z)`."""
    v, intake = "(0.5*R/(3 + R) - 0.1)", "R/(3 + R)"
    matured = f"({v} - mu)/(1 - 0.1^(1 - mu/{v}))*J"
    rates = {
        "R": f"0.1*(10 - R) - {intake}*(J + A)",
        "J": f"{v}*(J + A) - {matured} - mu*J",
        "A": f"{matured} - mu*A",
    }
    model, mu = equations(rates, {"R": 2, "J": 1, "A": 1}, {"mu": 0.01}), 0.01
    share = 2 * (0.1 + mu)
    resource = 3 * share / (1 - share)
    adults = 0.1 * (10 - resource) / share / (1 + np.log(10))
    point, rate = [resource, adults * np.log(10), adults], -mu * (1 + 1 / np.log(10))
    found = je.equilibria(model).isel(equilibrium=0)
    assert_allclose(found["point"], point, rtol=1e-12)
    assert_allclose(found["eigenvalue_real"][0], rate, rtol=1e-9)
    assert_allclose(je.simulate(model, [0, 2e4])["trajectory"][-1], point, rtol=1e-7)
    assert named(je.scan(model)["kind"]) == ["equilibrium"]
