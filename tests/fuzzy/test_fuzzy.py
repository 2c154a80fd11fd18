"""Takagi-Sugeno models and impulsive certificates, against closed forms and other solvers."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxeco as je
from jaxeco.cli import main
from jaxeco.fuzzy.enclosure import Graph
from jaxeco.fuzzy.intervals import Interval
from jaxeco.fuzzy.premises import premise_range, rates_at
from jaxeco.system import system_of
from tests.helpers import equations, named, scipy_solution

PREDATOR = je.load_model("infected-predator")
LOGISTIC = equations({"N": "r*N*(1 - N/K)"}, {"N": 1.0}, {"r": 1.0, "K": 4.0})
LINEAR = equations(
    {"u": "a*u + b*v", "v": "c*u + d*v"},
    {"u": 0.1, "v": 0.1},
    {"a": 0.5, "b": 0.0, "c": 0.0, "d": 0.5},
    signed=("u", "v"),
)
SQUARE = {"u": (-2, 3), "v": (-4, 5)}


def logistic(model=LOGISTIC, box=(0, 6), **options):
    return je.takagi_sugeno(model, {"z": "N/K"}, [["r*(1 - z)"]], {"N": box}, **options)


def linear(box=SQUARE, **values):
    return je.takagi_sugeno(LINEAR.replace(**values), {}, [["a", "b"], ["c", "d"]], box)


@pytest.fixture(scope="module")
def fuzzy():
    return je.takagi_sugeno(PREDATOR)


def predator_rates(t, y):
    x, ys, yi = y
    return np.array(
        [
            (0.5 * x**2 - 0.5 * x**3) / (x + 1) - 0.25 * x * yi / (0.2 + x) - 0.25 * x * ys,
            1.5 * ys + 0.05 * x * ys**2 / (ys + yi + 1) - 0.2 * yi * ys,
            0.2 * yi * ys + 0.025 * x * yi / (0.2 + x) - 0.1 * yi,
        ]
    )


@pytest.mark.parametrize(
    ("values", "d3", "narrow", "true", "margin"),
    [
        ((0.5, 0.5, 1, 1.5, 0.1, 0.2, 0.1, 0.25, 0.25, 0.2, 0.2), 10, 3.02677, 3.11882, -3.8878),
        ((1.5, 0.5, 2, 1.5, 0.5, 0.3, 0.1, 0.5, 0.25, 0.5, 2), 10, 3.47624, 4.02601, -3.7971),
        ((0.5, 2.5, 1, 0.5, 0.5, 0.8, 0.5, 2.5, 1.5, 0.5, 1), 1, 17.62140, 19.15035, -2.2847),
        ((1.5, 0.5, 2, 0.5, 2.5, 0.8, 0.5, 1.5, 0.5, 2.5, 2), 10, 7.56214, 11.82809, -3.0169),
    ],
)
def test_table_2_of_singh_and_kaladhar(values, d3, narrow, true, margin):
    names = ("r", "e", "beta", "lam", "gamma", "f1", "f2", "m", "n", "B", "a")
    model, box = PREDATOR.replace(**dict(zip(names, values, strict=True))), {"yi": (0, d3)}
    result = je.impulsive_certificate(je.takagi_sugeno(model, box=box), -0.99, 0.1, norm="paper")
    assert result["growth_rate"] == pytest.approx(true, abs=6e-6)
    assert result["margin"] == pytest.approx(margin, abs=6e-5)
    assert result["margin_squared"] == pytest.approx(margin + np.log(0.01), abs=6e-5)
    assert result["radius"] == pytest.approx(d3 * np.exp(-0.05 * true))
    assert (result["verdict"], result.sizes["rule"]) == ("certified", 128)
    assert not result["start_covered"]

    with pytest.warns(je.JaxecoWarning, match=r"z4 reaches .* leave \[0, 1\]"):
        printed = je.takagi_sugeno(model, box=box, bounds="paper")
    assert [k for k, v in printed.validity.items() if v != "proved"] == ["z4", "z5", "z7"]
    assert printed.memberships([0, 0, d3]).min() < 0
    with pytest.warns(je.JaxecoWarning, match="nothing can be certified"):
        void = je.impulsive_certificate(printed, -0.99, 0.1, trust_bounds=True)
    assert void["growth_rate"] == pytest.approx(narrow, abs=6e-6)
    assert void["margin"] < 0
    assert (void["verdict"], named(void["reason"])) == ("not certified", ["bounds-too-narrow"])
    assert np.isnan([void[k] for k in ("radius", "longest_interval", "weakest_strength")]).all()


def test_the_blend_is_the_model_across_the_box(fuzzy):
    corners = list(itertools.product((0, 10), repeat=3))
    y = np.vstack([corners, np.random.default_rng(1).uniform(0, 10, (500, 3))])
    expected, weights = predator_rates(0, y.T).T, fuzzy.weights(y)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-14)
    np.testing.assert_allclose(weights @ fuzzy.corners, fuzzy.premises(y), atol=1e-13)
    by_rule = np.einsum("kr,rij,kj->ki", weights, fuzzy.rules, y)
    np.testing.assert_allclose(by_rule, expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(rates_at(fuzzy.model, y), expected, rtol=0, atol=1e-12)


def test_a_blend_follows_new_parameters_even_through_a_constant_premise():
    premises = [lambda t, y, p: y[0] / p.K, lambda t, y, p: p.r]
    made = je.takagi_sugeno(LOGISTIC, premises, lambda z, p: [[z[1] * (1 - z[0])]], {"N": (0, 6)})
    assert made.bounds["z2"] == (1, 1)
    np.testing.assert_allclose(made.weights([3]), [0.5, 0, 0.5, 0])
    n = np.linspace(0, 8, 9)[:, None]
    np.testing.assert_allclose(rates_at(made.model.replace(r=2), n), 2 * n - n**2 / 2, atol=1e-13)


def premise(function):
    if isinstance(function, str):
        return equations({"x": function, "y": "0"}, {"x": 1, "y": 1}, signed=("x", "y"))
    return je.Model(lambda t, y, p: (function(y), 0.0), states={"x": 1, "y": 1})


@pytest.mark.parametrize(
    ("text", "low", "high", "slack"),
    [
        ("x*exp(-x)*y*(3 - y)", 0, 2.25 / np.e, 1e-10),
        ("exp(-((x - 1.2345)*1e6)^2 - ((y - 2.1)*1e6)^2)", 0, 1, 1e-9),  # no sample meets it
        ("sin(3*x) + cos(2*y)", -2, 2, 1e-10),
        ("where(x < 1, x, -x/2) + y^0.9", -2, 1 + 3**0.9, 1e-10),
        ("x/(x + 2*y)", 0, 1, 1e-2),
        ("(1 - exp(-2*x))/x", 0, 2, 1e-2),
    ],
)
def test_bounds_are_true_and_tight(text, low, high, slack):
    found = premise_range(premise(text), np.array([[0.0, 4], [0, 3]]), None)
    assert (found.method, found.validity) == ("interval", "proved")
    assert low - slack <= found.bounds[0] <= low
    assert high <= found.bounds[1] <= high + slack


def test_every_interval_rule_encloses_values_and_slopes():
    unary = "exp expm1 tanh arctan sinh cosh sin cos tan abs sign floor ceil square negative"
    rules = [
        *(lambda x, y, name=name: getattr(jnp, name)(x - y) for name in unary.split()),
        *(lambda x, y, f=f: f(x * y / 10) for f in (jnp.arcsin, jnp.arccos, jnp.log1p)),
        *(lambda x, y, f=f: f(abs(x) * y**2) for f in (jnp.log, jnp.sqrt, jax.lax.rsqrt)),
        *(jnp.maximum, jnp.minimum, jnp.divide, jnp.logaddexp),
        lambda x, y: jax.nn.sigmoid(x) * jax.nn.relu(y) ** 1.5,
        lambda x, y: jnp.arctan(x**-1 + y**-2 + x**3),
        lambda x, y: abs(x) ** y,
        lambda x, y: jnp.where((x > 1) | ~(y <= x) & (y >= 0), x, (x < y) + (x == y)),
        lambda x, y: jax.lax.cond(x < 0, lambda: y, lambda: x * y),
        lambda x, y: (np.array([[1.0, 2], [-3, 4], [5, 0]]) @ jnp.array([x, y]))[1:].prod(),
    ]
    random = np.random.default_rng(2)
    ends = random.uniform(-2, 2, (2, 300)) + random.uniform(-1, 1, (2, 2, 300)) * random.random(300)
    lo, hi = np.sort(ends, 0)
    a, b = lo + random.random((2, 20, 2, 300)) * (hi - lo)
    together = jax.jit(jax.vmap(lambda y: jnp.array([rule(*y) for rule in rules])))
    at_a, at_b = np.array(together(np.stack([a, b]).swapaxes(2, 3).reshape(-1, 2))).reshape(
        2, 20, 300, -1
    )
    for i, rule in enumerate(rules):
        graph = Graph(system_of(premise(lambda y, rule=rule: rule(*y))).trace(float), 2, [])
        with np.errstate(all="ignore"):
            value, slope = graph.over(Interval(lo, hi))
            change = slope * Interval(a - b, a - b)
        difference = at_a[..., i] - at_b[..., i]
        assert ((value.lo <= at_a[..., i]) & (at_a[..., i] <= value.hi)).all(), i
        assert (change.lo.sum(1) - 1e-12 <= difference).all(), i
        assert (difference <= change.hi.sum(1) + 1e-12).all(), i
        assert np.isfinite(change.hi - change.lo).mean() > 0.3, i


def test_an_estimate_certifies_nothing_unless_it_is_trusted():
    with pytest.warns(je.JaxecoWarning, match="search's estimate.*no rule for rem"):
        sought = je.takagi_sugeno(LOGISTIC, {"z": "mod(N, 9)/K"}, [["r - r*z"]], {"N": (0, 6)})
    assert (sought.method, sought.bounds) == ({"z": "search"}, {"z": (0, 1.5)})
    with pytest.warns(je.JaxecoWarning, match="trust_bounds"):
        assert named(je.impulsive_certificate(sought, -0.9, 1)["reason"]) == ["bounds-unproved"]
    assert je.impulsive_certificate(sought, -0.9, 1, trust_bounds=True)["certified"]


@pytest.mark.parametrize(
    ("premises", "matrix", "message"),
    [
        ({"z": "N/K"}, [["r*(1 - 1.000001*z)"]], "does not reproduce"),
        ({"z": "sqrt(N/K)"}, [["r*(1 - z^2)"]], "not affine in z"),
        ({"z": "N/K"}, [["r*(1 - N/K)"]], "N cannot be used here"),
        ({"z": "N/K"}, [["r", "z"]], "1 rows of 1"),
        ({"z": "1/N"}, [["z"]], "z is inf at N = 0"),
        ({"z": "sqrt(N)/N"}, [["z"]], "unbounded"),
        ({"z": "1/(N - pi)"}, [["z"]], "unbounded|is -?inf"),
        ({"z": lambda t, y, p: t}, [["z"]], "depends on t"),
        ({"r": "N"}, [["r"]], "cannot name a premise"),
        (["N"] * 30, [["z1"]], "too many"),
        (None, None, "needs `premises` and a `matrix`"),
    ],
)
def test_a_wrong_form_is_refused(premises, matrix, message):
    with pytest.raises(ValueError, match=message):
        je.takagi_sugeno(LOGISTIC, premises, matrix, {"N": (0, 6)})


def test_inflow_and_forcing_are_refused():
    with pytest.raises(ValueError, match="origin must be at rest"):
        logistic(equations({"N": "r*N*(1 - N/K) + 1e-30"}, LOGISTIC.states, LOGISTIC.params))
    with pytest.raises(ValueError, match="without t or pulses"):
        logistic(LOGISTIC.with_forcing(pulses=[je.Pulse({"N": "N + 1"}, every=1)]))


@pytest.mark.parametrize(("norm", "power"), [("squared", 2), ("paper", 1)])
def test_the_limits_are_where_the_verdict_changes(norm, power):
    made = logistic()
    result = je.impulsive_certificate(made, -0.8, 0.5, epsilon=1.2, norm=norm)
    longest, weakest = -np.log(1.2 * 0.2**power) / 2, 1 - (1.2 * np.e) ** (-1 / power)
    assert result["longest_interval"] == pytest.approx(longest)
    assert result["weakest_strength"] == pytest.approx(weakest)
    assert result["radius"] == pytest.approx(6 * np.exp(-0.5)) and result["start_covered"]
    near, options = np.array([1 - 1e-9, 1 + 1e-9]), {"epsilon": 1.2, "norm": norm}
    longer = je.impulsive_certificate(made, -0.8, longest * near, **options)
    weaker = je.impulsive_certificate(made, interval=0.5, strength=weakest / near, **options)
    assert longer["certified"].values.tolist() == weaker["certified"].values.tolist() == [1, 0]


def test_the_papers_norm_never_certifies_a_pulse_that_amplifies():
    # Each interval multiplies the state by 3/e, though the unsquared margin is negative.
    made = linear(a=-1, d=-1)
    result = je.impulsive_certificate(made, 2.0, [1, 2], norm="paper")
    assert (result["margin_paper"] < 0).all()
    assert result["certified"].values.tolist() == [False, True]
    assert result["shortest_interval"] == pytest.approx(np.log(1.5 * 9) / 2)
    assert result["longest_interval"] == np.inf
    assert result["radius"].sel(interval=2) == 2
    assert (result["weakest_strength"] == 0).all()


def test_certified_matrix_pulses_contract_linear_systems():
    random, certified = np.random.default_rng(3), 0
    for _ in range(20):
        flow, gain = random.normal(size=(2, 2)), random.normal(0, 0.4, (2, 2)) - np.eye(2)
        made = linear(**dict(zip("abcd", flow.ravel(), strict=True)))
        result = je.impulsive_certificate(made, gain, 0.3, epsilon=1.01)
        assert result["pulse_norm"] == pytest.approx(np.linalg.svd(np.eye(2) + gain)[1][0])
        if result["certified"]:
            certified += 1
            assert np.linalg.norm((np.eye(2) + gain) @ expm(0.3 * flow), 2) ** 2 < 1 / 1.01
            assert result["radius"] * np.linalg.norm(expm(0.3 * flow), 2) <= 2 + 1e-12
            assert result["weakest_strength"] <= result["strength"]
    assert 3 < certified < 17


def test_orbits_that_could_leave_the_box_are_not_certified(fuzzy):
    for made in (logistic(box=(1, 6)), linear(SQUARE | {"u": (0, 3)})):
        with pytest.warns(je.JaxecoWarning, match="stay in this box"):
            assert named(je.impulsive_certificate(made, -0.9, 0.1)["reason"]) == ["no-starts"]
    mixing = -0.9 * np.eye(3) + np.diag([0.01, 0], 1)
    gains = [-1.1, mixing, mixing - np.diag([0.02, 0], 1), {"x": -0.9, "ys": -0.9}, [-1, -1, -0.9]]
    assert [named(je.impulsive_certificate(fuzzy, k, 0.1)["reason"])[0] for k in gains] == [
        *("negative-population", "certified", "negative-population"),
        *("criterion-fails", "certified"),
    ]
    assert je.impulsive_certificate(linear(), -1.1, 0.1)["certified"]  # a signed state may flip


def test_certified_orbits_stay_in_the_box_and_shrink(fuzzy):
    result = je.impulsive_certificate(fuzzy, interval=[0.1, 0.5, 1.5], strength=0.5)
    headings = np.vstack([np.eye(3), np.random.default_rng(4).random((4, 3))])
    for delta, strength in zip(result["interval"].values, result["weakest_strength"], strict=True):
        radius = float(je.impulsive_certificate(fuzzy, -float(strength) - 1e-9, delta)["radius"])
        for y in radius * headings / np.linalg.norm(headings, axis=1, keepdims=True):
            orbit = scipy_solution(predator_rates, y, np.linspace(0, delta, 20))
            assert orbit.max() <= 10
            assert np.sum(((1 - float(strength)) * orbit[-1]) ** 2) <= radius**2 / 1.5


@pytest.mark.slow
def test_no_certified_cell_fails_in_simulation(fuzzy):
    grid = {"interval": [0.1, 0.5, 0.9], "strength": [0.2, 0.4, 0.8, 1]}
    result = je.impulsive_certificate(fuzzy, **grid, epsilon=1.01, scan=True)
    dies = result["outcome"] == 0
    assert result["certified"].sum() == 8 and dies.where(result["certified"], True).all()
    # Susceptible predators alone grow at the rate 1.5, faster than anything else that is rare.
    assert (dies == (np.exp(1.5 * result["interval"]) * (1 - result["strength"]) < 1)).all()
    assert set(named(result["outcome"])) == {"dies-out", "persists"}
    assert "certified" in [text.get_text() for text in je.plot(result).legends[0].texts]

    understated = dataclasses.replace(fuzzy, rules=fuzzy.rules / 2)
    with pytest.warns(je.JaxecoWarning, match="FAIL in simulation"):
        wrong = je.impulsive_certificate(understated, -0.4, [0.1, 0.5], epsilon=1.01, scan=True)
    assert any("FAILS" in text.get_text() for text in je.plot(wrong).legends[0].texts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 1}, "above 1"),
        ({"interval": 0}, "above zero"),
        ({"strength": -1}, "cannot be negative"),
        ({"gain": [-1, -1]}, "one for each state"),
        ({"gain": {"z": -1}}, "Unknown state"),
        ({"norm": "l1"}, "Unknown norm"),
    ],
)
def test_a_wrong_pulse_is_refused(fuzzy, options, message):
    with pytest.raises(ValueError, match=message):
        je.impulsive_certificate(fuzzy, **{"gain": -0.9, "interval": 1, **options})


def test_the_command_with_a_users_files(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "weed.toml").write_text(
        '[states]\nN = 1\n[params]\nr = 1\nK = 4\n[equations]\nN = "r*N*(1 - N/K)"'
    )
    (tmp_path / "form.toml").write_text(
        'matrix = [["r*(1 - z)"]]\n[premises]\nz = "N/K"\n[box]\nN = [0, "1.5*K"]'
    )
    for extra in (
        "--gain -0.8 --interval 0.5 --out one.nc --plot one.png",
        "--strength 0.1,0.8 --interval 0.5:2:4 --out grid.csv",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(f"certificate weed.toml --form form.toml {extra}".split())
    assert "certified: every state goes to zero from starts with |y| <= 3.63918" in (
        capsys.readouterr().out
    )
    assert je.load("one.nc").equals(je.impulsive_certificate(logistic(), -0.8, 0.5))
    table = pd.read_csv("grid.csv")
    expected = 1.5 * (1 - table["strength"]) ** 2 * np.exp(2 * table["interval"]) < 1
    assert table["certified"].tolist() == expected.tolist() and expected.sum() == 2
