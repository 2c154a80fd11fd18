"""Optimal control against multiple shooting (CasADi with IPOPT) and closed forms."""

import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxeco as je
from tests.helpers import equations, run

GROUP = je.load_model("group-defence")
BOTH = {"theta": (0.2, 0.5), "h": (0, 0.2)}
COST = {"running_cost": "P + theta^2 + h^2", "t_end": 50}
LOOKAHEAD = optax.lookahead(optax.adam(0.05), sync_period=5, slow_step_size=0.5)
# Steering x from zero at the cost of the effort squared; the optima are constant or linear.
PUSH = equations(
    {"x": "g*u - k*x"}, {"x": 0}, {"u": 0, "g": 1, "k": 0, "w": 0, "c": 1}, signed=["x"]
)


def push(model=PUSH, samples=None, **options):
    options = {
        "running_cost": "u^2 + w*x",
        "terminal_cost": "c*(x - 1)^2",
        "t_end": 1,
        "pieces": 20,
        **options,
    }
    return je.optimal_control(model, {"u": (-3, 3)}, samples=samples or {"g": [1]}, **options)


@pytest.mark.parametrize(
    ("pieces", "costs"),
    [(100, [6.2849837, 31.4804028, 14.1799701]), (500, [6.2849135, 31.4803724, 14.1795087])],
)
@pytest.mark.slow
def test_group_defence_strategies(pieces, costs):
    strategies = [
        (GROUP, BOTH),
        (GROUP, {"theta": (0.2, 0.5)}),
        (GROUP.replace(theta=0), {"h": (0, 0.2)}),
    ]
    results = [je.optimal_control(*problem, pieces=pieces, **COST) for problem in strategies]
    assert all(result["converged"] for result in results)
    assert_allclose([result["cost"] for result in results], costs, rtol=1e-7)
    theta, h = results[0]["schedule"].values.T
    assert (theta.min(), h.max()) == (0.2, 0.2)  # bounds are reached exactly
    if pieces == 100:
        ends = [[0.601971, 0.000577], [0.196811, 0.584471], [0.457474, 0.253565]]
        assert_allclose([result["trajectory"][-1] for result in results], ends, atol=3e-5)


def test_the_sweep_agrees_and_costates_meet_pontryagins_condition():
    found, swept = (
        je.optimal_control(GROUP, BOTH, method=m, **COST) for m in ("gradient", "sweep")
    )
    assert swept["converged"]
    assert_allclose(swept["cost"], found["cost"], rtol=1e-7)
    assert_allclose(swept["schedule"], found["schedule"], atol=2e-3)
    force = (found["costate"] * found["trajectory"]).sel(state="P").values
    wanted = np.clip((force[1:] + force[:-1]) / 4, 0, 0.2)  # where dH/dh = 2 h - costate P is zero
    assert_allclose(found["schedule"].sel(control="h"), wanted, atol=1e-3)
    assert_allclose(
        found["uncontrolled"], je.simulate(GROUP, found["time"])["trajectory"], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("terminal", "cost"), [("u", 0.5281885), ("w", 0.3565302), ("-w", -0.4041620)]
)
@pytest.mark.slow
def test_two_prey_allee(terminal, cost):
    result = je.optimal_control(
        je.load_model("two-prey-allee"),
        {"x1": (0, 1), "y": (0, 1)},
        running_cost="((1 - x1)^2 + y^2)/2",
        terminal_cost=terminal,
        t_end=20,
    )
    assert result["converged"]
    assert result["cost"] == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_fishing_with_its_singular_arc():
    model = equations(
        {"x": "x - x*y - 0.4*x*w", "y": "-y + x*y - 0.2*y*w"}, {"x": 0.5, "y": 0.7}, {"w": 0}
    )
    result = je.optimal_control(
        model,
        {"w": (0, 1)},
        running_cost=lambda t, y, p: ((y - 1) ** 2).sum(),
        t_end=12,
        pieces=120,
    )
    assert result["converged"]
    assert result["cost"] == pytest.approx(1.3443364, rel=1e-6)


