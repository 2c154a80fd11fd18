import dataclasses
import os
import signal
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeco as je
from jaxeco.ensemble.backend.devices import Layout
from tests.helpers import cases, compilations, equations, named, scipy_solution

GROUP = je.load_model("group-defence")
# x' = a x^g + a feed that switches on; y decays, and is fed by x.
POWER = equations(
    {"x": "a*x^g + feed*heaviside(t - on) + sqrt(stop - t)*0", "y": "b*x - y"},
    {"x": 1, "y": 1},
    {"a": -1, "g": 1, "feed": 0, "on": 0, "b": 0, "stop": 1e12},
)
STARTS = {"S": np.linspace(0.05, 1, 7), "P": np.linspace(0.05, 1, 11)}
TS = np.linspace(0, 60, 13)


def power(ts, *rows, **options):
    defaults = {**POWER.states, **POWER.params}
    samples = {name: [row.get(name, value) for row in rows] for name, value in defaults.items()}
    return je.simulate(POWER, ts, samples=samples, **options)


@pytest.mark.engine
def test_grid_and_samples_match_scipy():
    ts, starts = np.linspace(2, 30, 8), np.array([[0.2, 0.7], [0.5, 0.1]])
    result = je.simulate(
        GROUP, ts, vary={"theta": [0, 0.1, 0.4]}, samples=cases(*starts, names="S P")
    )
    assert result["trajectory"].dims == ("theta", "sample", "time", "state")
    for theta in (0, 0.1, 0.4):

        def rates(t, y, theta=theta):
            S, P = y
            eaten = 0.6 * S**0.9 * P
            return 0.6 * S * (1 - 1.66 * S) - eaten, P * (eaten / (theta + P) - 0.1)

        expected = [scipy_solution(rates, y0, ts) for y0 in starts]
        assert_allclose(result["trajectory"].sel(theta=theta), expected, rtol=1e-7)


@pytest.mark.engine
def test_finite_time_extinction_has_its_closed_form():
    exponents = np.array([-1, 0, 0.1, 0.5, 0.9, 0.99, 0.999])
    result = power([0, 5, 1500], *({"g": g} for g in exponents), {"g": 1}, {"g": 2})
    assert_allclose(result["extinction_time"][:-2, 0], 1 / (1 - exponents), rtol=1e-8)
    assert_array_equal(result["trajectory"][:-2, 2, 0], 0)
    assert_allclose(result["trajectory"][:, 1, 1], np.exp(-5), rtol=1e-7)  # the other carries on
    assert np.isnan(result["extinction_time"][-2:]).all()


@pytest.mark.engine
def test_no_false_extinction_however_fast_late_or_loose():
    result = power([1e9, 1e9 + 6e-4], {"a": -1e5}, rtol=1e-3)
    assert 0 < result["trajectory"][0, -1, 0] < 1e-20
    assert np.isnan(result["extinction_time"]).all()


def test_zero_stays_zero_unless_fed():
    rows = [{"x": 0, "a": 1, "g": 0.5}, {"x": 0, "g": 0}, {"x": 0, "feed": 2, "on": 1}]
    result = power([0, 3], *rows, {"y": 0, "a": 0, "b": 1})
    assert_array_equal(result["trajectory"][:2, -1, 0], 0)
    assert_allclose(result["trajectory"][2, -1, 0], 2 * (1 - np.exp(-2)), rtol=1e-7)
    assert_allclose(result["trajectory"][3, -1, 1], 1 - np.exp(-3), rtol=1e-7)
    assert np.isnan(result["extinction_time"]).all()


def test_a_feed_revives_a_population_from_any_depth():
    result = power([0, 2001], *({"feed": 1, "on": on} for on in (100, 2000)))
    assert_allclose(result["trajectory"][:, -1, 0], [1, 1 - np.exp(-1)], rtol=1e-7)


@pytest.mark.engine
def test_each_failure_has_its_status_and_spares_the_others():
    bad = [{"a": 1, "g": 2}, {"a": 200}, {"stop": 1.5}, {"stop": -1}]
    with pytest.warns(je.JaxecoWarning, match="2 of 5 grew without bound"):
        result = power([0, 0.5, 2], {}, *bad)
    assert named(result["status"]) == ["ok", "unbounded", "unbounded", "non-finite", "non-finite"]
    assert_allclose(result["trajectory"][1, :, 0], [1, 2, np.nan], rtol=1e-7)
    assert_array_equal(result["trajectory"][0], power([0, 0.5, 2], {})["trajectory"][0])
    with pytest.warns(je.JaxecoWarning, match="raise max_steps"):
        result = power([0, 2], {"a": -50}, {}, max_steps=20)
    assert named(result["status"]) == ["step-limit", "ok"]


