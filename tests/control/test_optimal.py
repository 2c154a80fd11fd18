"""Optimal control against multiple shooting (CasADi with IPOPT), SciPy and closed forms."""

import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaxeco as je
from jaxeco.control.quadratic import QuadraticModel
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


# With a = 1 the control is distancing, and with b = 1 vaccination.
EPIDEMIC = equations(
    {"S": "-new - b*u*S", "I": "new - 0.1*I"},
    {"S": 999900, "I": 100},
    {"u": 0, "a": 0, "b": 0, "c": 0},
    definitions={"new": "3e-7*(1 - a*u)*S*I"},
)


def epidemic(top, ceiling=1e6, budget=None, **values):
    return je.optimal_control(
        EPIDEMIC.replace(**values),
        {"u": (0, top)},
        running_cost="a*u + (b - c)*new",
        terminal_cost="c*log(I)",
        ceiling={"I": ceiling},
        budget={"b*u*S": 2e6, **(budget or {})},
        t_end=300,
        pieces=50,
    )


def replayed(result, a=0, b=0):
    """S, I, infections and doses under the policy, by SciPy at 100 times in each piece."""

    def rates(t, y, u):
        new, doses = 3e-7 * (1 - a * u) * y[0] * y[1], b * u * y[0]
        return [-new - doses, new - 0.1 * y[1], new, doses]

    t, parts = result["time"].values, [np.array([[999900.0], [100], [0], [0]])]
    for *span, u in zip(t[:-1], t[1:], result["schedule"].values, strict=True):
        times, start = np.linspace(*span, 100), parts[-1][:, -1]
        parts.append(solve_ivp(rates, span, start, "DOP853", times, args=(*u,), rtol=1e-10).y)
    return np.hstack(parts)


def test_group_defence_with_both_controls():
    """Each control alone is among the experiments."""
    result = je.optimal_control(GROUP, BOTH, **COST)
    assert result["converged"] and result["starts_agree"] and result["n_optima"] == 1
    assert result["cost"] == pytest.approx(6.2849837, rel=1e-7)
    theta, h = result["schedule"].values.T
    assert (theta.min(), h.max()) == (0.2, 0.2)  # bounds are reached exactly
    assert_allclose(result["trajectory"][-1], [0.601971, 0.000577], atol=3e-5)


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


@pytest.mark.slow
def test_two_prey_allee():
    result = je.optimal_control(
        je.load_model("two-prey-allee"),
        {"x1": (0, 1), "y": (0, 1)},
        running_cost="((1 - x1)^2 + y^2)/2",
        terminal_cost="-w",
        t_end=20,
    )
    assert result["converged"]
    assert result["cost"] == pytest.approx(-0.4041620, rel=1e-6)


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
    # It is back under the ceiling by the first time at which that is imposed, but not before.
    with pytest.warns(je.JaxecoWarning, match="between the times"):
        result = push(PUSH.replace(x=0.2502), ceiling={"x": 0.25})
    assert not result["converged"] and not result["feasible"]
    assert result["violation"] == pytest.approx(8e-4)


@pytest.mark.slow
def test_the_curve_is_flattened_between_the_nodes_too():
    """I is held at the ceiling until S = N/R0 (Miclo, Spiro and Weibull)."""
    herd = 1e6 / 3
    S = brentq(lambda S: 1e6 - S + herd * np.log(S / 999900) - 5e4, herd, 1e6)
    exact = (S - herd - herd * np.log(S / herd)) / 5e3
    result = epidemic(0.8, ceiling=5e4, a=1)
    assert result["converged"] and result["n_optima"] == 1
    assert exact < result["cost"] < 1.02 * exact
    excess = replayed(result, a=1)[1].max() / 5e4 - 1
    assert excess < 1e-4 and result["violation"] == pytest.approx(excess, abs=2e-6)
    assert [5e4, 5e4] in [list(line.get_ydata()) for line in je.plot(result).axes[1].lines]


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
@pytest.mark.slow
def test_budgets_of_doses_and_of_effort_are_spent_at_once():
    result = epidemic(0.02, budget={"b*u*S": 4e5}, b=1)
    assert result["converged"]
    assert_allclose([result["cost"], *result["spent"]], replayed(result, b=1)[2:, -1], rtol=1e-7)
    assert_allclose(result["spent"].sel(budgeted="b*u*S"), 4e5, rtol=1e-5)
    assert result["cost"] == pytest.approx(439820.7, rel=1e-4)  # SciPy: 0.02 until they run out
    result = epidemic(1 / 3, budget={"u": 2}, b=1, c=1)
    first = result.assign(schedule=(0 * result["schedule"]).where(result["piece"] > 0, 1 / 3))
    assert result["cost"] == pytest.approx(np.log(replayed(first, b=1)[1, -1]), abs=0.01)


