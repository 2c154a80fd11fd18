"""Chua and Ang, Dynamical behaviors of prey-predator model with Allee effect and linear
harvesting."""

import numpy as np
from scipy.optimize import brentq

import jaxeco as je
from experiments.claims import show
from experiments.study import Study, community, special, trend

MODEL = je.load_model("allee-harvest")
ALPHA, BETA, RHO, MU, EPS = (MODEL.params[k] for k in ("alpha", "beta", "rho", "mu", "epsilon"))


def run(study: Study) -> None:
    scaling(study)
    equilibria(study)
    diagram(study)
    regimes(study)


def scaling(study: Study) -> None:
    """Equations (3) and (4), at values that leave no scale factor equal to 1."""
    given = {"r": 0.3, "K": 4, "A": 0.9, "e": 1.7, "b": 0.4, "C": 0.6, "d": 0.7, "q": 0.3, "E": 1.2}
    r, K, A, e, b, C, d, q, E = given.values()
    units, ts = np.array([d / (C * e), d / e]), np.linspace(0, 100, 1001)
    full = je.load_model("allee-harvest-dimensional").replace(**given, X=2 * units[0], Y=units[1])
    scaled = MODEL.replace(alpha=r / d, beta=d / (C * e * K), rho=d / (C * e), mu=b * d / (C * e))
    scaled = scaled.replace(delta=q * E / d, epsilon=A, x=2, y=1)
    original, printed = je.simulate(full, ts), je.simulate(scaled, d * ts).trajectory.values * units
    same = np.isclose(printed, original.trajectory, 1e-5, 0).all(1)
    study.always("(3), (4)", "The scaled form follows the dimensional one", same, "times")
    figure = je.plot(original)
    for column in printed[::20].T:
        marks = figure.axes[0].plot(ts[::20], column, "ko", markersize=3.5, fillstyle="none")
    figure.axes[0].legend(marks, ["equation (4), scaled back"], loc="upper right", frameon=False)
    study.figure("scaling", "The dimensional and scaled forms", figure)


def equilibria(study: Study) -> None:
    """The closed forms, at delta = 1."""
    points, k = je.equilibria(MODEL, orbits=[MODEL.states]), 1 + MODEL.params["delta"]
    study.figure("portrait", "Equilibria at delta = 1", points)
    p1, p2, p3 = (community(points, *names).squeeze("equilibrium") for names in ("", "x", "xy"))

    rare = je.scan(MODEL.replace(x=1e-3, y=0), vary={"delta": [1]}).squeeze()
    note = f"prey alone go from x = 0.001 to {show(rare.state_mean[0])}"
    allee = "weak" if rare.survives[0] else "strong"
    study.words("After (3)", "The Allee effect", "strong", allee, note=note)
    study.formula("(6)", "Eigenvalues of P1", [0, -k], p1.eigenvalue_real)
    study.words("(6)", "P1, the origin", "stable node", p1.kind.item(), note=note)

    values = [1 / (MU + BETA) - k, -ALPHA * RHO / (EPS * BETA + RHO)]
    study.formula("(7)", "Eigenvalues of P2", values, p2.eigenvalue_real)
    beyond = community(je.equilibria(MODEL.replace(delta=2)), "x")
    study.words("[i]", "P2 at delta = 2", "stable node", beyond.kind.item())
    study.words("[ii]", "P2 at delta = 1", "unstable node", p2.kind.item())

    m, n = MU * k - 1, (EPS * MU - RHO) * k - EPS
    x, y = -k / m, ALPHA * RHO * k * ((MU + BETA) * k - 1) / (n * m**2)
    study.formula("P3", "The coexistence equilibrium", [x, y], p3.point)
    allee, handling = RHO * x + EPS, MU * x + 1
    j11 = ALPHA * RHO * x * (2 - 3 * BETA * x - RHO * x * (1 - BETA * x) / allee) / allee
    j21 = y / handling - MU * x * y / handling**2
    jacobian = [j11 - j21, -x / handling, j21]
    study.formula("(5)", "J11, J12 and J21 at P3", jacobian, p3.jacobian.values.ravel()[:3])
    brace = (RHO - BETA * EPS) * k + EPS
    a1 = EPS * (MU * k) ** 3 - MU * k * (m * brace + BETA * RHO * k**2)
    a1 = (a1 - BETA * k * (2 * EPS + RHO * k) - EPS) / (m * n**2)
    b1 = RHO * ALPHA * k**2 * ((MU + BETA) * k - 1) / n
    study.formula("(8)", "The coefficient a1", a1, -np.trace(p3.jacobian))
    study.formula("(8)", "The coefficient b1", b1, np.linalg.det(p3.jacobian))


def diagram(study: Study) -> None:
    found = je.bifurcations(MODEL, {"delta": (0, 2)})
    study.figure("fig1-diagram", "Fig. 1: equilibria and cycles against the harvest rate", found)
    hopf, crossing = special(found, "hopf").special_params, special(found, "branch").special_params

    def margin(delta: float) -> float:
        k, n = 1 + delta, EPS * MU - RHO
        return (MU * k**2 * n - EPS) * ((MU + BETA) * k - 1) - BETA * k * (EPS - n * k)

    study.formula("[iv]", "P3 exists below delta", 1 / (MU + BETA) - 1, crossing)
    study.formula("After (8)", "P3 is stable above delta", brentq(margin, 0, 1.5), hopf)
    study.number("Fig. 1", "Hopf point", "0.4996", hopf)
    study.number("Fig. 1", "Transcritical point", "1.5", crossing)


def regimes(study: Study) -> None:
    sweep = je.scan(MODEL, vary={"delta": np.linspace(0.025, 1.975, 40)})
    delta, rests, both = sweep.delta, sweep.kind == 0, sweep.survives.all("state")
    for region, claim, holds in (
        ("I", "Both species oscillate", ((sweep.kind == 1) & both)[delta < 0.4996]),
        ("II", "Both species settle", (rests & both)[(delta > 0.4996) & (delta < 1.5)]),
        (
            "III",
            "Only the prey remain",
            (sweep.survives == [True, False]).all("state")[delta > 1.5],
        ),
    ):
        study.always(f"Region {region}", claim, holds, "values of delta")

    for number, delta, end, printed, first in (
        (2, 0.3, 600, "cycle of x, y", "falls"),
        (3, 1, 150, "equilibrium of x, y", "falls"),
        (4, 2, 60, "equilibrium of x", "rises"),
    ):
        series = je.simulate(MODEL.replace(delta=delta), np.linspace(0, end, 3001))
        verdict, where = je.scan(MODEL, vary={"delta": [delta]}).squeeze(), f"Fig. {number}"
        kind = verdict.kind.flag_meanings.split()[
            list(verdict.kind.flag_values).index(verdict.kind)
        ]
        found = f"{kind} of {', '.join(verdict.state.values[verdict.survives.values])}"
        study.figure(f"fig{number}-series", f"{where}: delta = {delta}", series)
        note = f"period {show(verdict.period)}" if verdict.period.notnull().all() else ""
        study.words(where, f"Outcome at delta = {delta}", printed, found, note=note)
        early = series.trajectory.sel(state="x", time=slice(0, 2))[[0, -1]]
        study.words(where, "The prey, up to t = 2", first, trend(early))
