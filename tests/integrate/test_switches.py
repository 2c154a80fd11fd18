"""Switches, sliding, pulses with a condition and cutoffs, against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.system import system_of
from jaxeco.system.piecewise import piecewise
from tests.helpers import cases, equations, named

STOCK = equations(
    {"N": "r*N*(1 - N/K) - where(N > ET, h*N, 0)"},
    {"N": 100},
    {"r": 1, "K": 1000, "ET": 600, "h": 0.7},
    outputs={"catch": "h*N*heaviside(N/ET - 1)"},
)
CULLED = equations(
    {"N": "N*(1 - N/K)"},
    {"N": 1},
    {"K": 4, "keep": 0.5, "top": 2},
    pulses=[je.Pulse({"N": "keep*N"}, when="N > top")],
)


def logistic(start, t, rate=1.0, capacity=1000.0):
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * t))


def test_smooth_models_and_guards_against_negative_populations_have_no_switches():
    guarded = equations(
        {"N": "where(N > 0, 1, 0)*sqrt(max(N, 0)) - abs(N)*(k > 1)"}, {"N": 1}, {"k": 2}
    )
    for model in (guarded, *map(je.load_model, je.catalogue.names())):
        assert piecewise(system_of(model)) is None


@pytest.mark.slow
def test_steps_land_on_switches_in_time():
    days, rain = np.arange(200.0), 5.0 * (np.arange(200) == 123)

    @je.model(states=dict.fromkeys("abcdefg", 1.0))
    def forced(t, y, p):
        return (
            (t >= 50) * (t < 50.001),
            t % 7 < 0.01,
            jnp.cos(2 * jnp.pi * t) > 0.999,
            jnp.maximum(0, 1 - abs(t - 70) / 0.01),
            jnp.interp(t, days, rain),
            jnp.asarray(rain)[t.astype(int)],
            t // 100,
        )

    gains = [0.001, 0.22, 150 * np.arccos(0.999) / np.pi, 0.01, 5, 5, 50]
    assert_allclose(je.simulate(forced, [0, 150])["trajectory"][-1] - 1, gains, rtol=1e-7)


@pytest.mark.parametrize(
    ("rate", "advice"), [("(t == 3)", "use pulses"), ("exp(-(t - 50)^2) > 0.5", "worked out")]
)
def test_times_that_cannot_be_landed_on_are_warned_of(rate, advice):
    with pytest.warns(je.JaxecoWarning, match=advice):
        equations({"N": rate}, {"N": 1})


@pytest.mark.engine
def test_equalities_within_jax_are_not_warned_of():
    months = np.arange(12.0)

    def forced(t, y, p):
        return jnp.interp(t, months, months, period=12), jnp.hypot(t, 1), jnp.divmod(t, 7)[1]

    with warnings.catch_warnings(action="error"):
        je.Model(forced, states=dict.fromkeys("abc", 1.0))
    with pytest.warns(je.JaxecoWarning, match="use pulses"):
        je.Model(lambda t, y, p: (1.0 * jax.jit(lambda t: t == 3)(t),), states={"N": 1.0})


def test_a_dip_through_zero_is_seen_whatever_the_outputs():
    starts = np.append(np.random.default_rng(0).uniform(1, 1.999, 30), 2.001)
    result = je.simulate(equations({"N": "t - 2"}, {"N": 1}), [0, 4], vary={"N": starts})
    assert_allclose(result["trajectory"][:, 1, 0], np.maximum(starts, 2), rtol=1e-6)
    assert_allclose(result["extinction_time"][:-1, 0], 2 - np.sqrt(4 - 2 * starts[:-1]), rtol=1e-6)
    assert np.isnan(result["extinction_time"][-1, 0])


@pytest.mark.engine
def test_a_harvested_stock_slides_or_crosses():
    rows = cases((100, 0.7), (900, 0.7), (600, 0.7), (100, 0.2), names="N h")
    result = je.simulate(STOCK, [0, 1, 20], samples=rows, max_steps=60)
    crossing = logistic(600, 20 - np.log(13.5), 0.8, 800)
    assert_allclose(result["trajectory"][:, 2, 0], [600, 600, 600, crossing], rtol=1e-8)
    assert_allclose(result["trajectory"][0, 1], logistic(100, 1), rtol=1e-8)
    # While it slides, the catch is all that grows.
    assert_allclose(result["outputs"][:, 2, 0], [240, 240, 240, 0.2 * crossing], rtol=1e-8)


@pytest.mark.slow
def test_sliding_ends_when_it_should_and_not_on_two_surfaces():
    # The surface of N is written twice. While `on` is zero, P never reaches its own.
    rates = {"N": "0.3 + sin(2*pi*t) - (N > 1) - (2 < 2*N)", "P": "on*(1 - 3*(P > 2))"}
    model = equations(rates, {"N": 1, "P": 1.9}, {"on": 0})
    with pytest.warns(je.JaxecoWarning, match="two switching surfaces"):
        result = je.simulate(model, [0, 0.5, 0.9], vary={"on": [0, 1]})
    leaves = 0.5 + np.arcsin(0.3) / (2 * np.pi)
    since = 0.3 * (0.9 - leaves) - (np.cos(1.8 * np.pi) - np.cos(2 * np.pi * leaves)) / (2 * np.pi)
    assert_allclose(result["trajectory"][0, :, 0], [1, 1, 1 + since], rtol=1e-9)
    assert named(result["status"]) == ["ok", "two-surfaces"]


@pytest.mark.slow
def test_derivatives_have_the_saltation_of_sliding_and_of_a_time():
    rates = {"N": "r*N*(1 - N/1000) - 0.7*N*(N > ET)", "Y": "0.7*N*(N > ET)*(t < stop)"}
    values = {"r": 1.0, "ET": 600.0, "stop": 8.0, "N": 100.0}
    model = equations(rates, {"N": 100, "Y": 1}, {k: values[k] for k in ("r", "ET", "stop")})

    def exact(r, ET, stop, N):
        return ET * (1 - ET / 1000) * (r * stop - jnp.log(ET / (1000 - ET) * (1000 - N) / N))

    found = jax.grad(lambda x: je.solve(model.replace(**x), [0, 10])[-1, 1])(values)
    for name, slope in jax.grad(lambda x: exact(**x))(values).items():
        assert found[name] == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
def test_pseudo_equilibria_in_every_question():
    found = je.equilibria(STOCK)
    assert found["kind"].values.tolist() == ["stable pseudo-node", "unstable node"]
    assert_allclose([found["point"][0, 0], found["outputs"][0, 0]], [600, 240], rtol=1e-9)
    thresholds = {"ET": [100, 600, 1000, 1200]}
    ends = je.scan(STOCK, vary=thresholds)
    assert_allclose(ends["state_mean"][:, 0], [300, 600, 1000, 1000], rtol=1e-9)
    assert_allclose(ends["output_mean"][:, 0], [210, 240, 0, 0], rtol=1e-9, atol=1e-6)
    assert ends["stable"].all() and ends["lyapunov"][1] == -np.inf
    assert je.stability_map(STOCK, vary=thresholds)["n_stable"].values.tolist() == [1, 1, 0, 1]
    diagram = je.bifurcations(STOCK, {"ET": (100, 1300)})
    assert_allclose(diagram["special_params"][:, 0], [300, 1000], rtol=1e-10)
    present = diagram["node_state"].values[:, 0] > 0
    level = diagram["node_params"].values[present, 0].clip(300, 1000)
    assert_allclose(diagram["node_state"][present, 0], level, rtol=1e-10)


@pytest.mark.slow
def test_a_pulse_fires_at_its_condition_and_makes_cycles():
    rows = cases((4, 0.5), (2.01, 0.9), (1.5, 0.5), (4, 1 - 1e-13), names="K keep")
    with pytest.warns(je.JaxecoWarning, match="without end"):
        ends = je.scan(CULLED, samples=rows)
    assert named(ends["status"]) == ["ok", "ok", "ok", "endless-pulses"]
    capacity, keep = rows["K"][:2], rows["keep"][:2]
    periods = np.log((capacity / (2 * keep) - 1) / (capacity / 2 - 1))
    assert_allclose(ends["period"][:2], periods, rtol=1e-7)
    assert_allclose(ends["state_mean"][:2, 0], capacity * (1 + np.log(keep) / periods), rtol=1e-6)
    assert_allclose([ends["state_min"][:2, 0], ends["state_max"][:2, 0]], [2 * keep, [2, 2]], 1e-7)
    assert ends["state_mean"][2, 0] == pytest.approx(1.5)

    def exact(keep, top):  # after the first cull
        since = 2 - jnp.log((4 - 1) / (4 / top - 1))
        return 4 / (1 + (4 / (keep * top) - 1) * jnp.exp(-since))

    found = je.sensitivity(CULLED, [0, 2], wrt=["keep", "top"])["sensitivity"][1, 0]
    assert_allclose(found, jax.grad(exact, (0, 1))(0.5, 2.0), rtol=1e-6)


def test_a_cutoff_ends_a_population_that_would_recover():
    rates = {"R": "2*R - 0.5*R*C", "C": "0.2*R*C - 0.6*C"}
    model = equations(rates, {"R": 50, "C": 20}, {"least": 1e-6}, cutoff={"R": "least"})
    result = je.simulate(model, [0, 20], vary={"least": [1e-6, 1e-9, 60]})
    assert_allclose(result["extinction_time"][:, 0], [1.46555001, np.nan, 0], rtol=1e-8)
    assert (result["trajectory"][:, 1, 0] > 0).values.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": -1}, "zero or more"),
        ({"cutoff": {"M": 1}}, "population 'M'"),
        ({"cutoff": "c"}, "parameter 'c'"),
        ({"cutoff": 1, "signed": ["N"]}, "needs a population"),
        ({"pulses": [je.Pulse({"N": "1"}, when="M > 1")]}, "pulse's `when`"),
        ({"pulses": [je.Pulse({"N": "1"}, when=lambda t, y, p: jnp.ones(2))]}, "one true or false"),
    ],
)
def test_bad_triggers_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        equations({"N": "-N"}, {"N": 1}, **options)


def test_questions_that_cannot_serve_triggers_say_so():
    with pytest.raises(ValueError, match="without pulses"):
        je.equilibria(CULLED)
    with pytest.raises(ValueError, match="cannot serve"):
        je.optimal_control(CULLED, {"K": (1, 4)}, running_cost="N", t_end=1)
    with pytest.raises(ValueError, match="knows nothing"):
        je.solve(CULLED, [0, 1], engine="diffrax")
