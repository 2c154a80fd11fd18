"""The rewritten model function: the same numbers, and the right ones at and near zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.state import Tier
from jaxeco.system import system_of
from jaxeco.system.tracing import elementary
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.per_capita import is_per_capita
from tests.helpers import equations, rates_of


def guarded(model, y):
    field = VectorField(
        Configuration(system_of(model)), list(map(jnp.asarray, model.params.values()))
    )
    return jax.jit(field.plain)(jnp.zeros(1), jnp.array(y, float)[:, None])[:, 0]


def per_capita(model, logs):
    """The rates of the logarithms, from the tier that has no floor."""
    params = list(map(jnp.asarray, model.params.values()))
    field = VectorField(Configuration(system_of(model), tier=Tier.CAREFUL), params)
    u = jnp.array(logs, float)[:, None]
    return jax.jit(field.rates)(jnp.zeros(1), u, u == u, u != u)[:, 0]


def test_log_and_power_match_numpy():
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 5000), rng.uniform(0.5, 2, 5000)])
    assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
    special = np.array([0, 1, np.inf, -1, np.nan])
    assert_array_equal(elementary.log(special), [-np.inf, 0, np.inf, np.nan, np.nan])
    x, a = np.meshgrid([-2.5, -1, 0, 1e-20, 0.3, 1, 7], [-2, -0.5, 0, 0.9, 1, 2, 3.0])
    with np.errstate(all="ignore"):
        assert_allclose(elementary.power(x, a), x**a, rtol=5e-14)


def test_power_has_the_right_derivatives_and_finite_ones_at_zero():
    slopes = jax.jit(jax.grad(elementary.power, (0, 1)))
    assert_allclose(slopes(2.0, 0.7), [0.7 * 2**-0.3, 2**0.7 * np.log(2)])
    assert_allclose(slopes(-2.0, 3.0)[0], 12)
    assert [slopes(0.0, a) for a in (0.5, 1.0, 2.0)] == [(0, 0), (1, 0), (0, 0)]


def test_nothing_happens_to_a_population_that_is_not_there():
    model = equations({"N": "N*log(5/N) - N*P/(N + P)", "P": "P*(1 - P/N)"}, {"N": 1, "P": 1})
    assert_array_equal(guarded(model, [0, 0]), [0, 0])
    assert guarded(model, [0, 1])[1] == -np.inf  # a true singularity is not hidden
    assert_array_equal(guarded(je.load_model("group-defence").replace(theta=0), [0, 0]), [0, 0])


def test_an_ivlev_response_keeps_its_digits():
    model = equations({"N": "1 - exp(-2*N)", "P": "log(1 + 3*P)"}, {"N": 1, "P": 1})
    assert_allclose(guarded(model, [1e-30, 1e-30]), [2e-30, 3e-30])
    assert_allclose(per_capita(model, [-5000, -5000]), [2, 3])


def test_rates_below_the_smallest_float():
    stages = equations({"E": "3*I - E", "I": "E - 2*I", "X": "-X^0.999"}, {"E": 1, "I": 1, "X": 1})
    assert_allclose(per_capita(stages, [-2000, -2001, -3000]), [3 / np.e - 1, np.e - 2, -np.exp(3)])


def test_a_large_matrix_couples_groups_at_different_depths():
    matrix = np.kron(np.eye(6), [[-1.0, 3.0], [1.0, -2.0]])
    model = je.Model(lambda t, y, p: matrix @ y, states={f"n{i}": 1 for i in range(12)})
    logs = np.repeat([0, -20, -500, -2000, -2010, -9000], 2) + np.tile([0, -1], 6)
    assert_allclose(per_capita(model, logs), np.tile([3 / np.e - 1, np.e - 2], 6))


@pytest.mark.parametrize(
    "function",
    [
        lambda y: y * (1 - jnp.arange(9.0).reshape(3, 3) @ y) / y.sum(),
        lambda y: jnp.where(y > 0.5, jnp.tanh(y), jnp.maximum(y**2, 0.1)) - jnp.roll(y, 1) ** 1.5,
        lambda y: jax.nn.softplus(y) * jnp.sqrt(y[::-1]) + jnp.cos(y).at[0].set(y[2]),
        lambda y: lax.cond(y[0] > 1, lambda: y, lambda: jnp.outer(y, y).sum(0)),
        lambda y: jnp.cumsum(y) * jnp.sort(y),  # no wide rule: read at a floor
    ],
)
def test_every_way_of_evaluating_agrees_on_ordinary_states(function):
    model = je.Model(lambda t, y, p: function(y), states={"a": 1, "b": 1, "c": 1})
    y = np.array([0.3, 1.7, 0.9])
    assert_allclose(guarded(model, y), rates_of(model, y), rtol=1e-13)
    assert_allclose(per_capita(model, np.log(y)) * y, rates_of(model, y), rtol=1e-12)


def test_a_saturated_response_keeps_its_slope():
    model = equations({"N": "1 - exp(-N)"}, {"N": 1})
    slope = jax.jacfwd(lambda y: guarded(model, y))(np.array([50.0]))
    assert_allclose(slope, [[np.exp(-50)]], rtol=1e-13)


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        (lambda t, y, p: y * (1 - jnp.ones((2, 2)) @ y), True),
        (lambda t, y, p: (y[0] - y[0] * y[1] / (1 + y[0]), jnp.sin(t) * y[1] ** 2 / p.a), True),
        (lambda t, y, p: jnp.array([y[0] * jnp.exp(-y[1]), -y[1]]), True),
        (lambda t, y, p: y[::-1], False),
        (lambda t, y, p: (y[1] - y[0], -y[1]), False),  # one stage feeds another
        (lambda t, y, p: (y[0] - p.a, -y[1]), False),
        (lambda t, y, p: y * y[0] / (p.a + y[1]), False),  # a ratio, if a is zero
        (lambda t, y, p: y * (1 - y**0.01), False),
        (lambda t, y, p: y * jnp.log(p.a / y), False),
    ],
)
def test_only_smooth_rates_per_head_are_read_at_a_floor(rates, expected):
    model = je.Model(rates, states={"x": 1, "y": 1}, params={"a": 1})
    assert is_per_capita(system_of(model).trace(float), (True, True)) == expected


def test_a_term_that_is_switched_off_hides_no_rare_one():
    model = equations({"N": "N*(1 - N)", "P": "m*N - 3*P"}, {"N": 1, "P": 1}, {"m": 0})
    assert_allclose(per_capita(model, [0, -5000]), [0, -3])


@pytest.mark.parametrize(
    "text",
    [
        "1/(1 + exp(k*(1000 - x)))",
        "1/(1 + exp(k*(1000 - t)))",
        "(1 + 2*exp(k*(355.5 - x)))^-1",
        "exp(-k*x/y)",
        "(1 - exp(-k*x/y^0.5)) - 1",
        "(y - k)/(1 - (k/9)^(1 - k/y))",
    ],
)
def test_an_exponential_that_saturates_is_flat(text):
    model = equations({"x": f"{text} + 3*x + 5*k", "y": "0"}, {"x": 1, "y": 0}, {"k": 2})
    program = system_of(model).trace(float)

    def rate(x, y, k):
        return jnp.hstack(run_guarded(program, 0.0, jnp.array([x, y]), [k]))[0]

    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(rate, (0, 1, 2))(1.0, 0.0, 2.0), [3, 0, 5])


def test_a_comparison_may_lie_on_the_way_to_an_exponential():
    model = equations(
        {"x": "exp(-x*(x/y > 3))", "y": "1/where(exp(x) > 2, exp(x), 2)"}, {"x": 1, "y": 1}
    )
    program = system_of(model).trace(float)
    slopes = jax.jacfwd(lambda y: jnp.hstack(run_guarded(program, 0.0, y, [])))(jnp.array([4.0, 1]))
    assert_allclose(slopes, [[-np.exp(-4), 0], [-np.exp(-4), 0]])