@pytest.mark.engine
def test_stiff_members_finish_beside_ordinary_ones():
    rates = np.array([1, 1e4, 1e9])
    result = power(
        [0, 1, 100],
        *({"a": -k, "feed": k, "x": 3, "b": 1, "y": 0} for k in rates[1:]),
        max_steps=20_000,
    )
    k = rates[1:]
    assert_allclose(result["trajectory"][:, 1, 1], 1 - np.exp(-1) * (1 - 2 / (k - 1)), rtol=1e-7)
    assert_allclose(result["trajectory"][:, 2], 1, rtol=1e-7)


@pytest.mark.slow
def test_robertson_over_eleven_decades():
    rates = {
        "a": "-.04*a + 1e4*b*c",
        "b": ".04*a - 1e4*b*c - 3e7*b^2",
        "c": "3e7*b^2",
        "d": "d*(a - b)",
    }
    result = je.simulate(equations(rates, {"a": 1, "b": 0, "c": 0, "d": 0}), [0, 1e11])
    # Hairer and Wanner's reference solution; the absent species must stay absent.
    expected = [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050, 0]
    assert_allclose(result["trajectory"][-1], expected, rtol=2e-7)


def test_rounding_noise_in_a_rate_does_not_stall_a_member():
    model = equations({"x": "1 - x", "y": "1 - x - 2*y"}, {"x": 0.5, "y": 0.5})
    result = je.simulate(model, [0, 10, 200], max_steps=20_000)
    assert_allclose(result["trajectory"][1:, 1], [0.5 * np.exp(-10), 0], rtol=1e-5, atol=1e-12)


@pytest.mark.engine
@pytest.mark.slow
def test_the_two_engines_agree():
    blocks = je.simulate(GROUP, TS, vary=STARTS)
    plain = je.simulate(GROUP, TS, vary=STARTS, engine="diffrax", rtol=1e-10, atol=1e-13)
    assert_allclose(blocks["trajectory"], plain["trajectory"], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"solver": diffrax.Kvaerno5()}, {"solver": diffrax.Euler(), "step": 1e-4}]
)
@pytest.mark.slow
def test_the_plain_engine_takes_any_solver_and_reports_events(options):
    with pytest.warns(je.JaxecoWarning):
        result = power([0, 0.5, 3], {}, {"g": 0}, {"stop": 1}, engine="diffrax", **options)
    assert named(result["status"]) == ["ok", "ok", "non-finite"]
    assert_allclose(result["trajectory"][:2, :, 0], [np.exp([0, -0.5, -3]), [1, 0.5, 0]], rtol=1e-3)
    assert_allclose(result["extinction_time"][:2, 0], [np.nan, 1], rtol=1e-3)


def test_results_do_not_depend_on_neighbours_or_layout(monkeypatch):
    whole = je.simulate(GROUP, TS, vary=STARTS)["trajectory"]
    alone = je.simulate(GROUP.replace(S=STARTS["S"][3], P=STARTS["P"][5]), TS)["trajectory"]
    assert_array_equal(alone, whole[3, 5])
    choose = Layout.choose
    tiny = lambda *a: dataclasses.replace(choose(*a), blocks=3)  # noqa: E731
    monkeypatch.setattr(Layout, "choose", tiny)
    assert_allclose(
        je.simulate(GROUP, TS, vary=STARTS, block_size=5)["trajectory"], whole, rtol=1e-11
    )


def test_new_values_tolerances_and_sizes_do_not_recompile():
    with compilations() as first:
        je.simulate(equations({"q": "-7*q"}, {"q": 1}), [0, 1])
    je.simulate(GROUP, TS, vary=STARTS)
    with compilations() as later:
        other = je.load_model("group-defence").replace(a=0.7)
        je.simulate(other, np.arange(3000), vary={"S": np.linspace(0.2, 1, 300)}, rtol=1e-5)
        je.simulate(other, [0, 1], vary={"P": np.linspace(0, 1, 30_000)}, atol=1e-3, max_steps=999)
    assert first
    assert not later