def test_a_target_a_budget_and_a_ceiling():
    result = push(PUSH.replace(c=0), target={"x": 2})
    assert_allclose([result["cost"], result["costate"].mean()], [4, -4], rtol=1e-4)
    result = push(budget={"u": 0.3})  # unconstrained, u would be 0.5
    assert_allclose(result["schedule"], 0.3, atol=1e-3)
    # x rises along a parabola until it touches 1/4 at t = 1/2, and stays there.
    result = push(PUSH.replace(c=0, w=-4), ceiling={"x": 0.25}, floor={"x": -1})
    assert result["converged"]
    assert result["trajectory"].max() == pytest.approx(0.25, rel=1e-4)
    assert result["cost"] == pytest.approx(-2 / 3, rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
@pytest.mark.slow
def test_a_budget_is_tried_all_at_once():
    sir = equations(
        {"S": "-3e-7*S*I - u*S", "I": "3e-7*S*I - 0.1*I"}, {"S": 1e6, "I": 10}, {"u": 0}
    )
    result = je.optimal_control(
        sir, {"u": (0, 0.5)}, terminal_cost="log(I)", budget={"u": 2}, t_end=300
    )
    assert np.exp(result["cost"]) == pytest.approx(2.666e-7, rel=2e-3)  # SciPy, spending it first


def test_what_is_not_solved_says_so():
    with pytest.warns(je.JaxecoWarning, match="infeasible.*target of x"):
        result = push(target={"x": 4})
    assert not result["converged"]
    assert result["violation"] == pytest.approx(0.25)
    with pytest.warns(je.JaxecoWarning, match="did not converge"):
        assert not push(PUSH.replace(w=3), max_iterations=1, starts=1)["converged"]
    with pytest.warns(je.JaxecoWarning, match="no trajectory"):
        assert not push(PUSH.replace(k=-1000, x=1))["converged"]


def test_steps_are_refined_for_a_fast_model():
    result = push(PUSH.replace(k=300, g=300, c=0, w=-2), samples={"g": [300]})
    assert result["converged"]
    assert result["cost"] == pytest.approx(-1 + 2 / 300, rel=5e-4)


def test_starts_that_disagree_are_reported():
    with pytest.warns(je.JaxecoWarning, match="different costs"):
        result = push(terminal_cost="10*(x^2 - 1)^2 + x")
    assert not result["starts_agree"]
    best = minimize_scalar(lambda x: x**2 + 10 * (x**2 - 1) ** 2 + x, bounds=(-2, 0))
    assert result["cost"] == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.slow
def test_a_grid_and_robust_policies(tmp_path):
    c = np.array([0.5, 1, 4])
    grid = push(vary={"c": c, "x": [0, 0.5]})
    assert_allclose(grid["cost"], np.outer(c / (1 + c), [1, 0.25]), rtol=1e-6)
    g = np.array([0.2, 0.6, 1.4, 5])
    for worst in (1, 0.5, 0.25):
        count = round(4 * worst)
        best = minimize_scalar(
            lambda u, k=count: np.sort(u**2 + (g * u - 1) ** 2)[-k:].mean(),
            bounds=(0, 1),
            options={"xatol": 1e-10},
        )
        robust = push(samples={"g": g}, worst=worst)
        assert robust["converged"]
        assert robust["cost"] == pytest.approx(best.fun, rel=2e-5)
    for name, result in {"grid": grid, "robust": robust}.items():
        je.plot(result).canvas.draw()
        je.save(result, tmp_path / f"{name}.nc")
        xr.testing.assert_identical(je.load(tmp_path / f"{name}.nc"), result)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), optax.lbfgs(), LOOKAHEAD, optax.chain(optax.clip(1), LOOKAHEAD)],
    ids=["adam", "lbfgs", "lookahead", "chained"],
)
@pytest.mark.slow
def test_other_optax_optimisers(optimizer):
    result = push(optimizer=optimizer, starts=1)
    assert result["converged"]
    assert result["cost"] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": {"hh": (0, 1)}}, "Did you mean 'h'"),
        ({"controls": {"h": (1, 0)}}, "low below high"),
        ({"running_cost": "Q"}, "In running_cost: Unknown name 'Q'"),
        ({"running_cost": lambda t, y, p: y}, "one number"),
        ({"running_cost": None}, "nothing to minimise"),
        ({"budget": {"S": 1}}, "control"),
        ({"vary": {"h": [0]}}, "both a control and varied"),
        ({"worst": 0.5}, "samples"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        je.optimal_control(GROUP, **{"controls": BOTH, **COST, **options})


def test_the_verb(tmp_path, capsys):
    controls = [
        "--control",
        "theta=0.2:0.5",
        "--control",
        "h=0:0.2",
        "--running-cost",
        COST["running_cost"],
    ]
    assert (
        run(
            "control",
            "group-defence",
            *controls,
            "--t-end",
            50,
            "--plot",
            tmp_path / "c.png",
            "--out",
            tmp_path / "c.csv",
        )
        == 0
    )
    assert "6.284983" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "c.csv")
    assert (len(table), table["schedule_h"][0]) == (101, 0.2)