@pytest.mark.slow
def test_a_catch_at_pulses_is_summed_and_a_floor_holds_after_them():
    pulses = [je.Pulse({"N": "(1 - h)*N"}, every=1)]
    stock = equations({"N": "N*(1 - N)"}, {"N": 0.9}, {"h": 0}, pulses=pulses)
    most = 1 / (1 + np.exp(-1) / 9) - 0.5 + 5 * (1 / (1 + np.exp(-1)) - 0.5)
    for quota in (9, 1):
        result = je.optimal_control(
            stock,
            {"h": (0, 1)},
            pulse_cost="-h*N",
            floor={"N": 0.5},
            budget={"h*N": quota},
            t_end=6,
        )
        assert result["converged"] and result["n_optima"] == 1  # though the quota has many ways
        catch = (result["before_pulse"] - result["after_pulse"]).sum()
        assert_allclose([catch, *result["spent"]], min(most, quota), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("starts", [np.linspace(0.4, 2, 17), np.linspace(0.1, 1.6, 20)])
def test_a_shallow_lake_is_restored_where_that_is_best(starts):
    """Against dynamic programming. So large a grid is first searched quickly, and then again. In
    the second, the quick search finds one optimum everywhere, and only a jump gives it away."""
    lake = equations({"P": "l - 0.52*P + P^2/(1 + P^2)"}, {"P": 1}, {"l": 0.1})
    cost = "exp(-0.03*t)*(P^2 - log(l))"
    with pytest.warns(je.JaxecoWarning, match="different costs"):
        result = je.optimal_control(
            lake,
            {"l": (0.005, 0.3)},
            running_cost=cost,
            t_end=150,
            pieces=50,
            tolerance=1e-3,
            vary={"P": starts},
        )
    nodes, loads = np.linspace(0, 3, 1000), np.geomspace(0.005, 0.3, 150)
    P, paid, value = nodes[:, None] + 0 * loads, 0, 0 * nodes
    for t in np.arange(0.05, 3, 0.1):
        half = P + 0.05 * (loads - 0.52 * P + P**2 / (1 + P**2))
        paid += 0.1 * np.exp(-0.03 * t) * (half**2 - np.log(loads))
        P = P + 0.1 * (loads - 0.52 * half + half**2 / (1 + half**2))
    for _ in range(50):
        value = (paid + np.exp(-0.09) * np.interp(P, nodes, value)).min(1)
    assert result["converged"].all()
    assert_allclose(result["cost"], np.interp(starts, nodes, value), rtol=5e-4)
    assert result["n_optima"].sel(P=[0.4, 1], method="nearest").values.tolist() == [1, 2]


@pytest.mark.parametrize("curvature", [1, -0.05])
def test_the_quadratic_model_is_minimised(curvature):
    random = np.random.default_rng(0)
    root, jacobian = random.normal(size=(40, 40)), random.normal(size=(250, 40))
    hessian, offsets = curvature * root @ root.T / 40, random.uniform(-3, 0.1, 250)
    model = QuadraticModel(
        random.normal(size=40), hessian, jacobian, offsets, np.full(250, 1e4), np.arange(250) < 2
    )
    d = model.minimum(np.full(40, -0.2), np.full(40, 0.3), 1e-7)
    slope = model.gradient + hessian @ d + model.multipliers(d) @ jacobian
    assert np.maximum(slope * (d + 0.2), slope * (d - 0.3)).sum() < 1e-6


def test_what_is_not_solved_says_so():
    with pytest.warns(je.JaxecoWarning, match="infeasible.*target of x"):
        result = push(target={"x": 4})
    assert not result["converged"] and not result["starts_agree"] and result["n_optima"] == 0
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
    wells = "10*(x^2 - 1)^2 + c*x"
    mirrored = push(PUSH.replace(c=0), terminal_cost=wells)
    assert mirrored["n_optima"] == 2 and not mirrored["starts_agree"]
    with pytest.warns(je.JaxecoWarning, match="different costs"):
        result = push(terminal_cost=wells)
    assert result["n_optima"] == 2 and not result["starts_agree"]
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
        ({"budget": {"d": 1}}, "no control and no state"),
        ({"budget": {"hh*P": 1}}, "In `budget`: Unknown name 'hh'"),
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
            "--budget",
            "h=20",
            "--t-end",
            50,
            "--plot",
            tmp_path / "c.png",
            "--out",
            tmp_path / "c.csv",
        )
        == 0
    )
    out = capsys.readouterr().out
    assert "6.284983" in out and "n_optima" in out and "spent h" in out
    table = pd.read_csv(tmp_path / "c.csv")
    assert (len(table), table["schedule_h"][0]) == (101, 0.2)