@pytest.mark.parametrize("samples", [1, 100, 301])
def test_members_that_are_sorted_and_dealt_to_the_threads_return_to_their_places(samples):
    model, k = equations({"N": "-k*N"}, {"N": 1}, {"k": 1}), np.linspace(0.1, 2, 1203 // samples)
    starts = np.random.default_rng(0).uniform(1, 2, samples)
    runs = je.simulate(model, [0, 1], vary={"k": k}, samples={"N": starts})["trajectory"]
    assert_allclose(runs[..., 1, 0], np.exp(-k)[:, None] * starts, rtol=1e-7)


def test_results_share_no_index():
    je.simulate(GROUP, TS, vary=STARTS).indexes["state"].name = "species"
    assert je.simulate(GROUP, TS, vary=STARTS).indexes["state"].name == "state"


def test_float32_is_close_and_never_loses_a_species():
    samples = cases([0.2, 0.7], [0.5, 0.01], [0.01, 3], names="S P")
    single, double = (
        je.simulate(GROUP, [0, 20, 600], samples=samples, dtype=d) for d in ("float32", None)
    )
    assert single["trajectory"].dtype == np.float32
    assert_allclose(single["trajectory"], double["trajectory"], rtol=2e-3)
    assert_allclose(single["extinction_time"], double["extinction_time"], rtol=1e-4)


def test_fifty_species_with_a_matrix_parameter():
    rng = np.random.default_rng(0)
    matrix, y0 = np.eye(50) + rng.uniform(0, 0.1, (50, 50)), rng.uniform(0.1, 1, 50)
    states = {f"n{i}": y for i, y in enumerate(y0)}
    model = je.Model(lambda t, y, p: y * (1 - p.A @ y), states=states, params={"A": matrix})
    expected = scipy_solution(lambda t, y: y * (1 - matrix @ y), y0, TS)
    assert_allclose(je.simulate(model, TS)["trajectory"], expected, rtol=1e-7)


def test_signed_states_and_operations_that_xla_cannot_inline():
    def spring(t, y, p):
        return jnp.linalg.solve(jnp.array([[0, 1], [-1, 0 * y[0]]]), y)

    model = je.Model(spring, states={"x": 1, "v": 0}, signed=("x", "v"))
    assert_allclose(je.simulate(model, TS)["trajectory"], np.c_[np.cos(TS), np.sin(TS)], atol=1e-6)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.slow
def test_progress_shows_and_ctrl_c_stops_the_workers(capsys, ctrl_c):
    je.simulate(GROUP, TS, vary=STARTS)
    threads = threading.active_count()
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    cycling = GROUP.replace(gamma=1, beta=1, alpha=4, theta=0.55, S=0.05)
    timer.start()
    with pytest.raises(KeyboardInterrupt):  # days of work, if it did not stop
        je.simulate(
            cycling,
            [0, 1e9],
            vary={"P": np.linspace(0.5, 0.6, 20_000)},
            max_steps=2e9,
            progress=True,
        )
    timer.join()
    assert threading.active_count() == threads
    assert "simulate: 0% of 20,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [0, 2, 1]}, "1 follows 2"),
        ({"ts": 100}, "linspace"),
        ({"vary": {"thet": [1]}}, "Did you mean 'theta'"),
        ({"vary": {"S": [-1]}}, "population"),
        ({"vary": {"S": []}}, "non-empty"),
        ({"samples": {"S": [1], "P": [1, 2]}}, "equally long"),
        ({"vary": {"S": [1]}, "samples": {"S": [1]}}, "both"),
        ({"rtol": 0}, "rtol"),
        ({"ts": 1.7e9 + np.arange(3), "dtype": "float32"}, "cannot resolve times"),
        ({"vary": {"S": [1e-50]}, "dtype": "float32"}, "range of float32"),
        ({"dtype": "int8"}, "float32"),
        ({"solver": diffrax.Tsit5()}, 'engine="diffrax"'),
        ({"engine": "diffrax", "solver": diffrax.Euler()}, "step="),
        ({"model": "group-defence"}, "load_model"),
        (
            {"model": equations({"N": "time"}, {"N": 1}, {"time": 1}), "vary": {"time": [1]}},
            "Rename",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.simulate(**{"model": GROUP, "ts": [0, 1], **options})


def test_simulate_under_jit_points_to_solve():
    with pytest.raises(TypeError, match=r"jaxeco\.solve"):
        jax.jit(lambda a: je.simulate(GROUP.replace(a=a), [0, 1]))(1.0)
