"""The two-control problem at 100 pieces, against CasADi's multiple shooting with IPOPT."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

PIECES, T_END, GAMMAS = 100, 50.0, np.linspace(0.8, 1, 256)
_solver: Any = None


def build() -> Any:
    """The problem with gamma as a parameter, on the Runge-Kutta steps that jaxeco settles on."""
    import casadi as ca

    y, u, gamma, h = ca.SX.sym("y", 3), ca.SX.sym("u", 2), ca.SX.sym("gamma"), T_END / PIECES

    def rates(y):
        eaten = 0.6 * y[0] ** gamma * y[1]
        growth = y[1] * (eaten / (u[0] + y[1]) - 0.1 - u[1])
        return ca.vertcat(0.6 * y[0] * (1 - 1.66 * y[0]) - eaten, growth, y[1] + ca.sumsqr(u))

    k1 = rates(y)
    k2 = rates(y + h / 2 * k1)
    k3 = rates(y + h / 2 * k2)
    step = ca.Function(
        "step", [y, u, gamma], [y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + h * k3))]
    )
    x = ca.SX.sym("x", 4, PIECES)  # each piece's controls, and the state at its end
    starts = ca.vertcat(ca.horzcat(ca.DM([0.2, 0.7]), x[2:, :-1]), ca.DM.zeros(1, PIECES))
    ends = step.map(PIECES)(starts, x[:2, :], gamma)
    problem = {
        "x": ca.vec(x),
        "p": gamma,
        "f": ca.sum2(ends[2, :]),
        "g": ca.vec(ends[:2, :] - x[2:, :]),
    }
    return ca.nlpsol(
        "control", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )


def solve(solver: Any, gamma: float) -> float:
    guess, low, high = (
        np.tile(row, PIECES)
        for row in ([0.35, 0.1, 0.2, 0.7], [0.2, 0, 0, 0], [0.5, 0.2, np.inf, np.inf])
    )
    return float(solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0, p=gamma)["f"])


def _in_worker(gamma: float) -> float:
    global _solver
    _solver = _solver or build()
    return solve(_solver, gamma)


def run() -> bool:
    # Imported here, so that CasADi's worker processes do not load JAX.
    import jaxeco as je
    from benchmarks.common import report, side_by_side
    from jaxeco.ensemble.backend.job import cores

    def ours(**options: Any) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
            result = je.optimal_control(
                model,
                {"theta": (0.2, 0.5), "h": (0, 0.2)},
                running_cost="P + theta^2 + h^2",
                t_end=T_END,
                pieces=PIECES,
                progress=False,
                **options,
            )
        return np.where(result["converged"], result["cost"], np.nan)

    def compare(job: str, name: str, a: Any, b: Any) -> bool:
        gap = abs(a.result / b.result - 1).max()
        return report(job, a, b, name, f"the costs differ by {gap:.0e}") and bool(gap < 1e-5)

    model, built = je.load_model("group-defence"), build()
    four, one, whole, again = side_by_side(
        ours, lambda: ours(starts=1), lambda: solve(build(), 0.9), lambda: solve(built, 0.9)
    )
    met = [compare("one control problem, 4 starts", "CasADi, built and solved", four, whole)]
    met += [compare("one control problem, 1 start", "CasADi, solved again", one, again)]
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        four, one, peer = side_by_side(
            lambda: ours(vary={"gamma": GAMMAS}),
            lambda: ours(vary={"gamma": GAMMAS}, starts=1),
            lambda: np.array(list(pool.map(_in_worker, GAMMAS, chunksize=8))),
            rounds=2,
        )
    name = "CasADi, built once on each core"
    met += [compare("256 control problems, 1 start", name, one, peer)]
    return all([*met, compare("256 control problems, 4 starts", name, four, peer)])
